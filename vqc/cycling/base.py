"""What every cycled method shares: its settings, its observations, and one compiled scan."""

from collections.abc import Callable
from dataclasses import KW_ONLY
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree
from jax.typing import ArrayLike

from vqc._core.arrays import is_traced, is_tracing, namespace, on_device, on_host
from vqc._core.checks import as_float, key_for, whole
from vqc._core.compiling.jit import compiled
from vqc._core.parallel.devices import on_cpu
from vqc._core.records import (
    PyTree,
    as_callable,
    as_state,
    assign,
    record,
    replace,
    rows_of,
    select,
    static,
)
from vqc.costs.operators import as_operator
from vqc.costs.penalties import Penalty
from vqc.costs.terms import covariance_of
from vqc.costs.trajectory import Step, require_forcing, until
from vqc.covariance.base import Covariance
from vqc.covariance.dense import held_if_small
from vqc.cycling.cycles import Cycles
from vqc.cycling.open_times import OpenTimes
from vqc.cycling.restart import Restart, arrays_of
from vqc.cycling.schedule import Network, Schedule, Windows
from vqc.errors import InputError
from vqc.minimisers.status import Status

_BY_OBSERVATION = ("omb", "oma", "p_gross", "omb_sd")
_BY_TIME = ("analysis", "forecast", "analysis_sd", "smoothed", "members", "crps", "ranks")
_REPORTS = 20  # of progress

Progress = Callable[[int, int], object]
Kept = tuple[dict[str, Array], Array]  # a carry's arrays, and its key's data


class Start(NamedTuple):
    """What a run starts from. Only a restart gives `arrays` and `evidence`."""

    state: PyTree
    key: Array
    times: OpenTimes
    arrays: dict[str, Array] | None = None
    evidence: Any = 0.0


