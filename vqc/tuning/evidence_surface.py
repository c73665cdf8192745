"""The evidence as a function of its parameters, and how sharp its maximum is."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from vqc._core.arrays import epsilon, masked, namespace, safe_divide
from vqc._core.backend import in_numpy, map_rows
from vqc._core.blame import blamed
from vqc._core.parallel.threads import one_blas_thread
from vqc._core.records import record, static
from vqc.analysis.laplace.evidence import log_evidence
from vqc.costs.terms import Term
from vqc.cycling.cycles import Cycles
from vqc.cycling.marks import assessing
from vqc.errors import InputError
from vqc.minimisers.parameters import Space
from vqc.tuning.search import Likelihood

_STRETCHES = 40  # of a run, whose scatter gives the errors
_LEVEL = 1e-6  # a curvature that says nothing, but lets a singular Hessian be inverted


@record
class Evidence:
    """Minus the log-evidence and the log-prior, as a function of a space's coordinates.

    Its extra is the log-evidence. If that is `inexact`, its part from each stretch of the cycles
    follows it.
    """

    problem: Callable[..., Any]
    space: Space
    args: tuple[Any, ...]
    hessian: Any = static()
    inexact: bool = static(default=False)

    def __call__(self, x: Array) -> tuple[Array, Array]:
        if self.inexact:
            weights = jnp.ones(_STRETCHES, x.dtype)
            extra = jnp.append(*jax.value_and_grad(self._weighted)(weights, x))
        else:
            extra = self.log_evidence(x)[None]
        return -extra[0] - self.space.log_prior(x), extra

    def parts(self) -> list[Callable[[Array], Any]]:
        return [self]

    def log_evidence(self, x: Any) -> Array:
        with blamed("The problem"):
            given = self.problem(self.space.parameters(x), *self.args)
        return jnp.asarray(
            sum(map(self._of, given if isinstance(given, list | tuple) else [given]))
        )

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

    def _of(self, part: Any) -> Array:
        if isinstance(part, Term | Cycles):
            return jnp.sum(log_evidence(part, hessian=self.hessian))
        if not isinstance(part, jax.Array) or part.ndim:
            raise InputError(
                "The problem must give a cost, the result of Cycling.run(..., posterior=True), or "
                f"one log-evidence, not {part!r:.60}."
            )
        return part


def short_steps(x: Any) -> Any:
    """A row for each coordinate, for centred differences of the gradient."""
    return epsilon(x) ** (1 / 5) * namespace(x).eye(x.size, dtype=x.dtype)


def information_at(objective: Likelihood, x: Any) -> Any:
    """The inverse of the estimates' covariance.

    It is the Hessian, by differences of the gradient, which is compiled already. An inexact
    evidence may be sharper than it has a right to be, so each error is then raised to the sandwich
    estimate (White 1982), from the scatter of the stretches' slopes.
    """
    xp, space = namespace(x), objective.surface.space

    def both(end: Any) -> Any:
        point = objective.at(end)
        return xp.append(point.gradient, point.extra[1:])

    def row(step: Any) -> Any:
        ends = xp.stack([objective.clipped(x + step), objective.clipped(x - step)])
        values = map_rows(both, ends)
        return safe_divide(values[0] - values[1], xp.sum(ends[0] - ends[1]))

    with jax.enable_x64(x.dtype == np.float64), one_blas_thread(), in_numpy(xp is np):
        rows, slopes = xp.split(map_rows(row, short_steps(x)), [x.size], axis=1)
        hessian, free = (rows + rows.T) / 2, (space.lower < x) & (x < space.upper)
        if not slopes.size:
            return hessian
        inverse = xp.linalg.inv(masked(hessian, free) + _LEVEL * xp.eye(x.size, dtype=x.dtype))
        sandwich = xp.sum((inverse @ xp.where(free[:, None], slopes, 0)) ** 2, axis=1)
        sandwich *= _STRETCHES / (
            _STRETCHES - min(x.size, _STRETCHES // 2)
        )  # the fit took the rest
        shrink = xp.fmax(sandwich / inverse.diagonal(), 1) ** -0.5
        return hessian * xp.outer(shrink, shrink)
