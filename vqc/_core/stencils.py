"""A periodic array's neighbours, with an adjoint that is as quick as they are.

The adjoint of a slice is a pad, and XLA compiles and runs a kernel for each. But the adjoint of a
shift round a ring is the opposite shift, and these primitives say so.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

Offsets = tuple[int, ...]


def neighbours(x: Array, *offsets: int) -> Sequence[Array]:
    """Return x[..., i + k] for each offset k, round a ring that is longer than any of them."""
    return _spread.bind(x, offsets=offsets)


def _shifted(x: Array, *, offsets: Offsets) -> list[Array]:
    size, before, after = x.shape[-1], max(0, -min(offsets)), max(0, *offsets)
    # Stored, or XLA computes x again for each neighbour.
    ring = jnp.concatenate([x[..., size - before :], x, x[..., :after]], axis=-1)
    ring = jax.lax.optimization_barrier(ring)
    return [ring[..., before + k : before + k + size] for k in offsets]


def _shifted_back(*parts: Array, offsets: Offsets) -> list[Array]:
    """The sum of each part, shifted by minus its offset."""
    pairs = list(zip(parts, offsets, strict=True))
    moved, still = [(x, -k) for x, k in pairs if k], [x for x, k in pairs if not k]
    # All in one array, so that one kernel shifts them.
    joined = jnp.concatenate([piece for x, k in moved for piece in (x[..., k:], x[..., :k])], -1)
    joined = jax.lax.optimization_barrier(joined)
    total = functools.reduce(jnp.add, [*jnp.split(joined, len(moved), -1), *still])
    return [jax.lax.optimization_barrier(total)]  # or XLA sums again for each later stage


def _linear(name: str, function: Callable[..., list[Array]]) -> Primitive:
    """A primitive for a linear function of arrays of one type, along their last axis."""
    primitive = Primitive(name)
    primitive.multiple_results = True

    def batched(operands: Sequence[Array], axes: Sequence[int | None], offsets: Offsets) -> Any:
        pairs = list(zip(operands, axes, strict=True))
        rows = [x[None] if axis is None else jnp.moveaxis(x, axis, 0) for x, axis in pairs]
        results = primitive.bind(*jnp.broadcast_arrays(*rows), offsets=offsets)
        return results, [0] * len(results)

    primitive.def_impl(function)
    batching.primitive_batchers[primitive] = batched
    mlir.register_lowering(primitive, mlir.lower_fun(function))
    return primitive


def _transposed(other: Primitive) -> Callable[..., Sequence[Array]]:
    def transposed(weights: Sequence[Any], *_: Any, offsets: Offsets) -> Sequence[Array]:
        return other.bind(*map(ad.instantiate_zeros, weights), offsets=offsets)

    return transposed


_spread, _gather = _linear("neighbours", _shifted), _linear("sum_of_neighbours", _shifted_back)
_spread.def_abstract_eval(lambda x, offsets: [x] * len(offsets))
_gather.def_abstract_eval(lambda *parts, offsets: parts[:1])
ad.deflinear2(_spread, _transposed(_gather))
ad.deflinear2(_gather, _transposed(_spread))
