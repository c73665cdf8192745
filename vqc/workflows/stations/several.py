"""An analysis for each of many files, or for each group of a file's rows."""

import functools
import gc
import inspect
from collections.abc import Callable, Iterator, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from vqc._core.notes import Note, Notes
from vqc._core.progress import Progress, reporter
from vqc.errors import ComputationError, InputError
from vqc.io import roles
from vqc.io.checkpoints import Checkpoints
from vqc.io.columns import as_list
from vqc.io.metadata import Metadata
from vqc.io.selection import selected
from vqc.io.table import Reading
from vqc.workflows.exclusions import is_flagged
from vqc.workflows.groups import Groups
from vqc.workflows.stations.analysis import StationAnalysis, analyse_stations
from vqc.workflows.stations.covariance import StationCovariance
from vqc.workflows.stations.settings import Given
from vqc.workflows.stations.tuning import tune_stations
from vqc.workflows.tables import (
    TableLike,
    about,
    already_read,
    as_table,
    file_name,
    several,
    table_beside,
)

_CASE = "vqc_case"
_PACKED = ".gz", ".bz2", ".xz"


class _Subset(NamedTuple):
    name: str
    key: dict[str, Any]
    table: pd.DataFrame | InputError  # or why it could not be read
    progress: float  # the share of all the parts that come before it


def analyse_each(
    observations: TableLike | Sequence[TableLike],
    value: str,
    by: str | Sequence[str] = (),
    *,
    tune_once: bool = False,
    progress: Progress | None = None,
    **options: Any,
) -> Iterator[tuple[str, StationAnalysis | InputError | ComputationError]]:
    """Run `analyse_stations` on each of several tables, or on each group of a table's rows.

    It yields a name and a result for each, one at a time. One that fails has its error as its
    result, and leaves the rest alone. Tables of similar size share their compiled programs.

    Args:
        observations: One file or DataFrame, or several.
        value: The column to analyse.
        by: Columns whose values make the groups. If the points `at` have these columns too, each
            group is analysed at its own points.
        tune_once: Tune one covariance to all of them, as independent cases. All the tables are then
            held in memory. By default each is tuned alone.
        progress: Called with the stage, the work done and the work in all.
        options: Those of `analyse_stations`.

    >>> import pandas as pd, vqc
    >>> table = pd.DataFrame({"lat": 50, "lon": [7, 8] * 2, "day": [1, 1, 2, 2], "t": [2, 2, 4, 4]})
    >>> given = {"length_scale": 10, "background_sd": 2, "obs_sd": 2, "background": 0}
    >>> at = pd.DataFrame({"lat": [50], "lon": [7]})
    >>> for name, result in vqc.workflows.analyse_each(table, "t", "day", at=at, **given):
    ...     print(name, f"{result.points['analysis'][0]:.0f}")
    1 1
    2 2
    """
    each = pending_analyses(
        observations, value, by, tune_once, progress, Checkpoints(None), options
    )
    for name, analysed in each:
        yield name, analysed()


def pending_analyses(
    observations: TableLike | Sequence[TableLike],
    value: str,
    by: str | Sequence[str],
    tune_once: bool,
    progress: Progress | None,
    checkpoints: Checkpoints,
    options: dict[str, Any],
) -> Iterator[tuple[str, Callable[[], StationAnalysis | InputError | ComputationError]]]:
    """As `analyse_each`, but each analysis is made only if it is called. The tuning is kept."""
    report, options, remarks = reporter(progress), dict(options), list[Note]()
    reading: Any = {name: options[name] for name in Reading.__annotations__ if name in options}
    if tune_once and options.get("covariance") is not None:
        raise InputError("With a `covariance` there is nothing to tune. Leave out `tune_once`.")
    points = options.pop("at", None)
    points = None if points is None else table_beside(points, reading)
    parts: Any = _parts(several(observations), value, as_list(by), reading)
    if tune_once:
        report("Tuning", 0, 0)
        parts = list(parts)
        if tuned := checkpoints.once("tuning", lambda: _tuned(parts, value, options)):
            # The covariance holds what was given.
            options |= asdict(Given()) | {"covariance": StationCovariance(**tuned[0])}
            remarks = tuned[1]

    def analysed(part: _Subset) -> StationAnalysis | InputError | ComputationError:
        gc.collect(1)  # the last one's arrays, which a command would otherwise keep for long
        if isinstance(part.table, InputError):
            return part.table
        try:
            own = _own_points(points, part.key)
            result = analyse_stations(part.table, value, at=own, **options)
        except (InputError, ComputationError) as error:
            return error.with_traceback(None)
        result.summary["notes"] += _unsaid(remarks, result.summary["notes"])
        return result

    for part in parts:
        report("Analysing", round(1000 * part.progress), 1000)
        yield part.name, functools.partial(analysed, part)


