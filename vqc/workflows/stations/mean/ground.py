"""The height of the ground: from a terrain file, from the background's, or from the stations."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from vqc._core.notes import Notes
from vqc.errors import InputError
from vqc.io import units
from vqc.io.grids.choosing import FieldRequest
from vqc.io.libraries import xr
from vqc.spatial.interpolation import local_mean, with_holes_filled
from vqc.workflows.fields import FieldLike, field_at, field_in
from vqc.workflows.frames import Frame
from vqc.workflows.sites import HIGHEST, LOWEST, Sites

_UNLIKE_THE_STATIONS = 2500.0  # m; no model's smoothing does this, but a pressure level would


def load_terrain(
    source: FieldLike | None,
    background: Any,
    level: Any,
    stations: Sites,
    frame: Frame,
    notes: Notes,
) -> xr.DataArray | None:
    """Read the terrain in metres: the one given, or else that in the background's file."""
    if source is not None:
        terrain = field_in(frame, source, FieldRequest(terrain=True), notes)
        return None if terrain is None else _in_metres(terrain, notes)
    if level is None or isinstance(background, xr.DataArray) or np.isnan(stations.elevation).all():
        return None
    terrain = field_in(
        frame, background, FieldRequest(str(level.name), terrain=True, certain=True), notes
    )
    if terrain is None:
        return None
    terrain = _in_metres(terrain, notes)
    misfit = np.abs(field_at(terrain, stations) - stations.elevation)
    if np.isfinite(misfit).any() and np.nanmedian(misfit) > _UNLIKE_THE_STATIONS:
        notes.add(
            "not_the_terrain",
            f"{terrain.name} is far from the stations' elevations, so it is not the terrain.",
        )
        return None
    notes.add(
        "terrain_from_background", f"Took {terrain.name}, in the background's file, as the terrain."
    )
    return terrain


def _in_metres(terrain: xr.DataArray, notes: Notes) -> xr.DataArray:
    stated, metre = terrain.attrs.get("units"), units.parse("m")
    unit = units.parse(stated or "m")
    if not (unit and metre and unit.quantity in ("length", "geopotential")):
        raise InputError(
            f"The terrain, {terrain.name}, is in {stated}, so it is no height or geopotential."
        )
    heights = units.convert(terrain.to_numpy(), unit, metre)
    if not stated:
        notes.add(
            "terrain_unit_assumed",
            f"The terrain, {terrain.name}, states no unit, so it is taken to be in m.",
        )
    if (impossible := (heights > HIGHEST) | (heights < -11_100)).any():
        if impossible.mean() > 0.02 and not stated:
            raise InputError(
                f"The terrain, {terrain.name}, states no unit and reaches {np.nanmax(heights):g}, "
                "so it is not in metres. Give it a units attribute."
            )
        notes.add(
            "impossible_terrain",
            f"Took {impossible.sum():,} impossible height(s) of the terrain as missing.",
        )
        heights = np.where(impossible, np.nan, heights)
    if (heights < LOWEST).any():
        notes.add(
            "terrain_below_sea",
            f"Took {np.sum(heights < 0):,} terrain node(s) below sea level as the sea, 0 m.",
        )
        heights = np.maximum(heights, 0)
    if (missing := np.isnan(heights)).all():
        raise InputError(f"The terrain, {terrain.name}, is missing everywhere.")
    if missing.any():
        notes.add(
            "terrain_filled",
            f"Filled {missing.sum():,} missing node(s) of the terrain from those around.",
        )
        heights = with_holes_filled(heights)
    return terrain.copy(data=heights)


@dataclass(frozen=True)
class Ground:
    """The elevation of any place: the terrain's, or else that of the stations around it."""

    terrain: xr.DataArray | None
    stations: Sites  # those whose elevation is known

    def at(self, sites: Sites) -> np.ndarray:
        height = self._on_terrain(sites)
        if (unknown := np.isnan(height)).any():
            known, wanted = self.stations, sites.only(unknown)
            height[unknown] = local_mean(known.positions, known.elevation, wanted.positions)
        return height

    def filled(self, sites: Sites) -> Sites:
        elevation, unknown = sites.elevation.copy(), np.isnan(sites.elevation)
        if unknown.any():
            elevation[unknown] = self.at(sites.only(unknown))
        return sites._replace(elevation=elevation)

    def note_guesses(self, sites: Sites, noun: str, notes: Notes) -> None:
        """Count those with no elevation of their own or from the terrain."""
        lacking = sites.only(np.isnan(sites.elevation))
        if count := len(lacking.lat) and np.isnan(self._on_terrain(lacking)).sum():
            remedy = "For the real ground, pass `terrain`."
            notes.add(
                "elevations_guessed",
                f"{count:,} {noun}(s) got the elevation of the stations around them. "
                + (remedy if self.terrain is None else "They are outside the terrain."),
                count=int(count),
            )

    def _on_terrain(self, sites: Sites) -> np.ndarray:
        if self.terrain is None:
            return np.full(len(sites.lat), np.nan)
        return field_at(self.terrain, sites)
