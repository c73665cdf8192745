"""Station reports set against their background."""

import functools
import math
import numbers
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from vqc.errors import InputError
from vqc.io.grids.choosing import Request
from vqc.io.grids.reader import find_field
from vqc.io.table import Reading
from vqc.workflows.fields import FieldLike, field_at
from vqc.workflows.sites import Sites
from vqc.workflows.stations.agreement import in_units_of, note_age
from vqc.workflows.stations.background import StationBackground
from vqc.workflows.stations.ground import Ground, load_terrain
from vqc.workflows.stations.network import Network, read_network
from vqc.workflows.stations.settings import Surroundings
from vqc.workflows.tables import TableLike


@dataclass(frozen=True)
class Departures:
    network: Network
    prior: StationBackground
    sites: Sites  # of the usable rows, each with an elevation if any has one
    level_is_fitted: bool

    @functools.cached_property
    def omb(self) -> np.ndarray:
        return self.network.values - self.prior(self.sites)

    def adjusted(self, gradient: float | None) -> "Departures":
        prior = self.prior if gradient is None else replace(self.prior, gradient=gradient)
        if self.level_is_fitted:
            prior = replace(prior, level=0.0).with_fitted_level(self.sites, self.network.values)
        return replace(self, prior=prior)


def read_departures(
    observations: TableLike,
    value: str,
    around: Surroundings,
    gradient: float | None,
    notes: list[str],
    reading: Reading,
    apart: Sequence[str] = (),
) -> Departures:
    background = around.background
    if isinstance(background, numbers.Real) and not math.isfinite(background := float(background)):
        raise InputError(f"`background` must be finite, not {background}.")
    network = read_network(observations, value, around.elevation, notes, **reading)
    network.unit = around.units
    network.check_one_field([*apart, *around.pooled], notes)
    level = _level(network, background, around.background_variable, around.select, notes)
    terrain = None
    if around.elevation:
        terrain = load_terrain(around.terrain, background, level, network.sites, notes)
    prior = _fit_background(network, level, terrain, gradient, notes)
    sites = network.sites if prior.ground is None else prior.ground.filled(network.sites)
    return Departures(network, prior, sites, level is None).adjusted(None)


def _level(
    network: Network,
    background: float | FieldLike | None,
    variable: str | None,
    select: Mapping[str, Any] | None,
    notes: list[str],
) -> float | xr.DataArray | None:
    if background is None or isinstance(background, float | int):
        if variable or select:
            raise InputError("`select` and `background_variable` need a `background` file.")
        return background
    time = network.time
    field = find_field(background, Request(variable, select or {}, time), notes)
    assert field is not None
    note_age(field, time, notes)
    there = field_at(field, network.sites)
    network.leave_out(np.isnan(there), "outside the background")
    if field.isnull().any():
        masked = field_at(field.isnull().astype(float), network.sites) > 1e-9
        if masked.any():
            notes.append(
                f"{masked.sum():,} station(s) are beside missing nodes of the background, so they "
                "take it from the other nodes beside them."
            )
    there = there[~np.isnan(there)]
    field, network.unit = in_units_of(
        network.column, network.values, network.unit, field, there, notes
    )
    return field


def _fit_background(
    network: Network,
    level: float | xr.DataArray | None,
    terrain: xr.DataArray | None,
    gradient: float | None,
    notes: list[str],
) -> StationBackground:
    sites, values = network.sites, network.values
    known = ~np.isnan(sites.elevation)
    prior = StationBackground(0.0 if level is None else level, None)
    if known.any():
        ground = Ground(terrain, sites.only(known))
        prior = replace(prior, ground=ground, gradient=gradient or 0.0)
        if gradient is None:
            prior = prior.with_fitted_gradient(sites.only(known), values[known])
        if count := (~known).sum():
            source = "its neighbours" if terrain is None else "the terrain"
            notes.append(f"{count:,} station(s) have no elevation. Each got that of {source}.")
    elif gradient or terrain is not None:
        notes.append("The stations have no elevations, so height is not allowed for.")
    return prior
