"""How a tuner finds the cycled runs inside a user's function, and reassesses their evidence."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import jax
from jax import Array
from jax.ad_checkpoint import checkpoint_name

from vqc._core.compiling.jaxprs import steps_in
from vqc._core.compiling.jit import compiled
from vqc._core.records import Word

CHAOTIC = "a long nonlinear run of an ensemble"
STATIC_B = "the evidence of cycles with a static B"
LINEARISED = "the evidence of cycles that propagate B through a nonlinear model"

# Given the scheme, its cycles, and the run's start and pairs, it returns each cycle's evidence.
Assessor = Callable[..., Array]
_ASSESSOR = ContextVar[Assessor | None]("assessor", default=None)


def marked(array: Array, mark: str) -> Array:
    """Return the same array, and put the mark on any function that computes it."""
    return checkpoint_name(array, mark)


@compiled
def marks_of(function: Callable[[Any], Any], x: Any) -> list[Word]:
    steps = steps_in(jax.make_jaxpr(lambda x: function(x))(x))
    return [Word(step.params["name"]) for step in steps if step.primitive.name == "name"]


@contextmanager
def assessing(assessor: Assessor) -> Iterator[None]:
    """Within this, `Cycling`'s runs take their evidence from the assessor."""
    token = _ASSESSOR.set(assessor)
    try:
        yield
    finally:
        _ASSESSOR.reset(token)


def assessor() -> Assessor | None:
    return _ASSESSOR.get()
