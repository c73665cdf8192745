"""The one path by which observations are read."""

from __future__ import annotations

import warnings
from collections.abc import Iterable, Mapping
from typing import Any, TypedDict

from vqc._core.notes import Note, Notes
from vqc.errors import InputError, prefixed
from vqc.io import cells, tidy
from vqc.io.columns import as_list, key, split_unit
from vqc.io.departures.dart import read_dart
from vqc.io.departures.gsi import is_gsi, read_gsi
from vqc.io.departures.ioda import is_ioda, read_ioda
from vqc.io.departures.odb import read_odb
from vqc.io.departures.pairs import add_analysis, is_named_as_analysis
from vqc.io.flags import find_bad_flags
from vqc.io.formats.bufr import read_bufr
from vqc.io.formats.parquet import read_parquet
from vqc.io.libraries import pd
from vqc.io.metadata import Metadata, rename_columns
from vqc.io.netcdf import open_netcdf
from vqc.io.netcdf.table import read_netcdf_table
from vqc.io.positions import add_positions
from vqc.io.roles import COMMON, TIDY, Roles, find, has, tidy_name
from vqc.io.selection import columns_in, selected
from vqc.io.source import PathLike, Source, opened
from vqc.io.text.excel import read_workbook
from vqc.io.text.reader import TextOptions, read_text
from vqc.io.writers import recorded_units

_WIDE = 50  # columns; pandas warns from 100, and the workflows add their own


class Reading(TypedDict, total=False):
    """The options of `read_table`, for functions that pass them on."""

    where: str | Iterable[str]
    used_only: bool
    missing: str | float | Iterable[str | float]
    fill_values: bool
    columns: Mapping[str, str] | None
    decimal: str | None
    encoding: str | None
    sheet: str | None
    positions: PathLike | None
    keep_flagged: bool


def read_table(
    path: PathLike,
    analysis: PathLike | None = None,
    *,
    where: str | Iterable[str] = (),
    used_only: bool = False,
    missing: str | float | Iterable[str | float] = (),
    fill_values: bool = True,
    columns: Mapping[str, str] | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    positions: PathLike | None = None,
    keep_flagged: bool = False,
) -> pd.DataFrame:
    r"""Read any supported file of observations as a tidy table: one row for each observed value.

    Known columns get standard names, such as `lat`, `lon`, `time` and `omb`. The index counts the
    file's rows from 0. `attrs` holds the `format`, the `units`, the file's own `headings` for
    renamed columns, counts of the `fill_values` taken as missing, and `notes`.

    Args:
        path: The file. Its content tells its format.
        analysis: A second file of the same observations, whose departures become `oma`.
        where: Conditions that rows must meet, such as "type=120,133" or "pressure<500".
        used_only: Keep only the rows that the assimilation used.
        missing: More words or numbers that mean missing.
        fill_values: Take −999 and its like as missing, where they stand apart from the data.
        columns: The file's heading for a role, such as {"lat": "y"}.
        decimal: The decimal mark, "." or ",", for a text table in which it is ambiguous.
        encoding: The encoding of a text table that is neither Unicode nor Windows-1252.
        sheet: The sheet to read, in a workbook that has several tables.
        positions: A table of stations, whose positions and other columns are joined by station.
        keep_flagged: Let a job use the values that the file flags as bad. The table has them all.

    >>> import vqc
    >>> with open("example.csv", "w") as file:
    ...     print("Latitude;Longitude;t", "50,1;7,2;3,5", "51,4;8,0;-999", sep="\n", file=file)
    >>> print(vqc.io.read_table("example.csv"))
        lat  lon    t
    0  50.1  7.2  3.5
    1  51.4  8.0  NaN
    """
    reading: Any = dict(locals())
    return load(reading.pop("path"), {}, reading, reading.pop("analysis"))


def load(
    origin: PathLike | pd.DataFrame,
    roles: Roles,
    reading: Reading,
    analysis: PathLike | None = None,
    value: str | None = None,
) -> pd.DataFrame:
    """Read a file or copy a DataFrame as `read_table` does, for a job with these further roles.

    `value` is the heading of the job's values, if the user gave one.
    """
    if (decimal := reading.get("decimal")) not in (None, ".", ","):
        raise InputError(f"The decimal mark must be '.' or ',', not {decimal!r}.")
    roles, reading = {**COMMON, **roles}, reading | {"where": as_list(reading.get("where", ()))}

    def read(path: PathLike) -> pd.DataFrame:
        with opened(path) as source:
            table = _read(source, roles, reading, value)
            Metadata(table).path = str(path)
            return _tidied(table, roles, reading)

    is_frame = isinstance(origin, pd.DataFrame)
    table = _from_frame(origin, roles, reading) if is_frame else read(origin)
    if analysis is not None:
        second = read(analysis)
        with prefixed(f"{origin} and {analysis} are not a pair: "):
            add_analysis(table, second)
        Metadata(table).inputs = [str(analysis)]
    if (positions := reading.get("positions")) is not None:
        _join(table, positions, reading)
    if not Metadata(table).is_plain:
        first = [name for name in TIDY if name in table]
        table = table[first + [name for name in table if name not in first]]
    with prefixed("" if is_frame else f"{origin}: "):
        keep = selected(table, reading.get("where", ()), reading.get("used_only", False))
    return table if keep.all() else table[keep].copy()


