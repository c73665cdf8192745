"""A user's table of observations, as rows for the model's steps."""

from __future__ import annotations

import contextlib
import re
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from vqc._core.notes import Note, Notes
from vqc._core.records import record, static
from vqc.errors import InputError
from vqc.io import cells, columns, roles
from vqc.io.libraries import pd
from vqc.io.metadata import Metadata
from vqc.io.roles import Role
from vqc.workflows.exclusions import reasons_to_leave_out
from vqc.workflows.tables import about, as_table, reading_notes
from vqc.workflows.twin.own.clock import Clock, Earlier, usual_gap
from vqc.workflows.twin.schema import ObservationSection, ReadingSection

MOST_ENTRIES = 50_000_000  # times × the observations at the fullest time
_AXES = "xyz"  # of a state, from its last
_ROLES = {
    "step": Role("step steps modelstep"),
    "time": Role("time t year date"),
    "index": Role("index idx i component variable gridpoint"),
    "x": Role("x position pos location"),
    "y": Role("y"),
    "z": Role("z"),
    "value": Role("value"),
    "sd": Role("obssd sd sigma std stdev stddev error uncertainty"),
}

Refuse = Callable[[np.ndarray, Callable[[int], str]], None]


@record
class Observed:
    """Observations with a row for each of the `steps`. NaN is a gap, or an `sd` not given."""

    values: Any
    places: Any
    sd: Any
    steps: tuple[int, ...] = static()


class ObservedTable(NamedTuple):
    """A user's table of observations.

    Attributes:
        rows: The observations in the file's order, with the `row` and `slot` of each in `observed`.
        spacing: Between grid points, in the unit of its positions; or 1, if it has indices.
        record: What a restart keeps of its times.
    """

    observed: Observed
    rows: pd.DataFrame
    clock: Clock
    unit: str | None
    spacing: float
    notes: list[Note]
    record: dict[str, Any]


def read_observed(
    path: Path,
    seen: ObservationSection,
    shape: tuple[int, ...],
    dt: Any,
    periodic: bool,
    earlier: Earlier,
) -> ObservedTable:
    """Read observations of a field of this shape, by a model whose step lasts `dt`."""
    for role in seen.columns.keys() - {*_ROLES, *roles.TIME_PARTS, "units"}:
        raise InputError(f"observations.columns has {role}. Its keys are {columns.listed(_ROLES)}.")
    with _naming_keys():
        table = as_table(path, _ROLES, columns=seen.columns, **seen.reading.model_dump())
    with _naming_keys(), about(table, str(path)):
        names, about_names = _names(table, seen.columns, shape)
        read = reading_notes(table, *names.values())
        notes = Notes([note.reworded(_with_keys(note)) for note in read] + about_names)
        reasons = reasons_to_leave_out(table, [names["value"]], left_out := Notes(), located=True)
        notes += [note.reworded(_with_keys(note)) for note in left_out]
        values = cells.numbers(table := table[reasons == ""], names["value"])
        if (gaps := np.isnan(values)).all():
            raise InputError(f"column {names['value']!r} has no number.")
        if gaps.any():
            notes.add("rows_left_out", f"Left out {gaps.sum():,} row(s) with no value.")
        table, values = table[~gaps], values[~gaps]

        def refuse(bad: np.ndarray, cause: Callable[[int], str]) -> None:
            for row in map(int, np.flatnonzero(bad)):
                raise InputError(f"{columns.place(table, table.index[row])}: {cause(row)}")

        refuse(np.isinf(values), lambda _: "the value is infinite.")
        clock, steps = Clock.of(table, names, seen, dt, earlier, refuse, notes)
        places = _places(table, names, shape, seen.spacing, periodic, refuse)
        sd = cells.numbers(table, names["sd"]) if "sd" in names else np.full(len(table), np.nan)
        refuse(
            (sd <= 0) | np.isinf(sd), lambda row: f"the sd is {sd[row]:g}, not a positive number."
        )
        if "sd" in names and (count := np.isnan(sd).sum()):
            notes.add("default_sd", f"{count:,} row(s) have no sd, so they take observations.sd.")
        where = {
            name: cells.numbers(table, names[name]) for name in ("index", *_AXES) if name in names
        }
        rows = pd.DataFrame({"step": steps, **where, "value": values, "obs_sd": sd})
        usual = usual_gap(steps, earlier)
        cycled = clock.cycled(steps, earlier.step, usual, seen.forecast_to, notes)
        observed, unit = _by_step(rows, places, cycled), roles.unit_of(table, names["value"])
        record = clock.settings() | {"usual_gap": usual}
        spacing = seen.spacing if "x" in names else 1
        return ObservedTable(observed, rows, clock, unit, spacing, notes, record)


@contextlib.contextmanager
def _naming_keys() -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(_with_keys(str(error))) from None


def _with_keys(message: str) -> str:
    """Spell the reader's arguments, which it puts in backticks, as keys of the config."""

    def key(found: re.Match[str]) -> str:
        value = found[2] and f" = {'false' if found[2] == 'False' else found[2]}"
        return f"observations.reading.{found[1]}{value or ''}"

    message = re.sub(r"`columns=\{'(\w+)': NAME\}`", r'observations.columns.\1 = "NAME"', message)
    return re.sub(rf"`({'|'.join(ReadingSection.model_fields)})(?:=([^`]*))?`", key, message)


