"""The cost of a block of fits, with its derivatives. The histograms run along the last axis.

Each histogram's own range is visited a slab of bins at a time, so that the work stays in the cache
and a narrow range costs little.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.lax import optimization_barrier

from vqc.costs.counts import CRITERIA, Parameters, model_at

_SLAB = 10
_PAIRS = [(i, j) for i in range(3) for j in range(i + 1)]
_LEAST_EXPECTED = 1.0  # bins that expect fewer count for less in χ²


class Ranges(NamedTuple):
    """Bins `low` to `high` of some `rows` of an array of counts."""

    counts: Array
    rows: Array
    low: Array
    high: Array

    def fold(self, add: Callable[[Any, Array, Array, Array], Any], start: Any) -> Any:
        """`add(so_far, edges, counts, inside)` for each slab. `start` has numbers, not arrays."""
        flat, dtype = self.counts.ravel(), self.counts.dtype
        offsets = jnp.arange(_SLAB + 1, dtype="int32")[:, None]

        def visit(slab: Array, so_far: Any) -> Any:
            edges = (self.low + slab * _SLAB)[None] + offsets
            inside = edges[:-1] < self.high[None]
            index = self.rows[None] * self.counts.shape[1] + jnp.where(inside, edges[:-1], 0)
            counts = flat.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)
            counts = optimization_barrier(jnp.where(inside, counts, 0))
            return add(so_far, edges.astype(dtype), counts, inside)

        start = jax.tree.map(lambda x: jnp.full((_SLAB, len(self.rows)), x, dtype), start)
        slabs = (jnp.max(self.high - self.low) + _SLAB - 1) // _SLAB
        return jax.lax.fori_loop(jnp.int32(0), slabs, visit, start)

    def total(self) -> Array:
        return _summed(self.fold(lambda total, _, counts, __: total + counts, 0))


class Measure(NamedTuple):
    cost: Array
    gradient: Array
    hessian: Array
    least_rho: Array  # ρ_min of eq. 3.9
    reduced_chi_square: Array


def _summed(slab: Array) -> Array:
    return jnp.ones(_SLAB, slab.dtype) @ slab  # a product is far quicker than XLA's own sum


def _slope(function: Callable[..., Array], argument: int) -> Callable[..., Array]:
    """The derivative of an elementwise function by one argument."""

    def slope(*x: Array) -> Array:
        def varied(value: Array) -> Array:
            return function(*x[:argument], value, *x[argument + 1 :])

        return jax.jvp(varied, (x[argument],), (jnp.ones_like(x[argument]),))[1]

    return slope


def measure(ranges: Ranges, at: Parameters, total: Array, criterion: str) -> Measure:
    bins = jnp.maximum(ranges.high - ranges.low, 1).astype(total.dtype)
    cost = CRITERIA[criterion]

    def add(so_far: Any, edges: Array, counts: Array, inside: Array) -> Any:
        model = model_at(at, edges, bins)
        p, frequency = optimization_barrier(model(*at)), counts * (1 / total)[None]
        # The chain rule is applied here, at P, so that what all nine derivatives share is stored.
        first, second = optimization_barrier(
            [
                jnp.where(inside, f(p, frequency), 0)
                for f in (_slope(cost, 0), _slope(_slope(cost, 0), 0))
            ]
        )
        slopes = [_slope(model, i)(*at) for i in range(3)]
        curvatures = [
            second * slopes[i] * slopes[j] + first * _slope(_slope(model, i), j)(*at)
            for i, j in _PAIRS
        ]
        variance = jnp.maximum(p, (_LEAST_EXPECTED / total)[None])
        plain = cost(p, frequency), (frequency - p) ** 2 / variance, p / variance
        terms = [
            *(jnp.where(inside, x, 0) for x in plain),
            *(first * s for s in slopes),
            *curvatures,
        ]
        sums, least = so_far
        least = jnp.where((counts > 0) & (p < least), p, least)
        return [a + b for a, b in zip(sums, terms, strict=True)], least

    sums, least = ranges.fold(add, ([0] * 12, 1))
    value, misfit, freedom, *derivatives = map(_summed, sums)
    entries = dict(zip(_PAIRS, derivatives[3:], strict=True))
    hessian = [jnp.stack([entries[max(i, j), min(i, j)] for j in range(3)]) for i in range(3)]
    return Measure(
        value,
        jnp.stack(derivatives[:3]),
        jnp.stack(hessian),
        jnp.minimum(at.rho - least.min(axis=0) * (1 + at.rho) * bins, 0),
        total * misfit / jnp.maximum(freedom - 4, 1),
    )
