"""Spatial grouping and neighbour searches. These run on the host, once for each network."""

import jax
import numpy as np
from scipy.spatial import cKDTree

from vqc._arrays import concrete
from vqc._batches import filled
from vqc._pytree import detached
from vqc.errors import InputError
from vqc.kernels.base import Kernel, as_points

_OWN_NEIGHBOURS = 8
_GROUPS_AT_ONCE = 256

_scaled = jax.jit(lambda kernel, points: kernel.scaled(points))


def search_space(kernel: Kernel, points: object) -> np.ndarray:
    """The points in the kernel's own length scales."""
    points = as_points(points)
    known, scaled = concrete(detached(points)), None
    if known is not None:
        scaled = concrete(_scaled(detached(kernel), filled(known, 1)))
    if scaled is None:
        raise InputError(
            "A neighbour search cannot run under jit or vmap. Build the covariance outside, and "
            "change its kernel inside with `with_kernel`."
        )
    scaled = scaled[: len(points)]
    return np.asarray(scaled, float) if scaled.shape[1] else np.zeros((len(scaled), 1))


def principal_axes(*spaces: np.ndarray) -> tuple[np.ndarray, ...]:
    """Rotate onto the first set's own axes, dropping any that the kernel's sums repeated."""
    centre = spaces[0].mean(axis=0)
    centred = [space - centre for space in spaces]
    spread = sum(space.T @ space for space in centred)
    values, vectors = np.linalg.eigh(spread)
    kept = vectors[:, values >= 1e-12 * values[-1]]
    return tuple(space @ kept for space in centred)


def tiles(space: np.ndarray, size: int) -> np.ndarray:
    """Indices of compact groups of `size` points, one group a row; −1 pads the last."""
    order = np.arange(len(space))
    columns = space.T.copy()
    pending = [(0, len(space))]
    while pending:
        start, stop = pending.pop()
        if stop - start <= size:
            continue
        part = columns[:, start:stop]
        sample = part[:, :: max(1, (stop - start) // 512) | 1]
        half = -(-(stop - start) // size) // 2 * size
        split = np.argpartition(part[np.ptp(sample, axis=1).argmax()], half)
        columns[:, start:stop] = part.take(split, axis=1)
        order[start:stop] = order[start:stop][split]
        pending += [(start, start + half), (start + half, stop)]
    return np.append(order, np.full(-len(order) % size, -1)).reshape(-1, size)


def coarse_to_fine(space: np.ndarray) -> np.ndarray:
    """An order in which every leading share of the points covers the whole region evenly."""
    count, dimensions = space.shape
    bits = min(52 // dimensions, 24)
    extent = np.ptp(space, axis=0).max() or 1.0
    cells = ((space - space.min(axis=0)) / extent * (2**bits - 1)).astype(np.int64)
    code = np.zeros(count, np.int64)
    for bit in reversed(range(bits)):
        for axis in range(dimensions):
            code = code << 1 | (cells[:, axis] >> bit) & 1
    curve = np.argsort(code, kind="stable")
    # Along the Z-curve, a point stands for the largest cell that it is the first to enter.
    level = np.append(64, np.frexp(code[curve][1:] ^ code[curve][:-1])[1])
    return curve[np.lexsort((np.random.default_rng(0).random(size=(count,)), -level))]


def nearest_to_groups(
    pool: np.ndarray, groups: np.ndarray, count: int, before: np.ndarray | None = None
) -> np.ndarray:
    """For each group of points, the `count` points of the pool that lie nearest to any member.

    Distances are relative to each member's own spacing, so that a member in a sparse area keeps
    its neighbours beside one in a city. With `before`, only indices below it may be chosen. −1
    fills the places left over.
    """
    tree = cKDTree(pool, balanced_tree=False)
    limits = np.full(len(groups), len(pool)) if before is None else before
    shared = min(len(pool), 2 * count + (0 if before is None else groups.shape[1]))
    own = min(len(pool), _OWN_NEIGHBOURS)
    chosen = np.full((len(groups), count), -1)
    for start in range(0, len(groups), _GROUPS_AT_ONCE):
        rows = slice(start, start + _GROUPS_AT_ONCE)
        members = groups[rows]
        centres = members.mean(axis=1, keepdims=True)
        spacing, close = tree.query(members, range(1, own + 1), workers=-1)
        _, around = tree.query(centres, range(1, shared + 1), workers=-1)
        found = np.sort(np.hstack([close.reshape(len(members), -1), around[:, 0]]), axis=1)

        a, b = members - centres, pool[found] - centres
        squared = (a**2).sum(-1)[:, :, None] + (b**2).sum(-1)[:, None, :]
        squared -= 2 * a @ b.transpose(0, 2, 1)
        floor = 1e-6 * (a**2).sum(-1).mean(axis=1, keepdims=True) + 1e-30
        squared /= (spacing[..., -1] ** 2 + floor)[:, :, None]
        score = squared.min(axis=1)
        score[:, 1:][found[:, 1:] == found[:, :-1]] = np.inf
        score[found >= limits[rows, None]] = np.inf

        best = np.argsort(score, axis=1)[:, :count]
        valid = np.isfinite(np.take_along_axis(score, best, axis=1))
        chosen[rows, : best.shape[1]] = np.where(valid, np.take_along_axis(found, best, axis=1), -1)
    return chosen


def surrounded_tiles(space: np.ndarray, size: int, total: int) -> tuple[np.ndarray, np.ndarray]:
    """`tiles`, and for each the other points nearest to it, up to `total` in all; −1 pads."""
    members = tiles(space, size)
    near = nearest_to_groups(space, space[np.where(members < 0, members[:, :1], members)], total)
    own = (near[:, :, None] == members[:, None, :]).any(axis=2)
    order = np.argsort(own, axis=1, kind="stable")[:, : total - size]
    return members, np.take_along_axis(np.where(own, -1, near), order, axis=1)
