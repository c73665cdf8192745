"""The Gaussian analysis of any values at a network's points, its sd, and leave-one-out.

A small network is solved exactly. In a large one, each group of targets sees the stations around it
one by one, and all the others merged into super-observations that grow with their distance.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from vqc._core.arrays import epsilon
from vqc._core.compiling.jit import compiled
from vqc._core.parallel.batches import chunk_size, each_of, in_chunks
from vqc._core.parallel.devices import on_cpu
from vqc._core.parallel.threads import in_parallel
from vqc.fields.box import Box, evaluate, factorise
from vqc.fields.lapack import HostBox, covariances
from vqc.fields.sparse import joint_means
from vqc.kernels.base import Kernel
from vqc.kernels.search import search_space
from vqc.spatial.neighbours import principal_frame
from vqc.spatial.points import as_points
from vqc.spatial.tiles import nearest_tile, repeating
from vqc.spatial.tree import Tree

LARGEST_EXACT = 2000
_GROUP, _VIEW = 16, 128
_CHUNK_SIZES = (16, 64, 128, 256)
_FACTOR_COST = 100  # of one Cholesky factor, in targets
_VIEWS_A_CALL, _VIEWS_A_PLAN = (32, 1024), 1024  # the first on a CPU, and on an accelerator
_BLUR = 0.3  # of what two points would lose: the mean of many varies less


class Kriged(NamedTuple):
    mean: np.ndarray  # (columns, targets)
    sd: np.ndarray  # of the field's error


class _Merged(NamedTuple):
    """A super-observation for each box of a tree."""

    points: np.ndarray
    spread: np.ndarray  # the sd of its members' coordinates
    precision: np.ndarray
    values: np.ndarray


class Kriging:
    """A plan for analyses from these points.

    In each method, `scale` is one over the observations' sds, and zero for those that do not count.
    `values` has a row for each field, and a column for each point.
    """

    def __init__(self, kernel: Kernel, points: Any, exact: bool | None = None) -> None:
        self.kernel, self.points = kernel, np.asarray(as_points(points))
        self.exact = len(points) <= LARGEST_EXACT if exact is None else exact
        if not self.exact:
            space = search_space(kernel, points)
            self._rotate = principal_frame(space)
            self.space = self._rotate(space)
            self.tree = Tree(self.space, _GROUP)

    def at(self, targets: Any, scale: Any, values: Any) -> Kriged:
        targets, values = np.asarray(targets, self.points.dtype), _known(scale, values)
        if not len(targets):
            return Kriged(np.empty((len(values), 0)), np.empty(0))
        if self.exact:
            return self._exactly(targets, scale, values)
        places = self._rotate(search_space(self.kernel, targets))
        groups, index = _chunks(nearest_tile(self.space, self.tree.members, places))
        return self._locally(self._views(groups, places, index), targets, index, scale, values)

    def means(self, targets: Any, scale: Any, values: Any) -> np.ndarray:
        """The means of `at`, but as accurate in a void as elsewhere. Each field costs a solve."""
        if self.exact or not len(targets):
            return self.at(targets, scale, values).mean
        targets = np.asarray(targets, self.points.dtype)
        return joint_means(self.kernel, self.points, targets, scale, _known(scale, values))

    def left_out(self, scale: Any, values: Any, wanted: np.ndarray | None = None) -> Kriged:
        """Predict each point from all the others. Those not `wanted` may be NaN."""
        known = _known(scale, values)
        if self.exact:
            mean, sd = self._exactly(self.points, scale, known)
        else:
            index = repeating(self.tree.members)
            rows = slice(None) if wanted is None else wanted[index].any(axis=1)
            mean, sd = self._locally(self._own_views[rows], self.points, index[rows], scale, known)
        # An observation draws the analysis to itself by the share (sd · scale)².
        kept = np.maximum(1 - (sd * scale) ** 2, epsilon(self.points))
        return Kriged(known - (known - mean) / kept, sd / np.sqrt(kept))

    @functools.cached_property
    def _own_views(self) -> np.ndarray:
        members = repeating(self.tree.members)
        return self._views(np.arange(len(members)), self.space, members)

    def _views(self, groups: np.ndarray, places: np.ndarray, index: np.ndarray) -> np.ndarray:
        def plan(start: int) -> np.ndarray:
            rows = slice(start, start + _VIEWS_A_PLAN)
            return self.tree.views(groups[rows], places[index[rows]], _VIEW)

        return np.vstack(in_parallel(plan, range(0, len(groups), _VIEWS_A_PLAN)))

    def _exactly(self, targets: np.ndarray, scale: Any, values: np.ndarray) -> Kriged:
        given: Any = (
            self.kernel,
            self.points,
            *(np.asarray(x, self.points.dtype) for x in (scale, values)),
        )
        # A large grid is worth an accelerator's compilation.
        small = on_cpu() or len(targets) <= LARGEST_EXACT
        box = HostBox.of(self._matrix, *given) if small else Box.of(*given)
        mean, variance = box.at(targets)
        return Kriged(mean, np.sqrt(variance))

    @functools.cached_property
    def _matrix(self) -> np.ndarray:
        return covariances(self.kernel, self.points)

    def _locally(
        self, views: np.ndarray, targets: np.ndarray, index: np.ndarray, scale: Any, values: Any
    ) -> Kriged:
        merged = self._merged(np.asarray(scale, float), values)

        def chunk(rows: tuple[np.ndarray, np.ndarray]) -> tuple[Array, Array]:
            seen = _Merged(*(part[rows[0]] for part in merged))
            seen = seen._replace(precision=np.where(rows[0] < 0, 0, seen.precision))
            return _in_views(self.kernel, seen, targets[rows[1]])

        mean, sd = np.full((len(targets), len(values)), np.nan), np.full(len(targets), np.nan)
        mean[index], sd[index] = in_chunks(
            chunk, (views, index), chunk_size(len(views), *_VIEWS_A_CALL)
        )
        return Kriged(mean.T, sd)

    def _merged(self, scale: np.ndarray, values: np.ndarray) -> _Merged:
        """Merge the observations in each box of the tree, by weighted means."""
        tree, dtype, origin = self.tree, self.points.dtype, self.points.mean(axis=0, dtype=float)
        weight = np.maximum(scale**2, 1e-12 * np.max(scale**2) + 1e-100)[:, None]
        total = tree.summed(weight)
        centres, squares, means = (
            tree.summed(weight * part) / total
            for part in (self.points - origin, (self.points - origin) ** 2, values.T)
        )
        spread, centres = np.sqrt(np.maximum(squares - centres**2, 0)), centres + origin
        for axis in self.kernel.labels:
            mixed = spread[:, axis] > 1e-2
            centres[:, axis], spread[:, axis] = np.where(mixed, -1, centres[:, axis].round()), 0
        centres[tree.leaves], spread[tree.left < 0] = self.points, 0
        return _Merged(*(part.astype(dtype) for part in (centres, spread, total[:, 0], means)))


def _known(scale: Any, values: Any) -> np.ndarray:
    return np.where(np.asarray(scale) > 0, np.atleast_2d(values), 0)


def _blur(kernel: Kernel, centres: Any, spread: Any) -> Array:
    """The variance of the field at a centre, less its mean at two points on either side."""

    def one(centre: Array, step: Array) -> Array:
        points, weights = jnp.stack([centre, centre - step, centre + step]), np.array([2, -1, -1])
        return jnp.sum(
            kernel.matrix(points, points) * np.outer(weights, weights).astype(step.dtype)
        )

    return jax.vmap(one)(centres, spread) / 4


def _chunks(owner: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Rows of targets that share a group, filled up by repeats, and the group of each row."""
    order = np.argsort(owner, kind="stable")
    counts = np.bincount(owner)
    size = min(_CHUNK_SIZES, key=lambda size: (-(-counts // size)).sum() * (size + _FACTOR_COST))
    rows = -(-counts // size)
    owners = np.repeat(np.arange(len(counts)), rows)
    ends = np.cumsum(counts)[owners]
    starts = (
        ends - counts[owners] + size * (np.arange(len(owners)) - (np.cumsum(rows) - rows)[owners])
    )
    return owners, order[np.minimum(starts[:, None] + np.arange(size), ends[:, None] - 1)]


@compiled
def _in_views(kernel: Kernel, seen: _Merged, targets: Array) -> tuple[Array, Array]:
    def one(row: tuple[_Merged, Array]) -> tuple[Array, Array]:
        (points, spread, precision, values), places = row
        # A super-observation's error includes the field's own variation across its box.
        blur = jnp.where(spread.any(axis=1), jnp.maximum(_blur(kernel, points, spread), 0), 0)
        scale = jnp.sqrt(precision / (1 + precision * _BLUR * blur)).astype(points.dtype)
        mean, variance = evaluate(factorise(kernel, points, scale, values.T), places)
        return mean.T, jnp.sqrt(variance)

    return each_of(one, (seen, targets))
