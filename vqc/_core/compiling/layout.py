"""Keeping arrays in row order, where XLA would choose another and then fail or crawl.

On a CPU, XLA can run an FFT in no other order. Yet it may hand one LAPACK's column order, which
spreads back through the program, and through any constant that the two share.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from vqc._core.arrays import is_tracing

# A primitive, so that the axes which vmap adds are held too. JAX's own constraint on layouts would
# do that, but a program that has one cannot be exported.
_in_row_order = Primitive("in_row_order")


def in_row_order(x: Array) -> Array:
    """The same values. Put it on what an FFT takes and gives."""
    return _in_row_order.bind(x) if is_tracing() else x


def images(function: Callable[[Array], Array], rows: Array) -> Array:
    """`function` of each row, for a matrix that LAPACK will be given."""
    return in_row_order(jax.vmap(function)(rows))


def _through_a_vector(x: Array) -> Array:
    return jax.lax.optimization_barrier(x.ravel()).reshape(x.shape)


_in_row_order.def_impl(lambda x: x)
_in_row_order.def_abstract_eval(lambda x: x)
ad.deflinear2(_in_row_order, lambda weight, _: [_in_row_order.bind(weight)])
batching.primitive_batchers[_in_row_order] = lambda operands, axes: (
    _in_row_order.bind(jnp.moveaxis(operands[0], axes[0], 0)),
    0,
)
mlir.register_lowering(_in_row_order, mlir.lower_fun(_through_a_vector, multiple_results=False))
