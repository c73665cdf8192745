"""The places of a model's variables, planned so that compiled code can sum and search nearby."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array

from vqc._core.parallel.batches import map_in_batches
from vqc._core.parallel.devices import on_cpu
from vqc._core.records import PyTree, record, replace, static
from vqc.errors import InputError

MOST_UNPLANNED = 2048  # sites, up to which each can be a neighbour of all
_FEW = 256
_MOST_PAIRS = 2**27
_MOST_CELLS = 2**24
_GATHERED = 2**16, 2**25  # values at once, on a CPU and elsewhere

Layout = tuple[np.ndarray, np.ndarray]


@record
class SitePlan:
    """Points in a box, whose axes may wrap around.

    Attributes:
        coordinates: A row for each axis, measured from the box's corner.
        corner: Where that corner is.
        wraps: Whether each axis wraps around.
        sides: The box's length along each axis. An axis that does not wrap is twice its points'
            extent, so that no distance is shorter the other way round.
        neighbours: For each site, all within `reach`, and then the number of sites as filling.
            None if every site is a neighbour of every other.
        cells: The nearest site to the middle of each cell of a grid over the box.
    """

    coordinates: Any
    corner: Any
    wraps: tuple[bool, ...] = static()
    sides: Any
    reach: Any
    neighbours: Any
    cells: Any
    count: int = static()

    @classmethod
    def of(cls, points: np.ndarray, periods: np.ndarray, reach: float | None) -> "SitePlan":
        """Plan the neighbours within `reach`, or else all. An infinite period does not wrap."""
        count, corner = len(points), points.min(axis=0)
        wraps = tuple(np.isfinite(periods).tolist())
        points = points - corner
        extents = np.where(np.ptp(points, axis=0) > 0, np.ptp(points, axis=0), 1)
        sides = np.where(wraps, periods, 2 * extents)
        points = points % sides
        whole = cls(points.T.copy(), corner, wraps, sides, np.float64(np.inf), None, None, count)
        if count <= _FEW or (reach is None and count <= MOST_UNPLANNED):
            return whole
        if reach is None:
            raise InputError(
                f"Neighbours among {count:,} sites are found before tracing. Make the "
                "Localisation outside jit or grad, and change it with `with_length_scale`."
            )
        tree = scipy.spatial.KDTree(points, boxsize=sides)
        most = int(tree.query_ball_point(points, reach, return_length=True, workers=-1).max())
        if count <= min(MOST_UNPLANNED, 16 * most):  # one matrix product beats gathering
            return whole
        shape = np.ceil(sides * math.sqrt(len(sides)) / reach).astype(int)
        if count * most > _MOST_PAIRS:
            raise InputError(
                f"{count:,} sites with up to {most:,} neighbours each pass the limit of "
                f"{_MOST_PAIRS:,} pairs. Shorten the localisation's length scale."
            )
        if math.prod(shape.tolist()) > _MOST_CELLS:
            raise InputError(
                f"The sites span {sides.max() / reach:.3g} times the localisation's reach, which "
                "is too much to search. Are they in the same units as its length scale?"
            )
        neighbours = tree.query(points, range(1, most + 1), 0, 2, reach * (1 + 1e-9), -1)[1]
        middles = (np.moveaxis(np.indices(tuple(shape)), 0, -1) + 0.5) * sides / shape
        cells = tree.query(middles, workers=-1)[1].astype(np.int32)
        return replace(
            whole, reach=np.float64(reach), neighbours=neighbours.astype(np.int32), cells=cells
        )

    def placed(self, points: Array) -> tuple[Array, Array]:
        """Rows of coordinates as places (axes, m) among the sites; and how far each had to move."""
        places = (points - self.corner[None]).T
        last = jnp.max(self.coordinates, axis=1, keepdims=True)
        inside = jnp.where(np.array(self.wraps)[:, None], places, jnp.clip(places, 0, last))
        return inside, jnp.linalg.norm(places - inside, axis=0)

    def squared_distances(self, places: Array, sites: Array | None) -> Array:
        """The squared distances from places (axes, m) to their rows of sites (m, k), or to all."""
        total: Any = 0
        for own, others, side in zip(
            places, jnp.asarray(self.coordinates), self.sides, strict=True
        ):
            gaps = own[:, None] - (others[None] if sites is None else others[sites])
            total += (gaps - side * jnp.round(gaps / side)) ** 2
        return total if sites is None else jnp.where(sites < self.count, total, 2 * self.reach**2)

    def nearest(self, places: Array) -> Array:
        """The site nearest each of the places (axes, m); or one nearly so, far from any site."""
        if self.neighbours is None:
            return jnp.argmin(self.squared_distances(places, None), axis=1)
        shares = places / jnp.asarray(self.sides)[:, None] % 1
        cell = tuple(
            (share * n).astype(int) for share, n in zip(shares, self.cells.shape, strict=True)
        )
        near = jnp.asarray(self.neighbours)[jnp.asarray(self.cells)[cell]]
        distances = jnp.where(near < self.count, self.squared_distances(places, near), jnp.inf)
        return jnp.take_along_axis(near, jnp.argmin(distances, axis=1)[:, None], 1)[:, 0]

    def summed(self, weights: Array, fields: Array) -> Array:
        """For each site, its neighbours' values times their weights. Sites are the first axis."""
        weights = weights.astype(fields.dtype)
        if self.neighbours is None:
            return jnp.tensordot(weights, fields, 1)
        rows = fields.reshape(self.count, -1)

        def one(site: tuple[Array, Array]) -> Array:
            return jnp.dot(site[0], jnp.take(rows, site[1], axis=0, mode="clip"))

        batch = max(_GATHERED[not on_cpu()] // (rows.shape[1] * weights.shape[1]), 1)
        sites = weights, jnp.asarray(self.neighbours)
        return map_in_batches(one, sites, batch).reshape(fields.shape)


def layout_of(state: PyTree, shape: tuple[int, ...]) -> Layout:
    """For each flat entry, its site or else the number of sites; and the field that it is in."""
    count, sites, fields, first = math.prod(shape), [], [], 0

    def are_sites(axes: tuple[int, ...]) -> bool:
        return axes == shape or (1 in (len(axes), len(shape)) and math.prod(axes) == count)

    for leaf in (leaves := jax.tree.leaves(state)):
        numbers, layers = np.arange(leaf.size, dtype=np.int32), max(leaf.size // count, 1)
        if any(are_sites(leaf.shape[cut:]) for cut in range(leaf.ndim + 1)):
            field, site = np.divmod(numbers, count)
        elif any(are_sites(leaf.shape[:cut]) for cut in range(leaf.ndim)):
            site, field = np.divmod(numbers, layers)
        elif leaf.size <= count and leaf.size < max(each.size for each in leaves):
            site, field = 0 * numbers + count, 0 * numbers
        else:
            raise InputError(
                f"The localisation's sites have shape {shape}, but an array of the state has "
                f"shape {leaf.shape}. The sites must be its first or last axes: correct `shape`, "
                "or give `coordinates`."
            )
        sites.append(site)
        fields.append(first + field)
        first += layers
    return np.concatenate(sites), np.concatenate(fields)
