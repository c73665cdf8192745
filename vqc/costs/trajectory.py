"""A model's states at chosen steps, as one loop that can be differentiated in bounded memory."""

import functools
import inspect
import math
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from vqc._core.arrays import is_traced, precise
from vqc._core.checks import whole
from vqc._core.derivatives.adjoints import differentiable
from vqc._core.records import PyTree, is_like, record, static
from vqc.errors import InputError

Step = Callable[..., PyTree]  # of the state and, if it asks for it, the step's number

_TIME = "t", "time"
_STORED_VALUES = 2**12  # state × steps, beyond which the adjoint recomputes instead of storing
_LONGEST_STRETCH = 16  # steps whose states the adjoint may hold at once, with no second level


@record
class Legs:
    """The steps after which a run's states are kept. They are data, so others compile nothing.

    Attributes:
        ends: Numbers of steps, which do not fall.
        longest: No leg has more steps than this, and the whole run no more than `total`.
        regular: Every leg has `longest` steps.
    """

    ends: Any
    longest: int = static()
    total: int = static()
    regular: bool = static()

    @classmethod
    def of(cls, kept: Sequence[int] | np.ndarray) -> "Legs":
        gaps = np.diff(kept, prepend=0)
        longest = int(gaps.max())
        return cls(np.asarray(kept, np.int32), longest, int(kept[-1]), bool(all(gaps == longest)))


def takes_time(step: Any) -> bool:
    """Whether a model's second argument is `t` or `time`, and has no default."""
    if (known := getattr(step, "_takes_time", None)) is not None:
        return bool(known)
    try:
        first, second, *others = inspect.signature(step).parameters.values()
    except (TypeError, ValueError):
        return False
    needed = second.default is second.empty and second.kind is second.POSITIONAL_OR_KEYWORD
    if first.name in _TIME and needed and second.name not in _TIME:
        raise InputError(f"A model takes the state first: step({second.name}, {first.name}).")
    given = step.keywords if isinstance(step, functools.partial) else {}
    for each in (second, *others):
        if each.name not in given:
            warn_if_frozen(each.name, each.default)
    return second.name in _TIME and second.default is second.empty


def warn_if_frozen(name: str, default: Any) -> None:
    """An argument with a default is a parameter, but `t=0` was probably meant for the time."""
    if name in _TIME and (default is None or (isinstance(default, int | float) and default == 0)):
        warnings.warn(
            f"The model's {name} has a default, so it stays at {default} and is not the time. "
            f"For the time, write step(state, {name}) with no default. For a parameter, rename it.",
            stacklevel=1,
        )


@precise
def advanced(step: Any, state: PyTree, number: Any) -> PyTree:
    """The state after one step, from step `number`."""
    step = getattr(step, "_as_model", step)
    # The widest integer, or t / 10 would be computed in float32.
    return step(state, jnp.asarray(number, int)) if takes_time(step) else step(state)


@record
class _Until:
    step: Step
    last: Any

    def __call__(self, state: PyTree, t: Array) -> PyTree:
        return advanced(self.step, state, jnp.clip(t, 0, jnp.maximum(self.last - 1, 0)))


def until(step: Step, last: Any) -> Step:
    """The model with its time held still from step `last` on, since its forcing may end there.

    A run's last window may go on past the last observation, and nothing there is reported.
    """
    return _Until(step, last) if takes_time(step) else step


def step_number(value: Any) -> Any:
    """The checked number of a run's first step."""
    if is_traced(value):
        return value
    number = whole(np.asarray(value)[()], "first_step", 0)
    require_countable(number, "first_step")
    return np.int32(number)


def require_countable(step: float, name: str) -> None:
    """Refuse a step's number that int32, or a model's arithmetic in float32, cannot hold."""
    most = 2**31 - 1 if jnp.result_type(float) == np.float64 else 2**24
    if step > most:
        raise InputError(
            f"{name} counts the model's steps, so cannot be {step:.4g}: the most is {most:,}. "
            "Subtract the time of the start, and divide by the model's time step."
        )


