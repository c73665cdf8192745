"""The loop over a run's cycles, and the gathering of their reports by observation time."""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from vqc._core.arrays import is_traced, is_tracing, on_device
from vqc._core.compiling.jit import compiled
from vqc._core.progress import Progress
from vqc._core.records import PyTree, record, replace, rows_of, select
from vqc.costs.terms import covariance_of
from vqc.costs.trajectory import Step, until
from vqc.covariance.base import Covariance
from vqc.covariance.dense import held_if_small
from vqc.cycling.cycles import Cycles
from vqc.cycling.restart import Restart, arrays_of
from vqc.cycling.schedule import Schedule, Windows
from vqc.minimisers.status import Status

_BY_OBSERVATION = ("omb", "oma", "p_gross", "omb_sd")
_BY_TIME = ("analysis", "forecast", "analysis_sd", "smoothed", "members", "crps", "ranks")
_STRETCHES = 20  # of a run that reports its progress


@record
class Cycle:
    """The analysis of one window. A method is a subclass, which gives `advance`.

    Attributes:
        like: A state of the run's form and precision.
        first: The number of the window's first time. It starts from the time before that.
    """

    step: Step
    background_covariance: Any
    model_error: Any
    schedule: Schedule
    like: PyTree
    first: Any

    @property
    def windows(self) -> Windows:
        return self.schedule.windows

    @property
    def count(self) -> int:
        """How many cycles the run takes."""
        return -(-(self.schedule.given.stop - self.windows.lead) // self.windows.shift)

    def prepared(self) -> Self:
        """Return it with what all the cycles share worked out once."""

        def held(covariance: Any, what: str) -> Covariance:
            return held_if_small(covariance_of(self.like, covariance, what))

        weak = self.model_error is not None
        return replace(
            self,
            step=until(self.step, self.schedule.steps[self.schedule.given.stop]),
            background_covariance=held(self.background_covariance, "the first guess"),
            model_error=held(self.model_error, "the model's error") if weak else None,
            schedule=self.schedule.prepared(),
        )

    def advance(self, carry: Any) -> tuple[Any, Cycles]:
        """Analyse the window. Return what the next cycle starts from, and this one's report."""
        raise NotImplementedError

    def arrays(self, carry: Any) -> dict[str, Array]:
        """Return what a restart keeps of a carry."""
        return arrays_of(carry)


class Carries(NamedTuple):
    """What the last cycle handed on; and, for the restart, what the last complete one did."""

    latest: Any
    complete: Any


def run_cycles(
    cycle: Cycle,
    carry: Any,
    restart: Restart,
    early: dict[str, PyTree] | None,
    progress: Progress | None,
) -> Cycles:
    """Run every cycle, from the first one's `carry`.

    Args:
        restart: The run's, which as yet has no state or arrays.
        early: The reports of the times that come before the first window's newest.
    """
    given = cycle, Carries(carry, carry), replace(restart, key=None, _open=None), early
    if progress is None or is_tracing() or is_traced(given):
        cycles = _all_at_once(*given)
    else:
        cycles = _in_stretches(*given, progress)
    return replace(cycles, restart=replace(cycles.restart, _open=on_device(restart._open)))


@compiled
def _all_at_once(
    cycle: Cycle, carries: Carries, restart: Restart, early: dict[str, PyTree] | None
) -> Cycles:
    carries, reports = _scan(cycle, carries, np.arange(cycle.count))
    return _gathered(cycle, reports, carries.complete, restart, early)


def _scan(cycle: Cycle, carries: Carries, numbers: np.ndarray) -> tuple[Carries, Cycles]:
    """Run the cycles with these numbers."""
    cycle = cycle.prepared()

    def advance(carries: Carries, number: Any) -> tuple[Carries, Cycles]:
        after, report = replace(cycle, first=number * cycle.windows.shift).advance(carries.latest)
        complete = select(number < cycle.schedule.complete, packed(after), carries.complete)
        return Carries(after, complete), report

    def packed(carry: Any) -> Array:
        """One vector is quicker to choose than many arrays. The key never changes."""
        return ravel_pytree(carry._replace(key=None))[0]

    first = Carries(carries.latest, packed(carries.complete))
    (after, flat), reports = jax.lax.scan(advance, first, numbers)
    complete = ravel_pytree(after._replace(key=None))[1](flat)._replace(key=after.key)
    return Carries(after, complete), reports


def _gathered(
    cycle: Cycle, reports: Cycles, carry: Any, restart: Restart, early: dict[str, PyTree] | None
) -> Cycles:
    """Lay the cycles' reports out by the times given, and finish the restart."""
    schedule, lead = cycle.schedule, cycle.windows.lead
    unfinished = (schedule.given.stop - lead) % cycle.windows.shift > 0
    cycles = rows_of(reports, slice(schedule.complete + unfinished))
    # A gap is ordinary, but a run with nothing else is a free forecast.
    unobserved = (cycles.count.sum() == 0) & cycles.converged
    fields = {"status": jnp.where(unobserved, Status.NO_DATA.value, cycles.status)}
    for name in (*_BY_TIME, *_BY_OBSERVATION, "_faults"):
        if (own := getattr(reports, name)) is None:
            continue
        own = jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), own)
        own = joined(early[name], own) if early else own
        # A cycle reports its newest times, but smooths those from its window's start.
        first = schedule.earlier + 1 if name == "smoothed" else max(schedule.earlier - lead, 0)
        own = rows_of(own, slice(first, first + schedule.count))
        fields[name] = schedule.in_given_order(own) if name in _BY_OBSERVATION else own

    reported = jnp.zeros((), cycles.omb.dtype)
    if (evidence := cycles.log_evidence) is not None:
        # An unfinished window is analysed again by the next run, which reports only the rest.
        reported = evidence[-1].astype(reported.dtype) if unfinished else reported
        fields["log_evidence"] = evidence.at[0].add(-jnp.asarray(restart._evidence, evidence.dtype))
    restart = replace(
        restart,
        state=rows_of(fields["analysis"], -1),
        arrays=cycle.arrays(carry),
        key=jax.random.key_data(carry.key),
        _evidence=reported,
    )
    steps = schedule.steps[schedule.earlier : schedule.given.stop + 1]
    return replace(cycles, times=steps[1:], _first_step=steps[0], restart=restart, **fields)


def joined(*trees: PyTree) -> PyTree:
    """Concatenate each leaf along its first axis."""
    return jax.tree.map(lambda *arrays: jnp.concatenate(arrays), *trees)


_scan_stretch, _gather_stretches = compiled(_scan), compiled(_gathered)


def _in_stretches(
    cycle: Cycle,
    carries: Carries,
    restart: Restart,
    early: dict[str, PyTree] | None,
    progress: Progress,
) -> Cycles:
    """Do what `_all_at_once` does, in stretches of one length, and report after each."""
    count, parts = cycle.count, []
    length = -(-count // _STRETCHES)
    for first in range(0, count, length):
        numbers = np.minimum(first + np.arange(length), count)
        carries, part = _scan_stretch(cycle, carries, numbers)
        parts.append(jax.device_get(part))
        progress("Cycling", min(first + length, count), count)
    reports = jax.tree.map(lambda *arrays: np.concatenate(arrays), *parts)
    return _gather_stretches(replace(cycle, step=None), reports, carries.complete, restart, early)
