"""A linear model."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from vqc._core.compiling.layout import in_row_order
from vqc._core.records import record, static


@record
class AdvectionDiffusion:
    """A tracer carried around a ring and diffused. The model is linear.

        ∂c/∂t + velocity ∂c/∂x = diffusivity ∂²c/∂x²

    The state is c at `size` points, one unit apart. A call advances it by `dt`. Each wave is
    advanced exactly, so any `dt` is stable.

    >>> import jax.numpy as jnp, vqc
    >>> model = vqc.models.AdvectionDiffusion(size=9, velocity=2.0, diffusivity=0.0)
    >>> print(model(jnp.zeros(9).at[3].set(1)).argmax())
    5
    """

    size: int = static(default=100)
    velocity: ArrayLike = 1.0
    diffusivity: ArrayLike = 0.01
    dt: ArrayLike = 1.0

    def __call__(self, state: Array) -> Array:
        wavenumber = 2 * jnp.pi * jnp.fft.rfftfreq(len(state), dtype=state.dtype)
        rate = -1j * self.velocity * wavenumber - self.diffusivity * wavenumber**2
        waves = jnp.exp(rate * self.dt) * jnp.fft.rfft(in_row_order(state))
        return in_row_order(jnp.fft.irfft(waves, len(state)))

    def start(self, key: Array) -> Array:
        """A random sum of the five longest waves, with an sd of about 1."""
        amplitudes = jax.random.normal(key, (2, 5)) / jnp.sqrt(5)
        phase = 2 * jnp.pi * jnp.outer(jnp.arange(1, 6), jnp.arange(self.size)) / self.size
        return amplitudes[0] @ jnp.cos(phase) + amplitudes[1] @ jnp.sin(phase)
