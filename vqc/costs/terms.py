"""A cost is a sum of terms, each of which reports its own value."""

from collections import Counter, OrderedDict
from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from vqc._core.arrays import concrete, is_traced, is_tracing, precise
from vqc._core.checks import require_resolved
from vqc._core.compiling.jit import compiled
from vqc._core.records import PyTree, as_state, assign, record, size_of, static
from vqc.covariance.base import Covariance, Diagonal, require_covariance
from vqc.covariance.blocks import BlockDiagonal
from vqc.errors import InputError


class Term:
    """The base class of the terms of a cost. Terms add with `+`.

    To write one, such as a constraint or a smoothness penalty, give `__call__(state)`, which
    returns one number, and register the class as a pytree.

    >>> import jax, jax.numpy as jnp, numpy as np, vqc
    >>> from dataclasses import dataclass
    >>> @jax.tree_util.register_dataclass
    ... @dataclass(frozen=True)
    ... class Smoothness(vqc.Term):
    ...     weight: float
    ...     def __call__(self, state):
    ...         return self.weight * jnp.sum(jnp.diff(state) ** 2) / 2
    >>> background = vqc.Background([0.0, 0.0], vqc.Diagonal(1.0))
    >>> cost = background + vqc.Observations([5.0], [1], vqc.Diagonal(1.0)) + Smoothness(1.0)
    >>> print(np.array(vqc.analyse(cost).state).round(2))
    [1. 2.]
    """

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if "__call__" in vars(cls):
            cls.__call__ = precise(cls.__call__)  # type: ignore[method-assign]

    @property
    def label(self) -> str:
        return getattr(self, "name", None) or type(self).__name__.lower()

    def __call__(self, state: PyTree) -> Array:
        raise TypeError(f"{type(self).__name__} must define __call__(state).")

    @property
    def _is_weak(self) -> bool:
        """Whether it depends on a model's errors, as well as on the state."""
        return False

    def _values(self, state: PyTree, model_error: PyTree) -> tuple[Array, Array | None]:
        """Its own part of the cost, and that of the model's errors if it `_is_weak`."""
        return self(state), None

    def __add__(self, other: "Term") -> "Cost":
        if not isinstance(other, Term):
            return NotImplemented
        return Cost((*terms_of(self), *terms_of(other)))

    def __radd__(self, other: Any) -> "Cost":
        return Cost(terms_of(self)) if other == 0 else NotImplemented  # for the built-in sum


def terms_of(cost: Term) -> tuple[Term, ...]:
    if not isinstance(cost, Term):
        raise InputError(
            "Pass a sum of terms, such as vqc.Background(...) + vqc.Observations(...). "
            "For any other function, use vqc.minimise."
        )
    return cost.terms if isinstance(cost, Cost) else (cost,)


@record
class Cost(Term):
    """A cost function J(x): a sum of terms, made by adding them with `+`.

    Call it on a state for its value, or give it to `vqc.analyse` or `vqc.minimise`. With a weak
    constraint it depends on the model's errors too: call `cost(state, model_error)`.

    Attributes:
        terms: The terms, in the order in which they were added.

    >>> import jax.numpy as jnp, vqc
    >>> B, R = vqc.Diagonal(1.0), vqc.Diagonal(1.0)
    >>> cost = vqc.Background([0.0], B) + vqc.Observations([3.0], None, R)
    >>> print({name: float(value) for name, value in cost.by_term(jnp.ones(1)).items()})
    {'background': 0.5, 'observations': 2.0}
    """

    terms: tuple[Term, ...]

    def __call__(self, state: PyTree, model_error: PyTree = None) -> Array:
        return jnp.asarray(sum(self.by_term(state, model_error).values()))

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

    def by_term(self, state: PyTree, model_error: PyTree = None) -> dict[str, Array]:
        """The value of each term at this state, by name. Q's term is "model_error"."""
        if model_error is not None and not any(term._is_weak for term in self.terms):
            raise InputError("The cost has no Window with a `model_error`, so takes only a state.")
        pairs = [term._values(state, model_error) for term in self.terms]
        errors = [value for _, value in pairs if value is not None]
        names = self.numbered([*self.named(), *["model_error"] * len(errors)])
        return OrderedDict(zip(names, [*(own for own, _ in pairs), *errors], strict=True))


@record
class Background(Term):
    """The background term of a cost: what is known of the state before the observations.

        J_b(x) = ½ (x − x_b)ᵀ B⁻¹ (x − x_b)

    An analysis works in the control variable v, where x = x_b + B^½ v, so it never inverts B.

    Args:
        state: The background x_b: an array of any shape, or a pytree of arrays, such as a dict.
        covariance: B, the covariance of its errors. It applies to the state flattened as
            `jax.flatten_util.ravel_pytree` does it. Or give one covariance for each entry of a dict
            or tuple, whose errors are then independent.
        name: The term's name in an analysis's `terms`.

    >>> import jax.numpy as jnp, vqc
    >>> background = vqc.Background([1.0, 2.0], vqc.Diagonal(4.0))
    >>> print(background(jnp.array([3.0, 2.0])))  # one sd away
    0.5
    """

    state: PyTree
    covariance: Covariance
    name: str = static()

    def __init__(self, state: PyTree, covariance: Any, *, name: str = "background") -> None:
        state = as_state(state, "The background")
        if not size_of(state):
            raise InputError("The background is empty.")
        covariance = covariance_of(state, covariance, "the background")
        if (sd := sd_if_rounded(state, covariance)) is not None:
            # One entry's tiny variance may only be meant to hold it fixed.
            for leaf in jax.tree.leaves(state):
                require_resolved(leaf, sd.max(), "The background", "its largest sd")
        assign(self, state=state, covariance=covariance, name=name)

    def __call__(self, state: PyTree) -> Array:
        x, background = ravel_pytree(state)[0], ravel_pytree(self.state)[0]
        if x.size != background.size:
            raise InputError(f"The state has {x.size} values; the background, {background.size}.")
        return jnp.sum(self.covariance.whiten(x - background) ** 2) / 2


def sd_if_rounded(values: PyTree, covariance: Covariance) -> np.ndarray | None:
    """The sds that float32 values must resolve. None for float64, or if they cannot be known."""
    if all(leaf.dtype == np.float64 for leaf in jax.tree.leaves(values)):
        return None
    if is_traced((values, covariance)) or is_tracing():
        return None
    if isinstance(covariance, Diagonal):
        return np.sqrt(np.asarray(covariance.variances).ravel())
    try:
        variances = concrete(_diagonal(covariance))
    except InputError:  # it is too large to form, and has no diagonal of its own
        return None
    return None if variances is None else np.sqrt(np.abs(variances))


@compiled
def _diagonal(covariance: Covariance) -> Array:
    return covariance.diagonal()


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
