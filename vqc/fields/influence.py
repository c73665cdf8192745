"""The weight of a station within a radius, and sums over those near each point."""

from typing import Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from vqc._core.compiling.jit import compiled
from vqc._core.parallel.batches import map_in_batches
from vqc._core.records import record, static
from vqc.spatial.neighbours import (
    within_reach,
)
from vqc.spatial.tiles import repeating, tiles, untiled

Shape = Literal["cressman", "barnes"]

_TILE = 64  # points, and stations, in a block of pairs
_TILES_AT_ONCE, _BLOCKS_AT_ONCE = 1024, 2048


@record
class Influence:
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


def nearby_sums(
    influence: Influence, points: Array, stations: Array, rows: Array, counted: Array
) -> Array:
    """At each point, the weighted sum of each of `rows`, and last the plain sum of `counted`."""
    groups = tiles(np.asarray(points), _TILE)
    places = np.asarray(points)[repeating(groups)]
    batches = np.split(places, range(_TILES_AT_ONCE, len(places), _TILES_AT_ONCE))
    table = jnp.pad(jnp.concatenate([stations.T, rows, counted[None]]), ((0, 0), (0, 1))).T
    parts, reached = [], within_reach(np.asarray(stations), batches, float(influence.radius))
    for members, found in zip(batches, reached, strict=True):
        owners, blocks = _blocks(found, len(stations))
        padded = np.resize(members, (_TILES_AT_ONCE, *members.shape[1:]))
        sums = jnp.zeros((_TILES_AT_ONCE, _TILE, len(rows) + 1), table.dtype)
        for batch in zip(owners, blocks, strict=True):
            sums = _add(influence, sums, padded, table, *batch)
        parts.append(sums)
    return jnp.concatenate(parts).reshape(-1, len(rows) + 1)[untiled(groups)].T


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
    influence: Influence, sums: Array, members: Array, table: Array, owners: Array, blocks: Array
) -> Array:
    def block(job: tuple[Array, Array]) -> Array:
        points, (stations, values) = (
            members[job[0]],
            jnp.split(table[job[1]], [members.shape[-1]], 1),
        )
        weights, inside = influence(points, stations)
        return jnp.concatenate([weights @ values[:, :-1], inside @ values[:, -1:]], axis=1)

    return sums.at[owners].add(map_in_batches(block, (owners, blocks), 32))
