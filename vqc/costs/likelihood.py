"""The log-likelihood of departures (Purser 1989, eq. 14), exactly or in linear time."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from vqc._core.arrays import is_traced, masked, on_host
from vqc._core.checks import finite, finite_or_missing, require_spread_resolved, unmasked
from vqc._core.compiling.jit import compiled
from vqc._core.parallel.batches import map_in_batches
from vqc._core.parallel.devices import on_cpu, sharded
from vqc._core.records import record, static
from vqc.costs.gaussian import Terms, gaussian_terms, whitened_terms
from vqc.covariance.base import LARGEST_DENSE, Covariance, require_covariance
from vqc.covariance.scattered import Scattered
from vqc.covariance.vecchia import Pattern
from vqc.errors import InputError
from vqc.kernels.search import search_space
from vqc.spatial.conditioning import in_sequence

BLOCK, NEIGHBOURS = 24, 40
_COARSEST_BLOCKS = 8


@record
class Sample:
    """Departures in groups of cases that have the same gaps, and so share a factorisation."""

    values: Array  # (groups, points, cases), with zero in the gaps
    present: Array  # (groups, points)
    trend: Array  # (points, columns)
    complete: bool = static(default=False)  # known to have no gaps

    @classmethod
    def of(cls, departures: ArrayLike, trend: ArrayLike | None, apart: bool = False) -> "Sample":
        """Check and group the departures. `apart` gives each case a group of its own."""
        values = finite_or_missing(departures, "A departure")
        if values.ndim not in (1, 2) or not values.size:
            raise InputError(
                f"departures must be (points,) or (cases, points), not {values.shape}."
            )
        if not isinstance(departures, jax.Array) and not is_traced(values):
            require_spread_resolved(unmasked(departures).ravel(), "A departure")
        require_spread_resolved(trend, "A column of the trend")
        values = on_host(values).reshape(-1, size := values.shape[-1])
        gaps = None if is_traced(values) else np.isnan(values)
        columns: Any = np.zeros((size, 0)) if trend is None else finite(trend, "trend")
        columns = columns[:, None] if columns.ndim == 1 else columns
        if columns.ndim != 2 or len(columns) != size:
            raise InputError(f"trend needs a row for each of {size} points, not {columns.shape}.")
        shared = not apart and gaps is not None and (gaps == gaps[0]).all()
        values = values.T[None] if shared else values[..., None]
        present, complete = values[..., 0] == values[..., 0], shared and not np.any(gaps)
        values = jnp.nan_to_num(values) if gaps is None else np.nan_to_num(values)
        return jax.device_put(cls(values, present, columns.astype(values.dtype), bool(complete)))

    @property
    def size(self) -> int:
        return self.present.shape[1]

    def by_case(self, values: Array) -> Array:
        """(groups, anything, cases) as (cases, anything)."""
        groups, size, cases = values.shape
        return jnp.swapaxes(values, 1, 2).reshape(groups * cases, size)


class Evaluation(NamedTuple):
    log_likelihood: Array
    chi_square: Array  # eq. 15
    freedom: Array
    coefficients: Array  # of the trend, (cases, columns)
    coefficient_covariances: Array  # (cases, columns × columns)

    @property
    def coefficient_variances(self) -> Array:
        return self.coefficient_covariances[..., :: self.coefficients.shape[-1] + 1]


def log_likelihood(
    covariance: Covariance, departures: ArrayLike, trend: ArrayLike | None = None
) -> Array:
    """The exact Gaussian log-likelihood of some departures (Purser 1989, eq. 14).

        log L = −½ dᵀ C⁻¹ d − ½ log det C − (n/2) log 2π

    It can be differentiated twice. A covariance with structure, such as `vqc.Diagonal`,
    `vqc.Profiles` or a periodic `vqc.Spectral`, is never made dense. Any other is, and may then
    have up to 8,192 points.

    Args:
        covariance: C = H B Hᵀ + R, the covariance of the departures.
        departures: d, of shape (points,), or (cases, points) for independent cases. NaN is a gap.
        trend: Columns, such as ones for a mean, whose coefficients are unknown in each case. They
            are integrated out, which gives the restricted likelihood (REML).

    >>> import vqc
    >>> print(f"{vqc.tuning.log_likelihood(vqc.Diagonal(1.0), [0.0]):.4f}")  # −½ log 2π
    -0.9189
    """
    sample = Sample.of(departures, trend)
    covariance = require_covariance(covariance, sample.size, "the departures")
    return evaluate(covariance, sample, None).log_likelihood


@compiled
def evaluate(covariance: Covariance, sample: Sample, pattern: Pattern | None) -> Evaluation:
    """The log-likelihood. With a pattern, each block is given only its neighbours (Vecchia)."""
    trends, groups = sample.trend.shape[1], jnp.arange(len(sample.present))
    dtype = jnp.result_type(covariance.dtype, sample.values)

    def terms_of(matrix: Array, indices: Array, given: int) -> tuple[Terms, Array]:
        def one(group: Array) -> tuple[Terms, Array]:
            present = sample.present[group, indices] & (indices >= 0)
            columns = jnp.hstack([sample.trend[indices], sample.values[group, indices]])
            columns = jnp.where(present[:, None], columns, 0).astype(dtype)
            terms = gaussian_terms(masked(matrix.astype(dtype), present), columns, trends, given)
            return terms, jnp.sum(present[given:])

        if len(groups) == 1:
            return jax.tree.map(lambda x: x[None], one(groups[0]))
        return map_in_batches(one, groups, 1)

    def by_operator(group: Array) -> tuple[Terms, Array]:
        present = sample.present[group]
        own = covariance if sample.complete else covariance.restricted(present)
        columns = jnp.where(present[:, None], jnp.hstack([sample.trend, sample.values[group]]), 0)
        white = jax.vmap(own.whiten, 1, 1)(columns.astype(dtype))
        return whitened_terms(own.log_determinant().astype(dtype), white, trends), jnp.sum(present)

    # Gaps break most structures, and then the explicit matrix is quicker while it is allowed.
    intact = sample.complete or covariance.is_diagonal or sample.size > LARGEST_DENSE
    if pattern is None and covariance.is_structured and intact:
        terms, counts = map_in_batches(by_operator, groups, 1)
    elif pattern is None:
        terms, counts = terms_of(covariance.dense(), jnp.arange(sample.size), 0)
    else:
        given = pattern.neighbours.shape[1]
        blocks = over_blocks(lambda i: terms_of(covariance.submatrix(i), i, given), pattern.points)
        terms, counts = jax.tree.map(lambda x: x.sum(axis=0), blocks)
    each = jax.vmap(_without_trend)(terms, counts.astype(dtype))
    totals = (jnp.sum(part) for part in each[:3])
    return Evaluation(*totals, *map(sample.by_case, each[3:]))


def over_blocks(function: Callable[[Array], Any], blocks: Array) -> Any:
    """Map a function over blocks of indices. Empty blocks cost next to nothing."""

    def share(own: Array) -> Any:
        return map_in_batches(function, own, 8 if on_cpu() else 256, (own >= 0).any(axis=1))

    return sharded(share, blocks)


def _without_trend(terms: Terms, count: Array) -> Evaluation:
    (trends, cases), squares = terms.cross.shape, terms.squares
    log_determinant, coefficients, variances = terms.log_determinant, terms.cross, terms.cross
    usable = count > trends  # a case with fewer data says nothing about the covariance
    if trends:
        gram = jnp.where(usable, terms.gram, jnp.eye(trends, dtype=count.dtype))
        # Scaled, or the columns' units would choose the pivots, and overflow float32.
        sizes = jnp.sqrt(jnp.diagonal(jax.lax.stop_gradient(gram)))
        units = jnp.outer(sizes, sizes)
        inverse = jnp.linalg.inv(gram / units) / units
        coefficients = inverse @ terms.cross
        squares -= jnp.sum(terms.cross * coefficients, axis=0)
        log_determinant += jnp.linalg.slogdet(gram / units)[1] + 2 * jnp.sum(jnp.log(sizes))
        variances = jnp.broadcast_to(inverse.reshape(-1, 1), (trends**2, cases))
    chi_square, freedom = jnp.sum(squares), cases * (count - trends)
    value = -(cases * log_determinant + chi_square + freedom * math.log(2 * math.pi)) / 2
    totals = (jnp.where(usable, total, 0) for total in (value, chi_square, freedom))
    return Evaluation(*totals, *(jnp.where(usable, x, jnp.nan) for x in (coefficients, variances)))


def scattered_parts(covariance: Covariance) -> list[Scattered]:
    def is_scattered(part: Any) -> bool:
        return isinstance(part, Scattered)

    return list(filter(is_scattered, jax.tree.leaves(covariance, is_scattered)))


def space_of(covariance: Covariance) -> np.ndarray | None:
    """Coordinates in which nearer points are more correlated, if it has a kernel that is known."""
    parts = scattered_parts(covariance)
    if is_traced(parts):
        return None
    spaces = [search_space(part.kernel, part.points) for part in parts]
    return np.hstack(spaces) if spaces else None


def among(used: np.ndarray, blocks: Any, count: int) -> Array:
    """Indices among the `used` points as indices among all, with empty blocks up to `count`."""
    whole = np.append(np.flatnonzero(used), -1).astype(np.int32)[np.asarray(blocks)]
    return jax.device_put(np.pad(whole, ((0, count - len(whole)), (0, 0)), constant_values=-1))


def conditioning(
    space: np.ndarray, used: np.ndarray, neighbours: int, most_points: int | None
) -> Pattern:
    """Plan Vecchia's blocks. Past `most_points`, keep the coarsest and a sample of the rest."""
    plan, room = in_sequence(space[used], BLOCK, neighbours), -(-len(space) // BLOCK)
    count, wanted = len(plan[0]), max((most_points or len(space) * 2) // BLOCK, 1)
    kept = np.arange(count)
    if wanted < count:
        first = min(_COARSEST_BLOCKS, wanted - 1)
        kept = np.append(kept[:first], np.linspace(first, count - 1, wanted - first).astype(int))
    return Pattern(*(among(used, part[kept], min(room, wanted)) for part in plan))
