"""A model that names its parameters and guesses their values; and sums of such models."""

import dataclasses
import itertools
from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from vqc._core.records import as_callable
from vqc.errors import InputError
from vqc.minimisers.parameters import Bounded, Fixed

Parameters = Mapping[str, Any]


class Shape:
    """The base class of shapes that make their own first guess. Shapes add with `+`.

    To write one, give `names`, `__call__` and `guess`, all for a single histogram. A shape that
    needs no guess can be a plain function: see `vqc.fit`. If its integral has a closed form, you
    may also give `average(p, edges)`, its mean over each bin, which then replaces quadrature.

    In a sum, a name that several parts have gets a number, as in `mean_1` and `mean_2`. Peaks of
    the same kind are numbered from left to right. A plain function may be added too: its
    parameters are then given in the start.

    Attributes:
        is_background: True for a background. In a sum, those are guessed before the peaks, and
            again after.

    >>> import jax.numpy as jnp, vqc
    >>> class Flat(vqc.shapes.Shape):
    ...     names, is_background = ("level",), True
    ...     def __call__(self, p, x):
    ...         return p["level"]
    ...     def guess(self, edges, density, weight):
    ...         return {"level": vqc.tuning.Positive(jnp.abs(density).mean())}
    >>> print((vqc.shapes.Gaussian() + Flat()).names)
    ('area', 'mean', 'sd', 'level')
    """

    @property
    def names(self) -> tuple[str, ...]:
        """The names of its parameters."""
        raise TypeError(f"{type(self).__name__} must list the names of its parameters.")

    is_background = False
    average: Any = None

    def __init_subclass__(cls) -> None:
        # An inherited closed form would be that of another curve.
        if "__call__" in vars(cls) and "average" not in vars(cls):
            cls.average = None
        # As a method of a user's own class, it is traced as one with the `guess` that it calls.
        cls._guess_as_tree = cls._guess_as_tree  # type: ignore[method-assign]

    def __call__(self, p: Parameters, *places: Array) -> Array:
        """The expected counts for each unit of x or, with two arrays of places, of area."""
        raise TypeError(f"{type(self).__name__} must define __call__(p, x).")

    def guess(self, edges: Any, density: Array, weight: Array) -> dict[str, Any]:
        """A start for each parameter, which may be `Positive`, `Bounded` or `Fixed`.

        Args:
            edges: Of the bins; for two axes, a pair.
            density: The counts for each unit, less those that the rest of a sum explains.
            weight: One over the density's variance, and zero in bins that are not fitted.
        """
        return {}

    def _guess_as_tree(self, edges: Any, density: Array, weight: Array) -> dict[str, Any]:
        """Return the guess as a pytree, with each `Bounded` or `Fixed` as its class and fields."""
        start = self.guess(edges, density, weight)
        return {
            name: (type(x), dict(vars(x))) if isinstance(x, Bounded | Fixed) else (None, x)
            for name, x in start.items()
        }

    def __add__(self, other: "Shape | Callable[..., Array]") -> "Shape":
        return ShapeSum((*_parts(self), *_parts(other)))

    def __radd__(self, other: Callable[..., Array]) -> "Shape":
        return ShapeSum((*_parts(other), *_parts(self)))


def guess_of(shape: Shape, edges: Any, density: Array, weight: Array) -> dict[str, Any]:
    """Call a shape's `guess`, in the form in which a user's can enter a compiled function."""
    start = shape._guess_as_tree(edges, density, weight)
    return {name: x if kind is None else kind(**x) for name, (kind, x) in start.items()}


def _parts(model: Any) -> tuple[Any, ...]:
    if not callable(model) or isinstance(model, type):
        raise InputError(f"Only a shape or a function can be added to a shape, not {model!r:.60}.")
    return model.parts if isinstance(model, ShapeSum) else (model,)


def centres(edges: Any) -> list[Array]:
    """Return the middle of each bin, as a shape is given it: one array for each axis."""
    axes = edges if isinstance(edges, tuple) else (edges,)
    return list(jnp.meshgrid(*((x[1:] + x[:-1]) / 2 for x in axes), indexing="ij"))