def _names(
    table: pd.DataFrame, given: dict[str, str], shape: tuple[int, ...]
) -> tuple[dict[str, str], Notes]:
    """Find the column for each role."""
    axes = _AXES[: len(shape)]
    names = {role: Metadata(table).named.get(role, role) for role in _ROLES if role in given}
    rivals = {"step": ["time"], "time": ["step"], "index": axes} | dict.fromkeys(_AXES, ("index",))
    # A column of words names a quantity, not an entry.
    words = [name for name in table if name != "index" and table[name].dtype.kind not in "fiu"]
    for name in _ROLES:
        unwanted = name in names or (name in _AXES and name not in axes)
        if not (unwanted or any(rival in names for rival in rivals.get(name, ()))):
            unfit = [*names.values(), *(words if name == "index" else ())]
            names |= roles.resolve(table, {name: _ROLES[name]}, unfit)
    if "variable" in table and "variable" not in names.values() and "index" not in names:
        quantities = table["variable"].dropna().unique()
        if len(quantities) > 1:
            raise InputError(
                f"it has several variables: {columns.listed(quantities)}. Number them in a column "
                "called index, or choose one with `where`."
            )
    notes = Notes()
    derived = [part for parts in Metadata(table).derived.values() for part in parts]
    rest = [name for name in table if name not in (*names.values(), *derived, "time")]
    if "value" not in names and len(rest) == 1:
        names["value"] = rest.pop()
        notes.add("chosen_column", f"Took the column {names['value']!r} as the values.")
    needed = {"time": "time" in names or "step" in names, "value": "value" in names}
    if np.prod(shape) > 1 or any(axis in names for axis in axes):
        needed["index"] = "index" in names or (len(shape) <= 3 and all(a in names for a in axes))
    for role in (role for role, found in needed.items() if not found):
        wanted = f"index, or position ({', '.join(axes)})" if role == "index" else role
        raise InputError(
            f"no column gives each observation's {wanted}. The table needs a row for each "
            f'observation. To name a column, set observations.columns.{role} = "NAME". The columns '
            f"are {columns.listed(table)}."
        )
    if rest:
        notes.add("unused_columns", f"Did not use the column(s) {columns.listed(rest)}.")
    return names, notes


def _places(
    table: pd.DataFrame,
    names: dict[str, str],
    shape: tuple[int, ...],
    spacing: float,
    periodic: bool,
    refuse: Refuse,
) -> np.ndarray:
    """Place each row by an index into the flat field, or by its coordinates in grid points."""
    if "index" in names:
        index, size = cells.numbers(table, names["index"]), int(np.prod(shape))
        refuse(np.isnan(index), lambda _: "the observation has no index.")
        refuse(
            (index % 1 != 0) | (index < 0) | (index >= size),
            lambda row: (
                f"the index is {index[row]:g}, but they are whole numbers from 0 to "
                f"{size - 1}. For a place between grid points, name the column x."
            ),
        )
        return index.astype(np.int32)
    if "x" not in names:
        return np.zeros(len(table), np.int32)
    places = []
    for axis, length in zip(_AXES[: len(shape)][::-1], shape, strict=True):
        given, end = cells.numbers(table, names[axis]), (length - (not periodic)) * spacing
        refuse(np.isnan(given), lambda _, axis=axis: f"the observation has no {axis}.")  # type: ignore[misc]
        if (outside := (given < 0) | (given > end * (1 + 1e-9))).any():
            cause = (
                f"{axis} is {given[outside][0]:g}, but the grid runs from 0 to {end:g}"
                + ", where it wraps round" * periodic
                + ". If it is not in grid points, set observations.spacing."
            )
            refuse(outside, lambda _, cause=cause: cause)  # type: ignore[misc]
        places.append(given / spacing)
    return np.stack(places, axis=1)


def _by_step(rows: pd.DataFrame, places: np.ndarray, steps: np.ndarray) -> Observed:
    """Lay the rows out by step. Add `row`, `slot` and the nearest grid `point` to the table."""
    rows["row"], rows["slot"] = (
        np.searchsorted(steps, rows["step"]),
        rows.groupby("step").cumcount(),
    )
    nearest = np.round(places).reshape(len(rows), -1)
    rows["point"] = np.unique(nearest, axis=0, return_inverse=True)[1].ravel()
    shape = len(steps), int(rows["slot"].max()) + 1
    if shape[0] * shape[1] > MOST_ENTRIES:
        raise InputError(
            f"it has {shape[0]:,} times of up to {shape[1]:,} observations. The limit for their "
            f"product is {MOST_ENTRIES:,}: thin the fullest times, or split the series."
        )

    def filled(given: np.ndarray, fill: Any) -> np.ndarray:
        full = np.full(shape + given.shape[1:], fill, given.dtype)
        full[rows["row"], rows["slot"]] = given
        return full

    values, sd = (filled(rows[name].to_numpy(), np.nan) for name in ("value", "obs_sd"))
    return Observed(values, filled(places, places[0]), sd, tuple(steps.tolist()))
