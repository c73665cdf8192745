"""A start for each fit, from the part of its histogram above the mean height (Appendix A)."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import erf

from vqc.histograms.barwell.cost import Parameters
from vqc.histograms.barwell.settings import FitSettings
from vqc.histograms.barwell.small_groups import sparseness
from vqc.histograms.measure import sums

_NARROWEST = 0.3  # bins
_CLUSTER = 2.6  # times the sd of the part above the mean, which it all lies within
_SPARSE_CLUSTERS = 1.0, 1.5, 5.0  # for few values: close in on the core, then take its tails back
_TAIL = 3.75  # sds


def first_guess(counts: Array, bins: Array, total: Array, settings: FitSettings) -> Parameters:
    """Guess each row's mean, sd and rho. The counts are zero outside its range of `bins`."""
    centres = jnp.arange(counts.shape[-1], dtype=counts.dtype)[None] + 0.5
    excess = jnp.maximum(counts - (total / bins)[:, None], 0)

    def moments(weights: Array, near: Array) -> tuple[Array, Array, Array]:
        """Return the area, mean and variance. Sums about a point `near` the mean do not cancel."""
        offset = centres - near[:, None]
        area, first, second = sums([weights, weights * offset, weights * offset**2])
        return area, near + first / area, jnp.maximum(second / area - (first / area) ** 2, 0)

    def within(mean: Array, reach: Array) -> Array:
        return jnp.abs(centres - mean[:, None]) <= reach[:, None] + 0.5

    area, mean, variance = moments(excess, bins / 2)
    if counts.dtype != np.float64:
        area, mean, variance = moments(excess, mean)
    # In a sparse histogram, every outlier is above the mean.
    sparse = sparseness(total) if settings._adjusted else 0
    for cluster in _SPARSE_CLUSTERS if settings.safeguards else ():
        near = within(mean, (_CLUSTER + sparse * (cluster - _CLUSTER)) * jnp.sqrt(variance))
        area, mean, variance = moments(jnp.where(near, excess, 0), mean)
    sd, rho = _unbiased(jnp.maximum(variance, _NARROWEST**2), area / total, bins)
    if settings.safeguards:  # the tails show rho better, and no outlier then starts at rho = 0
        outside = sums([counts], ~within(mean, _TAIL * sd))[0] / total
        room = 1 - (2 * _TAIL * sd + 1) / bins
        gross = jnp.minimum(outside / room, 0.95)
        rho = jnp.where(room > 0.1, gross / (1 - gross), jnp.maximum(rho, outside))
    return Parameters(mean, sd, rho)


def _unbiased(variance: Array, share: Array, bins: Array) -> tuple[Array, Array]:
    """Return the Gaussian's sd, and rho, from the variance and the share of the top part."""
    cut = sd = jnp.sqrt(variance)
    for _ in range(3):
        half_width = sd * jnp.sqrt(2 * jnp.log(bins / (sd * math.sqrt(2 * math.pi))))  # A.2
        above = bins * erf(half_width / (sd * math.sqrt(2))) - 2 * half_width
        sd = cut / jnp.sqrt(1 - 2 * half_width**3 / (3 * sd**2 * above))  # A.7
    rho = 2 * half_width**3 / (3 * bins * share * (sd**2 - variance)) - 1  # A.8
    # The equations fail if the range is under σ√(2π).
    usable = jnp.isfinite(sd + rho)
    sd = jnp.where(rho < 0, sd + (sd - cut) * jnp.maximum(rho, -0.5), sd)
    return jnp.where(usable, sd, cut), jnp.where(usable, jnp.maximum(rho, 0), 0.1)