def per_unit(amounts: Array, edges: Array) -> Array:
    """Divide by each bin's width."""
    return amounts * (1 / (edges[1:] - edges[:-1]))


def own_parameters(p: Parameters, labels: dict[str, str]) -> Parameters:
    """Pick one part's parameters, under its own names. A plain function is given them all."""
    return {name: p[label] for name, label in labels.items()} if labels else p


def value_of(start: Any) -> Any:
    return start.value if isinstance(start, Bounded | Fixed) else start


@jax.tree_util.register_pytree_node_class
@dataclass(frozen=True)
class ShapeSum(Shape):
    """A sum of shapes and plain functions. It is a pytree, so that each part is traced apart."""

    parts: tuple[Any, ...]

    def tree_flatten(self) -> tuple[list[Any], None]:
        return [as_callable(x, "A part") if callable(x) else x for x in self.parts], None

    @classmethod
    def tree_unflatten(cls, _: None, parts: Any) -> "ShapeSum":
        def is_wrapped(part: Any) -> bool:
            return type(part) is Partial and not (part.args or part.keywords)

        return cls(tuple(x.func if is_wrapped(x) else x for x in parts))

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(name for own in self._labels() for name in own.values())

    def _labels(self) -> list[dict[str, str]]:
        """Map each part's own names to those that they have in the sum."""
        names = [part.names if isinstance(part, Shape) else () for part in self.parts]
        times = Counter(itertools.chain(*names))
        numbers = {name: itertools.count(1) for name, count in times.items() if count > 1}
        return [{n: f"{n}_{next(numbers[n])}" if n in numbers else n for n in own} for own in names]

    def __call__(self, p: Parameters, *places: Array) -> Array:
        first, *others = (
            part(own_parameters(p, own), *places)
            for part, own in zip(self.parts, self._labels(), strict=True)
        )
        return sum(others, first)

    def guess(self, edges: Any, density: Array, weight: Array) -> dict[str, Any]:
        shapes = {i: part for i, part in enumerate(self.parts) if isinstance(part, Shape)}
        broad = [i for i, shape in shapes.items() if shape.is_background]
        peaks = [i for i in shapes if i not in broad]
        starts: dict[int, dict[str, Any]] = {i: {} for i in range(len(self.parts))}
        curves: dict[int, Array] = {}
        for i in broad + peaks + broad * (len(shapes) > 1):
            others = sum(curve for j, curve in curves.items() if j != i)
            rest = jnp.where(weight > 0, density - others, 0)
            starts[i] = guess_of(shapes[i], edges, rest, weight)
            if set(starts[i]) >= set(shapes[i].names):
                curves[i] = shapes[i](
                    {n: value_of(x) for n, x in starts[i].items()}, *centres(edges)
                )
        for i, j in itertools.combinations(peaks, 2):
            if shapes[i] == shapes[j] and "mean" in starts[i]:
                starts[i], starts[j] = _left_first(starts[i], starts[j])
        labels = self._labels()
        return {labels[i][name]: x for i, own in starts.items() for name, x in own.items()}


def _left_first(one: dict[str, Any], other: dict[str, Any]) -> tuple[dict[str, Any], ...]:
    swap = value_of(one["mean"]) > value_of(other["mean"])

    def picked(mine: Any, theirs: Any) -> Any:
        value = jnp.where(swap, value_of(theirs), value_of(mine))
        return dataclasses.replace(mine, value=value) if dataclasses.is_dataclass(mine) else value  # type: ignore[type-var]

    return tuple({n: picked(a[n], b[n]) for n in a} for a, b in ((one, other), (other, one)))


def shape_of(model: Any) -> Shape | None:
    """Return the shape that a model is or wraps, or None for a plain function."""
    inner = getattr(model, "func", model)
    return inner if isinstance(inner, Shape) else None


def labelled_parts(shape: Shape) -> list[tuple[Any, dict[str, str]]]:
    """List the parts of a sum, or the one shape, each with its parameters' names in the whole."""
    whole = ShapeSum(_parts(shape))
    return list(zip(whole.parts, whole._labels(), strict=True))


def takes_only_its_names(model: Any) -> bool:
    """False if any of it is a plain function, whose parameters are not known."""
    return all(isinstance(part, Shape) for part in _parts(model))