@record
class Scheme:
    """A subclass gives `_advance`, which is one cycle. `vqc.Cycling` describes these settings."""

    step: Step
    background_covariance: Any
    observation_covariance: Covariance | None = None
    operator: Any = None
    penalty: Penalty | None = None
    _: KW_ONLY
    interval: int = static(default=1)
    window: int = static(default=1)
    shift: int | None = static(default=None)
    model_error: Any = None
    period: ArrayLike | None = None

    def __post_init__(self) -> None:
        for name in ("interval", "window"):
            whole(getattr(self, name), name)
        if whole(self._shift, "shift") > self.window:
            raise InputError(f"A shift of {self.shift} would skip past a window of {self.window}.")
        assign(self, step=as_callable(self.step, "The model"), operator=as_operator(self.operator))
        if self.period is not None:
            assign(self, period=as_float(self.period, "period"))

    @property
    def _shift(self) -> int:
        return self.window if self.shift is None else self.shift

    @property
    def _lead(self) -> int:
        """The times in a window that an earlier one reached."""
        return self.window - self._shift

    def _advance(
        self, schedule: Schedule, carry: Any, first: Any, asked: Any
    ) -> tuple[Any, Cycles]:
        raise TypeError("Choose a method: vqc.Cycling or vqc.EnsembleCycling.")

    @property
    def _windows(self) -> Windows:
        raise TypeError("Choose a method: vqc.Cycling or vqc.EnsembleCycling.")

    @property
    def _network(self) -> Network:
        own = self.operator, self.observation_covariance, self.penalty, self.interval
        return Network(*own, self.period, None)

    def _arrays(self, carry: Any) -> dict[str, Array]:
        """What a restart keeps of a carry."""
        return arrays_of(carry)

    def _start(self, first_guess: PyTree, key: Any, blanks: int, **settings: Any) -> Start:
        """A restart must be of a scheme with these windows and `settings`."""
        if isinstance(first_guess, Cycles):
            raise InputError("To go on from a run, give its restart: run(cycles.restart, ...).")
        if not isinstance(restart := first_guess, Restart):
            state = as_state(first_guess, "The first guess")
            return Start(state, key_for(key), OpenTimes.blank(blanks))
        restart._require(**settings, window=self.window, shift=self._shift)
        key = jax.random.wrap_key_data(on_device(restart.key), impl=restart._key_kind)
        state = as_state(restart.state, "The restart's state")
        # Only for its check that B is of this state's size.
        jax.eval_shape(lambda: covariance_of(state, self.background_covariance, "the restart").size)
        return Start(state, key, restart._open, restart.arrays, restart._evidence)

    def _scheduled(
        self, start: Start, observations: Any, times: Any
    ) -> tuple[Any, Schedule, PyTree, OpenTimes]:
        """This scheme without its network, and then all that `Schedule.of` gives."""
        schedule, state, left = Schedule.of(
            observations, times, self._network, start.state, self._windows, start.times
        )
        require_forcing(self.step, left.step)
        unused = {"operator", "observation_covariance", "penalty", "period", "coordinates"}
        return replace(self, **dict.fromkeys(unused & vars(self).keys())), schedule, state, left

    def _restart(self, start: Start, kept: Kept, left: OpenTimes, **settings: Any) -> Restart:
        """It has no state, and the evidence that the run started from, until it is `finished`."""
        kind = str(jax.random.key_impl(start.key))
        settings |= {"window": self.window, "shift": self._shift, "_key_kind": kind}
        return Restart(None, *kept, left, start.evidence, **settings)

    def _held(self, state: PyTree) -> dict[str, Any]:
        """B and Q, for this state."""

        def held(covariance: Any, what: str) -> Covariance:
            return held_if_small(covariance_of(state, covariance, what))

        weak = self.model_error is not None
        return {
            "background_covariance": held(self.background_covariance, "the first guess"),
            "model_error": held(self.model_error, "the model's error") if weak else None,
        }

    def _cycled(
        self, schedule: Schedule, carry: Any, count: int, asked: Any, progress: Progress | None
    ) -> tuple[list[Cycles], Kept]:
        """The reports of stretches of cycles, of which the last may run on past the `count`.

        Also gives what the last complete cycle handed on.
        """
        stretch, parts = count if progress is None else -(-count // _REPORTS), []
        last = schedule.steps[schedule.given.stop]
        scheme, carries = replace(self, step=until(self.step, last)), (carry, carry)
        for first in range(0, count, stretch):
            numbers = np.minimum(first + np.arange(stretch), count)
            carries, part, kept = _scan(scheme, schedule, carries, numbers, asked)
            parts.append(part)
            if progress is not None:
                jax.block_until_ready(part)
                progress(min(first + stretch, count), count)
        return parts, kept


@compiled
def _scan(
    scheme: Scheme, schedule: Schedule, carries: tuple[Any, Any], numbers: np.ndarray, asked: Any
) -> tuple[tuple[Any, Any], Cycles, Kept]:
    """The second of the `carries` stops at the last complete cycle."""
    schedule, complete = schedule.prepared(), schedule.complete(scheme._windows)

    def advance(carries: tuple[Any, Any], number: Any) -> tuple[tuple[Any, Any], Cycles]:
        after, report = scheme._advance(schedule, carries[0], number * scheme._shift, asked)
        return (after, select(number < complete, packed(after), carries[1])), report

    def packed(carry: Any) -> Array:
        """One vector is quicker to choose than many arrays. The key never changes."""
        return ravel_pytree(carry._replace(key=None))[0]

    (after, flat), reports = jax.lax.scan(advance, (carries[0], packed(carries[1])), numbers)
    kept = ravel_pytree(after._replace(key=None))[1](flat)._replace(key=after.key)
    return (after, kept), reports, (scheme._arrays(kept), jax.random.key_data(kept.key))


def finished(
    parts: list[Cycles],
    schedule: Schedule,
    restart: Restart,
    early: dict[str, PyTree] | None = None,
) -> Cycles:
    """The cycles that reach the times given, after the `early` times that none reports."""
    order = None if schedule.order is None else schedule.order[schedule.given]
    steps = schedule.steps[schedule.earlier :][: schedule.count + 1]
    bare = replace(restart, _open=None)
    given = parts, early, bare, order, steps, schedule.earlier, schedule.width
    if is_traced(given) or is_tracing() or not on_cpu():
        cycles = _finished_on_device(*given)
    else:
        cycles = on_device(_finished(*on_host(given)))  # which spares a compilation
    return replace(cycles, restart=replace(cycles.restart, _open=on_device(restart._open)))


def _finished(
    parts: list[Cycles],
    early: Any,
    restart: Restart,
    order: Any,
    steps: Any,
    earlier: int,
    width: int,
) -> Cycles:
    """`steps` begins with the step that the run starts from."""
    whole, xp, times = joined(*parts), namespace(parts), len(steps) - 1
    lead = restart.window - restart.shift
    complete, unfinished = divmod(earlier + times - lead, restart.shift)
    cycles = rows_of(whole, slice(complete + bool(unfinished)))
    # A gap is ordinary, but a run with nothing else is a free forecast.
    unobserved = (cycles.count.sum() == 0) & cycles.converged
    cycles = replace(cycles, status=xp.where(unobserved, Status.NO_DATA.value, cycles.status))
    by_time = {}
    for name in (*_BY_TIME, *_BY_OBSERVATION, "_faults"):
        if (own := getattr(whole, name)) is not None:
            own = jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), own)
            own = joined(early[name], own) if early else own
            # A cycle reports its newest times, but smooths those from its window's start.
            first = earlier + 1 if name == "smoothed" else max(earlier - lead, 0)
            own = rows_of(own, slice(first, first + times))
            if order is not None and name in _BY_OBSERVATION:
                blank = xp.full_like(own[:, :1], np.nan)
                own = xp.take_along_axis(xp.hstack([own, blank]), order, 1)
            by_time[name] = own[:, :width] if name in _BY_OBSERVATION else own

    reported = xp.zeros((), cycles.omb.dtype)
    if (evidence := cycles.log_evidence) is not None:
        reported = evidence[-1].astype(reported.dtype) if unfinished else reported
        first = evidence[:1] - xp.asarray(restart._evidence, evidence.dtype)
        cycles = replace(cycles, log_evidence=xp.concatenate([first, evidence[1:]]))
    restart = replace(restart, state=rows_of(by_time["analysis"], -1), _evidence=reported)
    return replace(cycles, times=steps[1:], _first_step=steps[0], restart=restart, **by_time)


_finished_on_device = compiled(_finished)


def joined(*trees: PyTree) -> PyTree:
    return jax.tree.map(lambda *arrays: namespace(arrays).concatenate(arrays), *trees)
