"""The exact analysis of a few observations, and its error at any points (Purser 1989, eq. 3)."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import solve_triangular

from vqc._pytree import compiled
from vqc.covariance.vecchia import local_matrix
from vqc.kernels.base import Kernel


class Box(NamedTuple):
    """`scale` is one over the observations' sds, and zero for those that do not count."""

    kernel: Kernel
    points: Array
    scale: Array
    factor: Array
    whitened: Array | None

    def at(self, points: Any, joint: bool = False, rows: int = 256) -> tuple[Any, np.ndarray]:
        """`evaluate` on the host, so many `rows` at a time, which shares one compilation."""
        count = len(points)
        filled = np.resize(points, (-(-count // rows) * rows, points.shape[1]))
        chunks = np.split(filled, 1 if joint else len(filled) // rows)
        parts = [jax.device_get(evaluate(self, chunk, joint)) for chunk in chunks]
        increment, error = jax.tree.map(lambda *x: np.concatenate(x)[:count], *parts)
        return increment, error[:, :count] if joint else error


@compiled
def factorise(kernel: Kernel, points: Any, scale: Any, omb: Any = None, total: Any = None) -> Box:
    """`omb` may have a row for each of several fields. `total` is the kernel plus that of any
    errors that the observations share."""
    matrix = local_matrix(total or kernel, points, jnp.arange(len(points)), scale, 1.0)
    factor = jax.lax.linalg.cholesky(matrix, symmetrize_input=False)
    if omb is None:
        return Box(kernel, points, scale, factor, None)
    scaled = jnp.broadcast_to(scale, omb.shape) * omb
    return Box(kernel, points, scale, factor, solve_triangular(factor, scaled.T, lower=True).T)


@compiled
def evaluate(box: Box, points: Any, joint: bool = False) -> tuple[Any, Array]:
    """The increments, and their errors' variances or, if `joint`, their covariances."""
    seen = box.kernel.matrix(points, box.points) * box.scale[None]
    explained = solve_triangular(box.factor, seen.T, lower=True)
    if joint:
        left = box.kernel.matrix(points, points) - explained.T @ explained
    else:
        left = jnp.maximum(box.kernel.variance(points) - jnp.sum(explained**2, axis=0), 0)
    return None if box.whitened is None else box.whitened @ explained, left
