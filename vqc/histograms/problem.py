"""A fit as a pytree: the histograms, and what they are fitted with."""

import functools
import itertools
import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.extend
import jax.numpy as jnp
import numpy as np
from jax import Array

from vqc._core.records import PyTree, record, static
from vqc.costs.counts import binomial, poisson
from vqc.histograms.integration import Rule, Sampling, bin_sizes
from vqc.histograms.measure import Jacobian, Weights, chain_rule, criterion_weights, sums
from vqc.histograms.priors import with_priors
from vqc.histograms.starts import Layout, Starts, entries_of
from vqc.histograms.weights import are_uneven, around, scale_and_shift
from vqc.minimisers.many.blocks import InBlocks
from vqc.minimisers.many.scoring import Measure
from vqc.minimisers.status import Status, first_status
from vqc.shapes.backgrounds import Polynomial, measured_from, nearest_zero, parts_with_origins
from vqc.shapes.base import centres, labelled_parts, shape_of, value_of

CRITERIA = ("poisson", "barwell", "least-squares", "means")
SQUARES = CRITERIA[2:]

_STIFFNESS = 100.0  # of the penalty on negative counts, which then lowers the cost by under 0.01


class Histogram(NamedTuple):
    """One, as it was given. A batch is two of these: what each has, and what all have in common."""

    counts: Any
    variances: Any
    mask: Any
    limits: Any  # the range, along each axis
    edges: Any  # along each axis
    given: PyTree  # the start

    def used(self) -> Any:
        """The bins that the range and the mask keep, or None for all. It works on a batch too."""
        chosen = [] if self.mask is None else [self.mask]
        for axis, (low, high) in enumerate(self.limits or ()):
            left, right = self.edges[axis][..., :-1], self.edges[axis][..., 1:]
            x = (left + right) / 2
            # Those that pad a range have no width.
            within = (x >= low[..., None]) & (x <= high[..., None]) & (right > left)
            if len(self.edges) > 1:
                within = within[..., None, :] if axis else within[..., None]
            chosen.append(within)
        return functools.reduce(operator.and_, chosen) if chosen else None

    def observed(self) -> tuple[Array, Array, Array]:
        """The counts and their variances, with zeros in the bins that are not used; and those."""
        used = self.used()
        used = jnp.ones(self.counts.shape, bool) if used is None else used
        variances = self.counts if self.variances is None else self.variances
        return jnp.where(used, self.counts, 0), jnp.where(used, variances, 0), used

    def densities(self, holds_means: bool) -> tuple[Any, Array, Array]:
        """The edges, densities and weights, as a shape's `guess` takes them."""
        counts, variances, used = self.observed()
        sizes = 1 if holds_means else bin_sizes(self.edges)
        # A bin's own count is too noisy a guide to its variance, and an empty bin has some.
        least = jnp.min(jnp.where(variances > 0, variances, jnp.inf)) / 2
        smooth = around(variances, 3) / around(used.astype(counts.dtype), 3)
        weight = jnp.where(used, sizes**2 / jnp.maximum(smooth, least), 0)
        edges = self.edges[0] if len(self.edges) == 1 else self.edges
        return edges, jnp.where(used, counts / sizes, 0), weight

    def entries(self, model: Any, criterion: str, shared: Sequence[str] = ()) -> PyTree:
        """The start that was given, over the model's own first guess if it has one."""
        if (shape := shape_of(model)) is None:
            return self.given
        edges, density, weight = self.densities(criterion == "means")
        start = shape.guess(edges, density, weight)
        for part, labels in labelled_parts(shape) if criterion in SQUARES else ():
            if isinstance(part, Polynomial):  # only a floor of counts must be positive
                start[labels["c0"]] = value_of(start[labels["c0"]])
        for part, labels in parts_with_origins(shape):
            *names, name = labels.values()
            if isinstance(part, Polynomial) and set(names) & {*self.given, *shared}:
                # With some coefficients from elsewhere, only a level one is sure to be positive.
                guessed = {own: value_of(start[label]) for own, label in labels.items()}
                level = jnp.mean(part(guessed, *centres(edges)), where=weight > 0)
                start |= dict.fromkeys(names, 0.0) | {names[0]: level}
            given = self.given.get(name)
            origin = given.value if given else nearest_zero(edges, self.observed()[2])
            start = measured_from(origin, part, labels, start)
        return entries_of(start, self.given)


