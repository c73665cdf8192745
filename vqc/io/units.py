"""Units: what a text means, and conversion. UDUNITS, the library that CF names, does both."""

import functools
import math
import re
from dataclasses import dataclass, field
from typing import Any

from vqc.io.libraries import cf_units


@dataclass(frozen=True)
class Unit:
    """value in the quantity's base unit = value · factor + offset."""

    symbol: str = field(compare=False)  # as CF writes it
    quantity: str
    factor: float = 1.0
    offset: float = 0.0


# The field's usual units, with the spellings that UDUNITS lacks or misreads: to it, C is the
# coulomb, mb the millibarn, and ms-1 one over a millisecond.
_USUAL = {
    "K": "kelvin degk degreesk degreeskelvin",
    "degC": "c ℃ celsius centigrade degreec degreesc degcelsius degreecelsius degreescelsius",
    "degF": "f ℉ fahrenheit degreef degreesf degreefahrenheit degreesfahrenheit",
    "Pa": "",
    "hPa": "mb mbar",
    "kPa": "",
    "inHg": "",
    "m": "metre metres meter meters masl mamsl gpm",
    "km": "",
    "cm": "",
    "mm": "",
    "inch": "inches",
    "ft": "feet",
    "m s-1": "m/s ms⁻¹ mps",
    "km h-1": "km/h kmh kph kmph",
    "knot": "kt kts kn knots",
    "mile h-1": "mph",
    "mm h-1": "mm/h mm/hr mmh mmhr",
    "kg m-2": "kgm2",
    "W m-2": "wm2",
    "ug m-3": "ugm3",
    "m2 s-2": "",
    "1": "fraction (0-1) 0-1 proportion",
    "%": "percent pct",
    "degree": "deg degrees degn dege degt degtrue degreetrue degreestrue",
    "radian": "rad radians",
}
_BASES = {
    "K": "temperature",
    "Pa": "pressure",
    "m": "length",
    "m s-1": "speed",
    "m2 s-2": "geopotential",
    "degree": "angle",
    "1": "fraction",
}
# Quantities that stand for each other: the first, in its base unit, times this is the second.
_EQUIVALENTS = {
    ("kg m-2", "m"): (1e-3, "as a depth of water"),
    ("kg m-2 s-1", "m s-1"): (1e-3, "as a depth of water"),
    ("m2 s-2", "m"): (1 / 9.80665, "by standard gravity"),
}
_SCALED = re.compile(r"(0?\.\d+|10?e-\d+)[ *]*([^\d\s.*].*)")
_TIMES_A_NUMBER = re.compile(r"(.*?[^\s*])(\s*[*/×]\s*| +x *| +)(\d*\.?\d+(?:e[-+]?\d+)?)")
_CASE_MATTERS = re.compile(r"[a-z][A-Z]|[A-Z] [a-z]")  # kN is no knot, nor K m a kilometre


def _plain(text: str) -> str:
    return re.sub(r"[\s_.^*]", "", re.sub("[°º]", "deg", text.lower()))


_SYMBOLS = {_plain(word): name for name, words in _USUAL.items() for word in [name, *words.split()]}


def is_usual(text: str) -> bool:
    """Whether it is one of the field's own units. UDUNITS also reads many ordinary words."""
    altered = re.match(r"\.|0\.", text) or _CASE_MATTERS.fullmatch(text)  # by _plain
    return _plain(text) in _SYMBOLS and not altered


@functools.lru_cache(maxsize=1024)
def parse(text: str | None) -> Unit | None:
    """The unit meant, if it is a known one."""
    text = (text or "").strip()
    if scaled := _SCALED.fullmatch(text):
        return _scaled(scaled[2], float(scaled[1]))
    if is_usual(text):
        return _defined(_SYMBOLS[_plain(text)])
    if (scaled := _TIMES_A_NUMBER.fullmatch(text)) and (number := float(scaled[3])):
        return _with_factor(scaled[1], scaled[2].strip(), number)
    if re.fullmatch(r"\d+ *[^\d\s.e].*", text):  # a height or a period, as in "wind (10 m)"
        return None
    text = re.sub(r"\b([JNSW])m(?=\^?-\d)", r"\1 m", text)  # Nm-2 is no nanometre
    # Letter case is ignored only in what UDUNITS cannot read: S is no second.
    unit = _defined(text if _udunit(text) else text.lower())
    if unit is None or unit.quantity == "fraction":
        return unit
    return next((usual for usual in map(_defined, _USUAL) if usual == unit), unit)


def from_cf(text: Any) -> Any:
    """Respell a netCDF unit such as 100 km, which `parse` would take for a height in a heading."""
    multiple = re.sub(r"^(\d+) *(?=[a-df-zA-DF-Z])", r"\1.0 ", str(text))
    return multiple if multiple != str(text) and parse(multiple) else text


def parse_among_words(text: str | None, quantity: str) -> Unit | None:
    """Parse a unit; or else find the one word that is a unit of this quantity, as in ft MSL."""
    words = filter(is_usual, re.split(r"[\s,;_()]+", text or ""))
    found = {unit for unit in map(parse, words) if unit and unit.quantity == quantity}
    return parse(text) or (found.pop() if len(found) == 1 else None)


def is_ambiguous(text: str | None) -> bool:
    """Whether it is such as mm*10, which may count tenths of a millimetre or tens of them."""
    scaled = _TIMES_A_NUMBER.fullmatch(text or "")
    return bool(scaled and scaled[2].strip() and parse(scaled[1]) and not parse(text))


