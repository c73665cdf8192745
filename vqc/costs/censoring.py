"""Reports that lie on a bound, such as no rain or saturated air, by expectation propagation.

Such a report says only that a Gaussian quantity is at the bound or beyond it. It is replaced by a
pseudo-observation with an extra variance, chosen so that its effect on what the other reports
predict has the right mean and variance (Minka 2001). On the host.
"""

import math

import jax
import numpy as np
import scipy

_DAMPING = 0.6
# Times the variance of the prediction, which must survive being added to it.
_VAGUEST = {"float64": 1e4, "float32": 1e2}
FALSE_SHARE = 0.01  # of gross errors, those that land on the bound


class Censoring:
    """The pseudo-observations, which `update` improves.

    Args:
        reported: A censored report holds its bound.
        sides: −1 where the truth is at or below what was reported, 1 at or above, and else 0.
        false: The chance that a report is at the bound through a gross error.
    """

    def __init__(self, reported: np.ndarray, sides: np.ndarray, false: float = 0) -> None:
        self.rows = np.flatnonzero((sides != 0) & ~np.isnan(reported))
        self.bounds, self.sides, self.false = reported[self.rows], sides[self.rows], false
        self.values, self.extra = reported.copy(), np.zeros_like(reported)
        self.extra[self.rows] = np.nanvar(reported) or 1
        self.p_gross = np.zeros(len(self.rows))
        self.vaguest = _VAGUEST[jax.dtypes.canonicalize_dtype(float).name]
        self.log_ratio = 0.0  # the log-likelihood of the reports, less that of their substitutes

    def update(self, mean: np.ndarray, variance: np.ndarray) -> float:
        """Improve them from each report's leave-one-out prediction, whose variance has no `extra`.

        Returns the RMS change in their pull on it, in sds.
        """
        mean, sd = mean[self.rows], np.sqrt(variance[self.rows])
        z = self.sides * (mean - self.bounds) / sd
        log_chance = scipy.special.log_ndtr(z)
        if self.false:
            self.p_gross = scipy.special.expit(math.log(self.false) - log_chance)
        z = np.clip(z, -30, 30)
        hazard = np.exp(-(z**2) / 2 - scipy.special.log_ndtr(z)) / math.sqrt(2 * math.pi)
        narrowing = np.minimum(hazard * (hazard + z), 1 - 1e-6)
        precision = np.maximum((1 - self.p_gross) * narrowing / (1 - narrowing), 1 / self.vaguest)
        # In sds from the prediction.
        old_precision, old = sd**2 / self.extra[self.rows], (self.values[self.rows] - mean) / sd
        pull = (
            _DAMPING * precision * self.sides / (hazard + z) + (1 - _DAMPING) * old_precision * old
        )
        precision = _DAMPING * precision + (1 - _DAMPING) * old_precision
        new, spread = pull / precision, 1 + 1 / precision
        self.values[self.rows], self.extra[self.rows] = mean + sd * new, sd**2 / precision
        log_density = -(new**2 / spread + np.log(2 * math.pi * spread * sd**2)) / 2
        floor = math.log(self.false) if self.false else -math.inf
        self.log_ratio = float(np.sum(np.logaddexp(log_chance, floor) - log_density))
        return float(np.sqrt(np.mean((new / spread - old / (1 + 1 / old_precision)) ** 2)))
