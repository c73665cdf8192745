"""What variables are by the CF conventions. cf-xarray finds them, and pyproj unprojects them."""

from __future__ import annotations

import re
import warnings
from typing import Any

import numpy as np

from vqc.errors import InputError
from vqc.io import units
from vqc.io.columns import key
from vqc.io.libraries import xr

_CONES = ("lambert_conformal_conic", "albers_conical_equal_area")
_FALSE_ORIGIN = {"false_easting", "false_northing"}
_FARTHEST_ORIGIN = 7e7  # m; the easting of the last Gauss–Krüger zone starts with 60


def roles(dataset: xr.Dataset) -> dict[str, list[str]]:
    """The names of each of latitude, longitude, time, vertical, X, Y, Z and T, in file order."""
    import cf_xarray  # noqa: F401  It adds `.cf`, and takes a tenth of a second.

    bounds = {variable.attrs.get("bounds") for variable in dataset.variables.values()}
    # The library looks among coordinates alone, and many files declare none.
    bare = xr.Dataset(
        coords={
            name: xr.Variable((), 0, _identifying(variable.attrs))
            for name, variable in dataset.variables.items()
            if name not in bounds
        }
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        found = bare.cf.coordinates | bare.cf.axes
    names = ("latitude", "longitude", "time", "vertical", "X", "Y", "Z", "T")
    return {role: [str(n) for n in bare.coords if n in found.get(role, [])] for role in names}


def _identifying(attributes: dict[Any, Any]) -> dict[str, str]:
    wanted = ("standard_name", "long_name", "units", "axis", "positive", "_CoordinateAxisType")
    found = {name: str(attributes[name]).strip() for name in wanted if name in attributes}
    spelt = key(found.get("units", ""))  # files write "degrees north" and "Degrees_East" too
    for direction in ("north", "east"):
        if spelt in (f"degree{direction}", f"degrees{direction}"):
            found["units"] = f"degrees_{direction}"
    if found.get("standard_name", "").startswith("grid_"):  # rotated, whatever its other labels
        return {"standard_name": found["standard_name"]}
    return found


def words(attribute: Any) -> list[str]:
    """The items of an attribute, whether an array or text with spaces or commas."""
    return re.findall(r"[^\s,]+", " ".join(map(str, np.ravel(attribute))))


def reference_system(mapping: xr.DataArray, axis: xr.DataArray) -> Any:
    """pyproj's CRS for a grid mapping variable, and the projection's x axis."""
    import pyproj

    attributes = dict(mapping.attrs)
    # With one parallel, pyproj would move the origin to it, or take the equator for the second.
    placed = {"standard_parallel", "latitude_of_projection_origin"} <= attributes.keys()
    if placed and attributes.get("grid_mapping_name") in _CONES:
        attributes["standard_parallel"] = ",".join((words(attributes["standard_parallel"]) * 2)[:2])
    try:
        system = pyproj.CRS.from_cf(attributes)
        # These are in the axes' unit (CF, table F.1), and pyproj takes them as metres.
        names = sorted(_FALSE_ORIGIN & attributes.keys())
        stated = xr.DataArray(np.ravel([attributes[name] for name in names]), attrs=axis.attrs)
        offsets = in_system_units(stated, system)
        plausible = (np.abs(offsets) < _FARTHEST_ORIGIN).all()  # or else they are metres after all
        if not plausible or np.array_equal(offsets, stated):
            return system
        return pyproj.CRS.from_cf(attributes | dict(zip(names, offsets, strict=True)))
    except (pyproj.exceptions.CRSError, KeyError, ValueError, TypeError) as error:
        detail = f"it lacks {error}" if isinstance(error, KeyError) else str(error)[:100]
        raise InputError(
            f"its grid mapping {mapping.name} cannot be read ({detail}). Add true latitudes and "
            "longitudes to the file."
        ) from None


def grid_mapping(system: Any, unit: str | None) -> dict[str, Any]:
    """The attributes of a grid mapping variable, for axes in this unit."""
    attributes = system.to_cf()
    one = in_system_units(xr.DataArray([1.0], attrs={"units": unit}), system)[0]
    return attributes | {name: attributes[name] / one for name in _FALSE_ORIGIN & attributes.keys()}


def is_in_degrees(system: Any) -> bool:
    """Whether its axes are true longitude and latitude: not rotated, in grads, or from Paris."""
    degrees = np.isclose(system.axis_info[0].unit_conversion_factor, np.radians(1))
    plain = system.is_geographic and not system.is_derived
    return bool(plain and degrees and not system.prime_meridian.longitude)


def unit_of_axis(axis: xr.DataArray) -> units.Unit | None:
    return units.parse_among_words(axis.attrs.get("units"), "length")


def in_system_units(axis: xr.DataArray, system: Any) -> np.ndarray:
    """An axis in its projection's unit. It may be given in km, or by a satellite in radians."""
    values, unit = axis.to_numpy().astype(float), unit_of_axis(axis)
    if not system.is_projected or unit is None:
        return values
    if unit.quantity == "angle":
        height = system.to_cf().get("perspective_point_height", np.nan)
        return np.radians(values * unit.factor) * height
    return values * unit.factor / system.axis_info[0].unit_conversion_factor


def unprojected(system: Any, x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """True latitudes and longitudes."""
    lon, lat = _to_degrees(system).transform(x, y)
    return lat, lon


def projected(system: Any, lat: np.ndarray, lon: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """x and y, in the system's own unit."""
    return _to_degrees(system).transform(lon, lat, direction="INVERSE")


def _to_degrees(system: Any) -> Any:
    """The transformer to longitude and latitude. A model's sphere keeps its own datum."""
    import pyproj

    true = system.source_crs if system.is_derived and not system.is_projected else system
    if true.ellipsoid is None:
        raise InputError(f"its coordinate system, {system.name}, is not tied to the Earth.")
    spherical = true.ellipsoid.semi_major_metre == true.ellipsoid.semi_minor_metre
    own = (spherical or not system.is_projected) and is_in_degrees(true.geodetic_crs)
    target = true.geodetic_crs if own else pyproj.CRS(4326)
    try:
        return pyproj.Transformer.from_crs(system, target, always_xy=True)
    except pyproj.exceptions.ProjError:
        raise InputError(f"its coordinate system, {system.name}, cannot be unprojected.") from None
