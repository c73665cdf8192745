"""Libraries that load when first used, because most commands never use them.

SciPy does this for itself: `import scipy`, and then `scipy.special.ndtr`.
"""

import importlib
import threading
from collections.abc import Callable
from typing import Any

_expected: list[str] = []


class Library:
    """Stands for the module of this name. Unlike `importlib`'s own, it is safe among threads."""

    def __init__(self, name: str) -> None:
        self._name = name

    def __getattr__(self, attribute: str) -> Any:
        if attribute.startswith("__"):  # as doctest and inspect ask of all that they meet
            raise AttributeError(attribute)
        return getattr(importlib.import_module(self._name), attribute)


def expect(*names: str) -> None:
    """These modules will be needed later, so they may be loaded while Python would only wait."""
    _expected.extend(names)


def load_expected(until: Callable[[], bool] = lambda: False) -> None:
    """Only in the main thread, for two that import at once can find each other half done."""
    while threading.current_thread() is threading.main_thread() and _expected and not until():
        importlib.import_module(_expected.pop(0))
