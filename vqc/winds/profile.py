"""A smooth profile of the wind with height, as a background where there is no forecast."""

from collections.abc import Callable

import numpy as np
import scipy

from vqc.winds.tracks import medians

_KNOT_SPACING = 300.0  # m
_STIFFNESS = 0.5  # a bend of 2 m/s from knot to knot weighs as much as one aircraft's vote
_CORE = 2.0  # m/s: beyond this, a vote's pull stops growing
_REWEIGHTINGS = 20


def fit_profile(
    winds: np.ndarray, heights: np.ndarray, sources: np.ndarray
) -> Callable[[np.ndarray], np.ndarray]:
    """A penalised cubic spline with Huber's loss, constant beyond the heights reported.

    Each aircraft has one vote in each layer, the median of its reports there.
    """
    keys = np.column_stack([sources, np.round(heights / _KNOT_SPACING)])
    group = np.unique(keys, axis=0, return_inverse=True)[1].ravel()
    votes = medians(np.column_stack([heights, winds]), group)
    low, high = votes[:, 0].min(), votes[:, 0].max()
    knots = low + _KNOT_SPACING * np.arange(-3, (high - low) // _KNOT_SPACING + 5)
    basis = scipy.interpolate.BSpline.design_matrix(votes[:, 0], knots, 3)
    slopes, bends = (np.diff(np.eye(basis.shape[1]), order, axis=0) for order in (1, 2))
    roughness = _STIFFNESS * (bends.T @ bends + 0.05 * slopes.T @ slopes)
    coefficients = np.tile(np.median(votes[:, 1:], axis=0), (basis.shape[1], 1))
    for _ in range(_REWEIGHTINGS):
        misses = np.hypot(*(votes[:, 1:] - basis @ coefficients).T)
        weighted = basis.multiply(_CORE / np.maximum(misses, _CORE)[:, None]).T
        coefficients = np.linalg.solve(
            (weighted @ basis).toarray() + roughness, weighted @ votes[:, 1:]
        )
    spline = scipy.interpolate.BSpline(knots, coefficients, 3)
    return lambda heights: spline(np.clip(heights, low, high))
