"""Libraries that load when first used, because most commands never use them.

SciPy does this for itself: `import scipy`, and then `scipy.special.ndtr`.
"""

import importlib
from typing import Any


class Library:
    """Stands for the module of this name. Unlike `importlib`'s own, it is safe among threads."""

    def __init__(self, name: str) -> None:
        self._name = name

    def __getattr__(self, attribute: str) -> Any:
        if attribute.startswith("__"):  # as doctest and inspect ask of all that they meet
            raise AttributeError(attribute)
        return getattr(importlib.import_module(self._name), attribute)
