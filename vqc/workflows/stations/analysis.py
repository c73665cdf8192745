"""From station reports to an analysis, its uncertainty and a verdict on each report."""

from __future__ import annotations

import math
import os
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from typing import Any, Unpack, cast

import jax
import numpy as np
import pandas as pd

from vqc._core.notes import Notes
from vqc._core.records import record, replace
from vqc.errors import InputError
from vqc.io.libraries import xr
from vqc.io.source import PathLike
from vqc.io.table import Reading
from vqc.io.writers import dataset_as_table
from vqc.theory.corrected import CorrectedField
from vqc.workflows.arithmetic import NEIGHBOURS, computing, precision
from vqc.workflows.fields import FieldLike
from vqc.workflows.results import JobResult, provenance
from vqc.workflows.sites import Sites
from vqc.workflows.stations.covariance import QualityControl, StationCovariance
from vqc.workflows.stations.learning.statistics import Learnt, learn, readable
from vqc.workflows.stations.learning.stored import suited
from vqc.workflows.stations.learning.transforming import as_stored
from vqc.workflows.stations.mean.agreement import check_offset
from vqc.workflows.stations.mean.covariates import Named
from vqc.workflows.stations.mean.departures import Departures, read_departures
from vqc.workflows.stations.products.findings import note_space, summarise, verdicts
from vqc.workflows.stations.products.outputs import Evaluator
from vqc.workflows.stations.products.prediction import Predictor
from vqc.workflows.stations.products.solution import Setting, StationSolution, solve
from vqc.workflows.stations.products.targets import Mesh, point_sites, points_table
from vqc.workflows.stations.reports.network import Network, read_network
from vqc.workflows.stations.reports.quantities import as_direction
from vqc.workflows.stations.settings import (
    Given,
    MeanOptions,
    Method,
    SchemeOptions,
    Wanted,
    grouped,
)
from vqc.workflows.tables import TableLike, file_name


