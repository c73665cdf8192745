"""Successive correction (Cressman 1959; Barnes 1964)."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, Literal, get_args

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from vqc._core.arrays import concrete, on_host, precise, safe_divide
from vqc._core.checks import checked, finite_or_missing, non_negative, one_of, positive
from vqc._core.compiling.jit import compiled
from vqc._core.padding import padded
from vqc._core.parallel.batches import map_in_batches
from vqc._core.records import assign, record, static
from vqc.errors import InputError
from vqc.kernels.anisotropic import Anisotropic
from vqc.kernels.stationary import Gaussian
from vqc.spatial.neighbours import within_reach
from vqc.spatial.points import centred
from vqc.spatial.sphere import east_and_north
from vqc.spatial.tiles import repeating, tiles, untiled

Shape = Literal["cressman", "barnes"]
Divisor = Literal["weights", "count"]

_MOST_PAIRS = 2**22  # that are worth taking without a search
_TILE = 64  # points, and stations, in a block of pairs
_TILES_AT_ONCE, _BLOCKS_AT_ONCE = 1024, 2048


@record
class SuccessiveCorrection:
    """The analysis of Cressman (1959) or Barnes (1964), by passes of distance-weighted means.

        correction = Σ wᵢ dᵢ / Σ wᵢ

    Each pass adds this correction, where dᵢ is what the earlier passes left of station i's
    departure. Where a pass reaches no station, it adds nothing. Points have two coordinates, east
    and north, or three from `vqc.kernels.on_sphere`. Lengths are in their unit.

    Args:
        radii: The radius of influence R of each pass.
        shape: The weight of a station at a distance s ≤ R: (R² − s²)/(R² + s²) for "cressman", and
            exp(−falloff s²/R²) for "barnes".
        divisor: Divide the weighted sum by the sum of the "weights", or by their "count".
        smoothing: The share of each correction that comes from four points around, `spacing` away.
            On a grid of that spacing it is the five-point filter. By default they are R/2 away.
        density: Divide each station's weight by the sum of its neighbours' weights on it, so that a
            cluster does not count many times.
        ratio: With `bearing` and `origin`, an elliptical influence, as in
            `vqc.kernels.Anisotropic`.

    >>> import numpy as np, vqc
    >>> scheme = vqc.SuccessiveCorrection([2.0])
    >>> stations, targets = [[0, 0], [1, 0]], [[0, 0], [9, 9]]
    >>> print(np.array(scheme(stations, [0.0, 8.0], targets)).round(3))  # weights of 1 and 3/5
    [3. 0.]
    """

    radii: Array
    smoothing: Array | None
    spacing: Array | None
    falloff: Array
    ellipse: Anisotropic | None
    softness: Array | None  # blurs the edge of the influence, so that a gradient can see it
    shape: Shape = static()
    divisor: Divisor = static()
    density: bool = static()

    def __init__(
        self,
        radii: ArrayLike | Sequence[float],
        shape: Shape = "cressman",
        *,
        divisor: Divisor = "weights",
        smoothing: ArrayLike | None = None,
        spacing: ArrayLike | None = None,
        falloff: ArrayLike = 4.0,
        density: bool = False,
        ratio: ArrayLike | None = None,
        bearing: ArrayLike = 0.0,
        origin: tuple[float, float] | None = None,
    ) -> None:
        one_of(shape, "shape", get_args(Shape))
        one_of(divisor, "divisor", get_args(Divisor))
        if not (radii := positive(radii, "A radius").ravel()).size:
            raise InputError("Give at least one radius.")
        if smoothing is not None:
            smoothing = checked(smoothing, "smoothing", "in [0, 1]", lambda s: (s >= 0) & (s <= 1))
        assign(
            self,
            radii=radii,
            smoothing=smoothing,
            spacing=None if spacing is None else positive(spacing, "spacing"),
            falloff=positive(falloff, "falloff"),
            ellipse=None if ratio is None else Anisotropic(Gaussian(1.0), ratio, bearing, origin),
            softness=None,
            shape=shape,
            divisor=divisor,
            density=density,
        )

    def shortest_lengths(self, dimensions: int) -> np.ndarray | None:
        """The least radius on each axis, or None on a sphere, where smoothing needs the origin."""
        if dimensions > 2 and self.smoothing is not None:
            return None
        return np.full(
            dimensions, np.nan if (radii := concrete(self.radii)) is None else radii.min()
        )

    @precise
    def __call__(
        self, stations: ArrayLike, omb: ArrayLike, targets: ArrayLike, reliability: ArrayLike = 1.0
    ) -> Array:
        """The increment at the targets. A large network gets a neighbour search, unless traced.

        Args:
            stations: Of shape (stations, coordinates).
            omb: Observation minus background at each station. NaN means missing.
            targets: Of shape (targets, coordinates).
            reliability: A factor on each station's weight.
        """
        _, stations, targets = centred(self.shortest_lengths, stations, targets)
        omb = finite_or_missing(omb, "omb")
        trust = non_negative(reliability, "reliability")
        if omb.shape != (len(stations),) or trust.shape not in ((), omb.shape) or not omb.size:
            raise InputError(
                f"There are {len(stations)} stations, but omb has shape {omb.shape} and "
                f"reliability {trust.shape}."
            )
        if stations.shape[1] not in (2, 3) or targets.shape[1] != stations.shape[1]:
            raise InputError("The stations and the targets need two coordinates each, or three.")
        if stations.shape[1] == 3 and self.ellipse and self.ellipse.origin is None:
            raise InputError("On the sphere, an ellipse needs its origin: (lat, lon).")
        known = all(concrete(x) is not None for x in jax.tree.leaves((self, stations, targets)))
        if known and len(stations) * max(len(stations), len(targets)) > _MOST_PAIRS:
            return _passes(self, _searched_correction, stations, omb, targets, trust)
        return _all_pairs(self, _correction, stations, omb, targets, trust)


def _passes(
    scheme: SuccessiveCorrection,
    correct: Callable[..., Array],
    stations: Array,
    omb: Array,
    targets: Array,
    trust: Array,
) -> Array:
    left, trust = _without_missing(omb, trust)
    increment: Any = 0
    for number, radius in enumerate(radii := on_host(scheme.radii)):
        correction = functools.partial(correct, scheme, radius, stations, left, trust)
        increment += correction(targets)
        if number < len(radii) - 1:
            left = left - correction(stations)
    return increment


_all_pairs = compiled(_passes)


@compiled
def _without_missing(omb: Array, trust: Array) -> tuple[Array, Array]:
    return jnp.nan_to_num(omb), jnp.where(jnp.isnan(omb), 0, trust)


def _correction(
    scheme: SuccessiveCorrection,
    radius: Array,
    stations: Array,
    left: Array,
    trust: Array,
    points: Array,
) -> Array:
    """One pass's correction at the points (eq. 6), with any smoothing, from every pair."""
    influence = _Influence(radius, scheme.falloff, scheme.softness, scheme.shape)
    sources, shares, places = _geometry(scheme, radius, stations, points)
    counted = (trust > 0).astype(left.dtype)
    if scheme.density:
        trust = safe_divide(trust, influence(sources, sources)[0] @ counted)
    weights, inside = influence(places, sources)
    weights, inside = weights * trust[None], inside * counted[None]
    if scheme.softness is None:
        alone = jnp.zeros(len(places), left.dtype)
    else:  # the chance that the blurred edge leaves the point with no station
        alone = jnp.exp(jnp.log1p(-0.999 * inside).sum(axis=1))
    if scheme.divisor == "count":
        factor = safe_divide(1, inside.sum(axis=1) + alone)
    else:
        factor = safe_divide(1 - alone, weights.sum(axis=1) + 1e-12 * alone)
    matrices = (factor[:, None] * weights).reshape(len(shares), len(points), -1)
    return jnp.tensordot(shares, matrices, 1) @ left


