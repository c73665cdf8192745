"""The maximum of a likelihood, and its curvature there.

The loop runs on the host. One evaluation is costly, so that loses nothing, and the likelihood and
its gradient then compile once, for every round and every start.
"""

import contextlib
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy.optimize import Bounds, minimize

from vqc._batches import one_blas_thread
from vqc._pytree import PyTree, compiled
from vqc.costs.likelihood import Evaluation, Sample, evaluate
from vqc.covariance.base import Covariance, require_covariance
from vqc.covariance.vecchia import Pattern
from vqc.errors import InputError
from vqc.minimisers.parameters import Space
from vqc.minimisers.status import Status

Model = Callable[..., Covariance]

_MOST_ITERATIONS = 300
_LARGEST_ON_ONE_THREAD = 1000
_FLAT_ENOUGH = 0.03  # a gradient, in units of the square root of the number of data


class Maximum(NamedTuple):
    x: np.ndarray
    evaluation: Evaluation
    status: Status
    path: list[np.ndarray]


@compiled
def _value_and_gradient(
    model: Model, values: PyTree, args: tuple[Any, ...], sample: Sample, pattern: Pattern | None
) -> tuple[PyTree, Evaluation]:
    def value(values: PyTree) -> tuple[Any, Evaluation]:
        covariance = require_covariance(model(values, *args), sample.size, "the departures")
        found = evaluate(covariance, sample, pattern)
        return found.log_likelihood, found

    return jax.grad(value, has_aux=True)(values)


@compiled
def _hessian_times(direction: PyTree, model: Model, values: PyTree, *data: Any) -> PyTree:
    return jax.jvp(lambda v: _value_and_gradient(model, v, *data)[0], (values,), (direction,))[1]


@dataclass(frozen=True)
class Surface:
    """The log-likelihood plus the log-prior, over a space of parameters."""

    model: Model
    space: Space
    args: tuple[Any, ...]
    sample: Sample
    pattern: Pattern | None

    def threads(self) -> contextlib.AbstractContextManager[Any]:
        large = self.pattern is None and self.sample.size > _LARGEST_ON_ONE_THREAD
        return contextlib.nullcontext() if large else one_blas_thread()

    def values(self, natural: np.ndarray, **options: Any) -> PyTree:
        tree = self.space.tree(natural, **options)
        return jax.tree.map(lambda leaf: leaf.astype(self.sample.values.dtype), tree)

    def at(self, x: np.ndarray) -> tuple[float, np.ndarray, Evaluation]:
        """Its value, and its gradient by the natural parameters."""
        natural = self.space.natural(x)
        data = self.args, self.sample, self.pattern
        slopes, found = jax.device_get(_value_and_gradient(self.model, self.values(natural), *data))
        value, gradient = float(found.log_likelihood), self.space.free(slopes)
        if self.space.has_prior:
            prior, slopes = self.space.prior_and_gradient(natural)
            value, gradient = value + float(prior), gradient + np.asarray(slopes)
        return value, gradient, found

    def maximise(self, start: np.ndarray, tolerance: float) -> Maximum:
        """Until the gain still to be had is about `tolerance`, if the curvature is 1 or more."""
        memory = {start.tobytes(): (first := self.at(start))}
        if not np.isfinite(first[0] + first[1].sum()):
            raise InputError(
                "The likelihood is not finite at the start. The covariance must be positive "
                "definite (add the observations' variance), and the trend's columns independent."
            )
        count, path = max(float(first[2].freedom), 1), [start]
        if not start.size:
            return Maximum(start, first[2], Status.CONVERGED, path)

        def look(x: np.ndarray) -> tuple[float, np.ndarray, Evaluation]:
            if x.tobytes() not in memory:
                memory[x.tobytes()] = self.at(x)
            return memory[x.tobytes()]

        def cost(x: np.ndarray) -> tuple[float, np.ndarray]:
            value, gradient, _ = look(x)
            if not np.isfinite(value + gradient.sum()):  # a wall, from which the search steps back
                return 10.0, 0 * x
            return (first[0] - value) / count, -gradient * self.space.slopes(x) / count

        # One small gain proves nothing: along a ridge, the next may be large.
        gain, steepest = tolerance / count / 100, math.sqrt(2 * tolerance) / count
        found = minimize(
            cost,
            start,
            jac=True,
            method="L-BFGS-B",
            bounds=Bounds(self.space.lower, self.space.upper),
            callback=lambda x: path.append(x.copy()),
            options={"ftol": gain, "gtol": steepest, "maxiter": _MOST_ITERATIONS, "maxcor": 30},
        )
        x, slope = found.x, cost(found.x)[1]
        slope = x - np.clip(x - slope, self.space.lower, self.space.upper)
        flat = np.abs(slope).max() <= max(_FLAT_ENOUGH / math.sqrt(count), 2 * steepest)
        status = Status.ITERATION_LIMIT if found.nit >= _MOST_ITERATIONS else Status.STALLED
        return Maximum(x, look(x)[2], Status.CONVERGED if flat else status, path)

    def information(self, x: np.ndarray) -> np.ndarray:
        """Minus the Hessian by the search's coordinates, by autodiff."""
        natural, slopes = self.space.natural(x), self.space.slopes(x)
        at = self.model, self.values(natural), self.args, self.sample, self.pattern
        directions = (self.values(unit, fixed=np.zeros_like) for unit in np.eye(len(x)))
        hessian = np.array([self.space.free(_hessian_times(d, *at)) for d in directions])
        hessian = hessian.reshape(len(x), len(x))
        if self.space.has_prior:
            hessian = hessian + np.asarray(jax.jit(jax.hessian(self.space.log_prior))(natural))
        hessian = hessian * np.outer(slopes, slopes) + np.diag(
            self.at(x)[1] * self.space.curvatures(x)
        )
        return -(hessian + hessian.T) / 2
