"""Barwell's cost, with its derivatives, over each histogram's own range.

A range is visited a slab of bins at a time, so that a narrow one costs little.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.lax import optimization_barrier

from vqc.histograms.barwell.cost import CRITERIA, Parameters, model_at
from vqc.histograms.measure import Weights, chain_rule, criterion_weights, sums

_LEAST_EXPECTED = 1.0  # bins that expect fewer count for less in χ²


class Ranges(NamedTuple):
    """Bins `low` to `high` of some `rows` of an array of counts.

    If one slab holds all the bins, the counts are those rows alone.
    """

    counts: Array
    rows: Array
    low: Array
    high: Array
    slab: int

    def fold(self, of_slab: Callable[[Array, Array, Array], Any], join: Callable[..., Any]) -> Any:
        """Find `of_slab(edges, counts, inside)` for each slab, and join them two at a time."""
        bins, dtype = self.counts.shape[1], self.counts.dtype

        def window(row: Array, first: Array) -> Array:
            return jax.lax.dynamic_slice(self.counts, (row, first), (1, self.slab))[0]

        @jax.jit  # so that it is traced once
        def visit(number: Array) -> Any:
            low = self.low + number * self.slab
            first = jnp.minimum(low, bins - self.slab)
            counts = self.counts if self.slab == bins else jax.vmap(window)(self.rows, first)
            edges = first.astype(dtype)[:, None] + jnp.arange(self.slab + 1, dtype=dtype)[None]
            low, high = (x.astype(dtype)[:, None] for x in (low, self.high))
            inside = (edges[:, :-1] >= low) & (edges[:, :-1] < high)
            return of_slab(edges, optimization_barrier(jnp.where(inside, counts, 0)), inside)

        if self.slab == bins:
            return visit(jnp.int32(0))
        like = jax.eval_shape(visit, jnp.int32(0))
        slabs = (jnp.max(self.high - self.low) + self.slab - 1) // self.slab
        zeros = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), like)
        return jax.lax.fori_loop(jnp.int32(0), slabs, lambda k, x: join(x, visit(k)), zeros)

    def total(self) -> Array:
        return self.fold(lambda _, counts, __: sums([counts])[0], jnp.add)


class BarwellMeasure(NamedTuple):
    """The cost at one position, with its derivatives."""

    cost: Array
    gradient: Array
    hessian: Array
    least_rho: Array  # ρ_min of eq. 3.9
    reduced_chi_square: Array


def measure(ranges: Ranges, at: Parameters, total: Array, criterion: str) -> BarwellMeasure:
    bins = jnp.maximum(ranges.high - ranges.low, 1).astype(total.dtype)
    cost, least_variance = CRITERIA[criterion], (_LEAST_EXPECTED / total)[:, None]

    def of_slab(edges: Array, counts: Array, inside: Array) -> Any:
        model = model_at(at, edges, bins)
        p, frequency = optimization_barrier(model(*at)), counts * (1 / total)[:, None]
        inverse = 1 / jnp.maximum(p, least_variance)
        plain = cost(p, frequency), (frequency - p) ** 2 * inverse, p * inverse
        first, second, _ = criterion_weights(cost, p, frequency)
        first, second = optimization_barrier([jnp.where(inside, x, 0) for x in (first, second)])
        rarest = jnp.max(jnp.where(counts > 0, 1 / p, 0), axis=1)
        derivatives = chain_rule(model, at, Weights(first, second, first), None)
        return (*derivatives, sums(plain, inside)), rarest

    def join(one: Any, other: Any) -> Any:
        return jax.tree.map(jnp.add, one[0], other[0]), jnp.maximum(one[1], other[1])

    (gradient, hessian, (value, misfit, freedom)), rarest = ranges.fold(of_slab, join)
    return BarwellMeasure(
        value,
        gradient,
        hessian,
        jnp.minimum(at.rho - (1 + at.rho) * bins / jnp.maximum(rarest, 1), 0),
        total * misfit / jnp.maximum(freedom - 4, 1),
    )
