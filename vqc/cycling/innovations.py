"""Whether a run's innovations are white, as they are if its statistics and its model are right."""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.stats import chi2

_FEWEST_CYCLES = 10  # with pairs, for a lag to be judged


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
        sparse.csr_array((each, (times, places)), shape)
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
    p_value = float(chi2.sf(scores @ scores, len(scores))) if scores.size else np.nan
    return Whiteness(correlations, errors, p_value)
