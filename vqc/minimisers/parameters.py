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

from vqc._core.arrays import is_traced, namespace
from vqc._core.checks import finite, positive, require_resolved
from vqc._core.labels import entry_names
from vqc._core.networks import Held, roles
from vqc._core.records import PyTree, as_callable, assign, detached, name_of, record, static
from vqc.errors import InputError
from vqc.minimisers.objective import Box, box_of


@dataclass(frozen=True)
class Bounded:
    """A parameter to tune or fit, held between two bounds.

    Args:
        value: Where it starts. In a tuning, an array makes a vector of parameters. In `vqc.fit`, an
            array has a start for each histogram, and a list makes a vector.
        lower: The least that it may be.
        upper: The most that it may be.
        prior: A function that gives the log of its prior density, such as `Normal` or `LogNormal`.

    >>> import vqc
    >>> start = vqc.tuning.Bounded(0.5, lower=0.0, upper=1.0)
    >>> print(f"{vqc.tuning.tune_score(lambda x: (x - 3) ** 2, start).state:.2f}")
    1.00
    """

    value: Any
    lower: float = -math.inf
    upper: float = math.inf
    prior: Callable[[Array], Array] | None = None


@dataclass(frozen=True)
class Positive(Bounded):
    """A parameter that must stay above zero, such as an sd or a length scale.

    A tuning searches in its logarithm. The arguments are those of `Bounded`.

    >>> import vqc
    >>> start = vqc.tuning.Positive(1.0)
    >>> print(f"{vqc.tuning.tune_score(lambda x: x + 9 / x, start).state:.2f}")
    3.00
    """

    lower: float = 0.0


@dataclass(frozen=True)
class Fixed:
    """A parameter that keeps its `value`, and is not tuned or fitted.

    >>> import vqc
    >>> start = {"a": 0.0, "b": vqc.tuning.Fixed(1.0)}
    >>> found = vqc.tuning.tune_score(lambda p: (p["a"] + p["b"] - 3) ** 2, start).state
    >>> print(f"{found['a']:.2f} + {found['b']:.2f}")
    2.00 + 1.00
    """

    value: Any


@record
class LogNormal:
    """A prior for a positive parameter, which is Gaussian in its logarithm.

    Args:
        median: The most plausible value.
        factor: The parameter is within this factor of the median, two times in three.

    >>> import vqc
    >>> prior = vqc.tuning.LogNormal(median=100.0, factor=2.0)
    >>> length_scale = vqc.tuning.Positive(100.0, prior=prior)
    >>> print(f"{prior(200.0):.2f}")  # its log density, one sd out
    -0.50
    """

    median: float
    factor: float

    def __post_init__(self) -> None:
        if not is_traced(self) and not (self.median > 0 and self.factor > 1):
            raise InputError("A LogNormal needs a positive median, and a factor above 1.")
        assign(self, median=1.0 * self.median, factor=1.0 * self.factor)

    def __call__(self, value: ArrayLike) -> Array:
        return -((jnp.log(jnp.asarray(value) / self.median) / jnp.log(self.factor)) ** 2) / 2


@record
class Normal:
    """A Gaussian prior for a parameter.

    In `vqc.fit`, `mean` and `sd` may have a value for each histogram.

    >>> import vqc
    >>> prior = vqc.tuning.Normal(mean=2.0, sd=0.5)
    >>> lifetime = vqc.tuning.Positive(2.0, prior=prior)
    >>> print(f"{prior(3.0):.2f}")  # its log density, two sds out
    -2.00
    """

    mean: Any
    sd: Any

    def __post_init__(self) -> None:
        mean: ArrayLike = finite(self.mean, "A prior's mean")
        # A fit may subtract an origin, or compute in float64, so the mean is not rounded yet.
        if isinstance(self.mean, int | float):
            mean = float(self.mean)
        elif not any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(self.mean)):
            mean = np.asarray(self.mean, np.result_type(np.asarray(self.mean), np.float32))
        assign(self, mean=mean, sd=positive(self.sd, "A prior's sd"))

    def __call__(self, value: ArrayLike) -> Array:
        return -(((jnp.asarray(value) - self.mean) / self.sd) ** 2) / 2


