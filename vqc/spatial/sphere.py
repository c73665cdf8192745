"""Positions and directions on the sphere."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from vqc._core.checks import checked, finite

EARTH_RADIUS_KM = 6371.0
KM_PER_DEGREE = math.radians(EARTH_RADIUS_KM)


def on_sphere(lat: ArrayLike, lon: ArrayLike, radius: float = EARTH_RADIUS_KM) -> Array:
    """Turn latitudes and longitudes into points for a kernel, of shape (..., 3).

    Distances between the points are chords through the Earth. Unlike great-circle distances, chords
    keep every kernel positive definite, and they know no date line or pole.

    Args:
        lat: In degrees north.
        lon: In degrees east.
        radius: The sphere's radius. By default it is the Earth's, so that distances are in km.

    >>> import jax.numpy as jnp, vqc
    >>> a, b = vqc.kernels.on_sphere([0.0, 0.0], [179.5, -179.5])
    >>> print(f"{jnp.linalg.norm(a - b):.0f} km")
    111 km
    """
    lat = checked(lat, "Latitude", "between −90 and 90", lambda x: np.abs(x) <= 90)
    return radius * unit_vectors(lat, finite(lon, "Longitude"))


@jax.jit
def unit_vectors(lat: Array, lon: Array) -> Array:
    return _unit_vectors(lat, lon, jnp)


def _unit_vectors(lat: Any, lon: Any, xp: Any) -> Any:
    lat, lon = xp.broadcast_arrays(xp.radians(lat), xp.radians(lon))
    return xp.stack([xp.cos(lat) * xp.cos(lon), xp.cos(lat) * xp.sin(lon), xp.sin(lat)], -1)


def east_and_north(point: Array) -> Array:
    """Two unit vectors, at a point on a plane or from `on_sphere`. At a pole, any two will do."""
    if len(point) == 2:
        return jnp.eye(2, dtype=point.dtype)
    x, y = jnp.where(jnp.any(point[:2] != 0), point[:2], 1)
    east = jnp.stack([-y, x, 0 * x]) / jnp.hypot(x, y)
    return jnp.stack([east, jnp.cross(point / jnp.linalg.norm(point), east)])


def positions(lat: np.ndarray, lon: np.ndarray) -> np.ndarray:
    """`on_sphere` for NumPy, which compiles nothing for each new number of points."""
    return EARTH_RADIUS_KM * _unit_vectors(lat, lon, np)


def around(lon: Any, centre: float = 0.0) -> Any:
    """Longitudes within 180° of the centre, so that nothing breaks at the date line."""
    return centre + (lon - centre + 180) % 360 - 180
