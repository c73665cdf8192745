"""Positions and directions on the sphere."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from vqc._core.arrays import is_traced
from vqc._core.checks import checked, finite
from vqc.spatial.points import require_spacing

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
    north = checked(lat, "Latitude", "between −90 and 90", lambda x: np.abs(x) <= 90)
    points = radius * unit_vectors(north, east := finite(lon, "Longitude"))
    if points.dtype != np.float64 and not is_traced((north, east)):
        exact = positions(np.asarray(lat, float), np.asarray(lon, float)).reshape(-1, 3)
        require_spacing(exact, len(exact), points.dtype)
    return points


@jax.jit
def unit_vectors(lat: Array, lon: Array) -> Array:
    lat, lon = jnp.broadcast_arrays(jnp.radians(lat), jnp.radians(lon))
    return jnp.stack([jnp.cos(lat) * jnp.cos(lon), jnp.cos(lat) * jnp.sin(lon), jnp.sin(lat)], -1)


def east_and_north(point: Array) -> Array:
    """Two unit vectors, at a point on a plane or from `on_sphere`. At a pole, any two will do."""
    if len(point) == 2:
        return jnp.eye(2, dtype=point.dtype)
    x, y = jnp.where(jnp.any(point[:2] != 0), point[:2], 1)
    east = jnp.stack([-y, x, 0 * x]) / jnp.hypot(x, y)
    return jnp.stack([east, jnp.cross(point / jnp.linalg.norm(point), east)])


def positions(lat: np.ndarray, lon: np.ndarray) -> np.ndarray:
    """`on_sphere` for NumPy, which compiles nothing for each new number of points."""
    lat, lon = np.broadcast_arrays(np.radians(lat), np.radians(lon))
    axes = np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)
    return EARTH_RADIUS_KM * np.stack(axes, -1)


def around(lon: Any, centre: float = 0.0) -> Any:
    """Longitudes within 180° of the centre, so that nothing breaks at the date line."""
    return centre + (lon - centre + 180) % 360 - 180
