"""The sd of an analysed field, from the stations around each point.

Stations too close to tell apart are merged first, or one town would fill a neighbourhood. Leaving
the far ones out can only raise the sd, so that error is on the safe side.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from vqc._batches import in_chunks, round_size
from vqc.covariance.vecchia import gather
from vqc.fields.box import evaluate, factorise
from vqc.kernels.base import Kernel
from vqc.kernels.search import search_space, search_spaces
from vqc.spatial.neighbours import (
    nearest_to_groups,
    principal_axes,
)
from vqc.spatial.tiles import nearest_tile, repeating, tiles

_GROUP = 16
_NEIGHBOURS = 96
_CHUNK_SIZES = (16, 64, 128, 256)
_CELL_SIZES = (0.28, 0.2, 0.14, 0.1, 0.05, 0.02)  # length scales
_LOST_IN_NOISE = 0.06  # of an observation's variance
_SAMPLE = 1024
_FACTOR_COST = 100  # of one Cholesky factor, in targets


def exact_sd(kernel: Kernel, points: Array, scale: Any, targets: Array) -> np.ndarray:
    """`scale` is one over the stations' sds, and zero for those that do not count."""
    box, rows = factorise(kernel, points, scale), min(len(targets), 1024)
    return np.sqrt(in_chunks(lambda chunk: evaluate(box, chunk)[1], np.asarray(targets), rows))


def local_sd(kernel: Kernel, points: Array, scale: Any, targets: Array) -> np.ndarray:
    """Each target uses the neighbours of the group that its nearest station belongs to."""
    useful = np.flatnonzero(np.asarray(scale) > 0.1 * np.median(scale))
    if not useful.size:
        return np.sqrt(kernel.variance(targets))
    points, scale = _merged(kernel, np.asarray(points)[useful], np.asarray(scale)[useful])
    count = np.count_nonzero(scale)
    stations, places = principal_axes(
        search_space(kernel, points)[:count], search_space(kernel, targets)
    )
    groups = tiles(stations, _GROUP)
    owners, index = _chunks(nearest_tile(stations, groups, places))
    used, position = np.unique(owners, return_inverse=True)
    near = nearest_to_groups(stations, stations[repeating(groups[used])], _NEIGHBOURS)
    near = near[position]
    places = np.asarray(targets)
    sd = np.empty(len(places), places.dtype)
    sd[index] = in_chunks(
        lambda rows: _local_sd(kernel, points, scale, rows[0], places[rows[1]]), (near, index), 32
    )
    return sd


def _merged(kernel: Kernel, points: np.ndarray, scale: np.ndarray) -> tuple[Array, Array]:
    """One station for each of the largest cells across which the field varies far less than the
    observations' noise. Stations of no weight pad the result to a round size."""
    (space,) = search_spaces(kernel, points)
    precision = scale**2
    sample = np.linspace(0, len(points) - 1, _SAMPLE).astype(int)
    for size in _CELL_SIZES:
        cells = np.floor(space / size) @ np.random.default_rng(0).random(space.shape[1])
        _, cell, members = np.unique(cells, return_inverse=True, return_counts=True)
        total = np.bincount(cell, precision)
        centres = np.stack([np.bincount(cell, precision * x) / total for x in points.T], axis=1)
        centres = centres.astype(points.dtype)
        blur = precision[sample] * _difference(kernel, points[sample], centres[cell[sample]])
        if np.sum(blur) <= _LOST_IN_NOISE * np.count_nonzero(members[cell[sample]] > 1):
            points, scale = centres, np.sqrt(total).astype(scale.dtype)
            break
    extra = round_size(len(points)) - len(points)
    return jnp.asarray(np.pad(points, ((0, extra), (0, 0)))), jnp.asarray(np.pad(scale, (0, extra)))


@jax.jit
def _difference(kernel: Kernel, first: Array, second: Array) -> Array:
    """The variance of the field's difference between each pair of points."""
    return jax.vmap(lambda a, b: kernel(a, a) + kernel(b, b) - 2 * kernel(a, b))(first, second)


def _chunks(owner: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Rows of targets that share a group, filled up by repeats, and the group of each row."""
    order = np.argsort(owner, kind="stable")
    counts = np.bincount(owner)
    size = min(_CHUNK_SIZES, key=lambda size: (-(-counts // size)).sum() * (size + _FACTOR_COST))
    rows = -(-counts // size)
    owners = np.repeat(np.arange(len(counts)), rows)
    ends = np.cumsum(counts)[owners]
    starts = (
        ends - counts[owners] + size * (np.arange(len(owners)) - (np.cumsum(rows) - rows)[owners])
    )
    return owners, order[np.minimum(starts[:, None] + np.arange(size), ends[:, None] - 1)]


@jax.jit
def _local_sd(kernel: Kernel, points: Array, scale: Array, near: Array, targets: Array) -> Array:
    def one(row: tuple[Array, Array]) -> Array:
        box = factorise(kernel, points[row[0]], gather(scale, row[0]))
        return jnp.sqrt(evaluate(box, row[1])[1])

    return jax.lax.map(one, (near, targets))
