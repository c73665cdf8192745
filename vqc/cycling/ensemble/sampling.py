"""Drawing members, and turning them. Members lie along the first axis."""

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


def drawn(key: Array, covariance: Covariance, members: int, dtype: Any) -> Array:
    """Perturbations whose mean is zero. With enough members their covariance is exact."""
    return drawn_apart(key, covariance, 1, jnp.zeros((members, 0), dtype), 0, 1)[:, 0]


def drawn_apart(
    key: Array, covariance: Covariance, room: int, beside: Array, columns: Any, draws: Any
) -> Array:
    """Perturbations of shape (members, room, size), whose mean over the members is zero.

    With enough members their covariance is exact, and they are uncorrelated with each other and
    with the columns of `beside`. Padding changes nothing.

    Args:
        columns: How many columns of `beside` are not padding.
        draws: How much of the `room` is not padding. The rest is zero.
    """
    members, size = len(beside), covariance.control_size
    # A longer draw begins with the shorter one.
    noise = jax.random.normal(key, (room * members * size,), beside.dtype)
    noise = jax.lax.optimization_barrier(noise)  # or XLA draws it slowly, in the order below
    noise = noise.reshape(room, members, size).swapaxes(0, 1).reshape(members, -1)
    noise -= noise.mean(axis=0, keepdims=True)
    enough = can_be_exact(members, covariance, columns, draws)
    if not isinstance(enough, jax.Array):
        noise = _orthonormal(noise, beside) if enough else noise
    elif size < members:
        noise = jax.lax.cond(enough, _orthonormal, lambda noise, _: noise, noise, beside)
    controls = in_row_order(noise.reshape(members * room, -1))
    errors = jax.vmap(covariance.multiply_sqrt)(controls).reshape(members, room, -1)
    return jnp.where(jnp.arange(room)[None, :, None] < draws, errors, 0).astype(beside.dtype)


def can_be_exact(members: int, covariance: Covariance, columns: Any, draws: Any) -> Any:
    """Whether there are enough members for `drawn_apart`."""
    enough = 1 + columns + draws * covariance.control_size <= members
    return enough if isinstance(enough, jax.Array) else bool(enough)


def _orthonormal(noise: Array, beside: Array) -> Array:
    """Columns of unit variance, each uncorrelated with those before it and with `beside`."""
    members, change = len(noise), None
    if beside.size:
        # Columns of one length, or a variable in small units would pass for rounding.
        known = jnp.hstack([jnp.ones_like(noise[:, :1]), beside])
        known = safe_divide(known, jax.lax.stop_gradient(jnp.abs(known).max(0, keepdims=True)))
        fixed = jax.lax.stop_gradient(known)
        left, sizes, right = jnp.linalg.svd(fixed, full_matrices=False)
        sizes = jnp.where(sizes > 10 * members * epsilon(sizes) * sizes[0], sizes, 0)
        left *= (sizes > 0)[None]
        noise -= left @ (left.T @ noise)
        change = (left * safe_divide(1, sizes)[None]) @ (right @ (known - fixed).T)
    basis, triangle = jnp.linalg.qr(noise[:, :members])
    basis *= jnp.sign(jnp.diag(triangle))[None] * math.sqrt(members - 1)
    if change is not None:  # this adds nothing, but keeps them uncorrelated as `beside` changes
        basis -= change @ basis
    return jnp.pad(basis, ((0, 0), (0, noise.shape[1] - basis.shape[1])))


def few_enough(variables: Any, members: int) -> Any:
    """Whether noise that is uncorrelated with so many variables has half the members' room left."""
    return 2 * variables + 2 <= members


def sparing_constants(errors: Array, states: Array) -> tuple[Array, Array | None]:
    """Model errors that have no chance correlation with the variables that get next to none.

    Such correlations would wear a parameter's spread away. If the variables are `few_enough`, all
    are spared; if the constants are too many, none is. Also returns which were not, if any may be.
    """
    (members, size), spread = states.shape, states - states.mean(axis=0, keepdims=True)
    squares = jax.lax.stop_gradient(jnp.sum(spread**2, axis=0))
    scaled = spread * safe_divide(1, jnp.sqrt(squares))[None]
    if few_enough(size, members):
        return _uncorrelated(errors, scaled), None
    spared = jnp.sum(errors[:, 0] ** 2, axis=0) < _CONSTANT * squares
    spared &= few_enough(spared.sum(), members)

    def projected() -> Array:
        (chosen,) = jnp.nonzero(spared, size=min(size, members // 2), fill_value=size)
        return _uncorrelated(errors, jnp.take(scaled, chosen, axis=1, mode="fill", fill_value=0))

    return jax.lax.cond(spared.any(), projected, lambda: errors), ~spared


def _uncorrelated(errors: Array, columns: Array) -> Array:
    """With columns that each have a length of 1 or 0. The errors keep their expected variance."""
    ridge = epsilon(columns) ** 0.75 * jnp.eye(columns.shape[1], dtype=columns.dtype)
    inverse = solve_if_definite(columns.T @ columns + ridge, columns.T)[0]
    freedom = len(errors) - 1
    scale = jnp.sqrt(freedom / (freedom - jnp.sum(inverse * columns.T)))
    return scale * (errors - jnp.tensordot(columns, jnp.tensordot(inverse, errors, 1), 1))


def rotated(key: Array, number: Array, members: Array) -> Array:
    """The same mean and covariance, in members that are mixtures of these, by key and number.

    Left alone, a square-root filter lets one member stray from the rest (Sakov and Oke 2008).
    """
    there, back = (jnp.asarray(each, members.dtype) for each in _mixers(len(members)))
    signs = _signs(key, number, len(there)).astype(members.dtype)
    mean = members.mean(axis=0, keepdims=True)
    return mean + ((back.T * signs[None]) @ there) @ (members - mean)


def _signs(key: Array, number: Array, count: int) -> Array:
    """By MurmurHash3's mixing. JAX's generator would take a fifth of a small filter's time."""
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
    """Two such bases. Random signs between them make a rotation, with no factorising each time."""
    noise = np.random.default_rng(0).normal(size=(2, members - 1, members - 1))
    return np.linalg.qr(noise)[0] @ centred_basis(members)
