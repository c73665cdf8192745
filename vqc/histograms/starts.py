"""The parameters of a fit: where they start, their bounds, and their places in one vector."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace as with_fields
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from vqc._core.records import PyTree, as_callable, name_of, record, replace, static
from vqc.errors import InputError
from vqc.minimisers.parameters import Bounded, Fixed, Positive


@record
class Entry:
    """One parameter. Its `kind` is "plain" for a bare number, "bounded", "positive" or "fixed"."""

    value: Any
    lower: Any
    upper: Any
    prior: Any
    kind: str = static()


def is_entry(node: Any) -> bool:
    return isinstance(node, Entry)


def entries_of(start: PyTree, overrides: dict[str, Any] | None = None) -> PyTree:
    """With an `Entry` for each number. A bare number that overrides one keeps its bounds."""

    def entry(leaf: Any) -> Any:
        if isinstance(leaf, Bounded | Fixed) and isinstance(leaf.value, list | tuple):
            return type(leaf.value)(entry(with_fields(leaf, value=x)) for x in leaf.value)
        if isinstance(leaf, Bounded):
            prior = leaf.prior and as_callable(leaf.prior, "A prior")
            kind = "positive" if isinstance(leaf, Positive) else "bounded"
            return Entry(leaf.value, leaf.lower, leaf.upper, prior, kind)
        fixed = isinstance(leaf, Fixed)
        kind = "fixed" if fixed else "plain"
        return Entry(leaf.value if fixed else leaf, -math.inf, math.inf, None, kind)

    entries = jax.tree.map(entry, start)
    for name, given in (overrides or {}).items():
        keeps = is_entry(given) and given.kind == "plain" and name in entries
        entries[name] = replace(entries[name], value=given.value) if keeps else given
    return entries


class Starts(NamedTuple):
    """Of one histogram: a number for each free parameter, and the fixed ones."""

    value: Array
    lower: Array
    upper: Array
    fixed: Array
    priors: tuple[Any, ...]


@dataclass(frozen=True)
class Layout:
    structure: Any
    is_free: tuple[bool, ...]  # for each leaf
    names: tuple[str, ...]  # of the free ones
    shared: tuple[bool, ...]

    @classmethod
    def of(cls, entries: PyTree, shared: Sequence[str]) -> "Layout":
        found, structure = jax.tree.flatten_with_path(entries, is_entry)
        names = tuple(name_of(path) for path, entry in found if entry.kind != "fixed")
        if not names:
            raise InputError("There is nothing to fit: the start has no parameter that is free.")
        picks = [[f"{name}.".startswith(f"{wanted}.") for name in names] for wanted in shared]
        for wanted, picked in zip(shared, picks, strict=True):
            if not any(picked):
                raise InputError(
                    f"`shared` names {wanted!r}, but the free parameters are {', '.join(names)}."
                )
        is_shared = tuple(any(picked[i] for picked in picks) for i in range(len(names)))
        return cls(structure, tuple(e.kind != "fixed" for _, e in found), names, is_shared)

    def tree(self, free: Any, fixed: Any) -> PyTree:
        """Both have the parameters along their first axis."""
        own, others = iter(free), iter(fixed)
        return self.structure.unflatten([next(own if x else others) for x in self.is_free])

    def starts(self, entries: PyTree, dtype: Any) -> Starts:
        leaves = jax.tree.leaves(entries, is_entry)
        free = [entry for entry in leaves if entry.kind != "fixed"]

        def vector(values: Any) -> Array:
            return jnp.array([jnp.asarray(x, dtype) for x in values], dtype)

        value, lower = vector(e.value for e in free), vector(e.lower for e in free)
        positive = jnp.array([entry.kind == "positive" for entry in free])
        least = jnp.where(positive & (lower == 0), jnp.finfo(dtype).tiny, lower)
        return Starts(
            jnp.where(value == lower, least, value),
            least,
            vector(entry.upper for entry in free),
            vector(entry.value for entry in leaves if entry.kind == "fixed"),
            tuple(entry.prior for entry in free),
        )

    def own_priors(self, starts: Starts) -> list[Any]:
        return [None if x else prior for x, prior in zip(self.shared, starts.priors, strict=True)]
