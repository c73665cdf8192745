"""Quality control between the rounds of a tuning, and the statistics of the gross errors.

It is VarQC's model (Lorenc 1992, eq. 27), applied to each departure from what the other accepted
ones predict. Rejecting all that are probably gross would trim the Gaussian's tails and shrink the
variances, so each is rejected by lot, with its own probability: a stochastic EM algorithm.
"""

from dataclasses import dataclass

import numpy as np
from jax import Array
from scipy.special import expit
from scipy.stats import norm

from vqc._pytree import replace
from vqc.costs.likelihood import Sample
from vqc.covariance.base import Covariance
from vqc.errors import InputError
from vqc.tuning.cross_validation import left_out

_WILD = 20.0  # robust sds
_NARROWEST = 25.0  # the least width of the gross errors, in sds of a prediction
_MOST_PROBABLE = 0.4
_SWEEPS = 4


@dataclass(frozen=True)
class Robust:
    """How a tuning allows for gross errors. What is None is estimated.

    Args:
        probability: Of a gross error.
        density: One over the width of the range that gross errors are spread over.
        rounds: Of quality control and tuning in turn.
    """

    probability: float | None = None
    density: float | None = None
    rounds: int = 4

    def __post_init__(self) -> None:
        sound = 0 <= (self.probability or 0) < 1 and (self.density is None or self.density > 0)
        if not (sound and self.rounds >= 1):
            raise InputError(
                "Robust needs a probability in [0, 1), and a positive density and rounds."
            )


class Screening:
    """The state of the quality control of a sample whose cases are apart."""

    def __init__(self, settings: Robust, sample: Sample, local: Array | None) -> None:
        self.settings, self.sample, self.local = settings, sample, local
        self.rng = np.random.default_rng(0)
        self.present, values = np.asarray(sample.present), np.asarray(sample.values[..., 0])
        self.lots = self.rng.random(self.present.shape)
        distance = np.abs(values - np.median(values[self.present]))
        typical = np.quantile(distance[self.present], 0.75) or np.inf
        self.accepted = self.present & (distance <= _WILD * typical)
        self.probability = 0.05 if settings.probability is None else settings.probability
        self.density = settings.density or np.nan
        self.p_gross = np.full(self.present.shape, np.nan)

    def kept(self) -> Sample:
        return replace(self.sample, present=self.accepted)

    def sweep(self, covariance: Covariance, coefficients: np.ndarray, rough: bool) -> None:
        """If the covariance is `rough`, only its shape is believed."""
        trend = np.nan_to_num(coefficients) @ np.asarray(self.sample.trend).T
        sample = replace(self.sample, values=np.asarray(self.sample.values) - trend[..., None])
        turn = self.rng.random(self.present.shape) < 0.5
        for _ in range(_SWEEPS):
            found = left_out(covariance, sample, self.accepted, self.local)
            misses, sds = map(np.asarray, found)
            if rough:
                sds = sds * (1.4826 * np.nanmedian(np.abs(misses / sds)) or 1)
            self._weigh(misses[self.present], sds[self.present])
            # Half at a time, or two that contradict each other would flip together for ever.
            turn = ~turn
            self.accepted = np.where(turn, self.present & (self.p_gross < self.lots), self.accepted)

    def _weigh(self, misses: np.ndarray, sds: np.ndarray) -> None:
        good, narrowest = norm.logpdf(misses, scale=sds), _NARROWEST * np.median(sds)
        self.density = 1 / narrowest if np.isnan(self.density) else self.density
        for _ in range(10):
            with np.errstate(divide="ignore"):
                odds = np.log(self.probability / (1 - self.probability) * self.density)
            p_gross = expit(odds - good)
            if self.settings.probability is None:
                self.probability = min((p_gross.sum() + 1) / (len(misses) + 20), _MOST_PROBABLE)
            if self.settings.density is None and p_gross.sum() > 0:
                # Half of a flat distribution lies within a quarter of its width of the middle.
                half = np.quantile(np.abs(misses), 0.5, weights=p_gross, method="inverted_cdf")
                self.density = 1 / max(4 * float(half), narrowest)
        self.p_gross = np.full(self.present.shape, np.nan)
        self.p_gross[self.present] = p_gross
