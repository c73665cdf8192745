"""Observations spread over time, and the model that joins them: the term of 4D-Var."""

from collections.abc import Iterable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from vqc._arrays import whole
from vqc._pytree import PyTree, as_callable, assign, record, replace, static
from vqc.costs.observations import Observations
from vqc.costs.operators import Operator
from vqc.costs.terms import Term, as_state
from vqc.costs.trajectory import Step, states_at
from vqc.errors import InputError

Times = float | tuple[float, ...]


@record
class Window(Term):
    """The penalties on y(t) − H(x(t)), where the model carries the state from step 0 to step t.

    Args:
        step: The model: any JAX function from a state to the next. With None the state stands
            still, which is 3D-Var.
        observations: `{t: Observations}`, or pairs. Between steps, the state is interpolated. If
            t is a sequence, the values have a row for each, and the operator gives one row.
        model_error: Q, for a weak constraint: an error is added after each step, and the analysis
            finds these too. Like B, it may be given for each part of the state.
        error_interval: The steps for which each error stays the same.
        first_guess: For FGAT. The model runs from this state alone, and the difference from it is
            added unchanged at every time.
        checkpoint: Recompute in the adjoint instead of storing. By default, if the window is large.

    >>> import vqc
    >>> window = Window(lambda x: 2 * x, {3: vqc.Observations([8.0], None, vqc.Diagonal(1e-6))})
    >>> analysis = vqc.analyse(vqc.Background([0.0], vqc.Diagonal(1.0)) + window)
    >>> round(float(analysis.state[0]), 4)
    1.0
    """

    step: Step | None
    observations: tuple[Observations, ...]
    model_error: Any
    first_guess: PyTree
    times: tuple[Times, ...] = static()
    error_interval: int = static()
    checkpoint: bool | None = static()
    name: str = static()

    def __init__(
        self,
        step: Step | None,
        observations: Mapping[Any, Observations] | Iterable[tuple[Any, Observations]],
        *,
        model_error: Any = None,
        error_interval: int = 1,
        first_guess: PyTree = None,
        checkpoint: bool | None = None,
        name: str = "window",
    ) -> None:
        pairs = _pairs(observations)
        if model_error is not None and (step is None or first_guess is not None):
            raise InputError("A weak constraint needs a model's step, and no first_guess.")
        assign(
            self,
            step=None if step is None else as_callable(step, "The model"),
            observations=tuple(term for _, term in pairs),
            model_error=model_error,
            first_guess=as_state(first_guess, "first_guess"),
            times=tuple(_times(when, term) for when, term in pairs),
            error_interval=whole(error_interval, "error_interval"),
            checkpoint=checkpoint,
            name=name,
        )
        if model_error is not None and not self.length:
            raise InputError("A weak constraint needs an observation after step 0.")

    def __call__(self, state: PyTree, model_error: PyTree = None) -> Array:
        """The observations' cost. That of the model's errors is the analysis's to add."""
        states = self.observed_states(state, model_error)
        return jnp.asarray(sum(term(states) for term in self.terms()))

    @property
    def length(self) -> int:
        """In steps."""
        return self._kept()[-1]

    @property
    def error_count(self) -> int:
        return -(-self.length // self.error_interval)

    def trajectory(self, state: PyTree, model_error: PyTree = None) -> PyTree:
        """The states at steps 0 to `length`, from an analysis's `state` and `model_error`."""
        return self._states(as_state(state, "The state"), model_error, list(range(self.length + 1)))

    def observed_states(self, state: PyTree, model_error: PyTree = None) -> PyTree:
        """What the operators of `terms` take."""
        return self._states(as_state(state, "The state"), model_error, self._kept())

    def terms(self) -> list[Observations]:
        kept = np.array(self._kept())
        return [
            replace(
                term,
                operator=_AtTimes(term.operator, _tuple(np.interp(when, kept, range(len(kept))))),
                name=term.name if isinstance(when, tuple) else f"{term.name}@{when:g}",
            )
            for when, term in zip(self.times, self.observations, strict=True)
        ]

    def _kept(self) -> list[int]:
        times = np.hstack(self.times)
        return np.union1d(np.floor(times), np.ceil(times)).astype(int).tolist()

    def _states(self, state: PyTree, model_error: PyTree, kept: list[int]) -> PyTree:
        if self.step is None or kept == [0]:
            return jax.tree.map(lambda x: jnp.broadcast_to(x, (len(kept), *x.shape)), state)
        start = state if self.first_guess is None else self.first_guess
        later = [number for number in kept if number]
        states = states_at(
            self.step, start, later, model_error, self.error_interval, self.checkpoint
        )
        if not kept[0]:
            states = jax.tree.map(lambda x, xs: jnp.concatenate([x[None], xs]), start, states)
        if self.first_guess is None:
            return states
        return jax.tree.map(lambda xs, x, x0: xs + (x - x0)[None], states, state, start)


@record
class _AtTimes:
    """An operator of the stacked states. A fractional row lies between two of them."""

    operator: Operator
    rows: Times = static()

    def __call__(self, states: PyTree) -> Array:
        rows = np.atleast_1d(self.rows)
        before, after = np.floor(rows).astype(int), np.ceil(rows).astype(int)

        def pick(stacked: Array) -> Array:
            if np.array_equal(rows, before[0] + np.arange(len(rows))):
                return stacked[before[0] : before[-1] + 1]
            share = (rows - before).reshape(-1, *[1] * (stacked.ndim - 1)).astype(stacked.dtype)
            return (1 - share) * stacked[before] + share * stacked[after]

        chosen = jax.tree.map(pick, states)
        if isinstance(self.rows, tuple):
            return jax.vmap(self.operator)(chosen)
        return self.operator(jax.tree.map(lambda x: x[0], chosen))


def _pairs(observations: Any) -> list[tuple[Any, Observations]]:
    given = observations.items() if isinstance(observations, Mapping) else observations
    pairs = list(given) if isinstance(given, Iterable) else []
    if not pairs or not all(
        isinstance(pair, tuple | list) and len(pair) == 2 and isinstance(pair[1], Observations)
        for pair in pairs
    ):
        raise InputError("A Window needs observations by step: {4: vqc.Observations(...), ...}.")
    return pairs


def _times(when: Any, term: Observations) -> Times:
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(when)):
        raise InputError("A Window's times must be known before tracing: give plain numbers.")
    times = np.asarray(when, float)
    if not np.all((times >= 0) & np.isfinite(times)):
        raise InputError(f"A Window's times count steps from 0, so cannot be {when!r:.60}.")
    if times.ndim and (times.shape != term.values.shape[:1] or not times.size):
        raise InputError(
            f"There are {times.size} times, so the values need as many rows, not shape "
            f"{term.values.shape}."
        )
    return _tuple(times.round(9))  # so that 0.3 / 0.1 is step 3


def _tuple(values: Any) -> Times:
    return tuple(values.tolist()) if np.ndim(values) else float(values)
