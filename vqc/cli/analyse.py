"""vqc analyse."""

from pathlib import Path
from typing import Annotated, Any, cast

from vqc.cli.hardware import computes
from vqc.cli.options import Json, Plot, flag, option, reads_tables
from vqc.cli.runtime import check_files, show, working
from vqc.cli.station_options import Stations, Value, describes_stations, files_in
from vqc.errors import InputError


@computes
@reads_tables
@describes_stations
def analyse(
    observations: Stations,
    value: Value,
    out: Annotated[
        Path, option("FILE", "The analysis: .nc, .csv, .parquet or .tif.", "--out", "-o")
    ],
    grid: Annotated[float | None, option("KM", "Analyse onto a grid of this spacing.")] = None,
    bounds: Annotated[
        tuple[float, float, float, float] | None,
        option(
            "S N W E", "Of the grid, in degrees or as y and x. By default it covers the network."
        ),
    ] = None,
    at: Annotated[Path | None, option("FILE", "Analyse at this table's points.")] = None,
    report: Annotated[Path | None, option("FILE", "Every input row, with its verdict.")] = None,
    plot: Plot = None,
    method: Annotated[str, option("NAME", "variational, cressman or barnes.")] = "variational",
    radii: Annotated[str | None, option("KM,...", "Of their passes. Tuned if not given.")] = None,
    qc: Annotated[
        str, option("METHOD", "varqc, simultaneous, buddy, background, huber or none.")
    ] = "varqc",
    local_obs_sd: Annotated[
        bool, flag("--local-obs-sd", "Raise it where reports fit badly, as in mountains.")
    ] = False,
    covariance: Annotated[Path | None, option("FILE", "Statistics from `vqc tune`.")] = None,
    times: Annotated[
        str | None, option("TIME,...", "Of the grid. By default, those of the reports.")
    ] = None,
    threshold: Annotated[
        float | None, option("VALUE", "Add p_exceed, the probability of being above it.")
    ] = None,
    samples: Annotated[int, option("N", "Add fields drawn at random, as the reports allow.")] = 0,
    seed: Annotated[int, option("N", "Of those draws.")] = 0,
    keep_events: Annotated[
        bool, flag("--keep-events", "Accept rejected reports that lie together and agree.")
    ] = False,
    json: Json = False,
    *,
    stations: dict[str, Any],
    reading: dict[str, Any],
) -> None:
    """Analyse station reports, with quality control."""
    if (grid is None) == (at is None):
        raise InputError("Say where to analyse: give either --grid KM or --at POINTS.csv.")
    inputs = [observations, at, covariance, *files_in(stations)]
    check_files(inputs, [out, report], plot, raster=out if grid else None)
    from vqc import io, workflows

    with working("Analysing"):
        result = workflows.analyse_stations(
            observations,
            value,
            covariance=covariance,
            method=cast(Any, method.lower()),
            radii=None if radii is None else _numbers(radii),
            qc=cast(Any, qc.lower()),  # the workflow checks it
            local_obs_sd=local_obs_sd,
            grid=grid,
            bounds=bounds,
            at=at,
            times=times,
            threshold=threshold,
            samples=samples,
            seed=seed,
            keep_events=keep_events,
            **stations,
            **reading,
        )
        if result.field is not None:
            io.write_dataset(result.field, out)
        else:
            io.write_table(result.points, out)
        if report:
            io.write_table(result.report, report)
        if plot:
            from vqc import plots

            plots.save(plots.station_analysis(result), plot)
    show(result.summary, json, [out, report, plot])


def _numbers(text: str) -> list[float]:
    try:
        return [float(word) for word in text.split(",")]
    except ValueError:
        raise InputError(f"--radii takes numbers, such as 400,200,100, not {text!r}.") from None
