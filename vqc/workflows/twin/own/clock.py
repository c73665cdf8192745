"""From a table's times, which are numbers or dates, to the model's steps and back."""

from __future__ import annotations

import contextlib
import re
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from vqc._core.notes import Notes
from vqc.cycling.schedule import LAST_STEP
from vqc.errors import InputError
from vqc.io import cells, times
from vqc.io.libraries import pd
from vqc.workflows.twin.schema import ObservationSection

MOST_CYCLES = 1_000_000
_OFF_STEP = 0.01  # of a step: what rounding in a file may leave
_LONG_GAP = 4  # times the usual one
_SAME_DAY = 0.12  # of a month: the 15th, or the last day, moves by this much from month to month
_KEYS = "start_time", "time_step"
_DAY, _MONTH = np.timedelta64(1, "D"), np.timedelta64(1, "M")
_IN_MONTHS = re.compile(r"(\d*) *(?:(M[SE]?|(?i:mo|mon|months?))|[YA][SE]?|(?i:y|yrs?|years?))")


class Months(NamedTuple):
    """A step of the calendar, whose length in days varies."""

    number: int

    def between(self, start: Any, dates: Any) -> Any:
        """Count the steps. Dates on about the same day of their months are whole months apart."""
        apart = _in_months(dates) - _in_months(start)
        return np.where(abs(apart - apart.round()) < _SAME_DAY, apart.round(), apart) / self.number

    def after(self, start: Any, steps: Any) -> Any:
        first, months = pd.Timestamp(start), np.asarray(steps, int) * self.number
        month = first.to_numpy().astype("M8[M]") + months * _MONTH
        last_day = (month + _MONTH).astype("M8[D]") - _DAY
        day = last_day if first.is_month_end else month + (first.day - 1) * _DAY
        return np.minimum(day, last_day) + (first - first.normalize()).to_numpy()


def _in_months(dates: Any) -> Any:
    month = np.asarray(dates).astype("M8[M]")
    days = (month + _MONTH).astype("M8[D]") - month.astype("M8[D]")
    return month.astype(int) + (dates - month) / days


class Earlier(NamedTuple):
    """The `step` of a restart, or else 0; and what its run recorded of its table's times."""

    step: int
    record: dict[str, Any]


def usual_gap(steps: np.ndarray, earlier: Earlier) -> int:
    """The median steps between times. If they are too few to tell, the last run's holds."""
    known = np.unique(steps)
    if len(known) < 3 and "usual_gap" in earlier.record:
        return earlier.record["usual_gap"]
    return int(np.median(np.diff(known) if len(known) > 1 else np.maximum(known - earlier.step, 1)))


