"""The cost of fitting a shape to histograms, with its gradient and its matrix."""

import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.extend
import jax.numpy as jnp
import numpy as np
from jax import Array

from vqc._core.parallel.devices import on_cpu
from vqc._core.records import PyTree, record, static
from vqc.costs.counts import binomial, poisson
from vqc.histograms.inputs import Histogram, merged
from vqc.histograms.integration import Rule, Sampling
from vqc.histograms.measure import Jacobian, Weights, chain_rule, criterion_weights, is_light, sums
from vqc.histograms.model import first_guess
from vqc.histograms.parameters import ParameterLayout, Starts, with_priors
from vqc.histograms.scaling import Scaling, scaling_of
from vqc.minimisers.many.chunks import Footprint
from vqc.minimisers.many.scoring import Measure

CRITERIA = ("poisson", "barwell", "least-squares", "means")
SQUARES = CRITERIA[2:]

_STIFFNESS = 100.0  # of the penalty on negative counts, which then lowers the cost by under 0.01


class Rows(NamedTuple):
    """What differs between histograms, with a row for each."""

    own: Histogram
    starts: Starts
    scaling: Scaling


@record
class ShapeProblem:
    """What the fits of a batch have in common."""

    model: Callable[..., Array]
    common: Histogram
    tolerance: Any
    max_iterations: Any
    layout: ParameterLayout = static()
    criterion: str = static()
    bins: tuple[int, ...] = static()  # along each axis
    rule: Rule = static()  # for the search
    finer: Rule = static()  # for its last step, which checks the first
    hessian_first: Any = np.False_  # whether a search that begins near its end takes the Hessian
    held: Any = None  # the shared parameters' values, or NaN while each histogram fits its own
    sds: Any = None  # the reach of profile intervals

    @property
    def takes_counts(self) -> bool:
        """False for least squares, whose data may have any sign."""
        return self.criterion not in SQUARES

    @property
    def is_heavy(self) -> bool:
        """Whether histograms are measured one at a time, with the Hessian only when needed."""
        return on_cpu() and not is_light(len(self.layout.names), math.prod(self.bins))

    @property
    def footprint(self) -> Footprint:
        parameters, bins = len(self.layout.names), math.prod(self.bins)
        matrix, points = (parameters + 1) ** 2, max(self.finer.points ** len(self.bins) // 4, 1)
        if self.is_heavy:  # its Jacobian is large, so histograms share only the small solves
            return Footprint(max(bins, matrix), max(matrix, 512, bins * points // 8), 8)
        return Footprint(max(bins, matrix), bins * max(points * parameters / 4, 1))

    def each(self, function: Callable[..., PyTree], own: Histogram, *rows: PyTree) -> PyTree:
        """Return `function(histogram, *row)` for each histogram."""
        return jax.vmap(lambda own, *row: function(merged(own, self.common), *row))(own, *rows)

    def starts(self, histogram: Histogram) -> Starts:
        shared = list(itertools.compress(self.layout.names, self.layout.shared))
        entries = first_guess(self.model, histogram, self.takes_counts, self.rule, shared)
        return self.layout.starts(entries, histogram.edges[0].dtype)

    def rows(self, own: Histogram, starts: Starts) -> Rows:
        """Scale the histograms, and hold their shared parameters."""
        if self.held is not None:
            held = (
                jnp.full_like(starts.value[:1], jnp.nan).at[0, self.layout.columns].set(self.held)
            )
            value, lower, upper = (jnp.where(jnp.isnan(held), x, held) for x in starts[:3])
            starts = starts._replace(value=value, lower=lower, upper=upper)
        return Rows(own, starts, self.each(lambda x: scaling_of(x, self.takes_counts), own))

    def rounding(self, scaling: Scaling) -> Array:
        """Return the rounding error of the cost."""
        total, bins = scaling.total, scaling.bins
        if total.dtype != np.float64 and self.criterion == "poisson" and not self.rule.cumulative:
            total = jnp.sqrt(total * bins)  # the sum of the residuals' sizes: see `log_ratio`
        return 16 * jnp.finfo(total.dtype).eps * (total + bins)

    def curve(self, rows: Rows, position: Array, used_only: bool = False) -> "Curve":
        """Evaluate the model at a position, which has a row for each parameter.

        Args:
            used_only: Keep a pointwise model out of the bins not used, where it may be NaN.
        """

        def flat(values: Any) -> Any:
            return None if values is None else values.reshape(len(values), -1)

        def ready(histogram: Histogram) -> Any:
            sampling = Sampling.of(histogram.edges, self.rule)
            sampling = sampling.within(histogram.observed()[2]) if used_only else sampling
            # Stored first, or XLA would fetch them within the loop over bins, and not vectorise it.
            return jax.lax.optimization_barrier(sampling)

        def one(sampling: Sampling, fixed: Array, *free: Array) -> Array:
            return sampling.means(self.model, self.layout.tree(free, fixed), self.rule).ravel()

        axis = 0 if used_only or jax.tree.leaves(rows.own.edges) else None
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

    problem: ShapeProblem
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
        """Return the value kept off zero, the bins where it is forbidden, and counts ruled out."""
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
        """Return how far each bin is below zero, and the curvature of the penalty on that.

        In an empty bin the likelihood would go on rising below zero. The penalty holds the model
        there, so that a search can slide along that limit.
        """
        total, bins = (x[:, None] for x in (self.rows.scaling.total, self.rows.scaling.bins))
        below = jnp.where(self.value < 0, self.value, 0) * self.problem.takes_counts
        return below, jnp.where(below < 0, _STIFFNESS * bins * jnp.maximum(bins / total, 1), 0)

    def terms(self) -> Array:
        """Return each bin's cost."""
        (expected, forbidden, _), (below, stiffness) = self.expected(), self.shortfall()
        cost = self.cost(expected, self.counts) + below * (1 + stiffness * below / 2)
        return jnp.where(forbidden, jnp.inf, cost)

    def measure(self, exact: Array) -> Measure:
        """Return the cost and its derivatives, with the priors of all but the shared parameters."""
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
        """Return the value at another position, apart from any shift."""
        return self.model(*position) * self.factor

    def jacobian(self) -> Jacobian:
        return Jacobian.of(self.scaled, self.position, self.used)

    def variances(self) -> Array:
        """Return the variances that were given, scaled."""
        variances = self.problem.each(lambda x: x.observed()[1].ravel(), self.rows.own)
        scale = self.rows.scaling.scale
        return variances if scale is None else variances * scale**2

    def information(self) -> Array:
        """Return one over each bin's variance, or zero where nothing is expected."""
        if not self.problem.takes_counts:
            return jnp.ones_like(self.value)
        return jnp.where(self.value > 0, 1 / self.expected()[0], 0)
