"""The log-determinant of a large matrix from products alone, by stochastic Lanczos quadrature.

log det A is the mean of zᵀ log(A) z over vectors z of random signs (Ubaru, Chen and Saad 2017), and
log λ = ∫ 1/(1 + t) − 1/(λ + t) dt over t > 0. Lanczos's recurrence gives zᵀ (A + t)⁻¹ z for all t
at once, so it stores no basis and may run for as long as it needs.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero

from vqc._core.arrays import precise, safe_divide
from vqc._core.derivatives.closures import hoisted
from vqc._core.records import detached
from vqc.minimisers.linear import Product, solve_definite

_SPACING = 0.5  # of log t, at which the trapezium rule is exact to rounding
_SHIFTS = np.exp(np.arange(-25, 45, _SPACING))
_RESIDUAL = 1e-4  # relative; the error of a quadrature is about its square
_MOST_STEPS = 20_000
_ENTRIES_AT_ONCE = 2**16
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(16)  # of t, for the derivative


def log_determinant(product: Product, like: Array, key: Array, samples: int) -> tuple[Array, Array]:
    """Estimate a log-determinant and its standard error; NaN unless the matrix is definite.

    The derivative is that of this very estimate, so a search can follow it.
    """
    pure, closed_over = hoisted(product, like)

    def converted(x: Array, *parameters: Array) -> Array:
        return pure(*parameters, x)[0]

    def sample(key: Array) -> Array:
        signs = jax.random.rademacher(key, like.shape, like.dtype)
        return _logarithm(converted, signs, *closed_over)

    batch = min(samples, _ENTRIES_AT_ONCE // like.size)
    keys = jax.random.split(key, samples)
    # The gradient would otherwise keep each sample's solutions.
    each = jax.lax.map(jax.checkpoint(sample), keys, batch_size=batch if batch == samples else None)
    return jnp.mean(each), jnp.std(detached(each), ddof=1) / samples**0.5


class _Recurrence(NamedTuple):
    vector: Array
    before: Array
    link: Array  # the last off-diagonal entry of the tridiagonal matrix T
    pivots: Array  # the last of T + t, for each shift t
    residuals: Array  # relative, of the solution of (A + t) x = z
    inverses: Array  # the first entry of (T + t)⁻¹
    largest: Array
    steps: Array


def _lanczos(product: Product, z: Array) -> tuple[Array, Array]:
    """zᵀ log(A) z, and about the largest eigenvalue."""
    shifts = jnp.asarray(_SHIFTS, z.dtype)

    def unfinished(now: _Recurrence) -> Array:
        return (now.residuals[0] > _RESIDUAL) & (now.pivots[0] > 0) & (now.steps < _MOST_STEPS)

    def step(now: _Recurrence) -> _Recurrence:
        image = product(now.vector) - now.link * now.before
        diagonal = now.vector @ image
        image -= diagonal * now.vector
        link, pivots = jnp.linalg.norm(image), diagonal + shifts - now.link**2 / now.pivots
        return _Recurrence(
            safe_divide(image, link),
            now.vector,
            link,
            pivots,
            now.residuals * link / pivots,
            now.inverses + now.residuals**2 / pivots,
            jnp.maximum(now.largest, diagonal + link),
            now.steps + 1,
        )

    one, zero = jnp.ones_like(shifts), jnp.zeros((), z.dtype)
    start = _Recurrence(z / z.size**0.5, 0 * z, zero, one, one, 0 * one, zero + 1, jnp.int32(0))
    end = jax.lax.while_loop(unfinished, step, start)
    integral = _SPACING * shifts @ (1 / (1 + shifts) - end.inverses)
    sound = (end.residuals[0] <= _RESIDUAL) & (end.pivots[0] > 0)
    return jnp.where(sound, z.size * integral, jnp.nan), end.largest


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _logarithm(product: Callable[..., Array], z: Array, *parameters: Array) -> Array:
    return _lanczos(lambda x: product(x, *parameters), z)[0]


@functools.partial(_logarithm.defjvp, symbolic_zeros=True)
@precise
def _logarithm_jvp(
    product: Callable[..., Array], primals: tuple[Array, ...], changes: tuple[Array, ...]
) -> tuple[Array, Array]:
    # d zᵀ log(A) z = ∫ xᵀ dA x dt, where (A + t) x = z.
    z, *parameters = primals
    fixed = detached(parameters)
    middle = jnp.sqrt(_lanczos(lambda x: product(x, *fixed), detached(z))[1])
    nodes, weights = (jnp.asarray(each, z.dtype) for each in (_NODES, _WEIGHTS))
    shifts, widths = middle * (1 + nodes) / (1 - nodes), 2 * middle * weights / (1 - nodes) ** 2

    moved = [i for i, change in enumerate(changes[1:]) if not isinstance(change, SymbolicZero)]
    start = {i: parameters[i] for i in moved}

    def add(total: dict[int, Array], node: tuple[Array, Array]) -> tuple[dict[int, Array], None]:
        def shifted(x: Array) -> Array:
            return product(x, *parameters) + node[0] * x

        def square(own: dict[int, Array]) -> Array:
            return node[1] * x @ product(x, *(own.get(i, p) for i, p in enumerate(parameters)))

        x = solve_definite(shifted, z, rtol=_RESIDUAL / 100)
        return jax.tree.map(jnp.add, total, jax.grad(square)(start)), None

    slopes = jax.lax.scan(add, jax.tree.map(jnp.zeros_like, start), (shifts, widths))[0]
    change = sum(jnp.sum(slopes[i] * changes[i + 1]).real for i in moved)
    return _logarithm(product, *primals), jnp.asarray(change, z.dtype)