class Clock(NamedTuple):
    """Step n is at `start` + n `step`."""

    start: Any
    step: Any

    @classmethod
    def of(
        cls,
        table: pd.DataFrame,
        names: dict[str, str],
        seen: ObservationSection,
        dt: Any,
        earlier: Earlier,
        refuse: Callable[..., None],
        notes: Notes,
    ) -> tuple[Clock, np.ndarray]:
        """Find a table's clock, and the step of each of its rows."""
        kept = {key: earlier.record[key] for key in _KEYS if key in earlier.record}
        unset = {key: value for key, value in kept.items() if getattr(seen, key) is None}
        seen = seen.model_copy(update=unset)
        name, counts_steps = names.get("step") or names["time"], "step" in names
        as_number = counts_steps or isinstance(seen.time_step, float)
        dates = None if as_number and table[name].dtype.kind != "M" else times.as_times(table[name])
        if dates is None and not counts_steps and times.from_text(table[name])[1]:
            dates = times.required(table, name)
        given = cells.numbers(table, name) if dates is None else dates.to_numpy()
        refuse(pd.isna(given) | (dates is None and np.isinf(given)), lambda _: "it has no time.")
        if dates is not None:
            clock = cls(given.min(), _duration(seen.time_step))
        elif isinstance(seen.time_step, str):
            raise InputError(f"{name} holds no dates, so observations.time_step must be a number.")
        elif counts_steps:
            clock = cls(0, 1)
        else:
            step = seen.time_step or (dt if isinstance(dt, float) else 1)
            far = not 0 <= given.min() <= max(np.ptp(given), 100 * step)  # such as years
            clock = cls(given.min() if far else 0, step)
        if seen.start_time is not None:
            clock = cls(clock._time(seen.start_time, "start_time"), clock.step)
        if not counts_steps and None in (seen.time_step, seen.start_time):
            whole = dates is None and clock.step != 1 and not (seen.time_step or any(given % 1))
            notes.add(
                "assumed_clock",
                f"The first guess is at time {text(clock.start)}, and a step lasts "
                f"{text(clock.step)}. To change that, set observations.start_time and time_step."
                + " If these times count steps, name their column step."
                * whole,
            )
        for key in (key for key, value in kept.items() if value != clock.settings()[key]):
            raise InputError(f"the restart's run had observations.{key} = {kept[key]}. Keep that.")
        steps = clock._steps(given, refuse)
        if earlier.step:
            last = text(clock.at(earlier.step))
            advice = "Leave it out, such as by observations.reading.where."
            refuse(
                steps <= earlier.step,
                lambda row: f"time {text(given[row])} is not after the restart's, {last}. {advice}",
            )
        return clock, steps

    def settings(self) -> dict[str, Any]:
        """The config's keys that would give this clock."""
        if isinstance(self.step, Months):
            step = f"{self.step.number} months"
        elif isinstance(self.step, np.timedelta64):
            step = str(pd.Timedelta(self.step))
        else:
            return dict(zip(_KEYS, map(float, self), strict=True))
        return dict(zip(_KEYS, (text(self.start), step), strict=True))

    def _steps(self, given: np.ndarray, refuse: Callable[..., None]) -> np.ndarray:
        steps = self._elapsed(given)

        def fault(row: int) -> str:
            if steps[row] < 0:
                start = text(self.start)
                return f"is before the first guess, at {start}. Set observations.start_time."
            if steps[row] > LAST_STEP:
                return f"is over {LAST_STEP:,} steps of {text(self.step)} after the first guess."
            before, after = (text(self.at(np.floor(steps[row]) + later)) for later in (0, 1))
            return (
                f"lies between the model's steps, at {before} and {after}. Round the times, "
                "shorten the model's step, or correct observations.time_step."
            )

        off = np.abs(steps - np.clip(steps.round(), 0, LAST_STEP)) > _OFF_STEP
        refuse(off, lambda row: f"time {text(given[row])} {fault(row)}")
        return steps.round().astype(int)

    def _elapsed(self, time: Any) -> Any:
        if isinstance(self.step, Months):
            return self.step.between(self.start, time)
        return (time - self.start) / self.step

    def at(self, steps: Any) -> Any:
        if isinstance(self.step, Months):
            return self.step.after(self.start, steps)
        if isinstance(self.step, np.timedelta64):
            return self.start + np.asarray(steps, int) * self.step
        return np.round(self.start + steps * self.step, 12)

    def cycled(
        self, steps: np.ndarray, start: int, usual: int, forecast_to: Any, notes: Notes
    ) -> np.ndarray:
        """List the steps observed, and more at the usual spacing in long gaps and to the end."""
        known = ends = np.unique(steps)
        if forecast_to is not None:
            last = round(float(self._elapsed(self._time(forecast_to, "forecast_to"))))
            if last <= known[-1]:
                end = text(self.at(known[-1]))
                raise InputError(f"observations.forecast_to must be after the last time, {end}.")
            ends = np.append(known, last)
        spans = zip(np.append(start, ends[:-1]).tolist(), ends.tolist(), strict=True)
        extra = [
            range(first + usual, end, usual)
            for first, end in spans
            if end - first > _LONG_GAP * usual or end > known[-1]
        ]
        if (count := len(ends) + sum(map(len, extra))) > MOST_CYCLES:
            raise InputError(
                f"to reach time {text(self.at(ends[-1]))} takes {count:,} observation times, and "
                f"the limit is {MOST_CYCLES:,}. Check the times, and observations.time_step."
            )
        if long := sum(gap.stop <= known[-1] for gap in extra):
            notes.add(
                "long_gaps",
                f"Cycled through {long} long gap(s) in the times, every {usual} step(s).",
            )
        return np.union1d(ends, [step for gap in extra for step in gap]).astype(int)

    def _time(self, value: Any, key: str) -> Any:
        dated = isinstance(self.step, np.timedelta64 | Months)
        try:
            time = times.moment(value).to_numpy() if dated else float(value)
            if dated == isinstance(value, int | float) or (dated and pd.isna(time)):
                raise ValueError
            return time
        except (TypeError, ValueError):
            kind = "a date, such as 2020-01-31T06:00" if dated else "a number"
            raise InputError(
                f"observations.{key} must be {kind}, as the table's times are."
            ) from None


def _duration(value: Any) -> np.timedelta64 | Months:
    if isinstance(value, str) and not cells.is_number(value):
        if (found := _IN_MONTHS.fullmatch(value.strip())) and (count := int(found[1] or 1)):
            return Months(count if found[2] else 12 * count)
        # pandas has changed its mind about the case of h and D.
        with contextlib.suppress(ValueError), warnings.catch_warnings(action="ignore"):
            if (duration := pd.Timedelta(value)) > pd.Timedelta(0):
                return duration.to_numpy()
    raise InputError(
        "its times are dates, so say how long a step of the model lasts: observations.time_step = "
        '"10min", "6h", "1 day", "3 months" or "1 year".'
    )


def text(time: Any) -> str:
    if isinstance(time, Months):
        return f"{time.number} month(s)"
    if isinstance(time, np.timedelta64):
        return str(pd.Timedelta(time).to_pytimedelta())
    return pd.Timestamp(time).isoformat() if np.asarray(time).dtype.kind == "M" else f"{time:.10g}"
