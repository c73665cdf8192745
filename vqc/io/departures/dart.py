"""DART's obs_seq files, as text or as Fortran records.

The flags are those of DART's `quality_control_mod`. A radiance's channel is where
`obs_def_rttov_mod` writes it: after the platform, the satellite and the sensor.
"""

from __future__ import annotations

import io
import re
import struct
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from vqc._core.notes import Notes
from vqc.errors import InputError
from vqc.io.formats.fortran import Records, open_records
from vqc.io.libraries import pd
from vqc.io.metadata import Metadata
from vqc.io.source import Source
from vqc.io.text.decoding import as_utf8

_MISSING = -888888
_DAYS_TO_1970 = 134774  # from 1601
_SURFACE, _PRESSURE = -1, 2
_ASSIMILATED = (0, 2)  # with 2, only the posterior's forward operator failed
_RADIANCES = ("mw", "visir")
_NAMES = {"priorensemblemean": "omb", "posteriorensemblemean": "oma"}


class _DartHeader(NamedTuple):
    types: dict[int, str]
    names: list[str]  # of the copies, then of the quality-control flags
    size: int


class _Observation(NamedTuple):
    copies: Any
    location: tuple[float, ...]
    kind: int
    seconds: int
    days: int
    variance: float
    channel: float


def read_dart(source: Source) -> pd.DataFrame:
    if source.kind == "dart-binary":
        with open_records(source) as records:
            return _read(_Binary(records), "binary")
    table = _read(reader := _Text(as_utf8(source.read(), None, Notes())), "text")
    if not reader.complete:
        sentence = "The last line has no end, so its variance may be cut short."
        Metadata(table).notes.add("unended_line", sentence)
    return table


def _read(reader: _Text | _Binary, kind: str) -> pd.DataFrame:
    observations = []
    try:
        header = reader.header()
        for _ in range(header.size):
            observations.append(reader.observation(len(header.names)))
        finished = reader.finished()
    except (StopIteration, EOFError):
        raise InputError(
            f"it ends at {reader.place()}, after {len(observations)} whole observation(s): fewer "
            "than its header claims. It is cut short."
        ) from None
    except (ValueError, IndexError, OverflowError, struct.error) as error:
        detail = f": {error}" if isinstance(error, InputError) else "."
        raise InputError(f"{reader.place()} is not what a DART file holds there{detail}") from None
    if not finished:
        raise InputError(f"it goes on past the {header.size} observations that its header claims.")
    table = _tabulate(header, observations)
    Metadata(table).format = f"DART obs_seq ({kind})"
    return table


def _numbers(line: str) -> list[float]:
    return [float(word) for word in line.lower().replace("d", "e").split()]


def _channel(words: list[str]) -> int:
    """A radiance's channel: the fourth whole number, after angles on lines that may wrap."""
    return int([word for word in words if word.isdigit()][3])


class _Text:
    def __init__(self, data: bytes) -> None:
        self.line = 0
        self.complete = data[-1:].isspace()
        self.decimals: set[int] = set()  # of the variances so far
        self.lines = self._lines(io.TextIOWrapper(io.BytesIO(data), "utf-8"))
        self.ahead: str | None = None

    def _lines(self, file: io.TextIOWrapper) -> Iterator[str]:
        for self.line, line in enumerate(file, 1):
            if line := line.strip():
                yield line

    def place(self) -> str:
        return f"line {self.line}"

    def header(self) -> _DartHeader:
        next(self.lines), next(self.lines)
        pairs = [next(self.lines).split() for _ in range(int(next(self.lines)))]
        copies, flags = map(int, re.findall(r"\d+", next(self.lines)))
        count, _ = map(int, re.findall(r"\d+", next(self.lines)))
        names = [next(self.lines) for _ in range(copies + flags)]
        if not next(self.lines).startswith("first"):
            raise ValueError
        self.ahead = next(self.lines, None)
        return _DartHeader({int(number): name for number, name in pairs}, names, count)

    def observation(self, copies: int) -> _Observation:
        if self.ahead is None:
            raise EOFError
        if not self.ahead.startswith("OBS"):
            raise ValueError
        values = np.array([_numbers(next(self.lines))[0] for _ in range(copies)])
        _, obdef, _, location, kind, number = [next(self.lines) for _ in range(6)]
        if (obdef, kind) != ("obdef", "kind"):
            raise ValueError
        rest = []  # some types put lines of their own before the time and the variance
        while (line := next(self.lines, None)) is not None and not line.startswith("OBS"):
            rest.append(line)
        if line is None and (len(rest) < 2 or not (self.complete or self._is_whole(rest[-1]))):
            raise EOFError
        self.decimals.add(len(rest[-1].partition(".")[2]))
        self.ahead = line
        seconds, days = map(int, rest[-2].split())
        (variance,) = _numbers(rest[-1])
        radiance = rest[0] in _RADIANCES
        channel = _channel(" ".join(rest[1:-2]).replace(",", " ").split()) if radiance else np.nan
        place = tuple(_numbers(location))
        return _Observation(values, place, int(number), seconds, days, variance, channel)

    def _is_whole(self, variance: str) -> bool:
        """Whether a last line with no end has a variance as long as Fortran wrote the others."""
        fixed = [count for count in self.decimals if count > 3] if len(self.decimals) == 1 else []
        return len(variance.split()) == 1 and len(variance.partition(".")[2]) >= max([1, *fixed])

    def finished(self) -> bool:
        return self.ahead is None


