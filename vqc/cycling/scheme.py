"""One analysis after another, each from the last one's forecast, as one compiled scan."""

from collections.abc import Callable
from dataclasses import KW_ONLY
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree
from jax.typing import ArrayLike

from vqc._arrays import as_float, one_of, safe_sqrt, whole
from vqc._pytree import PyTree, as_callable, assign, compiled, record, replace, rows_of, static
from vqc.analysis.analyse import analyse
from vqc.analysis.ramp import Ramp
from vqc.costs.observations import Observations
from vqc.costs.operators import Select, as_operator
from vqc.costs.penalties import Penalty
from vqc.costs.terms import Background, as_state, covariance_of, size_of
from vqc.costs.trajectory import Step, states_at
from vqc.costs.window import Window
from vqc.covariance.base import Covariance, require_covariance
from vqc.covariance.dense import held_if_small
from vqc.covariance.repeated import repeated
from vqc.cycling.cycles import Cycles
from vqc.cycling.hybrid import Hybrid, flattened
from vqc.errors import InputError
from vqc.minimisers.base import Minimiser
from vqc.minimisers.lbfgs import LBFGS
from vqc.minimisers.status import Status

_BY_TIME = ("analysis", "forecast", "omb", "oma", "p_gross")
_REPORTS = 20  # of progress


class Carry(NamedTuple):
    """What one cycle hands to the next. With an ensemble, the states have a row for each member."""

    start: PyTree  # the background at the window's start
    latest: PyTree  # the last analysis, at its window's end
    key: Array | None


