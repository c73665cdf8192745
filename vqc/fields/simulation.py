"""Draws of an analysis's error, by analysing simulated observations of a simulated field."""

from typing import Any

import jax
import numpy as np

from vqc._batches import one_blas_thread, with_repeats
from vqc._pytree import compiled
from vqc.covariance.base import Covariance
from vqc.covariance.scattered import Scattered
from vqc.covariance.sparse import SparseScattered
from vqc.fields.joint import prepared
from vqc.fields.kriging import LARGEST_EXACT, Kriging

_AT_ONCE = 32


def error_samples(
    kriging: Kriging, targets: np.ndarray, scale: np.ndarray, count: int, rng: np.random.Generator
) -> np.ndarray:
    """Of shape (count, targets). Added to the analysis, they are fields that fit the observations
    and have the right covariance (Journel and Huijbregts 1978)."""
    stations = len(kriging.points)
    points = np.vstack([kriging.points, targets]).astype(kriging.points.dtype)
    points, place = np.unique(points, axis=0, return_inverse=True)
    points = points[with_repeats(len(points))]
    kind: Any = Scattered if len(points) <= LARGEST_EXACT else SparseScattered
    with one_blas_thread():
        prior = prepared(kind(kriging.kernel, points))
    errors = []
    for _ in range(0, count, _AT_ONCE):
        white = rng.normal(size=(_AT_ONCE, len(points))).astype(points.dtype)
        fields = np.asarray(_coloured(prior, white))[:, place.ravel()]
        noise = rng.normal(size=(_AT_ONCE, stations)) / np.where(scale > 0, scale, np.inf)
        analysed = kriging.at(targets, scale, fields[:, :stations] + noise).mean
        errors.append(fields[:, stations:] - analysed)
    return np.vstack(errors)[:count]


@compiled
def _coloured(covariance: Covariance, white: Any) -> Any:
    return jax.vmap(covariance.multiply_sqrt)(white)
