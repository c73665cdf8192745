"""From station reports to an analysis, its uncertainty and a verdict on each report."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from typing import Any, Literal, Unpack, get_args

import jax
import numpy as np
import pandas as pd
import xarray as xr

from vqc._arrays import one_of
from vqc.errors import ComputationError, InputError
from vqc.fields.analysis import FieldAnalysis
from vqc.io.source import PathLike
from vqc.io.table import Reading
from vqc.io.units import parse as parse_unit
from vqc.minimisers.status import Status
from vqc.workflows.arithmetic import computing
from vqc.workflows.grid import bounds_around, grid_within
from vqc.workflows.sites import Sites, elevation_column, read_sites
from vqc.workflows.stations.background import (
    FieldLike,
    StationBackground,
    check_offset,
)
from vqc.workflows.stations.correction import CorrectedField
from vqc.workflows.stations.covariance import QualityControl, StationCovariance
from vqc.workflows.stations.departures import Departures, Surroundings, read_departures
from vqc.workflows.stations.network import Network
from vqc.workflows.stations.outputs import Evaluator
from vqc.workflows.stations.quality import controlled_analysis
from vqc.workflows.stations.statistics import Given, learn, readable, require_positive
from vqc.workflows.tables import (
    TableLike,
    about,
    as_table,
    file_name,
    provenance,
    reading_beside,
    reading_notes,
)

Method = Literal["variational", "cressman", "barnes"]


@dataclass(frozen=True)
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
        background: A number, a field or a netCDF file. By default, the median.
        select: Which time, member or level of the background's file, as in `io.read_grid`.
        units: Of the values, where the file does not say, or is wrong.
        elevation: Allow for the stations' elevations, if they have any.
        terrain: The ground's height or geopotential, for the grid and the background.
        vertical_gradient: The change in value for each km of height.
        vertical_scale: Of the background's errors, in m.
        grid: The spacing in km of a grid to analyse onto.
        bounds: The grid's south, north, west and east. By default it covers the network.
        at: Points to analyse at.
        reading: Options of `io.read_table`.
    """
    given = Given(
        kernel,
        length_scale,
        background_sd,
        obs_sd,
        vertical_scale,
        vertical_gradient,
        gross_probability,
        gross_range,
    )
    one_of(qc, "--qc", get_args(QualityControl))
    one_of(method, "--method", get_args(Method))
    if radii is not None and method == "variational":
        raise InputError("--radii needs --method cressman or barnes.")
    for radius in [] if radii is None else radii:
        require_positive(radius, "radii")
    require_positive(grid, "grid")
    if bounds is not None and grid is None:
        raise InputError("--bounds needs --grid.")
    notes: list[str] = []
    around = Surroundings(background, background_variable, select, units, elevation, terrain)
    data = read_departures(observations, value, around, vertical_gradient, notes, reading)
    network, gridded = data.network, isinstance(data.prior.level, xr.DataArray)
    if grid is not None and bounds is None:
        bounds = bounds_around(network.sites, grid, notes)
    mesh = None if grid is None or bounds is None else grid_within(bounds, grid)
    targets = None if at is None else _read_points(at, data.prior, notes, reading)

    model = None if covariance is None else _from_file(covariance, given, data, notes)
    # A tuned sd would grow to cover a difference of units, so the check comes first.
    expected = (
        model.departure_sd if model else background_sd and math.hypot(background_sd, obs_sd or 0)
    )
    check_offset(data.omb, expected, gridded, notes)
    model, tuning = (model, None) if model else learn(data, given, notes)
    if tuning and (held := tuning.at_bounds):
        notes.append(f"The tuning reached a bound for {readable(', '.join(held))}. See `vqc tune`.")
    data = data.adjusted(model.vertical_gradient)
    prior = data.prior
    settings = {
        "observations": file_name(observations),
        "value": value,
        "units": network.unit,
        "covariance": file_name(covariance),
        **model.settings(),
        "tuned": tuning
        and [
            name
            for name, set_to in asdict(given).items()
            if set_to is None and name != "kernel" and model.settings()[name] is not None
        ],
        "method": method,
        "qc": qc,
        "local_obs_sd": local_obs_sd or None,
        **around.settings(),
        **({} if gridded else {"background": prior.level}),
        "grid": grid,
        "bounds": None if bounds is None else list(bounds),
        "at": file_name(at),
        **reading,
    }
    record = provenance(settings, observations, background, terrain, at, covariance)
    with about(network.table, "observations"):
        sds = model.obs_sds(network.rows)
    with computing():
        places = model.coordinates(data.sites)
        fit, lonely = controlled_analysis(model, places, data.omb, sds, qc, local_obs_sd)
        if not fit.converged:
            raise ComputationError(
                f"The analysis did not converge ({Status(int(fit.status)).name}) in "
                f"{int(fit.iterations)} iterations. Check that the sds and the length scale suit "
                "the data: an --obs-sd far below --background-sd is the usual cause."
            )
        analysed: FieldAnalysis | CorrectedField = fit
        if method != "variational":
            wanted = mesh.sites if mesh else targets[1] if targets else data.sites
            analysed = CorrectedField.of(fit, method, radii, _sample(wanted, model, prior))
            fit = analysed.applied_to(fit)
            record["settings"] |= analysed.settings()
        evaluate = Evaluator(fit, analysed, model, prior, network.unit, record, notes)
        field = None if mesh is None else evaluate.on_grid(mesh)
        points = None if targets is None else evaluate.at_points(*targets)
        history = pd.DataFrame(vars(jax.device_get(fit.history))).dropna().rename_axis("iteration")
        summary = _summary(network, fit, lonely, record["settings"], notes)
        return StationAnalysis(
            field, points, evaluate.report(network, lonely), history, model, summary
        )


