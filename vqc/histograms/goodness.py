"""How good a fit is, by a p-value that is uniform however few the counts.

The deviance follows χ² only if every bin has many counts. So its first three cumulants are worked
out for the fitted shape, given the estimates (McCullagh 1986), and a shifted, scaled χ² is matched
to them.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import jax.scipy.special
import numpy as np
import scipy
from jax import Array

from vqc._core.arrays import is_traced, on_host
from vqc.costs.special import log_ratio, polynomial
from vqc.histograms.measure import Jacobian, sums
from vqc.histograms.parameters import prior_terms
from vqc.histograms.problem import Curve
from vqc.minimisers.many.small_systems import diagonal, plus_diagonal, sweep, times

CHI_SQUARE = 1, 2, 8  # the cumulants of one degree of freedom

_KNEE, _MANY, _DEGREE = 4.0, 2000.0, 10  # of the tables
_NOTHING = 1e-6  # counts
_FEW = 1e-2  # counts
_STEADY = 10.0  # effective entries, from which a bin's own variance is believed
_MOST_FREEDOM = 1e5  # beyond it, χ² is as good as Gaussian


class Goodness(NamedTuple):
    """A statistic's distance above its mean, with its variance and its third cumulant."""

    excess: Any
    variance: Any
    third: Any

    def plus(self, statistic: Any, freedom: Any) -> "Goodness":
        """Add an independent χ² of so many degrees of freedom."""
        mean, variance, third = (k * freedom for k in CHI_SQUARE)
        return Goodness(self[0] + statistic - mean, self[1] + variance, self[2] + third)

    def where_defined(self) -> "Goodness":
        """Make the variance NaN where there are too few counts, or bins, for a test."""
        return self._replace(variance=jnp.where(self.variance > _FEW / 10, self.variance, jnp.nan))

    def p_value(self) -> Any:
        """Return the upper tail of the χ² that has the same three cumulants."""
        excess, variance, third = on_host(self)
        freedom = 8 / (third / variance**1.5).clip(min=(8 / _MOST_FREEDOM) ** 0.5) ** 2
        matched = (freedom + excess * (2 * freedom / variance) ** 0.5).clip(min=0)
        special: Any = jax.scipy.special if is_traced(self) else scipy.special
        return special.gammaincc(freedom / 2, matched / 2)


class _Bin(NamedTuple):
    """A bin's deviance is mean + slope · e + s, where e = n − μ, and s is uncorrelated with e."""

    mean: Any
    slope: Any
    see: Any  # the mean of s e², over μ
    ss: Any  # the mean of s², and so on
    sse: Any
    sss: Any


@functools.cache
def _tables() -> list[list[float]]:
    """Fit polynomials in u = μ / (μ + knee), for what is left of `_Bin` without its logarithms."""
    u = (1 - np.cos(np.linspace(0.01, np.pi, 80)[:, None])) / 2 * _MANY / (_MANY + _KNEE)
    mu = _KNEE * u / (1 - u)
    n = np.maximum(np.floor(mu - 9 * np.sqrt(mu)), 0) + np.arange(900)[None]
    chance = np.exp(n * np.log(mu) - mu - scipy.special.gammaln(n + 1))

    def mean(values: np.ndarray) -> np.ndarray:
        return (chance * values).sum(1, keepdims=True)

    deviance, e = 2 * scipy.special.kl_div(n, mu), n - mu
    slope = mean((deviance - mean(deviance)) * e) / mu
    s = deviance - mean(deviance) - slope * e
    smooth = [(mean(deviance) + 2 * mu * np.log(u)) / u, slope + 2 * np.log(u)]
    smooth += [mean(s * e * e) / mu / u, *(mean(s * s * x) / u**2 for x in (1, e, s))]
    return np.polynomial.polynomial.polyfit(2 * u[:, 0] - 1, np.hstack(smooth), _DEGREE).T.tolist()


