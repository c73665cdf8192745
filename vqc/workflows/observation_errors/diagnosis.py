"""Observation errors diagnosed from files of departures."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from typing import Any, Unpack

import numpy as np
import pandas as pd

from vqc._core.notes import Notes
from vqc._core.progress import Progress, reporter
from vqc._core.records import record
from vqc.errors import InputError
from vqc.io import cells, roles
from vqc.io.departures.pairs import paired_by_name
from vqc.io.metadata import Metadata
from vqc.io.selection import NothingSelected, selected
from vqc.io.table import Reading, read_table
from vqc.tuning.desroziers import THIN, Desroziers, desroziers
from vqc.workflows.exclusions import reasons_to_leave_out
from vqc.workflows.groups import Groups
from vqc.workflows.observation_errors.matrices import ErrorMatrix, ProfileSums
from vqc.workflows.results import JobResult, provenance, stamped
from vqc.workflows.tables import TableLike, about, as_table, file_name, reading_notes, several


@record
class ErrorDiagnosis(JobResult):
    """The result of `diagnose_errors`.

    Attributes:
        table: A row for each group or channel, with its `obs_sd` and `background_sd`.
        matrices: With channels, an entry for each group: its `key`, and its `covariance` as a
            DataFrame.
        summary: Counts, and `notes` on whatever was assumed or looks wrong.
    """

    table: pd.DataFrame
    matrices: list[ErrorMatrix]
    summary: dict[str, Any]

    _figure = "vqc.plots.observation_errors:error_diagnosis"


def diagnose_errors(
    tables: TableLike | Sequence[TableLike],
    by: str | Sequence[str] = (),
    *,
    across: str | None = None,
    profile: str | Sequence[str] = (),
    screen: float | None = None,
    progress: Progress | None = None,
    **reading: Unpack[Reading],
) -> ErrorDiagnosis:
    """Diagnose observation errors from files of departures. This is `vqc desroziers`.

    It applies `vqc.desroziers` to the rows that were assimilated and have both O−B and O−A.

    Args:
        tables: Files or DataFrames, held in memory one at a time. A file with no O−A is followed by
            that of its analysis.
        by: The columns whose values make the groups.
        across: The column whose values label a matrix: `channel`, if there is one not in `by`.
        profile: The columns that tell profiles apart: `profile`; or else the station and the time;
            or else the place and the time.
        screen: Leave out values whose O−B is over this many robust sds from their file's median.
        progress: Called with the stage, the work done and the work in all.
        reading: Options of `vqc.io.read_table`.

    >>> import pandas as pd, vqc
    >>> table = pd.DataFrame({"omb": [5.0, -5.0] * 20, "oma": [1.8, -1.8] * 20})
    >>> print(vqc.workflows.diagnose_errors(table).table[["n", "obs_sd", "background_sd"]])
        n  obs_sd  background_sd
    0  40     3.0            4.0
    """
    sources, groups, notes, units = several(tables), Groups(by), Notes(), set()
    scalars: dict[int, Any] = defaultdict(int)
    assigned: dict[int, Any] = defaultdict(int)
    profiles: dict[int, ProfileSums] = defaultdict(ProfileSums)
    tally: Counter[str] = Counter()
    for rows in _usable_tables(sources, reporter(progress), reading, tally, notes):
        with about(rows, "table"):
            numbers = groups.number(rows)
            if not scalars and not profiles and "channel" not in groups.names:
                across = across or ("channel" if _has_channels(rows) else None)
            label = across and roles.find(rows, across)
            if label in groups.names:
                raise InputError(f"{label} cannot be both `by` and `across`.")
            _note_mixtures(rows, numbers, label, notes)
            if not {"variable", "type"} & {*groups.names, label}:
                units.add(Metadata(rows).units.get("omb"))
            for number, own in rows.groupby(numbers):
                if label:
                    tally["unlabelled"] += profiles[number].add(own, label, profile, screen)
                else:
                    scalars[number] += desroziers(own["omb"], own["oma"], screen=screen)
                    assigned[number] += np.array(
                        [(own["obs_sd"] ** 2).sum(), own["obs_sd"].count()]
                    )
    keys = groups.keys()
    used = {"files": list(filter(None, map(file_name, sources))), "by": list(keys)}
    options = {"across": across, "profile": profile, "screen": screen}
    record = provenance(used | options | dict(reading), *sources)
    matrices = [
        profiles[number].finished(keys.loc[number].to_dict(), str(across), record, notes)
        for number in (keys.index if profiles else [])
    ]
    if matrices:
        result = pd.concat(
            [each.channels.assign(**each.key) for each in matrices], ignore_index=True
        )
        result = result[list(dict.fromkeys([*keys, *result]))]
    else:
        found = pd.DataFrame([_row(scalars[n], assigned[n]) for n in keys.index])
        result = pd.concat([keys.reset_index(drop=True), found], axis=1)
    unit = roles.one_unit(units)
    stamped(result, record, {name: unit for name in result if "_sd" in name})
    screened = [each.screened.sum() for each in [*scalars.values(), *(m.sums for m in matrices)]]
    summary: dict[str, Any] = {"values": int(result["n"].sum()), "groups": len(keys)}
    summary["units"] = unit
    summary["left_out"] = dict(+(tally + Counter(screened=int(sum(screened)))))
    summary |= {"matrices": [each.describe() for each in matrices]} if matrices else {}
    _note_doubts(result, "channel" if matrices else "group", notes)
    return ErrorDiagnosis(result, matrices, summary | {"notes": list(dict.fromkeys(notes))})


def _usable_tables(
    sources: list[TableLike],
    progress: Progress,
    reading: Reading,
    tally: Counter[str],
    notes: Notes,
) -> Iterator[pd.DataFrame]:
    """Yield each file's usable rows. A file may have none, so long as another has some."""
    refusals, count = [], 0
    for count, table in enumerate(_paired(sources, progress, reading), 1):  # noqa: B007
        notes += reading_notes(table, "omb", "oma")
        try:
            with about(table, "table"):
                rows = _usable(
                    table[selected(table, reading.get("where", ()), False)], tally, notes
                )
        except NothingSelected as refusal:
            refusals.append(refusal)
        else:
            yield rows
    if len(refusals) == count:
        raise refusals[0]
    if refusals:
        notes.add(
            "empty_files", f"{len(refusals)} of the files had no row that was selected and used."
        )


