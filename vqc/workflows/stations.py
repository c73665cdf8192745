"""From station reports to an analysis, its uncertainty and a verdict on each report."""

import math
import numbers
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any, Unpack

import jax
import numpy as np
import pandas as pd
import xarray as xr

from vqc.analysis.field import FieldAnalysis, analyse_field
from vqc.errors import ComputationError, InputError
from vqc.io.table import Reading
from vqc.minimisers.status import Status
from vqc.workflows.background import (
    FieldLike,
    Ground,
    StationBackground,
    check_offset,
    field_at,
    in_units_of,
    load_field,
    load_terrain,
)
from vqc.workflows.error_model import ErrorModel, QualityControl, require_positive
from vqc.workflows.grid import bounds_around, grid_within
from vqc.workflows.network import Network, read_network
from vqc.workflows.sites import Sites, elevation_column, read_sites
from vqc.workflows.station_outputs import Evaluator
from vqc.workflows.tables import (
    TableLike,
    about,
    as_table,
    file_name,
    provenance,
    reading_notes,
    with_own_headings,
)


@dataclass(frozen=True)
class StationAnalysis:
    """What `analyse_stations` returns.

    Attributes:
        field: `analysis`, `analysis_sd` and `background` on the grid, if one was asked for.
        points: The rows of `at`, with `analysis` and `analysis_sd`.
        report: Every input row, with `omb`, `oma`, `p_gross`, `weight` and `status`.
        history: The cost and the gradient's norm at each iteration.
        summary: Counts, the settings used, and `notes` on whatever was assumed or repaired.
    """

    field: xr.Dataset | None
    points: pd.DataFrame | None
    report: pd.DataFrame
    history: pd.DataFrame
    summary: dict[str, Any]


def analyse_stations(
    observations: TableLike,
    value: str,
    *,
    length_scale: float,
    background_sd: float,
    obs_sd: float,
    kernel: str = "gaussian",
    qc: QualityControl = "varqc",
    gross_probability: float = 0.05,
    gross_range: float | None = None,
    background: float | FieldLike | None = None,
    background_variable: str | None = None,
    select: Mapping[str, Any] | None = None,
    units: str | None = None,
    elevation: bool = True,
    terrain: FieldLike | None = None,
    vertical_gradient: float | None = None,
    vertical_scale: float = 1000.0,
    grid: float | None = None,
    bounds: Sequence[float] | None = None,
    at: TableLike | None = None,
    **reading: Unpack[Reading],
) -> StationAnalysis:
    """Analyse one column of station reports, with quality control.

    Args:
        observations: A file or a DataFrame with latitudes and longitudes.
        value: The column to analyse.
        length_scale: Of the background's errors, in km.
        gross_range: The width of the range over which gross errors are spread. By default, 12
            times the sd of a departure.
        background: A number, a field or a netCDF file. By default, the median.
        select: Which time, member or level of the background's file, as in `io.read_grid`.
        units: Of the values, where the file does not say, or is wrong.
        elevation: Allow for the stations' elevations, if they have any.
        terrain: The ground's height or geopotential, for the grid and the background.
        vertical_gradient: The change in value for each km of height. By default it is fitted.
        vertical_scale: Of the background's errors, in m.
        grid: The spacing in km of a grid to analyse onto.
        bounds: The grid's south, north, west and east. By default it covers the network.
        at: Points to analyse at.
        reading: Options of `io.read_table`.
    """
    model = ErrorModel(
        kernel,
        length_scale,
        background_sd,
        obs_sd,
        vertical_scale,
        qc,
        gross_probability,
        gross_range,
    )
    require_positive(grid, "grid")
    if bounds is not None and grid is None:
        raise InputError("--bounds needs --grid.")
    if isinstance(background, numbers.Real):
        background = float(background)
    for name, number in (("background", background), ("vertical-gradient", vertical_gradient)):
        if isinstance(number, float) and not math.isfinite(number):
            raise InputError(f"--{name} must be finite, not {number}.")
    notes: list[str] = []
    network = read_network(observations, value, elevation, notes, **reading)
    network.unit = units or network.unit
    level = _level(network, background, background_variable, select, notes)
    surface = load_terrain(terrain, background) if elevation else None
    prior = _fit_background(network, level, surface, vertical_gradient, notes)
    if prior.ground is None:
        model = replace(model, vertical_scale=None)
    if grid is not None and bounds is None:
        bounds = bounds_around(network.sites, grid, notes)
    mesh = None if grid is None or bounds is None else grid_within(bounds, grid)
    targets = None if at is None else _read_points(at, prior, notes, reading)

    sites = network.sites if prior.ground is None else prior.ground.filled(network.sites)
    omb = network.values - prior(sites)
    check_offset(omb, model.departure_sd, isinstance(level, xr.DataArray), notes)
    settings = {
        "observations": file_name(observations),
        "value": value,
        "units": network.unit,
        **asdict(model),
        "gross_range": model.plausible_range,
        "background": prior.level if isinstance(prior.level, float) else file_name(background),
        "background_variable": getattr(level, "name", None),
        "select": select,
        "terrain": file_name(terrain),
        "vertical_gradient": prior.gradient if prior.ground else None,
        "grid": grid,
        "bounds": None if bounds is None else list(bounds),
        "at": file_name(at),
        **reading,
    }
    record = provenance(settings, observations, background, terrain, at)
    with jax.enable_x64(True):
        fit = analyse_field(
            model.covariance(), model.coordinates(sites), omb, model.obs_sd, model.penalty()
        )
        if not fit.converged:
            raise ComputationError(
                f"The analysis did not converge ({Status(int(fit.status)).name}) in "
                f"{int(fit.iterations)} iterations. Check that the sds and the length scale suit "
                "the data: an --obs-sd far below --background-sd is the usual cause."
            )
        evaluate = Evaluator(fit, model, prior, network.unit, record, notes)
        field = None if mesh is None else evaluate.on_grid(mesh)
        points = None if targets is None else evaluate.at_points(*targets)
        history = pd.DataFrame(vars(jax.device_get(fit.history))).dropna().rename_axis("iteration")
        summary = _summary(network, fit, record["settings"], notes)
        return StationAnalysis(field, points, evaluate.report(network), history, summary)


