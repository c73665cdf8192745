"""How new reports will fall about an analysis, learnt from its leave-one-out departures.

Each departure is divided by the sd that the analysis expects of it. If its statistics were right,
the results would be standard normal everywhere. What they are instead corrects it in two ways: by
a factor that follows their size nearby, and by their shape once that factor is taken out.
"""

import itertools
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import scipy

from vqc.spatial.neighbours import nearest, nearest_others

FEWEST = 20
_SCORES = np.linspace(-6, 6, 121)  # of a standard normal, at which quantiles are tabulated
_NEIGHBOURS, _PRIOR_COUNTS = (12, 24, 48), (1.0, 3.0, 10.0, 30.0)
_SUPPORT = 2.0  # the gain in log-likelihood that a local factor must bring
_HALF_TRUSTED = 100  # departures, at which their own quantiles count as much as Student's
# Where the departures' size changes across the map, a large one may be from a rough spot that is
# too small to be seen. So it is judged gross only against tails as heavy as these.
_ROUGH_FREEDOM, _MOST_FREEDOM = 2.3, 200.0
_MOST_FITTED, _AT_ONCE = 10_000, 50_000
_LARGEST = 5.0  # times the mean size: what one departure may count for in a local factor


class _Tails(NamedTuple):
    """Student's t for good reports, mixed with gross errors."""

    scale: float
    freedom: float
    share: float

    def densities(self, z: np.ndarray, gross: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        n = self.freedom
        peak = (
            np.exp(scipy.special.gammaln((n + 1) / 2) - scipy.special.gammaln(n / 2))
            / np.sqrt(n * np.pi)
            / self.scale
        )
        good = peak * (1 + (z / self.scale) ** 2 / n) ** (-(n + 1) / 2)
        return (1 - self.share) * good + 1e-300, self.share * gross

    def p_good(self, z: np.ndarray, gross: np.ndarray) -> np.ndarray:
        good, bad = self.densities(z, gross)
        return good / (good + bad)

    @classmethod
    def fitted(
        cls, z: np.ndarray, gross: np.ndarray, most_freedom: float = _MOST_FREEDOM
    ) -> "_Tails":
        def of(x: np.ndarray) -> "_Tails":
            return cls(np.exp(x[0]), 1 / x[1], x[2])

        def cost(x: np.ndarray) -> float:
            return -float(np.mean(np.log(sum(of(x).densities(z, gross)))))

        start = np.log(max(1.4 * np.median(np.abs(z)), 0.02))
        bounds = (np.log(0.02), None), (1 / most_freedom, 0.5), (0, 0.4 * gross.any())
        first = [start, max(0.15, 1 / most_freedom), 0.03 * gross.any()]
        return of(scipy.optimize.minimize(cost, first, bounds=bounds).x)


class _Surroundings(NamedTuple):
    """Sums over the departures near each of some places."""

    weight: np.ndarray
    size: np.ndarray
    variance: np.ndarray

    def factor(self, prior_count: float) -> np.ndarray:
        return (self.size + prior_count) / (self.weight + prior_count)


class ErrorSpread(NamedTuple):
    """The distribution of a new good report minus the analysis, at each of some places."""

    learnt: np.ndarray  # the factor on the departures' own shape
    gaussian: np.ndarray  # and on a standard normal
    shape: np.ndarray  # its quantiles, at the normal scores

    def quantile(self, score: Any) -> np.ndarray:
        """The quantile at the probability that a standard normal has of being below `score`."""
        return self.learnt * np.interp(score, _SCORES, self.shape) + self.gaussian * score

    def chance_above(self, departure: np.ndarray) -> np.ndarray:
        score, step = np.zeros_like(self.learnt), _SCORES[-1]
        for _ in range(24):
            step /= 2
            score += step * np.sign(departure - self.quantile(score))
        return scipy.special.ndtr(-score)


@dataclass(frozen=True)
class Calibration:
    space: np.ndarray
    sums: np.ndarray  # for each departure, its part in `_Surroundings`
    neighbours: int
    prior_count: float
    shape: np.ndarray
    scale: float  # of the Gaussian that has the good departures' variance

    @classmethod
    def of(
        cls,
        space: np.ndarray,
        misses: np.ndarray,
        sd: np.ndarray,
        gross_density: float,
        sound: Any = True,
    ) -> "Calibration":
        """Learn the calibration. With fewer than `FEWEST` departures, keep the Gaussian.

        Args:
            space: Coordinates in which nearer reports are more alike.
            gross_density: One over the width of the gross errors; 0 if there are none.
            sound: False for the departures that are known to be wrong.
        """
        z, gross = np.clip(misses / sd, -1e6, 1e6), gross_density * sd
        if len(z) < FEWEST:
            return cls(space, np.column_stack([0 * z + 1, 0 * z + 1, sd**2]), 1, 1.0, _SCORES, 1.0)
        rows = np.random.default_rng(0).permutation(np.flatnonzero(sound & (z == z)))[:_MOST_FITTED]
        tails = _Tails.fitted(z[rows], gross[rows])
        size = np.minimum(np.abs(z), _LARGEST * 1.2 * tails.scale)
        distance, index = _others(space, rows, _NEIGHBOURS[-1] + 1)

        def cost(factor: np.ndarray) -> float:
            own, bad = tails.densities(z[rows] / factor, gross[rows])
            return -np.sum(np.log(own / factor + bad))

        for freedom in (_ROUGH_FREEDOM, _MOST_FREEDOM):
            good = sound * _Tails.fitted(z[rows], gross[rows], freedom).p_good(z, gross) + 1e-6
            typical = max(np.average(size, weights=good), 0.02)
            sums = good[:, None] * np.column_stack([0 * z + 1, size / typical, sd**2])
            near = {k: _around(sums, distance[:, : k + 1], index[:, : k + 1]) for k in _NEIGHBOURS}
            options = itertools.product(_NEIGHBOURS, _PRIOR_COUNTS)
            factors = {(k, prior): near[k].factor(prior) for k, prior in options}
            (count, prior), factor = min(factors.items(), key=lambda each: cost(each[1]))
            if cost(factor) < cost(np.ones(len(rows))) - _SUPPORT:
                break
        else:
            prior, factor = 1e12, np.ones(len(rows))
        shape = _shape(z[rows] / factor, gross[rows] * factor, freedom)
        scale = max(np.sqrt(np.average(size**2, weights=good)), 0.02)
        return cls(space, sums, count, prior, shape, scale)

    def at(self, places: np.ndarray, sd: np.ndarray, own: np.ndarray | None = None) -> ErrorSpread:
        """The spread of a new report's error at each place, where the analysis expects `sd`.

        If the places are reports, `own` has their indices, and none has a say in its own factor.

        Leave-one-out departures say little of errors far larger than their own, as in a void. So
        the share of the variance that is beyond theirs stays Gaussian.
        """
        count, factor, share = min(self.neighbours + 1, len(self.space)), 0 * sd, 0 * sd
        for start in range(0, len(places), _AT_ONCE):
            rows = slice(start, start + _AT_ONCE)
            if own is None:
                near = _around(self.sums, *nearest(self.space, places[rows], count, 0.3))
            else:
                near = _around(self.sums, *_others(self.space, own[rows], count))
            factor[rows] = near.factor(self.prior_count)
            share[rows] = np.minimum(np.sqrt(near.variance / near.weight) / sd[rows], 1)
        return ErrorSpread(share * factor * sd, (1 - share) * self.scale * sd, self.shape)


def _others(space: np.ndarray, rows: np.ndarray, count: int) -> tuple[np.ndarray, ...]:
    """The distances and indices of each row's neighbours, but for itself and the nearest, whose
    departure mirrors its own."""
    first = int(len(space) >= FEWEST)
    return tuple(x[:, first:] for x in nearest_others(space, rows, count + 1, 0.3))


def _around(sums: np.ndarray, distance: np.ndarray, index: np.ndarray) -> _Surroundings:
    """The weights fall to nothing at the last neighbour, so the sums jump nowhere."""
    weights = 1 - (distance / (distance[:, -1:] * (1 + 1e-3) + 1e-100)) ** 2
    return _Surroundings(*(np.sum(weights * column[index], axis=1) for column in sums.T))


def _shape(z: np.ndarray, gross: np.ndarray, most_freedom: float) -> np.ndarray:
    """The good departures' quantiles, drawn towards Student's where they are few."""
    tails, z, gross = _Tails.fitted(z, gross), np.sort(z), gross[np.argsort(z)]
    good, chances = (
        _Tails.fitted(z, gross, most_freedom).p_good(z, gross),
        scipy.special.ndtr(_SCORES),
    )
    # As in conformal prediction, n departures part the line into n + 1 equally likely pieces.
    own = np.interp(chances, (np.cumsum(good) + (1 - good) / 2) / (good.sum() + 1), z)
    student = tails.scale * scipy.special.stdtrit(tails.freedom, chances)
    beyond = good.sum() * 40 * np.minimum(chances, 1 - chances)  # as if each were the 2.5% point
    trust = beyond / (beyond + _HALF_TRUSTED)
    shape = trust * own + (1 - trust) * student
    # However one-sided the departures are, an interval holds the analysis itself.
    ends = np.interp([-1, 1], _SCORES, shape := np.maximum.accumulate(shape))
    return shape - np.clip(0, *ends)