@record
class StationAnalysis(JobResult):
    """The result of `analyse_stations`.

    `to_pandas` and `to_xarray` give the analysis at the points or on the grid.

    Attributes:
        field: `analysis`, `analysis_sd`, `interval_low`, `interval_high` and `background` on the
            grid, if one was asked for. The interval is where 95% of new good reports would fall.
        points: The rows of `at`, with the first four of those.
        report: Every input row, with `omb`, `oma`, `p_gross`, `weight` and `status`.
        history: The cost and the gradient's norm at each iteration.
        covariance: The error statistics, as given or as tuned.
        summary: Counts, leave-one-out scores, what was found, the settings used, and `notes` on
            whatever was assumed or repaired.
    """

    field: xr.Dataset | None
    points: pd.DataFrame | None
    report: pd.DataFrame
    history: pd.DataFrame
    covariance: StationCovariance
    summary: dict[str, Any]

    _figure = "vqc.plots.stations:station_analysis"

    def to_xarray(self) -> xr.Dataset:
        """The grid. If there is none, the points; and if there are none of those, the report."""
        return super().to_xarray() if self.field is None else self.field.copy(deep=True)

    def _table(self) -> pd.DataFrame:
        if self.points is not None:
            return self.points
        return self.report if self.field is None else dataset_as_table(self.field)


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
    crs: Any = None,
    covariates: Named = (),
    classes: Named = (),
    transform: str | None = None,
    time_scale: float | None = None,
    times: Sequence[Any] | str | None = None,
    threshold: float | None = None,
    samples: int = 0,
    seed: int = 0,
    keep_events: bool = False,
    **reading: Unpack[Reading],
) -> StationAnalysis:
    """Map one column of station reports, with quality control. This is `vqc analyse`.

    Whichever error statistics are not given are tuned to the reports, by likelihood. The analysis
    is that of `vqc.analyse_field`. Give `grid` or `at` to say where it is wanted.

    Args:
        observations: A file or a DataFrame with latitudes and longitudes, or with x and y.
        value: The column to analyse.
        covariance: All the statistics at once, from `tune_stations` or its file.
        length_scale: The length scale of the background's errors, in km. If x and y state no unit
            and there is no `crs`, this and the other lengths are in their unit.
        background_sd: The sd of the background's errors.
        obs_sd: The sd of a good report's error.
        kernel: The correlation function: "gaussian", "soar", "matern12", "matern32", "matern52" or
            "gaspari-cohn". By default Gaussian if the length scale is given, and a Matérn if not.
        method: "variational"; or "cressman" or "barnes", for successive correction of the reports
            that quality control accepts.
        radii: The radii of those passes, in km. By default they are tuned, by their theoretical
            error.
        qc: The quality control: "varqc", "simultaneous", "buddy", "background", "huber" or "none".
        local_obs_sd: Raise the reports' sd where their neighbours fit badly, as in mountains.
        gross_probability: The prior probability of a gross error.
        gross_range: The width of the range over which gross errors are spread.
        background: A number, a field, or a netCDF, GRIB or GeoTIFF file. By default, the median.
        background_variable: The name of the field in that file.
        select: Which time, member or level of the background's file, as in `vqc.io.read_grid`. The
            time is by default that of the observations.
        units: The values' unit, where the file does not say, or is wrong.
        elevation: Allow for the stations' elevations, if they have any.
        terrain: The ground's height or geopotential, for the grid and the background.
        vertical_gradient: The change in value for each km of height.
        vertical_scale: The vertical length scale of the background's errors, in m.
        grid: The spacing in km of a grid to analyse onto.
        bounds: The grid's south, north, west and east. By default it covers the network.
        at: A table of points to analyse at; each at its own time, if the reports are of several.
        pool: Columns whose layers, such as times or sensors, are to be taken as one field.
        crs: The coordinate reference system of x and y, such as "EPSG:32632".
        covariates: Columns that the mean depends on. "NAME=FILE", or a mapping from names to
            fields, takes one from a raster. A column of text holds classes.
        classes: Covariates whose numbers are the codes of classes.
        transform: "none", "log" or "sqrt": the space in which errors are Gaussian, and in which the
            sds are. "auto" chooses by likelihood, and is the default unless an sd, `gross_range` or
            `vertical_gradient` is given.
        time_scale: The time scale of the background's errors, in hours.
        times: The times at which the grid is wanted. By default, those of the reports.
        threshold: Adds `p_exceed`, the probability that a good report would be above it.
        samples: How many conditional simulations to add: fields drawn at random, given the reports.
        seed: The seed of those draws.
        keep_events: Accept rejected reports that lie together and agree with each other.
        reading: Options of `vqc.io.read_table`.

    >>> import pandas as pd, vqc
    >>> stations = pd.DataFrame({"lat": 50, "lon": [7.0, 7.1, 7.2, 7.3], "t": [10, 10, 25, 10]})
    >>> errors = {"length_scale": 100, "background_sd": 2, "obs_sd": 0.5}
    >>> result = vqc.workflows.analyse_stations(stations, "t", at=stations, **errors)
    >>> print(result.report["status"].tolist(), result.points["analysis"].round(1).tolist())
    ['accepted', 'accepted', 'rejected', 'accepted'] [10.0, 10.0, 10.0, 10.0]
    """
    arguments, notes = dict(locals()), Notes()
    given, around = grouped(Given, arguments), grouped(MeanOptions, arguments)
    scheme, wanted = grouped(SchemeOptions, arguments), grouped(Wanted, arguments)

    in_a_file = isinstance(covariance, str | os.PathLike)
    stored: Any = StationCovariance.read(cast(PathLike, covariance)) if in_a_file else covariance
    apart = [stored.groups.column] if stored and stored.groups and not given.obs_sd else []
    table = points_table(wanted, reading)
    network = read_network(observations, value, around, table, notes, **reading)
    _choose_times(network, table, [*apart, *around.pooled], stored, given, wanted)
    data = read_departures(network, around, vertical_gradient, notes, apart)
    mesh = None if grid is None else Mesh.of(wanted, data, notes)
    sites = None if table is None else point_sites(table, data, wanted, notes)
    _refuse_what_cannot_be(data, scheme, wanted)
    targets = mesh.nodes if mesh else sites or data.sites
    width = NEIGHBOURS * max(len(network.values), len(targets.lat))
    with precision(network.bits_needed(notes)), computing(width) as device:
        model, data, tuning, gains = _statistics(stored, given, data, notes)
        solution = solve(Setting.of(model, data, scheme), scheme)
        if keep_events and tuning and (events := solution.events).any():
            # Statistics tuned without an event would surround it with false troughs.
            model, data, tuning, gains = learn(data, given, Notes(), trusted=events > 0)
            solution = solve(Setting.of(model, data, scheme), scheme, events)
        setting = solution.setting
        note_space(data, gains or {}, notes)
        corrected = _corrected(solution, scheme, targets)
        density = 0 if qc == "none" else 1 / model.settings()["gross_range"]
        predictor = Predictor(solution, corrected, density)
        unset = (name for name, own in asdict(given).items() if own is None and name != "kernel")
        settings = {
            "observations": file_name(observations),
            "value": value,
            "units": network.unit,
            "covariance": file_name(covariance),
            **model.settings(),
            "tuned": tuning and [name for name in unset if model.settings().get(name) is not None],
            "method": method,
            **(corrected[0].settings() if corrected else {}),
            "qc": qc,
            "local_obs_sd": local_obs_sd or None,
            "keep_events": keep_events or None,
            **around.settings(),
            **network.frame.settings(),
            **setting.data.prior.settings(),
            **wanted.settings(),
            "bounds": mesh and mesh.bounds,
            **reading,
        }
        files = observations, background, terrain, at, covariance, *around.rasters
        record = provenance(settings, *files)
        label, columns = Evaluator(predictor, wanted, record, notes), verdicts(predictor)
        field = None if mesh is None else label.on_grid(mesh)
        points = None if table is None or sites is None else label.at_points(table, sites)
        summary = summarise(predictor, scheme, columns, notes)
        summary |= {"log_likelihood_gains": gains} if gains else {}
        summary |= {"device": device, "settings": record["settings"], "notes": list(notes)}
        history = pd.DataFrame(vars(jax.device_get(solution.checked.history)))
        history = history.dropna().rename_axis("iteration")
        return StationAnalysis(field, points, label.report(columns), history, model, summary)