@record
class Space:
    """The free values of a pytree of parameters, as one vector of coordinates of order one.

    A coordinate is the logarithm of a `Positive` value, and any other value over its `scale`.
    """

    start: Any
    lower: Any
    upper: Any
    scale: Any
    logs: Any
    fixed: tuple[Any, ...]  # an entry for each leaf, None if it is free
    priors: tuple[Any, ...]
    held: Held  # what modules hold beside their weights
    names: tuple[str, ...] = static()
    shapes: tuple[tuple[int, ...], ...] = static()
    structure: Any = static()
    has_network: bool = static(default=False)  # modules with several matrices of weights

    @classmethod
    def of(cls, parameters: PyTree, dtype: Any) -> "Space":
        parameters, held = Held.apart(parameters)
        found, structure = jax.tree.flatten_with_path(parameters)
        leaves = [p if isinstance(p, Bounded | Fixed) else Bounded(p) for _, p in found]
        traced = is_traced([list(vars(leaf).values()) for leaf in leaves])
        values = [(jnp if traced else np).asarray(leaf.value, dtype) for leaf in leaves]
        names, columns, layers = [], [np.zeros((5, 0))], 0
        for (path, given), leaf, value, role in zip(
            found, leaves, values, roles(parameters), strict=True
        ):
            layers += role == "weight" and value.ndim > 1
            if isinstance(leaf, Bounded):
                own, size = list(entry_names(name_of(path), value.shape)), abs(detached(value))
                names += own
                if not traced:
                    _check_start(own, value, leaf)
                if role == "weight" and value.ndim:
                    size = 1
                elif value.ndim > 1 and leaf is not given:
                    size = size.max(initial=0)  # a network's weights share one scale
                columns.append(_coordinates(detached(value), size, leaf))
        table = namespace(columns).concatenate(columns, axis=1)
        start, lower, upper, scale, logs = table.astype(dtype)
        fixed = (v if isinstance(p, Fixed) else None for p, v in zip(leaves, values, strict=True))
        priors = (getattr(leaf, "prior", None) for leaf in leaves)
        return cls(
            *(start, lower, upper, scale, logs > 0),
            tuple(fixed),
            tuple(prior and as_callable(prior, "A prior") for prior in priors),
            held,
            tuple(names),
            tuple(value.shape for value in values),
            structure,
            layers > 1,
        )

    def natural(self, x: Any) -> Any:
        """The values at these coordinates."""
        arrays = namespace(x, self.scale)
        return arrays.where(self.logs, arrays.exp(arrays.where(self.logs, x, 0)), x * self.scale)

    def slopes(self, x: Any) -> Any:
        """The derivative of each value by its coordinate."""
        return namespace(x, self.scale).where(self.logs, self.natural(x), self.scale)

    def tree(self, values: Any, fixed: Any = 1) -> PyTree:
        """The free `values` in their places, among the fixed ones times `fixed`."""
        leaves, used = [], 0
        for shape, own in zip(self.shapes, self.fixed, strict=True):
            if own is None:
                part = values[..., used : (used := used + math.prod(shape))]
                leaves.append(part.reshape(values.shape[:-1] + shape))
            else:
                leaves.append(namespace(own).asarray(fixed * own))
        return jax.tree.unflatten(self.structure, leaves)

    def coordinates(self, x: Any) -> PyTree:
        """The coordinates in the shapes and places of the free parameters; None for the rest."""
        leaves = zip(jax.tree.leaves(self.tree(x)), self.fixed, strict=True)
        return jax.tree.unflatten(self.structure, [a if own is None else None for a, own in leaves])

    def numbers(self, x: Any) -> PyTree:
        """The parameters, with None for what their modules hold."""
        return self.tree(self.natural(x))

    def parameters(self, x: Any) -> PyTree:
        return self.held.joined(self.numbers(x))

    def log_prior(self, x: Any) -> Any:
        pairs = zip(self.priors, jax.tree.leaves(self.numbers(x)), strict=True)
        return sum(jnp.sum(prior(value)) for prior, value in pairs if prior is not None)

    def box(self, bounds: tuple[PyTree, PyTree]) -> Box:
        """The coordinates' own bounds, narrowed to a minimiser's bounds on the values."""
        if (given := box_of(bounds, self.numbers(self.start))) is None:
            return self.lower, self.upper
        sizes = [math.prod(shape) for shape in self.shapes]
        free = np.repeat([own is None for own in self.fixed], sizes)
        lower, upper = (_coordinate(end[free], self.logs, self.scale) for end in given)
        return jnp.maximum(self.lower, lower), jnp.minimum(self.upper, upper)


def tunable(parameters: PyTree) -> Space:
    space = Space.of(parameters, jnp.result_type(float))
    if not space.names:
        raise InputError("Every parameter is fixed, so there is nothing to tune.")
    for prior in space.priors:
        if isinstance(prior, Normal):
            dtype = space.start.dtype
            require_resolved(prior.mean, prior.sd, "A prior's mean", "its sd", dtype=dtype)
    return space


def bad_start(name: str, value: float, lower: float, upper: float, positive: bool) -> InputError:
    fault = f"outside its bounds of {lower:g} to {upper:g}. Move the start, or widen the bounds"
    if not np.isfinite(value):
        fault = "but needs a finite starting value"
    elif positive and value <= 0:
        fault = "but a `Positive` parameter must start above zero"
    return InputError(f"{name} starts at {value:g}, {fault}.")


def _check_start(names: list[str], value: Any, leaf: Bounded) -> None:
    ends = (np.asarray(end, float) for end in (leaf.lower, leaf.upper))
    lower, upper, value = (np.broadcast_to(x, value.shape).ravel() for x in (*ends, value))
    logs = isinstance(leaf, Positive)
    sound = (lower <= value) & (value <= upper) & np.isfinite(value) & ~(logs & (value <= 0))
    for i in np.flatnonzero(~sound):
        raise bad_start(names[i], value[i], lower[i], upper[i], logs)


def _coordinate(value: Any, logs: Any, scale: Any) -> Any:
    """The coordinate of a value or a bound. Its derivative is finite even at an infinite bound."""
    arrays = namespace(value, logs, scale)
    where, infinite = arrays.where, arrays.isinf(value)
    usable = logs & (value > 0) & ~infinite
    other = where(
        logs | infinite, where(value > 0, np.inf, -np.inf), where(infinite, 0, value) / scale
    )
    return where(usable, arrays.log(where(usable, value, 1)), other)


def _coordinates(value: Any, size: Any, leaf: Bounded) -> Any:
    """Rows of starts, lower and upper bounds, scales, and whether each is a logarithm."""
    arrays = namespace(value)
    ends = (arrays.asarray(end, float) for end in (leaf.lower, leaf.upper))
    lower, upper, size = (arrays.broadcast_to(x, value.shape).ravel() for x in (*ends, size))
    value, logs = value.ravel(), np.full(value.size, isinstance(leaf, Positive))
    # Limits give the scale only if they are close: wide ones say nothing about the value.
    size, width = arrays.where(size == 0, 1, size), detached(upper - lower)
    close = (width > 0) & (width <= 100 * size)
    scale = arrays.where(logs, 1, arrays.where(close, width / 4, size))
    return arrays.stack(
        [*(_coordinate(x, logs, scale) for x in (value, lower, upper)), scale, logs]
    )
