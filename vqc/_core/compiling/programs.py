"""A function as JAX traces it: its operations apart from its numbers.

Functions that differ only in the numbers that they close over can then share one compilation.
"""

import operator
from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, Var, jaxpr_as_fun

from vqc._core.arrays import is_traced, is_tracing, precise
from vqc._core.compiling.jit import flattened_with_functions
from vqc._core.compiling.snapshot import Snapshot
from vqc._core.records import PyTree, detached, record, static

_MOST_KEPT = 128
_RECENT: OrderedDict[Hashable, "Program"] = OrderedDict()


class Operations:
    """Equal to another's if the two were traced from the same code, and do the same things."""

    def __init__(self, jaxpr: Jaxpr, outputs: Any, origin: Hashable) -> None:
        self.jaxpr, self.outputs = jaxpr, outputs
        self._key = origin, outputs, _described(jaxpr)
        self._hash = hash(self._key)

    def __call__(self, *arrays: Any) -> list[Any]:
        return jaxpr_as_fun(ClosedJaxpr(self.jaxpr, []))(*arrays)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: Any) -> bool:
        return self is other or (isinstance(other, Operations) and self._key == other._key)


@record
class Program:
    """A function of arguments like those that it was traced for. Its numbers are its leaves."""

    numbers: list[Any]  # what it closes over
    literals: list[Any]  # what its code spells out
    operations: Operations = static()
    keys: tuple[Any, ...] = static()  # for each of the numbers that is a random key's, its kind

    @classmethod
    @precise  # each product keeps the precision that it is traced with
    def of(
        cls, function: Any, *args: PyTree, call: Callable[..., Any] = operator.call
    ) -> "Program":
        """Of `call(function, *args)`. A function that has not changed is not traced again."""
        args = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), args)
        leaves, structure, functions = flattened_with_functions((function, args, call))
        if is_tracing() or is_traced(leaves):
            return cls._traced(function, args, call)
        products = jax.config.jax_default_matmul_precision  # type: ignore[attr-defined]
        key = structure, Snapshot(*leaves, *functions), products
        if (program := _RECENT.pop(key, None)) is None:
            program = cls._traced(function, args, call)
            key[1].renew()
        if not is_traced(program):
            _RECENT[key] = program
        if len(_RECENT) > _MOST_KEPT:
            _RECENT.popitem(last=False)
        return program

    @classmethod
    def _traced(cls, function: Any, args: PyTree, call: Callable[..., Any]) -> "Program":
        closed, shapes = jax.make_jaxpr(lambda *x: call(function, *x), return_shape=True)(*args)
        jaxpr, names, literals = closed.jaxpr, list(closed.jaxpr.constvars), []

        def named(operand: Any) -> Any:
            if not (
                isinstance(operand, Literal) and jnp.issubdtype(_type(operand).dtype, np.number)
            ):
                return operand
            names.append(Var(operand.aval))
            literals.append(np.asarray(operand.val, _type(operand).dtype))
            return names[-1]

        steps = [each.replace(invars=list(map(named, each.invars))) for each in jaxpr.eqns]
        source = jaxpr.debug_info.with_unknown_names()
        opened = Jaxpr([], [*names, *jaxpr.invars], jaxpr.outvars, steps, jaxpr.effects, source)
        keys = tuple(jax.random.key_impl(x) if _is_key(x) else None for x in closed.consts)
        numbers = [jax.random.key_data(x) if _is_key(x) else x for x in closed.consts]
        numbers = [each if isinstance(each, jax.Array) else np.asarray(each) for each in numbers]
        operations = Operations(opened, jax.tree.structure(shapes), _code_of(function))
        return cls(numbers, literals, operations, keys)

    @property
    def shapes(self) -> list[tuple[int, ...]]:
        """Of the arrays that it returns."""
        return [_type(each).shape for each in self.operations.jaxpr.outvars]

    def __call__(self, *args: PyTree) -> PyTree:
        numbers = [
            x if kind is None else jax.random.wrap_key_data(x, impl=kind)
            for x, kind in zip(self.numbers, self.keys, strict=True)
        ]
        # The derivative of x ** 2.0 by its 2.0 is NaN below zero, even when multiplied by nothing.
        given = jax.tree.leaves((numbers, detached(self.literals), args))
        pairs = zip(given, self.operations.jaxpr.invars, strict=True)
        results = self.operations(
            *(
                x if x.dtype == _type(name).dtype else x.astype(_type(name).dtype)
                for x, name in pairs
            )
        )
        return jax.tree.unflatten(self.operations.outputs, results)


