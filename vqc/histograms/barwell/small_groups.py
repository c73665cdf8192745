"""What a fit to few values needs beyond the maximum of S. Each effect fades as the count grows.

Lengths are in bins, and the histograms are along the last axis.
"""

import math
from typing import Any

import jax.numpy as jnp
from jax import Array

_FEW = 80.0  # values; with fewer, the floor within 4 sds is mostly the Gaussian's own tails


def sparseness(total: Array) -> Array:
    """A weight that falls from 1 to 0 as the number of values grows."""
    return 1 / (1 + (total / _FEW) ** 2)


def widening(total: Array) -> Array:
    """The factor that widens a range, so that its far bins show the height of the floor."""
    return jnp.hypot(1, _FEW / total)


def unbiased_sd(sd: Any, rho: Any, total: Any) -> Any:
    """Remove the bias of a maximum-likelihood sd, which is −3/(4n) for n good values."""
    return sd * (1 + 0.75 * (1 + rho) / total)


def widened_variances(variances: Array, position: Array) -> Array:
    """The variances of the mean, the sd and rho, from those that the Hessian of S gives.

    S treats the bins as independent, which adds Σ (∂P)² to the information; that is taken out.
    The sd is itself uncertain, as if from ν Gaussian values. To first order, that multiplies the
    posterior variance of the mean by 1 + 3/ν, and that of the sd by the square of this.
    """
    _, sd, rho = position
    excess = 1 / (math.sqrt(math.pi) * sd * (1 + rho))
    freedom = sd**2 / (2 * variances[1])
    student = 1 + 3 / jnp.maximum(freedom, 3)  # the series diverges for fewer
    return jnp.stack(
        [
            variances[0] * (1 + excess / 4) * student,
            variances[1] * (1 + excess * 3 / 16) * student**2,
            variances[2],
        ]
    )
