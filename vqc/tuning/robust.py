"""Quality control between the rounds of a tuning, and the statistics of the gross errors.

It is VarQC's model (Lorenc 1992, eq. 27), applied to each departure from what the other accepted
ones predict. Rejecting all that are probably gross would trim the Gaussian's tails and shrink the
variances, so each is rejected by lot, with its own probability: a stochastic EM algorithm.
"""

from collections.abc import Callable
from dataclasses import dataclass
from statistics import NormalDist
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from vqc._core.arrays import on_host
from vqc._core.compiling.jit import compiled
from vqc._core.records import detached
from vqc.costs.likelihood import Sample
from vqc.costs.mixture import LogMixture
from vqc.errors import InputError

_FAR_OUT = 20.0  # robust sds
_NARROWEST = 25.0  # the least width of the gross errors, in sds of a prediction
_MOST_PROBABLE = 0.4
MEDIAN_SIZE = NormalDist().inv_cdf(0.75)  # of a standard normal value
_SWEEPS, _EM_STEPS = 4, 10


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
    """The state of the quality control of a sample whose cases are apart."""

    def __init__(self, settings: Robust, sample: Sample, exempt: np.ndarray) -> None:
        """The `exempt` points are always accepted."""
        self.settings, sample = settings, on_host(detached(sample))
        self.exempt = np.isin(np.arange(sample.size), exempt)[None]
        self.draws, self.present = 0, sample.present & ~self.exempt
        self.lots, values = self._draw(), sample.values[..., 0]
        self.inliers = on_host(_inliers(values, self.present)) | self.exempt
        self.p_gross = values * np.nan
        self.restart()

    def restart(self) -> None:
        """Accept all but the far outliers."""
        self.accepted, given, number = self.inliers, self.settings, self.p_gross.dtype.type
        self.probability = number(0.05 if given.probability is None else given.probability)
        self.density = number(given.density or np.nan)

    def sweep(self, left_out: Callable[[Any], tuple[Any, Any]], untuned: bool) -> None:
        """Judge the departures again. `left_out(trusted)` gives the misses and their sds.

        If the covariance is `untuned`, only the ratios of those sds are believed.
        """
        turn, given = self._draw() < 0.5, self.settings
        flags = np.array([untuned, given.probability is None, given.density is None])
        for _ in range(_SWEEPS):
            mixture = self.probability, self.density
            found = _fit_mixture(*left_out(self.accepted), self.present, *mixture, *flags)
            self.p_gross, self.probability, self.density = on_host(found)
            # Half at a time, or two that contradict each other would flip together for ever.
            turn = ~turn
            judged = turn & ~self.exempt
            self.accepted = (judged & (self.p_gross < self.lots)) | (~judged & self.accepted)

    def log_ratio(self) -> float:
        """What the gross errors add to the accepted departures' log-likelihood.

        Each verdict's prior is divided by the chance with which it was drawn, which makes the sum
        an estimate by importance sampling.
        """
        accepted, p_gross = self.accepted[self.present], self.p_gross[self.present]
        prior = np.where(accepted, 1 - self.probability, self.probability * self.density)
        drawn = np.where(accepted, 1 - p_gross, p_gross)
        return float(np.sum(np.log(np.maximum(prior, 1e-300) / np.maximum(drawn, 0.05))))

    def _draw(self) -> np.ndarray:
        """A uniform number for each departure, which later points do not change."""
        rng, self.draws = np.random.default_rng(self.draws), self.draws + 1
        return rng.random(self.present.shape[::-1]).T


@compiled
def _inliers(values: Array, present: Array) -> Array:
    values = jnp.where(present, values, jnp.nan)
    distance = jnp.abs(values - jnp.nanmedian(values))
    typical = jnp.nanquantile(distance, 0.75)
    return distance <= _FAR_OUT * jnp.where(typical > 0, typical, jnp.inf)


@compiled
def _fit_mixture(
    misses: Array, sds: Array, present: Array, probability: Array, density: Array, *flags: Array
) -> tuple[Array, Array, Array]:
    """Find each `p_gross`, and the gross errors' probability and density, by EM."""
    untuned, fit_probability, fit_density = flags
    misses, sds = (jnp.where(present, x, jnp.nan) for x in (misses, sds))
    factor = jnp.nanmedian(jnp.abs(misses / sds)) / MEDIAN_SIZE
    sds = sds * jnp.where(untuned & (factor > 0), factor, 1)
    squares, log_sd, narrowest = (misses / sds) ** 2, jnp.log(sds), _NARROWEST * jnp.nanmedian(sds)
    sizes = jnp.abs(misses).ravel()
    order = jnp.argsort(sizes)

    def improve(_: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        _, probability, density = state
        p_gross = LogMixture.of(probability, jnp.log(density), squares, log_sd).p_gross
        mass = jnp.cumsum(jnp.nan_to_num(p_gross).ravel()[order])
        share = jnp.minimum((mass[-1] + 1) / (present.sum() + 20), _MOST_PROBABLE)
        # Half of a flat distribution lies within a quarter of its width of the middle.
        width = jnp.maximum(4 * sizes[order[jnp.argmax(mass >= mass[-1] / 2)]], narrowest)
        return (
            p_gross,
            jnp.where(fit_probability, share, probability),
            jnp.where(fit_density & (mass[-1] > 0), 1 / width, density),
        )

    density = jnp.where(jnp.isnan(density), 1 / narrowest, density)
    return jax.lax.fori_loop(
        0, _EM_STEPS, improve, (squares, probability.astype(sds.dtype), density)
    )