def hoisted(function: Callable[..., Any], *args: Any) -> tuple[Callable[..., list[Any]], list[Any]]:
    """The traced values that a function closes over, and a function of those and then `args`.

    Unlike `jax.closure_convert`, it takes out integers and flags too. It returns a flat list.
    """
    closed = jax.make_jaxpr(lambda *own: function(*own))(*args)
    jaxpr, fixed = closed.jaxpr, [None if is_traced(each) else each for each in closed.consts]

    def pure(*arrays: Any) -> list[Any]:
        given = iter(arrays)
        constants = [next(given) if each is None else each for each in fixed]
        return jaxpr_as_fun(ClosedJaxpr(jaxpr, constants))(*given)

    return pure, [each for each in closed.consts if is_traced(each)]


def is_affine(function: Callable[[Any], Any], x: Any) -> bool:
    """Whether its derivative is the same everywhere. False too if it has none."""

    def adjoint(x: Any) -> Any:
        values, pull = jax.vjp(function, x)
        return pull(jax.tree.map(lambda value: jax.numpy.ones(value.shape, value.dtype), values))

    # vmap accepts out_axes=None only for an output that does not depend on the input.
    try:
        jax.eval_shape(jax.vmap(adjoint, out_axes=None), jax.tree.map(lambda leaf: leaf[None], x))
    except ValueError:
        return False
    return True


def primitives_in(jaxpr: Any) -> set[str]:
    """The names of its operations."""
    return {step.primitive.name for step in steps_in(jaxpr)}


def steps_in(jaxpr: Any) -> Iterator[Any]:
    """Its operations, within loops and calls too."""
    for step in getattr(jaxpr, "jaxpr", jaxpr).eqns:
        yield step
        for inner in _jaxprs(tuple(step.params.values())):
            yield from steps_in(inner)


def _is_key(array: Any) -> bool:
    return jax.dtypes.issubdtype(jax.typeof(array).dtype, jax.dtypes.prng_key)


def _type(operand: Any) -> Any:
    return operand.aval


def _jaxprs(setting: Any) -> Iterator[Any]:
    if isinstance(setting, Jaxpr | ClosedJaxpr):
        yield setting
    elif isinstance(setting, tuple | list):
        for each in setting:
            yield from _jaxprs(each)


def _code_of(function: Any) -> Any:
    function = getattr(function, "func", function)
    return getattr(function, "__code__", type(function))


def _described(item: Any) -> Hashable:
    """Something that is equal for equal programs, or for equal settings of an operation."""
    if isinstance(item, tuple | list):
        return tuple(map(_described, item))
    if isinstance(item, np.ndarray):
        return item.shape, item.dtype, item.tobytes()
    if not isinstance(item, Jaxpr | ClosedJaxpr):
        try:
            hash(item)
        except TypeError:
            return id(item)  # which the jaxpr keeps alive
        return item
    jaxpr, numbers = getattr(item, "jaxpr", item), dict[Any, int]()

    def name(operand: Any) -> Hashable:
        if isinstance(operand, Literal):
            return _described(np.asarray(operand.val, _type(operand).dtype))
        return numbers.setdefault(operand, len(numbers))

    def settings(step: Any) -> Hashable:
        # A custom derivative is a new closure each time. The code that made it is the same.
        custom = step.primitive.name.startswith(("custom_jvp", "custom_vjp"))
        own = {"call_jaxpr": step.params["call_jaxpr"]} if custom else step.params
        return _described(sorted(own.items()))

    inputs = tuple((name(each), each.aval) for each in (*jaxpr.constvars, *jaxpr.invars))
    steps = tuple(
        (step.primitive, settings(step), *map(name, (*step.invars, *step.outvars)))
        for step in jaxpr.eqns
    )
    return inputs, steps, tuple(map(name, jaxpr.outvars)), _described(getattr(item, "consts", ()))