def _read(source: Source, roles: Roles, reading: Reading, value: str | None) -> pd.DataFrame:
    given = reading.get("columns") or {}
    told = {key(split_unit(given[n])[0]) for n, role in roles.items() if role.text and n in given}

    def holds_names(heading: str) -> bool:
        usual = any(role.text and role.rank(heading) is not None for role in roles.values())
        return usual or key(split_unit(heading)[0]) in told

    options = TextOptions(_missing_words(reading), holds_names, reading.get("decimal"))
    if source.kind == "text":
        table = read_text(source, reading.get("encoding"), options)
        Metadata(table).units = recorded_units(source.path)
        return table
    if source.kind == "xlsx":
        return read_workbook(source.read(), reading.get("sheet"), options)
    if source.kind == "netcdf":
        with open_netcdf(source) as dataset:
            reader = read_ioda if is_ioda(dataset) else read_gsi if is_gsi(dataset) else None
            asked = given.get("value", value), [*given.values(), *columns_in(reading["where"])]
            table = reader(dataset) if reader else read_netcdf_table(dataset, *asked)
        if reader is read_gsi and is_named_as_analysis(source.path):
            rename_columns(table, ["oma" if name == "omb" else name for name in table])
            sentence = "Its name says `anl`, so its departures are `oma`."
            Metadata(table).notes.add("analysis_file", sentence)
        return table
    if source.kind == "odb":
        return read_odb(source.read())
    if source.kind.startswith("dart"):
        return read_dart(source)
    if source.kind == "bufr":
        return read_bufr(source)
    if source.kind == "parquet":
        return read_parquet(source)
    field = source.kind in ("grib", "geotiff")
    remedy = " It can serve as the `background` or `terrain` of an analysis." * field
    raise InputError(f"this is {source.description}, not a table of observations.{remedy}")


def _from_frame(frame: pd.DataFrame, roles: Roles, reading: Reading) -> pd.DataFrame:
    table = frame.reset_index(drop=frame.index.names == [None] or frame.index.name in frame)
    facts = Metadata(table)
    facts.lines = []
    # It may have been through a file, which keeps only the sentences.
    facts.notes = Notes(
        x if isinstance(x, Note) else Note("recorded", x) for x in as_list(facts.notes)
    )
    # What a reader chose to keep is not guessed at again.
    guess = reading.get("fill_values", True) and not facts.is_tidy
    for name in table.select_dtypes("category"):
        table[name] = table[name].astype(object)
    for name in [name for name in table if guess and table[name].dtype.kind == "O"]:
        if tidy_name(str(name)) != "station":
            table[name], counts = cells.without_markers(table[name])
            facts.fill_values |= {name: counts} if counts else {}
    return _tidied(table, roles, reading | {"fill_values": guess})


def _tidied(table: pd.DataFrame, roles: Roles, reading: Reading) -> pd.DataFrame:
    if table.empty:
        raise InputError("the table has no rows.")
    facts = Metadata(table)
    # Some of the columns given may be meant for the table of positions.
    joined = ("lat", "lon", "elevation", "station") if reading.get("positions") is not None else ()
    given = (reading.get("columns") or {}).items()
    own = {role: heading for role, heading in given if role not in joined or has(table, heading)}
    # BUFR has its own code for missing, and 9999 is as likely a count as any other.
    guess = reading.get("fill_values", True) and facts.format != "BUFR"
    fills = () if not guess else cells.USUAL_FILLS if "count" in roles else cells.FILLS
    # pandas warns of each column added to a wide table, until a copy has gathered its columns.
    with warnings.catch_warnings(action="ignore", category=pd.errors.PerformanceWarning):
        tidy.recognise(table, own, roles)
        tidy.standardise(table, _missing_words(reading), fills)
    find_bad_flags(table)
    facts.bad_flags = {} if reading.get("keep_flagged") else facts.bad_flags
    facts.units = {name: facts.units[name] for name in table if facts.units.get(name)}
    facts.format, facts.notes, facts.is_tidy = facts.format, facts.notes, True  # users read these
    return table.copy() if table.shape[1] > _WIDE else table


def _join(table: pd.DataFrame, path: PathLike, reading: Reading) -> None:
    options: Reading = {"missing": reading.get("missing", ()), "encoding": reading.get("encoding")}
    stations, given = load(path, {}, options), reading.get("columns") or {}
    if named := {new: old for new, old in given.items() if new in TIDY and has(stations, old)}:
        stations = load(path, {}, options | {"columns": named})
    with prefixed(f"{Metadata(table).path or 'table'}: "):
        for new in given.keys() - named.keys():
            find(table, given[new])
        add_positions(table, stations, str(path), told="station" in named)


def _missing_words(reading: Reading) -> list[str]:
    missing = reading.get("missing", ())
    return [
        str(word) for word in ([missing] if isinstance(missing, str | int | float) else missing)
    ]
