"""The cost of a block of fits, with its derivatives, for any model and any criterion.

Arrays over bins have a row for each histogram, and sums have the histograms along their last axis.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from vqc._core.compiling.jaxprs import primitives_in
from vqc._core.derivatives.sparsity import hessian, partials
from vqc._core.parallel.devices import on_cpu

_MOST_PAIRED = 8  # parameters; beyond, a term for each pair takes too long to compile
_PAIRED_ENTRIES = 2**12  # pairs times bins; beyond, a matrix product is quicker on a CPU
_MOST_RISE = 8  # of the model in one step, as a multiple of itself


def slope(function: Callable[..., Array], argument: int) -> Callable[..., Array]:
    """Differentiate a function, whose rows are independent, by one of its arguments."""

    def derivative(*x: Array) -> Array:
        def varied(value: Array) -> Array:
            return function(*x[:argument], value, *x[argument + 1 :])

        return jax.jvp(varied, (x[argument],), (jnp.ones_like(x[argument]),))[1]

    return derivative


def sums(terms: Sequence[Array], used: Array | None = None, costly: bool = False) -> Array:
    """Sum each term over the bins that are used, with a row for each term.

    On a CPU, XLA gives every array a loop of its own, unless one reduction makes them all, and it
    vectorises such a reduction only over a pair. So pairs of bins are added first, in one loop.
    A loop over `costly` terms is too long to vectorise even so, unless each is paired with zero.
    """
    terms = [x if used is None else jnp.where(used, x, 0) for x in jnp.broadcast_arrays(*terms)]
    if not on_cpu():
        return jnp.stack(_added(terms))
    rows, bins = terms[0].shape
    if bins % 2 or costly:
        first = jax.lax.broadcasted_iota("int32", (rows, 2, bins), 1) == 0
        pairs = [jnp.where(first, x[:, None], 0) for x in terms]
    else:
        pairs = [x.reshape(rows, 2, -1) for x in terms]
    halves = jax.lax.optimization_barrier(_added(pairs))
    # A product is far quicker than XLA's own sum.
    ones = jnp.ones(pairs[0].shape[2], terms[0].dtype)
    return jnp.stack([jnp.dot(x, ones, precision="highest") for x in halves])


def _added(terms: list[Array]) -> list[Array]:
    """Sum each term along its second axis, in a single reduction."""
    zeros = [jnp.zeros((), terms[0].dtype)] * len(terms)
    return jax.lax.reduce(terms, zeros, lambda a, b: list(map(jax.lax.add, a, b)), (1,))


class Weights(NamedTuple):
    """Each bin's weights, in sums over the model's derivatives. μ is the model's value."""

    gradient: Any  # of ∂μ
    product: Array  # of ∂μ ∂μᵀ
    curvature: Any  # of ∂²μ, or None

    def times(self, factor: Array) -> "Weights":
        """Convert them to weights for the model itself, if μ is so many times the model."""
        curvature = None if self.curvature is None else self.curvature * factor
        return Weights(self.gradient * factor, self.product * factor * factor, curvature)


def criterion_weights(
    criterion: Callable[[Array, Array], Array], expected: Array, counts: Array, exact: Any = True
) -> Weights:
    """Return the weights for the Hessian or, where not `exact`, for Fisher's information."""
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
    used: Array | None,
    exact: Any = True,
    costly: bool = False,
) -> tuple[Array, Array]:
    """Return the cost's gradient and its matrix.

        gradient = J g,   matrix = J diag(w) Jᵀ + Σ c ∂²μ

    J is the model's Jacobian, and g, w and c are the `weights`.

    Args:
        model: From each parameter's value for each histogram, to a value for each bin.
        exact: False if c is zero, so that a heavy shape's second derivatives can be skipped.
        costly: As for `sums`.
    """
    if is_light(len(position), weights.product.shape[1]):
        return _entry_by_entry(model, position, weights, used, costly)
    jacobian = Jacobian.of(model, position, used)
    matrix = jacobian.gram(weights.product)
    if weights.curvature is not None:

        def curved(matrix: Array) -> Array:
            return matrix + hessian(_gradient(model, _kept(weights.curvature, used)), position)

        matrix = if_needed(exact, curved, matrix)
    return jacobian.project(weights.gradient), matrix


def if_needed(needed: Any, function: Callable[[Any], Any], value: Any) -> Any:
    """Return `function(value)`. If that is not `needed`, a CPU skips it and returns `value`."""
    # An accelerator would have to wait for the host to choose.
    return jax.lax.cond(needed, function, lambda x: x, value) if on_cpu() else function(value)


