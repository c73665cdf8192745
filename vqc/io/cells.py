"""Numbers, flags and missing values, as people write them."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence

import numpy as np

from vqc.errors import InputError
from vqc.io.columns import place
from vqc.io.libraries import pd
from vqc.io.metadata import Metadata

_MISSING = "NA N/A NaN -NaN None Null Nil Missing #N/A #NA <NA> NaT - -- --- – — . .. ? \\N"
_SPREADSHEET_ERRORS = "#DIV/0! #VALUE! #NUM! #REF!"
MISSING_WORDS = frozenset(
    spelling
    for word in [*_MISSING.split(), *_SPREADSHEET_ERRORS.split(), ""]
    for spelling in (word, word.lower(), word.upper(), word.capitalize())
)
# Among words these are labels too: North America, a class of cloud, a town in Thailand.
LABEL_WORDS = frozenset(["NA", "Na", "None", "none", "NONE", "Nil", "nil", "NIL", "Nan", "Nat"])
_FLAGS = dict.fromkeys(["1", "1.0", "true", "t", "yes", "y"], True) | dict.fromkeys(
    ["0", "0.0", "-1", "-1.0", "false", "f", "no", "n"], False
)

# Markers that mean missing only in a column whose other cells are numbers.
_MARKER_WORDS = "MSG MISS NR ND N.A. N.D. n.a. n.d. nd NODATA nodata"
MARKERS = frozenset([*_MARKER_WORDS.split(), *(c * n for c in "Mm/*Xx-" for n in range(1, 9))])

_CODED = r"[-+]?0\d{3,},\d"  # +0020,1 is a padded value, then a quality code
_SEVERAL_PARTS = re.compile(rf"{_CODED}|[-+]?\d+(,\w+){{2,}}")
_NUMBER = re.compile(
    rf"(?!{_CODED}$)[-+−]?(\d+([.,]\d*)?|[.,]\d+|\d{{1,3}}([.,'’\u00a0\u202f]\d{{3}})+([.,]\d*)?)"
    r"([eEdD][-+]?\d+)?|[-+]?[iI]nf"
)
_PLAIN = str.maketrans({"−": "-", "d": "e", "D": "e"} | dict.fromkeys("'’\u00a0\u202f"))
_INTEGER = r"0|[1-9]\d{0,14}"
_GROUPED = r"[-+]?[1-9]\d{{0,2}}({group}\d{{3}})+({point}\d*)?"

USUAL_FILLS = (
    *(-999, -999.9, -999.99, -9999, -9999.9, -9999.99, -99999, -99999.9, -999999, -9999999),
    *(-888888, -32767, -32768, -9.99e8, -9.99e9, 1e11, 1e20, -1e20),
    *(2147483647, -2147483647, -2147483648),
)
_DOUBTFUL_FILLS = (-99, -99.9, -99.99, 999.9, 999.99, 9999, 9999.9, 99999, 99999.9, 999999)
FILLS = (*USUAL_FILLS, *_DOUBTFUL_FILLS)
HUGE = 1e30


def is_number(cell: str) -> bool:
    return _NUMBER.fullmatch(cell) is not None


def has_several_parts(cell: str) -> bool:
    """Whether its commas part a value from codes, as in NOAA's Integrated Surface Database."""
    return "," in cell and _SEVERAL_PARTS.fullmatch(cell) is not None and not is_number(cell)


def without_markers(column: pd.Series) -> tuple[pd.Series, dict[str, int]]:
    """A column of numbers and markers such as M, with those missing; and a count of each."""
    words = (cell for cell in column.array if isinstance(cell, str))
    if not all(cell in MARKERS or cell in LABEL_WORDS or is_number(cell) for cell in words):
        return column, {}
    marked = column.isin(MARKERS)
    if (marked | column.isin(LABEL_WORDS)).sum() == column.count():
        return column, {}
    return column.mask(marked), {k: int(n) for k, n in column[marked].value_counts().items()}


def decimal_marks(cells: Iterable[str]) -> set[str]:
    """The marks that, in some cell, can only be a decimal point."""
    marks: set[str] = set()
    for cell in cells:
        if not ("," in cell and "," not in marks) and not ("." in cell and "." not in marks):
            continue
        if (last := re.search(r"([.,])\d*([eEdD][-+]?\d+)?$", cell)) and is_number(cell):
            grouped = _GROUPED.format(group=re.escape(last[1]), point="$^")
            if cell.count(last[1]) == 1 and not re.fullmatch(grouped, cell):
                marks.add(last[1])
    return marks


