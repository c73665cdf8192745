"""Gaspari and Cohn's function between sites, as a correlation that has a square root.

The function of the shortest distance round a ring is not a correlation once it reaches half way. So
on an axis that wraps it is summed over the ways round, as `vqc.Spectral` does.
"""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from vqc._core.arrays import safe_sqrt
from vqc._core.records import record
from vqc.covariance.base import Covariance
from vqc.covariance.dense import semidefinite
from vqc.covariance.spectral import Spectral
from vqc.kernels.base import Constant, Kernel
from vqc.kernels.stationary import GaspariCohn
from vqc.spatial.sites import SitePlan

_TURNS = 2  # summed on each side
_MOST_AXES = 3  # in which the function is positive definite


def taper(
    sites: SitePlan, length: Array, shape: tuple[int, ...], padding: int | None
) -> Covariance:
    """The correlation between the sites. With a `padding`, they are a grid of that `shape`."""
    if len(sites.wraps) <= _MOST_AXES and padding is not None:
        return Spectral(_kernel(sites, length), shape, periodic=sites.wraps, padding=padding)
    if len(sites.wraps) <= _MOST_AXES and sites.neighbours is None:
        return semidefinite(_matrix(sites, _kernel(sites, length)))
    return _Convolution.of(sites, length)


def _kernel(sites: SitePlan, length: Array) -> Kernel:
    """Gaspari and Cohn's kernel, kept from reaching beyond the turns that are summed.

    At that limit the sum is level within 0.6%, and a constant then gradually takes its place.
    """
    if not any(sites.wraps):
        return GaspariCohn(length)
    longest = (_TURNS + 0.5) / 2 * jnp.asarray(sites.sides)
    lengths = jnp.where(np.array(sites.wraps), jnp.minimum(length, longest), length)
    sd = jnp.minimum(longest.max() / length, 1)
    return GaspariCohn(lengths, sd) + Constant(1 - sd**2)


def _matrix(sites: SitePlan, kernel: Kernel) -> Array:
    sides, places = jnp.asarray(sites.sides)[None], jnp.asarray(sites.coordinates).T
    gaps = (places[:, None] - places[None]).reshape(-1, len(sites.wraps))
    gaps -= sides * jnp.round(gaps / sides) * np.array(sites.wraps)[None]
    turns = itertools.product(*(range(-_TURNS * w, _TURNS * w + 1) for w in sites.wraps))

    def add(total: Array, turn: Array) -> tuple[Array, None]:
        return total + kernel.matrix(turn[None] * sides, gaps)[0], None

    total = jax.lax.scan(add, jnp.zeros_like(gaps[:, 0]), jnp.array(list(turns)))[0]
    return (total / total[0]).reshape(sites.count, sites.count)


@record
class _Convolution(Covariance):
    """The taper of many scattered sites, as a cone convolved with itself.

    Here the convolution is a sum over the sites, so it is near Gaspari and Cohn's function, not
    equal to it. But it is a correlation, is zero from the same distance, and has a sparse square
    root.

    Attributes:
        weights: A column of the root for each site, with an entry for each of its `neighbours`.
    """

    weights: Array
    neighbours: Array

    @classmethod
    def of(cls, sites: SitePlan, length: Array) -> "_Convolution":
        near = sites.neighbours
        near = jnp.tile(jnp.arange(sites.count), (sites.count, 1)) if near is None else near
        distances = safe_sqrt(sites.squared_distances(jnp.asarray(sites.coordinates), near))
        cones = jnp.where(near < sites.count, jnp.maximum(1 - distances / length, 0), 0)
        near = jnp.minimum(near, sites.count - 1)
        weights = cones * jnp.sum(cones, axis=1)[near] ** -0.5  # so that crowds count for no more
        return cls((weights / jnp.linalg.norm(weights, axis=1, keepdims=True)).T, near.T)

    @property
    def size(self) -> int:
        return self.weights.shape[1]

    def multiply_sqrt(self, control: Array) -> Array:
        def add(total: Array, own: tuple[Array, Array]) -> tuple[Array, None]:
            return total + own[0] * control[own[1]], None

        blank = jnp.zeros(self.size, jnp.result_type(self.weights, control))
        return jax.lax.scan(add, blank, (self.weights, self.neighbours))[0]

    def multiply(self, x: Array) -> Array:
        return through_root(self, x)

    def diagonal(self) -> Array:
        return jnp.sum(self.weights**2, axis=0)


def through_root(covariance: Covariance, x: Array) -> Array:
    """S Sᵀ x, for a covariance that is defined by its square root S."""
    control = jnp.zeros(covariance.control_size, jnp.result_type(covariance.dtype, x))
    field, transpose = jax.vjp(covariance.multiply_sqrt, control)
    return covariance.multiply_sqrt(*transpose(x.astype(field.dtype)))
