"""What every cycled method shares: its settings, and where a run starts."""

from dataclasses import KW_ONLY
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from vqc._core.arrays import is_traced, on_device
from vqc._core.checks import as_float, key_for, whole
from vqc._core.records import PyTree, as_callable, as_state, assign, record, static
from vqc.costs.operators import as_operator
from vqc.costs.penalties import Penalty
from vqc.costs.terms import Background, covariance_of
from vqc.costs.trajectory import Step, require_countable, require_forcing, takes_time
from vqc.covariance.base import Covariance
from vqc.cycling.cycles import Cycles
from vqc.cycling.open_times import OpenTimes
from vqc.cycling.restart import Restart
from vqc.cycling.schedule import Pairs, PlainRows, Schedule, Windows, checked_pairs
from vqc.errors import InputError


class Start(NamedTuple):
    """What a run starts from. Only a restart gives `arrays` and `evidence`."""

    state: PyTree
    key: Array
    times: OpenTimes
    arrays: dict[str, Array] | None = None
    evidence: Array | None = None


@record
class Scheme:
    """The settings that all methods have. `vqc.Cycling` describes them."""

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
    def _overlaps(self) -> bool:
        return self._shift < self.window

    @property
    def _plain_rows(self) -> PlainRows:
        own = self.operator, self.observation_covariance, self.penalty, self.interval
        return PlainRows(*own, self.period, None)

    def _start(self, first_guess: PyTree, key: Any, blanks: int, **settings: Any) -> Start:
        """Start from a first guess, after so many blank times; or else from a restart.

        A restart must be of a scheme with these windows and `settings`.
        """
        if isinstance(first_guess, Cycles):
            raise InputError("To go on from a run, give its restart: run(cycles.restart, ...).")
        if not isinstance(restart := first_guess, Restart):
            state = as_state(first_guess, "The first guess")
            if any(leaf.dtype != np.float64 for leaf in jax.tree.leaves(state)):
                Background(state, self.background_covariance)  # for its check of the rounding
            return Start(state, key_for(key), OpenTimes.blank(blanks))
        restart._require(**settings, window=self.window, shift=self._shift)
        key = jax.random.wrap_key_data(on_device(restart.key), impl=restart._key_kind)
        state = as_state(restart.state, "The restart's state")
        # Only for its check that B is of this state's size.
        jax.eval_shape(lambda: covariance_of(state, self.background_covariance, "the restart").size)
        return Start(state, key, restart._open, restart.arrays, restart._evidence)

    def _pairs(self, start: Start, observations: Any, times: Any) -> Pairs:
        least = 1 if start.times.resumes else self.window
        return checked_pairs(observations, times, self._plain_rows, least)

    def _scheduled(
        self, start: Start, pairs: Pairs, reuse: bool, **settings: Any
    ) -> tuple[Schedule, PyTree, Restart]:
        """Return the schedule, the first state in the run's precision, and the restart to finish.

        Args:
            reuse: As for `Windows`.
            settings: Those that the restart records, beside the windows'.
        """
        windows = Windows(self.window, self._shift, reuse)
        schedule, state, left = Schedule.of(pairs, start.state, windows, start.times)
        require_forcing(self.step, left.step)
        if takes_time(self.step) and not is_traced(left.step):
            require_countable(int(left.step), "The time, from the first run's start,")
        kind = str(jax.random.key_impl(start.key))
        settings |= {"window": self.window, "shift": self._shift, "_key_kind": kind}
        evidence: Any = start.evidence
        if evidence is None:
            evidence = np.zeros((), jax.tree.leaves(state)[0].dtype)
        return schedule, state, Restart(None, {}, start.key, left, evidence, **settings)