def _with_factor(text: str, sign: str, number: float) -> Unit | None:
    """A unit that a number follows. Where they are met, degC/10 and degC*10 both mean tenths.

    To UDUNITS the second is ten kelvin, but CF does not allow that form (section 3.1).
    """
    is_temperature = getattr(parse(text), "quantity", None) == "temperature"
    if sign == "/" or (sign and is_temperature and number > 1):
        return _scaled(text, 1 / number)
    return _scaled(text, number) if number < 1 else None


def _scaled(text: str, factor: float) -> Unit | None:
    """A multiple of a unit, with its offset. UDUNITS would drop that of 0.1 degC."""
    if (unit := parse(text)) is None:
        return None
    return Unit(f"{factor:g} {unit.symbol}", unit.quantity, unit.factor * factor, unit.offset)


@functools.cache
def _defined(text: str) -> Unit | None:
    if (unit := _udunit(text)) is None or unit.is_time_reference():
        return None
    powers = unit.definition.split(" @ ")[0].split()[-1]
    # Alone, or with C or F in it, an electrical unit is a word or a temperature misread.
    misread = re.search(r"\b(A|cd)", powers) and re.search(r"^\w$|^[a-z]+$|\b[CF]\b|^N/A$", text)
    if misread or "(" in powers:  # which is logarithmic
        return None
    base = next((name for name in _BASES if _udunit(name).definition.split()[-1] == powers), powers)
    offset, one = (unit.convert(value, _udunit(base)) for value in (0.0, 1.0))
    return Unit(text, _BASES.get(base, base), float(f"{one - offset:.12g}"), round(offset, 10))


@functools.lru_cache(maxsize=1024)
def _udunit(text: str) -> Any:
    try:
        with cf_units.suppress_errors():
            unit = cf_units.Unit(text)
    except ValueError:
        return None
    return unit if unit.is_udunits() else None


def symbol(text: str) -> str:
    """The unit as CF writes it, if it is a known one."""
    unit = parse(text)
    return unit.symbol if unit else text


def cf_symbol(text: str) -> str | None:
    """The unit for a netCDF attribute `units`, or None if UDUNITS would misread it."""
    known = parse(text) is not None or " since " in text
    if not known or (written := _udunit(symbol(text))) is None:
        return None
    offset = (unit := parse(text)) and unit.offset and written.convert(0.0, _udunit("K")) == 0
    return None if offset else symbol(text)


def alternatives(unit: Unit) -> list[Unit]:
    """The field's other usual units that it converts to."""
    return [u for u in map(_defined, _USUAL) if u and u != unit and _bridge(unit, u)]


def _bridge(old: Unit, new: Unit) -> tuple[float, str] | None:
    if old.quantity == new.quantity:
        return 1.0, ""
    for pair, (factor, how) in _EQUIVALENTS.items():
        first, second = (getattr(_defined(name), "quantity", None) for name in pair)
        if {old.quantity, new.quantity} == {first, second}:
            return (factor if old.quantity == first else 1 / factor), how
    return None


def conversion(old: Unit, new: Unit) -> str | None:
    """The conversion in words, such as "from K to degC"; None if there is none."""
    bridge = _bridge(old, new)
    return bridge and f"from {old.symbol} to {new.symbol}{', ' * bool(bridge[1])}{bridge[1]}"


def ratio(old: Unit, new: Unit) -> float:
    """The factor that converts a difference or an sd."""
    return old.factor * (_bridge(old, new) or (math.nan,))[0] / new.factor


def convert(values: Any, old: Unit, new: Unit) -> Any:
    if old == new:
        return values
    if old.quantity != new.quantity:
        return values * ratio(old, new)
    return (values * old.factor + (old.offset - new.offset)) / new.factor


_ANGLES = r"dir|angle|lat|lon|bearing|heading|^w?dd?$|^wind$"
_WATER = r"rain|prec|prcp|snow|evap|^rr"
_TEMPERATURES = r"temp|dew|sst|^t_?(d|a|s|min|max|mean|avg|air|mp|2m?)?$"
# Endings that are a unit only where the rest of the heading says what is measured.
_IN_CONTEXT = {
    "k c f": (_TEMPERATURES, None),
    "m": (rf"elev|alt|height|hgt|depth|vis|dist|wave|{_WATER}", None),
    "in": (_WATER, "inch"),
    "ms": (r"wind|speed|spd|gust|^(u|v|ws|ff|tas)(_|\d|b?$)", "m s-1"),
    "rad deg degree degrees": (_ANGLES, None),
    "1 fraction proportion": ("$^", None),
}
_CONTEXT = {word: rule for words, rule in _IN_CONTEXT.items() for word in words.split()}
_WORD_START = re.compile(r"[_ ]+|(?<=[a-z])(?=[A-Z])")


def split_suffix(heading: str) -> tuple[str, str | None]:
    """Split a unit off the end of a heading, as in `wind_speed_kt` or `windSpeedKt`."""
    for gap in _WORD_START.finditer(heading, 1):
        stem, ending = heading[: gap.start()], heading[gap.end() :]
        spellings = ending, re.sub(r"(?i)_(per_)?", "/", ending)
        text = next(filter(is_usual, spellings), ending)
        context, meaning = _CONTEXT.get(ending.lower(), ("", None))
        if not (meaning or is_usual(text)) or not re.search(context, stem, re.IGNORECASE):
            continue
        unit = parse(meaning or text)
        level = re.search(r"[_ ]\d+$", stem) and not re.search(_WATER, stem, re.IGNORECASE)
        fraction = re.search(r"(tenths?|hundredths?|per)$", stem, re.IGNORECASE)
        if unit and not fraction and not (level and unit.quantity == "length"):
            return stem, meaning or text
    return heading, None
