"""Compiling functions that take records, so that new data of the same shape reuse the program."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax

from vqc._core.arrays import precise
from vqc._core.compiling.callbacks import awaited
from vqc._core.compiling.snapshot import Snapshot
from vqc._core.records import PyTree, is_data

T = TypeVar("T")


def flattened_with_functions(tree: PyTree) -> tuple[list[Any], Any, list[Any]]:
    """The leaves, the structure, and the functions that the structure holds."""
    functions: list[Any] = []

    def note(node: Any) -> bool:
        if isinstance(node, jax.tree_util.Partial):
            functions.append(node.func)
        return False

    return *jax.tree.flatten(tree, note), functions


class _Call(NamedTuple):
    """A compiled function, with its arguments taken apart."""

    name: str
    jitted: Any
    data: list[Any]
    statics: tuple[Any, Snapshot]

    def traced(self) -> Any:
        return self.jitted.trace(self.data, *self.statics)

    def run(self) -> Any:
        return self.jitted(self.data, *self.statics)


def compiled(function: Callable[..., T]) -> Callable[..., T]:
    """`jax.jit`, with arrays and floats as data and every other leaf as structure.

    A function or an object that has changed since the last call is compiled again.
    """

    @functools.wraps(function)
    def rebuilt(data: list[Any], structure: Any, snapshot: Snapshot) -> T:
        others = snapshot.objects[: len(data)]
        leaves = [other if leaf is None else leaf for leaf, other in zip(data, others, strict=True)]
        args, kwargs = jax.tree.unflatten(structure, leaves)
        result = precise(function)(*args, **kwargs)
        snapshot.renew()  # what tracing itself changed, such as a count of calls, is no change
        return result

    del rebuilt.__wrapped__  # jit must see this signature, and only the name of the original
    jitted = jax.jit(rebuilt, static_argnums=(1, 2))
    name = f"{function.__module__}.{function.__qualname__}"

    def bound(*args: Any, **kwargs: Any) -> _Call:
        leaves, structure, functions = flattened_with_functions((args, kwargs))
        data = [leaf if is_data(leaf) else None for leaf in leaves]
        others = (None if is_data(leaf) else leaf for leaf in leaves)
        return _Call(name, jitted, data, (structure, Snapshot(*others, *functions)))

    @functools.wraps(function)
    def call(*args: Any, **kwargs: Any) -> T:
        own = bound(*args, **kwargs)
        return awaited(own.run, own.data)

    call.bound = bound  # type: ignore[attr-defined]
    return call


def memory_of(function: Any, *args: Any) -> int:
    """The bytes that a `compiled` function needs on each device, as the compiler plans them."""
    plan = function.bound(*args).traced().lower().compile().memory_analysis()
    kinds = ("argument", "output", "temp") if plan else ()
    return sum(getattr(plan, f"{kind}_size_in_bytes") for kind in kinds)
