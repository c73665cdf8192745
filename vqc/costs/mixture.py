"""Good values mixed with gross errors, and the spread of the good ones."""

import math
from statistics import NormalDist
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy

from vqc._core.arrays import namespace
from vqc.errors import InputError

_PLATEAU = 1e4  # sds; further out, the square of a wild value could overflow


class LogMixture(NamedTuple):
    """The logs of the two parts of Lorenc's (1992) eq. 27, on the host or on a device.

    p(d) = (1 − probability) N(d; 0, R) + probability · density
    """

    good: Any
    gross: Any

    @classmethod
    def of(
        cls, probability: Any, log_density: Any, squares: Any = 0, log_sd: Any = 0, count: Any = 1
    ) -> "LogMixture":
        """For `count` values that are good or bad together.

        `squares` is dᵀ R⁻¹ d, `log_sd` is ½ log det R, and the density is that of them all.
        """
        xp, possible = namespace(probability, log_density, squares), probability > 0
        good = xp.log1p(-probability) - log_sd - (squares + count * math.log(2 * math.pi)) / 2
        gross = xp.log(xp.where(possible, probability, 1)) + log_density
        return cls(good, xp.where(possible, gross, -math.inf))

    @property
    def cost(self) -> Any:
        return -namespace(self).logaddexp(self.good, self.gross)

    @property
    def p_gross(self) -> Any:
        odds = self.gross - self.good
        return jax.nn.sigmoid(odds) if isinstance(odds, jax.Array) else scipy.special.expit(odds)

    @property
    def p_good(self) -> Any:
        return LogMixture(self.gross, self.good).p_gross


def squared(normalised: Any, probability: Any) -> Any:
    """The square of a departure in sds, held finite wherever it may be a gross error."""
    xp = namespace(normalised, probability)
    reach = xp.where(probability > 0, _PLATEAU, math.inf)
    return xp.clip(normalised, -reach, reach) ** 2


def robust_sd(departures: Any, share: float = 0.5, **options: Any) -> Any:
    """The sd of the Gaussian that, like the departures, has this `share` within a given distance
    of zero. Gross errors beyond that distance play no part, and nor does NaN."""
    xp = namespace(departures)
    return xp.nanquantile(abs(departures), share, **options) / NormalDist().inv_cdf((1 + share) / 2)


def normal_reach(confidence: float, name: str) -> float:
    """How many sds to each side of a Gaussian's mean hold this share of it."""
    if isinstance(confidence, bool) or not np.all((confidence > 0) & (confidence < 1)):
        raise InputError(f"`{name}` is a confidence, such as 0.683 or 0.95, not {confidence}.")
    return scipy.special.ndtri((1 + confidence) / 2)


Mixture = LogMixture
