"""Neighbour searches. These run on the host, once for each network."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np
import scipy
from jax.typing import ArrayLike

_OWN_NEIGHBOURS = 8
_GROUPS_AT_ONCE = 256


def principal_axes(*spaces: np.ndarray) -> tuple[np.ndarray, ...]:
    """Rotate onto the first set's own axes, dropping any that the kernel's sums repeated."""
    return tuple(map(principal_frame(*spaces), spaces))


def principal_frame(*spaces: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """The rotation of `principal_axes`, as a function of any points."""
    centre = spaces[0].mean(axis=0)
    values, vectors = np.linalg.eigh(sum((space - centre).T @ (space - centre) for space in spaces))
    kept = vectors[:, values >= 1e-12 * values[-1]]
    return lambda space: (space - centre) @ kept


def nearest(
    pool: ArrayLike, places: ArrayLike, count: int = 1, slack: float = 0
) -> tuple[np.ndarray, np.ndarray]:
    """Distances and indices, with a column for each neighbour. If the pool runs out, the index is
    its length. A neighbour may be further than the true one by the share `slack`."""
    return scipy.spatial.KDTree(pool).query(places, range(1, count + 1), eps=slack, workers=-1)


def nearest_others(
    space: np.ndarray, rows: np.ndarray, count: int, slack: float = 0
) -> tuple[np.ndarray, ...]:
    """Find the `nearest` to some rows of the pool itself. None is its own neighbour."""
    found = nearest(space, space[rows], min(count + 1, len(space)), slack)
    others = np.argsort(found[1] == rows[:, None], axis=1, kind="stable")[:, :-1]
    return tuple(np.take_along_axis(x, others, axis=1) for x in found)


def nearest_to_any(pool: np.ndarray, places: np.ndarray, count: int) -> np.ndarray:
    """Indices of the `count` points that are nearest to any of the places."""
    if len(pool) <= count:
        return np.arange(len(pool))
    outside = np.maximum(np.maximum(places.min(axis=0) - pool, pool - places.max(axis=0)), 0)
    gap = np.linalg.norm(outside, axis=1)
    likely = np.flatnonzero(gap <= np.sort(gap)[min(4 * count, len(gap)) - 1])
    return likely[np.argsort(nearest(places, pool[likely])[0][:, 0], kind="stable")[:count]]


def counts_within(pool: np.ndarray, places: np.ndarray, reach: np.ndarray) -> np.ndarray:
    return scipy.spatial.KDTree(pool).query_ball_point(
        places, reach, return_length=True, workers=-1
    )


def spread_sample(space: np.ndarray, count: int, patch: int = 96) -> np.ndarray:
    """Indices of about `count` points that show every scale: half cover the whole region evenly,
    and half lie in patches at the network's full density."""
    if len(space) <= count:
        return np.arange(len(space))
    even = coarse_to_fine(space)[: count // 2]
    middles = np.random.default_rng(0).choice(
        len(space), max(count // 2 // patch, 1), replace=False
    )
    return np.union1d(even, nearest(space, space[middles], patch)[1])


def pairs_within(points: np.ndarray, reach: float) -> np.ndarray:
    """Two rows of indices, with each pair once."""
    return scipy.spatial.KDTree(points).query_pairs(reach, output_type="ndarray").T


def within_reach(pool: ArrayLike, batches: Iterable[np.ndarray], radius: float) -> Iterator[Any]:
    """Yield, for each batch of groups of points, the pool's points that may reach each group."""
    tree = scipy.spatial.KDTree(pool)
    for groups in batches:
        centres = groups.mean(axis=1)
        reach = np.linalg.norm(groups - centres[:, None], axis=-1).max(axis=1) + radius * (1 + 1e-6)
        yield tree.query_ball_point(centres, reach, workers=-1, return_sorted=False)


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
    level = np.concatenate([[64], np.frexp(code[curve][1:] ^ code[curve][:-1])[1]])
    return curve[np.lexsort((np.random.default_rng(0).random(size=(count,)), -level))]


def nearest_to_groups(
    pool: np.ndarray, groups: np.ndarray, count: int, before: np.ndarray | None = None
) -> np.ndarray:
    """For each group of points, the `count` points of the pool that lie nearest to any member.

    Distances are relative to each member's own spacing, so that a member in a sparse area keeps
    its neighbours beside one in a city. With `before`, only indices below it may be chosen. −1
    fills the places left over.
    """
    tree = scipy.spatial.KDTree(pool, balanced_tree=False)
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