def _searched_correction(
    scheme: SuccessiveCorrection,
    radius: Array,
    stations: Array,
    left: Array,
    trust: Array,
    points: Array,
) -> Array:
    """The same correction, from only the pairs that a search finds within the radius."""
    influence = _Influence(radius, scheme.falloff, scheme.softness, scheme.shape)
    sources, shares, places = _geometry(scheme, radius, stations, points)
    crowd = None
    if scheme.density:
        crowd = _nearby_sums(influence, sources, sources, _table(sources, left, trust > 0, None))
    sums = _nearby_sums(influence, places, sources, _table(sources, left, trust, crowd))
    return _smoothed_mean(sums, shares, scheme.divisor)


@compiled
def _geometry(
    scheme: SuccessiveCorrection, radius: Array, stations: Array, points: Array
) -> tuple[Array, Array, Array]:
    """The stations, and the smoothing's shares and places, stretched so that influence is round."""
    stretched: Any = scheme.ellipse.scaled if scheme.ellipse else lambda x: x
    if scheme.smoothing is None:
        return stretched(stations), jnp.ones(1, points.dtype), stretched(points)
    step = radius / 2 if scheme.spacing is None else scheme.spacing
    east, north = step * jax.vmap(east_and_north, out_axes=1)(points)
    shares = jnp.append(1 - scheme.smoothing, jnp.full(4, scheme.smoothing / 4))
    places = jnp.vstack([points, points + east, points - east, points + north, points - north])
    return stretched(stations), shares, stretched(places)