def parse_numbers(text: pd.Series, decimal: str = ".") -> pd.Series:
    """NaN for whatever is not a number."""
    group = "," if decimal == "." else "."
    text = text.astype("string").str.strip().str.translate(_PLAIN)
    text = text.mask(text.str.fullmatch(_CODED).fillna(False).astype(bool))
    pattern = _GROUPED.format(group=f"[{group} ]", point=re.escape(decimal))
    grouped = text.str.fullmatch(pattern).fillna(False).astype(bool)
    text = text.mask(grouped, text.str.replace(f"[{group} ]", "", regex=True))
    text = text.str.replace(decimal, ".", regex=False).astype(object)
    return pd.to_numeric(text.where(text.notna(), np.nan), errors="coerce")


def numbers(table: pd.DataFrame, name: str) -> np.ndarray:
    """A column as float64, or an error that names the first cell that is no number."""
    column = table[name]
    if pd.api.types.is_datetime64_any_dtype(column):
        raise InputError(f"column {name!r} holds times, not numbers.")
    if not pd.api.types.is_numeric_dtype(column):
        parsed = parse_numbers(column, Metadata(table).decimal)
        if (bad := parsed.isna() & column.notna() & ~column.isin(MISSING_WORDS)).any():
            cell = str(column[bad].iloc[0])[:40]
            remedy = f"Correct it, or if it means missing, pass `missing=[{cell!r}]`."
            if re.fullmatch(r"[-+]?\d+(,\w+)+", cell):
                remedy = "It may be a value and its codes: put the value in a column of its own."
            where = place(table, bad.idxmax())
            raise InputError(f"{where}: {cell!r} in column {name!r} is not a number. {remedy}")
        column = parsed
    return column.to_numpy(np.float64, na_value=np.nan)


def as_integers(column: pd.Series) -> pd.Series:
    """Text as whole numbers if that loses nothing, such as a leading zero; or else as it is."""
    return column.astype("int64") if column.astype(str).str.fullmatch(_INTEGER).all() else column


def flags(column: pd.Series) -> pd.Series | None:
    """A column as booleans, with missing as False; None if it holds anything else."""
    if column.dtype == bool:
        return column
    column = column.mask(column.isin(MISSING_WORDS))
    meaning = {cell: _FLAGS.get(str(cell).lower()) for cell in column.dropna().unique()}
    if None in meaning.values():
        return None
    return column.isin([cell for cell, means in meaning.items() if means])


def same_number(values: np.ndarray, number: float) -> np.ndarray:
    """Which values equal the number, or its rounding to single precision."""
    with np.errstate(over="ignore"):
        return (values == number) | (values == float(np.float32(number)))


def fill_values(values: np.ndarray, name: str, codes: Sequence[float] = FILLS) -> list[float]:
    """The −999-style codes in a column, which stand for missing data without saying so.

    A code amid other values is data: −999 in a column of depths, or 999.9 among pressures.
    """
    low, high = (float(end.reduce(values)) for end in (np.fmin, np.fmax))
    fills = []
    if max(-low, high) >= HUGE:
        fills = pd.unique(values[np.abs(values) >= HUGE]).tolist()
    suspects = {
        float(value): code in USUAL_FILLS
        for code in codes
        if low - abs(code) / 1e6 <= code <= high + abs(code) / 1e6
        if abs(code) > 360 or name != "lon"
        for value in values[same_number(values, code)][:1]
    }
    if not suspects:
        return fills
    sizes = np.abs(values, dtype=np.float64)
    others = ~np.isin(values, [*fills, *suspects]) & ~np.isnan(sizes)
    for value, usual in suspects.items():
        if usual:
            around = np.count_nonzero(others & (np.abs(values - value) < 0.1 * abs(value)))
            apart = int(around) < max(2, int(np.count_nonzero(values == value)))
        elif value < 1000 and name in ("elevation", "pressure"):
            apart = False
        else:
            rest = sizes[others]
            apart = rest.size > 0 and np.quantile(rest, 0.999) < abs(value) / 2
        if apart:
            fills.append(value)
    return fills
