"""Observations spread over time, and the model that joins them: the term of 4D-Var."""

from collections.abc import Iterable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from vqc._core.arrays import is_traced, is_tracing, on_device, on_host, precise
from vqc._core.checks import whole
from vqc._core.compiling.jit import compiled
from vqc._core.records import (
    PyTree,
    as_callable,
    as_state,
    assign,
    flattened,
    record,
    replace,
    rows_of,
    static,
)
from vqc.costs.networks.rows import by_row, rows_are_independent
from vqc.costs.observations import Observations
from vqc.costs.run import AtTimes, OpenWindow, Run
from vqc.costs.terms import Term, covariance_of
from vqc.costs.trajectory import (
    Legs,
    Step,
    require_countable,
    require_forcing,
    step_number,
    takes_time,
)
from vqc.covariance.base import Diagonal
from vqc.errors import InputError

Times = float | tuple[float, ...]


@record
class Window(Term):
    """The observation term of 4D-Var: observations at several times, linked by a model.

        J_o(x) = Σₜ ½ (yₜ − Hₜ(xₜ))ᵀ Rₜ⁻¹ (yₜ − Hₜ(xₜ)), with x₀ = x and xₜ₊₁ = M(xₜ)

    The analysis is the state at step 0. Autodiff gives the model's adjoint (Le Dimet and Talagrand
    1986). With `model_error`, xₜ₊₁ = M(xₜ) + ηₜ, and the analysis also finds the errors η, at a
    cost of ½ ηᵀ Q⁻¹ η each: this is weak-constraint 4D-Var (Trémolet 2006).

    Args:
        step: The model M: any JAX function from a state to the next. If it is `step(state, t)`, it
            is given the number of the step that it starts from. With None the state stands still,
            which is 3D-Var.
        observations: `{t: Observations}`, with a list for several instruments; or
            `(t, Observations)` pairs. t counts model steps, and between steps the state is
            interpolated. If t is a sequence, the values have a row for each, and the operator gives
            one row.
        model_error: Q, the covariance of the error added after each step. Like B, it may be given
            for each part of the state.
        error_interval: The number of steps for which each error stays the same.
        first_guess: For FGAT (first guess at the appropriate time). The model runs from this state
            alone, and the difference from it is added unchanged at every time.
        checkpoint: Recompute states in the adjoint instead of storing them, to save memory. By
            default it does so if the window is large.
        name: The term's name in `Cost.by_term`. An analysis's `terms` lists its observations
            instead, as in `observations@3`.
        first_step: The `t` that the model is given at the window's step 0.

    >>> import numpy as np, vqc
    >>> later = {3: vqc.Observations([8.0], None, vqc.Diagonal(1e-3))}
    >>> window = vqc.Window(lambda x: 2 * x, later)
    >>> analysis = vqc.analyse(vqc.Background([0.0], vqc.Diagonal(1.0)) + window)
    >>> print(np.array(window.trajectory(analysis.state)[:, 0]).round(2))
    [1. 2. 4. 8.]
    """

    step: Step | None
    observations: tuple[Observations, ...]
    model_error: Any
    first_guess: PyTree
    first_step: Any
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
        first_step: Any = 0,
    ) -> None:
        pairs = timed_pairs(observations)
        if not pairs or not all(isinstance(term, Observations) for _, term in pairs):
            raise InputError(
                "A Window needs observations by step: {4: vqc.Observations(...), ...}."
            )
        if model_error is not None and (step is None or first_guess is not None):
            raise InputError("A weak constraint needs a model's step, and no first_guess.")
        clock = step_number(first_step)
        assign(
            self,
            step=None if step is None else as_callable(step, "The model"),
            observations=tuple(term for _, term in pairs),
            model_error=model_error,
            first_guess=as_state(first_guess, "first_guess"),
            times=tuple(checked_times(when, term.values) for when, term in pairs),
            error_interval=whole(error_interval, "error_interval"),
            checkpoint=checkpoint,
            name=name,
            first_step=clock if takes_time(step) else None,
        )
        require_forcing(self.step, clock + self.length)
        if model_error is not None and not self.length:
            raise InputError("A weak constraint needs an observation after step 0.")

    def __call__(self, state: PyTree, model_error: PyTree = None) -> Array:
        """The observations' cost and, with a weak constraint, that of the model's errors."""
        if not self._is_weak:
            return self._observed_cost(state, model_error)
        return jnp.add(*self._values(state, model_error))

    @property
    def _is_weak(self) -> bool:
        return self.model_error is not None

    @precise
    def _values(self, state: PyTree, model_error: PyTree) -> tuple[Array, Any]:
        if not self._is_weak:
            return self(state), None
        if model_error is None:
            raise InputError(
                "With a weak constraint, the cost depends on the model's errors as well as the "
                f"state. Call cost(state, model_error), with {self.error_count} errors along a "
                "first axis. vqc.analyse finds both; to minimise or sample them yourself, use "
                "`lambda both: cost(*both)`."
            )
        state, errors = as_state(state, "The state"), as_state(model_error, "model_error")
        shapes = [(self.error_count, *leaf.shape) for leaf in jax.tree.leaves(state)]
        if (given := [leaf.shape for leaf in jax.tree.leaves(errors)]) != shapes:
            raise InputError(
                f"model_error must be like the state, with {self.error_count} errors along a first "
                f"axis: of shapes {shapes}, not {given}."
            )
        covariance = covariance_of(state, self.model_error, "the model's error")
        white = jax.vmap(covariance.whiten)(flattened(errors))
        return self._observed_cost(state, errors), jnp.sum(white**2) / 2

    def _observed_cost(self, state: PyTree, model_error: PyTree) -> Array:
        states = self.observed_states(state, model_error)
        return jnp.asarray(sum(term(states) for term in self.terms()))

    @property
    def length(self) -> int:
        """The number of model steps that it spans."""
        return int(self.kept_steps()[-1])

    @property
    def error_count(self) -> int:
        return -(-self.length // self.error_interval)

    def trajectory(self, state: PyTree, model_error: PyTree = None) -> PyTree:
        """The states at steps 0 to `length`, from an analysis's `state` and `model_error`."""
        state, steps = as_state(state, "The state"), np.arange(self.length + 1)
        if is_tracing() or is_traced((self, state, model_error)):
            return self.run_to(steps).states(state, model_error)
        run = self.run_to(steps).padded(state)
        states = _states(run, state, run.padded_errors(model_error))
        return on_device(rows_of(on_host(states), slice(len(steps))))

    def observed_states(self, state: PyTree, model_error: PyTree = None) -> PyTree:
        """What the operators of `terms` take."""
        run, state = self.run_to(self.kept_steps()), as_state(state, "The state")
        return run.states(state, model_error) if is_tracing() else _states(run, state, model_error)

    def terms(self) -> list[Observations]:
        """The observations as plain `vqc.Observations`, whose operators take a run's states."""
        kept, pairs = self.kept_steps(), zip(self.times, self.observations, strict=True)
        return [
            replace(
                term,
                operator=AtTimes.of(by_row(term) if np.ndim(when) else term.operator, when, kept),
                name=self.label_at(number),
            )
            for number, (when, term) in enumerate(pairs)
        ]

    def label_at(self, number: int) -> str:
        """The name of one of the `observations` in a result, such as `observations@3`."""
        when, name = self.times[number], self.observations[number].name
        return name if isinstance(when, tuple) else f"{name}@{when:g}"

    @property
    def is_separable(self) -> bool:
        """Whether each observation is of one step's state, and its error is not shared in time."""
        pairs = zip(self.times, self.observations, strict=True)
        apart = all(not np.ndim(when) or rows_are_independent(term) for when, term in pairs)
        return apart and not any(np.hstack(self.times) % 1)

    def opened(self) -> OpenWindow:
        run = replace(self.run_to(self.kept_steps()), separable=self.is_separable)
        return OpenWindow(run, tuple(self.terms()))

    def kept_steps(self) -> np.ndarray:
        """The steps at which, or between which, something is observed."""
        times = np.hstack(self.times)
        return np.union1d(np.floor(times), np.ceil(times)).astype(int)

    def run_to(self, kept: np.ndarray) -> Run:
        later = kept[kept > 0]
        return Run(
            self.step,
            Legs.of(later) if later.size else None,
            self.first_step,
            self.first_guess,
            self.model_error,
            not kept[0],
            self.error_interval,
            self.checkpoint,
        )


@compiled
def _states(run: Run, state: PyTree, model_error: PyTree) -> PyTree:
    return run.states(state, model_error)


def timed_pairs(observations: Any) -> list[tuple[Any, Any]]:
    """List (time, Observations) pairs from a mapping or pairs, with one for each instrument."""
    given = observations.items() if isinstance(observations, Mapping) else observations
    pairs = list(given) if isinstance(given, Iterable) else []
    if not all(isinstance(pair, tuple | list) and len(pair) == 2 for pair in pairs):
        return []

    def each(terms: Any) -> Iterable[Any]:
        several = isinstance(terms, tuple | list)
        if isinstance(observations, Mapping) and (terms is None or (several and not terms)):
            return [Observations(np.zeros(0), [], Diagonal(1.0))]  # so that the time is kept
        return terms if several and all(isinstance(t, Observations) for t in terms) else [terms]

    return [(when, term) for when, terms in pairs for term in each(terms)]


def checked_times(when: Any, values: Array) -> Times:
    if is_traced(when):
        raise InputError("The times must be known before tracing: give plain numbers.")
    try:
        times = np.asarray(when, float)
    except (TypeError, ValueError):
        raise InputError(
            "An observation's time is a number of the model's steps, such as 4, and not "
            f"{when!r:.60}. Divide the time since the start by the model's time step."
        ) from None
    for bad in times[~((times >= 0) & np.isfinite(times))]:
        raise InputError(f"Times count the model's steps from 0, so cannot be {bad:g}.")
    require_countable(times.max(initial=0), "An observation's time")
    if times.ndim and (times.shape != values.shape[:1] or not times.size):
        raise InputError(
            f"There are {times.size} times, so the values need as many rows, not shape "
            f"{values.shape}."
        )
    times = times.round(9)  # so that 0.3 / 0.1 is step 3
    return tuple(times.tolist()) if times.ndim else float(times)
