"""Functions that a config or a flag names as `module:function`."""

import difflib
import importlib
import sys
from pathlib import Path
from types import ModuleType
from typing import Any

from vqc._core.blame import blamed
from vqc.errors import InputError
from vqc.io.columns import listed


class UserCode:
    """The user's modules for one job.

    A module is looked for in `folder`, then in the working folder, then among packages. A file is
    run once for each job, so that every job sees it, and whatever it reads, as it is now.
    """

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.sources: list[Path] = []  # of the modules so far, and of those imported beside them
        self._files: dict[Path, ModuleType] = {}

    def load(self, reference: str, key: str) -> Any:
        """Return what `module:name` refers to. An error calls the reference by its `key`."""
        name, _, attribute = reference.rpartition(":")
        if not (name and attribute):
            raise InputError(f'{key} must have the form "module:function", not {reference!r}.')
        module = self._module(name, key)
        if not hasattr(module, attribute):
            known = [each for each, value in vars(module).items() if callable(value)]
            near = difflib.get_close_matches(attribute.lower(), known, 1)
            hint = f"Did you mean {near[0]}?" if near else f"The functions are {listed(known)}."
            raise InputError(f"{key}: {name} has no {attribute}. {hint}")
        return getattr(module, attribute)

    def beside(self, reference: str, attribute: str) -> Any:
        """Return something else from the module of a reference that was loaded, or None."""
        return getattr(self._module(reference.rpartition(":")[0], attribute), attribute, None)

    def _module(self, name: str, key: str) -> ModuleType:
        file = name if name.endswith(".py") else name.replace(".", "/") + ".py"
        paths = ((base / file).resolve() for base in (self.folder, Path()))
        path = next(filter(Path.is_file, paths), None)
        if path is None and name.endswith(".py"):
            raise InputError(f"{key}: there is no file {name}.")
        with blamed(f"{key}: importing {name}"):
            if path is None:
                module = importlib.import_module(name)
                self.sources += [Path(file) for file in [getattr(module, "__file__", None)] if file]
                return module
            if path not in self._files:
                self._files[path] = _run(path, self.sources)
            return self._files[path]


def _run(path: Path, sources: list[Path]) -> ModuleType:
    """Run a file as a module. Python is left to forget it, and those that it imports beside it."""
    module, imported = ModuleType(f"_vqc_user_{path.stem}"), set(sys.modules)
    module.__file__ = str(path)
    sources.append(path)
    sys.modules[module.__name__] = module
    sys.path.insert(0, str(path.parent))
    importlib.invalidate_caches()
    # Python would trust its bytecode for a file that is rewritten within the second.
    before, sys.dont_write_bytecode = sys.dont_write_bytecode, True
    try:
        exec(compile(path.read_bytes(), path, "exec"), vars(module))
    finally:
        sys.dont_write_bytecode = before
        sys.path.remove(str(path.parent))
        sys.modules.pop(module.__name__, None)
        new = sys.modules.keys() - imported
        for name in sorted(name for name in new if _is_from(path.parent, name, imported)):
            sources.append(Path(str(sys.modules.pop(name).__file__)))
    return module


def _is_from(folder: Path, name: str, imported: set[str]) -> bool:
    """Whether a module is Python source of a package that was first imported from this folder."""
    top, file = name.partition(".")[0], Path(getattr(sys.modules[name], "__file__", None) or "")
    own = file == folder / f"{top}.py" or (folder / top in file.parents and file.suffix == ".py")
    return own and top not in imported
