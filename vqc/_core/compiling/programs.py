"""A function as JAX traces it now: its operations apart from its numbers.

Functions that differ only in the numbers that they close over can then share one compilation.
"""

import operator
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun

from vqc._core.arrays import is_traced, precise
from vqc._core.compiling.calls import memo, outside_the_call
from vqc._core.compiling.forms import Form, Same, type_of
from vqc._core.compiling.jaxprs import as_type, evaluate, literals_in
from vqc._core.compiling.outlines import Outline
from vqc._core.records import PyTree, detached, record, static


@dataclass(frozen=True)
class Operations:
    """What a program does. Equal ones give the same results for the same numbers."""

    jaxpr: Any = field(compare=False)
    form: Form
    results: Outline


@record
class Program:
    """A function of arguments like those that it was traced for. Its numbers are its leaves."""

    numbers: list[Any]  # the arrays that it closes over
    literals: list[Any]  # the scalars
    operations: Operations = static()
    keys: tuple[Any, ...] = static()  # for each of the numbers that is a random key's, its kind

    @classmethod
    def of(
        cls,
        function: Any,
        *args: PyTree,
        call: Callable[..., Any] = operator.call,
        exact: bool = False,
    ) -> "Program":
        """Trace `call(function, *args)`. If `exact`, its literals stay among its operations."""
        leaves, structure = jax.tree.flatten(args)
        types = tuple(map(type_of, leaves))
        arrays, outline = Outline.of(function)
        key = outline, *map(Same, arrays), structure, types, call, exact, jnp.result_type(float)
        if key in (known := memo()):
            return known[key]
        with outside_the_call():
            program = cls._traced(
                lambda *x: call(function, *jax.tree.unflatten(structure, x)), types, exact=exact
            )
        if not is_traced(program):
            known[key] = program
        return program

    @classmethod
    @precise  # each product keeps the precision that it is traced with
    def _traced(cls, function: Callable[..., Any], types: Any, exact: bool) -> "Program":
        outlines = []

        def flat(*arrays: Any) -> list[Any]:
            results, outline = Outline.of(function(*arrays))
            outlines.append(outline)
            return results

        closed = jax.make_jaxpr(flat)(*types)
        keys = tuple(jax.random.key_impl(x) if _is_key(x) else None for x in closed.consts)
        numbers = [jax.random.key_data(x) if _is_key(x) else x for x in closed.consts]
        # A copy, since the caller may change a NumPy array while the program still runs.
        numbers = [each if isinstance(each, jax.Array) else np.array(each) for each in numbers]
        jaxpr = closed.jaxpr
        jaxpr = jaxpr.replace(constvars=[], invars=[*jaxpr.constvars, *jaxpr.invars])
        operations = Operations(jaxpr, Form(jaxpr, exact), outlines[0])
        return cls(numbers, [] if exact else literals_in(jaxpr), operations, keys)

    @property
    def shapes(self) -> list[tuple[int, ...]]:
        """Of the arrays that it returns."""
        return [each.aval.shape for each in self.operations.jaxpr.outvars]

    def __call__(self, *args: PyTree) -> PyTree:
        jaxpr = self.operations.jaxpr
        numbers = [
            x if kind is None else jax.random.wrap_key_data(x, impl=kind)
            for x, kind in zip(self.numbers, self.keys, strict=True)
        ]
        pairs = zip(jax.tree.leaves((numbers, args)), jaxpr.invars, strict=True)
        inputs = [as_type(x, name.aval) for x, name in pairs]
        if self.literals:
            # The derivative of x ** 4.0 by its 4.0 is NaN below zero, even when multiplied by zero.
            results = evaluate(jaxpr, detached(self.literals), *inputs)
        else:
            results = jaxpr_as_fun(ClosedJaxpr(jaxpr, []))(*inputs)
        return self.operations.results.filled(results)


def _is_key(array: Any) -> bool:
    return jax.dtypes.issubdtype(jax.typeof(array).dtype, jax.dtypes.prng_key)
