"""From station reports to an analysis, its uncertainty and a verdict on each report."""

import math
import os
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from typing import Any, NamedTuple, Unpack, cast

import jax
import numpy as np
import pandas as pd
import xarray as xr

from vqc._pytree import record
from vqc.costs.penalties import GrossError
from vqc.errors import ComputationError, InputError
from vqc.fields.analysis import FieldAnalysis, analyse_field
from vqc.io import times
from vqc.io.source import PathLike
from vqc.io.table import Reading
from vqc.io.units import parse as parse_unit
from vqc.minimisers.status import Status
from vqc.quality import local_errors
from vqc.quality.analysis import CHECKS, analyse_accepted, decide
from vqc.spatial.grid import bounds_around, grid_within
from vqc.theory.corrected import CorrectedField
from vqc.workflows.arithmetic import computing
from vqc.workflows.fields import FieldLike
from vqc.workflows.sites import Sites, elevation_column, read_sites
from vqc.workflows.stations.agreement import check_offset
from vqc.workflows.stations.background import StationBackground
from vqc.workflows.stations.covariance import QualityControl, StationCovariance
from vqc.workflows.stations.departures import Departures, read_departures
from vqc.workflows.stations.layers import REPEATS
from vqc.workflows.stations.network import Network
from vqc.workflows.stations.outputs import Evaluator
from vqc.workflows.stations.settings import Given, Method, Scheme, Surroundings, Wanted, grouped
from vqc.workflows.stations.statistics import learn, readable
from vqc.workflows.tables import (
    TableLike,
    about,
    as_table,
    file_name,
    provenance,
    reading_beside,
    reading_notes,
)


@record
class StationAnalysis:
    """What `analyse_stations` returns.

    Attributes:
        field: `analysis`, `analysis_sd` and `background` on the grid, if one was asked for.
        points: The rows of `at`, with `analysis` and `analysis_sd`.
        report: Every input row, with `omb`, `oma`, `p_gross`, `weight` and `status`.
        history: The cost and the gradient's norm at each iteration.
        covariance: The error statistics, as given or as tuned.
        summary: Counts, the settings used, and `notes` on whatever was assumed or repaired.
    """

    field: xr.Dataset | None
    points: pd.DataFrame | None
    report: pd.DataFrame
    history: pd.DataFrame
    covariance: StationCovariance
    summary: dict[str, Any]


