"""A fit as a pytree: the histograms, and what they are fitted with."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.extend
import jax.numpy as jnp
import numpy as np
from jax import Array

from vqc._pytree import PyTree, record, static
from vqc.costs.counts import binomial, poisson
from vqc.histograms.integration import Sampling, bin_sizes
from vqc.histograms.measure import Weights, chain_rule, criterion_weights, slope
from vqc.histograms.starts import Layout, Starts, entries_of
from vqc.histograms.weights import around, scale_and_shift
from vqc.minimisers.many.blocks import InBlocks
from vqc.minimisers.many.scoring import Measure
from vqc.minimisers.status import Ending, first_status
from vqc.shapes.backgrounds import measured_from, nearest_zero, parts_with_origins
from vqc.shapes.base import centres, shape_of

CRITERIA = ("poisson", "barwell", "least-squares")


class Histogram(NamedTuple):
    """One, as it was given. A batch is two of these: what each has, and what all have in common."""

    counts: Any
    variances: Any
    mask: Any
    limits: Any  # the range, along each axis
    edges: Any  # along each axis
    given: PyTree  # the start

    def in_range(self) -> Array | None:
        if self.limits is None:
            return None
        pairs = zip(centres(self.edges), self.limits, strict=True)
        within = [(x >= low) & (x <= high) for x, (low, high) in pairs]
        # Those that pad a range have no width.
        return functools.reduce(jnp.logical_and, within, bin_sizes(self.edges) > 0)

    def used(self) -> Array | None:
        chosen = [x for x in (self.in_range(), self.mask) if x is not None]
        return functools.reduce(jnp.logical_and, chosen) if chosen else None

    def observed(self) -> tuple[Array, Array, Array]:
        """The counts and their variances, with zeros in the bins that are not used; and those."""
        used = self.used()
        used = jnp.ones(self.counts.shape, bool) if used is None else used
        variances = self.counts if self.variances is None else self.variances
        return jnp.where(used, self.counts, 0), jnp.where(used, variances, 0), used

    def entries(self, model: Any) -> PyTree:
        """The start that was given, over the model's own first guess if it has one."""
        if (shape := shape_of(model)) is None:
            return self.given
        counts, variances, used = self.observed()
        sizes = bin_sizes(self.edges)
        # A bin's own count is too noisy a guide to its variance, and an empty bin has some.
        least = jnp.min(jnp.where(variances > 0, variances, jnp.inf)) / 2
        smooth = around(variances, 3) / around(used.astype(counts.dtype), 3)
        weight = jnp.where(used, sizes**2 / jnp.maximum(smooth, least), 0)
        edges = self.edges[0] if len(self.edges) == 1 else self.edges
        start = shape.guess(edges, jnp.where(used, counts / sizes, 0), weight)
        for part, labels in parts_with_origins(shape):
            given, chosen = self.given.get(labels["origin"]), self.in_range()
            origin = nearest_zero(edges, True if chosen is None else chosen)
            start = measured_from(given.value if given else origin, part, labels, start)
        return entries_of(start, self.given)


class Scaling(NamedTuple):
    """The criterion is taken of scale · (counts + shift). None stands for 1 and for 0."""

    scale: Any
    shift: Any
    total: Array  # of what it is taken of
    bins: Array  # that are used
    status: Array

    def of(self, counts: Array) -> Array:
        counts = counts if self.shift is None else counts + self.shift
        return counts if self.scale is None else counts * self.scale


class Rows(NamedTuple):
    """What differs between histograms, with a row for each."""

    own: Histogram
    starts: Starts
    scaling: Scaling


@record
class Problem(InBlocks):
    model: Callable[..., Array]
    common: Histogram
    tolerance: Any
    max_iterations: Any
    layout: Layout = static()
    criterion: str = static()
    integrate: int | str = static()
    singly: bool = static()  # measure one histogram at a time, with the Hessian only when needed
    block: int = static()

    def each(self, function: Callable[..., PyTree], own: Histogram, *rows: PyTree) -> PyTree:
        """`function(histogram, *row)` of each histogram."""
        return jax.vmap(lambda own, *row: function(merged(own, self.common), *row))(own, *rows)

    def starts(self, histogram: Histogram) -> Starts:
        return self.layout.starts(histogram.entries(self.model), histogram.edges[0].dtype)

    def scaling(self, histogram: Histogram) -> Scaling:
        counts, variances, used = histogram.observed()
        scale = shift = None
        sound = jnp.isfinite(counts) & (variances >= 0) & (variances < jnp.inf)
        empty = ~(variances != 0).any()
        if self.criterion == "least-squares":
            sound, empty = sound & ((variances > 0) | ~used), ~used.any()
            scale = jax.lax.rsqrt(jnp.where(variances > 0, variances, 1)).ravel()
        elif histogram.variances is not None:
            sound &= (variances > 0) | (counts == 0)
            scale, shift = (x.ravel() for x in scale_and_shift(counts, variances, used))
        status = first_status((~sound.all(), Ending.BAD_COUNTS), (empty, Ending.EMPTY))
        scaling = Scaling(scale, shift, counts, used.sum(dtype=counts.dtype), status)
        return scaling._replace(total=jnp.abs(scaling.of(counts.ravel())).sum())

    def rounding(self, scaling: Scaling) -> Array:
        """Of the cost."""
        total, bins = scaling.total, scaling.bins
        if (
            total.dtype != np.float64
            and self.criterion == "poisson"
            and self.integrate != "cumulative"
        ):
            total = jnp.sqrt(total * bins)  # the sum of the residuals' sizes: see `log_ratio`
        return 16 * jnp.finfo(total.dtype).eps * (total + bins)

    def curve(self, rows: Rows, position: Array) -> "Curve":
        """`position` has a row for each parameter."""

        def flat(values: Any) -> Any:
            return None if values is None else values.reshape(len(values), -1)

        def ready(histogram: Histogram) -> Any:
            # Stored first, or XLA would fetch them within the loop over bins, and not vectorise it.
            return jax.lax.optimization_barrier(Sampling.of(histogram.edges, self.integrate))

        def one(sampling: Sampling, fixed: Array, *free: Array) -> Array:
            return sampling.means(self.model, self.layout.tree(free, fixed), self.integrate).ravel()

        axis = 0 if jax.tree.leaves(rows.own.edges) else None
        sampling = ready(self.common) if axis is None else self.each(ready, rows.own)
        # Traced once, with the batch in place, however many derivatives are then taken.
        every = jax.vmap(one, (axis, 0, *[0] * len(position)))
        traced = jax.make_jaxpr(lambda *free: every(sampling, rows.starts.fixed, *free))(*position)
        run = jax.extend.core.jaxpr_as_fun(traced)
        used = flat(self.each(Histogram.used, rows.own))
        counts = rows.scaling.of(flat(rows.own.counts))
        counts = jax.lax.optimization_barrier(
            counts if used is None else jnp.where(used, counts, 0)
        )
        sizes = sampling.sizes.reshape(-1, counts.shape[1])
        factor, value = rows.scaling._replace(shift=None).of(sizes), run(*position)[0] * sizes
        return Curve(
            self,
            rows,
            tuple(position),
            lambda *x: run(*x)[0],
            factor,
            rows.scaling.of(value),
            counts,
            used,
        )


