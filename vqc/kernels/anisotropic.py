"""Kernels stretched along a bearing."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from vqc._core.arrays import concrete
from vqc._core.checks import finite, positive
from vqc._core.records import assign, record
from vqc.errors import InputError
from vqc.kernels.base import Kernel
from vqc.spatial.sphere import unit_vectors


@record
class Anisotropic(Kernel):
    """A kernel stretched along a bearing, so that its contours are ellipses of unchanged area.

        d² = s² [cos²(θ − bearing) / ratio + ratio sin²(θ − bearing)]

    The kernel is given the distance d, for a separation s in the direction θ. To tune it, make
    `ratio` `Positive` and leave `bearing` unbounded. A ratio r at the bearing b is the same as 1/r
    at b + 90°, and a tuning may return either.

    Args:
        kernel: The kernel to stretch.
        ratio: The long axis over the short one.
        bearing: The long axis's direction, in degrees clockwise from north.
        origin: None on a plane, whose first two coordinates are east and north. For points from
            `on_sphere`, the (lat, lon) at which the bearing holds. The stretch is one linear map,
            so it suits a region around there and not the globe.

    >>> import numpy as np, vqc
    >>> zonal = vqc.kernels.Anisotropic(vqc.kernels.Matern12(100.0), ratio=4.0, bearing=90.0)
    >>> print(np.array(zonal.matrix([[0, 0]], [[200, 0], [0, 50]])).round(3))
    [[0.368 0.368]]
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

    @property
    def labels(self) -> tuple[int, ...]:
        return self.kernel.labels

    def shortest_lengths(self, dimensions: int) -> np.ndarray | None:
        lengths, ratio = self.kernel.shortest_lengths(dimensions), concrete(self.ratio)
        if lengths is not None:
            used = 2 if self.origin is None else 3
            squeeze = np.nan if ratio is None else np.minimum(ratio, 1 / ratio).min() ** 0.5
            lengths[:used] = squeeze * lengths[:used].min()
        return lengths

    def scaled(self, points: Array) -> Array:
        return self.kernel.scaled(jax.vmap(self._stretched)(points))

    def bound(self, rows: Array, columns: Array) -> Array:
        stretch = jax.vmap(jax.vmap(self._stretched))
        return self.kernel.bound(stretch(rows), stretch(columns))

    def _stretched(self, point: Array) -> Array:
        if point.shape[0] < (used := 2 if self.origin is None else 3):
            raise InputError(f"This anisotropic kernel needs points with {used} coordinates.")
        change = _stretch(self.ratio, self.bearing, self.origin)
        moved = point[:used] + jnp.sum(change * point[None, :used], axis=1)
        return jnp.concatenate([moved, point[used:]])


@jax.jit
def _stretch(ratio: Array, bearing: Array, origin: Array | None) -> Array:
    """The stretch as a matrix, minus the identity."""
    if origin is None:
        east, north = jnp.eye(2, dtype=ratio.dtype)
    else:
        lat, lon = origin
        east, north = unit_vectors(0 * lat, lon + 90), unit_vectors(lat + 90, lon)
    sin, cos = jnp.sin(jnp.radians(bearing)), jnp.cos(jnp.radians(bearing))
    along, across = sin * east + cos * north, cos * east - sin * north
    shorter, longer = ratio**-0.5 - 1, ratio**0.5 - 1
    return shorter * jnp.outer(along, along) + longer * jnp.outer(across, across)
