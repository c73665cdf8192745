"""A kernel's matrices on the host. They are made of tiles, so one program serves every size."""

import numpy as np
from jax import Array

from vqc._core.compiling.jit import compiled
from vqc._core.parallel.threads import in_parallel
from vqc.kernels.base import Kernel

TILE = 256


def covariances(kernel: Kernel, rows: np.ndarray, columns: np.ndarray | None = None) -> np.ndarray:
    """Between two sets of points, or of one set with itself."""
    matrix = np.empty((len(rows), len(rows if columns is None else columns)), rows.dtype)

    def fill(first: int) -> None:
        own = slice(first, last := first + TILE)
        if columns is None:
            matrix[own, :last] = strip(kernel, rows[own], rows[:last])[0]
            matrix[:first, own] = matrix[own, :first].T
        else:
            matrix[own] = strip(kernel, rows[own], columns)[0]

    in_parallel(fill, reversed(range(0, len(rows), TILE)))
    return matrix


def strip(kernel: Kernel, rows: np.ndarray, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The matrix of at most a tile of rows, and their variances."""
    own, shape = np.resize(rows, (TILE, rows.shape[1])), (TILE, columns.shape[1])
    firsts = range(0, len(columns), TILE)
    tiles = [_tile(kernel, own, np.resize(columns[i : i + TILE], shape)) for i in firsts]
    matrix = np.hstack([np.asarray(tile) for tile, _ in tiles])
    return matrix[: len(rows), : len(columns)], np.asarray(tiles[0][1])[: len(rows)]


@compiled
def _tile(kernel: Kernel, rows: Array, columns: Array) -> tuple[Array, Array]:
    return kernel.matrix(rows, columns).astype(rows.dtype), kernel.variance(rows).astype(rows.dtype)
