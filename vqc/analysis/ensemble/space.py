"""A cost in the control variable of an ensemble.

With the perturbations X as B^½, a state is x_b + w X. The members stand about it at √(N − 1) T X,
where T is the posterior's square root. Running them gives the residuals' slopes Y by regression,
so the model needs no derivative. With d the residuals at w = 0, a Gauss-Newton step solves

    (ζ I + Y W Yᵀ) w = Y W d,        T = (ζ I + Y W Yᵀ)^−½

where W holds the weights of the observations' penalties, and ζ is that of the prior on w.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from vqc._core.arrays import safe_divide, safe_sqrt
from vqc.analysis.ensemble.domains import Domains
from vqc.analysis.ensemble.inflation import ControlPrior
from vqc.analysis.problem import Problem
from vqc.costs.observations import Observations
from vqc.costs.penalties import Huber
from vqc.covariance.factors import root_and_inverse
from vqc.minimisers.many.small_systems import in_cache, product, times


class Linearised(NamedTuple):
    """Y and d: the whitened residuals are about d − w Y."""

    slopes: Array
    departures: Array


class Estimate(NamedTuple):
    """w, T, T⁻¹ and ζ. Each has a last axis for the domains."""

    control: Array
    transform: Array
    inverse: Array
    precision: Array


class Gain(NamedTuple):
    """Of I − ζ T², the share of the variance that the observations remove.

    Attributes:
        signal: Its trace: the degrees of freedom for signal.
        information: The trace of its square.
        deflated: T, with no inflation in the directions that are observed far less than the best.
    """

    signal: Array
    information: Array
    deflated: Array | None


class EnsembleSpace:
    """A problem whose background's errors are `perturbations`, a row for each member.

    Args:
        shares: Each observation's variance is divided by its share, for multiple assimilation.
        tangent: Take the slopes from derivatives at the mean, as the extended Kalman filter does.
        doubt: The share of each penalty that gives way to Huber's, which sets nothing aside.
    """

    def __init__(
        self,
        problem: Problem,
        perturbations: Array,
        domains: Domains,
        prior: ControlPrior,
        shares: Array | float = 1.0,
        tangent: bool = False,
        doubt: Array | None = None,
    ) -> None:
        self.problem, self.perturbations, self.domains = problem, perturbations, domains
        self.prior, self.tangent, self.root = prior, tangent, math.sqrt(len(perturbations) - 1)
        self.doubt = doubt
        present = jnp.concatenate([term.present.ravel() for term in problem.observations.values()])
        self.shares = jnp.where(present, shares, 0).astype(perturbations.dtype)
        self.counts = domains.summed(self.shares)
        self.observed = self.counts > 0

    def background(self) -> Estimate:
        count, dtype = len(self.perturbations), self.perturbations.dtype
        zero = jnp.zeros((count, self.domains.count), dtype)
        precision = self.precision(zero)
        identity, scale = jnp.eye(count, dtype=dtype)[..., None], jnp.sqrt(precision)[None, None]
        return Estimate(zero, identity / scale, identity * scale, precision)

    def precision(self, control: Array) -> Array:
        """ζ. Where nothing is observed, nothing is inflated."""
        own = self.prior.precision(jnp.sum(control**2, axis=0))
        return jnp.where(self.observed, own, 1).astype(control.dtype)

    def increments(self, estimate: Estimate, narrowing: Array | float = 1.0) -> Array:
        """Each member's increment from the background."""
        weights = estimate.control[None] + self.root * narrowing * estimate.transform
        increments = times(self.domains.at_entries(weights), self.perturbations)
        return jax.lax.optimization_barrier(increments)  # or XLA recomputes them for each use

    def linearised(self, estimate: Estimate, narrowing: Array | float = 1.0) -> Linearised:
        """Linearise by one run of the members, with their spread times `narrowing`."""
        mean, seen = self._seen(self.increments(estimate, narrowing))
        slopes = times(self.domains.at_observations(estimate.inverse), seen / narrowing)
        return Linearised(slopes, mean + self._explained(estimate.control, slopes))

    def first_linearised(self) -> Linearised:
        """Linearise at the `background`, whose transform is only a factor."""
        factor = self.background().precision[None] ** -0.5
        mean, seen = self._seen(self.root * self.domains.at_entries(factor) * self.perturbations)
        return Linearised(seen / self.domains.at_observations(factor), mean)

    def _seen(self, increments: Array) -> tuple[Array, Array]:
        """The mean of these members' residuals, and the perturbations that are observed."""
        if self.tangent:
            mean, slope = jax.linearize(self.problem.residual, self.problem.no_increment)
            residuals = mean[None] + jax.vmap(slope)(increments)
        else:
            seen, terms = jax.vmap(self.problem.seen)(increments), self.problem.observations
            residuals = jnp.hstack([term.residuals(seen) for term in terms.values()])
        mean = residuals.mean(axis=0)
        return mean, (mean[None] - residuals) / self.root

    def residual(self, linear: Linearised, control: Array) -> Array:
        return linear.departures - self._explained(control, linear.slopes)

    def cost(self, linear: Linearised, control: Array) -> Array:
        """The cost of each domain."""
        residual = self.residual(linear, control)
        penalties = self.problem.each(Observations.penalties, residual, self._variance_factor)
        penalties = self._doubted(penalties, Huber.__call__, residual)
        total = self.prior.cost(jnp.sum(control**2, axis=0)) + self.domains.summed(penalties)
        return total.astype(control.dtype)

    def background_cost(self, estimate: Estimate) -> Array:
        return self.domains.total(estimate.precision * jnp.sum(estimate.control**2, axis=0)) / 2

    def weights(self, residual: Array, inflation: Array | float = 1.0) -> Array:
        """W, were each variance `inflation` times as large."""
        if self.problem.is_gaussian:
            return self.shares
        own = self.problem.each(Observations.weights, residual, self._variance_factor * inflation)
        return jnp.where(self.shares > 0, self._doubted(own, Huber.weight, residual), 0)

    def curvatures(self, residual: Array) -> Array:
        """The penalties' curvatures, for the spread: W overstates what heavy tails tell."""
        own = self.problem.curvatures(residual / jnp.sqrt(self._variance_factor))
        return jnp.maximum(own, 0) * self.shares

    def sums(self, linear: Linearised, weights: Array) -> Array:
        """Y W Yᵀ, bordered by Y W d."""
        return self.domains.products(jnp.vstack(linear), weights)

    @staticmethod
    def solved(sums: Array, precision: Array) -> Estimate:
        inverse, transform = root_and_inverse(sums[:-1, :-1], precision)
        control = times(transform, times(transform, sums[:-1, -1]))
        return Estimate(control, transform, inverse, precision)

    @staticmethod
    def gain(estimate: Estimate, deflate: bool) -> Gain:
        function = functools.partial(_gain, deflate=deflate)
        return in_cache(function, estimate.transform, estimate.precision)

    def surprise(self, estimate: Estimate, gain: Gain) -> tuple[Array, Array]:
        """How far ζ|w|² exceeds what the spread foretold; and half the variance of that."""
        signal, information, _ = gain
        expected = information + self.domains.dilution * (signal - information)
        excess = estimate.precision * jnp.sum(estimate.control**2, axis=0) - expected
        observed = jnp.maximum(jnp.sum(self.observed), 1)
        return excess.sum() / observed, information.sum() / observed

    def chance_loss(self, gain: Gain) -> Array:
        """For each flat entry, the share of its variance that chance correlations would remove."""
        return self.domains.at_entries(gain.signal) / self.root**2

    def _doubted(self, own: Array, of_huber: Callable[..., Array], residual: Array) -> Array:
        if self.doubt is None:
            return own
        other = self.shares * of_huber(Huber(), residual, jnp.ones_like(residual))
        return own + self.doubt * (other - own)

    @property
    def _variance_factor(self) -> Array:
        return 1 / jnp.where(self.shares > 0, self.shares, 1)

    def _explained(self, control: Array, slopes: Array) -> Array:
        return times(self.domains.at_observations(control)[None], slopes)[0]


def _gain(transform: Array, precision: Array, deflate: bool) -> Gain:
    identity = jnp.eye(len(transform), dtype=transform.dtype)[..., None]
    gain = identity - precision[None, None] * product(transform, transform)
    signal, information = jnp.sum(gain * identity, (0, 1)), jnp.sum(gain**2, (0, 1))
    if not deflate:
        return Gain(signal, information, None)
    # A direction keeps (1 − (1 − gain / ‖gain‖)⁸)² of its inflation: half, at a gain of 0.14.
    weak = identity - safe_divide(gain, safe_sqrt(information)[None, None])
    for _ in range(3):
        weak = product(weak, weak)
    removed = product(transform, product(weak, 2 * identity - weak))
    return Gain(signal, information, transform - (1 - jnp.sqrt(precision))[None, None] * removed)