def _sample(sites: Sites, model: StationCovariance, prior: StationBackground) -> np.ndarray:
    """The coordinates of enough of them to tune for."""
    sites = sites.only(np.random.default_rng(0).permutation(np.flatnonzero(sites.placed))[:3000])
    return model.coordinates(sites if prior.ground is None else prior.ground.filled(sites))


def _from_file(
    source: StationCovariance | PathLike, given: Given, data: Departures, notes: list[str]
) -> StationCovariance:
    model = given.over(
        source if isinstance(source, StationCovariance) else StationCovariance.read(source)
    )
    theirs, ours = parse_unit(model.units), parse_unit(data.network.unit)
    if theirs and ours and (theirs.quantity, theirs.factor) != (ours.quantity, ours.factor):
        raise InputError(
            f"The covariance is in {model.units}, and the values in {data.network.unit}."
        )
    if data.prior.ground is None and (model.is_vertical or model.vertical_gradient):
        notes.append("There are no elevations, so the covariance's vertical parts are not used.")
        return model.flattened()
    if data.prior.ground is not None and model.vertical_gradient is None:
        return model.model_copy(update={"vertical_gradient": data.prior.gradient})
    return model


def _read_points(
    source: TableLike, prior: StationBackground, notes: list[str], reading: Reading
) -> tuple[pd.DataFrame, Sites]:
    table = as_table(source, **reading_beside(source, reading))
    with about(table, "at"):
        heights = elevation_column(table) if prior.ground else None
        notes += reading_notes(table, "lat", "lon", heights)
        sites = read_sites(table, np.ones(len(table), bool), heights, notes)
        if not sites.placed.any():
            raise InputError("no row has a position.")
    return table, sites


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
            "bad, raise --obs-sd or --background-sd, or shorten --length-scale."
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
        "rms_omb": rms(fit.omb),
        "rms_oma": rms(fit.oma),
        "converged": bool(fit.converged),
        "iterations": int(fit.iterations),
        "solver": fit.method,
        "settings": settings,
        "notes": notes,
    }
