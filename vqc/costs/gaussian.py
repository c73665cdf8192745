"""The two terms of a Gaussian log-density, with derivatives that cost one more factorisation."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular

from vqc._core.arrays import precise

_LARGEST_DIRECT = 400


class Terms(NamedTuple):
    """The terms of a log-density, for a covariance C, a column of Y per case, and a trend X."""

    log_determinant: Array
    squares: Array  # the diagonal of Yᵀ C⁻¹ Y
    cross: Array  # Xᵀ C⁻¹ Y
    gram: Array  # Xᵀ C⁻¹ X


def _products(left: Array, right: Array, trends: int) -> tuple[Array, Array, Array]:
    """The parts of leftᵀ right that Terms holds. The trend's columns come first."""
    against_trend = left[:, :trends].T @ right
    squares = jnp.sum(left[:, trends:] * right[:, trends:], axis=0)
    return squares, against_trend[:, trends:], against_trend[:, :trends]


def _factorised(
    matrix: Array, columns: Array, trends: int, given: int
) -> tuple[Terms, Array, Array]:
    # LAPACK reads by columns. The transpose is the same matrix, and saves XLA copies of it.
    factor = jax.lax.linalg.cholesky(matrix.T, symmetrize_input=False)
    white = solve_triangular(factor, columns, lower=True)
    log_determinant = 2 * jnp.sum(jnp.log(jnp.diagonal(factor)[given:]))
    return whitened_terms(log_determinant, white[given:], trends), factor, white


def whitened_terms(log_determinant: Array, white: Array, trends: int) -> Terms:
    return Terms(log_determinant, *_products(white, white, trends))


@functools.partial(jax.custom_jvp, nondiff_argnums=(2, 3))
def gaussian_terms(matrix: Array, columns: Array, trends: int, given: int) -> Terms:
    """The `Terms` of the density of the later rows, given the first `given`."""
    return _factorised(matrix, columns, trends, given)[0]


@gaussian_terms.defjvp
@precise
def _gaussian_terms_jvp(
    trends: int, given: int, primals: tuple[Array, Array], changes: tuple[Array, Array]
) -> tuple[Terms, Terms]:
    # Autodiff through a Cholesky factor is several times slower than d log det C = tr(C⁻¹ dC).
    terms, factor, white = _factorised(*primals, trends, given)
    size, width = white.shape
    change, column_change = changes
    if given:
        own = jnp.eye(size, size - given, -given, dtype=factor.dtype)
        known = jnp.where(jnp.arange(size)[:, None] < given, white, 0)
        solved = solve_triangular(factor, jnp.hstack([white, known, own]), lower=True, trans=1)
        joint, earlier, rows = jnp.split(solved, [width, 2 * width], axis=1)
        precision, parts = rows @ rows.T, [(1, joint), (-1, earlier)]
    else:
        precision = precision_of(factor)
        parts = [(1, solve_triangular(factor, white, lower=True, trans=1))]
    moves = [jnp.zeros_like(term) for term in terms[1:]]
    for sign, solved in parts:
        move = column_change - change @ solved / 2
        both = zip(_products(solved, move, trends), _products(move, solved, trends), strict=True)
        moves = [total + sign * (a + b) for total, (a, b) in zip(moves, both, strict=True)]
    return terms, Terms(jnp.vdot(precision, change), *moves)


def precision_of(factor: Array) -> Array:
    """(L Lᵀ)⁻¹, by halves, which skips the zeros of the triangles as LAPACK's potri does."""
    return _gram(inverse_of(factor))


def inverse_of(factor: Array) -> Array:
    size, half = len(factor), len(factor) // 2
    if size <= _LARGEST_DIRECT:
        return solve_triangular(factor, jnp.eye(size, dtype=factor.dtype), lower=True)
    first, second = inverse_of(factor[:half, :half]), inverse_of(factor[half:, half:])
    corner = -second @ (factor[half:, :half] @ first)
    return jnp.block([[first, jnp.zeros_like(corner.T)], [corner, second]])


def _gram(lower: Array) -> Array:
    half = len(lower) // 2
    if len(lower) <= _LARGEST_DIRECT:
        return lower.T @ lower
    first, corner, second = lower[:half, :half], lower[half:, :half], lower[half:, half:]
    side = second.T @ corner
    return jnp.block([[_gram(first) + corner.T @ corner, side.T], [side, _gram(second)]])
