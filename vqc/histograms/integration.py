"""From a model's values to the expected counts in each bin of one histogram."""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from vqc._pytree import PyTree


def grid(axes: Sequence[Array]) -> list[Array]:
    return list(jnp.meshgrid(*axes, indexing="ij"))


def bin_sizes(edges: Sequence[Array]) -> Array:
    return functools.reduce(jnp.multiply, grid([x[1:] - x[:-1] for x in edges]))


def _gauss_rule(points: int, axes: int) -> tuple[np.ndarray, np.ndarray]:
    """Each node's share of the way along each axis of a bin, and its weight."""
    nodes, weights = (
        np.array(list(itertools.product(x, repeat=axes)))
        for x in np.polynomial.legendre.leggauss(points)
    )
    return (nodes + 1) / 2, (weights / 2).prod(1)


class Sampling(NamedTuple):
    """Where a model is evaluated. `integrate` is Gauss's number of points, or "cumulative"."""

    places: list[Array]  # along each axis, with the nodes first
    sizes: Array  # what `means` must be multiplied by

    @classmethod
    def of(cls, edges: Sequence[Array], integrate: int | str) -> "Sampling":
        if isinstance(integrate, str):
            return cls([x[None] for x in grid(edges)], jnp.ones_like(bin_sizes(edges)))

        def within_bins(x: Array, share: float) -> Array:
            places = x[:-1] + share * (x[1:] - x[:-1])
            # Those that pad a range lie on its last edge, where the model may be singular.
            return jnp.where(x[1:] == x[:-1], places[0], places)

        nodes = [
            grid([within_bins(x, float(s)) for x, s in zip(edges, shares, strict=True)])
            for shares in _gauss_rule(integrate, len(edges))[0]
        ]
        return cls([jnp.stack(axis) for axis in zip(*nodes, strict=True)], bin_sizes(edges))

    def means(self, model: Callable[..., Any], parameters: PyTree, integrate: int | str) -> Array:
        def at(*places: Array) -> Array:
            value = jnp.broadcast_to(model(parameters, *places), places[0].shape)
            return value.astype(places[0].dtype)

        axes, first = range(len(self.places)), [x[0] for x in self.places]
        if isinstance(integrate, str):
            return functools.reduce(lambda x, axis: jnp.diff(x, axis=axis), axes, at(*first))
        if integrate == 1:
            return at(*first)
        weights = _gauss_rule(integrate, len(axes))[1].astype(first[0].dtype)
        return jnp.tensordot(weights, jax.vmap(at)(*self.places), 1)
