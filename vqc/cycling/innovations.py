"""What a run's innovations say of it: whether they are white, and whether it has lost track."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy

_FEWEST_CYCLES = 10  # with pairs, for a lag to be judged
_LEAST_SPELL = 10  # observation times, or a twentieth of them, over which a run counts as lost
_FAR, _WIDE = 3.0, 1.4  # times the innovations' expected size
_UNUSUAL = 1.8  # times their size in the run's better spells
_MEDIAN = 0.6745  # of |z|, for a Gaussian
_PERSISTENT = 0.3  # the mean product of successive signs, for a correlation of 0.45
_SURE = 4.0  # standard errors


class Whiteness(NamedTuple):
    """The `correlations` at lags of 1, 2, … cycles, their `errors` if white, and a `p_value`."""

    correlations: np.ndarray
    errors: np.ndarray
    p_value: float


def whiteness(
    innovations: np.ndarray, times: np.ndarray, places: np.ndarray, shift: int, lags: int
) -> Whiteness:
    """Of innovations over their sds, each with the number of its time and of its place.

    Each is paired with any at the same place, a whole number of cycles of `shift` times later. The
    errors come from the scatter between cycles, so they allow for correlation in space.
    """
    shape = times.max() + 1 + lags * shift, places.max() + 1
    sums, counts = (
        scipy.sparse.csr_array((each, (times, places)), shape)
        for each in (innovations, np.ones(len(times)))
    )
    means, last = sums.multiply(counts.power(-1)).tocsr(), times.max() + 1
    squares, present = means.power(2), counts.sign()
    correlations, errors = np.full((2, lags), np.nan)
    for lag in range(lags):
        later = slice((lag + 1) * shift, (lag + 1) * shift + last)
        products = np.bincount(np.arange(last) // shift, means[:last].multiply(means[later]).sum(1))
        first, second = (
            squares[:last].multiply(present[later]),
            present[:last].multiply(squares[later]),
        )
        if np.count_nonzero(products) >= _FEWEST_CYCLES:
            size = np.sqrt(first.sum() * second.sum())
            correlations[lag], errors[lag] = products.sum() / size, np.linalg.norm(products) / size
    scores = (correlations / errors)[~np.isnan(errors)]
    p_value = float(scipy.special.chdtrc(len(scores), scores @ scores)) if scores.size else np.nan
    return Whiteness(correlations, errors, p_value)


def spell_of(times: int) -> int:
    return min(times, max(_LEAST_SPELL, times // 20))


def lost_times(innovations: np.ndarray) -> np.ndarray:
    """Which times lie in a spell when the filter has diverged. Each row is over its expected sd.

    In such a spell most innovations are over 3 times their expected size. Or they do what a
    wrong R would not make them: most are over 1.8 times their size in the run's better spells; or
    over 1.4 times the expected size, and keep their signs from one time to the next. Counts are
    used, so that gross errors do not tell.
    """
    spell, present = spell_of(len(innovations)), ~np.isnan(innovations)

    def in_spells(values: np.ndarray) -> np.ndarray:
        return np.convolve(values.sum(axis=1), np.ones(spell), "valid")

    def mostly(size: float) -> np.ndarray:
        count = in_spells(present)
        return in_spells(np.abs(innovations) > size * _MEDIAN) > (count + _SURE * count**0.5) / 2

    blocks = np.array_split(np.abs(innovations), len(innovations) // spell)
    sizes = [np.nanmedian(block) / _MEDIAN for block in blocks if not np.isnan(block).all()]
    far = min(_FAR, _UNUSUAL * max(np.quantile(sizes or [1], 0.25), 1))
    signs = np.sign(np.where(present, innovations, 0))
    pairs = np.pad(signs[1:] * signs[:-1], ((1, 0), (0, 0)))
    persistent = in_spells(pairs) > _PERSISTENT * in_spells(np.abs(pairs))
    return np.convolve(mostly(far) | (mostly(_WIDE) & persistent), np.ones(spell)) > 0
