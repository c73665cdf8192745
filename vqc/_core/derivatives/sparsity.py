"""What depends on what in a traced function, and derivatives that cost less for knowing it.

Those are of a function that takes each parameter as an argument of its own. A parameter has a value
for each of some independent rows, and all of those are varied at once.
"""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr, Jaxpr, Var, jaxpr_as_fun

from vqc._core.compiling.jaxprs import steps_in

# JAX's operations that can keep an array's shape, and yet mix its entries or use their order.
_MIXING = (
    *("cum", "conv_", "fft", "sort", "rev", "reduce_window", "select_and", "scatter", "dynamic"),
    *("pad", "iota", "random", "threefry", "rng", "pure_callback", "io_callback", "ffi"),
)
_CALLING = "jit", "closed_call", "custom_jvp", "custom_vjp", "remat", "while", "scan", "cond"


def is_pointwise(function: Callable[..., Any], parameters: Any, axes: int, dtype: Any) -> bool:
    """Whether a function's value at each place of a grid depends on that place alone.

    It takes the `parameters`, and the places' coordinates along each of the `axes`. It is traced
    for a grid of unknown size, which every operation must keep whole. In doubt, it is False.
    """
    grid = jax.export.symbolic_shape(", ".join("nm"[:axes]))
    places = jax.ShapeDtypeStruct(grid, dtype)

    def unknown(shape: Any) -> tuple[Any, ...]:
        return tuple(x for x in shape if not isinstance(x, int | np.integer))

    def keeps_apart(step: Any) -> bool:
        name = step.primitive.name
        given, made = (
            [unknown(x.aval.shape) for x in each] for each in (step.invars, step.outvars)
        )
        if name == "dim_as_value" or unknown([step.params.get("length", 0)]):
            return False
        if not any(given + made):
            return True
        if name.startswith(_MIXING) or (name == "gather" and given[0]):
            return False
        return all(x == grid for x in made) or name.startswith(_CALLING)

    try:
        closed = jax.make_jaxpr(lambda *x: function(*x))(parameters, *[places] * axes)
    except Exception:  # such as a template's, which has one size
        return False
    return all(map(keeps_apart, steps_in(closed)))


def partials(function: Callable[..., Array], position: Sequence[Array]) -> list[Array]:
    """Differentiate by each parameter, through only the operations that depend on it."""
    closed = jax.make_jaxpr(function)(*position)
    whole, reach = closed.jaxpr, _dependence(closed.jaxpr)
    names = list(reach)
    values = _program(whole, [*whole.constvars, *whole.invars], whole.eqns, names)
    known = dict(zip(names, values(*closed.consts, *position), strict=True))

    def partial(number: int) -> Array:
        own = whole.invars[number]
        steps = [x for x in whole.eqns if x.outvars and reach[x.outvars[0]] >> number & 1]
        read = (*(name for step in steps for name in step.invars), *whole.outvars)
        held = [x for x in dict.fromkeys(_variables(read)) if not reach[x] >> number & 1]
        part = _program(whole, [*held, own], steps, whole.outvars)
        varied = functools.partial(part, *map(known.get, held))
        return jax.jvp(varied, (known[own],), (jnp.ones_like(known[own]),))[1][0]

    return [partial(number) for number in range(len(position))]


def hessian(gradient: Callable[..., Sequence[Array]], position: Sequence[Array]) -> Array:
    """Differentiate a gradient, giving a matrix of shape (parameters, parameters, rows).

    It takes at most one pass for each parameter. Those that do not interact share a pass (Curtis,
    Powell and Reid 1974), so a sum of any number of Gaussians takes three.
    """
    closed, size = jax.make_jaxpr(gradient)(*position), len(position)
    reach = _dependence(closed.jaxpr)
    masks = [reach[x] if isinstance(x, Var) else 0 for x in closed.jaxpr.outvars]
    pattern = np.array([[mask >> j & 1 for j in range(size)] for mask in masks], bool)
    pattern &= pattern.T
    groups, read_from = _grouped(pattern)
    at = jnp.stack(position)

    def column(direction: Array) -> Array:
        change = jnp.broadcast_to(direction[:, None], at.shape)
        return jax.jvp(lambda x: jnp.stack(jaxpr_as_fun(closed)(*x)), (at,), (change,))[1]

    columns = jax.lax.map(column, (groups[None] == np.unique(groups)[:, None]).astype(at.dtype))
    other = np.add.outer(np.arange(size), np.arange(size)) - read_from
    return jnp.where(pattern[..., None], columns[groups[read_from], other], 0)


def _grouped(pattern: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Assign each column of a symmetric matrix to a pass, and each entry to a column.

    An entry stands in two columns, and is read from the fuller. So a parameter that interacts with
    all the others, such as a common width, takes one pass and does not keep them apart.
    """
    order = np.argsort(-pattern.sum(0), kind="stable")
    rank = np.argsort(order)
    wanted = pattern & (rank[:, None] >= rank[None])
    clashes = wanted.T @ pattern | pattern.T @ wanted
    groups = np.full(len(pattern), -1)
    for column in order:
        groups[column] = min(set(range(len(pattern))) - set(groups[clashes[column]]))
    return groups, order[np.minimum.outer(rank, rank)]


def _dependence(jaxpr: Jaxpr) -> dict[Any, int]:
    """Find, for each variable, the arguments that it may depend on, as bits."""
    reach = dict.fromkeys(jaxpr.constvars, 0) | {x: 1 << i for i, x in enumerate(jaxpr.invars)}
    for step in jaxpr.eqns:
        bits = functools.reduce(operator.or_, (reach[x] for x in _variables(step.invars)), 0)
        reach.update(dict.fromkeys(step.outvars, bits))
    return reach


def _variables(operands: Any) -> list[Var]:
    return [x for x in operands if isinstance(x, Var)]


def _program(whole: Jaxpr, inputs: Any, steps: Any, outputs: Any) -> Callable[..., list[Array]]:
    source = whole.debug_info.with_unknown_names()
    return jaxpr_as_fun(ClosedJaxpr(Jaxpr([], inputs, outputs, steps, whole.effects, source), []))
