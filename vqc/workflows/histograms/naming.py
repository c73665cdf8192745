"""Shapes by name, such as "gaussian+exponential" or "file.py:function"."""

import dataclasses
import functools
import inspect
import operator
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

from vqc import shapes
from vqc._core.blame import blamed
from vqc.errors import InputError
from vqc.io.columns import key
from vqc.shapes.base import ShapeSum
from vqc.workflows.user_code import UserCode

READY: dict[str, Callable[[], shapes.Shape]] = {
    "gaussian": shapes.Gaussian,
    "lorentzian": shapes.Lorentzian,
    "student": shapes.StudentT,
    "huber": shapes.Huber,
    "crystal-ball": shapes.CrystalBall,
    "crystal-ball-high": functools.partial(shapes.CrystalBall, "high"),
    "gaussian2d": shapes.Gaussian2D,
    "exponential": shapes.Exponential,
    "flat": functools.partial(shapes.Polynomial, 0),
}
_SYNONYMS = {"studentt": "student", "constant": "flat", "linear": "polynomial1"}


@dataclasses.dataclass(frozen=True)
class Named:
    model: Any
    starts: list[Any]  # what each user's file calls `start`

    @property
    def axes(self) -> int:
        def places(part: Any) -> int:
            arguments = inspect.signature(part).parameters.values()
            return sum(x.default is x.empty and x.kind < x.VAR_POSITIONAL for x in arguments) - 1

        return 2 if 2 in map(places, getattr(self.model, "parts", [self.model])) else 1

    def start(self, counts: Any, edges: Any) -> dict[str, Any]:
        merged: dict[str, Any] = {}
        for start in self.starts:
            with blamed("The start that the shape's file defines"):
                merged |= start(counts, edges) if callable(start) else start
        return merged


def named(shape: Any) -> Named:
    if not isinstance(shape, str):
        return Named(shape, [])
    parts = [_part(word.strip()) for word in re.split(r"\+(?![^:]*[/\\][^:]*:)", shape)]
    models = [part.model for part in parts]
    if len(models) > 1 and not any(isinstance(model, shapes.Shape) for model in models[:2]):
        models[0] = ShapeSum((models[0],))
    return Named(functools.reduce(operator.add, models), [x for part in parts for x in part.starts])


def _part(word: str) -> Named:
    if ":" in word:
        code = UserCode(Path())
        model, start = code.load(word, "`shape`"), code.beside(word, "start")
        with blamed(f"The shape {word}"):
            model = model() if isinstance(model, type) else model
        if not callable(model):
            raise InputError(f"`shape`: {word} is not a function or a shape.")
        return Named(model, [] if start is None else [start])
    name = _SYNONYMS.get(key(word), key(word))
    if found := re.fullmatch(r"polynomial(\d*)", name):
        return Named(shapes.Polynomial(int(found[1] or 1)), [])
    for known, make in READY.items():
        if name == key(known):
            return Named(make(), [])
    raise InputError(
        f"There is no shape {word!r}. `shape` is a sum of {', '.join(READY)}, polynomialN and "
        "file.py:function."
    )
