"""One two-dimensional field from a dataset that follows CF, or nearly does, as WRF's output."""

from __future__ import annotations

import re
from typing import Any

import numpy as np

from vqc._core.notes import Notes
from vqc.errors import InputError
from vqc.io import units
from vqc.io.cells import HUGE
from vqc.io.columns import key, listed
from vqc.io.grids.choosing import FieldRequest, NoSingleField
from vqc.io.grids.dimensions import selection
from vqc.io.grids.vectors import components, note_turned, turned, x_axis
from vqc.io.libraries import xr
from vqc.io.netcdf import cf
from vqc.io.roles import tidy_name

_SURFACE = re.compile(
    r"(model)?(surface(altitude|geopotential|height)|altitude|elev(ation)?|oro(g|graphy)?|ter"
    r"|terrain(height)?|topo(graphy)?)|hsurf|hgtm|(hgt|z|geopotential(height)?)(surface|sfc)|(ph|f)is"
    r"|dem"
)
# These are the ground's only where they have no level.
_ANY_HEIGHT = {"z", "zs", "hgt", "gh", "alt", "height", "geopotential", "geopotentialheight"}
_LEVEL_WORDS = ("lev", "pres", "isobaric", "hybrid", "sigma", "bottomtop")
_MASKS = ["lsm", "landmask", "landseamask", "landbinarymask", "seabinarymask", "mask"]

Plane = tuple[str, str, str | None]  # latitude and longitude; or y, x and their grid mapping


def field_of(dataset: xr.Dataset, request: FieldRequest, notes: Notes) -> xr.DataArray | None:
    """The field requested, with its coordinates. None if a certain terrain is wanted and absent."""
    roles = cf.roles(dataset)
    planes = {str(n): plane for n in dataset.variables if (plane := _plane(dataset, n, roles))}
    flat = {str(n): axes for n in dataset.variables if (axes := _flat_axes(dataset, n, roles))}
    if unplaced := bool(flat and request.on_plane and not (planes and request.on_earth)):
        planes = flat
    if not planes:
        raise InputError(
            "it has no field on a two-dimensional grid of latitudes and longitudes, or with a "
            f"grid mapping. It holds {listed(dataset.variables)}."
            + " To put the stations on its x and y, give their `crs`."
            * bool(flat)
        )
    name = _chosen(dataset, list(planes), request)
    if name is None:
        return None
    first, second, mapping = planes[name]
    horizontal = _horizontal(dataset.variables[first], dataset.variables[second])
    others = [str(d) for d in dataset[name].dims if d not in horizontal]
    if request.terrain:
        index, valid = {d: [0] for d in others}, None
    else:
        index, valid = selection(dataset, name, others, request, notes)

    def loaded(name: str) -> xr.Variable:
        variable = dataset.variables[name]
        along = {d: index.get(str(d), [0]) for d in variable.dims if d not in horizontal}
        part = variable.to_base_variable().isel(
            {d: slice(min(at), max(at) + 1) for d, at in along.items()}
        )
        part = xr.Variable(part.dims, np.asarray(part.values, float))
        part = part.isel({d: np.subtract(at, min(at)) for d, at in along.items()})
        return part.where(abs(part) < HUGE).mean(list(along), skipna=False) if along else part

    lat, lon = loaded(first), loaded(second)
    if mapping and not unplaced:
        system = cf.reference_system(dataset[mapping], dataset[second])
        y, x = (cf.in_system_units(dataset[axis], system) for axis in (first, second))
        unit = re.sub("(?i)^(none|unknown)$", "", str(dataset[second].attrs.get("units", "")))
        known = cf.unit_of_axis(dataset[second]) or key(unit) in (
            "",
            key(system.axis_info[0].unit_name),
        )
        if system.is_projected and not known:
            raise InputError(f"its axis {second} is in {unit!r}, which is no known unit.")
        if system.is_projected and not unit:
            notes.add(
                "axis_unit_assumed",
                f"{second} and {first} state no unit, so the projection's was assumed.",
            )
        mesh = cf.unprojected(system, *np.meshgrid(x, y))
        lat, lon = (xr.Variable(lat.dims + lon.dims, values) for values in mesh)
    elif not unplaced and str(dataset[first].attrs.get("units")).startswith("rad"):
        lat, lon = (each.copy(data=np.degrees(each.values)) for each in (lat, lon))
    stated = dataset.variables[name].attrs
    attributes = {a: str(stated[a]) for a in ("units", "standard_name") if stated.get(a)}
    if unplaced:
        own_axes = {
            axis: (axis, own.values, {"units": dataset[source].attrs.get("units")})
            for axis, own, source in (("y", lat, first), ("x", lon, second))
        }
        values = loaded(name).transpose(*lat.dims, *lon.dims).values
        field = xr.DataArray(values, own_axes, ("y", "x"), name, attributes)
    else:
        field = xr.DataArray(loaded(name), {"lat": lat, "lon": lon}, name=name, attrs=attributes)
    curved = lat.ndim == 2 and np.ptp(lat.values, axis=0).any() and np.ptp(lat.values, axis=1).any()
    if curved and not unplaced and (pair := components(dataset, name)):
        across, order = x_axis(dataset, roles["X"], lat, lon)
        field, is_x = field.transpose(..., across), pair[0] == name
        parts = (each.transpose(*field.dims).values for each in (*map(loaded, pair), lat, lon))
        field = field.copy(data=turned(list(parts), order)[not is_x])
        field.attrs.pop("standard_name", None)
        note_turned(name, pair[is_x], is_x, notes)
    return field if valid is None else field.assign_coords(valid_time=valid)


