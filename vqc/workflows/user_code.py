"""Functions that a config or a flag names as `module:function`."""

import difflib
import importlib
import importlib.util
import sys
from pathlib import Path
from types import ModuleType
from typing import Any

from vqc._core.blame import blamed
from vqc.errors import InputError
from vqc.io.columns import listed

_loaded: dict[tuple[Path, bytes], ModuleType] = {}  # the same function then keeps its compilation


def _module(name: str, key: str, folder: Path) -> ModuleType:
    file = name if name.endswith(".py") else name.replace(".", "/") + ".py"
    path = next((base / file for base in (folder, Path()) if (base / file).is_file()), None)
    if path is None and name.endswith(".py"):
        raise InputError(f"{key}: there is no file {name}.")
    with blamed(f"{key}: importing {name}"):
        return importlib.import_module(name) if path is None else _from_file(path.resolve())


def beside(reference: str, attribute: str, folder: Path) -> Any:
    """Something else in a module that has been loaded, or None."""
    return getattr(_module(reference.rpartition(":")[0], attribute, folder), attribute, None)


def load(reference: str, key: str, folder: Path) -> Any:
    """The module is looked for beside the config, then in this folder, then among packages."""
    name, _, attribute = reference.rpartition(":")
    if not (name and attribute):
        raise InputError(f'{key} must have the form "module:function", not {reference!r}.')
    module = _module(name, key, folder)
    if not hasattr(module, attribute):
        known = [each for each, value in vars(module).items() if callable(value)]
        near = difflib.get_close_matches(attribute.lower(), known, 1)
        hint = f"Did you mean {near[0]}?" if near else f"The functions are {listed(known)}."
        raise InputError(f"{key}: {name} has no {attribute}. {hint}")
    return getattr(module, attribute)


def _from_file(path: Path) -> ModuleType:
    version = (path, path.read_bytes())
    if version not in _loaded:
        module = ModuleType(f"_vqc_user_{len(_loaded)}_{path.stem}")
        module.__file__ = str(path)
        sys.modules[module.__name__] = module
        sys.path.insert(0, str(path.parent))  # for the modules beside it
        try:
            exec(compile(version[1], path, "exec"), vars(module))
        finally:
            sys.path.remove(str(path.parent))
        _loaded[version] = module
    return _loaded[version]