def analyse_stations(
    observations: TableLike,
    value: str,
    *,
    covariance: StationCovariance | PathLike | None = None,
    length_scale: float | None = None,
    background_sd: float | None = None,
    obs_sd: float | None = None,
    kernel: str | None = None,
    method: Method = "variational",
    radii: Sequence[float] | None = None,
    qc: QualityControl = "varqc",
    local_obs_sd: bool = False,
    gross_probability: float | None = None,
    gross_range: float | None = None,
    background: float | FieldLike | None = None,
    background_variable: str | None = None,
    select: Mapping[str, Any] | None = None,
    units: str | None = None,
    elevation: bool = True,
    terrain: FieldLike | None = None,
    vertical_gradient: float | None = None,
    vertical_scale: float | None = None,
    grid: float | None = None,
    bounds: Sequence[float] | None = None,
    at: TableLike | None = None,
    pool: str | Sequence[str] = (),
    **reading: Unpack[Reading],
) -> StationAnalysis:
    """Analyse one column of station reports, with quality control.

    Whichever error statistics are not given are tuned to the reports.

    Args:
        observations: A file or a DataFrame with latitudes and longitudes.
        value: The column to analyse.
        covariance: All the statistics at once, from `tune_stations` or its file.
        length_scale: Of the background's errors, in km.
        kernel: By default "gaussian" if the length scale is given, and "matern32" if not.
        method: Or successive correction, of the reports that quality control accepts.
        radii: Of its passes, in km. By default they are tuned, by their theoretical error.
        local_obs_sd: Raise the reports' sd where their neighbours fit badly, as in mountains.
        gross_range: The width of the range over which gross errors are spread.
        background: A number, a field, or a netCDF, GRIB or GeoTIFF file. By default, the median.
        select: Which time, member or level of the background's file, as in `io.read_grid`. The
            time is by default that of the observations.
        units: Of the values, where the file does not say, or is wrong.
        elevation: Allow for the stations' elevations, if they have any.
        terrain: The ground's height or geopotential, for the grid and the background.
        vertical_gradient: The change in value for each km of height.
        vertical_scale: Of the background's errors, in m.
        grid: The spacing in km of a grid to analyse onto.
        bounds: The grid's south, north, west and east. By default it covers the network.
        at: Points to analyse at.
        pool: Columns whose layers, such as times or sensors, are to be taken as one field.
        reading: Options of `io.read_table`.
    """
    arguments, notes = dict(locals()), list[str]()
    given, around = grouped(Given, arguments), grouped(Surroundings, arguments)
    scheme, wanted = grouped(Scheme, arguments), grouped(Wanted, arguments)

    in_a_file = isinstance(covariance, str | os.PathLike)
    stored: Any = StationCovariance.read(cast(PathLike, covariance)) if in_a_file else covariance
    apart = [stored.groups.column] if stored and stored.groups and not given.obs_sd else []
    data = read_departures(observations, value, around, vertical_gradient, notes, reading, apart)
    targets = _targets(wanted, data, notes, reading)
    model, tuned = _statistics(stored, given, data, notes)
    data = data.adjusted(model.vertical_gradient)
    network, prior = data.network, data.prior
    settings = {
        "observations": file_name(observations),
        "value": value,
        "units": network.unit,
        "covariance": file_name(covariance),
        **model.settings(),
        "tuned": tuned,
        "method": method,
        "qc": qc,
        "local_obs_sd": local_obs_sd or None,
        **around.settings(),
        **({} if isinstance(prior.level, xr.DataArray) else {"background": prior.level}),
        "grid": grid,
        "bounds": targets.bounds,
        "at": file_name(at),
        **reading,
    }
    record = provenance(settings, observations, background, terrain, at, covariance)
    with computing():
        fit, lonely = _check_and_solve(scheme, model, data)
        analysed: FieldAnalysis | CorrectedField = fit
        if method != "variational":
            sites = targets.nodes or targets.sites or data.sites
            analysed = CorrectedField.of(fit, method, radii, _sample(sites, model, prior))
            fit = analysed.applied_to(fit)
            record["settings"] |= analysed.settings()

        label = Evaluator(fit, analysed, model, prior, network, record, notes)
        field = targets.mesh and label.on_grid(targets.mesh, targets.nodes)
        points = targets.sites and label.at_points(targets.table, targets.sites)
        history = pd.DataFrame(vars(jax.device_get(fit.history))).dropna().rename_axis("iteration")
        summary = _summary(network, fit, lonely, record["settings"], notes)
        return StationAnalysis(field, points, label.report(lonely), history, model, summary)


class _Targets(NamedTuple):
    bounds: list[float] | None
    mesh: Any
    nodes: Any
    table: Any
    sites: Any


def _targets(wanted: Wanted, data: Departures, notes: list[str], reading: Reading) -> _Targets:
    bounds = None if wanted.bounds is None else list(wanted.bounds)
    mesh = nodes = table = sites = None
    if wanted.grid is not None:
        if bounds is None:
            stations = data.network.sites
            bounds, strays = bounds_around(*stations[:2], stations.positions, wanted.grid)
            if strays:
                notes.append(
                    f"{strays:,} far-away station(s) did not set the grid's extent. To cover "
                    "them, pass `bounds`."
                )
        mesh = grid_within(bounds, wanted.grid)
        lat, lon = mesh.nodes
        nodes = Sites(lat, lon, np.full(lat.shape, np.nan))
    if wanted.at is not None:
        table = as_table(wanted.at, **reading_beside(wanted.at, reading))
        with about(table, "at"):
            heights = elevation_column(table) if data.prior.ground else None
            notes += reading_notes(table, "lat", "lon", heights)
            sites = read_sites(table, np.ones(len(table), bool), heights, notes)
            if not sites.placed.any():
                raise InputError("no row has a position.")
        _note_other_times(table, data.network, notes)
    return _Targets(bounds, mesh, nodes, table, sites)


def _note_other_times(points: pd.DataFrame, network: Network, notes: list[str]) -> None:
    wanted = times.of_rows(points)
    time = None if wanted is None else network.time
    if time is not None and (other := ((wanted - time).abs() > REPEATS).sum()):
        notes.append(f"{other:,} point(s) are of other times, but get the field of {time}.")


