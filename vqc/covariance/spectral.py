"""A stationary kernel on a regular grid, by FFT."""

import itertools
import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array
from jax.typing import ArrayLike

from vqc._core.arrays import concrete, epsilon, safe_sqrt
from vqc._core.checks import positive
from vqc._core.compiling.jit import compiled
from vqc._core.compiling.layout import in_row_order
from vqc._core.records import assign, record, static
from vqc.covariance.base import Covariance
from vqc.errors import InputError
from vqc.kernels.base import Kernel

_IMAGES = 2  # periods summed on each side
_NEGATIVE_SHARE = 1e-4


@record
class Spectral(Covariance):
    """A stationary kernel's covariance on a regular grid, applied by FFT in O(n log n).

    Vectors are the grid flattened in C order. On a periodic axis the kernel is summed over its
    images, and scaled back to its own variance. Any other axis is padded, so that its two ends do
    not meet. Cutting the kernel's tail can leave negative power in the spectrum. That is dropped,
    and `dropped` gives its share of the variance; more than 1e-4 is an error (NaN while traced).

    Args:
        kernel: One that depends only on the separation of two points.
        shape: The number of points along each axis. Axis i is the kernel's coordinate i.
        spacing: The distance between points: one number, or one for each axis.
        periodic: Whether the grid wraps around: one flag, or one for each axis.
        padding: The points added to each other axis, as a multiple of its length. With 1 or more,
            the covariance of every pair of points is the kernel's.

    >>> import vqc
    >>> B = vqc.Spectral(vqc.kernels.Gaussian(2.0), 40, periodic=True)
    >>> print(f"{B.dense()[0, 38]:.3f}")  # two points apart around the ring: exp(−1/2)
    0.607
    """

    spectrum: Array
    dropped: Array
    shape: tuple[int, ...] = static()
    padded_shape: tuple[int, ...] = static()

    def __init__(
        self,
        kernel: Kernel,
        shape: int | Sequence[int],
        spacing: ArrayLike | Sequence[float] = 1.0,
        *,
        periodic: bool | Sequence[bool] = False,
        padding: float = 1.0,
    ) -> None:
        shape = tuple(int(n) for n in np.atleast_1d(shape))
        spacing = positive(spacing, "spacing")
        if min(shape) < 1 or not {spacing.size, np.size(periodic)} <= {1, len(shape)}:
            raise InputError(
                f"A grid of shape {shape} needs at least one point on each axis. `spacing` and "
                "`periodic` each need one value, or one for each axis."
            )
        positive(padding, "padding")
        wraps = tuple(np.broadcast_to(periodic, len(shape)).astype(bool).tolist())
        padded = tuple(
            n if wrap else scipy.fft.next_fast_len(math.ceil(n * (1 + padding)), real=True)
            for n, wrap in zip(shape, wraps, strict=True)
        )
        spectrum, dropped = _spectrum(kernel, padded, spacing, wraps)
        if (share := concrete(dropped)) is not None and share > _NEGATIVE_SHARE:
            raise InputError(
                f"The kernel is too wide for this grid: {share:.2%} of its power is negative. "
                "Raise `padding`, or shorten the length scale."
            )
        assign(self, spectrum=spectrum, dropped=dropped, shape=shape, padded_shape=padded)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def control_size(self) -> int:
        return math.prod(self.padded_shape)

    @property
    def is_structured(self) -> bool:
        return self.shape == self.padded_shape

    def multiply(self, x: Array) -> Array:
        return self._filter(x.reshape(self.shape), self.spectrum)

    def multiply_sqrt(self, control: Array) -> Array:
        return self._filter(control.reshape(self.padded_shape), safe_sqrt(self.spectrum))

    def whiten(self, x: Array) -> Array:
        if not self.is_structured:
            return super().whiten(x)
        return self._filter(x.reshape(self.shape), self._positive_spectrum("whiten") ** -0.5)

    def log_determinant(self) -> Array:
        if not self.is_structured:
            return super().log_determinant()
        logs = jnp.log(self._positive_spectrum("give its log-determinant"))
        return self.size * self._mean_over_waves(logs)

    def diagonal(self) -> Array:
        return jnp.full(self.size, self._mean_over_waves(self.spectrum))

    def dense(self) -> Array:
        self._require_small("form its matrix")
        return self.submatrix(jnp.arange(self.size))

    def submatrix(self, indices: Array) -> Array:
        column = jnp.fft.irfftn(self.spectrum, self.padded_shape, range(len(self.shape)))
        places = zip(jnp.unravel_index(indices, self.shape), self.padded_shape, strict=True)
        return column[tuple((i[:, None] - i[None, :]) % n for i, n in places)]

    def _filter(self, field: Array, gain: Array) -> Array:
        axes = range(len(self.shape))
        waves = jnp.fft.rfftn(in_row_order(field), self.padded_shape, axes)
        filtered = in_row_order(jnp.fft.irfftn(gain * waves, self.padded_shape, axes))
        return filtered[tuple(slice(n) for n in self.shape)].ravel()

    def _mean_over_waves(self, half: Array) -> Array:
        return jnp.fft.irfftn(half, self.padded_shape, range(len(self.shape))).ravel()[0]

    def _positive_spectrum(self, operation: str) -> Array:
        if (values := concrete(self.spectrum)) is not None and values.min() <= 0:
            raise self._cannot(f"{operation} when its kernel is so smooth that it is singular")
        return self.spectrum


@compiled
def _spectrum(
    kernel: Kernel, shape: tuple[int, ...], spacing: Array, wraps: tuple[bool, ...]
) -> tuple[Array, Array]:
    """The power of each wave of a real FFT, and the share of negative power that was dropped."""
    column = _first_column(kernel, shape, jnp.broadcast_to(spacing, len(shape)), wraps)
    power = jnp.fft.fftn(column).real
    dropped = jnp.sum(jnp.maximum(-power, 0)) / jnp.sum(power)
    half = power[..., : shape[-1] // 2 + 1]
    spectrum = jnp.where(half > epsilon(half) * jnp.max(half), half, 0)
    return jnp.where(dropped <= _NEGATIVE_SHARE, spectrum, jnp.nan), dropped


def _first_column(
    kernel: Kernel, shape: tuple[int, ...], spacing: Array, wraps: tuple[bool, ...]
) -> Array:
    steps = [(jnp.arange(n) + n // 2) % n - n // 2 for n in shape]
    offsets = jnp.stack([s.ravel() for s in jnp.meshgrid(*steps, indexing="ij")], axis=1)
    periods = [range(-_IMAGES, _IMAGES + 1) if wrap else [0] for wrap in wraps]
    shifts = jnp.array(list(itertools.product(*periods))) * jnp.array(shape)[None, :]
    origin = jnp.zeros((1, len(shape)), spacing.dtype)

    def image(shift: Array) -> Array:
        return kernel.matrix(origin, (offsets + shift[None, :]) * spacing[None, :])[0]

    variance = kernel.variance(origin)[0]
    column, _ = jax.lax.scan(
        lambda total, shift: (total + image(shift), None),
        jnp.zeros(len(offsets), variance.dtype),
        shifts,
    )
    return (column * (variance / column[0])).reshape(shape)
