"""Trends that gross errors do not disturb. On the host."""

import numpy as np

from vqc.spatial.neighbours import nearest

_NEIGHBOURS = 8
_FEWEST_PAIRS = 20


def local_slope(points: np.ndarray, covariate: np.ndarray, values: np.ndarray) -> float | None:
    """The change in value for each unit of the covariate; None if the data cannot tell.

    It is the least-absolute-error slope of the differences between neighbours. A regression on the
    whole network would confuse height with region: mountains may lie in the warm south.
    """
    count = min(_NEIGHBOURS + 1, len(points))
    _, near = nearest(points, points, count)
    run = (covariate[near] - covariate[:, None]).ravel()
    rise = (values[near] - values[:, None]).ravel()
    run, rise = run[run != 0], rise[run != 0]
    if len(run) < _FEWEST_PAIRS:
        return None
    # The cap stops one wrong covariate from outvoting the rest.
    weights = np.minimum(np.abs(run), np.quantile(np.abs(run), 0.9))
    low, slope, high = np.quantile(
        rise / run, [0.25, 0.5, 0.75], weights=weights, method="inverted_cdf"
    )
    independent = weights.sum() ** 2 / (weights @ weights) / _NEIGHBOURS
    return float(slope) if abs(slope) >= 2 * (high - low) / np.sqrt(independent) else None


def explained_by_earlier(columns: np.ndarray) -> np.ndarray:
    """The share of each column's variance that a constant and the columns before it explain."""
    basis, shares = np.empty((len(columns), 0)), []
    for column in (columns - columns.mean(axis=0)).T * (np.ptp(columns, axis=0) > 0)[:, None]:
        rest = column - basis @ (column @ basis)
        shares.append(1 - rest @ rest / (column @ column) if column.any() else 1.0)
        if shares[-1] < 1 - 1e-12:
            basis = np.column_stack([basis, rest / np.linalg.norm(rest)])
    return np.array(shares)