def require_forcing(step: Any, steps: Any) -> None:
    """Refuse to run a model for more steps than it has a forcing for."""
    for part in jax.tree.leaves(step, lambda node: hasattr(type(node), "_last_step")):
        last = getattr(part, "_last_step", None)
        if last is not None and not is_traced(steps) and steps > last:
            raise InputError(f"The model must run to step {steps}, but its forcing ends at {last}.")


def states_at(
    step: Step,
    start: PyTree,
    kept: Sequence[int] | Legs,
    errors: PyTree = None,
    error_interval: int = 1,
    checkpoint: bool | None = None,
    first_step: Any = 0,
) -> PyTree:
    """The states after each of the rising numbers of steps in `kept`, along a new first axis.

    Row k of `errors` is added after each step of the kth run of `error_interval` steps. A model
    that takes the time is told that `start` is at `first_step`.

    With `checkpoint`, the adjoint stores the states kept and about 2√n more for n steps between
    them, and recomputes the rest.
    """
    legs = kept if isinstance(kept, Legs) else Legs.of(kept)
    if checkpoint is None:
        checkpoint = sum(leaf.size for leaf in jax.tree.leaves(start)) * legs.total > _STORED_VALUES
    stretches = math.isqrt(legs.longest) if checkpoint and legs.longest > _LONGEST_STRETCH else 1
    length = -(-legs.longest // stretches)
    regular = legs.regular and legs.longest == stretches * length
    model, clock = model_for(step, start), jnp.asarray(first_step, jnp.int32)

    def advance(state: PyTree, number: Array) -> PyTree:
        after = model(state, clock + number)
        if errors is None:
            return after
        return jax.tree.map(
            lambda x, e: x + e[number // error_interval].astype(x.dtype), after, errors
        )

    def leg(state: PyTree, ends: tuple[Any, Any]) -> PyTree:
        def one(state: PyTree, number: Array) -> PyTree:
            if regular:
                return advance(state, number)
            return jax.lax.cond(number < ends[1], advance, lambda x, _: x, state, number)

        def stretch(state: PyTree, first: Array) -> PyTree:
            return _repeat(one, state, first, 1, length, checkpoint)

        return _repeat(stretch, state, ends[0], length, stretches, stretches > 1)

    ends = jnp.asarray(legs.ends, jnp.int32)
    if regular and not checkpoint and len(ends) > 1:  # one loop compiles sooner than two nested
        numbers = jnp.arange(len(ends) * length, dtype=jnp.int32)
        every = jax.lax.scan(lambda state, number: (advance(state, number),) * 2, start, numbers)[1]
        return jax.tree.map(lambda x: x[length - 1 :: length], every)
    if len(ends) == 1:
        return jax.tree.map(lambda x: x[None], leg(start, (jnp.int32(0), ends[0])))
    if stretches > 1:
        leg = jax.checkpoint(leg, prevent_cse=False)
    begins = jnp.pad(ends[:-1], (1, 0))
    return jax.lax.scan(lambda state, ends: (leg(state, ends),) * 2, start, (begins, ends))[1]


def model_for(step: Step, state: PyTree) -> Callable[[PyTree, Array], PyTree]:
    """Any model as a function of such a state and the step's number, with every derivative."""
    return differentiable(
        lambda x, number: _like(x, advanced(step, x, number)), "The model", state, np.int32(0)
    )


def _repeat(
    body: Callable[[PyTree, Array], PyTree],
    state: PyTree,
    first: Array,
    stride: int,
    count: int,
    recompute: bool,
) -> PyTree:
    if recompute:
        body = jax.checkpoint(body, prevent_cse=False)
    if count <= 1:
        return body(state, first) if count else state
    numbers = first + stride * jnp.arange(count, dtype=jnp.int32)
    return jax.lax.scan(lambda state, number: (body(state, number), None), state, numbers)[0]


def _like(before: PyTree, after: Any) -> PyTree:
    if not is_like(before, after):
        shapes = [jax.tree.map(jnp.shape, state) for state in (before, after)]
        raise InputError(
            f"A model's step must return a state like the one it is given, but turned shape "
            f"{shapes[0]} into {shapes[1]}."
        )
    return jax.tree.map(lambda old, new: jnp.asarray(new, old.dtype), before, after)
