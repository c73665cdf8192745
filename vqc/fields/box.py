"""The exact analysis of a few observations, and its error at any points (Purser 1989, eq. 3)."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import solve_triangular

from vqc._core.compiling.jit import compiled
from vqc._core.padding import Missing, coarse_bucket, padded
from vqc._core.parallel.batches import in_chunks
from vqc.covariance.vecchia import local_matrix
from vqc.kernels.base import Kernel

_TARGETS_A_CALL = 256


class Box(NamedTuple):
    """The factorised analysis of some observations.

    `scale` is one over the observations' sds, and zero for those left out.
    """

    kernel: Kernel
    points: Array
    scale: Array
    factor: Array
    whitened: Array

    @classmethod
    def of(cls, kernel: Kernel, points: Any, scale: Any, omb: Any) -> "Box":
        """Call `factorise` on NumPy arrays."""
        points, scale, columns = padded((points, Missing(scale, 0), Missing(omb.T, 0)))
        return factorise(kernel, points, scale, columns.T)

    def at(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The increments, with the points on their last axis, and their errors' variances."""

        def chunk(points: np.ndarray) -> tuple[Any, Any]:
            increment, variance = jax.device_get(evaluate(self, points))
            return increment.T, variance

        increment, variance = in_chunks(chunk, points, _TARGETS_A_CALL)
        return increment.T, variance

    def jointly(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The increments, and their errors' covariances."""
        count, more = len(points), padded(points, coarse_bucket(len(points), len(self.points)))
        increment, error = jax.device_get(evaluate(self, more, True))
        return increment[..., :count], error[:count, :count]


@compiled
def factorise(kernel: Kernel, points: Any, scale: Any, omb: Any, total: Any = None) -> Box:
    """Factorise I + S K S, and whiten `omb`, which may have a row for each of several fields.

    `total` is the kernel plus that of any errors that the observations share.
    """
    matrix = local_matrix(total or kernel, points, jnp.arange(len(points)), scale, 1.0)
    factor = jax.lax.linalg.cholesky(matrix, symmetrize_input=False)
    scaled = jnp.broadcast_to(scale, omb.shape) * omb
    return Box(kernel, points, scale, factor, solve_triangular(factor, scaled.T, lower=True).T)


@compiled
def evaluate(box: Box, points: Any, joint: bool = False) -> tuple[Array, Array]:
    """The increments, and their errors' variances or, if `joint`, their covariances."""
    seen = box.kernel.matrix(points, box.points) * box.scale[None]
    explained = solve_triangular(box.factor, seen.T, lower=True)
    if joint:
        left = box.kernel.matrix(points, points) - explained.T @ explained
    else:
        left = jnp.maximum(box.kernel.variance(points) - jnp.sum(explained**2, axis=0), 0)
    return box.whitened @ explained, left
