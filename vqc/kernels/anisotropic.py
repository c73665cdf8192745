"""Kernels stretched along a bearing."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from vqc._arrays import finite, positive
from vqc._pytree import assign, record
from vqc.errors import InputError
from vqc.kernels.base import Kernel
from vqc.spatial.sphere import unit_vectors


@record
class Anisotropic(Kernel):
    """A kernel whose contours are ellipses of the same area as its circles.

    d² = s² [cos²(θ − bearing) / ratio + ratio sin²(θ − bearing)] for a separation s toward θ.

    Args:
        ratio: The long axis over the short one.
        bearing: The long axis's direction, in degrees clockwise from north.
        origin: None on a plane, whose first two coordinates are east and north. For points from
            `on_sphere`, the (lat, lon) at which the bearing holds: the stretch is one linear map,
            so it suits a region around there and not the globe.
    """

    kernel: Kernel
    ratio: Array
    bearing: Array
    origin: Array | None

    def __init__(
        self,
        kernel: Kernel,
        ratio: ArrayLike,
        bearing: ArrayLike,
        origin: tuple[float, float] | None = None,
    ) -> None:
        assign(
            self,
            kernel=kernel,
            ratio=positive(ratio, "ratio"),
            bearing=finite(bearing, "bearing"),
            origin=None if origin is None else finite(origin, "origin"),
        )

    def __call__(self, a: Array, b: Array) -> Array:
        return self.kernel(self._stretched(a), self._stretched(b))

    def scaled(self, points: Array) -> Array:
        return self.kernel.scaled(jax.vmap(self._stretched)(points))

    def bound(self, rows: Array, columns: Array) -> Array:
        stretch = jax.vmap(jax.vmap(self._stretched))
        return self.kernel.bound(stretch(rows), stretch(columns))

    def _stretched(self, point: Array) -> Array:
        if self.origin is None:
            east, north = jnp.eye(2, dtype=point.dtype)
        else:
            lat, lon = self.origin
            east, north = unit_vectors(0 * lat, lon + 90), unit_vectors(lat + 90, lon)
        if point.shape[0] < (used := east.shape[0]):
            raise InputError(f"This anisotropic kernel needs points with {used} coordinates.")
        sin, cos = jnp.sin(jnp.radians(self.bearing)), jnp.cos(jnp.radians(self.bearing))
        along, across = sin * east + cos * north, cos * east - sin * north
        flat = point[:used]
        flat = (
            flat
            + (self.ratio**-0.5 - 1) * (flat @ along) * along
            + (self.ratio**0.5 - 1) * (flat @ across) * across
        )
        return jnp.concatenate([flat, point[used:]])
