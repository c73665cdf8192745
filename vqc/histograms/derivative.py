"""How fitted parameters respond to whatever they depend on, by the implicit function theorem."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from vqc._core.derivatives.rules import custom_jvp
from vqc._core.derivatives.sparsity import is_pointwise
from vqc._core.records import rows_of
from vqc.histograms.adjustment import adjusted_share, adjustment
from vqc.histograms.estimates import ShapeEstimates
from vqc.histograms.inputs import Histogram
from vqc.histograms.parameters import prior_terms
from vqc.histograms.problem import ShapeProblem
from vqc.minimisers.search.implicit import as_root, nan_unless_converged
from vqc.minimisers.status import Status


def stationary(gradient: Any, own: Array, shared: Array) -> tuple[Array, Array]:
    """Return a root of `gradient(own, shared)`, with its derivative.

    `own` has a row for each problem, and the problems meet only through the vector `shared`.
    """

    def solve_tangent(product: Any, rhs: tuple[Array, Array]) -> tuple[Array, Array]:
        def columns(function: Any, size: int) -> Any:
            return jax.vmap(function, out_axes=-1)(jnp.eye(size, dtype=own.dtype))

        none = jnp.zeros_like(own)
        blocks = columns(lambda x: product((none + x[None], 0 * shared))[0], own.shape[1])
        inverse = jnp.linalg.inv(blocks)
        alone = jnp.einsum("hij,hj->hi", inverse, rhs[0])
        if not shared.size:
            return alone, rhs[1]
        response = inverse @ columns(lambda x: product((none, x))[0], shared.size)
        reduced = columns(lambda x: product((-response @ x, x))[1], shared.size)
        common = jnp.linalg.inv(reduced) @ (rhs[1] - product((alone, 0 * shared))[1])
        return alone - jnp.einsum("his,s->hi", response, common), common

    return as_root(lambda x: gradient(*x), (own, shared), solve_tangent)


def differentiable(problem: ShapeProblem, own: Histogram, found: ShapeEstimates, ends: Any) -> Any:
    """Give derivatives to the position and the deviance. Those of failures and errors are NaN."""
    good, is_shared = found.status == Status.CONVERGED.value, np.array(problem.layout.shared)
    fixed = problem.each(problem.starts, own).fixed
    # One that failed is replaced by one that did not, or its NaNs would spread.
    substitutes = jnp.where(good, jnp.arange(len(good)), jnp.argmax(good))
    own, best, at_bound = rows_of((own, found.position, found.at_bound), substitutes)
    starts = problem.each(problem.starts, own)
    rows = problem.rows(own, starts)
    pinned = at_bound | (starts.lower == starts.upper)
    bound = jnp.where(best <= starts.lower, starts.lower, starts.upper)
    alone, columns = ~pinned & ~is_shared[None], problem.layout.columns
    numbers = problem.layout.tree(best[0], starts.fixed[0])
    # A derivative taken backwards would carry a NaN out of a bin that is not used.
    used_only = problem.each(Histogram.used, own) is not None and is_pointwise(
        problem.model, numbers, len(problem.bins), best.dtype
    )

    def position(own: Array, shared: Array) -> Array:
        whole = own.at[:, columns].set(shared[None]) if columns.size else own
        return jnp.where(pinned, bound, whole)

    def costs(position: Array) -> tuple[Array, Array]:
        curve = problem.curve(rows, position.T, used_only)
        priors = prior_terms(starts.priors, list(position.T))[0]
        own = curve.terms().sum(1, where=curve.used) + priors[~is_shared].sum(0)
        return own, priors[is_shared, 0].sum()

    def total(own: Array, shared: Array) -> Array:
        each, common = costs(position(own, shared))
        # One that counts for nothing must still have equations to solve.
        held = jnp.where(alone, 0, own - best), (shared - best[0, columns]) * pinned[0, columns]
        spare = jnp.where(good[:, None], held[0], own - best)
        penalties = ((spare**2).sum() + (held[1] ** 2).sum()) / 2
        return jnp.where(good, each, 0).sum() + common + penalties

    def gradient(own: Array, shared: Array) -> tuple[Array, Array]:
        plain = jax.grad(total, (0, 1))(own, shared)
        if not columns.size:
            return plain
        curve = problem.curve(rows, position(own, shared).T, used_only)
        each = adjustment(curve, at_bound.T).gradient
        change = each.sum(1, where=good[None]) * adjusted_share(good.sum(dtype=each.dtype))
        return plain[0], plain[1] + jnp.where(pinned[0, columns], 0, change)

    moving = position(*stationary(gradient, best, best[0, columns]))
    each, common = costs(moving)
    # Shared values rest on every fit that was begun.
    trusted = good & (good | jnp.isnan(found.deviance)).all() if columns.size else good
    lost = _zero_like(moving.sum(1), jnp.zeros_like(good))
    found = found._replace(
        position=_valued(found.position, moving, trusted[:, None]),
        fixed=fixed,
        deviance=_valued(found.deviance, 2 * (each + common / good.sum()), trusted),
        covariance=found.covariance + lost[:, None, None],
        goodness=found.goodness._replace(excess=found.goodness.excess + lost),
    )
    return found, None if ends is None else ends + lost[:, None, None]


def _valued(value: Array, like: Array, trusted: Array) -> Array:
    """Return `value`, with the derivatives of `like`."""
    return value + _zero_like(like, jnp.broadcast_to(trusted, like.shape))


@custom_jvp
def _zero_like(like: Array, trusted: Array) -> Array:
    """Return zero, with the derivatives of `like` where it is trusted, and NaN elsewhere."""
    return jnp.zeros_like(like)


_zero_like.defjvp(lambda x, dx: (_zero_like(*x), nan_unless_converged(dx[0], x[1])))