def poisson_bin(expected: Array) -> _Bin:
    mu = jnp.minimum(expected, _MANY)
    u, log_u = jax.lax.optimization_barrier((mu / (mu + _KNEE), log_ratio(mu, mu + _KNEE)))
    mean, slope, see, *others = (polynomial(each, 2 * u - 1) for each in _tables())
    slope = jnp.where(expected < _MANY, slope - 2 * log_u, 0)
    return _Bin(u * mean - 2 * mu * log_u, slope, u * see, *(u * u * x for x in others))


def goodness(
    curve: Curve, jacobian: Jacobian, free: Array, deviance: Array
) -> tuple[Goodness, Array]:
    """Return the goodness of each fit of a block, and how many bins have anything expected in them.

    The curve need only be near the estimates, for the cumulants are those given its score.

    Args:
        free: The parameters that were fitted, and are not at a bound.
        deviance: That of the curve, with its priors. A prior counts as one more measurement.
    """
    problem, scaling, mu = curve.problem, curve.rows.scaling, curve.expected()[0]
    _, pull, curvature = prior_terms(problem.layout.own_priors(curve.rows.starts), curve.position)
    curvature, weight, variance = jnp.maximum(curvature, 0), jnp.ones_like(mu), jnp.ones_like(mu)
    if problem.takes_counts:  # no bin that nears zero may dominate the score
        weight, variance = (
            1 / (mu + _FEW * jnp.minimum(scaling.total / scaling.bins, 1)[:, None]),
            mu,
        )
    fisher = sweep(plus_diagonal(jacobian.gram(weight**2 * variance), curvature), free)
    inverse, score = fisher.inverse(), jacobian.project(weight * (curve.counts - mu)) - pull
    step = times(inverse, score)
    gain = (step * score).sum(0)
    if not problem.takes_counts:
        freedom = (
            scaling.bins
            + (curvature > 0).sum(0, dtype=mu.dtype)
            - fisher.swept.sum(0, dtype=mu.dtype)
        )
        return Goodness(0, 0, 0).plus(deviance - gain, freedom), scaling.bins

    leverage = jax.lax.optimization_barrier(weight**2 * mu * jacobian.spread(inverse))
    each, rest = poisson_bin(mu), 1 - leverage
    # The score fixes as much of the deviance as is linear in it. b is the slope that is left.
    response = times(inverse, jacobian.project(each.slope * weight * mu))
    b = jax.lax.optimization_barrier(each.slope - weight * jacobian.along(response))
    terms = [
        rest * (each.mean + leverage * (each.mean - (each.see + b) / 2)),
        rest * each.ss + b * b * mu,
        rest * (each.sss + b * (3 * each.sse + b * mu * (3 * each.see + b))),
        (mu > _NOTHING).astype(mu.dtype),
    ]
    mean, variance, third, bins = sums(terms, curve.used, costly=True)
    mean += gain + (response * score).sum(0)
    found = Goodness(deviance - mean, variance + (response**2 * curvature).sum(0), third)
    if scaling.uneven is not None:
        of_priors = deviance - 2 * sums([curve.terms()], curve.used, costly=True)[0]
        weighted = _weighted(curve, rest).plus(of_priors, 0)
        found = jax.tree.map(functools.partial(jnp.where, scaling.uneven), weighted, found)
    return found.plus(
        0, jnp.where(curvature > 0, 1 - diagonal(inverse) * curvature, 0).sum(0)
    ), bins


def _weighted(curve: Curve, rest: Array) -> Goodness:
    """Return the goodness of fits to counts with uneven weights.

    The deviance's mean then depends on the weights' whole distribution. A squared residual less the
    bin's own variance has a mean of zero, whatever the weights.
    """
    mu, variances = curve.expected()[0], curve.variances()
    weight, ratio = 1 / (mu + 1), (variances + _STEADY) / (mu + _STEADY)
    # Its variance is twice the square of the bin's. That is known roughly from the neighbours and
    # noisily from the bin itself, and either alone misses the test's level in simulations.
    size = weight * mu * ratio**0.75
    terms = [
        weight * ((curve.counts - mu) ** 2 - variances + (1 - rest) * mu * ratio),
        2 * rest * size**2,
        rest * size**3 * (8 + 4 / mu),
    ]
    return Goodness(*sums(terms, curve.used, costly=True))