def _level(
    network: Network,
    background: float | FieldLike | None,
    variable: str | None,
    select: Mapping[str, Any] | None,
    notes: list[str],
) -> float | xr.DataArray | None:
    if background is None or isinstance(background, float | int):
        if variable or select:
            raise InputError("--select and --background-variable need a --background file.")
        return background
    field = load_field(background, variable, select)
    network.leave_out(np.isnan(field_at(field, network.sites)), "outside the background")
    field, network.unit = in_units_of(network.values, network.unit, field, network.sites, notes)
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
        sites = ground.filled(sites)
    elif gradient or terrain is not None:
        notes.append("The stations have no elevations, so height is not allowed for.")
    return prior.with_fitted_level(sites, values) if level is None else prior


def _read_points(
    source: TableLike, prior: StationBackground, notes: list[str], reading: Reading
) -> tuple[pd.DataFrame, Sites]:
    missing = reading.get("missing", ())
    table = as_table(source, missing=missing)
    # The names given are the observations', and may be the points' too.
    headings = with_own_headings(table).columns
    if own := {new: old for new, old in (reading.get("columns") or {}).items() if old in headings}:
        table = as_table(source, missing=missing, columns=own)
    with about(table, "at"):
        heights = elevation_column(table) if prior.ground else None
        notes += reading_notes(table, "lat", "lon", heights)
        sites = read_sites(table, np.ones(len(table), bool), heights, notes)
        if not sites.placed.any():
            raise InputError("no row has a position.")
    return table, sites


def _summary(
    network: Network, fit: FieldAnalysis, settings: dict[str, Any], notes: list[str]
) -> dict[str, Any]:
    accepted = np.asarray(fit.p_gross) <= 0.5
    if accepted.mean() < 0.75:
        notes.append(
            f"{1 - accepted.mean():.0%} of the observations were rejected. If they are not that "
            "bad, raise --obs-sd or --background-sd, or shorten --length-scale."
        )

    def rms(values: Any) -> float | None:
        kept = np.asarray(values)[accepted]
        return float(np.sqrt(np.mean(kept**2))) if kept.size else None

    return {
        "rows": len(network.table),
        "accepted": int(accepted.sum()),
        "rejected": int((~accepted).sum()),
        "left_out": network.left_out,
        "rms_omb": rms(fit.omb),
        "rms_oma": rms(fit.oma),
        "converged": bool(fit.converged),
        "iterations": int(fit.iterations),
        "method": fit.method,
        "settings": settings,
        "notes": notes,
    }
