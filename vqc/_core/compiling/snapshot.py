"""Noticing that a function or an object has changed since it was compiled."""

import contextlib
import functools
import types
import zlib
from collections.abc import Hashable, Iterator
from typing import Any

import jax
import numpy as np

from vqc._core.blame import LIBRARIES

_PLAIN = (type(None), int, float, complex, str, bytes, np.generic, type, types.ModuleType)


class Snapshot:
    """Objects as a key for `jax.jit`, which alone would know them only by their identity.

    Two snapshots are equal if their objects are, and so is all that those hold: attributes,
    entries, the contents of NumPy arrays, and what functions close over or name as globals.
    """

    def __init__(self, *objects: Any) -> None:
        self.objects = objects
        self._identities = tuple(_identity(each) for each in objects)
        self.renew()

    def renew(self) -> None:
        self._state: list[Any] = []
        self._held: dict[int, Any] = {}  # kept alive, so that no other object takes their ids
        waiting = list(self.objects)
        while waiting:
            item = waiting.pop()
            if isinstance(item, _PLAIN):
                self._state.append((type(item), item if item == item else "nan"))
            elif isinstance(item, jax.Array):
                self._held[id(item)] = item
                self._state.append(id(item))
            elif id(item) not in self._held:
                self._held[id(item)] = item
                own, parts = _opened(item)
                self._state.append((own, len(parts)))
                waiting += parts

    def __reduce__(self) -> tuple[Any, ...]:
        return Snapshot, self.objects

    def __hash__(self) -> int:
        return hash(self._identities)

    def __eq__(self, other: Any) -> bool:
        return self._identities == other._identities and self._state == other._state


def _identity(item: Any) -> Hashable:
    try:
        hash(item)
    except TypeError:
        return id(item)
    return item


def _opened(item: Any) -> tuple[Any, list[Any]]:
    """What tells an object from others of its kind, and the objects that it holds."""
    if isinstance(item, np.ndarray) and item.dtype != object:
        data = np.ascontiguousarray(item).reshape(-1).view(np.uint8)
        return (item.shape, item.dtype, zlib.crc32(data.data)), []
    if hasattr(type(item), "__array__"):  # such as a pandas column, or an array of objects
        values = np.asarray(item)
        return type(item), list(values.flat) if values.dtype == object else [values]
    if isinstance(item, dict):
        return dict, [*item, *item.values()]
    if isinstance(item, list | tuple | set | frozenset):
        return type(item), list(item)
    if isinstance(item, functools.partial):
        return type(item), [item.func, item.args, item.keywords]
    if isinstance(item, types.MethodType):
        return type(item), [item.__self__, item.__func__]
    if isinstance(item, types.FunctionType):
        return item.__code__, list(_reached_by(item))
    slots = (getattr(item, name, None) for name in getattr(type(item), "__slots__", ()))
    call = [type(item).__call__] if callable(item) else []
    return type(item), [*getattr(item, "__dict__", {}).values(), *slots, *call]


def _reached_by(function: types.FunctionType) -> Iterator[Any]:
    code = function.__code__
    ours = (function.__module__ or "").startswith("vqc.")
    if ours or code.co_filename.startswith(LIBRARIES):
        yield getattr(function, "__wrapped__", None)
        return
    yield function.__defaults__, function.__kwdefaults__
    for cell in function.__closure__ or ():
        with contextlib.suppress(ValueError):  # not yet assigned
            yield cell.cell_contents
    yield from (function.__globals__.get(name) for name in _names(code))


def _names(code: types.CodeType) -> list[str]:
    inner = (each for each in code.co_consts if isinstance(each, types.CodeType))
    return [*code.co_names, *(name for each in inner for name in _names(each))]