@compiled
def _table(stations: Array, left: Array, trust: Array, crowd: Array | None) -> Array:
    """A row for each station, and a blank one: its place, and its terms of the three sums."""
    counted = (trust > 0).astype(left.dtype)
    trust = trust if crowd is None else safe_divide(trust, crowd[:, 1])
    return jnp.pad(jnp.column_stack([stations, trust * left, trust, counted]), ((0, 1), (0, 0)))


@compiled
def _smoothed_mean(sums: Array, shares: Array, divisor: Divisor) -> Array:
    top, total, count = sums.T
    means = safe_divide(top, count if divisor == "count" else total)
    return shares @ means.reshape(len(shares), -1)


@record
class _Influence:
    """The weight of a station within a radius."""

    radius: Array
    falloff: Array
    softness: Array | None
    shape: Shape = static()

    def __call__(self, points: Array, stations: Array) -> tuple[Array, Array]:
        """For each point and each station, the weight and whether it is within the radius."""
        pairs = zip(points.T, stations.T, strict=True)
        squared = jnp.asarray(sum((a[:, None] - b[None]) ** 2 for a, b in pairs)) / self.radius**2
        if self.softness is None:
            inside, room = (squared <= 1).astype(squared.dtype), jnp.maximum(1 - squared, 0)
        else:
            depth = jnp.maximum((1 - squared) / self.softness, -30)
            inside, room = jax.nn.sigmoid(depth), self.softness * jax.nn.softplus(depth)
        if self.shape == "cressman":
            return room / (1 + squared), inside
        return inside * jnp.exp(-self.falloff * squared), inside


def _nearby_sums(influence: _Influence, points: Array, stations: Array, table: Array) -> Array:
    """Sum the `_table` over the stations near each point. The count takes no weights."""
    groups = tiles(np.asarray(points), _TILE)
    places = np.asarray(points)[repeating(groups)]
    batches = np.split(places, range(_TILES_AT_ONCE, len(places), _TILES_AT_ONCE))
    parts, reached = [], within_reach(np.asarray(stations), batches, float(influence.radius))
    for members, found in zip(batches, reached, strict=True):
        owners, blocks = _blocks(found, len(stations))
        tiled = padded(members, _TILES_AT_ONCE)
        sums: Any = np.zeros((_TILES_AT_ONCE, _TILE, 3), table.dtype)
        for batch in zip(owners, blocks, strict=True):
            sums = _add(influence, sums, tiled, table, *batch)
        parts.append(sums)
    return _in_order(parts, untiled(groups))


@compiled
def _in_order(parts: list[Array], places: Array) -> Array:
    return jnp.concatenate(parts).reshape(-1, 3)[places]


def _blocks(found: list[list[int]], blank: int) -> tuple[np.ndarray, np.ndarray]:
    """Batches of blocks of the stations that may reach each tile. The blank last station pads."""
    sizes = np.array([-(-len(each) // _TILE) for each in found])
    count = -(-sizes.sum() // _BLOCKS_AT_ONCE) * _BLOCKS_AT_ONCE
    blocks = np.full(count * _TILE, blank, np.int32)
    for start, each in zip(_TILE * (np.cumsum(sizes) - sizes), found, strict=True):
        blocks[start : start + len(each)] = each
    owners = np.pad(np.repeat(np.arange(len(found)), sizes), (0, count - sizes.sum()))
    return owners.reshape(-1, _BLOCKS_AT_ONCE), blocks.reshape(-1, _BLOCKS_AT_ONCE, _TILE)


@compiled
def _add(
    influence: _Influence, sums: Array, members: Array, table: Array, owners: Array, blocks: Array
) -> Array:
    def block(job: tuple[Array, Array]) -> Array:
        points, (stations, values) = (
            members[job[0]],
            jnp.split(table[job[1]], [members.shape[-1]], 1),
        )
        weights, inside = influence(points, stations)
        return jnp.concatenate([weights @ values[:, :-1], inside @ values[:, -1:]], axis=1)

    return sums.at[owners].add(map_in_batches(block, (owners, blocks), 32))