def _choose_times(
    network: Network,
    points: pd.DataFrame | None,
    apart: list[str],
    stored: StationCovariance | None,
    given: Given,
    wanted: Wanted,
) -> None:
    """Make time an axis if the reports need one. Without it, several times are later refused."""
    asked = bool(given.time_scale or wanted.times is not None)
    timeline = network.find_timeline(apart, asked)
    if timeline is None:
        return
    asked = asked or bool(stored and stored.is_temporal)
    if points is None:
        needed = timeline.revisited
    else:
        timed = "time" in points and points["time"].notna().any()
        needed = timed and (timeline.revisited or not (stored or given.is_enough))
    if asked or needed:
        network.take_time_as_an_axis(timeline)


def _refuse_what_cannot_be(data: Departures, scheme: SchemeOptions, wanted: Wanted) -> None:
    network = data.network
    if wanted.threshold is not None and as_direction(network.column, network.unit, network.values):
        raise InputError(f"{network.column} is a direction, so nothing is above a `threshold`.")
    if scheme.method != "variational" and network.timeline is not None:
        raise InputError(
            f"`method={scheme.method!r}` analyses one time, and column 'time' holds several. "
            "Choose one with `where`, take them together with `pool='time'`, or leave `method` out."
        )
    if scheme.method != "variational" and wanted.samples:
        raise InputError("`samples` needs `method='variational'`.")


def _statistics(
    source: StationCovariance | None, given: Given, data: Departures, notes: Notes
) -> Learnt:
    """The error statistics: from a file, as given, or tuned."""
    model = None if source is None else given.over(source)
    # A tuned sd would grow to cover a difference of units, so the check comes first.
    stated = given.background_sd and math.hypot(given.background_sd, given.obs_sd or 0)
    network, bent = data.network, model.transform if model else given.transform
    if not as_direction(network.column, network.unit, network.values):
        plain = data.transformed(data.prior.transform, False, given.vertical_gradient)
        expected = model.departure_sd if model else stated
        linear = getattr(bent, "name", bent) in (None, "none")
        check_offset(plain.omb[0], expected if linear else None, data.prior.is_gridded, notes)
    if model is not None:
        data = as_stored(data, model, notes)
        if not data.covariates and (model.record.keys() & {"covariates", "classes"}):
            notes.add(
                "covariates_not_given",
                "The covariance was tuned with `covariates`, and none is given here, so the "
                "analysis's sd will be too small. Give the same ones, or tune again without them.",
            )
        return Learnt(suited(model, network, data.prior, notes), data)
    learnt = learn(data, given, notes)
    if learnt.tuning and (held := learnt.tuning.at_bounds):
        notes.add(
            "tuning_at_bounds",
            f"The tuning reached a bound for {readable(', '.join(held))}, so the reports do not "
            "determine it. If you know the value, give it. `vqc tune` shows the standard errors.",
            names=held,
        )
    return learnt


def _corrected(
    solution: StationSolution, scheme: SchemeOptions, sites: Sites
) -> list[CorrectedField] | None:
    """Each component's successive correction, with passes tuned for a sample of the sites."""
    if scheme.method == "variational":
        return None
    setting, ground = solution.setting, solution.setting.data.prior.ground
    sites = sites.only(np.random.default_rng(0).permutation(np.flatnonzero(sites.placed))[:3000])
    targets = setting.coordinates(sites if ground is None else ground.filled(sites))
    # The passes weigh by distance alone, so they take reports on a bound as they stand.
    omb = setting.data.omb
    fit = replace(solution.checked, p_gross=solution.p_gross, omb=omb[0], obs_sd=solution.sd)
    first = CorrectedField.of(fit, scheme.method, scheme.radii, targets)
    return [replace(first, omb=row[solution.accepted]) for row in omb]
