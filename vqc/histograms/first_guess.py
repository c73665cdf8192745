"""A start for each fit, from the part of its histogram above the mean height (Appendix A)."""

import math

import jax.numpy as jnp
from jax import Array
from jax.lax import optimization_barrier
from jax.scipy.special import erf

from vqc.costs.counts import Parameters

_NARROWEST = 0.3  # bins
_CLUSTER = 2.6  # times the sd of the part above the mean, which it all lies within
_TAIL = 3.75  # sds


def row_sums(values: Array) -> Array:
    return optimization_barrier(values) @ jnp.ones(values.shape[-1], values.dtype)


def first_guess(counts: Array, bins: Array, safeguards: bool) -> Parameters:
    """`counts` has a row for each histogram, with zeros outside its range of `bins`."""
    centres = jnp.arange(counts.shape[-1], dtype=counts.dtype)[None] + 0.5
    total = row_sums(counts)
    excess = jnp.maximum(counts - (total / bins)[:, None], 0)

    def moments(weights: Array) -> tuple[Array, Array, Array]:
        area = row_sums(weights)
        mean = row_sums(weights * centres) / area
        return area, mean, row_sums(weights * (centres - mean[:, None]) ** 2) / area

    def within(mean: Array, reach: Array) -> Array:
        return jnp.abs(centres - mean[:, None]) <= reach[:, None] + 0.5

    area, mean, variance = moments(excess)
    for _ in range(2 * safeguards):  # in a sparse histogram, every outlier is above the mean
        near = within(mean, _CLUSTER * jnp.sqrt(variance))
        area, mean, variance = moments(jnp.where(near, excess, 0))
    sd, rho = _unbiased(jnp.maximum(variance, _NARROWEST**2), area / total, bins)
    if safeguards:  # the tails show rho better, and an outlier then never starts at rho = 0
        outside = row_sums(jnp.where(within(mean, _TAIL * sd), 0, counts)) / total
        room = 1 - (2 * _TAIL * sd + 1) / bins
        gross = jnp.minimum(outside / room, 0.95)
        rho = jnp.where(room > 0.1, gross / (1 - gross), jnp.maximum(rho, outside))
    return Parameters(mean, sd, rho)


def _unbiased(variance: Array, share: Array, bins: Array) -> tuple[Array, Array]:
    """The Gaussian's sd, and rho, from the variance of the part above the mean and its share."""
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