def _statistics(
    source: StationCovariance | None, given: Given, data: Departures, notes: list[str]
) -> tuple[StationCovariance, list[str] | None]:
    """From a file, as given, or tuned; and the names of those that were tuned."""
    model = None if source is None else _from_file(source, given, data, notes)
    # A tuned sd would grow to cover a difference of units, so the check comes first.
    stated = given.background_sd and math.hypot(given.background_sd, given.obs_sd or 0)
    gridded = isinstance(data.prior.level, xr.DataArray)
    check_offset(data.omb, model.departure_sd if model else stated, gridded, notes)
    model, tuning = (model, None) if model else learn(data, given, notes)
    if tuning is None:
        return model, None
    if held := tuning.at_bounds:
        notes.append(f"The tuning reached a bound for {readable(', '.join(held))}. See `vqc tune`.")
    unset = (name for name, value in asdict(given).items() if value is None and name != "kernel")
    return model, [name for name in unset if model.settings()[name] is not None]


def _check_and_solve(
    scheme: Scheme, model: StationCovariance, data: Departures
) -> tuple[FieldAnalysis, np.ndarray]:
    """The analysis, and which reports a buddy check had nothing to compare with."""
    with about(data.network.table, "observations"):
        sd = model.obs_sds(data.network.rows)
    reports = model.background_kernel(), model.coordinates(data.sites), data.omb
    gross, lonely = cast(GrossError, model.penalty("varqc")), np.zeros(len(sd), bool)
    if scheme.local_obs_sd:
        sd = local_errors.local_obs_sd(*reports, sd, gross)
    if scheme.qc in CHECKS:
        decided = decide(scheme.qc, *reports, sd, gross)
        fit, lonely = (
            analyse_accepted(*reports, sd, decided),
            getattr(decided, "no_buddies", lonely),
        )
    else:
        fit = analyse_field(*reports, sd, model.penalty(scheme.qc))
    if not fit.converged:
        raise ComputationError(
            f"The analysis did not converge ({Status(int(fit.status)).name}) in "
            f"{int(fit.iterations)} iterations. Check that the sds and the length scale suit "
            "the data: an `obs_sd` far below `background_sd` is the usual cause."
        )
    return fit, lonely


def _sample(sites: Sites, model: StationCovariance, prior: StationBackground) -> np.ndarray:
    """The coordinates of enough of them to tune for."""
    sites = sites.only(np.random.default_rng(0).permutation(np.flatnonzero(sites.placed))[:3000])
    return model.coordinates(sites if prior.ground is None else prior.ground.filled(sites))


def _from_file(
    source: StationCovariance, given: Given, data: Departures, notes: list[str]
) -> StationCovariance:
    model = given.over(source)
    theirs, ours = parse_unit(model.units), parse_unit(data.network.unit)
    if theirs and ours and (theirs.quantity, theirs.factor) != (ours.quantity, ours.factor):
        raise InputError(
            f"The covariance is in {model.units}, and the values in {data.network.unit}."
        )
    if bool(theirs) != bool(ours):
        lacking = "values state" if theirs else "covariance states"
        notes.append(f"The {lacking} no unit, so {model.units or data.network.unit} was assumed.")
    if data.prior.ground is None and (model.is_vertical or model.vertical_gradient):
        notes.append("There are no elevations, so the covariance's vertical parts are not used.")
        return model.flattened()
    if data.prior.ground is not None and model.vertical_gradient is None:
        return model.model_copy(update={"vertical_gradient": data.prior.gradient})
    return model


def _summary(
    network: Network,
    fit: FieldAnalysis,
    lonely: np.ndarray,
    settings: dict[str, Any],
    notes: list[str],
) -> dict[str, Any]:
    accepted = np.asarray(fit.p_gross) <= 0.5
    if accepted.mean() < 0.75:
        notes.append(
            f"{1 - accepted.mean():.0%} of the observations were rejected. If they are not that "
            "bad, raise `obs_sd` or `background_sd`, or shorten `length_scale`."
        )

    def rms(values: Any) -> float | None:
        kept = np.asarray(values)[accepted]
        return float(np.sqrt(np.mean(kept**2))) if kept.size else None

    return {
        "rows": len(network.table),
        "accepted": int((accepted & ~lonely).sum()),
        **({"no_buddies": int((accepted & lonely).sum())} if settings["qc"] == "buddy" else {}),
        "rejected": int((~accepted).sum()),
        "left_out": network.left_out,
        "units": network.unit,
        "rms_omb": rms(fit.omb),
        "rms_oma": rms(fit.oma),
        "converged": bool(fit.converged),
        "iterations": int(fit.iterations),
        "solver": fit.method,
        "settings": settings,
        "notes": notes,
    }
