"""Two-dimensional flow."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from vqc._core.compiling.layout import in_row_order
from vqc._core.records import record, static
from vqc.errors import InputError
from vqc.models.stepping import runge_kutta


@record
class BarotropicVorticity:
    """Two-dimensional turbulence on a doubly periodic square of side 2π.

        ∂ζ/∂t + J(ψ, ζ) + beta ∂ψ/∂x = viscosity ∇²ζ − drag ζ + forcing cos(4y), with ζ = ∇²ψ

    The state is the vorticity ζ[y, x], of shape (size, size). A call advances it by `dt`. The
    method is pseudo-spectral, with the top third of the waves left out of the product, so that it
    conserves energy and enstrophy. The default flow is turbulent.

    >>> import jax, vqc
    >>> model = vqc.models.BarotropicVorticity(size=16)
    >>> print(model(model.start(jax.random.key(0))).shape)
    (16, 16)
    """

    size: int = static(default=32)
    beta: ArrayLike = 0.0
    viscosity: ArrayLike = 0.02
    drag: ArrayLike = 0.05
    forcing: ArrayLike = 2.0
    dt: ArrayLike = 0.05

    def __call__(self, state: Array) -> Array:
        if jnp.shape(state) != (self.size, self.size) or self.size < 13:
            raise InputError(
                f"BarotropicVorticity needs a size of at least 13, and a state of that many rows "
                f"and columns. The size is {self.size}, and the state has shape {jnp.shape(state)}."
            )
        waves = runge_kutta(self._tendency, jnp.fft.rfft2(in_row_order(state)), self.dt)
        return in_row_order(jnp.fft.irfft2(waves, state.shape))

    def start(self, key: Array) -> Array:
        """Random eddies, which become turbulent in a few hundred steps."""
        field = jax.random.normal(key, (self.size, self.size))
        kx, ky = self._wavenumbers(field.dtype)
        squared = kx**2 + ky**2
        field = jnp.fft.irfft2(jnp.fft.rfft2(field) * squared * np.exp(-squared / 8), field.shape)
        return field / field.std()

    def _tendency(self, waves: Array) -> Array:
        shape, dtype = (self.size, self.size), waves.real.dtype
        kx, ky = self._wavenumbers(dtype)
        squared = kx**2 + ky**2
        kept = 3 * np.maximum(abs(kx), abs(ky)) < self.size
        stream = -waves * np.divide(1, squared, out=np.zeros_like(squared), where=squared > 0)
        slopes = [1j * k * kept * field for field in (stream, waves) for k in (kx, ky)]
        stream_x, stream_y, zeta_x, zeta_y = jnp.fft.irfft2(jnp.stack(slopes), shape)
        advection = kept * jnp.fft.rfft2(stream_x * zeta_y - stream_y * zeta_x)
        source = ((kx == 0) & (abs(ky) == 4)).astype(dtype) * self.size**2 / 2
        damping = self.viscosity * squared + self.drag
        return self.forcing * source - advection - self.beta * 1j * kx * stream - damping * waves

    def _wavenumbers(self, dtype: np.dtype) -> tuple[np.ndarray, np.ndarray]:
        across, along = np.fft.rfftfreq(self.size), np.fft.fftfreq(self.size)
        kx, ky = np.rint(self.size * np.array(np.meshgrid(across, along))).astype(dtype)
        return kx, ky
