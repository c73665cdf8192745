"""The exact analysis of a few observations, and its error at any points (Purser 1989, eq. 3)."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import solve_triangular

from vqc._core.compiling.jit import compiled
from vqc._core.padding import filled, with_repeats
from vqc._core.parallel.batches import in_chunks
from vqc._core.parallel.threads import in_parallel, one_blas_thread
from vqc.covariance.factors import inverse_root
from vqc.covariance.vecchia import local_matrix
from vqc.kernels.base import Kernel
from vqc.kernels.matrices import TILE, covariances, strip


class Box(NamedTuple):
    """On a device. `scale` is one over the observations' sds, and zero for those left out."""

    kernel: Kernel
    points: Array
    scale: Array
    factor: Array
    whitened: Array

    @classmethod
    def of(cls, kernel: Kernel, points: Any, scale: Any, omb: Any) -> "Box":
        """`factorise`, at a round size."""
        rows = points[with_repeats(len(points))], filled(scale, 0), filled(omb.T, 0).T
        return factorise(kernel, *rows)

    def at(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The increments, with the points on their last axis, and their errors' variances."""

        def chunk(points: np.ndarray) -> tuple[Any, Any]:
            increment, variance = jax.device_get(evaluate(self, points))
            return increment.T, variance

        increment, variance = in_chunks(chunk, points, TILE)
        return increment.T, variance

    def jointly(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The increments, and their errors' covariances."""
        count = len(points)
        more = np.resize(points, (-(-count // TILE) * TILE, points.shape[1]))
        increment, error = jax.device_get(evaluate(self, more, True))
        return increment[..., :count], error[:count, :count]


class HostBox(NamedTuple):
    """The same by the host's LAPACK, for one box alone. Its size then compiles nothing."""

    kernel: Kernel
    points: np.ndarray
    root: np.ndarray  # of the precision of the observations, lower triangular
    whitened: np.ndarray

    @classmethod
    def of(cls, matrix: Any, kernel: Kernel, points: Any, scale: Any, omb: Any) -> "HostBox":
        """`matrix` is the kernel's at the points, with any errors that the observations share."""
        with one_blas_thread():
            root = inverse_root(matrix, scale) * scale
            return cls(kernel, points, root, omb @ root.T)

    def at(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        def chunk(first: int) -> tuple[np.ndarray, np.ndarray]:
            seen, variance = strip(self.kernel, points[first : first + TILE], self.points)
            explained = self._explained(seen)
            left = variance - np.einsum("ij,ij->j", explained, explained)
            return self.whitened @ explained, np.maximum(left, 0)

        increments, variances = zip(*in_parallel(chunk, range(0, len(points), TILE)), strict=True)
        return np.hstack(increments), np.hstack(variances)

    def jointly(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        explained = self._explained(covariances(self.kernel, points, self.points))
        left = covariances(self.kernel, points) - explained.T @ explained
        return self.whitened @ explained, left

    def _explained(self, seen: np.ndarray) -> np.ndarray:
        """By bands, which skips most of the triangle's zeros."""
        ends = range(TILE, len(self.root) + TILE, TILE)
        return np.vstack([self.root[end - TILE : end, :end] @ seen[:, :end].T for end in ends])


@compiled
def factorise(kernel: Kernel, points: Any, scale: Any, omb: Any, total: Any = None) -> Box:
    """`omb` may have a row for each of several fields. `total` is the kernel plus that of any
    errors that the observations share."""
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
