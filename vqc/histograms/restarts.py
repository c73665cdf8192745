"""Other starts for the ready peaks of a fit that may be at a false minimum.

Such a fit has nearly always wasted a peak: on noise, on the background, or on half of another. So
the least significant peaks are moved, one at a time, to where the data are least well explained.
"""

import itertools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from vqc.histograms.estimates import CONVERGED, ShapeEstimates, at_minimum
from vqc.histograms.inputs import Histogram
from vqc.histograms.integration import bin_sizes
from vqc.histograms.parameters import Starts
from vqc.histograms.peaks import PeakPart, is_outside, movable
from vqc.histograms.problem import ShapeProblem
from vqc.minimisers.many.blocks import Blocks
from vqc.minimisers.many.runners import where_rows
from vqc.minimisers.status import Status
from vqc.shapes.finding import find_bumps

_DOUBTFUL = 6.0  # sds, under which a peak may be false even in a good fit
_BETTER, _MUCH_BETTER = 0.002, 0.1  # in deviance
_BAD_INPUT = np.array([Status.EMPTY, Status.BAD_COUNTS, Status.BAD_START], np.int32)
_MOST_MOVED, _MOST_SPLIT = 3, 2  # peaks
_OVERLAP = 1.5  # times the sum of two widths
_NARROWEST = 0.5  # bins, at which a peak starts again
# The moves of one peak. It goes to the larger or the lesser of two bumps in the residuals, which
# are the best narrow one and the best wide one; then to those that it would leave if it were not
# there; then it widens. Last it splits each peak near the larger bump, in two ways.
_AWAY, _WIDEN, _SPLIT = 2, 4, 5