def _paired(
    sources: list[TableLike], progress: Progress, reading: Reading
) -> Iterator[pd.DataFrame]:
    queue = paired_by_name(sources, in_order=True)
    count = len(queue)
    whole: Any = {k: v for k, v in reading.items() if k not in ("where", "used_only")}
    while queue:
        progress("Reading", count - len(queue), count)
        source, analysis = queue.pop(0)
        if analysis is not None:
            table = read_table(source, analysis, **whole)
        elif "oma" not in (table := as_table(source, **whole)) and _may_pair(source, queue):
            table = read_table(source, queue.pop(0)[0], **whole)
        with about(table, "table"):
            if "oma" not in table:
                raise InputError(
                    "it has no O−A. Give two files, the background's and then the analysis's; or "
                    "name the column with `columns={'oma': NAME}`."
                )
            if "omb" not in table:
                raise InputError("it has no O−B. Give the background's file first.")
        yield table


def _may_pair(source: TableLike, queue: list[tuple[TableLike, Any]]) -> bool:
    """Whether the next source may be this one's analysis. Both must be files."""
    if not queue or queue[0][1] is not None:
        return False
    return not any(isinstance(each, pd.DataFrame) for each in (source, queue[0][0]))


def _usable(table: pd.DataFrame, tally: Counter[str], notes: Notes) -> pd.DataFrame:
    reasons = reasons_to_leave_out(table, ["value", "omb", "oma"], notes)
    tally.update(reasons[reasons != ""])
    table = table[reasons == ""]
    numbers = {
        name: cells.numbers(table, name) for name in ("omb", "oma", "obs_sd") if name in table
    }
    table = table.assign(**({"obs_sd": np.nan} | numbers))
    used = table["used"].to_numpy(bool) if "used" in table else np.ones(len(table), bool)
    whole = np.isfinite(table["omb"]) & np.isfinite(table["oma"])
    tally.update(unused=int((~used).sum()), missing=int((used & ~whole).sum()))
    if not (used & whole).any():
        raise NothingSelected("no row was used and has both O−B and O−A.")
    return table[used & whole]


def _has_channels(table: pd.DataFrame) -> bool:
    return "channel" in table and bool(table["channel"].notna().any())


def _note_mixtures(
    table: pd.DataFrame, numbers: np.ndarray, label: str | None, notes: Notes
) -> None:
    if label == "variable" or "variable" not in table:
        return
    if table["variable"].groupby(numbers).nunique().max() > 1:
        notes.add("mixed_variables", "Several variables are taken together. Add `by='variable'`.")


def _row(sums: Desroziers, assigned: np.ndarray) -> dict[str, Any]:
    return {
        "n": sums.counts[0, 0],
        "obs_sd": sums.sd[0],
        "background_sd": sums.background_sd[0],
        "assigned_sd": np.sqrt(assigned[0] / assigned[1]) if assigned[1] else np.nan,
        "obs_sd_se": sums._sd_error[0],
    }


def _note_doubts(table: pd.DataFrame, noun: str, notes: Notes) -> None:
    if count := int((table["n"] < THIN).sum()):
        notes.add(
            "few_values",
            f"{count:,} {noun}(s) have fewer than {THIN} values, so their estimates are rough.",
        )
    for name in ("obs_sd", "background_sd"):
        if count := int((table[name].isna() & (table["n"] > 1)).sum()):
            notes.add(
                "variance_not_positive",
                f"{count:,} {noun}(s) have a variance that is not positive, so no {name}.",
            )