@record
class Cycling:
    """A way to assimilate observations that come every `interval` steps. It is differentiable.

    Args:
        step: The model: any JAX function from a state to the next.
        background_covariance: B, as for `vqc.Background`.
        observation_covariance: R, of one time's observations.
        operator: Of one time's state, as for `vqc.Observations`.
        window: How many observation times each analysis spans.
        shift: How many of them the window moves on by; all by default.
        use: For windows that overlap. "newest" uses only what the last window did not reach.
            "once" uses all in the window, with R times window / shift, so that each observation
            counts once in the end. "all" leaves R alone.
        method: "3dvar" and "fgat" analyse the window's middle time, with no adjoint.
        model_error: Q, for a weak constraint. See `vqc.Window` for this and the next two.
        hybrid: Adds an ensemble's covariance to B.
        minimiser: `LBFGS(tolerance=1e-4)` by default. `CG` is incremental 4D-Var.
    """

    step: Step
    background_covariance: Any
    observation_covariance: Covariance
    operator: Any = None
    penalty: Penalty | None = None
    _: KW_ONLY
    interval: int = static(default=1)
    window: int = static(default=1)
    shift: int | None = static(default=None)
    use: Literal["once", "newest", "all"] = static(default="once")
    method: Literal["4dvar", "fgat", "3dvar"] = static(default="4dvar")
    model_error: Any = None
    error_interval: int = static(default=1)
    checkpoint: bool | None = static(default=None)
    hybrid: Hybrid | None = None
    minimiser: Minimiser | None = None
    ramp: Ramp | None = None

    def __post_init__(self) -> None:
        for name in ("interval", "window", "error_interval"):
            whole(getattr(self, name), name)
        one_of(self.use, "use", ("once", "newest", "all"))
        one_of(self.method, "method", ("4dvar", "fgat", "3dvar"))
        if whole(self._shift, "shift") > self.window:
            raise InputError(f"A shift of {self.shift} would skip past a window of {self.window}.")
        if self.method != "4dvar" and (self._lead or self.model_error is not None):
            raise InputError("Only 4dvar has windows that overlap, or a model error.")
        assign(self, step=as_callable(self.step, "The model"), operator=as_operator(self.operator))

    def run(
        self,
        first_guess: PyTree,
        observations: ArrayLike,
        key: Array | None = None,
        *,
        progress: Callable[[int, int], object] | None = None,
    ) -> Cycles:
        """Assimilate a row of `observations` for each time, from a guess at step 0.

        The first row is for step `interval`, and NaN means missing. `key` seeds an ensemble.
        `progress` is told the cycles done and their number; the scan then runs in stretches.
        """
        state, values = as_state(first_guess, "The first guess"), as_float(observations, "y")
        if values.ndim < 2 or len(values) < self.window:
            raise InputError(
                f"The observations need a row for each time, and at least the window's "
                f"{self.window}, not shape {values.shape}."
                + " For one value each time, give y[:, None]."
                * (values.ndim == 1)
            )
        if isinstance(self.operator, Select):  # once traced, its indices cannot be checked
            self.operator.check(size_of(state))
        values = values.reshape(len(values), -1)
        each = require_covariance(self.observation_covariance, values.shape[1], "one time's row")
        Observations(values, self.operator, repeated(each, len(values)), self.penalty)  # checks
        ready, carry, early = _begin(self, state, values, jax.random.key(0) if key is None else key)
        minimiser = self.minimiser or LBFGS(tolerance=1e-4)
        ready = replace(ready, step=self.step, operator=self.operator, minimiser=minimiser)
        count = -(-(len(values) - self._lead) // self._shift)
        stretch, parts = count if progress is None else -(-count // _REPORTS), []
        for first in range(0, count, stretch):
            carry, part = _scan(ready, carry, values, first + np.arange(stretch))
            parts.append(part)
            if progress is not None:
                jax.block_until_ready(part)
                progress(min(first + stretch, count), count)
        return _finish(early, parts, count, len(values))

    @property
    def _shift(self) -> int:
        return self.window if self.shift is None else self.shift

    @property
    def _lead(self) -> int:
        """The times in a window that an earlier one reached."""
        return self.window - self._shift

    @property
    def _used(self) -> range:
        return range(self._lead if self.use == "newest" else 0, self.window)

    def _prepared(self, state: PyTree, count: int) -> "Cycling":
        def held(covariance: Any, what: str) -> Covariance:
            return held_if_small(covariance_of(state, covariance, what))

        errors = require_covariance(self.observation_covariance, count, "one time's row")
        if self.use == "once" and self._lead:
            errors = self.window / self._shift * errors
        weak = self.model_error is not None
        return replace(
            self,
            background_covariance=held(self.background_covariance, "the first guess"),
            observation_covariance=repeated(errors.prepared(), len(self._used)),
            model_error=held(self.model_error, "the model's error") if weak else None,
            hybrid=self.hybrid and self.hybrid.prepared(state),
        )

    def _forecast(self, state: PyTree, times: int, errors: PyTree = None) -> PyTree:
        steps = range(self.interval, (times + 1) * self.interval, self.interval)
        return states_at(self.step, state, steps, errors, self.error_interval, self.checkpoint)

    def _departures(self, values: Array, states: PyTree) -> Array:
        return values - jax.vmap(lambda state: jnp.ravel(self.operator(state)))(states)

    def _at_analysis_time(self, start: PyTree) -> PyTree:
        if self.method == "4dvar":
            return start
        return rows_of(self._forecast(start, (self.window + 1) // 2), -1)

    def _cycle(
        self, covariance: Covariance, start: PyTree, latest: PyTree, values: Array
    ) -> tuple[PyTree, PyTree, Cycles]:
        forecast = self._forecast(latest, self._shift)
        middle = (self.window - 1) // 2
        background = rows_of(forecast, middle) if self.method == "3dvar" else start
        term = Observations(values, self.operator, self.observation_covariance, self.penalty)
        window = Window(
            None if self.method == "3dvar" else self.step,
            [([(row + 1) * self.interval for row in self._used], term)],
            model_error=self.model_error,
            error_interval=self.error_interval,
            first_guess=start if self.method == "fgat" else None,
            checkpoint=self.checkpoint,
        )
        found = analyse(Background(background, covariance) + window, self.minimiser, ramp=self.ramp)
        if self.method == "4dvar":
            states = self._forecast(found.state, self.window, found.model_error)
        else:
            increment = jax.tree.map(jnp.subtract, found.state, background)
            states = jax.tree.map(lambda x, dx: x[: middle + 1] + dx[None], forecast, increment)
            if later := self.window - middle - 1:
                states = _joined(states, self._forecast(rows_of(states, -1), later))

        newest = slice(-self._shift, None)
        least = jnp.sum(term.prepared().penalties(jnp.zeros(values.size, values.dtype)))
        report = Cycles(
            analysis=rows_of(states, newest),
            forecast=forecast,
            omb=self._departures(values[newest], forecast),
            oma=self._departures(values[newest], rows_of(states, newest)),
            p_gross=found.p_gross[newest],
            terms=found.terms | {"observations": found.terms["observations"] - least},
            count=jnp.sum(term.present),
            status=found.status,
            iterations=found.iterations,
        )
        return rows_of(states, self._shift - 1), rows_of(states, -1), report

    def _advance(self, carry: Carry, values: Array) -> tuple[Carry, Cycles]:
        if self.hybrid is None:
            start, latest, report = self._cycle(self.background_covariance, *carry[:2], values)
            return Carry(start, latest, None), report
        assert carry.key is not None
        key, draw = jax.random.split(carry.key)
        backgrounds = jax.vmap(self._at_analysis_time)(carry.start)
        covariance = self.hybrid.covariance(self.background_covariance, backgrounds)
        noise = self.hybrid.perturbations(draw, self.observation_covariance)
        perturbed = values[None] + noise.reshape(-1, *values.shape).astype(values.dtype)
        start, latest, reports = jax.vmap(self._cycle, (None, 0, 0, 0))(
            covariance, *carry[:2], perturbed
        )
        spread = safe_sqrt(jnp.mean(jnp.var(flattened(latest)[1:], axis=0, ddof=1)))
        report = replace(rows_of(reports, 0), spread=spread, status=reports.status.max())
        return Carry(self.hybrid.recentred(start), latest, key), report


@compiled
def _begin(
    cycling: Cycling, state: PyTree, values: Array, key: Array
) -> tuple[Cycling, Carry, dict[str, PyTree] | None]:
    """Also gives what is reported of the times before the first window's newest."""
    dtype = jnp.result_type(values, *jax.tree.leaves(state))
    state = jax.tree.map(lambda x: x.astype(dtype), state)
    cycling = cycling._prepared(state, values.shape[1])
    carry, early = Carry(state, state, None), None
    if lead := cycling._lead:
        states = cycling._forecast(state, lead)
        carry = Carry(state, rows_of(states, -1), None)
        omb = cycling._departures(values[:lead], states)
        early = dict(zip(_BY_TIME, (states, states, omb, omb, omb * jnp.nan), strict=True))
    if (hybrid := cycling.hybrid) is not None:
        key, draw = jax.random.split(key)
        flat, unravel = ravel_pytree(state)
        noise = hybrid.perturbations(draw, cycling.background_covariance).astype(dtype)
        latest = jax.tree.map(lambda x: jnp.repeat(x[None], len(noise), 0), carry.latest)
        carry = Carry(jax.vmap(unravel)(flat[None] + noise), latest, key)
    # A function's own settings, which need not be arrays, cannot leave a compiled program.
    return replace(cycling, step=None, operator=None, minimiser=None), carry, early


@compiled
def _scan(
    cycling: Cycling, carry: Carry, values: Array, numbers: np.ndarray
) -> tuple[Carry, Cycles]:
    def advance(carry: Carry, number: Any) -> tuple[Carry, Cycles]:
        rows = number * cycling._shift + np.asarray(cycling._used)
        return cycling._advance(carry, values.at[rows].get(mode="fill", fill_value=jnp.nan))

    return jax.lax.scan(advance, carry, numbers)


@compiled
def _finish(early: dict[str, PyTree] | None, parts: list[Cycles], count: int, times: int) -> Cycles:
    cycles = rows_of(_joined(*parts), slice(count))
    # A gap is ordinary, but a run with nothing else is a free forecast.
    unobserved = (jnp.sum(cycles.count) == 0) & cycles.converged
    cycles = replace(cycles, status=jnp.where(unobserved, Status.NO_DATA.value, cycles.status))
    by_time = {name: getattr(cycles, name) for name in _BY_TIME}
    by_time = jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), by_time)
    return replace(cycles, **rows_of(_joined(early, by_time) if early else by_time, slice(times)))


def _joined(*trees: PyTree) -> PyTree:
    return jax.tree.map(lambda *arrays: jnp.concatenate(arrays), *trees)
