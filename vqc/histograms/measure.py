"""The cost of a block of fits, with its derivatives, for any model and any criterion.

Arrays over bins have a row for each histogram, and sums have the histograms along their last axis.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from vqc._compiling.programs import primitives_in
from vqc._compiling.sparsity import hessian, partials
from vqc._parallel.devices import on_cpu

_MOST_PAIRED = 8  # parameters; beyond, a term for each pair takes too long to compile
_PAIRED_ENTRIES = 2**12  # pairs times bins; beyond, a matrix product is quicker on a CPU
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

    On a CPU, XLA gives every array a loop of its own, unless one reduction makes them all, and it
    vectorises such a reduction only over a pair. So pairs of bins are added first, in one loop.
    """
    terms = [x if used is None else jnp.where(used, x, 0) for x in jnp.broadcast_arrays(*terms)]
    if not on_cpu():
        return jnp.stack(_added(terms))
    rows, bins = terms[0].shape
    if bins % 2:
        first = jax.lax.broadcasted_iota("int32", (rows, 2, bins), 1) == 0
        pairs = [jnp.where(first, x[:, None], 0) for x in terms]
    else:
        pairs = [x.reshape(rows, 2, -1) for x in terms]
    halves = jax.lax.optimization_barrier(_added(pairs))
    # A product is far quicker than XLA's own sum.
    ones = jnp.ones(pairs[0].shape[2], terms[0].dtype)
    return jnp.stack([jnp.dot(x, ones, precision="highest") for x in halves])


def _added(terms: list[Array]) -> list[Array]:
    """Each one's sum along its second axis, in a single reduction."""
    zeros = [jnp.zeros((), terms[0].dtype)] * len(terms)
    return jax.lax.reduce(terms, zeros, lambda a, b: list(map(jax.lax.add, a, b)), (1,))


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


def is_light(parameters: int, bins: int) -> bool:
    """Whether the matrix is so small that it is best summed entry by entry, with the Hessian."""
    pairs = parameters * (parameters + 1) // 2
    return parameters <= _MOST_PAIRED and (pairs * bins <= _PAIRED_ENTRIES or not on_cpu())


def chain_rule(
    model: Callable[..., Array],
    position: Sequence[Array],
    weights: Weights,
    others: Sequence[Array],
    used: Array | None,
    exact: Any = True,
) -> tuple[Array, Array, Array]:
    """The gradient, the matrix, and the sums of the `others`.

        gradient = J g,   matrix = J diag(w) Jᵀ + Σ c ∂²μ

    J is the model's Jacobian, and g, w and c are the `weights`.

    Args:
        model: From each parameter's value for each histogram, to a value for each bin.
        exact: False if c is zero, so that a heavy shape's second derivatives can be skipped.
    """
    if is_light(len(position), weights.product.shape[1]):
        return _entry_by_entry(model, position, weights, others, used)

    def kept(values: Array) -> Array:
        return values if used is None else jnp.where(used, values, 0)

    jacobian = jnp.stack(
        jax.lax.optimization_barrier([kept(x) for x in partials(model, position)]), axis=1
    )
    jacobian, first, second = jax.lax.optimization_barrier(
        (jacobian, kept(weights.gradient), kept(weights.product))
    )
    matrix = jnp.einsum("hib,hjb->hij", jacobian * second[:, None], jacobian).transpose(1, 2, 0)
    if weights.curvature is not None:

        def curved(matrix: Array) -> Array:
            return matrix + hessian(_gradient(model, kept(weights.curvature)), position)

        # An accelerator would have to wait for the host to choose.
        matrix = jax.lax.cond(exact, curved, lambda x: x, matrix) if on_cpu() else curved(matrix)
    return jnp.einsum("hib,hb->hi", jacobian, first).T, matrix, sums(others, used)


def _entry_by_entry(
    model: Callable[..., Array],
    position: Sequence[Array],
    weights: Weights,
    others: Sequence[Array],
    used: Array | None,
) -> tuple[Array, Array, Array]:
    size = len(position)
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


def _gradient(model: Callable[..., Array], weight: Array) -> Callable[..., Sequence[Array]]:
    """That of Σ weight · model, in one pass backwards."""

    def gradient(*position: Array) -> Sequence[Array]:
        if "while" in primitives_in(jax.make_jaxpr(model)(*position)):  # JAX cannot reverse it
            return [(weight * x).sum(1, where=weight != 0) for x in partials(model, position)]
        return jax.tree.map(_harmless, jax.vjp(model, *position)[1])(weight)

    return gradient


@jax.custom_jvp
def _harmless(x: Array) -> Array:
    """A number by which zero can be multiplied or divided, and which has a finite derivative.

    A shape may be NaN, or divide by zero, in a masked bin or in the branch of a `where` that is not
    taken. The pass backwards carries a zero through those values, and would make it NaN. Any other
    NaN shows in the Jacobian.
    """
    if not jnp.issubdtype(x.dtype, jnp.inexact):
        return x
    least = 2 * jnp.finfo(x.dtype).tiny ** 0.5  # a quotient's derivative divides by its square
    return jnp.where(jnp.isfinite(x), jnp.where(jnp.abs(x) < least, least, x), 1)


_harmless.defjvps(lambda dx, _, __: jnp.where(jnp.isfinite(dx), dx, jnp.zeros_like(dx)))