def _unsaid(notes: list[Note], said: list[Note]) -> list[Note]:
    """The tuning's notes, but for those whose kind and facts the analysis has noted too."""
    known = [(note.kind, note.facts) for note in said]
    new = (note for note in notes if (note.kind, note.facts) not in known)
    return [note.reworded(f"In the tuning: {note}") for note in new]


def _parts(sources: list[TableLike], value: str, by: list[str], reading: Any) -> Iterator[_Subset]:
    reading = dict(reading)
    selection = reading.pop("where", ()), reading.pop("used_only", False)
    names = _names(sources) if len(sources) > 1 or not by else [""]
    for number, (source, name) in enumerate(zip(sources, names, strict=True)):
        try:
            table = as_table(source, {}, value, **reading)
            with about(table, "observations"):
                keys, group = Groups(by).within(table)
                wanted = np.unique(group[selected(table, *selection)])
        except InputError as error:
            yield _Subset(name, {}, error, number / len(sources))
            continue
        for done, own in enumerate(wanted):
            key = keys.iloc[own].to_dict()
            label = "-".join(filter(None, [name, *map(_word, key.values())]))
            share = (number + done / len(wanted)) / len(sources)
            yield _Subset(label, key, already_read(table[group == own]), share)


def _names(sources: list[TableLike]) -> list[str]:
    """Distinct names for the files: their own, with their folders' or numbers if need be."""
    paths = [Path(file_name(each) or str(number)) for number, each in enumerate(sources, 1)]
    stems = [(path.with_suffix("") if path.suffix in _PACKED else path).stem for path in paths]
    within = [f"{path.parent.name}-{stem}" for path, stem in zip(paths, stems, strict=True)]
    numbered = [f"{stem}-{number}" for number, stem in enumerate(stems, 1)]
    return next(own for own in (stems, within, numbered) if len(set(own)) == len(own))


def _word(value: Any) -> str:
    if isinstance(value, pd.Timestamp):
        return value.strftime("%Y%m%dT%H%M%S" if value.second else "%Y%m%dT%H%M")
    if isinstance(value, float):  # as a gap makes of whole numbers
        return f"{value:.15g}"
    return "missing" if value is None else str(value)


def _own_points(points: pd.DataFrame | None, key: dict[str, Any]) -> pd.DataFrame | None:
    if points is None:
        return None
    own = np.ones(len(points), bool)
    for name, value in key.items():
        if roles.has(points, name):
            column = points[roles.find(points, name)].astype(object)
            own &= column.where(column.notna(), None).map(_word).to_numpy() == _word(value)
            if not own.any():
                raise InputError(f"No point of `at` has {name} = {_word(value)}.")
    return already_read(points[own])


def _tuned(
    parts: list[_Subset], value: str, options: dict[str, Any]
) -> tuple[dict[str, Any], list[Note]] | None:
    """The keys and notes of one covariance for all the cases. None if none has the column."""
    tables = [part.table for part in parts if isinstance(part.table, pd.DataFrame)]
    if not (tables := [table for table in tables if roles.has(table, value)]):
        return None
    column, cases, units = roles.find(tables[0], value), [], dict[str, str]()
    for number, table in enumerate(tables):
        names = {roles.find(table, value): column}
        for name, unit in Metadata(table).units.items():
            if (first := units.setdefault(names.get(name, name), unit)) != unit:
                raise InputError(
                    f"{file_name(table)} has {name} in {unit}, and an earlier file in {first}. "
                    "Convert it, or leave out `tune_once`."
                )
        good = table[~is_flagged(table, names)]
        cases.append(good.rename(columns=names).assign(**{_CASE: number}))
    together = pd.concat(cases, ignore_index=True)
    together.attrs = dict(tables[0].attrs)
    facts = Metadata(together)
    facts.path, facts.lines, facts.notes, facts.fill_values = None, [], Notes(), {}
    facts.units, facts.bad_flags = units, {}
    known = {*inspect.signature(tune_stations).parameters, *Reading.__annotations__}
    own = {name: option for name, option in options.items() if name in known}
    tuning = tune_stations(already_read(together), column, cases=_CASE, **own)
    return tuning.covariance.model_dump(exclude_unset=True), tuning.summary["notes"]
