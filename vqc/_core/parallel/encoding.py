"""Values as bytes for another process: JSON and plain arrays, from which no code can be run.

The only classes that a message can name are vqc's own records, named tuples and errors. They are
filled with data, and not called with it.
"""

import dataclasses
import datetime
import decimal
import io
import json
import sys
from collections.abc import Callable
from typing import Any

import lazy_loader
import numpy as np

from vqc._core.notes import Note
from vqc.errors import ComputationError, InputError

_pandas = lazy_loader.load("pandas")
# Values that a table's cell may hold: how each is written as text, and read.
_AS_TEXT: dict[str, tuple[Callable[[Any], str], Callable[[str], Any]]] = {
    "bytes": (bytes.hex, bytes.fromhex),
    "Decimal": (str, decimal.Decimal),
    "date": (str, datetime.date.fromisoformat),
    "time": (str, datetime.time.fromisoformat),
    "datetime": (str, datetime.datetime.fromisoformat),
    **dict.fromkeys(("Timestamp", "NaTType"), (str, lambda text: _pandas.Timestamp(text))),
    "Timedelta": (str, lambda text: _pandas.Timedelta(text)),
}


def encoded(value: Any) -> bytes:
    arrays: list[np.ndarray] = []

    def plain(item: Any) -> Any:
        kind = type(item)
        if item is None or kind in (bool, int, float, str):
            return item
        if kind is Note:
            return ["note", item.kind, str(item), plain(item.facts)]
        if kind.__name__ in _AS_TEXT:
            return [kind.__name__, _AS_TEXT[kind.__name__][0](item)]
        if kind in (list, tuple):
            return [kind.__name__, *map(plain, item)]
        if isinstance(item, dict):
            return ["dict", *map(plain, item.items())]
        if kind.__name__ == "DataFrame":
            columns = [item.iloc[:, i].to_numpy() for i in range(item.shape[1])]
            return ["table", *map(plain, (list(item.columns), item.index.to_numpy(), *columns))]
        if kind.__module__.startswith("vqc."):
            own = item.args if isinstance(item, Exception) else item
            own = tuple(own) if isinstance(own, tuple) else vars(own)
            return ["ours", kind.__module__, kind.__name__, plain(own)]
        if not hasattr(item, "__array__"):
            raise TypeError(f"A {kind.__name__} cannot be sent to another process.")
        if (array := np.asarray(item)).dtype == object:
            return ["objects", plain(array.shape), *map(plain, array.flat)]
        arrays.append(array)
        return ["scalar" if isinstance(item, np.generic) else "array", len(arrays) - 1]

    outline = np.frombuffer(json.dumps(plain(value)).encode(), np.uint8)
    np.savez(file := io.BytesIO(), *arrays, outline=outline)
    return file.getvalue()


def decoded(message: bytes) -> Any:
    arrays = np.load(io.BytesIO(message), allow_pickle=False)

    def whole(item: Any) -> Any:
        if not isinstance(item, list):
            return item
        kind, parts = item[0], list(map(whole, item[1:]))
        if kind in _AS_TEXT:
            return _AS_TEXT[kind][1](*parts)
        if kind == "note":
            return Note(parts[0], parts[1], **parts[2])
        if kind in ("array", "scalar"):
            array = arrays[f"arr_{parts[0]}"]
            return array if kind == "array" else array[()]
        if kind == "objects":
            return np.fromiter(parts[1:], object).reshape(parts[0])
        if kind == "table":
            names, index, *columns = parts
            series = {i: _pandas.Series(x, index, x.dtype) for i, x in enumerate(columns)}
            return _pandas.DataFrame(series, index).set_axis(names, axis=1)
        if kind == "ours":
            return _ours(*parts)
        return {"list": list, "tuple": tuple, "dict": dict}[kind](parts)

    return whole(json.loads(arrays["outline"].tobytes()))


def _ours(module: str, name: str, content: Any) -> Any:
    kind = vars(sys.modules[module])[name] if module.startswith("vqc.") else None
    if isinstance(kind, type) and kind.__module__ == module:
        if issubclass(kind, InputError | ComputationError):
            return kind(*map(str, content))
        if issubclass(kind, tuple):
            return tuple.__new__(kind, content)
        if dataclasses.is_dataclass(kind):
            vars(record := object.__new__(kind)).update(content)
            return record
    raise ValueError(f"A message names {module}.{name}, which is none of vqc's records.")
