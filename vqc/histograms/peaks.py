"""The ready peaks of a fitted shape: their order, their significance, and whether they ran off."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from vqc.histograms.inputs import Histogram
from vqc.histograms.problem import Rows, ShapeProblem
from vqc.minimisers.many.scoring import Search
from vqc.shapes.base import centres, labelled_parts, shape_of
from vqc.shapes.peaks import Peak

_KNOWN = 3.0  # standard errors in a size


class PeakPart(NamedTuple):
    """A ready peak within a shape."""

    shape: Peak
    labels: list[str]  # of its parameters, in the whole shape
    given: tuple[str | None, ...]  # the kind of start that the user gave for each, if any

    @property
    def core(self) -> list[str]:
        """Its size, its means and its widths."""
        return self.labels[: 1 + 2 * self.shape.axes]

    @property
    def is_placed(self) -> bool:
        return any(kind in ("plain", "fixed") for kind in self.given[1 : 1 + self.shape.axes])


def parts_of(problem: ShapeProblem) -> list[PeakPart]:
    shape, given = shape_of(problem.model), problem.common.given
    return [
        PeakPart(
            part,
            list(own.values()),
            tuple(getattr(given.get(x), "kind", None) for x in own.values()),
        )
        for part, own in (labelled_parts(shape) if shape else ())
        if isinstance(part, Peak)
    ]


def movable(problem: ShapeProblem) -> list[PeakPart]:
    """List the peaks that may be moved: all but those whose mean was given with no bounds."""
    return [part for part in parts_of(problem) if not part.is_placed]


def in_order(problem: ShapeProblem, search: Search) -> Search:
    """Number the peaks that are alike from left to right."""
    names, (_, gradient, matrix, _) = problem.layout.names, search.measure
    alike = [x for x in parts_of(problem) if not any(x.given) and set(x.labels) <= set(names)]
    index = unmoved = jnp.broadcast_to(jnp.arange(len(names))[:, None], search.position.shape)
    for shape in dict.fromkeys(x.shape for x in alike):
        columns = np.array([[names.index(y) for y in x.labels] for x in alike if x.shape == shape])
        if len(columns) > 1:
            order = jnp.argsort(search.position[columns[:, 1]], axis=0)
            sources = jnp.asarray(columns)[order].transpose(0, 2, 1)
            held = (search.lower == search.upper)[columns].any((0, 1))
            index = index.at[columns].set(jnp.where(held[None, None], columns[..., None], sources))
    if index is unmoved:
        return search
    position, gradient, grown = (
        jnp.take_along_axis(x, index, 0) for x in (search.position, gradient, search.grown)
    )
    matrix = jnp.take_along_axis(jnp.take_along_axis(matrix, index[:, None], 0), index[None], 1)
    measure = search.measure._replace(gradient=gradient, matrix=matrix)
    return search._replace(position=position, measure=measure, grown=grown)


def is_outside(core: Array, histogram: Histogram) -> Array:
    """Whether a peak's mean is beyond the bins fitted, or its width is over half of theirs."""
    x = jnp.stack([each.ravel() for each in centres(histogram.edges)])
    used, (means, widths) = histogram.observed()[2].ravel()[None], core[1:].reshape(2, -1)
    low, high = (
        jnp.min(x, 1, where=used, initial=np.inf),
        jnp.max(x, 1, where=used, initial=-np.inf),
    )
    return ((means < low) | (means > high) | (widths > (high - low) / 2)).any()


def assess_peaks(
    problem: ShapeProblem, rows: Rows, position: Array, variances: Array
) -> tuple[Array, Array]:
    """Return each movable peak's significance, in sds, and the parameters of any that has run off.

    One has run off if it lies outside the bins and its size is not known: it is then only a part
    of the background.
    """
    layout = problem.layout

    def of_one(
        histogram: Histogram, free: Array, errors: Array, fixed: Array
    ) -> tuple[Array, Array]:
        p, se = layout.tree(free, fixed), layout.tree(errors, jnp.zeros_like(fixed))
        scores, gone = [], jnp.zeros(len(free), bool)
        for part in parts_of(problem):
            score = jnp.abs(p[part.core[0]]) / se[part.core[0]]
            outside = is_outside(jnp.stack([p[name] for name in part.core]), histogram)
            gone |= np.isin(layout.names, part.core) & outside & (score < _KNOWN)
            if not part.is_placed:  # a size that is held has no error to judge by
                scores.append(jnp.where(outside | ~(score < jnp.inf), 0, score))
        return jnp.array(scores, free.dtype), gone

    scores, gone = problem.each(
        of_one, rows.own, position.T, jnp.sqrt(variances).T, rows.starts.fixed
    )
    return scores, gone.T
