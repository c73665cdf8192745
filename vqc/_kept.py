"""Compiled programs that outlast the process.

JAX's own cache finds a program by its lowered text, so every run traces it again. A program that is
made of vqc's code alone is found here by its arguments' structure, with no tracing. Any other goes
through JAX's cache, whose entries are kept in the same store.
"""

import contextlib
import copyreg
import functools
import hashlib
import io
import math
import os
import pickle
import platform
import sys
import threading
import types
from collections.abc import Callable, Hashable
from concurrent.futures import Future
from pathlib import Path
from typing import Any, Protocol

import jax
import numpy as np
import scipy

# Code that cannot change unless the fingerprint does. A user's may.
_FIXED = (
    *("vqc.", "builtins.", "_operator.", "collections.", "copyreg.", "numpy."),
    *("jaxlib.", "jax.tree_util.", "jax._src.tree_util."),
)
_lock, _own_compilation = threading.Lock(), threading.local()
_programs: dict[Hashable, Future[Any]] = {}


class Store(Protocol):
    def get(self, name: str) -> bytes | None: ...

    def put(self, name: str, content: bytes) -> None: ...


store: Store | None = None


def keep_in(chosen: Store | None, folder: str | None) -> None:
    """Call it before anything is compiled. JAX's cache is turned on by the name of a `folder`."""
    global store
    from jax._src import compilation_cache

    store = chosen
    copyreg.pickle(jax.core.ShapedArray, _array_type_reduced)
    # JAX has no public way to choose how its cache stores. Its own neither checks nor mends.
    compilation_cache.get_file_cache = lambda path: (_ForJax(path), path)  # type: ignore[assignment,return-value]
    jax.config.update("jax_compilation_cache_dir", folder)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    jax.config.update("jax_persistent_cache_enable_xla_caches", "none")


class _ForJax:
    def __init__(self, path: str) -> None:
        self._path = Path(path)

    def get(self, key: str) -> bytes | None:
        # An executable that has been loaded cannot be relied on to be saved whole again.
        return None if store is None or vars(_own_compilation) else store.get(_file_name(key))

    def put(self, key: str, value: bytes) -> None:
        if store is not None:
            store.put(_file_name(key), value)


def program(name: str, statics: Any, data: list[Any], lower: Callable[[], Any]) -> Any:
    """The executable for these arguments, or None if it cannot be kept.

    Args:
        name: Of the function, with its module.
        statics: Everything that the trace depends on, but for the types of the `data`.
        lower: Traces and lowers it, if it is not in the store.
    """
    settings: Any = jax.config
    types = tuple(map(_type_of, data))
    key = name, statics, types, settings.jax_enable_x64, settings.jax_default_matmul_precision
    with _lock:
        if first := (future := _programs.get(key)) is None:
            future = _programs[key] = Future()
    if first:
        try:
            future.set_result(_loaded_or_compiled(key, lower))
        except BaseException as error:
            future.set_exception(error)
            del _programs[key]
    return future.result()


def _type_of(leaf: Any) -> Hashable:
    if leaf is None or type(leaf) is float:
        return leaf is None
    return leaf.shape, leaf.dtype, getattr(leaf, "weak_type", False)


def _loaded_or_compiled(key: tuple[Any, ...], lower: Callable[[], Any]) -> Any:
    from jax._src.config import persistent_cache_min_compile_time_secs
    from jax.experimental import serialize_executable

    name, statics, types, *settings = key
    # Loading has been tried on one CPU device alone.
    if store is None or jax.device_count() > 1 or jax.default_backend() != "cpu":
        return None
    if (described := _pickled((name, statics, repr(types), settings, _fingerprint()))) is None:
        return None
    entry = _file_name(f"{name.rpartition('.')[2]}-{hashlib.sha256(described).hexdigest()}")
    if (content := store.get(entry)) is not None:
        with contextlib.suppress(Exception):
            if b"lapack_" in content:
                _load_lapack()
            return serialize_executable.deserialize_and_load(*pickle.loads(content))
    if _pickled((lowered := lower()).out_tree) is None:
        return None
    _own_compilation.begun = True
    try:
        with persistent_cache_min_compile_time_secs(math.inf):  # or it would be stored twice
            executable = lowered.compile()
    finally:
        del _own_compilation.begun
    with contextlib.suppress(Exception):
        store.put(entry, pickle.dumps(serialize_executable.serialize(executable)))
    return executable


def _array_type_reduced(kind: Any) -> tuple[Any, ...]:
    """Pickled whole, a type would come back with copies of markers that JAX knows by identity."""
    is_key = not isinstance(kind.dtype, np.dtype) and kind.dtype == _key_dtype()
    return _array_type, (kind.shape, None if is_key else kind.dtype, kind.weak_type)


def _array_type(shape: tuple[int, ...], dtype: Any, weak: bool) -> Any:
    return jax.core.ShapedArray(shape, _key_dtype() if dtype is None else dtype, weak)


@functools.cache
def _key_dtype() -> Any:
    return jax.eval_shape(jax.random.key, 0).dtype


@functools.cache
def _load_lapack() -> None:
    """JAX finds LAPACK's routines as it lowers a call to one. Without them, a call would crash."""
    from jaxlib import lapack

    lapack.prepare_lapack_call("potrf_ffi", np.dtype(float))


class _OfFixedCode(pickle.Pickler):
    def reducer_override(self, item: Any) -> Any:
        named = isinstance(item, type | types.FunctionType | types.BuiltinFunctionType)
        if not f"{(item if named else type(item)).__module__}.".startswith(_FIXED):
            raise pickle.PicklingError("It is made of code that may change.")
        return NotImplemented


def _pickled(item: Any) -> bytes | None:
    """None if it holds a user's code, or a closure."""
    pickler = _OfFixedCode(file := io.BytesIO())
    pickler.fast = True  # equal objects then give equal bytes, whether or not they are shared
    try:
        pickler.dump(item)
    except Exception:
        return None
    return file.getvalue()


@functools.cache
def _fingerprint() -> tuple[Any, ...]:
    """All else that a program depends on: the code, JAX's settings, and the processor."""
    import jaxlib

    code = hashlib.sha256()
    for path in sorted(Path(__file__).parent.rglob("*.py")):
        code.update(path.name.encode() + path.read_bytes())
    settings = sorted((k, str(v)) for k, v in jax.config.values.items() if "cache" not in k)
    versions = [sys.version, *(each.__version__ for each in (jax, jaxlib, np, scipy))]
    return code.digest(), versions, settings, os.environ.get("XLA_FLAGS"), _processor()


def _processor() -> list[str]:
    """A home folder may be shared by machines whose instructions differ."""
    try:
        with Path("/proc/cpuinfo").open() as file:
            lines = list(iter(lambda: file.readline().strip(), ""))
    except OSError:
        lines = []
    told = [x for x in lines if x.startswith(("model", "flags", "Features", "CPU part", "cpu\t"))]
    return [platform.machine(), *(told or [platform.node()])]


def _file_name(key: str) -> str:
    return "".join(c if c.isalnum() or c in "-_" else "_" for c in key)[-150:]
