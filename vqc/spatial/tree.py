"""A tree of boxes over points, to see those nearby one by one and the rest in ever larger lots."""

import numpy as np

_DEEPEST_BY_PLACE = 56  # then boxes are halved by count, so that every path fits in a view
_SPLITS_A_STEP = 3


class Tree:
    """A binary tree of boxes, each halved along its longest side. Box 0 is the root.

    Attributes:
        leaves: The box of each point.
        groups: The largest boxes that hold at most `group_size` points.
        members: A row of points for each group; −1 is padding.
    """

    def __init__(self, space: np.ndarray, group_size: int) -> None:
        total = 2 * len(space) - 1
        self.low, self.high = np.empty((2, total, space.shape[1]))
        self.left, self.parent = np.full((2, total), -1)
        self.leaves, self.levels = np.empty(len(space), int), list[np.ndarray]()
        counts, group = np.empty(total, int), np.full(len(space), -1)
        points, box, first = np.arange(len(space)), np.zeros(len(space), int), 0
        while len(points):  # `points` are in the order of `box`, which counts within this level
            sizes = np.bincount(box)
            starts, here, places = (
                np.cumsum(sizes) - sizes,
                first + np.arange(len(sizes)),
                space[points],
            )
            low, high = (f.reduceat(places, starts) for f in (np.minimum, np.maximum))
            self.low[here], self.high[here], counts[here] = low, high, sizes
            fresh = (sizes[box] <= group_size) & (group[points] < 0)
            group[points[fresh]] = here[box[fresh]]
            split = sizes > 1
            self.leaves[points[starts[~split]]] = here[~split]
            first, rank = first + len(sizes), np.cumsum(split) - 1
            self.left[here[split]] = first + 2 * rank[split]
            self.parent[first : first + 2 * split.sum()] = here[split].repeat(2)
            self.levels.append(here[split])

            rows, axis = np.arange(len(points)), (high - low).argmax(axis=1)[box]
            side = places[rows, axis] > ((low + high) / 2)[box, axis]
            tied = (np.bincount(box, side) % sizes == 0) | (len(self.levels) > _DEEPEST_BY_PLACE)
            side = np.where(tied[box], rows - starts[box] >= sizes[box] // 2, side)
            points, box = points[split[box]], (2 * rank[box] + side)[split[box]]
            order = np.argsort(box, kind="stable")
            points, box = points[order], box[order]
        self.groups, self.group_of = np.unique(group, return_inverse=True)
        present = np.arange(group_size) < counts[self.groups][:, None]
        self.members = np.full(present.shape, -1)
        self.members[present] = np.argsort(self.group_of, kind="stable")

    def summed(self, values: np.ndarray) -> np.ndarray:
        """The total in each box, of values with a row for each point."""
        totals = np.empty((len(self.left), *values.shape[1:]))
        totals[self.leaves] = values
        for boxes in reversed(self.levels):
            totals[boxes] = totals[self.left[boxes]] + totals[self.left[boxes] + 1]
        return totals

    def views(self, groups: np.ndarray, places: np.ndarray, size: int) -> np.ndarray:
        """For each row of places, `size` boxes that hold every point once; −1 is padding.

        The points of the row's group have a box each. Of the other boxes, the one that looks
        largest from the places is split until there are enough (Barnes and Hut 1986).
        """
        rows = np.arange(len(groups))[:, None]
        members, box = self.members[groups], self.groups[groups]
        start = [np.where(members < 0, -1, self.leaves[members])]
        while (box > 0).any():  # a left child has an odd number
            start.append(np.where(box > 0, box - 1 + 2 * (box % 2), -1)[:, None])
            box = np.where(box > 0, self.parent[box], 0)
        seen = np.hstack([*start, np.full((len(groups), size), -1)])
        seen = -np.sort(-seen, axis=1)[:, :size]
        low, high = places.min(axis=1)[:, None], places.max(axis=1)[:, None]
        reach = np.linalg.norm(high - low, axis=-1) / 4

        def claim(boxes: np.ndarray) -> np.ndarray:
            own_low, own_high = self.low[boxes], self.high[boxes]
            gap = np.maximum(np.maximum(own_low - high, low - own_high), 0)
            width = np.linalg.norm(own_high - own_low, axis=-1)
            distance = np.linalg.norm(gap, axis=-1) + reach + 1e-3 * width + 1e-100
            return np.where(boxes < 0, 0, width / distance**2)

        claims, used = claim(seen), np.sum(seen >= 0, axis=1, keepdims=True)
        while True:
            best = np.argpartition(claims, -_SPLITS_A_STEP, axis=1)[:, -_SPLITS_A_STEP:]
            wanted = claims[rows, best] > 0
            free = used + np.cumsum(wanted, axis=1) - 1
            row, column = np.nonzero(wanted & (free < size))
            if not len(row):
                return seen
            left = self.left[seen[rows, best]]
            for slots, halves in ((best, left), (free, left + 1)):
                seen[row, slots[row, column]] = halves[row, column]
                claims[row, slots[row, column]] = claim(halves)[row, column]
            used = used + np.bincount(row, minlength=len(groups))[:, None]
