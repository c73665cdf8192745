"""Quality control between the rounds of a tuning, and the statistics of the gross errors.

It is VarQC's model (Lorenc 1992, eq. 27), applied to each departure from what the other accepted
ones predict. Rejecting all that are probably gross would trim the Gaussian's tails and shrink the
variances, so each is rejected by lot, with its own probability: a stochastic EM algorithm.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from vqc._core.arrays import namespace, on_host
from vqc._core.records import detached
from vqc.costs.likelihood import Sample
from vqc.costs.mixture import Mixture, robust_sd
from vqc.errors import InputError

_WILD = 20.0  # robust sds
_NARROWEST = 25.0  # the least width of the gross errors, in sds of a prediction
_MOST_PROBABLE = 0.4
_SWEEPS = 4


@dataclass(frozen=True)
class Robust:
    """Settings for a tuning that allows for gross errors: `vqc.tune(..., robust=Robust(...))`.

    Args:
        probability: The prior probability of a gross error. With None it is estimated.
        density: One over the width of the range that gross errors are spread over. With None it is
            estimated.
        rounds: How many times quality control and tuning take turns.

    >>> import jax.numpy as jnp, vqc
    >>> departures = jnp.tile(jnp.array([1.0, -1.0]), 50).at[0].set(40.0)
    >>> start, robust = vqc.tuning.Positive(2.0), vqc.tuning.Robust(0.01, density=0.01)
    >>> tuning = vqc.tune(lambda sd: vqc.Diagonal(sd**2), start, departures, robust=robust)
    >>> print(f"{tuning.parameters:.1f}")
    1.0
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

    def __init__(self, settings: Robust, sample: Sample, exempt: np.ndarray) -> None:
        """The `exempt` points are always accepted."""
        self.settings, sample = settings, on_host(sample)
        self.exempt = np.isin(np.arange(sample.size), exempt)[None]
        self.draws, self.present = 0, sample.present & ~self.exempt
        self.lots, xp = self._drawn(), namespace(sample)
        values = xp.where(self.present, detached(sample.values[..., 0]), np.nan)
        distance = abs(values - xp.nanmedian(values))
        typical = xp.nanquantile(distance, 0.75)
        self.tame = (distance <= _WILD * xp.where(typical > 0, typical, np.inf)) | self.exempt
        self.p_gross = values * np.nan
        self.restart()

    def restart(self) -> None:
        """Accept all but the wildest."""
        self.accepted, given = self.tame, self.settings
        self.probability: Any = 0.05 if given.probability is None else given.probability
        self.density: Any = given.density

    def sweep(self, left_out: Callable[[Any], tuple[Any, Any]], rough: bool) -> None:
        """`left_out(trusted)` gives the misses and their sds. If those are `rough`, only their
        ratios are believed."""
        turn = self._drawn() < 0.5
        for _ in range(_SWEEPS):
            misses, sds = left_out(self.accepted)
            xp = namespace(misses, sds)
            misses, sds = (xp.where(self.exempt, np.nan, x) for x in (misses, sds))
            if rough:
                factor = robust_sd(misses / sds)
                sds = sds * xp.where(factor > 0, factor, 1)
            self._weigh(misses, sds, xp)
            # Half at a time, or two that contradict each other would flip together for ever.
            turn = ~turn
            self.accepted = xp.where(turn & ~self.exempt, self.p_gross < self.lots, self.accepted)

    def log_ratio(self) -> float:
        """What the gross errors add to the accepted departures' log-likelihood.

        Each verdict's prior is divided by the chance with which it was drawn, which makes the sum
        an estimate by importance sampling.
        """
        accepted, p_gross = self.accepted[self.present], self.p_gross[self.present]
        prior = np.where(accepted, 1 - self.probability, self.probability * self.density)
        drawn = np.where(accepted, 1 - p_gross, p_gross)
        return float(np.sum(np.log(np.maximum(prior, 1e-300) / np.maximum(drawn, 0.05))))

    def _drawn(self) -> np.ndarray:
        """A uniform number for each departure, the same however many points pad the sample."""
        rng, self.draws = np.random.default_rng(self.draws), self.draws + 1
        return rng.random(self.present.shape[::-1]).T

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
