"""The cost of a block of fits, with its derivatives, for any model and any criterion.

Arrays over bins have a row for each histogram, and sums have the histograms along their last axis.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

_MOST_UNROLLED = 8  # parameters; beyond, a term for each pair takes too long to compile
_MOST_RISE = 8  # of the model in one step, as a multiple of itself


def slope(function: Callable[..., Array], argument: int) -> Callable[..., Array]:
    """The derivative by one argument, of a function whose rows are independent."""

    def derivative(*x: Array) -> Array:
        def varied(value: Array) -> Array:
            return function(*x[:argument], value, *x[argument + 1 :])

        return jax.jvp(varied, (x[argument],), (jnp.ones_like(x[argument]),))[1]

    return derivative


def sums(terms: Sequence[Array], used: Array | None = None) -> Array:
    """Each term's sum over the bins that are used, with a row for each term.

    XLA gives every array a loop of its own, unless one reduction makes them all, and it vectorises
    such a reduction only over a pair. So pairs of bins are added first, in a single loop.
    """
    terms = [x if used is None else jnp.where(used, x, 0) for x in jnp.broadcast_arrays(*terms)]
    rows, bins = terms[0].shape
    if bins % 2:
        first = jax.lax.broadcasted_iota("int32", (rows, 2, bins), 1) == 0
        pairs = [jnp.where(first, x[:, None], 0) for x in terms]
    else:
        pairs = [x.reshape(rows, 2, -1) for x in terms]
    zeros, ones = (
        (jnp.zeros((), terms[0].dtype),) * len(pairs),
        jnp.ones(pairs[0].shape[2], terms[0].dtype),
    )
    halves = jax.lax.reduce(tuple(pairs), zeros, lambda a, b: tuple(map(jax.lax.add, a, b)), (1,))
    # A product is far quicker than XLA's own sum.
    halves = jax.lax.optimization_barrier(halves)
    return jnp.stack([jnp.dot(x, ones, precision="highest") for x in halves])


class Weights(NamedTuple):
    """Of each bin, in sums over the model's derivatives. μ is the model's value."""

    gradient: Any  # of ∂μ
    product: Array  # of ∂μ ∂μᵀ
    curvature: Any  # of ∂²μ, or None

    def times(self, factor: Array) -> "Weights":
        """For the model itself, if μ is so many times the model."""
        curvature = None if self.curvature is None else self.curvature * factor
        return Weights(self.gradient * factor, self.product * factor * factor, curvature)


def criterion_weights(
    criterion: Callable[[Array, Array], Array], expected: Array, counts: Array, exact: Any = True
) -> Weights:
    """For the Hessian or, where `exact` is false, for Fisher's information, which is its mean."""
    first = slope(criterion, 0)(expected, counts)
    # Where the model is far too low, Fisher's step would leap. The counts then hold it back.
    typical = jnp.maximum(expected, counts * (1 / _MOST_RISE))
    second = slope(slope(criterion, 0), 0)(expected, jnp.where(exact, counts, typical))
    return Weights(first, second, jnp.where(exact, first, 0))


def chain_rule(
    model: Callable[..., Array],
    position: Sequence[Array],
    weights: Weights,
    others: Sequence[Array],
    used: Array | None,
) -> tuple[Array, Array, Array]:
    """The gradient, the matrix, and the sums of the `others`.

    Args:
        model: From each parameter's value for each histogram, to a value for each bin.
    """
    size = len(position)
    if size > _MOST_UNROLLED:
        return *_by_arrays(model, jnp.stack(position), weights, used), sums(others, used)
    # A parameter at a time, so that autodiff leaves out the terms that are always zero.
    slopes = [slope(model, i)(*position) for i in range(size)]
    pairs = [(i, j) for i in range(size) for j in range(i + 1)]
    entries = [weights.product * slopes[i] * slopes[j] for i, j in pairs]
    if weights.curvature is not None:
        entries = [
            entry + weights.curvature * slope(slope(model, i), j)(*position)
            for entry, (i, j) in zip(entries, pairs, strict=True)
        ]
    found = sums([*entries, *(weights.gradient * each for each in slopes), *others], used)
    index = [[pairs.index((max(i, j), min(i, j))) for j in range(size)] for i in range(size)]
    return found[len(pairs) :][:size], found[jnp.array(index)], found[len(pairs) + size :]


def _by_arrays(
    model: Callable[..., Array], position: Array, weights: Weights, used: Array | None
) -> tuple[Array, Array]:
    directions = jnp.eye(len(position), dtype=position.dtype)[..., None] + 0 * position[None]

    def jacobian(function: Callable[[Array], Array]) -> Callable[[Array], Array]:
        return lambda x: jax.vmap(lambda step: jax.jvp(function, (x,), (step,))[1])(directions)

    def weighted(weight: Any, values: Array) -> Array:
        values = jnp.broadcast_to(weight, values.shape) * values
        return (
            values if used is None else jnp.where(jnp.broadcast_to(used, values.shape), values, 0)
        )

    first = jacobian(lambda x: model(*x))
    slopes = weighted(1, first(position))
    matrix = jnp.einsum("ihb,jhb->ijh", weighted(weights.product, slopes), slopes)
    if weights.curvature is not None:
        matrix += weighted(weights.curvature, jacobian(first)(position)).sum(-1)
    return weighted(weights.gradient, slopes).sum(-1), matrix