class Scaling(NamedTuple):
    """The criterion is taken of scale · (counts + shift). None stands for 1 and for 0."""

    scale: Any
    shift: Any
    uneven: Any  # whether the weights differ, if there are any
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
    rule: Rule = static()  # for the search
    finer: Rule = static()  # for its last step, which checks the first
    singly: bool = static(default=False)  # one at a time, with the Hessian only when needed
    block: int = static(default=1)

    @property
    def takes_counts(self) -> bool:
        """False for least squares, whose data may have any sign."""
        return self.criterion not in SQUARES

    def each(self, function: Callable[..., PyTree], own: Histogram, *rows: PyTree) -> PyTree:
        """`function(histogram, *row)` of each histogram."""
        return jax.vmap(lambda own, *row: function(merged(own, self.common), *row))(own, *rows)

    def starts(self, histogram: Histogram) -> Starts:
        shared = list(itertools.compress(self.layout.names, self.layout.shared))
        entries = histogram.entries(self.model, self.criterion, shared)
        return self.layout.starts(entries, histogram.edges[0].dtype)

    def scaling(self, histogram: Histogram) -> Scaling:
        counts, variances, used = histogram.observed()
        scale = shift = uneven = None
        sound = jnp.isfinite(counts) & (variances >= 0) & (variances < jnp.inf)
        empty = ~(variances != 0).any()
        if not self.takes_counts:
            sound, empty = sound & ((variances > 0) | ~used), ~used.any()
            scale = jax.lax.rsqrt(jnp.where(variances > 0, variances, 1)).ravel()
        elif histogram.variances is not None:
            sound &= (variances > 0) | (counts == 0)
            scale, shift = (x.ravel() for x in scale_and_shift(counts, variances, used))
            uneven = are_uneven(counts, variances)
        status = first_status((~sound.all(), Status.BAD_COUNTS), (empty, Status.EMPTY))
        scaling = Scaling(scale, shift, uneven, counts, used.sum(dtype=counts.dtype), status)
        return scaling._replace(total=jnp.abs(scaling.of(counts.ravel())).sum())

    def rounding(self, scaling: Scaling) -> Array:
        """Of the cost."""
        total, bins = scaling.total, scaling.bins
        if total.dtype != np.float64 and self.criterion == "poisson" and not self.rule.cumulative:
            total = jnp.sqrt(total * bins)  # the sum of the residuals' sizes: see `log_ratio`
        return 16 * jnp.finfo(total.dtype).eps * (total + bins)

    def curve(self, rows: Rows, position: Array) -> "Curve":
        """`position` has a row for each parameter."""

        def flat(values: Any) -> Any:
            return None if values is None else values.reshape(len(values), -1)

        def ready(histogram: Histogram) -> Any:
            # Stored first, or XLA would fetch them within the loop over bins, and not vectorise it.
            return jax.lax.optimization_barrier(Sampling.of(histogram.edges, self.rule))

        def one(sampling: Sampling, fixed: Array, *free: Array) -> Array:
            return sampling.means(self.model, self.layout.tree(free, fixed), self.rule).ravel()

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
        factor = rows.scaling._replace(shift=None).of(sizes)
        value = rows.scaling.of(run(*position)[0] * sizes)
        if value.dtype != np.float64:  # the cost cancels, so each use must have the same rounding
            value = jax.lax.optimization_barrier(value)
        return Curve(
            self,
            rows,
            tuple(position),
            lambda *x: run(*x)[0],
            factor,
            value,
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
        if not self.problem.takes_counts:
            return (expected - counts) ** 2 / 2
        if self.problem.criterion == "barwell":
            return binomial(expected, counts, self.rows.scaling.total[:, None])
        return poisson(expected, counts)

    def expected(self) -> tuple[Array, Array, Array]:
        """Kept off zero; with the bins where it is forbidden, and the counts that it rules out."""
        expected = self.value
        if not self.problem.takes_counts:
            return expected, jnp.zeros(expected.shape, bool), jnp.zeros_like(expected)
        least = 10 * float(jnp.finfo(expected.dtype).tiny) ** 0.4
        # Differences of a cumulative function may be below zero by its rounding.
        total = self.rows.scaling.total[:, None]
        slack = jnp.finfo(total.dtype).eps * total if self.problem.rule.cumulative else 0
        void = jnp.where(expected < least, self.counts, 0)
        forbidden = (expected < -4 * slack) & (self.counts > 0)
        if self.problem.criterion == "barwell":
            forbidden |= expected >= total
        return jnp.where(expected < least, least, expected), forbidden, void

    def shortfall(self) -> tuple[Array, Array]:
        """How far each bin is below zero, and the curvature of the penalty on that.

        In an empty bin the likelihood would go on rising below zero. The penalty holds the model
        there, so that a search can slide along that limit.
        """
        total, bins = (x[:, None] for x in (self.rows.scaling.total, self.rows.scaling.bins))
        below = jnp.where(self.value < 0, self.value, 0) * self.problem.takes_counts
        return below, jnp.where(below < 0, _STIFFNESS * bins * jnp.maximum(bins / total, 1), 0)

    def terms(self) -> Array:
        """Each bin's cost."""
        (expected, forbidden, _), (below, stiffness) = self.expected(), self.shortfall()
        cost = self.cost(expected, self.counts) + below * (1 + stiffness * below / 2)
        return jnp.where(forbidden, jnp.inf, cost)

    def measure(self, exact: Array) -> Measure:
        """With the priors of all but the shared parameters."""
        (expected, _, void), (below, stiffness) = self.expected(), self.shortfall()
        first, second, _ = criterion_weights(self.cost, expected, self.counts, exact[:, None])
        first, second = first + stiffness * below, jnp.where(below < 0, stiffness, second)
        weights = Weights(first, second, jnp.where(exact[:, None], first, 0)).times(self.factor)
        costly = not self.problem.rule.is_centre
        gradient, matrix = chain_rule(
            self.model, self.position, weights, self.used, exact.any(), costly
        )
        cost, void = sums([self.terms(), void], self.used, costly)
        priors = self.problem.layout.own_priors(self.rows.starts)
        return with_priors(Measure(cost, gradient, matrix, void), priors, self.position, exact)

    def scaled(self, *position: Array) -> Array:
        """The value at another position, apart from any shift."""
        return self.model(*position) * self.factor

    def jacobian(self) -> Jacobian:
        return Jacobian.of(self.scaled, self.position, self.used)

    def variances(self) -> Array:
        """Those that were given, scaled."""
        variances = self.problem.each(lambda x: x.observed()[1].ravel(), self.rows.own)
        return variances * self.rows.scaling.scale**2

    def information(self) -> Array:
        """One over each bin's variance, or zero where nothing is expected."""
        if not self.problem.takes_counts:
            return jnp.ones_like(self.value)
        return jnp.where(self.value > 0, 1 / self.expected()[0], 0)


def merged(own: PyTree, common: PyTree) -> PyTree:
    """Two trees of one structure, each with None where the other has a leaf."""
    return jax.tree.map(
        lambda a, b: b if a is None else a, own, common, is_leaf=lambda x: x is None
    )