def _names(variable: xr.DataArray) -> set[str]:
    return {key(str(variable.name)), key(str(variable.attrs.get("standard_name", "")))}


def _horizontal(first: xr.Variable, second: xr.Variable) -> list[Any]:
    """The two horizontal dimensions. WRF's positions also run along time, which comes first."""
    sizes = {**first.sizes, **second.sizes}
    return [name for name, size in sizes.items() if size > 1][-2:]


def _plane(dataset: xr.Dataset, name: Any, roles: dict[str, list[str]]) -> Plane | None:
    """The coordinates that place this variable, if it is a field."""
    field, variables = dataset.variables[name], dataset.variables
    position = name in roles["latitude"] + roles["longitude"] or tidy_name(name) in ("lat", "lon")
    if field.ndim < 2 or field.dtype.kind not in "fiub" or position:
        return None
    declared = str(field.attrs.get("coordinates", field.encoding.get("coordinates"))).split()

    def along(names: list[Any]) -> Any:
        fitting = [n for n in names if set() < set(variables[n].dims) <= set(field.dims)]
        return min(fitting, key=lambda n: n not in declared, default=None)

    def pair(firsts: list[Any], seconds: list[Any]) -> tuple[str, str] | None:
        first, second = along(firsts), along(seconds)
        whole = first and second and len(_horizontal(variables[first], variables[second])) == 2
        return (first, second) if whole else None

    def named(*words: str) -> list[Any]:
        return [n for n in variables if (tidy_name(str(n)) or key(str(n))) in words]

    mapping = _mapping(dataset, field)
    kind = mapping and variables[mapping].attrs.get("grid_mapping_name")
    true = pair(roles["latitude"], roles["longitude"])
    if true := true or pair(named("lat", "xlat"), named("lon", "xlong")):
        # Rotated axes may be labelled as true ones, but a rotated grid's true ones are no vectors.
        rotated = variables[true[0]].attrs.get("standard_name") == "grid_latitude"
        rotated |= kind == "rotated_latitude_longitude" and variables[true[0]].ndim == 1
        if not rotated:
            return *true, None
    axes = pair(roles["Y"], roles["X"]) or true or pair(named("y", "rlat"), named("x", "rlon"))
    if axes and mapping and variables[axes[0]].ndim == variables[axes[1]].ndim == 1:
        return *axes, mapping
    return None


def _flat_axes(dataset: xr.Dataset, name: Any, roles: dict[str, list[str]]) -> Plane | None:
    """Its y and x, if it is a field on axes that are no angles."""
    field, variables, axes = dataset.variables[name], dataset.variables, []
    position = name in roles["latitude"] + roles["longitude"] or tidy_name(name) in ("lat", "lon")
    for role, words in (("Y", ("y", "northing")), ("X", ("x", "easting"))):
        axes += [
            str(own)
            for own, axis in variables.items()
            if (own in roles[role] or key(str(own)) in words)
            and (axis.ndim == 1 and axis.size > 1 and axis.dims[0] in field.dims)
            and not str(axis.attrs.get("units")).lower().startswith(("deg", "rad"))
            and tidy_name(str(own)) is None
        ][:1]
    apart = len(axes) == 2 and variables[axes[0]].dims != variables[axes[1]].dims
    return (
        (axes[0], axes[1], None) if apart and field.dtype.kind in "fiub" and not position else None
    )


def _mapping(dataset: xr.Dataset, field: xr.Variable) -> str | None:
    stated = field.attrs.get("grid_mapping", field.encoding.get("grid_mapping"))
    if stated and (name := str(stated).split(":")[0].strip()) in dataset.variables:
        return name
    marks = {"grid_mapping_name", "crs_wkt"}
    found = [name for name, variable in dataset.variables.items() if marks & {*variable.attrs}]
    return str(found[0]) if len(found) == 1 else None


def _chosen(dataset: xr.Dataset, fields: list[str], request: FieldRequest) -> str | None:
    surface = [n for n in fields if any(map(_SURFACE.fullmatch, _names(dataset[n])))]
    ground = surface + [n for n in fields if _is_ground(dataset[n]) and n not in surface]
    if request.terrain:
        ground = [n for n in ground if key(n) != key(request.variable or "")]
        if ground or request.certain:
            return next(iter(ground), None)
    if (name := request.variable) is not None:
        found = [name] if name in fields else [n for n in fields if key(name) in _names(dataset[n])]
    else:
        rest = [n for n in fields if n not in ground and not _names(dataset[n]) & set(_MASKS)]
        found = [n for n in fields if n == "analysis"] or rest or ground or fields
    if len(found) != 1:
        problem = f"it has no field {name!r}" if name else "it has no single field"
        remedy = "Name the terrain orog" if request.terrain else request.remedy
        raise NoSingleField(f"{problem}. {remedy}. It holds {listed(fields, 200)}.")
    return found[0]


def _is_ground(field: xr.DataArray) -> bool:
    """Whether it is the ground: a height with no level, which does not change with time."""
    unit = units.parse(field.attrs.get("units", "m"))
    if not (_names(field) & _ANY_HEIGHT and unit and unit.quantity in ("length", "geopotential")):
        return False
    declared = str(field.attrs.get("coordinates", "")).split()
    if any(word in key(str(name)) for name in (*field.dims, *declared) for word in _LEVEL_WORDS):
        return False
    first, last = [field.variable[(at,) * (field.ndim - 2)].values for at in (0, -1)]
    return np.allclose(first, last, rtol=1e-3, atol=1, equal_nan=True)