class Moves(NamedTuple):
    """The other starts, numbered in the order in which they are tried.

    First, peaks that overlap are all made as narrow as the narrowest, lest one has taken the
    others' flanks. Then those that are not alike swap places. Then single peaks are moved.
    """

    parts: list[PeakPart]
    swaps: list[tuple[int, int]]
    kinds: int  # of move, for one peak

    @classmethod
    def of(cls, problem: ShapeProblem) -> "Moves":
        parts = movable(problem)
        shared = set(itertools.compress(problem.layout.names, problem.layout.shared))
        swaps = [
            (i, j)
            for (i, a), (j, b) in itertools.combinations(enumerate(parts), 2)
            if a.shape != b.shape or any(a.given + b.given) or shared & {*a.labels, *b.labels}
        ]
        kinds = _SPLIT + 2 * min(len(parts) - 1, _MOST_SPLIT)
        return cls(parts, swaps, kinds)

    @property
    def single(self) -> int:
        """The number of the first move of a single peak."""
        return 1 + len(self.swaps)

    @property
    def total(self) -> int:
        return self.single + self.kinds * min(len(self.parts), _MOST_MOVED)

    def kind(self, number: Array) -> Array:
        return (number - self.single) % self.kinds

    def first(self, p: Any) -> Array:
        """Return the number of each histogram's first move, given its parameters."""
        cores = jnp.array([[p[name] for name in part.core[1:]] for part in self.parts])
        means, widths = jnp.split(cores, 2, axis=1)
        near = abs(means[None] - means[:, None]) < _OVERLAP * (widths[None] + widths[:, None])
        return (near.all(2).sum((0, 1)) <= len(self.parts)).astype("int32")

    def moved(self, significance: Array, number: Array) -> Array:
        """Return the peak that each histogram's move of this number takes away."""
        if len(self.parts) == 1:
            return jnp.zeros_like(number)
        rank = jnp.clip((number - self.single) // self.kinds, 0, len(self.parts) - 1)
        return jnp.argsort(significance, axis=1)[jnp.arange(len(rank)), rank]

    def with_next(self, found: ShapeEstimates, number: Array) -> ShapeEstimates:
        """Record each fit's next move, and whether it is worth trying.

        Taking a peak away costs its significance squared, which the misfit must outweigh.
        """
        scores = found.significance
        loss = scores[jnp.arange(len(scores)), self.moved(scores, number)] ** 2
        hopeful = loss < _DOUBTFUL**2 + jnp.fmax(found.goodness.excess, 0)
        hopeful |= ~at_minimum(found.status) | (number < self.single)
        retry = hopeful & ~jnp.isin(found.status, _BAD_INPUT) & (number < self.total)
        return found._replace(move=number, retry=retry)

    def applied(self, number: Array, moved: Array, cores: Array, bumps: Array) -> Array:
        """Move one histogram's peaks. Each is a row of its size, means and widths."""
        kind, every = self.kind(number), np.arange(len(cores))
        means, widths = np.arange(1, cores.shape[1]).reshape(2, -1)
        distance = (((cores - bumps[:1])[:, means] / cores[:, widths]) ** 2).sum(1)
        nearest = jnp.argsort(
            jnp.where(every == moved, jnp.inf, jnp.nan_to_num(distance, nan=1e30))
        )
        other = jnp.where(kind >= _SPLIT, nearest[(kind - _SPLIT) // 2], moved)
        core = cores[other]
        reach = jnp.where(core[widths] == core[widths].max(), core[widths], 0)

        def changed(size: float, shift: float, width: float) -> Array:
            return jnp.hstack([size * core[0], core[means] + shift * reach, width * core[widths]])

        doublet = jnp.stack([changed(0.5, 0.7, 0.7), changed(0.5, -0.7, 0.7)])
        core_and_tails = jnp.stack([changed(0.3, 0, 2), changed(0.7, 0, 0.7)])
        pair = jnp.where((kind - _SPLIT) % 2 == 0, doublet, core_and_tails)
        alone = jnp.where(kind == _WIDEN, changed(2, 0, 3), bumps[kind % 2])
        new = cores.at[other].set(pair[1]).at[moved].set(jnp.where(kind >= _SPLIT, pair[0], alone))
        for k, both in enumerate(map(np.array, self.swaps), 1):
            new = jnp.where(number == k, cores.at[both].set(cores[both[::-1]]), new)
        even = cores.at[:, widths].set(jnp.nanmin(cores[:, widths], 0, keepdims=True))
        return jnp.where(number == 0, even, new)


def with_first_move(problem: ShapeProblem, found: ShapeEstimates) -> ShapeEstimates:
    """Record the first of each fit's other starts, if the shape has peaks to move."""
    if not (moves := Moves.of(problem)).parts:
        return found
    return moves.with_next(found, moves.first(problem.layout.tree(found.position.T, found.fixed.T)))


def better_rows(
    _: Blocks, problem: ShapeProblem, fits: tuple[ShapeEstimates, ShapeEstimates]
) -> ShapeEstimates:
    """Keep the better of each old fit and its new one. After a large gain the moves begin again."""
    (old, new), gain = fits, _merit(fits[0]) - _merit(fits[1])
    number = jnp.where(gain > _MUCH_BETTER, new.move, old.move + 1)
    return Moves.of(problem).with_next(where_rows(gain > _BETTER, new, old), number)


def _merit(found: ShapeEstimates) -> Array:
    """Return the deviance, with ties going to a fit that converged."""
    deviance = jnp.where(jnp.isnan(found.deviance), jnp.inf, found.deviance)
    bonus = at_minimum(found.status).astype(deviance.dtype) + (found.status == CONVERGED)
    return deviance - 2 * _BETTER * bonus


def restart_rows(
    blocks: Blocks, problem: ShapeProblem, rows: tuple[Histogram, ShapeEstimates]
) -> Array:
    """Return each fit's next start. NaN leaves a parameter at its first guess."""
    moves, layout = Moves.of(problem), problem.layout
    is_size = np.array([np.equal(layout.names, part.core[0]) for part in moves.parts])

    def restart(histogram: Histogram, now: ShapeEstimates, moved: Array, *bins: Array) -> Array:
        p, edges = layout.tree(now.position, now.fixed), histogram.edges
        used, widths = histogram.observed()[2], slice(1 + len(edges), None)
        least = _NARROWEST * jnp.stack([jnp.nanmax(jnp.diff(x)) for x in edges])

        def usable(core: Array) -> Array:
            return jnp.where(is_outside(core, histogram), jnp.nan, core.at[widths].max(least))

        cores = jnp.stack([usable(jnp.stack([p[x] for x in part.core])) for part in moves.parts])
        residuals, variances, amounts = (jnp.where(used, x.reshape(used.shape), 0) for x in bins)
        if problem.rule.holds_means:
            amounts = jnp.where(used, amounts * bin_sizes(edges), 0)
        bumps = find_bumps(edges, residuals, variances, amounts, problem.takes_counts)
        new = moves.applied(now.move, moved, cores, bumps).ravel()
        values = dict(zip((x for part in moves.parts for x in part.core), new, strict=True))
        return jnp.array([values.get(name, jnp.nan) for name in layout.names], new.dtype)

    def of_block(own: Histogram, now: ShapeEstimates) -> Array:
        moved, kind = moves.moved(now.significance, now.move), moves.kind(now.move)
        away = jnp.asarray(is_size)[moved] & ((kind >= _AWAY) & (kind < _WIDEN))[:, None]
        rows = problem.rows(own, Starts(now.position, now.position, now.position, now.fixed, ()))
        curve = problem.curve(rows, jnp.where(away, 0, now.position).T)
        residuals, scale = curve.counts - curve.value, rows.scaling.scale
        variances = curve.expected()[0] if problem.takes_counts else jnp.ones_like(residuals)
        bins = residuals, variances, residuals if scale is None else residuals / scale
        return problem.each(restart, own, now, moved, *bins)

    return blocks.map(of_block, *rows)
