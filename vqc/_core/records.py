"""Frozen records that are pytrees, and small operations on pytrees."""

import copy
import dataclasses
import functools
import inspect
from collections.abc import Hashable
from typing import Any, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from vqc._core.arrays import is_traced
from vqc._core.checks import finite
from vqc._core.labels import dims
from vqc.errors import InputError

T = TypeVar("T")
PyTree = Any


def static(**options: Any) -> Any:
    """A field that is part of a record's structure: changing it recompiles."""
    return dataclasses.field(metadata={"static": True}, **options)


@dataclass_transform(frozen_default=True, field_specifiers=(static, dims, dataclasses.field))
def record(cls: type[T]) -> type[T]:
    """Make a class a frozen dataclass and a pytree.

    Unlike `jax.tree_util.register_dataclass`, this rebuilds instances without calling the
    constructor, whose checks would refuse a gradient or a batch of the same structure.
    """
    generate_init = "__init__" not in vars(cls) and bool(inspect.get_annotations(cls))
    generate_repr = not hasattr(cls, "_summary")  # a result prints its own
    cls = dataclasses.dataclass(frozen=True, eq=False, init=generate_init, repr=generate_repr)(cls)
    fields = dataclasses.fields(cls)  # type: ignore[arg-type]
    leaves = [field.name for field in fields if not field.metadata.get("static")]
    statics = [field.name for field in fields if field.metadata.get("static")]

    def flatten(self: T) -> tuple[list[Any], tuple[Any, ...]]:
        keyed = [(jax.tree_util.GetAttrKey(name), getattr(self, name)) for name in leaves]
        return keyed, tuple(getattr(self, name) for name in statics)

    def unflatten(structure: tuple[Any, ...], children: Any) -> T:
        values = zip([*leaves, *statics], [*children, *structure], strict=True)
        return assign(object.__new__(cls), **dict(values))

    jax.tree_util.register_pytree_with_keys(cls, flatten, unflatten)
    return cls


@jax.tree_util.register_static
class Word(str):
    """A word in a field that may also hold a number. It is structure, and so can enter jit."""


def assign(instance: T, **values: Any) -> T:
    """Set the fields of a record under construction."""
    vars(instance).update(values)
    return instance


def replace(instance: T, **values: Any) -> T:
    """A copy of a record with other values, unchecked."""
    return assign(copy.copy(instance), **values)


def as_callable(function: Any, name: str) -> Any:
    """Wrap a function as a pytree. One that is a pytree already keeps its arrays as data."""
    if not callable(function) or isinstance(function, type):
        raise InputError(f"{name} must be a function or a callable object, not {function!r:.60}.")
    if not jax.tree_util.all_leaves([function]):
        return function
    # JAX cannot hash a dataclass that can be changed, and would hide a partial's signature.
    is_plain = isinstance(function, Hashable) and not isinstance(function, functools.partial)
    return jax.tree_util.Partial(function if is_plain else ByIdentity(function))


class Same:
    """A key that is equal only for the very same object."""

    def __init__(self, item: Any) -> None:
        self.item = item

    def __hash__(self) -> int:
        return id(self.item)

    def __eq__(self, other: Any) -> bool:
        return type(other) is type(self) and self.item is other.item


class ByIdentity(Same):
    """A callable object that is hashed and compared by its identity, as its methods are."""

    def __init__(self, function: Any) -> None:
        super().__init__(function)
        self.__self__ = self.__wrapped__ = function

    def __call__(self, /, *args: Any, **kwargs: Any) -> Any:
        return self.item(*args, **kwargs)


def as_state(state: PyTree, name: str) -> PyTree:
    """Convert the leaves to finite arrays of floats. A list of plain numbers is one array."""

    def is_array(node: Any) -> bool:
        return isinstance(node, list) and is_plain(node)

    def is_plain(node: Any) -> bool:
        return (
            all(map(is_plain, node))
            if type(node) in (list, tuple)
            else isinstance(node, int | float)
        )

    return jax.tree.map(lambda leaf: finite(leaf, name), state, is_leaf=is_array)


def is_like(one: PyTree, other: PyTree) -> bool:
    """Whether they have the same structure and shapes. Their own `==` may compare entries."""
    forms = [(jax.tree.structure(x), [*map(np.shape, jax.tree.leaves(x))]) for x in (one, other)]
    return forms[0] == forms[1]


def is_data(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array | np.ndarray | np.number | np.bool_ | float)


def detached(tree: T) -> T:
    """The same values, with no derivative."""
    return jax.tree.map(lambda leaf: jax.lax.stop_gradient(leaf) if is_traced(leaf) else leaf, tree)


def select(condition: Any, if_true: T, if_false: T) -> T:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)


def rows_of(tree: T, index: Any) -> T:
    return jax.tree.map(lambda leaf: leaf[index], tree)


def name_of(path: Any, bare: str = "value") -> str:
    """Name a leaf, such as "scale.0.sd". A tree that is one leaf is called `bare`."""
    return jax.tree_util.keystr(path, simple=True, separator=".") or bare


def arrays_by_name(tree: PyTree, bare: str = "value") -> dict[str, np.ndarray]:
    """The leaves that are numbers, on the host."""
    leaves = jax.tree.leaves_with_path(tree)
    return {name_of(path, bare): np.asarray(leaf) for path, leaf in leaves if is_data(leaf)}


def flattened(states: PyTree) -> Array:
    """Flatten states that are stacked along a first axis into the rows of a matrix."""
    return jax.vmap(lambda state: ravel_pytree(state)[0])(states)


def size_of(state: PyTree) -> int:
    return sum(leaf.size for leaf in jax.tree.leaves(state))
