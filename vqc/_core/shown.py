"""How a result shows itself: a few lines of estimates, errors and status, and no dump of arrays."""

import dataclasses
import math
import re
import textwrap
from typing import Any

import numpy as np
import scipy

from vqc._core.summaries import WIDTH, Summary, as_html, as_lines, as_text, is_table

_MOST_ROWS = 12
_FAR_ABOVE_ONE = 2.0
_BY_CHANCE = 1e-5  # that right statistics give so large a cost
_REJECTION = 30.0  # allowed in 2J for each rejected observation


class Shown:
    """A record that prints as its `_summary`."""

    def _summary(self) -> Summary:
        """By default, each public field that holds an array."""
        return {name: digest(value) for name, value in self._fields() if hasattr(value, "dtype")}

    def __repr__(self) -> str:
        title, summary, tables = self._parts()
        notes = (textwrap.fill(note, WIDTH) for note in summary.get("notes", []))
        text = "\n".join([title, *as_lines(summary, tables), *notes])
        return re.sub("\n{3,}", "\n\n", text).rstrip()

    def _repr_html_(self) -> str:
        return as_html(*self._parts())

    def _parts(self) -> tuple[str, Summary, list[str]]:
        try:
            summary = dict(self._summary())
        except Exception as error:  # a pytree's leaves may be tracers, shapes or anything else
            summary = {name: f"{value!r:.200}" for name, value in self._fields()}
            summary["notes"] = [
                f"There is no summary ({type(error).__name__}), so these are its fields."
            ]
        tables = [name for name, value in summary.items() if is_table(value) and value]
        for name in tables:
            if len(rows := summary[name]) > _MOST_ROWS:
                more = {next(iter(rows[0])): f"and {len(rows) - _MOST_ROWS + 1:,} more"}
                summary[name] = [*rows[: _MOST_ROWS - 1], more]
        return type(self).__name__, summary, tables

    def _fields(self) -> list[tuple[str, Any]]:
        fields = dataclasses.fields(self)  # type: ignore[arg-type]
        return [(f.name, getattr(self, f.name)) for f in fields if not f.name.startswith("_")]


def digest(values: Any) -> Any:
    """One number as it is. Of several, the median and the range of those that are not NaN."""
    values = np.asarray(values)
    if values.dtype.kind == "f":  # a `Positive` parameter stops just short of zero
        values = np.where(abs(values) <= np.finfo(values.dtype).tiny, 0, values)
    if values.size == 1:
        return values.item()
    if values.dtype == bool:
        return f"{values.sum():,} of {values.size:,}"
    known = values[~np.isnan(values)].astype(float)
    if not known.size:
        return math.nan if values.size else None
    least, most = float(known.min()), float(known.max())
    if least == most:
        return least
    with np.errstate(invalid="ignore"):
        return f"median {as_text(float(np.median(known)))}, {as_text(least)} to {as_text(most)}"


def rms(values: Any) -> float:
    """The root mean square of the values that are not NaN."""
    values = np.asarray(values, float)
    present = ~np.isnan(values)
    with np.errstate(invalid="ignore", over="ignore"):
        return float(np.sqrt(np.sum(values**2, where=present) / present.sum()))


def entry_rows(
    heading: str, columns: dict[str, dict[str, Any]], batch: int = 0
) -> list[dict[str, Any]]:
    """A row for each entry of some named arrays, or one for the whole of a large array.

    Args:
        columns: Each has its arrays by name. Those of the first make the rows.
        batch: How many leading axes run over separate problems.
    """
    shapes = {name: np.shape(array)[batch:] for name, array in next(iter(columns.values())).items()}
    room = _MOST_ROWS if sum(map(math.prod, shapes.values())) <= _MOST_ROWS else 1
    rows = []
    for name, shape in shapes.items():
        arrays: Any = {
            title: np.asarray(each[name]) for title, each in columns.items() if name in each
        }
        whole = {f"{name} ({' × '.join(map(str, shape))} values)": ()}
        entries = entry_names(name, shape) if math.prod(shape) <= room else whole
        for label, index in entries.items():
            cells = {title: digest(array[..., *index]) for title, array in arrays.items()}
            rows.append({heading: label, **cells})
    return rows


def entry_names(name: str, shape: tuple[int, ...]) -> dict[str, tuple[int, ...]]:
    """Such as "rates[0]", each with its index."""
    return {name + "".join(f"[{i}]" for i in index): index for index in np.ndindex(shape)}


def verdict_notes(counts: dict[str, Any], ratio: Any) -> list[str]:
    """Remarks on `verdict_counts`, and on the `ratio` 2J/N of each problem that they cover.

    J is the cost above that of a perfect fit, so the penalties' constants play no part.
    """
    rejected, count, notes = counts["rejected"], counts["observations"], []
    if rejected > max(count / 3, 2):
        notes.append(
            f"{rejected / count:.0%} of the observations were rejected. Check B and R, and that a "
            "GrossError's `density` is one over its range."
        )
    elif rejected:
        notes.append(
            "The RMS departures leave out the rejected. They do count in 2J/N, which is then "
            "above 1 even with the right B and R."
        )
    each, allowed = count / np.size(ratio), _REJECTION * math.ceil(rejected / np.size(ratio))
    return notes + misfit_notes(np.asarray(ratio) * each - allowed, each)


def misfit_notes(chi_square: Any, count: Any) -> list[str]:
    """A remark if 2J is too large for its count of observations, in any problem or in them all."""
    chi_square, count = np.broadcast_arrays(np.asarray(chi_square, float), count)
    judged = (count > 0) & ~np.isnan(chi_square)
    chi_square, count = (np.append(x[judged], x[judged].sum()) for x in (chi_square, count))
    far = chi_square > _FAR_ABOVE_ONE * count
    far[far] = scipy.special.chdtrc(count[far], chi_square[far]) * judged.sum() < _BY_CHANCE
    if not far.any():
        return []
    where = "" if far[-1] else f" in {far.sum():,} of {judged.size:,}"
    return [
        f"2J/N is far above 1{where}, so the observations do not fit. B, R or Q may be too small, "
        "or there may be gross errors, or codes such as -999 in place of NaN."
    ]


def verdict_counts(omb: Any, oma: Any, p_gross: Any) -> dict[str, Any]:
    """How many observations there are, how many were rejected, and how well the others fit."""
    omb, rejected = np.asarray(omb), np.asarray(p_gross) > 0.5
    return {
        "observations": int((~np.isnan(omb)).sum()),
        "rejected": int(rejected.sum()),
        "RMS O−B": rms(omb[~rejected]),
        "RMS O−A": rms(np.asarray(oma)[~rejected]),
    }
