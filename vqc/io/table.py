"""The one path by which observations are read."""

from __future__ import annotations

import warnings
from collections.abc import Iterable, Mapping
from functools import partial
from typing import Any, TypedDict, Unpack

from vqc._core.notes import Note
from vqc.errors import InputError, prefixed
from vqc.io import cells, tidy
from vqc.io.columns import TIDY, as_list, find, has, listed, tidy_name
from vqc.io.departures.dart import read_dart
from vqc.io.departures.gsi import is_gsi, read_gsi
from vqc.io.departures.ioda import is_ioda, read_ioda
from vqc.io.departures.odb import read_odb
from vqc.io.departures.pairs import add_analysis, is_named_as_analysis
from vqc.io.formats.bufr import read_bufr
from vqc.io.formats.parquet import read_parquet
from vqc.io.libraries import pd
from vqc.io.netcdf import open_netcdf
from vqc.io.netcdf.table import read_netcdf_table
from vqc.io.positions import add_positions
from vqc.io.selection import selected
from vqc.io.source import PathLike, Source, opened
from vqc.io.text.excel import sheets_as_text
from vqc.io.text.reader import read_text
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
        columns: The file's heading for a standard name, such as {"lat": "y"}.
        decimal: The decimal mark, "." or ",", for a text table in which it is ambiguous.
        encoding: The encoding of a text table that is neither Unicode nor Windows-1252.
        sheet: The sheet to read, in a workbook that has several tables.
        positions: A table of stations, whose positions and other columns are joined by station.

    >>> import vqc
    >>> with open("example.csv", "w") as file:
    ...     print("Latitude;Longitude;t", "50,1;7,2;3,5", "51,4;8,0;-999", sep="\n", file=file)
    >>> print(vqc.io.read_table("example.csv"))
        lat  lon    t
    0  50.1  7.2  3.5
    1  51.4  8.0  NaN
    """
    if decimal not in (None, ".", ","):
        raise InputError(f"The decimal mark must be '.' or ',', not {decimal!r}.")
    station = (columns or {}).get("station")
    text = partial(read_text, missing=_words(missing), station=station, decimal=decimal)

    def read(path: PathLike) -> pd.DataFrame:
        with opened(path) as source:
            table = _read(source, text, encoding, sheet)
            table.attrs["path"] = str(path)
            return _tidied(table, _own(table, columns, positions), missing, fill_values)

    table = read(path)
    if analysis is not None:
        second = read(analysis)
        with prefixed(f"{path} and {analysis} are not a pair: "):
            add_analysis(table, second, is_plain(table))
        table.attrs["inputs"] = [str(analysis)]
    if positions is not None:
        _join(table, positions, columns, missing, encoding)
    if not is_plain(table):
        first = [name for name in TIDY if name in table]
        table = table[first + [name for name in table if name not in first]]
    with prefixed(f"{path}: "):
        return _rows(table, where, used_only)


def tidied(frame: pd.DataFrame, **reading: Unpack[Reading]) -> pd.DataFrame:
    """A copy of any DataFrame, as `read_table` would give it."""
    table = frame.reset_index(drop=frame.index.names == [None] or frame.index.name in frame)
    table.attrs.pop("lines", None)
    missing, fill_values = reading.get("missing", ()), reading.get("fill_values", True)
    # What the reader chose to keep is not guessed at again.
    fill_values = fill_values and "fill_values" not in table.attrs
    for name in table.select_dtypes("category"):
        table[name] = table[name].astype(object)
    for name in [name for name in table if fill_values and table[name].dtype.kind == "O"]:
        if tidy_name(str(name)) != "station":
            table[name], counts = cells.without_markers(table[name])
            table.attrs.setdefault("fill_values", {}).update({name: counts} if counts else {})
    columns, positions = reading.get("columns"), reading.get("positions")
    table = _tidied(table, _own(table, columns, positions), missing, fill_values)
    if positions is not None:
        _join(table, positions, columns, missing, reading.get("encoding"))
    return _rows(table, reading.get("where", ()), reading.get("used_only", False))


def _own(
    table: pd.DataFrame, columns: Mapping[str, str] | None, positions: PathLike | None
) -> dict[str, str]:
    """The `columns` given, but for those that may be meant for the table of positions."""
    joined = ("lat", "lon", "elevation", "station") if positions is not None else ()
    return {n: old for n, old in (columns or {}).items() if n not in joined or has(table, old)}


def _join(
    table: pd.DataFrame,
    path: PathLike,
    columns: Mapping[str, str] | None,
    missing: Any,
    encoding: str | None,
) -> None:
    own = read_table(path, missing=missing, encoding=encoding)
    if named := {new: old for new, old in (columns or {}).items() if has(own, old)}:
        own = read_table(path, missing=missing, encoding=encoding, columns=named)
    with prefixed(f"{table.attrs.get('path', 'table')}: "):
        for new, old in (columns or {}).items():
            if new not in named:
                find(table, old)
        add_positions(table, own, str(path), told="station" in named)


def _words(missing: str | float | Iterable[str | float]) -> list[str]:
    several = [missing] if isinstance(missing, str | int | float) else missing
    return [str(word) for word in several]


def _tidied(
    table: pd.DataFrame, columns: Mapping[str, str] | None, missing: Any, fill_values: bool
) -> pd.DataFrame:
    if table.empty:
        raise InputError("the table has no rows.")
    blank: dict[str, Any] = {"units": {}, "headings": {}, "fill_values": {}, "derived": {}}
    table.attrs = blank | {"format": "DataFrame", "converted": [], "notes": []} | table.attrs
    # A DataFrame may have been through a file, which keeps only the sentences.
    table.attrs["notes"] = [
        note if isinstance(note, Note) else Note("recorded", note)
        for note in as_list(table.attrs["notes"])
    ]
    declared = table.attrs["format"] == "BUFR"  # which has its own code for missing
    # pandas warns of each column added to a wide table, until a copy has gathered its columns.
    with warnings.catch_warnings(action="ignore", category=pd.errors.PerformanceWarning):
        tidy.recognise(table, columns or {}, synonyms=is_plain(table))
        tidy.standardise(table, _words(missing), fill_values and not declared)
    table = table.copy() if table.shape[1] > _WIDE else table
    units = table.attrs["units"]
    table.attrs["units"] = {name: units[name] for name in table if units.get(name)}
    return table


def _rows(table: pd.DataFrame, where: str | Iterable[str], used_only: bool) -> pd.DataFrame:
    keep = selected(table, where, used_only)
    return table if keep.all() else table[keep].copy()


def _read(source: Source, text: Any, encoding: str | None, sheet: str | None) -> pd.DataFrame:
    if source.kind == "text":
        path = source.path if source.content is None else None
        table = text(source.read(), encoding=encoding, path=path)
        table.attrs["units"] = recorded_units(source.path)
    elif source.kind == "xlsx":
        table = _read_workbook(source.read(), text, sheet)
    elif source.kind == "netcdf":
        with open_netcdf(source) as dataset:
            reader = read_ioda if is_ioda(dataset) else read_gsi if is_gsi(dataset) else None
            table = (reader or read_netcdf_table)(dataset)
        if reader is read_gsi and is_named_as_analysis(source.path):
            table = table.rename(columns={"omb": "oma"})
            for by_column in (table.attrs.get(name, {}) for name in ("units", "fill_values")):
                if "omb" in by_column:
                    by_column["oma"] = by_column.pop("omb")
            table.attrs["notes"] = [
                Note("analysis_file", "Its name says `anl`, so its departures are `oma`.")
            ]
    elif source.kind == "odb":
        table = read_odb(source.read())
    elif source.kind.startswith("dart"):
        table = read_dart(source.read(), binary=source.kind == "dart-binary")
    elif source.kind == "bufr":
        table = read_bufr(source)
    elif source.kind == "parquet":
        table = read_parquet(source)
    else:
        field = source.kind in ("grib", "geotiff")
        remedy = " It can serve as the `background` or `terrain` of an analysis." * field
        raise InputError(f"this is {source.description}, not a table of observations.{remedy}")
    return table


def is_plain(table: pd.DataFrame) -> bool:
    """Whether its headings are the user's own, rather than a format's."""
    return not table.attrs["format"].startswith(("GSI", "IODA", "DART", "ODB", "BUFR"))


def _read_workbook(data: bytes, text: Any, sheet: str | None) -> pd.DataFrame:
    tables, failure = {}, InputError("it has no visible sheet.")
    for name, content in sheets_as_text(data, sheet).items():
        try:
            tables[name] = text(content, separator="\t")
        except InputError as error:
            failure = InputError(f"sheet {name!r}: {error}")
    if len(tables) > 1:
        raise InputError(f"several sheets hold tables: {listed(tables)}. Choose one with `sheet`.")
    if not tables:
        raise failure
    name, table = tables.popitem()
    table.attrs["format"] = f"xlsx (sheet {name})"
    return table
