"""What may be tuned, within what bounds, and the coordinates in which it is searched for."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from vqc._pytree import PyTree
from vqc.errors import InputError


@dataclass(frozen=True)
class Bounded:
    """A parameter that starts at `value`. `prior` gives the log of its prior density."""

    value: Any
    lower: float = -math.inf
    upper: float = math.inf
    prior: Callable[[Array], Array] | None = None


@dataclass(frozen=True)
class Positive(Bounded):
    """A parameter that is searched for in its logarithm."""

    lower: float = 0.0


@dataclass(frozen=True)
class Fixed:
    value: Any


@dataclass(frozen=True)
class LogNormal:
    """A prior: within `factor` of `median`, two times in three."""

    median: float
    factor: float

    def __post_init__(self) -> None:
        if not (self.median > 0 and self.factor > 1):
            raise InputError("A LogNormal needs a positive median, and a factor above 1.")

    def __call__(self, value: ArrayLike) -> Array:
        return -((jnp.log(jnp.asarray(value) / self.median) / math.log(self.factor)) ** 2) / 2


class Space:
    """The free values of a pytree of parameters, as one vector of order one."""

    def __init__(self, parameters: PyTree) -> None:
        found, self._structure = jax.tree.flatten_with_path(parameters)
        self._leaves = [p if isinstance(p, Bounded | Fixed) else Bounded(p) for _, p in found]
        self.names: list[str] = []
        rows = []
        for (path, _), leaf in zip(found, self._leaves, strict=True):
            name = jax.tree_util.keystr(path, simple=True, separator=".") or "value"
            if isinstance(leaf, Bounded):
                for index, value in np.ndenumerate(np.asarray(leaf.value, float)):
                    self.names.append(name + "".join(f"[{i}]" for i in index))
                    rows.append(_coordinate(self.names[-1], float(value), leaf))
        self.start, self.lower, self.upper, self._scale, logs = np.reshape(rows, (-1, 5)).T
        self._logs = logs > 0
        self.prior_and_gradient = jax.jit(jax.value_and_grad(self.log_prior))

    def natural(self, x: Any) -> Any:
        xp: Any = np if isinstance(x, np.ndarray) else jnp
        return xp.where(self._logs, xp.exp(xp.where(self._logs, x, 0)), x * self._scale)

    def slopes(self, x: np.ndarray) -> np.ndarray:
        """Of each natural value by its coordinate."""
        return np.where(self._logs, self.natural(x), self._scale)

    def curvatures(self, x: np.ndarray) -> np.ndarray:
        return np.where(self._logs, self.natural(x), 0)

    def tree(self, values: Any, fixed: Callable[[np.ndarray], Any] = np.asarray) -> PyTree:
        """The free `values` in their places, among the fixed ones."""
        leaves, used = [], 0
        for leaf in self._leaves:
            own = np.asarray(leaf.value, float)
            if isinstance(leaf, Fixed):
                leaves.append(fixed(own))
            else:
                leaves.append(values[used : used + own.size].reshape(own.shape))
                used += own.size
        return jax.tree.unflatten(self._structure, leaves)

    def free(self, tree: PyTree) -> np.ndarray:
        pairs = zip(jax.tree.leaves(tree), self._leaves, strict=True)
        return np.concatenate(
            [[], *(np.ravel(v) for v, leaf in pairs if isinstance(leaf, Bounded))]
        )

    def log_prior(self, values: Any) -> Array:
        pairs = zip(jax.tree.leaves(self.tree(values)), self._leaves, strict=True)
        priors = [(getattr(leaf, "prior", None), value) for value, leaf in pairs]
        return jnp.sum(0 * values) + sum(jnp.sum(prior(value)) for prior, value in priors if prior)

    @property
    def has_prior(self) -> bool:
        return any(getattr(leaf, "prior", None) for leaf in self._leaves)


def _coordinate(name: str, value: float, leaf: Bounded) -> tuple[float, ...]:
    positive = isinstance(leaf, Positive)
    if not (leaf.lower <= value <= leaf.upper and math.isfinite(value)) or (
        positive and value <= 0
    ):
        raise InputError(f"{name} starts at {value:g}, outside {leaf.lower:g} to {leaf.upper:g}.")
    if positive:
        lower = math.log(leaf.lower) if leaf.lower > 0 else -math.inf
        return math.log(value), lower, math.log(leaf.upper), 1.0, 1.0
    width = leaf.upper - leaf.lower
    scale = width / 4 if 0 < width < math.inf else abs(value) or 1.0
    return value / scale, leaf.lower / scale, leaf.upper / scale, scale, 0.0
