"""Drawing members and their errors, and rotating them. Members lie along the first axis."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array

from vqc._core.arrays import epsilon, safe_divide
from vqc._core.compiling.layout import in_row_order
from vqc.covariance.base import Covariance
from vqc.minimisers.many.small_systems import solve_if_definite

_CONSTANT = 1e-3  # a step's noise, as a share of a variable's variance


def can_span(members: int, directions: Any) -> Any:
    """Whether the perturbations of so many members can span so many directions."""
    return directions < members


def can_spare(members: int, variables: Any) -> Any:
    """Whether noise that is uncorrelated with so many variables keeps over half its directions."""
    return can_span(members, 2 * variables + 1)


def drawn(key: Array, covariance: Covariance, members: int, dtype: Any) -> Array:
    """Draw perturbations whose mean is zero. With enough members their covariance is exact."""
    exact = can_span(members, covariance.control_size)
    return drawn_apart(key, covariance, 1, jnp.zeros((members, 0), dtype), exact)[:, 0]


def drawn_apart(
    key: Array, covariance: Covariance, count: int, beside: Array, exact: Array | bool
) -> Array:
    """Draw perturbations of shape (members, count, size), whose mean over the members is zero.

    A longer draw begins with the shorter one.

    Args:
        exact: Make their covariance exact, and make them uncorrelated with each other and with the
            columns of `beside`, for as many of the `count` as the members can span.
    """
    members, size = len(beside), covariance.control_size
    noise = jax.random.normal(key, (count * members * size,), beside.dtype)
    noise = jax.lax.optimization_barrier(noise)  # or XLA draws it slowly, in the order below
    noise = noise.reshape(count, members, size).swapaxes(0, 1).reshape(members, -1)
    noise -= noise.mean(axis=0, keepdims=True)
    if not isinstance(exact, jax.Array):
        noise = _orthonormal(noise, beside) if exact else noise
    elif can_span(members, size):
        noise = jax.lax.cond(exact, _orthonormal, lambda noise, _: noise, noise, beside)
    controls = in_row_order(noise.reshape(members * count, -1))
    errors = jax.vmap(covariance.multiply_sqrt)(controls)
    return errors.reshape(members, count, -1).astype(beside.dtype)


def _orthonormal(noise: Array, beside: Array) -> Array:
    """Give the columns unit variance, and no correlation with each other or with `beside`."""
    members = len(noise)
    if beside.size:
        noise = _uncorrelated(noise, beside, passes=2)
    basis, triangle = jnp.linalg.qr(noise[:, :members])
    basis *= jnp.sign(jnp.diag(triangle))[None] * math.sqrt(members - 1)
    return jnp.pad(basis, ((0, 0), (0, noise.shape[1] - basis.shape[1])))


def sparing_constants(errors: Array, states: Array) -> tuple[Array, Array | None]:
    """Remove the model errors' chance correlation with the variables that get next to none.

    Such correlations would wear a parameter's spread away. If the members `can_spare` all the
    variables, all are; if the constants are too many, none is. Also return which were not,
    if any may be.
    """
    (members, size), spread = states.shape, states - states.mean(axis=0, keepdims=True)
    squares = jax.lax.stop_gradient(jnp.sum(spread**2, axis=0))
    if can_spare(members, size):
        return _uncorrelated(errors, spread), None
    spared = jnp.sum(errors[:, 0] ** 2, axis=0) < _CONSTANT * squares
    spared &= can_spare(members, spared.sum())

    def projected() -> Array:
        (chosen,) = jnp.nonzero(spared, size=min(size, members // 2), fill_value=size)
        return _uncorrelated(errors, jnp.take(spread, chosen, axis=1, mode="fill", fill_value=0))

    return jax.lax.cond(spared.any(), projected, lambda: errors), ~spared


def _uncorrelated(errors: Array, columns: Array, passes: int = 1) -> Array:
    """Regress centred columns out of the errors, which keep their expected variance.

    A ridge lets the columns be zero, or depend on each other. A second pass removes what it left.
    """
    # Columns of one length, or a variable in small units would pass for zero.
    lengths = jnp.sqrt(jax.lax.stop_gradient(jnp.sum(columns**2, axis=0)))
    columns, count = columns * safe_divide(1, lengths)[None], columns.shape[1]
    ridge = max(epsilon(columns) ** 0.75, 4 * count * epsilon(columns))
    products = columns.T @ columns + ridge * jnp.eye(count, dtype=columns.dtype)
    inverse = solve_if_definite(products, columns.T)[0]
    for _ in range(passes):
        errors -= jnp.tensordot(columns, jnp.tensordot(inverse, errors, 1), 1)
    freedom = len(errors) - 1
    left = jnp.maximum(freedom - jnp.sum(inverse * columns.T), 1)
    return errors * jnp.sqrt(freedom / left)


def rotated(key: Array, number: Array, members: Array) -> Array:
    """Mix the members by a rotation, which keeps their mean and covariance.

    Left alone, a square-root filter lets one member stray from the rest (Sakov and Oke 2008).
    """
    there, back = (jnp.asarray(each, members.dtype) for each in _mixers(len(members)))
    signs = _signs(key, number, len(there)).astype(members.dtype)
    mean = members.mean(axis=0, keepdims=True)
    return mean + ((back.T * signs[None]) @ there) @ (members - mean)


def _signs(key: Array, number: Array, count: int) -> Array:
    """Draw signs by MurmurHash3. JAX's generator would take a fifth of a small filter's time."""
    counter = jnp.asarray(number * count).astype(jnp.uint32) + jnp.arange(count, dtype=jnp.uint32)
    bits = counter * np.uint32(0x9E3779B9) + jax.random.key_data(key).sum(dtype=jnp.uint32)
    for shift, factor in ((16, 0x85EBCA6B), (13, 0xC2B2AE35)):
        bits = (bits ^ (bits >> shift)) * np.uint32(factor)
    return jnp.where(bits >> 31 == 0, 1, -1)


def centred_basis(members: int) -> np.ndarray:
    """Orthonormal rows, each of which sums to zero."""
    return scipy.linalg.helmert(members)


@functools.cache
def _mixers(members: int) -> np.ndarray:
    """Two centred bases. Random signs between them make a rotation, with no factorising."""
    noise = np.random.default_rng(0).normal(size=(2, members - 1, members - 1))
    return np.linalg.qr(noise)[0] @ centred_basis(members)
