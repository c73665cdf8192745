"""vqc analyse."""

from pathlib import Path
from typing import Annotated, Any, cast

from vqc.cli.options import Json, Plot, option, reads_tables
from vqc.cli.runtime import check_files, show, start_jax, working
from vqc.cli.station_options import Stations, Value, describes_stations, files_in
from vqc.errors import InputError


@reads_tables
@describes_stations
def analyse(
    observations: Stations,
    value: Value,
    out: Annotated[Path, option("FILE", "The analysis: .nc or .csv.", "--out", "-o")],
    grid: Annotated[float | None, option("KM", "Analyse onto a grid of this spacing.")] = None,
    bounds: Annotated[
        tuple[float, float, float, float] | None,
        option("S N W E", "Of the grid, in degrees. By default it covers the network."),
    ] = None,
    at: Annotated[Path | None, option("FILE", "Analyse at this table's points.")] = None,
    report: Annotated[Path | None, option("FILE", "Every input row, with its verdict.")] = None,
    plot: Plot = None,
    qc: Annotated[str, option("METHOD", "Quality control: varqc, huber or none.")] = "varqc",
    covariance: Annotated[Path | None, option("FILE", "Statistics from `vqc tune`.")] = None,
    json: Json = False,
    *,
    stations: dict[str, Any],
    reading: dict[str, Any],
) -> None:
    """Analyse station reports, with quality control."""
    if (grid is None) == (at is None):
        raise InputError("Say where to analyse: give either --grid KM or --at POINTS.csv.")
    check_files([observations, at, covariance, *files_in(stations)], [out, report], plot)
    start_jax()
    from vqc import io, workflows

    with working("Analysing"):
        result = workflows.analyse_stations(
            observations,
            value,
            covariance=covariance,
            qc=cast(Any, qc.lower()),  # the workflow checks it
            grid=grid,
            bounds=bounds,
            at=at,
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
