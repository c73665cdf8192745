"""The units that files name, and conversion between those of one quantity."""

import math
import re
from typing import Any, NamedTuple


class Unit(NamedTuple):
    """value in the base unit = value · factor + offset."""

    symbol: str  # as CF writes it
    quantity: str
    factor: float = 1.0
    offset: float = 0.0


_SPELLINGS = {
    Unit("K", "temperature"): "k kelvin kelvins degk degreek degreesk degreeskelvin",
    Unit("degC", "temperature", 1, 273.15): (
        "c ℃ celsius degc degreec degreesc degcelsius degreecelsius degreescelsius"
    ),
    Unit("degF", "temperature", 5 / 9, 459.67 * 5 / 9): (
        "f ℉ fahrenheit degf degreef degreesf degreefahrenheit degreesfahrenheit"
    ),
    Unit("Pa", "pressure"): "pa pascal pascals",
    Unit("hPa", "pressure", 100): "hpa hectopascal hectopascals mb mbar millibar millibars",
    Unit("kPa", "pressure", 1000): "kpa",
    Unit("m", "length"): "m metre metres meter meters masl mamsl gpm",
    Unit("km", "length", 1000): "km kilometre kilometres kilometer kilometers",
    Unit("cm", "length", 0.01): "cm",
    Unit("mm", "length", 0.001): "mm",
    Unit("ft", "length", 0.3048): "ft foot feet",
    Unit("m s-1", "speed"): "m/s ms-1 ms⁻¹ mps meters/second metres/second",
    Unit("km h-1", "speed", 1 / 3.6): "km/h kmh kph kmh-1",
    Unit("knot", "speed", 1852 / 3600): "kt kts kn knot knots",
    Unit("mile h-1", "speed", 0.44704): "mph",
    Unit("m2 s-2", "geopotential"): "m2/s2 m2s-2",
    Unit("1", "fraction"): "1 fraction",
    Unit("%", "fraction", 0.01): "% percent",
    Unit("degree", "angle"): (
        "deg degree degrees degn degreenorth degreesnorth dege degreeeast degreeseast"
    ),
    Unit("radian", "angle", 180 / math.pi): "rad radian radians",
}
_UNITS = {word: unit for unit, words in _SPELLINGS.items() for word in words.split()}


def parse(text: str | None) -> Unit | None:
    """The unit meant, if it is a known one."""
    return _UNITS.get(re.sub(r"[\s_.^*]", "", re.sub("[°º]", "deg", (text or "").lower())))


def convert(values: Any, old: Unit, new: Unit) -> Any:
    if old == new:
        return values
    return (values * old.factor + (old.offset - new.offset)) / new.factor
