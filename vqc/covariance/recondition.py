"""Making an estimated covariance fit for use (Weston 2011, eqs. 5 to 8)."""

from typing import Any, Literal, get_args

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from vqc._core.arrays import concrete, epsilon, precise
from vqc._core.checks import checked, one_of, positive
from vqc._core.compiling.jit import compiled
from vqc.covariance.dense import square
from vqc.errors import InputError

Method = Literal["ridge", "minimum-eigenvalue", "doubling"]

_REPAIRED = 1e-6  # of the greatest eigenvalue


def recondition(
    matrix: Any,
    condition: ArrayLike | None = None,
    method: Method = "ridge",
    *,
    inflation: ArrayLike = 1.0,
) -> Array:
    """Repair a covariance matrix, and lower its condition number (Weston 2011, eqs. 5 to 8).

    The condition number is the greatest eigenvalue over the least. A high one slows a minimisation,
    and magnifies errors in the matrix.

    It takes the symmetric part. If that is not positive definite, its least eigenvalues are raised
    to a millionth of the greatest. A matrix already under `condition` is then left alone. The
    result is differentiable, also at repeated eigenvalues.

    A repair alone works on the correlations, so it does not depend on units. A condition number
    does: if the variables have different units, recondition their correlations.

    Args:
        matrix: Of shape (n, n).
        condition: The highest condition number wanted. With None, the matrix is only repaired.
        method: "ridge" adds just enough to the diagonal. "doubling" adds the least eigenvalue to
            it, again and again. "minimum-eigenvalue" raises only the least eigenvalues.
        inflation: A factor on the result, so that each sd grows by its square root.

    >>> import numpy as np, vqc
    >>> singular = [[2.0, 0.0], [0.0, 0.0]]
    >>> print(np.array(vqc.recondition(singular, 4, "minimum-eigenvalue")).round(3))
    [[2.  0. ]
     [0.  0.5]]
    """
    one_of(method, "method", get_args(Method))
    matrix = square(matrix, "The matrix")
    if (known := concrete(matrix)) is not None:
        if np.linalg.eigvalsh(known + known.T)[-1] <= 0:
            raise InputError("The matrix has no positive eigenvalue, so it is no covariance.")
        if np.triu(known, 1).any() != np.tril(known, -1).any():
            raise InputError(
                "The matrix is triangular: half of a covariance, or its factor. Give the whole."
            )
    if condition is not None:
        condition = checked(
            condition,
            "The condition number",
            "finite and above 1",
            lambda k: (k > 1) & (k < np.inf),
        )
    return _recondition(matrix, condition, method, positive(inflation, "inflation"))


@compiled
def _recondition(matrix: Array, condition: Array | None, method: Method, inflation: Array) -> Array:
    matrix = (matrix + matrix.T) / 2
    units = _sd_products(matrix) if condition is None else 1
    least, greatest = _extremes(matrix / units)
    rounding = len(matrix) * epsilon(matrix)
    broken = least <= rounding * greatest
    least = jnp.where(broken, max(_REPAIRED, 10 * rounding) * greatest, least)
    result = jnp.where(broken, units * _floored(matrix / units, least), matrix)
    if condition is not None:
        condition = condition.astype(matrix.dtype)
        needed = jnp.maximum((greatest - condition * least) / (condition - 1), 0)  # eq. 8
        if method == "minimum-eigenvalue":
            result = jnp.where(needed > 0, _floored(matrix, greatest / condition), result)
        else:
            if method == "doubling":
                needed = least * (2 ** jnp.ceil(jnp.log2(1 + needed / least)) - 1)
            result += needed * jnp.eye(len(matrix), dtype=matrix.dtype)
    return inflation.astype(matrix.dtype) * (result + result.T) / 2


def _sd_products(matrix: Array) -> Array:
    """The outer product of the sds. A variance that is not positive counts as the largest."""
    variances = jnp.diagonal(matrix)
    sd = jnp.sqrt(jnp.where(variances > 0, variances, jnp.max(jnp.abs(matrix))))
    return jnp.outer(sd, sd)


def _extremes(matrix: Array) -> tuple[Array, Array]:
    """The least and the greatest eigenvalue. Where several tie, the slope is their mean's."""
    fixed = jax.lax.stop_gradient(matrix)
    values, vectors = jnp.linalg.eigh(fixed)
    changes = jnp.sum(vectors * ((matrix - fixed) @ vectors), axis=0)

    def at(value: Array) -> Array:
        tied = jnp.abs(values - value) <= 100 * epsilon(matrix) * values[-1]
        return value + jnp.mean(changes, where=tied)

    return at(values[0]), at(values[-1])


@jax.custom_jvp
def _floored(matrix: Array, level: Array) -> Array:
    values, vectors = jnp.linalg.eigh(matrix)
    return matrix + (vectors * jnp.maximum(level - values, 0)[None, :]) @ vectors.T


@_floored.defjvp
@precise
def _floored_jvp(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    # By divided differences, since the derivative of eigh is NaN at repeated eigenvalues.
    (matrix, level), (change, rise) = primals, tangents
    values, vectors = jnp.linalg.eigh(matrix)
    low, raised = values < level, jnp.maximum(values, level)
    across = low[:, None] != low[None, :]
    gaps = jnp.where(across, values[:, None] - values[None, :], 1)
    slopes = jnp.where(across, (raised[:, None] - raised[None, :]) / gaps, ~low[:, None])
    rotated = slopes * (vectors.T @ change @ vectors) + jnp.diag(low.astype(matrix.dtype)) * rise
    return _floored(matrix, level), vectors @ rotated @ vectors.T


def with_unit_diagonal(matrix: np.ndarray, condition: float | None, method: Method) -> np.ndarray:
    """Rescale to correlations and recondition in turn, since each partly undoes the other."""
    for _ in range(200):
        matrix = correlation_of(matrix)
        if condition is None or np.linalg.cond(matrix) <= condition * (1 + 1e-9):
            break
        matrix = np.asarray(recondition(matrix, condition, method))
    return matrix


def correlation_of(matrix: Any) -> np.ndarray:
    """The correlations of a covariance matrix; NaN where a variance is not positive."""
    variances = np.diag(matrix)
    sd = np.sqrt(np.where(variances > 0, variances, np.nan))
    return np.asarray(matrix) / np.outer(sd, sd)
