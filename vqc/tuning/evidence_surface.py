"""The evidence as a function of its parameters, and how sharp its maximum is."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from vqc._core.arrays import epsilon, masked, on_host, safe_divide
from vqc._core.blame import blamed
from vqc._core.compiling.jit import compiled
from vqc._core.parallel.threads import one_blas_thread
from vqc._core.records import record, static
from vqc.analysis.laplace.evidence import log_evidence
from vqc.costs.terms import Term
from vqc.cycling.cycles import Cycles
from vqc.cycling.marks import assessing
from vqc.errors import InputError
from vqc.minimisers.objective import Point
from vqc.minimisers.parameters import Space
from vqc.tuning.search import SurfaceEvaluator

_STRETCHES = 40  # of a run, whose scatter gives the errors
_LEVEL = 1e-6  # a curvature that says nothing, but lets a singular Hessian be inverted


def evidence_of(problem: Callable[..., Any], hessian: Any) -> Callable[..., Array]:
    """Turn a user's `problem` into a function that gives its log-evidence."""

    def of_part(part: Any) -> Array:
        if isinstance(part, Term | Cycles):
            return jnp.sum(log_evidence(part, hessian=hessian))
        if not isinstance(part, jax.Array) or part.ndim:
            raise InputError(
                "The problem must give a cost, the result of Cycling.run(..., posterior=True), or "
                f"one log-evidence, not {part!r:.60}."
            )
        return part

    def total(parameters: Any, *args: Any) -> Array:
        with blamed("The problem"):
            given = problem(parameters, *args)
        return jnp.asarray(sum(map(of_part, given if isinstance(given, list | tuple) else [given])))

    return total


@record
class EvidenceSurface:
    """Minus the log-evidence and the log-prior, as a function of a space's coordinates.

    Its extra is the log-evidence. If that is `inexact`, its part from each stretch of the cycles
    follows it.
    """

    function: Callable[..., Array]  # the log-evidence, of the parameters and `args`
    space: Space
    args: tuple[Any, ...]
    inexact: bool = static(default=False)

    def __call__(self, x: Array) -> tuple[Array, Array]:
        if self.inexact:
            weights = jnp.ones(_STRETCHES, x.dtype)
            extra = jnp.append(*jax.value_and_grad(self._weighted)(weights, x))
        else:
            extra = self.log_evidence(x)[None]
        return -extra[0] - self.space.log_prior(x), extra

    def log_evidence(self, x: Any) -> Array:
        return self.function(self.space.parameters(x), *self.args)

    def of_each_cycle(self, x: Array, scheme: Any, cycles: Cycles, *given: Any) -> Any:
        """An `Assessor`, at these coordinates."""
        return cycles.log_evidence

    def _weighted(self, weights: Array, x: Array) -> Array:
        """The problem may sum its cycles in any way, so their parts are the weights' slopes."""

        def weighted(*run: Any) -> Array:
            each = self.of_each_cycle(x, *run)
            return each * weights[np.arange(len(each)) * _STRETCHES // len(each)].astype(each.dtype)

        with assessing(weighted):
            return self.log_evidence(x)


def short_steps(x: Any) -> np.ndarray:
    """A row for each coordinate, for centred differences of the gradient."""
    return epsilon(x) ** (1 / 5) * np.eye(x.size, dtype=x.dtype)


def information_at(evaluator: SurfaceEvaluator, x: Any) -> Any:
    """The inverse of the estimates' covariance.

    It is the Hessian, by differences of the gradient, which is compiled already. An inexact
    evidence may be sharper than it has a right to be, so each error is then raised to the sandwich
    estimate (White 1982), from the scatter of the stretches' slopes.
    """
    space, steps = evaluator.surface.space, short_steps(x)
    ends = (x[None] + np.vstack([steps, -steps])).clip(space.lower[None], space.upper[None])
    with jax.enable_x64(x.dtype == np.float64), one_blas_thread():
        free = (space.lower < x) & (x < space.upper)
        return on_host(_information(evaluator.at_each(ends), free))


@compiled
def _information(ends: Point, free: Array) -> Array:
    """The information, from the points ahead along each coordinate and then those behind."""
    size = len(free)
    values = jnp.hstack([ends.gradient, ends.extra[:, 1:]])
    spans = jnp.sum(ends.position[:size] - ends.position[size:], axis=1, keepdims=True)
    rows, slopes = jnp.split(safe_divide(values[:size] - values[size:], spans), [size], axis=1)
    hessian = (rows + rows.T) / 2
    if not slopes.size:
        return hessian
    inverse = jnp.linalg.inv(masked(hessian, free) + _LEVEL * jnp.eye(size, dtype=hessian.dtype))
    sandwich = jnp.sum((inverse @ jnp.where(free[:, None], slopes, 0)) ** 2, axis=1)
    freedom = _STRETCHES - min(size, _STRETCHES // 2)  # the fit took the rest
    shrink = jnp.fmax(sandwich * _STRETCHES / freedom / inverse.diagonal(), 1) ** -0.5
    return hessian * jnp.outer(shrink, shrink)