class _Binary:
    def __init__(self, records: Records) -> None:
        self.records = records
        self.openings: list[np.dtype] = []  # in each precision that the file may have
        self.ahead: np.ndarray | None = None  # the next observation's copies

    def place(self) -> str:
        return f"byte {self.records.file.tell()}"

    def _unpack(self, layout: str) -> tuple[Any, ...]:
        return struct.unpack(self.records.order + layout, self.records.read())

    def header(self) -> _DartHeader:
        records = self.records
        records.read(), records.read()
        (count,) = self._unpack("i")
        entries = [records.read() for _ in range(count)]
        types = {
            struct.unpack(records.order + "i", entry[:4])[0]: entry[4:].decode().strip()
            for entry in entries
        }
        copies, flags, count, _ = self._unpack("4i")
        names = [records.read().decode().strip() for _ in range(copies + flags)]
        self._unpack("2i")
        self.openings = [self._opening(len(names), width) for width in (8, 4)]
        self.ahead = self._next_copies()
        return _DartHeader(types, names, count)

    def observation(self, copies: int) -> _Observation:
        records = self.records
        if (values := self.ahead) is None:
            for _ in range(copies + 1):  # to find where it ends or is damaged
                records.read()
            raise ValueError
        place = records.read()
        layout = {28: "3di", 16: "3fi", 8: "d", 4: "f"}.get(len(place), "")
        location = struct.unpack(records.order + layout, place)
        (kind,) = self._unpack("i")
        # Some types add records of their own, so the end is known by the start of what follows.
        rest = [records.read(), records.read()]
        while (ahead := self._next_copies()) is None and not records.finished:
            rest.append(records.read())
        self.ahead = ahead
        seconds, days = struct.unpack(records.order + "2i", rest[-2])
        radiance = rest[0].decode("latin-1").strip() in _RADIANCES
        channel = struct.unpack(records.order + "4i", rest[2])[3] if radiance else np.nan
        return _Observation(values, location, kind, seconds, days, self._real(rest[-1]), channel)

    def _opening(self, copies: int, width: int) -> np.dtype:
        """An observation's first records: one for each copy, then its links to the others."""
        length, real = f"{self.records.order}u4", f"{self.records.order}f{width}"
        copy = [("length", length), ("value", real), ("end", length)]
        return np.dtype([("copies", copy, (copies,)), ("length", length), ("links", "V16")])

    def _next_copies(self) -> np.ndarray | None:
        """Read the copies at once, if an observation starts here. An ensemble has hundreds."""
        file = self.records.file
        for layout in self.openings:
            data = file.read(layout.itemsize)
            found = np.frombuffer(data, layout, len(data) // layout.itemsize)
            copies = found["copies"].ravel()
            lengths = {*copies["length"].tolist(), *copies["end"].tolist()}
            if found["length"].tolist() == [12] and lengths == {copies["value"].itemsize}:
                self.openings = [layout]
                return copies["value"].astype(float)
            file.seek(-len(data), 1)
        return None

    def _real(self, record: bytes) -> float:
        return float(struct.unpack(self.records.order + "fd"[len(record) == 8], record)[0])

    def finished(self) -> bool:
        return self.ahead is None and self.records.finished


def _tabulate(header: _DartHeader, observations: list[_Observation]) -> pd.DataFrame:
    if not observations or not header.names:
        raise InputError("it holds no observed values.")
    copies, locations, kinds, seconds, days, variances, channels = zip(*observations, strict=True)
    for number, (kind, location) in enumerate(zip(kinds, locations, strict=True), 1):
        if (kind >= 0 and kind not in header.types) or len(location) != len(locations[0]):
            raise InputError(f"observation {number} has an unknown type or kind of location.")
    data = np.array(copies)
    table = pd.DataFrame(np.where(data == _MISSING, np.nan, data), columns=header.names)
    table = table.loc[:, ~table.columns.duplicated()]
    by_key = {re.sub(r"\W", "", name.lower()): name for name in table}
    observed = next((name for name in table if "obs" in name.lower()), header.names[0])
    tidy = {"value": table[observed]}
    tidy |= {
        new: tidy["value"] - table[by_key[old]] for old, new in _NAMES.items() if old in by_key
    }
    if "dartqualitycontrol" in by_key:
        tidy["used"] = table[by_key["dartqualitycontrol"]].isin(_ASSIMILATED)
    if not np.isnan(channels).all():
        tidy["channel"] = pd.Series(channels)
    variance = pd.Series(variances)
    tidy["obs_sd"] = np.sqrt(variance.where(variance > 0))
    tidy["variable"] = tidy["type"] = pd.Series([header.types.get(k, "IDENTITY") for k in kinds])
    since_1970 = (np.array(days, float) - _DAYS_TO_1970) * 86400 + np.array(seconds, float)
    # Toy models count from day 0, which is before any timestamp.
    if np.all(np.abs(since_1970) < 9e9):
        tidy["time"] = pd.to_datetime(since_1970, unit="s")
    else:
        tidy |= {"days": days, "seconds": seconds}
    table = pd.concat(
        [pd.DataFrame(tidy | _position(np.array(locations))), table.drop(columns=observed)], axis=1
    )
    Metadata(table).units = {"pressure": "Pa"}
    return table


def _position(locations: np.ndarray) -> dict[str, np.ndarray]:
    if locations.shape[1] != 4:
        return {f"location{i + 1}": axis for i, axis in enumerate(locations.T)}
    lon, lat, vertical, kind = np.where(locations == _MISSING, np.nan, locations).T
    columns = {"lat": np.degrees(lat), "lon": np.degrees(lon)}
    for name, code in (("pressure", _PRESSURE), ("elevation", _SURFACE)):
        if (kind == code).any():
            columns[name] = np.where(kind == code, vertical, np.nan)
    return columns | {"vertical": vertical, "which_vert": kind}
