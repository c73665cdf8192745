"""A pytree apart from its arrays, and which of its parts are a user's code."""

import dataclasses
import enum
import functools
import operator
import types
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax.tree_util import Partial, PyTreeDef

from vqc._core.blame import PACKAGE
from vqc._core.compiling.forms import is_hashable
from vqc._core.records import PyTree, Same, is_data

_VALUES = (types.NoneType, int, complex, str, bytes, range, enum.Enum, np.dtype, PyTreeDef)


class Outline:
    """All of a pytree but its arrays and floats. As a key, it knows users' objects by identity."""

    def __init__(self, structure: Any, others: Sequence[Any], wrapped: Sequence[Any]) -> None:
        self._structure, self._others = structure, others
        known = (x if x is None else Same(x) if is_users(x) else (type(x), x) for x in others)
        self._key = *map(Same, wrapped), structure, *known

    @classmethod
    def of(cls, tree: PyTree) -> tuple[list[Any], "Outline"]:
        """Part a tree into its arrays and its outline."""
        wrapped = []  # which the structure holds, and would compare by the user's own `==`

        def note(node: Any) -> bool:
            if type(node) is Partial and _is_code(node.func):
                wrapped.append(getattr(node.func, "__self__", node.func))
            return False

        leaves, structure = jax.tree.flatten(tree, note)
        others = [None if is_data(leaf) else leaf for leaf in leaves]
        arrays = [leaf for leaf, other in zip(leaves, others, strict=True) if other is None]
        return arrays, cls(structure, others, wrapped)

    def filled(self, arrays: Sequence[Any]) -> PyTree:
        rest = iter(arrays)
        return self._structure.unflatten([next(rest) if x is None else x for x in self._others])

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: Any) -> bool:
        return isinstance(other, Outline) and self._key == other._key


def is_users(node: Any) -> bool:
    """Whether this node of a pytree may behave otherwise at the next call, with the same arrays.

    That is so of any function or object but vqc's own, and of vqc's closures. It is not so of a
    mere container, such as a user's class of states.
    """
    kind = type(node)
    if kind in (tuple, list, dict) or is_data(node) or isinstance(node, _VALUES):
        return False
    if kind is Partial:
        return _is_code(node.func)
    if is_ours(kind):
        is_leaf = jax.tree_util.all_leaves([node])
        return _holds_code(node, is_leaf) or (is_leaf and not is_hashable(node))
    if callable(node):
        return _is_code(node)
    is_jax_s = kind.__module__.startswith("jax")  # such as a mesh of devices
    return our_base(kind) is not None or (not is_jax_s and jax.tree_util.all_leaves([node]))


def _is_code(setting: Any) -> bool:
    """Whether a value that JAX does not look into holds any function but vqc's own."""
    if isinstance(setting, tuple | list):
        return any(map(_is_code, setting))
    if setting is operator.add or setting is operator.mul:  # of a sum or a product of kernels
        return False
    if isinstance(setting, types.FunctionType):
        is_global = is_ours(setting) and "<" not in setting.__qualname__
        return not (is_global and setting.__code__.co_filename.startswith(PACKAGE))
    if isinstance(setting, type):
        return not setting.__module__.startswith(("vqc.", "builtins", "numpy", "jax."))
    kind: type = type(setting)
    if is_ours(kind) and _settings(kind, True) is not None:
        return _holds_code(setting, True)
    return callable(setting) or (not is_ours(kind) and our_base(kind) is not None)


def _holds_code(ours: Any, is_leaf: bool) -> bool:
    kind: type = type(ours)
    return any(_is_code(getattr(ours, name, None)) for name in _settings(kind, is_leaf) or ())


@functools.cache
def _settings(kind: type, is_leaf: bool) -> list[str] | None:
    """The fields of one of vqc's dataclasses that JAX does not look into."""
    if "__dataclass_fields__" not in vars(kind):
        return None
    fields = (field for field in dataclasses.fields(kind) if field.compare)
    return [field.name for field in fields if is_leaf or field.metadata.get("static")]


def is_ours(definition: Any) -> bool:
    """Whether a class or a function was defined in vqc."""
    return (definition.__module__ or "").startswith("vqc.")


def our_base(kind: type) -> type | None:
    """The nearest of vqc's classes from which a class derives, such as `Kernel`."""
    return next(filter(is_ours, kind.__mro__), None)
