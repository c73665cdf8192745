"""Special functions in plain arithmetic, several times quicker than XLA's in float64."""

import functools
import math
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array
from jax.lax import bitcast_convert_type, optimization_barrier

_FAR = 10.0  # sds; beyond it the tail is under 1e-23, and its relative error may reach 1e-6
_FARTHEST = 37.0  # sds; beyond it the density would underflow
_MANTISSA, _BIAS = 52, 1023
_ROUNDER = 2.0**_MANTISSA  # its last bits hold whatever small integer is added to it


def polynomial(coefficients: Sequence[float], x: Array) -> Array:
    """Its value by Horner's rule. The lowest power comes first."""
    *lower, highest = coefficients
    return functools.reduce(lambda total, c: total * x + c, lower[-2::-1], highest * x + lower[-1])


@functools.cache
def _mills_ratio(degree: int) -> tuple[list[float], list[float]]:
    """The normal tail over the density, as a quotient of polynomials fitted to SciPy's."""
    x = (1 - np.cos(np.linspace(0, np.pi, 400))) / 2
    ratio = math.sqrt(math.pi / 2) * scipy.special.erfcx(_FAR * x / math.sqrt(2))
    powers = np.vander(x, degree + 1, increasing=True)
    design, weight = np.hstack([powers[:, :-1], -ratio[:, None] * powers[:, 1:]]), 1 / ratio
    for _ in range(5):  # reweighted, so that the error is relative
        found = np.linalg.lstsq(design * weight[:, None], ratio * weight, rcond=1e-16)[0]
        top, bottom = found[:degree], np.append(1, found[degree:])
        weight = 1 / (ratio * (powers @ bottom))
    scales = _FAR ** np.arange(degree + 1)
    return (top / scales[:-1]).tolist(), (bottom / scales).tolist()


def _density(z: Array) -> Array:
    x = -jnp.minimum(z * z, _FARTHEST**2) / 2 - math.log(2 * math.pi) / 2
    if z.dtype != np.float64:
        return jnp.exp(x)
    # exp(x) = 2ⁿ exp(r), with Padé's approximant for the small remainder r.
    n = jnp.floor(x / math.log(2) + 0.5)
    r = x - n * math.log(2)
    even = polynomial([1, 3 / 28, 1 / 1680], r * r)
    odd = r * polynomial([1 / 2, 1 / 84], r * r)
    power = bitcast_convert_type(n + (_ROUNDER + _BIAS), np.int64) << _MANTISSA
    return bitcast_convert_type(power, np.float64) * (even + odd) / (even - odd)


def normal_tail_at(z: Array) -> Callable[[Array], Array]:
    """Φ(z) below zero and Φ(z) − 1 from there on, which keeps its precision in both tails.

    The function returned holds only at `z`. It stores its values, which XLA would otherwise work
    out again for each derivative. Their relative error is under 1e-10 in float64.
    """
    z = jax.lax.stop_gradient(z)
    top, bottom = _mills_ratio(6 if z.dtype == np.float64 else 4)
    size, density = jnp.minimum(jnp.abs(z), _FARTHEST), optimization_barrier(_density(z))
    tail = density * polynomial(top, size) / polynomial(bottom, size)
    tail = optimization_barrier(jnp.where(z < 0, tail, -tail))
    return lambda z: _stored_tail(z, tail, density)


@jax.custom_jvp
def _stored_tail(z: Array, tail: Array, density: Array) -> Array:
    return tail


@jax.custom_jvp
def _stored_density(z: Array, density: Array) -> Array:
    return density


_stored_tail.defjvp(lambda x, dx: (_stored_tail(*x), _stored_density(x[0], x[2]) * dx[0]))
_stored_density.defjvp(lambda x, dx: (_stored_density(*x), -(x[0] * _stored_density(*x)) * dx[0]))


@jax.custom_jvp
def _reciprocal(x: Array) -> Array:
    return 1 / x


_reciprocal.defjvps(lambda dx, inverse, _: -(inverse * inverse) * dx)


@jax.custom_jvp
def log(x: Array) -> Array:
    """Of a positive, normal number, to 1e-10 in float64."""
    if x.dtype != np.float64:
        return jnp.log(x)
    # x = 2ⁿ m with m between 1/√2 and √2, and log m = 2 artanh s.
    exponent = bitcast_convert_type(x * math.sqrt(2), np.uint64) >> _MANTISSA
    rounder = np.float64(_ROUNDER).view(np.uint64)
    n = bitcast_convert_type(exponent | rounder, np.float64) - (_ROUNDER + _BIAS)
    power = bitcast_convert_type(exponent << _MANTISSA, np.float64)
    s = (x - power) / (x + power)
    return n * math.log(2) + s * polynomial([2 / k for k in range(1, 12, 2)], s * s)


log.defjvps(lambda dx, _, x: _reciprocal(x) * dx)


@jax.custom_jvp
def log_ratio(x: Array, reference: Array) -> Array:
    """log(x / reference), which is finite even if the reference is zero."""
    if x.dtype != np.float64:  # the ratio's own rounding would swamp the cost of large counts
        return -jnp.log1p(jnp.maximum((reference - x) * _reciprocal(x), jnp.finfo(x.dtype).eps - 1))
    return -log(reference * _reciprocal(x) + jnp.finfo(x.dtype).tiny)


log_ratio.defjvps(
    lambda dx, _, x, __: _reciprocal(x) * dx,
    lambda dy, _, __, y: -jnp.where(y > 0, 1 / jnp.where(y > 0, y, 1), 0) * dy,
)


@jax.custom_jvp
def angle(y: Array, x: Array) -> Array:
    """arctan2 for y ≥ 0, to 1e-11 of itself."""
    half = y / (jnp.sqrt(x * x + y * y) + jnp.abs(x))  # the tangent of half the acute angle
    quarter = half / (1 + jnp.sqrt(1 + half * half))
    acute = 4 * quarter * polynomial([(-1) ** k / (2 * k + 1) for k in range(13)], quarter**2)
    return jnp.where(x < 0, math.pi - acute, acute)


angle.defjvps(
    lambda dy, _, y, x: x * _reciprocal(x * x + y * y) * dy,
    lambda dx, _, y, x: -y * _reciprocal(x * x + y * y) * dx,
)


def log_student_peak(dof: Array) -> Array:
    """The log density of Student's t at zero, to 1e-9. Unlike `gammaln`, it compiles quickly."""
    half = dof / 2
    steps = math.prod((half + k) / (half + k + 0.5) for k in range(5))
    far = half + 5  # from here, Stirling's series gives log Γ(a + ½) − log Γ(a)
    series = polynomial([-1 / 8, 1 / 192, -1 / 640, 17 / 14336], 1 / far**2) / far
    return jnp.log(steps**2 * far / (math.pi * dof)) / 2 + series
