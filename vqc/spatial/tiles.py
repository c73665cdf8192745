"""Compact groups of points, for work that is done a group at a time."""

import numpy as np

from vqc.spatial.neighbours import nearest, nearest_to_groups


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


def repeating(members: np.ndarray) -> np.ndarray:
    """Tiles that are padded with their own first member."""
    return np.where(members < 0, members[:, :1], members)


def untiled(members: np.ndarray) -> np.ndarray:
    """Each point's place among the flattened tiles."""
    places = np.empty(members.max() + 2, int)
    places[members.ravel()] = np.arange(members.size)
    return places[:-1]


def nearest_tile(space: np.ndarray, members: np.ndarray, places: np.ndarray) -> np.ndarray:
    """For each place, the tile of the point nearest to it."""
    # Far from a curved coast of points an exact search is slow, and a near miss does as well.
    return untiled(members)[nearest(space, places, slack=0.2)[1][:, 0]] // members.shape[1]


def surrounded_tiles(space: np.ndarray, size: int, total: int) -> tuple[np.ndarray, np.ndarray]:
    """The `tiles`, and for each the other points nearest to it, up to `total` in all; −1 pads."""
    members = tiles(space, size)
    near = nearest_to_groups(space, space[repeating(members)], total)
    own = (near[:, :, None] == members[:, None, :]).any(axis=2)
    order = np.argsort(own, axis=1, kind="stable")[:, : total - size]
    return members, np.take_along_axis(np.where(own, -1, near), order, axis=1)
