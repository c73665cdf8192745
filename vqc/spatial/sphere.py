"""Positions and directions on the sphere."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from vqc._arrays import checked, finite

EARTH_RADIUS_KM = 6371.0


def on_sphere(lat: ArrayLike, lon: ArrayLike, radius: float = EARTH_RADIUS_KM) -> Array:
    """Three Cartesian coordinates for each position in degrees; in km by default.

    Distances between them are chords. Unlike great-circle distances, chords keep every kernel
    positive definite, and they know no date line or pole.
    """
    lat = checked(lat, "Latitude", "between −90 and 90", lambda x: np.abs(x) <= 90)
    return radius * unit_vectors(lat, finite(lon, "Longitude"))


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
    unit = [np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)]
    return EARTH_RADIUS_KM * np.stack(unit, axis=-1)
