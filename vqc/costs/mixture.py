"""Good values mixed with gross errors, and the spread of the good ones."""

import math
from statistics import NormalDist
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy

from vqc._core.arrays import namespace
from vqc.errors import InputError

_PLATEAU = 1e4  # sds; further out, the square of a wild value could overflow


class LogMixture(NamedTuple):
    """The logs of the two parts of Lorenc's (1992) eq. 27.

    p(d) = (1 − probability) N(d; 0, R) + probability · density
    """

    good: Any
    gross: Any

    @classmethod
    def of(
        cls, probability: Any, log_density: Any, squares: Any = 0, log_sd: Any = 0, count: Any = 1
    ) -> "LogMixture":
        """The mixture for `count` values that are good or bad together.

        `squares` is dᵀ R⁻¹ d, `log_sd` is ½ log det R, and the density is that of them all.
        """
        possible = probability > 0
        good = jnp.log1p(-probability) - log_sd - (squares + count * math.log(2 * math.pi)) / 2
        gross = jnp.log(jnp.where(possible, probability, 1)) + log_density
        return cls(good, jnp.where(possible, gross, -math.inf))

    @property
    def cost(self) -> Any:
        return -jnp.logaddexp(self.good, self.gross)

    @property
    def p_gross(self) -> Any:
        return jax.nn.sigmoid(self.gross - self.good)

    @property
    def p_good(self) -> Any:
        return LogMixture(self.gross, self.good).p_gross


def squared(normalised: Any, probability: Any) -> Any:
    """The square of a departure in sds, held finite wherever it may be a gross error."""
    reach = jnp.where(probability > 0, _PLATEAU, math.inf)
    return jnp.clip(normalised, -reach, reach) ** 2


def robust_sd(departures: Any, share: float = 0.5, **options: Any) -> Any:
    """The sd of the departures about zero, from the distance that holds this `share` of them.

    Gross errors beyond that distance play no part, and nor does NaN.
    """
    distance = namespace(departures).nanquantile(abs(departures), share, **options)
    return distance / NormalDist().inv_cdf((1 + share) / 2)


def normal_reach(confidence: float, name: str) -> float:
    """How many sds to each side of a Gaussian's mean hold this share of it."""
    if isinstance(confidence, bool) or not np.all((confidence > 0) & (confidence < 1)):
        raise InputError(f"`{name}` is a confidence, such as 0.683 or 0.95, not {confidence}.")
    return scipy.special.ndtri((1 + confidence) / 2)
