"""Covariances held as explicit matrices."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from vqc._core.arrays import concrete, epsilon
from vqc._core.checks import finite
from vqc._core.records import assign, record, replace, static
from vqc.covariance.base import Covariance
from vqc.covariance.factors import (
    cholesky,
    correlation_eigenvalues,
    not_definite,
    semidefinite_root,
)
from vqc.errors import InputError

_SMALL = 256


@record
class Dense(Covariance):
    """A covariance given by its full matrix.

    Args:
        matrix: Symmetric and positive definite, of shape (n, n).
        semidefinite: Accept a singular matrix, such as an ensemble's. That can serve as B, which an
            analysis never inverts.

    >>> import jax.numpy as jnp, vqc
    >>> B = vqc.Dense([[2.0, 1.0], [1.0, 2.0]])
    >>> print(B.multiply(jnp.array([1.0, 0.0])))
    [2. 1.]
    """

    matrix: Array
    root: Array | None  # set by `prepared`
    semidefinite: bool = static()

    def __init__(self, matrix: ArrayLike, *, semidefinite: bool = False) -> None:
        matrix = square(matrix, "The covariance", " For variances alone, use vqc.Diagonal.")
        if (values := concrete(matrix)) is not None:
            check_symmetric(values)
            _check_definite(values, semidefinite)
        assign(self, matrix=matrix, root=None, semidefinite=semidefinite)

    @property
    def size(self) -> int:
        return self.matrix.shape[-1]

    def dense(self) -> Array:
        return (self.matrix + self.matrix.T) / 2  # so that its gradient is symmetric too

    def multiply(self, x: Array) -> Array:
        return (self.matrix @ x + x @ self.matrix) / 2

    def multiply_sqrt(self, control: Array) -> Array:
        return self._root() @ control

    def diagonal(self) -> Array:
        return jnp.diag(self.matrix)

    def prepared(self) -> Covariance:
        return replace(self, root=self._root())

    def _root(self) -> Array:
        if self.root is not None:
            return self.root
        return (semidefinite_root if self.semidefinite else cholesky)(self.dense())

    def _require_small(self, operation: str, remedy: str = "") -> None:
        """The matrix is in memory already."""


def check_symmetric(matrix: np.ndarray) -> None:
    sd = np.sqrt(np.abs(np.diag(matrix)))
    excess = np.abs(matrix - matrix.T) - max(1e-6, 100 * epsilon(matrix)) * np.outer(sd, sd)
    if excess.max() > 0:
        i, j = np.unravel_index(excess.argmax(), matrix.shape)
        raise InputError(
            f"The covariance is not symmetric: entry ({i}, {j}) is {matrix[i, j]:g}, but "
            f"({j}, {i}) is {matrix[j, i]:g}. If that is sampling noise, use (C + C.T) / 2."
        )


def _check_definite(matrix: np.ndarray, semidefinite: bool) -> None:
    if not semidefinite:
        try:
            np.linalg.cholesky(matrix)
            return
        except np.linalg.LinAlgError:
            pass
    values = correlation_eigenvalues(matrix)
    if values[0] < -10 * len(matrix) * epsilon(matrix) * values[-1]:
        raise not_definite(matrix, "Check its entries, or use vqc.recondition.")
    if not semidefinite:
        raise not_definite(matrix, "If it is meant to be singular, pass semidefinite=True.")


def square(matrix: Any, name: str, remedy: str = "") -> Array:
    matrix = finite(matrix, name)
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or not matrix.size:
        raise InputError(f"{name} must be a square matrix, not of shape {matrix.shape}.{remedy}")
    return matrix


def held_if_small(covariance: Covariance) -> Covariance:
    """Prepare a covariance for many products. A small one is quickest as an explicit matrix."""
    if covariance.size <= _SMALL and not covariance.is_diagonal:
        return semidefinite(covariance.dense())
    return covariance.prepared()


def semidefinite(matrix: Array) -> Covariance:
    """A prepared `Dense`, without the checks, of a matrix that is known to be a covariance."""
    return assign(object.__new__(Dense), matrix=matrix, root=None, semidefinite=True).prepared()
