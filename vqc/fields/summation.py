"""Σ_j k(target, source_j) w_j for many targets and sources, to a tolerance, with no matrix.

Both sets are cut into compact tiles. Source tiles beyond the kernel's reach are skipped. The
rest are taken from far to near: while their sum is smooth over the target tile, it is evaluated at
a few of its points and interpolated, and the last of those points check that it is.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from vqc._core.arrays import epsilon, on_device, safe_divide
from vqc._core.compiling.jit import compiled
from vqc._core.padding import Missing, bucket, padded
from vqc._core.parallel.batches import chunk_size, each_of, in_chunks
from vqc.kernels.base import Kernel, squared_gaps
from vqc.kernels.search import search_spaces
from vqc.kernels.stationary import Gaussian
from vqc.spatial.tiles import repeating, tiles, untiled

_SOURCE_TILE = 16
_TILES_A_STEP = 16
_SKELETON = 48
_CHECKS = 8
_SMALLEST_INTERPOLATED = 256
_LEAST_TILE, _SURVEYED = 64, 16384
_TARGETS_A_CALL, _MOST_TARGETS = 2048, 2**17  # on a CPU, and on an accelerator
_NEGLIGIBLE = 0.05  # of the tolerance: there are many such tiles
_RESOLVED = 4.0  # length scales across a tile, within which the skeleton can miss no peak


class _Tile(NamedTuple):
    points: Any
    space: Any
    sources: Array  # source tiles, nearest first, in steps
    steps: Array
    direct_steps: Array  # those that may not be interpolated


class KernelSum:
    """A plan for repeated sums between the same points.

    Args:
        tolerance: The error allowed in a sum whose weights have an RMS of 1.
    """

    def __init__(self, kernel: Kernel, targets: Any, sources: Any, tolerance: float) -> None:
        self.kernel, self.tolerance = kernel, tolerance
        cutoff, targets, sources = _NEGLIGIBLE * tolerance, np.asarray(targets), np.asarray(sources)
        spaces = search_spaces(kernel, targets, sources)
        self.source_tiles = tiles(spaces[1], _SOURCE_TILE)
        tiled, room = _tiled(sources, self.source_tiles), bucket(len(sources))
        self.sources = on_device(padded(tiled, -(-room // _SOURCE_TILE)))
        size = self._tile_size(targets, len(sources), cutoff)
        self.target_tiles = tiles(spaces[0], size)
        points, space = (_tiled(x, self.target_tiles) for x in (targets, spaces[0]))
        on_a_cpu = max(1, _TARGETS_A_CALL // size) * (4 if size > 256 else 1)
        self.tiles_a_call = chunk_size(len(points), on_a_cpu, _MOST_TARGETS // size)
        space, source_space = space.astype(sources.dtype), _tiled(spaces[1], self.source_tiles)
        corners = [np.stack([x.min(axis=1), x.max(axis=1)], 1) for x in (tiled, source_space)]

        def plan(rows: tuple[np.ndarray, np.ndarray]) -> tuple[np.ndarray, ...]:
            ceiling = self._ceilings(rows[0])
            adjacent = size >= _SMALLEST_INTERPOLATED and _adjacent(kernel, *rows, *corners)
            return _nearest_first(ceiling, (ceiling != 0) & adjacent, cutoff, len(self.sources))

        self.plan = _Tile(points, space, *in_chunks(plan, (points, space), _SURVEYED // size))

    def __call__(self, weights: np.ndarray) -> np.ndarray:
        weights = np.asarray(weights, self.sources.dtype)
        # One more tile of zero weight is what the plan's padding of −1 reaches.
        tiled = np.where(self.source_tiles < 0, 0, weights[self.source_tiles])
        tiled = on_device(padded(Missing(tiled, 0), len(self.sources) + 1))
        allowed = self.tolerance * float(np.sqrt(np.mean(weights**2)))
        sums = in_chunks(
            lambda plan: _sum_tiles(self.kernel, plan, self.sources, tiled, allowed),
            self.plan,
            self.tiles_a_call,
        )
        return sums.ravel()[untiled(self.target_tiles)]

    def _ceilings(self, points: np.ndarray) -> np.ndarray:
        """Bound the kernel between tiles. They are cut to one size, so one program serves."""
        parts = points.reshape(-1, _LEAST_TILE, points.shape[-1])
        found = np.asarray(_bound(self.kernel, parts, self.sources))[:, : len(self.source_tiles)]
        return found.reshape(len(points), -1, found.shape[1]).max(axis=1)

    def _tile_size(self, targets: np.ndarray, sources: int, cutoff: float) -> int:
        """Balances the interpolated work, which falls with the size, against the direct work."""
        probes = np.linspace(0, len(targets) - 1, _SURVEYED // _LEAST_TILE).astype(int)
        ceilings = self._ceilings(np.repeat(targets[probes, None], _LEAST_TILE, axis=1))
        in_reach = sources * np.mean(ceilings > cutoff)
        ideal = np.sqrt(24 * max(in_reach, 1) * len(targets) / sources)
        if ideal < _SMALLEST_INTERPOLATED:
            return _LEAST_TILE
        return min(2 ** int(np.ceil(np.log2(ideal))), 2048)


def _tiled(values: Array | np.ndarray, index: np.ndarray) -> np.ndarray:
    return np.asarray(values).take(repeating(index), axis=0)


@compiled
def _bound(kernel: Kernel, points: Array, sources: Array) -> Array:
    return kernel.bound(points, sources)


def _adjacent(kernel: Kernel, points: Any, space: Any, sources: Any, source_space: Any) -> Any:
    width = np.linalg.norm(np.ptp(space, axis=1), axis=1)[:, None]
    adjacent = (squared_gaps(space, source_space) < (width / 4) ** 2) & (width > _RESOLVED)
    for axis in kernel.labels:  # a label's effect is a spike, which the skeleton could miss
        adjacent |= squared_gaps(points[..., axis, None], sources[..., axis, None]) == 0
    return adjacent


def _nearest_first(
    ceiling: np.ndarray, adjacent: np.ndarray, cutoff: float, room: int
) -> tuple[np.ndarray, ...]:
    reached = ~(ceiling <= cutoff)
    width = -(-room // _TILES_A_STEP) * _TILES_A_STEP
    order = np.full((len(ceiling), width), -1, np.int32)
    for row, (within, height, close) in enumerate(zip(reached, ceiling, adjacent, strict=True)):
        found = np.flatnonzero(within)
        order[row, : len(found)] = found[np.lexsort((-height[found], ~close[found]))]
    steps = (-(-mask.sum(axis=1) // _TILES_A_STEP) for mask in (reached, reached & adjacent))
    return order.reshape(len(order), -1, _TILES_A_STEP), *steps


@compiled
def _sum_tiles(
    kernel: Kernel, plan: _Tile, sources: Array, weights: Array, allowed: float
) -> Array:
    def sum_tile(tile: _Tile) -> Array:
        def part(points: Array, step: Array) -> Array:
            index = tile.sources[step]
            near = sources[index].reshape(-1, sources.shape[-1])
            return kernel.matrix(points, near) @ weights[index].ravel()

        total, steps = jnp.zeros(len(tile.points), weights.dtype), tile.steps
        if len(tile.points) >= _SMALLEST_INTERPOLATED:
            space = tile.space - tile.space[:1]
            width = jnp.max(jnp.ptp(space, axis=0))
            space = space / jnp.where(width > 0, width, 1)
            pivots, to_errors, precision = _skeleton(space)
            skeleton = tile.points[pivots]

            def interpolate(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
                errors, left, _ = carry
                new = to_errors @ part(skeleton, left - 1)
                smooth = jnp.max(jnp.abs(new[-_CHECKS:])) <= allowed
                return errors + jnp.where(smooth, new, 0), left - smooth, smooth

            errors, steps, _ = jax.lax.while_loop(
                lambda carry: carry[2] & (carry[1] > tile.direct_steps),
                interpolate,
                (jnp.zeros(_SKELETON, weights.dtype), steps, jnp.array(True)),
            )
            total = _wide_gaussian(space, space[pivots]) @ ((precision * errors) @ to_errors)
        return jax.lax.fori_loop(0, steps, lambda k, total: total + part(tile.points, k), total)

    return each_of(sum_tile, plan)


def _skeleton(space: Array) -> tuple[Array, Array, Array]:
    """Points to interpolate a tile from, by a pivoted L D Lᵀ factorisation of a wide Gaussian.

    With them come L⁻¹, which turns values at the pivots into the error at each of interpolating
    from those before it, and D⁻¹. The candidates are the tile's outermost points and a sample.
    """
    generator = np.random.default_rng(0)
    directions = generator.normal(size=(_SKELETON, space.shape[1])).astype(space.dtype)
    outermost = jnp.argmax(directions @ space.T, axis=1)
    candidates = jnp.append(outermost, generator.choice(len(space), 2 * _SKELETON, replace=False))
    matrix = _wide_gaussian(space[candidates], space[candidates])
    floor = 1000 * epsilon(space)

    def add(k: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        lower, inverse, heights, pivots, unexplained = carry
        pivot = jnp.argmax(unexplained).astype("int32")
        height = jnp.where(unexplained[pivot] > floor, unexplained[pivot], 0)
        earlier = lower[:, pivot]
        column = safe_divide(matrix[pivot] - (earlier * heights) @ lower, height)
        return (
            lower.at[k].set(column),
            inverse.at[k].add(-earlier @ inverse),
            heights.at[k].set(height),
            pivots.at[k].set(pivot),
            (unexplained - height * column**2).at[pivot].set(-1),
        )

    start = (
        jnp.zeros((_SKELETON, len(candidates)), space.dtype),
        jnp.eye(_SKELETON, dtype=space.dtype),
        jnp.zeros(_SKELETON, space.dtype),
        jnp.zeros(_SKELETON, "int32"),
        jnp.ones(len(candidates), space.dtype),
    )
    _, inverse, heights, pivots, _ = jax.lax.fori_loop(0, _SKELETON, add, start)
    return candidates[pivots], inverse, safe_divide(1, heights)


def _wide_gaussian(rows: Array, columns: Array) -> Array:
    return Gaussian(0.7).matrix(rows, columns)