class Curve(NamedTuple):
    """A block of histograms and their model at one position, both scaled."""

    problem: Problem
    rows: Rows
    position: tuple[Array, ...]
    model: Callable[..., Array]
    factor: Array  # the slope of the value by the model
    value: Array
    counts: Array
    used: Array | None

    def cost(self, expected: Array, counts: Array) -> Array:
        if self.problem.criterion == "least-squares":
            return (expected - counts) ** 2 / 2
        if self.problem.criterion == "barwell":
            return binomial(expected, counts, self.rows.scaling.total[:, None])
        return poisson(expected, counts)

    def expected(self) -> tuple[Array, Array, Array]:
        """Kept off zero; with the bins where it is forbidden, and the counts that it rules out."""
        expected = self.value
        if self.problem.criterion == "least-squares":
            return expected, jnp.zeros(expected.shape, bool), jnp.zeros_like(expected)
        least = 10 * float(jnp.finfo(expected.dtype).tiny) ** 0.4
        # Differences of a cumulative function may be below zero by its rounding.
        total = self.rows.scaling.total[:, None]
        slack = jnp.finfo(total.dtype).eps * total if self.problem.integrate == "cumulative" else 0
        forbidden = expected < -4 * slack
        if self.problem.criterion == "barwell":
            forbidden |= expected >= total
        void = jnp.where(expected < least, self.counts, 0)
        return jnp.where(expected < least, least, expected), forbidden, void

    def measure(self, exact: Array) -> Measure:
        """With the priors of all but the shared parameters."""
        expected, forbidden, void = self.expected()
        weights = criterion_weights(self.cost, expected, self.counts, exact[:, None])
        weights = weights.times(self.factor)
        cost = jnp.where(forbidden, jnp.inf, self.cost(expected, self.counts))
        gradient, matrix, (cost, void) = chain_rule(
            self.model, self.position, weights, [cost, void], self.used, exact.any()
        )
        priors = self.problem.layout.own_priors(self.rows.starts)
        return with_priors(Measure(cost, gradient, matrix, void), priors, self.position, exact)

    def excess_variance(self) -> Array:
        """The gradient's covariance, less what it would be if the scaling were exact."""
        expected = self.expected()[0]
        variances = self.problem.each(lambda h: h.observed()[1].ravel(), self.rows.own)
        excess = (variances * self.rows.scaling.scale**2 - self.counts) / expected / expected
        weights = Weights(jnp.zeros_like(excess), excess, None).times(self.factor)
        return chain_rule(self.model, self.position, weights, [excess], self.used)[1]


def prior_terms(priors: Sequence[Any], position: Sequence[Array]) -> Array:
    """Minus the log of each parameter's prior, its slope and its curvature."""

    def terms(prior: Any, value: Array) -> Array:
        def cost(x: Array) -> Array:
            return -jax.vmap(lambda prior, x: prior(x))(prior, x)

        if prior is None:
            return jnp.zeros((3, len(value)), value.dtype)
        each = (cost, slope(cost, 0), slope(slope(cost, 0), 0))
        return jnp.stack([function(value) for function in each]).astype(value.dtype)

    return jnp.stack([terms(*pair) for pair in zip(priors, position, strict=True)], axis=1)


def with_priors(
    found: Measure, priors: Sequence[Any], position: Sequence[Array], exact: Array
) -> Measure:
    if all(prior is None for prior in priors):
        return found
    cost, gradient, curvature = prior_terms(priors, position)
    curvature = jnp.where(exact[None], curvature, jnp.abs(curvature))
    matrix = jnp.where(jnp.eye(len(priors), dtype=bool)[..., None], curvature[None], 0)
    return Measure(
        found.cost + cost.sum(0), found.gradient + gradient, found.matrix + matrix, found.void
    )


def merged(own: PyTree, common: PyTree) -> PyTree:
    """Two trees of one structure, each with None where the other has a leaf."""
    return jax.tree.map(
        lambda a, b: b if a is None else a, own, common, is_leaf=lambda x: x is None
    )
