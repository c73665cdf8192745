"""Compiling functions that take records, so that new data of the same shape reuse the program."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax

from vqc._arrays import is_traced, is_tracing, precise
from vqc._compiling import kept as _kept
from vqc._compiling.callbacks import awaited
from vqc._compiling.snapshot import Snapshot
from vqc._lazy import load_expected
from vqc._pytree import PyTree, is_data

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

    def kept(self) -> _kept.Kept | None:
        """Its program, if commands keep it from run to run."""
        is_ours = self.name.startswith("vqc.") and "<" not in self.name
        if _kept.store is None or not is_ours or is_traced(self.data) or is_tracing():
            return None
        return _kept.program(self.name, self.statics, self.data, lambda: self.traced().lower())

    def run(self) -> Any:
        if (kept := self.kept()) is None:
            return self.jitted(self.data, *self.statics)
        load_expected(kept.executable.done)
        return kept.executable.result()(self.data)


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


def compile_ahead(function: Any, *args: Any) -> Any:
    """In a command, start to compile for arguments like these, and give the result's shapes.

    Python can meanwhile trace another function. If nothing was started, it gives None.
    """
    kept = function.bound(*args).kept()
    return kept and kept.outputs


def memory_of(function: Any, *args: Any) -> int:
    """The bytes that a `compiled` function needs on each device, as the compiler plans them."""
    kept = (call := function.bound(*args)).kept()
    program = kept.executable.result() if kept else call.traced().lower().compile()
    plan = program.memory_analysis()
    kinds = ("argument", "output", "temp") if plan else ()
    return sum(getattr(plan, f"{kind}_size_in_bytes") for kind in kinds)
