"""The exact analysis of a small network, by the host's LAPACK.

The kernel is compiled once, for one tile of its matrix, and that program serves every size and
every step. `box.py` would compile it again for each, which takes longer than the analysis.
"""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from vqc._core.compiling.jit import compiled
from vqc._core.padding import padded
from vqc._core.parallel.threads import in_parallel, one_blas_thread
from vqc.covariance.factors import inverse_root
from vqc.kernels.base import Kernel

TILE = 256


class HostBox(NamedTuple):
    """The factorised analysis of some observations, with the methods of a `Box`."""

    kernel: Kernel
    points: np.ndarray
    root: np.ndarray  # of the precision of the observations, lower triangular
    whitened: np.ndarray

    @classmethod
    def of(cls, matrix: Any, kernel: Kernel, points: Any, scale: Any, omb: Any) -> "HostBox":
        """Factorise `matrix`: the kernel's, plus that of any errors that the points share."""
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
        """Multiply by the root in bands, which skips most of the triangle's zeros."""
        ends = range(TILE, len(self.root) + TILE, TILE)
        return np.vstack([self.root[end - TILE : end, :end] @ seen[:, :end].T for end in ends])


def covariances(kernel: Kernel, rows: np.ndarray, columns: np.ndarray | None = None) -> np.ndarray:
    """The kernel's matrix between two sets of points, or of one set with itself."""
    matrix = np.empty((len(rows), len(rows if columns is None else columns)), rows.dtype)

    def fill(first: int) -> None:
        own = slice(first, last := first + TILE)
        if columns is None:
            matrix[own, :last] = strip(kernel, rows[own], rows[:last])[0]
            matrix[:first, own] = matrix[own, :first].T
        else:
            matrix[own] = strip(kernel, rows[own], columns)[0]

    fill(0)  # alone, or each thread would compile the tile
    in_parallel(fill, reversed(range(TILE, len(rows), TILE)))
    return matrix


def strip(kernel: Kernel, rows: np.ndarray, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The matrix of at most a tile of rows, and their variances."""
    own, firsts = padded(rows, TILE), range(0, len(columns), TILE)
    tiles = [_tile(kernel, own, padded(columns[i : i + TILE], TILE)) for i in firsts]
    matrix = np.hstack([np.asarray(tile) for tile, _ in tiles])
    return matrix[: len(rows), : len(columns)], np.asarray(tiles[0][1])[: len(rows)]


@compiled
def _tile(kernel: Kernel, rows: Array, columns: Array) -> tuple[Array, Array]:
    return kernel.matrix(rows, columns).astype(rows.dtype), kernel.variance(rows).astype(rows.dtype)
