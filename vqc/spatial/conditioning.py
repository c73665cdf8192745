"""Plans for Vecchia's approximation: blocks of points, and the earlier points that each is given.

The points are ordered from coarse to fine, and cut into generations, and those into compact blocks.
Each plan has a row for each block, in which −1 is padding.
"""

import math

import numpy as np
import scipy

from vqc.spatial.neighbours import coarse_to_fine, nearest, nearest_to_groups, principal_axes
from vqc.spatial.tiles import repeating, tiles, untiled

COARSEST_BLOCKS = 64
_GROWTH = 4.5  # the most, from one generation of levels to the next
_LINKS, _FEWEST_COLOURS = 12, 4
_WEAK = 12  # links between blocks of one colour, which cost no accuracy that can be measured


def in_sequence(space: np.ndarray, size: int, neighbours: int) -> tuple[np.ndarray, np.ndarray]:
    """The members and neighbours of blocks, each of which may depend on all before it."""
    (space,) = principal_axes(space)
    return _in_sequence(space, coarse_to_fine(space), size, neighbours)


def in_levels(space: np.ndarray, size: int, neighbours: int) -> tuple[np.ndarray, ...]:
    """Plan as `in_sequence` does, and give each block's level. The coarsest are level 0.

    Any other block depends only on lower levels, so that a whole level can be solved at once.
    A level is the blocks of one colour in one generation, which do not touch each other.
    """
    (space,) = principal_axes(space)
    order, first = coarse_to_fine(space), COARSEST_BLOCKS * size
    plans = [_in_sequence(space, order[:first], size, neighbours)]
    generations = math.ceil(math.log(max(len(order) / first, 1), _GROWTH))
    ends = np.geomspace(first, len(order), generations + 1)[1:-1] // size * size
    known, *finer = np.split(order, [first, *ends.astype(int)])
    for own in finer[:generations]:
        local = tiles(space[own], size)
        members, colours = np.where(local < 0, -1, own[local]), _colours(space[own], local)
        for colour in np.unique(colours):
            blocks = members[colours == colour]
            near = nearest_to_groups(space[known], space[repeating(blocks)], neighbours)
            plans.append((blocks, np.where(near < 0, -1, known[near])))
            known = np.append(known, blocks[blocks >= 0])
    levels = np.repeat(np.arange(len(plans)), [len(blocks) for blocks, _ in plans])
    return *map(np.vstack, zip(*plans, strict=True)), levels


def _in_sequence(
    space: np.ndarray, order: np.ndarray, size: int, neighbours: int
) -> tuple[np.ndarray, np.ndarray]:
    blocks, chosen, order, start = [], [], order.copy(), 0
    while start < len(order):
        stop = min(len(order), max(2 * start, size))
        local = tiles(space[order[start:stop]], size)
        members = np.where(local < 0, -1, order[start:stop][local])
        order[start:stop] = members.ravel()[: stop - start]
        positions, firsts = space[repeating(members)], np.arange(start, stop, size)
        near = nearest_to_groups(space[order[:stop]], positions, neighbours, firsts)
        blocks.append(members)
        chosen.append(np.where(near < 0, -1, order[near]))
        start = stop
    return np.vstack(blocks), np.vstack(chosen)


def _colours(space: np.ndarray, blocks: np.ndarray) -> np.ndarray:
    """Colour each block in turn with the colour that fewest of its points' neighbours have."""
    owner = untiled(blocks) // blocks.shape[1]
    others = owner[nearest(space, space, min(_LINKS + 1, len(space)), 0.2)[1]]
    pairs = np.repeat(owner, others.shape[1]), others.ravel()
    links = scipy.sparse.csr_array((np.ones(others.size), pairs), (len(blocks),) * 2)
    links = links + links.T
    colours, count = np.zeros(len(blocks), int), _FEWEST_COLOURS  # 0 is no colour yet
    for block, (low, high) in enumerate(zip(links.indptr, links.indptr[1:], strict=False)):
        ties = np.bincount(colours[links.indices[low:high]], links.data[low:high], count + 1)[1:]
        colours[block] = 1 + (ties.argmin() if ties.min() <= _WEAK else count)
        count = max(count, colours[block])
    return colours
