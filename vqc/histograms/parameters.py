"""A fit's parameters: their starts, bounds and priors, and their places in one vector."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace as with_fields
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from vqc._core.records import PyTree, as_callable, name_of, record, replace, static
from vqc.errors import InputError
from vqc.histograms.measure import slope
from vqc.minimisers.many.scoring import Measure
from vqc.minimisers.many.small_systems import plus_diagonal
from vqc.minimisers.parameters import Bounded, Fixed, LogNormal, Normal, Positive

_MODE_STEPS = 40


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
    """Make an `Entry` of each number. A bare number that overrides one keeps its bounds."""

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
    """One histogram's starts: a number for each free parameter, and the fixed ones."""

    value: Array
    lower: Array
    upper: Array
    fixed: Array
    priors: tuple[Any, ...]


@dataclass(frozen=True)
class ParameterLayout:
    """Which of a pytree's parameters are free, and which of those are shared."""

    structure: Any
    is_free: tuple[bool, ...]  # for each leaf
    names: tuple[str, ...]  # of the free ones
    shared: tuple[bool, ...]

    @classmethod
    def of(cls, entries: PyTree, shared: Sequence[str]) -> "ParameterLayout":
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

    @property
    def columns(self) -> np.ndarray:
        """The places of the shared parameters among the free ones."""
        return np.flatnonzero(self.shared)

    def tree(self, free: Any, fixed: Any) -> PyTree:
        """Rebuild the pytree from arrays that have the parameters along their first axis."""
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


def _terms(prior: Any, value: Array) -> Array:
    def cost(x: Array) -> Array:
        return -jax.vmap(lambda prior, x: prior(x))(prior, x)

    if prior is None:
        return jnp.zeros((3, len(value)), value.dtype)
    each = (cost, slope(cost, 0), slope(slope(cost, 0), 0))
    return jnp.stack([function(value) for function in each]).astype(value.dtype)


def prior_terms(priors: Sequence[Any], position: Sequence[Array]) -> Array:
    """Return minus the log of each prior, its slope and its curvature. Histograms come last."""
    return jnp.stack([_terms(*pair) for pair in zip(priors, position, strict=True)], axis=1)


def with_priors(
    found: Measure, priors: Sequence[Any], position: Sequence[Array], exact: Array
) -> Measure:
    if all(prior is None for prior in priors):
        return found
    cost, gradient, curvature = prior_terms(priors, position)
    matrix = plus_diagonal(found.matrix, jnp.where(exact[None], curvature, jnp.abs(curvature)))
    return Measure(found.cost + cost.sum(0), found.gradient + gradient, matrix, found.void)


def least_cost(priors: Sequence[Any], position: Array, lower: Array, upper: Array) -> Array:
    """Return the priors' cost at their modes, from which a deviance is counted.

    Ours are zero there, but a user's may include any constant.
    """

    def least(prior: Any, value: Array, low: Array, high: Array) -> Array:
        def step(_: int, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            x, reach = carry
            cost, gradient, curvature = _terms(prior, x)
            newton = jnp.where(curvature > 0, jnp.abs(gradient / curvature), jnp.inf)
            move = jnp.minimum(newton, reach)
            trial = jnp.clip(x - jnp.sign(gradient) * move, low, high)
            better = _terms(prior, trial)[0] < cost
            return jnp.where(better, trial, x), jnp.where(better, 2 * move, move / 4)

        mode = jax.lax.fori_loop(0, _MODE_STEPS, step, (value, 1 + jnp.abs(value)))[0]
        return _terms(prior, mode)[0]

    each = zip(priors, position, lower, upper, strict=True)
    own = [x for x in each if not isinstance(x[0], Normal | LogNormal | None)]
    return sum((least(*x) for x in own), jnp.zeros_like(position[0]))
