"""Square roots of explicit matrices."""

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array

from vqc._core.arrays import concrete, epsilon, safe_divide
from vqc._core.derivatives.rules import custom_jvp
from vqc._core.parallel.loops import while_in_strides
from vqc.errors import InputError
from vqc.minimisers.many.small_systems import in_cache, product

_ABOVE_ROUNDING = 8
_SETTLED = 16


def cholesky(matrix: Array) -> Array:
    """The lower factor. An indefinite matrix is an error or, while traced, gives NaN."""
    factor = jnp.linalg.cholesky(matrix)
    diagonal = concrete(jnp.diag(factor))
    if diagonal is not None and not np.all(diagonal > 0):
        raise not_definite(np.asarray(matrix), "It has no inverse: add a vqc.Diagonal to it.")
    return factor


def not_definite(matrix: np.ndarray, remedy: str) -> InputError:
    least, greatest = correlation_eigenvalues(matrix)[[0, -1]]
    return InputError(
        f"The covariance is not positive definite: scaled to unit variances, its eigenvalues run "
        f"from {least:.3g} to {greatest:.3g}. {remedy}"
    )


def correlation_eigenvalues(matrix: np.ndarray) -> np.ndarray:
    """The eigenvalues of the correlations, in ascending order. They do not depend on units."""
    sd = np.sqrt(np.abs(np.diagonal(matrix, 0, -2, -1)))[..., None]
    sd = np.where(sd > 0, sd, 1)
    return np.linalg.eigvalsh(matrix / sd / sd.mT)


def semidefinite_root(matrix: Array) -> Array:
    """S with S Sᵀ = matrix, which may be singular; NaN if it is indefinite.

    It is the root of the correlations, with each row times its sd. The matrix's own eigenvalues
    would lose a variable in small units to the rounding of the others.
    """
    varies = jnp.diagonal(matrix)[:, None] > 0
    sd = jnp.sqrt(jnp.where(varies, jnp.diagonal(matrix)[:, None], 1))
    root = sd * symmetric_sqrt(matrix / sd / sd.T)
    # A row with no variance is exactly zero, but keeps its derivative.
    return root - jax.lax.stop_gradient(jnp.where(varies, 0, root))


def _roots(matrix: Array) -> tuple[Array, Array]:
    values, vectors = jnp.linalg.eigh(matrix)
    rounding = epsilon(matrix) * values[-1]
    roots = jnp.sqrt(jnp.where(values > rounding, values, 0))
    return jnp.where(values < -10 * values.size * rounding, jnp.nan, roots), vectors


@custom_jvp
def symmetric_sqrt(matrix: Array) -> Array:
    """The symmetric root of a semidefinite matrix whose entries share their units."""
    roots, vectors = _roots(matrix)
    return (vectors * roots[None, :]) @ vectors.T


@symmetric_sqrt.defjvp
def _symmetric_sqrt_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    root = symmetric_sqrt(*primals)
    return root, _change_of_root(*primals, root, *tangents)


def _change_of_root(matrix: Array, root: Array, change: Array) -> Array:
    """Solves S dS + dS S = dC, since the derivative of eigh is NaN at repeated eigenvalues."""
    roots, vectors = _roots(jax.lax.stop_gradient(matrix))

    def solve(_: object, change: Array) -> Array:
        rotated = vectors.T @ change @ vectors * safe_divide(1, roots[:, None] + roots[None, :])
        return vectors @ rotated @ vectors.T

    return jax.lax.custom_linear_solve(
        lambda change: root @ change + change @ root, change, solve, symmetric=True
    )


@custom_jvp
def root_and_inverse(matrices: Array, floors: Array) -> tuple[Array, Array]:
    """The symmetric roots of (floor · I + matrix), and their inverses; the batch is the last axis.

    The matrices are semidefinite, and the floors positive. Where rounding hides the floor, the
    result is NaN. Newton and Schulz's iteration needs only products, so on a batch of small
    matrices it is several times faster than eigh.
    """
    return in_cache(_newton_schulz, matrices, floors)


def _newton_schulz(matrices: Array, floors: Array) -> tuple[Array, Array]:
    """Iterate to the roots. Each step narrows [least, 1], the spectrum of (inverse · root)^½."""
    identity, eps = jnp.eye(len(matrices), dtype=matrices.dtype)[..., None], epsilon(matrices)
    scale = floors + jnp.sqrt(jnp.sum(matrices**2, axis=(0, 1)))
    scale = jnp.where(_ABOVE_ROUNDING * eps * scale < floors, scale, jnp.nan)

    def improved(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        root, inverse, least = carry
        # The best stretch for that interval. A bolder one would lose the largest to rounding.
        low = jnp.maximum(least, 0.1)
        stretch = jnp.sqrt(3 / (1 + low + low**2))[None, None]
        factor = stretch * (1.5 * identity - stretch**2 / 2 * product(inverse, root))
        factor, least = jax.lax.optimization_barrier(factor), stretch[0, 0] * least
        return product(root, factor), product(factor, inverse), least * (1.5 - least**2 / 2)

    start = (matrices + floors[None, None] * identity) / scale[None, None]
    least = jnp.sqrt(floors / scale - _ABOVE_ROUNDING / 2 * eps)
    root, inverse, _ = while_in_strides(
        lambda carry: jnp.any(carry[2] < 1 - _SETTLED * eps),
        improved,
        (start, identity + 0 * start, least),
        stride=4,
    )
    return root * jnp.sqrt(scale)[None, None], inverse / jnp.sqrt(scale)[None, None]


@root_and_inverse.defjvp
def _root_and_inverse_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple:
    root, inverse = root_and_inverse(*primals)
    identity = jnp.eye(len(root), dtype=root.dtype)[..., None]
    whole, change = (own + floor[None, None] * identity for own, floor in (primals, tangents))
    change = jax.vmap(_change_of_root, -1, -1)(whole, root, change)
    return (root, inverse), (change, -product(inverse, product(change, inverse)))


def unit_noise_factor(matrix: np.ndarray, scale: np.ndarray) -> np.ndarray:
    """On the host, the lower Cholesky factor of I + S K S; NaN if there is none."""
    total = scale[:, None] * matrix * scale
    total.flat[:: len(total) + 1] += 1
    # LAPACK reads by columns, and the transpose is the same matrix.
    (factorise,) = scipy.linalg.get_lapack_funcs(["potrf"], [total])
    factor, failed = factorise(total.T, lower=True, overwrite_a=True)
    return np.full_like(factor, np.nan) if failed else factor


def inverse_root(matrix: np.ndarray, scale: np.ndarray) -> np.ndarray:
    """The inverse of `unit_noise_factor`."""
    factor = unit_noise_factor(matrix, scale)
    (invert,) = scipy.linalg.get_lapack_funcs(["trtri"], [factor])
    return invert(factor, lower=True, overwrite_c=True)[0]