def _kept(values: Array, used: Array | None) -> Array:
    return values if used is None else jnp.where(used, values, 0)


def _symmetric(entries: Array, size: int) -> Array:
    """Build a symmetric matrix from its lower triangle, by rows."""
    index = np.arange(size)
    high, low = np.maximum.outer(index, index), np.minimum.outer(index, index)
    return entries[high * (high + 1) // 2 + low]


class Jacobian(NamedTuple):
    """J, a model's slope in each bin by each parameter, and its products."""

    slopes: Any  # a list for a light shape, and otherwise of shape (rows, parameters, bins)
    used: Array | None

    @classmethod
    def of(
        cls, model: Callable[..., Array], position: Sequence[Array], used: Array | None
    ) -> "Jacobian":
        slopes = [_kept(x, used) for x in partials(model, position)]
        if is_light(len(slopes), slopes[0].shape[1]):
            return cls(slopes, used)
        barrier = jax.lax.optimization_barrier
        return cls(barrier(jnp.stack(barrier(slopes), axis=1)), used)

    def _stored(self, weight: Array) -> Array:
        return jax.lax.optimization_barrier(_kept(weight, self.used))

    def project(self, weight: Array) -> Array:
        """J w."""
        weight = self._stored(weight)
        if isinstance(self.slopes, list):
            return sums([weight * x for x in self.slopes], costly=True)
        return jnp.einsum("hib,hb->hi", self.slopes, weight).T

    def gram(self, weight: Array) -> Array:
        """J diag(w) Jᵀ."""
        weight, slopes = self._stored(weight), self.slopes
        if isinstance(slopes, list):
            pairs = [weight * x * y for i, x in enumerate(slopes) for y in slopes[: i + 1]]
            return _symmetric(sums(pairs, costly=True), len(slopes))
        return jnp.einsum("hib,hjb->hij", slopes * weight[:, None], slopes).transpose(1, 2, 0)

    def along(self, direction: Array) -> Any:
        """Jᵀ v, in each bin."""
        if isinstance(self.slopes, list):
            return sum(x * v[:, None] for x, v in zip(self.slopes, direction, strict=True))
        return jnp.einsum("hib,ih->hb", self.slopes, direction)

    def spread(self, covariance: Array) -> Any:
        """The diagonal of Jᵀ C J: the model's variance in each bin."""
        if isinstance(self.slopes, list):
            return sum(x * self.along(c) for x, c in zip(self.slopes, covariance, strict=True))
        return (jnp.einsum("ijh,hjb->hib", covariance, self.slopes) * self.slopes).sum(1)


def _entry_by_entry(
    model: Callable[..., Array],
    position: Sequence[Array],
    weights: Weights,
    used: Array | None,
    costly: bool,
) -> tuple[Array, Array]:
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
    found = sums([*entries, *(weights.gradient * each for each in slopes)], used, costly)
    return found[len(pairs) :], _symmetric(found, size)


def _gradient(model: Callable[..., Array], weight: Array) -> Callable[..., Sequence[Array]]:
    """Return the gradient of Σ weight · model, which takes one pass backwards."""

    def gradient(*position: Array) -> Sequence[Array]:
        if "while" in primitives_in(jax.make_jaxpr(model)(*position)):  # JAX cannot reverse it
            return [(weight * x).sum(1, where=weight != 0) for x in partials(model, position)]
        return jax.tree.map(_made_finite, jax.vjp(model, *position)[1])(weight)

    return gradient


@jax.custom_jvp
def _made_finite(x: Array) -> Array:
    """Replace NaN, infinity and zero by numbers that leave a zero as it is.

    A shape may be NaN, or divide by zero, in a masked bin or in the branch of a `where` that is not
    taken. The pass backwards carries a zero through those values, and would make it NaN. Any other
    NaN shows in the Jacobian.
    """
    if not jnp.issubdtype(x.dtype, jnp.inexact):
        return x
    least = 2 * jnp.finfo(x.dtype).tiny ** 0.5  # a quotient's derivative divides by its square
    return jnp.where(jnp.isfinite(x), jnp.where(jnp.abs(x) < least, least, x), 1)


_made_finite.defjvps(lambda dx, _, __: jnp.where(jnp.isfinite(dx), dx, jnp.zeros_like(dx)))
