"""A directional derivative by centred differences, whatever the units of each variable.

Nothing says whether a value of 1e-6 is a small quantity, or a large one that is passing zero. So
the step is shortened until two lengths agree, and each output takes the length that suits it.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from vqc._core.arrays import epsilon, safe_divide

_SHORTER = 30  # each step than the last
_MOST_STEPS = 10
_CREDIBLE = 1e-2  # the relative gap between two estimates, beyond which neither is any good


class _Refinement(NamedTuple):
    length: Array  # the next to try
    steps: Array
    last: Array  # the estimates from the step before
    best: Array
    gap: Array  # by which `best` was confirmed, relatively; 0 once it is settled


def centred_difference(
    function: Callable[..., list[Array]], points: list[Array], vectors: list[Array], order: int
) -> list[Array]:
    """Differentiate `function(*points)` along `vectors`, as one of `order` nested differences."""
    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(function, *points))
    zeros, unravel = ravel_pytree(blank)
    eps = max(map(epsilon, [*points, *blank]))
    share = eps ** (1 / (order + 2))

    def length_for(floors: list[Array]) -> Array:
        """The step that changes no value by more than `share` of its size, or of its floor."""
        sizes = [jnp.maximum(jnp.abs(x), floor) for x, floor in zip(points, floors, strict=True)]
        moves = ravel_pytree(list(map(safe_divide, vectors, sizes)))[0]
        return safe_divide(share, jnp.max(jnp.abs(moves))).astype(zeros.dtype)

    def at(length: Array) -> Array:
        moved = (x + (length * v).astype(x.dtype) for x, v in zip(points, vectors, strict=True))
        return ravel_pytree(function(*moved))[0]

    def unsettled(now: _Refinement) -> Array:
        finer = (now.length > shortest) & (now.steps < _MOST_STEPS) & jnp.any(now.gap > 0)
        return (now.steps < 2) | finer

    def shorten(now: _Refinement) -> _Refinement:
        ahead, behind = jax.lax.map(at, jnp.stack([now.length, -now.length]))
        slope = safe_divide(ahead - behind, 2 * now.length)
        apart = jnp.abs(slope - now.last)
        rounded = apart <= safe_divide(4 * eps * jnp.abs(ahead), now.length)
        gap = jnp.where(rounded, 0, apart / jnp.abs(slope))
        better = gap < now.gap
        best = jnp.where(better, jnp.where(rounded, now.last, slope), now.best)
        gap = jnp.where(better, jnp.where(gap < share, 0, gap), now.gap)
        best = jnp.where(jnp.isfinite(best), best, slope)
        return _Refinement(now.length / _SHORTER, now.steps + 1, slope, best, gap)

    floors = [eps ** (1 / 5) * jnp.maximum(jnp.mean(jnp.abs(x)) / 10, 1) for x in points]
    shortest = length_for([0 * floor for floor in floors]) / 1000
    unknown = zeros + jnp.nan
    start = _Refinement(10 * length_for(floors), jnp.int32(0), unknown, unknown, zeros + _CREDIBLE)
    return unravel(jax.lax.while_loop(unsettled, shorten, start).best)
