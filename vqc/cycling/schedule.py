"""The observations of a cycled run, as arrays from which any window's can be taken."""

from collections.abc import Hashable, Iterator, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from vqc._core.arrays import concrete, on_host
from vqc._core.checks import as_float
from vqc._core.records import PyTree, record, replace, static
from vqc.costs.networks.instruments import Instrument, kind_of
from vqc.costs.networks.reports import Report
from vqc.costs.networks.rows import rows_are_independent
from vqc.costs.observations import Observations
from vqc.costs.operators import Operator, Select
from vqc.costs.penalties import Penalty
from vqc.costs.settings import checked_coordinates, checked_period
from vqc.costs.trajectory import Legs
from vqc.costs.window import checked_times, timed_pairs
from vqc.covariance.base import Covariance, require_covariance
from vqc.covariance.blocks import repeated
from vqc.covariance.profiles import Profiles
from vqc.cycling.open_times import OpenReport, OpenTimes, revived
from vqc.errors import InputError

LAST_STEP = 2**30

Pairs = list[tuple[Any, Observations]]  # each with its step, or with a step for each of its rows


class PlainRows(NamedTuple):
    """How plain rows of values were observed."""

    operator: Operator
    covariance: Covariance | None
    penalty: Penalty | None
    interval: int
    period: Any
    coordinates: Any

    def observing(self, values: Any, several: bool) -> Observations:
        if self.covariance is None:
            raise InputError("Give Cycling an observation_covariance, or give vqc.Observations.")
        values = as_float(values, "The observations")
        if not several:
            own = {"period": self.period, "coordinates": self.coordinates}
            return Observations(values, self.operator, self.covariance, self.penalty, **own)
        flat = values.reshape(len(values), -1) if values.ndim > 2 else values
        each = require_covariance(self.covariance, flat.size // len(flat), "one time's row")
        settings = [np.shape(leaf)[-1:] for leaf in jax.tree.leaves(self.penalty)]
        shaped = values.shape[-1:] in settings and not isinstance(each, Profiles)
        errors = repeated(each, len(values))
        row, values = values.shape[1:], values if shaped else flat
        own = {
            "period": _for_a_row(checked_period(self.period, row), row, values, 0),
            "coordinates": _for_a_row(checked_coordinates(self.coordinates, row), row, values, 1),
        }
        return Observations(values, self.operator, errors, self.penalty, **own)

    @property
    def is_given(self) -> bool:
        everything = isinstance(self.operator, Select) and self.operator.indices is None
        settings = self.covariance, self.penalty, self.period, self.coordinates
        return any(each is not None for each in settings) or not everything or self.interval > 1


def _for_a_row(setting: Any, row: tuple[int, ...], values: Any, own_axes: int) -> Any:
    """Broadcast a setting to the shape `row`, and then reshape it like a row of `values`."""
    if setting is None or not setting.ndim:
        return setting
    own = setting.shape[setting.ndim - own_axes :]
    with jax.numpy_rank_promotion("allow"):
        spread = on_host(setting) * np.ones(row + own, setting.dtype)
    return spread.reshape(values.shape[1:] + own)


class Windows(NamedTuple):
    """How windows move through the times. `reuse` is whether they use shared times again."""

    length: int
    shift: int
    reuse: bool

    @property
    def lead(self) -> int:
        """How many of a window's times an earlier one reached."""
        return self.length - self.shift

    @property
    def used(self) -> range:
        """The times of a window whose observations it assimilates."""
        return range(0 if self.reuse else self.lead, self.length)


@record
class Schedule:
    """A run's observations by time. Time i is at `steps[i + 1]`.

    Times are padded to one width, and a few times follow the last. All that padding is missing
    data, so a method sees only windows of one shape.

    Attributes:
        rows: For each instrument, its row at each time.
        order: For each time, where its observations are among all instruments' side by side. None
            if they are all there in order.
        passed: How many times earlier runs left behind, before the first of these.
        earlier: How many times come before the `count` that this run was given.
        width: The most observations at any of those `count`.
        bounds: The most steps in any leg between times, and in any window.
    """

    steps: Any
    instruments: tuple[Instrument, ...]
    rows: tuple[Any, ...]
    order: Any
    passed: Any
    windows: Windows = static()
    earlier: int = static()
    count: int = static()
    width: int = static()
    bounds: tuple[int, int] = static()
    regular: bool = static()

    @classmethod
    def of(
        cls, pairs: Pairs, state: PyTree, windows: Windows, before: OpenTimes
    ) -> tuple["Schedule", PyTree, OpenTimes]:
        """Schedule the pairs, after the times that were open `before`.

        Also return the state, in the precision of the run; and the times that will be left open.
        """
        window, earlier, before = windows.length, len(before.gaps), on_host(before)
        dtypes = {leaf.dtype for leaf in (*jax.tree.leaves(state), *(t.values for _, t in pairs))}
        dtype = jax.dtypes.canonicalize_dtype(np.result_type(*dtypes))
        state = jax.tree.map(lambda leaf: leaf.astype(dtype), state)
        reports = [Report.of(when, term, state) for when, term in pairs]
        given = np.unique(np.concatenate([report.times for report in reports])).astype(np.int32)
        _check_steps(given, window, before)
        whens = [earlier + np.searchsorted(given, report.times) for report in reports]
        width = np.bincount(
            np.concatenate(whens), np.repeat([r.width for r in reports], list(map(len, whens)))
        ).max()

        new = np.diff(given, prepend=0)
        even = np.all(new == new[0]) and before.interval in (None, new[0])
        interval, gaps = int(new[0] * even), [*before.gaps, *new.tolist()]
        spare = [interval] * 2 * (window + windows.shift)
        steps = np.cumsum([-sum(before.gaps), *gaps, *spare], dtype=np.int32)
        bounds = max(*gaps, 1), max(int(np.max(steps[window:] - steps[:-window])), 1)
        reports += [revived(own, steps[own.time + 1], reports, state) for own in before.reports]
        whens += [np.array([own.time]) for own in before.reports]

        instruments, rows, order = _tables(reports, whens, len(steps) - 1)
        regular = interval > 0 and all(gap == interval for gap in before.gaps)
        sizes = windows, earlier, len(given), int(width), bounds, regular
        schedule = cls(before.step + steps, instruments, rows, order, before.passed, *sizes)
        first = schedule.complete * windows.shift
        left = _left_open(reports, whens, first, windows)
        last, passed = schedule.steps[len(gaps)], before.passed + np.int32(first)
        return schedule, state, OpenTimes(last, passed, left, tuple(gaps[first:]), interval)

    @property
    def complete(self) -> int:
        """How many windows have all their times."""
        return (self.given.stop - self.windows.length) // self.windows.shift + 1

    @property
    def given(self) -> slice:
        """The times that this run was given."""
        return slice(self.earlier, self.earlier + self.count)

    def prepared(self) -> "Schedule":
        return replace(self, instruments=tuple(each.prepared() for each in self.instruments))

    def terms(self, times: Any, inflation: float = 1) -> list[Observations]:
        """Return each instrument's observations, with a row for each of these times."""
        pairs = zip(self.instruments, self.rows, strict=True)
        return [each.at(jnp.asarray(rows)[times], inflation) for each, rows in pairs]

    def in_given_order(self, rows: Array) -> Array:
        """Put each given time's entries, which are by instrument, in the user's order."""
        if self.order is not None:
            order = self.order[self.given]
            rows = jnp.take_along_axis(rows, order, 1, mode="fill", fill_value=np.nan)
        return rows[:, : self.width]

    def white_noise(self, key: Array, times: Any, members: int, dtype: Any) -> list[Array]:
        """Draw noise for each of `terms`, of shape (members, times, width).

        An observation's draws depend only on its time's place among these, and on its own place
        at that time. So they are the same however the instruments are packed.
        """
        widths = [each.values.shape[1] for each in self.instruments]
        order = None if self.order is None else jnp.asarray(self.order)[times]
        shape = sum(widths) if order is None else order.shape[1], members
        keys = jax.vmap(jax.random.fold_in, (None, 0))(key, jnp.arange(len(times)))
        noise = jax.vmap(lambda own: jax.random.normal(own, shape, dtype))(keys)
        if order is not None:
            blank = jnp.zeros((len(times), sum(widths), members), dtype)
            noise = blank.at[jnp.arange(len(times))[:, None], order].set(noise, mode="drop")
        return jnp.split(noise.transpose(2, 0, 1), np.cumsum(widths)[:-1], axis=2)

    def legs(self, first: Any, times: range) -> Legs:
        """Return the legs to some of the times from `first` on, from the time before that."""
        ends = np.asarray(times) + 1
        if self.regular:
            return Legs.of(self.bounds[0] * ends)
        steps = jnp.asarray(self.steps)[first + ends] - jnp.asarray(self.steps)[first]
        return Legs(steps, self.most_steps(int(ends[0])), self.most_steps(int(ends[-1])), False)

    def most_steps(self, times: int) -> int:
        """The most steps that so many of a window's times can take."""
        longest, total = self.bounds
        return longest * times if self.regular else min(longest * times, total)


def _check_steps(given: np.ndarray, window: int, before: OpenTimes) -> None:
    if not before.resumes and len(given) < window:
        raise InputError(f"There are {len(given)} times, but the window needs {window}.")
    if before.resumes and given[0] == 0:
        raise InputError(
            "After a restart, times count from the last time of the run before, so the first can "
            "be step 1 but not step 0. Give those observations to that run."
        )
    if (step := concrete(before.step)) is not None and int(step) + int(given[-1]) > LAST_STEP:
        raise InputError(
            f"The restart is at step {step}, so this run would pass the last step, 2³⁰. Start "
            "afresh from restart.state."
        )


def _tables(
    reports: list[Report], whens: list[np.ndarray], times: int
) -> tuple[tuple[Instrument, ...], tuple[np.ndarray, ...], Any]:
    """The instruments, rows and order. `whens` has the numbers of each report's times."""
    instruments, rows, offsets, side = [], [], dict[int, int](), 0
    observed = len(np.unique(np.concatenate(whens)))
    for members in _instruments(reports):
        own, when = [reports[i] for i in members], np.concatenate([whens[i] for i in members])
        instruments.append(Instrument.of(own, gaps=len(when) < observed))
        rows.append(np.full(times, len(when), np.int32))
        rows[-1][when] = np.arange(len(when))
        offsets |= dict.fromkeys(members, side)
        side += instruments[-1].values.shape[1]
    order = _order(reports, offsets, whens, (times, side)) if len(instruments) > 1 else None
    return tuple(instruments), tuple(rows), order


def _left_open(
    reports: list[Report], whens: list[np.ndarray], first: int, windows: Windows
) -> tuple[OpenReport, ...]:
    """What later windows will use of the times from number `first` on."""
    used = first + windows.used.start
    kept = [
        OpenReport.of(report, row, int(when[row] - first))
        for report, when in zip(reports, whens, strict=True)
        for row in np.flatnonzero(when >= used).tolist()
        if report.width
    ]
    return tuple(sorted(kept, key=lambda own: own.time))


def checked_pairs(observations: Any, times: Any, plain: PlainRows, least: int) -> Pairs:
    """Read observations in any form that `run` takes. Plain rows must number at `least` so many."""
    listed = isinstance(observations, Mapping | list | tuple | Iterator)
    pairs = timed_pairs(observations) if listed else []
    own = [isinstance(term, Observations) for _, term in pairs]
    if not (isinstance(observations, Mapping) or any(own)):
        values = as_float(observations, "y")
        if values.ndim < 2 or len(values) < least:
            raise InputError(
                "The observations need a row for each time, "
                + f"and at least the window's {least}, " * (least > 1)
                + f"not shape {values.shape}."
                + " For one value each time, give y[:, None]." * (values.ndim == 1)
            )
        if times is not None and np.any(np.diff(checked_times(times, values)) <= 0):
            raise InputError(
                "`times` must rise. For several instruments, give (step, Observations) pairs."
            )
        steps = plain.interval * np.arange(1, len(values) + 1) if times is None else times
        pairs = [(steps, values)]
    elif not pairs or times is not None:
        raise InputError(
            "Give observations by step, {4: vqc.Observations(...), ...}, and no `times`."
        )
    elif all(own) and plain.is_given:
        raise InputError(
            "These Observations bring their own times, operator, R, penalty and period, so those "
            "given to Cycling would go unused. Leave them out: vqc.Cycling(step, B)."
        )
    return [_checked(when, term, plain) for when, term in pairs]


def _checked(when: Any, term: Any, plain: PlainRows) -> tuple[Any, Observations]:
    if not isinstance(term, Observations):
        term = plain.observing(term, np.ndim(when) > 0)
    when = checked_times(when, term.values)
    times = np.atleast_1d(when)
    for time in times[(times % 1 > 0) | (times > LAST_STEP)]:
        raise InputError(
            f"Time {time:.10g} is not one of the model's steps, which count from 0 to at most 2³⁰. "
            "Divide the times by the model's time step and, if that is too long, shorten it."
        )
    if len(np.unique(times)) < len(times):
        raise InputError(
            "One Observations has two rows for the same time. Give each as its own (step, "
            "Observations) pair."
        )
    if np.ndim(when) and not rows_are_independent(term):
        raise InputError(
            f"From step {times.min():g}, R is correlated between times, which cycles cannot use. "
            "Give each time its own Observations."
        )
    return when, term


def _instruments(reports: list[Report]) -> list[list[int]]:
    """Group the reports by instrument. One has one name and kind, and one report at a time."""
    kinds: dict[Hashable, list[tuple[set[float], list[int]]]] = {}
    for number, report in enumerate(reports):
        known, times = kinds.setdefault((report.name, kind_of(report)), []), set(report.times)
        if (free := next((each for each in known if each[0].isdisjoint(times)), None)) is None:
            known.append(free := (set(), []))
        free[0].update(times)
        free[1].append(number)
    return [members for known in kinds.values() for _, members in known]


def _order(
    reports: list[Report], offsets: dict[int, int], whens: list[np.ndarray], shape: tuple[int, int]
) -> Any:
    order, used = np.full(shape, shape[1], np.int32), np.zeros(shape[0], int)
    for number, report in enumerate(reports):
        times, own = whens[number][:, None], np.arange(report.width)
        order[times, used[times] + own] = offsets[number] + own
        used[times] += report.width
    return order[:, : used.max()]
