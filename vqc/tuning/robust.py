"""Quality control between the rounds of a tuning, and the statistics of the gross errors.

It is VarQC's model (Lorenc 1992, eq. 27), applied to each departure from what the other accepted
ones predict. Rejecting all that are probably gross would trim the Gaussian's tails and shrink the
variances, so each is rejected by lot, with its own probability: a stochastic EM algorithm.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from jax import Array

from vqc._arrays import namespace, on_host
from vqc._pytree import detached, replace
from vqc.costs.likelihood import Sample
from vqc.costs.mixture import Mixture, robust_sd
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
    """The state of the quality control of a sample whose cases are apart.

    It works in NumPy, which compiles nothing, unless the tuning is being traced.
    """

    def __init__(self, settings: Robust, sample: Sample, local: Array | None) -> None:
        self.settings, self.sample, self.local = settings, on_host(sample), local
        self.rng, self.present = np.random.default_rng(0), self.sample.present
        self.lots, xp = self.rng.random(self.present.shape), namespace(self.sample)
        values = xp.where(self.present, detached(self.sample.values[..., 0]), np.nan)
        distance = abs(values - xp.nanmedian(values))
        typical = xp.nanquantile(distance, 0.75)
        self.accepted = distance <= _WILD * xp.where(typical > 0, typical, np.inf)
        self.probability: Any = 0.05 if settings.probability is None else settings.probability
        self.density: Any = settings.density
        self.p_gross = values * np.nan

    def kept(self) -> Sample:
        return replace(self.sample, present=self.accepted)

    def sweep(self, covariance: Covariance, coefficients: Any, rough: bool) -> None:
        """If the covariance is `rough`, only its shape is believed."""
        trend = namespace(coefficients).nan_to_num(coefficients) @ self.sample.trend.T
        sample = replace(self.sample, values=self.sample.values - trend[..., None])
        turn = self.rng.random(self.present.shape) < 0.5
        for _ in range(_SWEEPS):
            found = left_out(*detached((covariance, sample)), self.accepted, self.local)
            misses, sds = on_host(found)
            xp = namespace(misses, sds)
            if rough:
                factor = robust_sd(misses / sds)
                sds = sds * xp.where(factor > 0, factor, 1)
            self._weigh(misses, sds, xp)
            # Half at a time, or two that contradict each other would flip together for ever.
            turn = ~turn
            self.accepted = xp.where(turn, self.p_gross < self.lots, self.accepted)

    def _weigh(self, misses: Any, sds: Any, xp: Any) -> None:
        """By expectation and maximisation. Gaps are NaN."""
        squares, log_sd, narrowest = (
            (misses / sds) ** 2,
            xp.log(sds),
            _NARROWEST * xp.nanmedian(sds),
        )
        self.density = 1 / narrowest if self.density is None else self.density
        order = xp.argsort(abs(misses).ravel())
        for _ in range(10):
            self.p_gross = Mixture.of(
                self.probability, xp.log(self.density), squares, log_sd
            ).p_gross
            mass = xp.cumsum(xp.nan_to_num(self.p_gross).ravel()[order])
            if self.settings.probability is None:
                share = (mass[-1] + 1) / (self.present.sum() + 20)
                self.probability = xp.minimum(share, _MOST_PROBABLE)
            if self.settings.density is None:
                # Half of a flat distribution lies within a quarter of its width of the middle.
                half = abs(misses).ravel()[order[xp.argmax(mass >= mass[-1] / 2)]]
                width = xp.maximum(4 * half, narrowest)
                self.density = xp.where(mass[-1] > 0, 1 / width, self.density)
