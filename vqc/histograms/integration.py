"""From a model's values to the expected counts in each bin of one histogram."""

import functools
import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array

from vqc._core.records import PyTree
from vqc.histograms.measure import slope
from vqc.shapes.base import labelled_parts, own_parameters, shape_of

# Gauss's points along each axis: for a search, and for the step that ends and checks it.
_LADDER = ((1, 2), (2, 3), (4, 6))
_LAST_RUNG = {1: (32, 48), 2: (12, 16)}  # by the number of axes
_INSET = 1e-3  # of a bin, for a model may jump or be singular exactly on an edge
_MOST_UNROLLED = 9  # points in a bin


@dataclass(frozen=True)
class Rule:
    """How a model is integrated over a bin."""

    points: int = 1  # along each axis. With 0, closed forms need none
    closed: bool = False  # take the closed form of each part that has one
    cumulative: bool = False  # the model is the integral
    holds_means: bool = False  # a bin holds the model's mean, and not its integral
    to_edges: bool = False  # Lobatto's rule in place of Gauss's

    @property
    def is_centre(self) -> bool:
        return self.points == 1

    def probe(self) -> "Rule":
        """Return a rule of the same order, which also sees a jump beyond this one's points."""
        return replace(self, points=self.points + 1, to_edges=True)

    def nodes(self, axes: int) -> tuple[np.ndarray, np.ndarray]:
        """Return each node's share of the way along each axis of a bin, and its weight."""
        nodes, weights = np.polynomial.legendre.leggauss(self.points)
        if self.to_edges:
            n = self.points - 1
            nodes = np.r_[-1, scipy.special.roots_jacobi(n - 1, 1, 1)[0], 1]
            weights = 2 / (n * (n + 1) * scipy.special.eval_legendre(n, nodes) ** 2)
            nodes[[0, -1]] *= 1 - 2 * _INSET
        nodes, weights = (
            np.array(list(itertools.product(x, repeat=axes))) for x in (nodes, weights)
        )
        return (nodes + 1) / 2, (weights / 2).prod(1)


def ladder(centre: Rule, model: Any, axes: int, traced: bool) -> list[tuple[Rule, Rule]]:
    """List ever finer rules for a search, each with the rule that checks it."""
    shape = shape_of(model)
    if shape and all(getattr(part, "average", None) for part, _ in labelled_parts(shape)):
        exact = replace(centre, points=0, closed=True)
        return [(exact, exact)]
    # A traced fit would compile every rung that it might need, so it has only one.
    rungs = _LADDER[-1:] if traced else (*_LADDER, _LAST_RUNG[axes])
    rules = {k: replace(centre, points=k, closed=k > 1) for rung in rungs for k in rung}
    return [(rules[coarse], rules[fine]) for coarse, fine in rungs]


def grid(axes: Sequence[Array]) -> list[Array]:
    return list(jnp.meshgrid(*axes, indexing="ij"))


def bin_sizes(edges: Sequence[Array]) -> Array:
    return functools.reduce(jnp.multiply, grid([x[1:] - x[:-1] for x in edges]))


def _nodes(edges: Sequence[Array], rule: Rule) -> Any:
    """Return the grid of each of a rule's nodes: a few in a list, and many stacked in a tuple."""

    def node(shares: Any) -> tuple[Array, ...]:
        pairs = zip(edges, shares, strict=True)
        return tuple(grid([x[:-1] + share * (x[1:] - x[:-1]) for x, share in pairs]))

    shares = rule.nodes(len(edges))[0].astype(edges[0].dtype)
    return list(map(node, shares)) if len(shares) <= _MOST_UNROLLED else jax.vmap(node)(shares)


def _quadrature(function: Callable[..., Any], nodes: Any, rule: Rule) -> Array:
    """Average a function over each bin. Each call has one place in every bin, in their order."""

    def at(places: Sequence[Array]) -> Array:
        return jnp.broadcast_to(function(*places), places[0].shape).astype(places[0].dtype)

    if rule.is_centre:
        return at(nodes[0])
    if isinstance(nodes, list):
        pairs = zip(rule.nodes(len(nodes[0]))[1].tolist(), nodes, strict=True)
        return functools.reduce(jnp.add, (weight * at(node) for weight, node in pairs))
    weights = rule.nodes(len(nodes))[1].astype(nodes[0].dtype)
    return jnp.tensordot(weights, jax.vmap(at)(nodes), 1)


def _differences(integral: Callable[..., Any], edges: Sequence[Array]) -> Array:
    """Return each bin's part of a cumulative function.

    In the upper tail, the differences are lost to rounding. The function's derivative is not, so
    that is integrated wherever the two agree to within the rounding.
    """
    ends, bins = _quadrature(integral, [grid(edges)], Rule(1)), (slice(-1),) * len(edges)
    plain, density = ends, integral
    for axis in range(len(edges)):
        plain, density = jnp.diff(plain, axis=axis), slope(density, axis)
    # The last bin comes twice, so that the model is given as many places as there are edges.
    nodes = _nodes([jnp.append(x, x[-2]) for x in edges], Rule(2))
    smooth = _quadrature(density, nodes, Rule(2))[bins] * bin_sizes(edges)
    rounding = 4 * len(edges) * jnp.finfo(ends.dtype).eps * jnp.abs(ends).max()
    return jnp.where(jnp.abs(smooth - plain) <= rounding, smooth, plain)


class Sampling(NamedTuple):
    """Where a model is evaluated."""

    edges: Sequence[Array]
    nodes: Any
    sizes: Array  # what `means` must be multiplied by

    @classmethod
    def of(cls, edges: Sequence[Array], rule: Rule) -> "Sampling":
        sizes = bin_sizes(edges)
        if rule.cumulative:
            sizes = 1 / sizes if rule.holds_means else jnp.ones_like(sizes)
        elif rule.holds_means:
            sizes = jnp.ones_like(sizes)
        return cls(edges, _nodes(edges, rule) if rule.points else None, sizes)

    def within(self, used: Array) -> "Sampling":
        """Move the nodes of each bin that is not used to a bin that is."""
        first = jnp.unravel_index(jnp.argmax(used), used.shape)

        def moved(places: Array) -> Array:
            return jnp.where(used, places, places[first])

        stacked = isinstance(self.nodes, tuple)
        return self._replace(nodes=jax.tree.map(jax.vmap(moved) if stacked else moved, self.nodes))

    def means(self, model: Callable[..., Any], parameters: PyTree, rule: Rule) -> Array:
        if rule.cumulative:
            return _differences(functools.partial(model, parameters), self.edges)
        shape = shape_of(model)
        if not (shape and rule.closed):
            return _quadrature(functools.partial(model, parameters), self.nodes, rule)

        def of_part(part: Any, labels: dict[str, str]) -> Array:
            own = own_parameters(parameters, labels)
            if getattr(part, "average", None) is None:
                return _quadrature(functools.partial(part, own), self.nodes, rule)
            return part.average(own, self.edges[0] if len(self.edges) == 1 else tuple(self.edges))

        total = functools.reduce(jnp.add, itertools.starmap(of_part, labelled_parts(shape)))
        return jnp.broadcast_to(total, self.sizes.shape).astype(self.sizes.dtype)
