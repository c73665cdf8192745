"""A cost in the control variable of an ensemble.

With the perturbations X as B^½, a state is x_b + w X. The members stand about it at √(N − 1) T X,
where T is the posterior's square root. Running them gives the residuals' slopes Y by regression,
so the model needs no derivative. With d the residuals at w = 0, a Gauss-Newton step solves

    (ζ I + Y W Yᵀ) w = Y W d,        T = (ζ I + Y W Yᵀ)^−½

where W holds the weights of the observations' penalties, and ζ is that of the prior on w.
"""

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
        """Of each member, from the background."""
        weights = estimate.control[None] + self.root * narrowing * estimate.transform
        increments = times(self.domains.at_entries(weights), self.perturbations)
        return jax.lax.optimization_barrier(increments)  # or XLA recomputes them for each use

    def linearised(self, estimate: Estimate, narrowing: Array | float = 1.0) -> Linearised:
        """From one run of the members, with their spread times `narrowing`."""
        mean, seen = self._seen(self.increments(estimate, narrowing))
        slopes = times(self.domains.at_observations(estimate.inverse), seen / narrowing)
        return Linearised(slopes, mean + self._explained(estimate.control, slopes))

    def first_linearised(self) -> Linearised:
        """The same for the `background`, whose transform is only a factor."""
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
        """Of each domain."""
        residual = self.residual(linear, control)
        penalties = self.problem.each(Observations.penalties, residual, self._lesser)
        penalties = self._doubted(penalties, Huber.__call__, residual)
        total = self.prior.cost(jnp.sum(control**2, axis=0)) + self.domains.summed(penalties)
        return total.astype(control.dtype)

    def background_cost(self, estimate: Estimate) -> Array:
        return self.domains.total(estimate.precision * jnp.sum(estimate.control**2, axis=0)) / 2

    def weights(self, residual: Array, inflation: Array | float = 1.0) -> Array:
        """W, were each variance `inflation` times as large."""
        if self.problem.is_gaussian:
            return self.shares
        own = self.problem.each(Observations.weights, residual, self._lesser * inflation)
        return jnp.where(self.shares > 0, self._doubted(own, Huber.weight, residual), 0)

    def curvatures(self, residual: Array) -> Array:
        """In W's place for the spread, since W overstates what heavy-tailed observations tell."""
        own = self.problem.curvatures(residual / jnp.sqrt(self._lesser))
        return jnp.maximum(own, 0) * self.shares

    def sums(self, linear: Linearised, weights: Array) -> Array:
        """Y W Yᵀ, bordered by Y W d."""
        return self.domains.products(jnp.vstack(linear), weights)

    @staticmethod
    def solved(sums: Array, precision: Array) -> Estimate:
        inverse, transform = root_and_inverse(sums[:-1, :-1], precision)
        control = times(transform, times(transform, sums[:-1, -1]))
        return Estimate(control, transform, inverse, precision)

    def surprise(self, estimate: Estimate) -> tuple[Array, Array]:
        """How far ζ|w|² exceeds what the spread foretold; and half the variance of that."""
        signal, information = in_cache(_traces_of_gain, estimate.transform, estimate.precision)
        expected = information + self.domains.dilution * (signal - information)
        excess = estimate.precision * jnp.sum(estimate.control**2, axis=0) - expected
        observed = jnp.maximum(jnp.sum(self.observed), 1)
        return excess.sum() / observed, information.sum() / observed

    def chance_loss(self, estimate: Estimate) -> Array:
        """For each flat entry, the share of its variance that chance correlations would remove."""
        signal = in_cache(_traces_of_gain, estimate.transform, estimate.precision)[0]
        return self.domains.at_entries(signal) / self.root**2

    @staticmethod
    def deflated_where_unobserved(estimate: Estimate) -> Estimate:
        """With no inflation in the directions that are observed far less than the best are."""
        transform = in_cache(_deflated, estimate.transform, estimate.precision)
        return estimate._replace(transform=transform)

    def _doubted(self, own: Array, of_huber: Callable[..., Array], residual: Array) -> Array:
        if self.doubt is None:
            return own
        other = self.shares * of_huber(Huber(), residual, jnp.ones_like(residual))
        return own + self.doubt * (other - own)

    @property
    def _lesser(self) -> Array:
        return 1 / jnp.where(self.shares > 0, self.shares, 1)

    def _explained(self, control: Array, slopes: Array) -> Array:
        return times(self.domains.at_observations(control)[None], slopes)[0]


def _gain(transform: Array, precision: Array) -> tuple[Array, Array]:
    """I − ζ T², the share of the variance that the observations remove; and I."""
    identity = jnp.eye(len(transform), dtype=transform.dtype)[..., None]
    return identity - precision[None, None] * product(transform, transform), identity


def _traces_of_gain(transform: Array, precision: Array) -> tuple[Array, Array]:
    """Of the gain, and of its square. The first is the degrees of freedom for signal."""
    gain, identity = _gain(transform, precision)
    return jnp.sum(gain * identity, (0, 1)), jnp.sum(gain**2, (0, 1))


def _deflated(transform: Array, precision: Array) -> Array:
    """A direction keeps (1 − (1 − gain / ‖gain‖)⁸)² of its inflation: half, at a gain of 0.14."""
    gain, identity = _gain(transform, precision)
    weak = identity - safe_divide(gain, safe_sqrt(jnp.sum(gain**2, (0, 1), keepdims=True)))
    for _ in range(3):
        weak = product(weak, weak)
    removed = product(weak, 2 * identity - weak)
    return transform - (1 - jnp.sqrt(precision))[None, None] * product(transform, removed)
