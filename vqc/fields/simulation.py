"""Draws of an analysis's error, by analysing simulated observations of a simulated field."""

from collections.abc import Callable

import numpy as np

from vqc._core.parallel.threads import one_blas_thread
from vqc.fields.kriging import LARGEST_EXACT, Kriging
from vqc.fields.lapack import covariances
from vqc.fields.sparse import SparsePrior
from vqc.kernels.base import Kernel

_AT_ONCE = 32


def error_samples(
    kriging: Kriging, targets: np.ndarray, scale: np.ndarray, count: int, rng: np.random.Generator
) -> np.ndarray:
    """Draw errors of the analysis, of shape (count, targets).

    Added to the analysis, they are fields that fit the observations and have the right covariance
    (Journel and Huijbregts 1978).
    """
    stations = len(kriging.points)
    points = np.vstack([kriging.points, targets]).astype(kriging.points.dtype)
    points, place = np.unique(points, axis=0, return_inverse=True)
    colour = _colouring(kriging.kernel, points)
    errors = []
    for _ in range(0, count, _AT_ONCE):
        white = rng.normal(size=(_AT_ONCE, len(points))).astype(points.dtype)
        fields = colour(white)[:, place.ravel()]
        noise = rng.normal(size=(_AT_ONCE, stations)) / np.where(scale > 0, scale, np.inf)
        analysed = kriging.at(targets, scale, fields[:, :stations] + noise).mean
        errors.append(fields[:, stations:] - analysed)
    return np.vstack(errors)[:count]


def _colouring(kernel: Kernel, points: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """A function from rows of white noise to rows with the kernel's covariance."""
    if len(points) <= LARGEST_EXACT:
        # Smooth kernels make the matrix singular, so Cholesky will not do.
        # The eigenvalues are the correlations', or rounding would lose a part with a small sd.
        matrix = covariances(kernel, points)
        sd = np.sqrt(np.diag(matrix))
        units = np.where(sd > 0, sd, 1)
        variances, axes = np.linalg.eigh(matrix / units[:, None] / units)
        return lambda white: white @ axes * np.sqrt(np.maximum(variances, 0)) @ axes.T * sd
    with one_blas_thread():
        return SparsePrior(kernel, points, 80).factorised().colour
