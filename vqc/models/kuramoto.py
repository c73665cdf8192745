"""Chaos in a partial differential equation."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from vqc._core.compiling.layout import in_row_order
from vqc._core.records import record, static
from vqc.errors import InputError


@record
class KuramotoSivashinsky:
    """The Kuramoto-Sivashinsky equation: a chaotic flame front on a ring.

        ∂u/∂t = −u ∂u/∂x − ∂²u/∂x² − ∂⁴u/∂x⁴

    The state is u at `size` points, on a ring of that `length`. A call advances it by `dt`. It is
    pseudo-spectral. The linear terms are integrated exactly, and the other by the exponential
    Runge-Kutta scheme of Cox and Matthews (2002). The mean of u never changes.

    >>> import jax, vqc
    >>> model = vqc.models.KuramotoSivashinsky()
    >>> print(f"{model(model.start(jax.random.key(0)) + 2).mean():.3f}")
    2.000
    """

    size: int = static(default=128)
    length: ArrayLike = 32 * math.pi
    dt: ArrayLike = 0.5

    def __call__(self, state: Array) -> Array:
        if jnp.ndim(state) != 1 or len(state) < 8:
            raise InputError(f"This model takes 8 or more values, not shape {jnp.shape(state)}.")
        size, dt = len(state), jnp.asarray(self.dt, state.dtype)
        numbers = np.arange(size // 2 + 1)
        k = (2 * math.pi / self.length * jnp.asarray(numbers)).astype(state.dtype)
        slope = -0.5j * k * (2 * numbers < size)  # the shortest wave has none on the grid
        growth = dt * (k**2 - k**4)
        half, whole = jnp.exp(growth / 2), jnp.exp(growth)
        midway, (one, two, three) = dt / 2 * _phi(growth / 2)[0], dt * _phi(growth)

        def advection(waves: Array) -> Array:
            return slope * jnp.fft.rfft(in_row_order(jnp.fft.irfft(waves, size)) ** 2)

        waves = jnp.fft.rfft(in_row_order(state))
        first = advection(waves)
        second = advection(early := half * waves + midway * first)
        third = advection(half * waves + midway * second)
        fourth = advection(half * early + midway * (2 * third - first))
        after = whole * waves + (one - 3 * two + 4 * three) * first
        after += (2 * two - 4 * three) * (second + third) + (4 * three - two) * fourth
        return in_row_order(jnp.fft.irfft(after, size))

    def start(self, key: Array) -> Array:
        """Noise with a mean of zero, which reaches the attractor in a few hundred steps."""
        noise = jax.random.normal(key, (self.size,))
        return noise - noise.mean()


def _phi(z: Array) -> Array:
    """φₖ(z) = Σ zⁿ / (n + k)!, for k = 1, 2 and 3. Near zero their closed forms cancel."""
    near = jnp.abs(z) < 1
    small, large = jnp.where(near, z, 0), jnp.where(near, 1, z)
    series = jnp.polyval(
        jnp.array([1 / math.factorial(n) for n in range(19, 2, -1)], z.dtype), small
    )
    one = jnp.expm1(large) / large
    closed = jnp.stack([one, (one - 1) / large, ((one - 1) / large - 1 / 2) / large])
    two = 1 / 2 + small * series
    return jnp.where(near[None], jnp.stack([1 + small * two, two, series]), closed)
