"""Simultaneous quality control: a search for the most probable combination (§3.3)."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from vqc._core.arrays import epsilon
from vqc._core.checks import whole
from vqc._core.compiling.calls import entry_point
from vqc._core.compiling.jit import compiled
from vqc._core.records import detached, replace, rows_of, select
from vqc.costs.penalties import GrossError
from vqc.covariance.scattered import Scattered
from vqc.covariance.sparse import SparseScattered
from vqc.errors import InputError
from vqc.kernels.search import search_spaces
from vqc.minimisers.many.rows import over_rows
from vqc.quality.evidence import CheckInputs, Decisions
from vqc.spatial.tiles import surrounded_tiles

_LARGEST_WHOLE = 256
_CORE, _GROUP = 32, 96  # observations that a local group decides, and that it holds


class _Vertex(NamedTuple):
    """A combination, with H B Hᵀ + R and the departures swept on the observations it accepts.

    A rejected one's pivot and residual are its variance and departure given the accepted ones. For
    the accepted ones they come from minus the inverse matrix. One formula then serves both flips.
    """

    matrix: Array
    residuals: Array
    accepted: Array
    score: Array  # log p(y, C), less that of accepting none


@entry_point
def simultaneous(
    departures: ArrayLike,
    hbht: Any,
    variances: ArrayLike,
    penalty: GrossError,
    *,
    start: ArrayLike | None = None,
    depth: int = 6,
    restarts: int = 4,
) -> Decisions:
    """Search for the most probable combination of good and bad observations (Lorenc 1992, §3.3).

    It climbs from one combination to a more probable one, by rank-one updates. In the result,
    `accepted` is the best combination found, and each `p_gross` takes the other decisions as true.
    With `depth=1, restarts=0` this is the paper's simplex search. It has no derivative.

    Args:
        departures: O−B, of shape (observations,). NaN means missing.
        hbht: H B Hᵀ, the background covariance in observation space: a matrix, or a covariance.
            With `vqc.Scattered`, over 256 observations are split into local groups, on the host.
        variances: The variance of a good observation's error: one number, or one for each.
        penalty: A `vqc.GrossError`.
        start: The first combination, with True for accepted. By default, the background check's.
        depth: The most observations that one move may change.
        restarts: More searches: from all accepted, from none, and then from random combinations.

    >>> import jax.numpy as jnp, vqc
    >>> penalty, hbht = vqc.GrossError(0.04, 0.043), jnp.full((3, 3), 9.0)
    >>> print(vqc.quality.simultaneous([5.0, 5.5, -4.0], hbht, 1.0, penalty).accepted)
    [ True  True False]
    """
    evidence = detached(CheckInputs.of(departures, hbht, variances, penalty))
    shape = evidence.departures.shape
    first = evidence.background_odds() <= 0 if start is None else jnp.asarray(start, bool)
    if first.shape not in ((), shape):
        raise InputError(f"The departures have shape {shape}, but start has {first.shape}.")
    first = jnp.broadcast_to(first, shape)
    settings = whole(depth, "depth"), whole(restarts, "restarts", least=0)
    if isinstance(hbht, Scattered | SparseScattered) and hbht.size > _LARGEST_WHOLE:
        if len(shape) > 1:
            raise InputError("A network this large takes one row of departures at a time.")
        return Decisions(_in_groups(evidence, first, settings))
    rows = evidence.in_rows(), first.reshape(-1, shape[-1])
    return Decisions(over_rows(_search, settings, rows, 8 * shape[-1] ** 2).reshape(shape))


def _in_groups(evidence: CheckInputs, first: Array, settings: tuple[int, int]) -> Any:
    p_gross = np.full(len(first), np.nan, evidence.departures.dtype)
    kept = np.flatnonzero(evidence.present)
    if not kept.size:
        return p_gross
    space = search_spaces(evidence.hbht.kernel, evidence.hbht.points)[0][kept]
    cores, around = surrounded_tiles(space, _CORE, _GROUP)
    groups = np.hstack([cores, around])
    groups = np.where(groups < 0, -1, kept[groups])
    found = over_rows(_search_group, (evidence, first, settings), groups, 8 * _GROUP**2)
    p_gross[kept[cores[cores >= 0]]] = found[:, :_CORE][cores >= 0]
    return p_gross


@compiled
def _search_group(shared: tuple[CheckInputs, Array, tuple[int, int]], members: Array) -> Array:
    evidence, first, settings = shared
    own, points = rows_of(replace(evidence, hbht=None), members), evidence.hbht.points[members]
    departures = jnp.where(members < 0, jnp.nan, own.departures)
    matrix = evidence.hbht.kernel.matrix(points, points).astype(departures.dtype)
    return _search(settings, (replace(own, hbht=matrix, departures=departures), first[members]))


@compiled
def _search(settings: tuple[int, int], row: tuple[CheckInputs, Array]) -> Array:
    (depth, restarts), (evidence, first) = settings, row
    size, present = len(first), evidence.present
    good, gross = evidence.log_priors()
    certain = present & jnp.isneginf(gross)
    prior, free = jnp.where(certain, 0, good - gross), present & ~certain
    least_gain = epsilon(prior) ** 0.5

    def gain(pivot: Array, residual: Array, bonus: Array) -> Array:
        return bonus - (jnp.log(jnp.abs(pivot)) + residual**2 / pivot) / 2

    def gains(vertex: _Vertex) -> Array:
        return gain(
            jnp.diag(vertex.matrix), vertex.residuals, jnp.where(vertex.accepted, -prior, prior)
        )

    def flipped(vertex: _Vertex, k: Array) -> _Vertex:
        matrix, residuals, accepted, score = vertex
        pivot, own = matrix[k, k], jnp.arange(size) == k
        column = jnp.where(own, -jnp.sign(pivot), matrix[k])
        rest = jnp.where(own[:, None] | own[None], 0, matrix)
        return _Vertex(
            rest - jnp.outer(column, column / pivot),
            jnp.where(own, 0, residuals) - column * residuals[k] / pivot,
            accepted ^ own,
            score + gains(vertex)[k],
        )

    def looking_ahead(vertex: _Vertex, allowed: Array) -> Array:
        """The gain of each flip, with that of the best one to follow it."""
        pivots = jnp.diag(vertex.matrix)
        slopes = vertex.matrix / pivots[:, None]
        second = gain(
            pivots[None] - slopes * vertex.matrix,
            vertex.residuals[None] - slopes * vertex.residuals[:, None],
            jnp.where(vertex.accepted, -prior, prior)[None],
        )
        second = jnp.where(allowed[None] & ~jnp.eye(size, dtype=bool), second, -jnp.inf)
        return gains(vertex) + jnp.maximum(second.max(axis=1), -1e3)

    def climbed(vertex: _Vertex) -> _Vertex:
        def go(carry: tuple[_Vertex, Array]) -> Array:
            return (jnp.where(free, gains(carry[0]), 0).max() > least_gain) & (carry[1] < 10 * size)

        def step(carry: tuple[_Vertex, Array]) -> tuple[_Vertex, Array]:
            return flipped(carry[0], jnp.where(free, gains(carry[0]), 0).argmax()), carry[1] + 1

        return jax.lax.while_loop(go, step, (vertex, jnp.int32(0)))[0]

    def leap(vertex: _Vertex) -> _Vertex:
        """The best point on a chain of forced flips (Kernighan and Lin 1970)."""

        def step(_: Array, carry: tuple[_Vertex, _Vertex, Array]) -> tuple[_Vertex, _Vertex, Array]:
            here, best, allowed = carry
            k = jnp.where(allowed, looking_ahead(here, allowed), -jnp.inf).argmax()
            there = flipped(here, k)
            better = allowed[k] & (there.score > best.score + least_gain)
            return there, select(better, there, best), allowed.at[k].set(False)

        return jax.lax.fori_loop(0, min(depth, size), step, (vertex, vertex, free))[1]

    def search(start: Array) -> tuple[Array, Array]:
        chosen = (start & free) | certain
        order = jnp.argsort(~chosen)
        none = _Vertex(
            evidence.total_matrix(), evidence.clipped(), ~jnp.ones(size, bool), 0 * prior[0]
        )
        vertex = climbed(
            jax.lax.fori_loop(0, chosen.sum(), lambda i, v: flipped(v, order[i]), none)
        )
        if depth > 1:
            vertex, *_ = jax.lax.while_loop(
                lambda carry: (carry[0].score > carry[1]) & (carry[2] < size),
                lambda carry: (climbed(leap(carry[0])), carry[0].score, carry[2] + 1),
                (vertex, -jnp.inf + vertex.score, jnp.int32(0)),
            )
        odds = jnp.where(vertex.accepted, 1, -1) * jnp.minimum(gains(vertex), -least_gain)
        return vertex.score, jnp.where(certain, -jnp.inf, odds)

    chances = np.r_[1, 0, np.full(restarts, 0.5)][:restarts, None]
    others = np.random.default_rng(0).random((restarts, size)) < chances
    scores, odds = jax.lax.map(search, jnp.concatenate([first[None], others]))
    return evidence.p_gross(odds[scores.argmax()])
