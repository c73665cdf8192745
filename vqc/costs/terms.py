"""A cost is a sum of terms, each of which reports its own value."""

from collections import Counter, OrderedDict
from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from vqc._arrays import finite
from vqc._pytree import PyTree, assign, record, static
from vqc.covariance.base import Covariance, require_covariance
from vqc.covariance.blocks import BlockDiagonal
from vqc.errors import InputError


class Term:
    """A piece of a cost: a pytree that gives a number for a state. Terms add with `+`."""

    @property
    def label(self) -> str:
        return getattr(self, "name", None) or type(self).__name__.lower()

    def __call__(self, state: PyTree) -> Array:
        raise TypeError(f"{type(self).__name__} must define __call__(state).")

    def __add__(self, other: "Term") -> "Cost":
        if not isinstance(other, Term):
            return NotImplemented
        return Cost((*_terms_of(self), *_terms_of(other)))

    def __radd__(self, other: Any) -> "Cost":
        return Cost(_terms_of(self)) if other == 0 else NotImplemented  # for the built-in sum


def _terms_of(term: Term) -> tuple[Term, ...]:
    return term.terms if isinstance(term, Cost) else (term,)


@record
class Cost(Term):
    """A sum of terms."""

    terms: tuple[Term, ...]

    def __call__(self, state: PyTree) -> Array:
        return jnp.asarray(sum(term(state) for term in self.terms))

    def named(self) -> dict[str, Term]:
        """The terms in order, in a dictionary that JAX will not sort."""
        names = self.numbered(term.label for term in self.terms)
        return OrderedDict(zip(names, self.terms, strict=True))

    @staticmethod
    def numbered(labels: Iterable[str]) -> list[str]:
        """A repeated name gets a number: `observations_2`."""
        seen: Counter[str] = Counter()
        names: dict[str, None] = {}
        for label in labels:
            name = label
            while name in names:
                seen[label] += 1
                name = f"{label}_{seen[label] + 1}"
            names[name] = None
        return list(names)

    def by_term(self, state: PyTree) -> dict[str, Array]:
        return OrderedDict((name, term(state)) for name, term in self.named().items())


@record
class Background(Term):
    """½ (x − x_b)ᵀ B⁻¹ (x − x_b).

    Args:
        state: x_b, an array or any pytree of arrays.
        covariance: B, for the state flattened as `jax.flatten_util.ravel_pytree` does it. Or one
            for each entry of a dictionary or tuple, whose errors are then independent.
    """

    state: PyTree
    covariance: Covariance
    name: str = static()

    def __init__(self, state: PyTree, covariance: Any, *, name: str = "background") -> None:
        state = as_state(state, "The background")
        if not size_of(state):
            raise InputError("The background is empty.")
        covariance = covariance_of(state, covariance, "the background")
        assign(self, state=state, covariance=covariance, name=name)

    def __call__(self, state: PyTree) -> Array:
        x, background = ravel_pytree(state)[0], ravel_pytree(self.state)[0]
        if x.size != background.size:
            raise InputError(f"The state has {x.size} values; the background, {background.size}.")
        return jnp.sum(self.covariance.whiten(x - background) ** 2) / 2


def as_state(state: PyTree, name: str) -> PyTree:
    def is_array(node: Any) -> bool:  # a list of plain numbers is an array, not a pytree
        leaves = jax.tree.leaves(node) if isinstance(node, list) else [None]
        return all(isinstance(leaf, int | float) for leaf in leaves)

    return jax.tree.map(lambda leaf: finite(leaf, name), state, is_leaf=is_array)


def size_of(state: PyTree) -> int:
    return sum(leaf.size for leaf in jax.tree.leaves(state))


def covariance_of(state: PyTree, covariance: Any, what: str) -> Covariance:
    """One covariance for the flattened state, from one for the whole or one for each part."""
    structure: Any
    parts, structure = jax.tree.flatten(covariance, lambda node: isinstance(node, Covariance))
    if isinstance(covariance, Covariance) or not any(isinstance(p, Covariance) for p in parts):
        return require_covariance(covariance, size_of(state), what)
    try:
        shares = structure.flatten_up_to(state)
    except ValueError:
        raise InputError(f"The covariances must have the same keys or places as {what}.") from None
    pairs = zip(parts, shares, strict=True)
    return BlockDiagonal(
        tuple(
            require_covariance(part, size_of(share), f"a part of {what}") for part, share in pairs
        )
    )
