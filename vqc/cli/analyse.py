"""vqc analyse."""

from pathlib import Path
from typing import Annotated, Any, cast

from typer import Argument

from vqc.cli.options import Json, Plot, flag, option, pairs, reads_tables
from vqc.cli.runtime import check_files, show, start_jax, working
from vqc.errors import InputError


@reads_tables
def analyse(
    observations: Annotated[Path, Argument(help="Any table with latitudes and longitudes.")],
    value: Annotated[str, option("COLUMN", "What to analyse.")],
    out: Annotated[Path, option("FILE", "The analysis: .nc or .csv.", "--out", "-o")],
    length_scale: Annotated[float, option("KM", "Of the background's errors.")],
    background_sd: Annotated[float, option("SD", "Of the background's errors.")],
    obs_sd: Annotated[float, option("SD", "Of a good observation's error.")],
    grid: Annotated[float | None, option("KM", "Analyse onto a grid of this spacing.")] = None,
    bounds: Annotated[
        tuple[float, float, float, float] | None,
        option("S N W E", "Of the grid, in degrees. By default it covers the network."),
    ] = None,
    at: Annotated[Path | None, option("FILE", "Analyse at this table's points.")] = None,
    report: Annotated[Path | None, option("FILE", "Every input row, with its verdict.")] = None,
    plot: Plot = None,
    kernel: Annotated[
        str, option("NAME", "gaussian, soar, matern12, matern32, matern52 or gaspari-cohn.")
    ] = "gaussian",
    qc: Annotated[str, option("METHOD", "Quality control: varqc, huber or none.")] = "varqc",
    gross_probability: Annotated[float, option("P", "Of a gross error, a priori.")] = 0.05,
    gross_range: Annotated[
        float | None, option("WIDTH", "Of gross errors. By default, 12 sds of a departure.")
    ] = None,
    background: Annotated[
        str | None, option("NUMBER|FILE", "A constant or a netCDF field. By default, the median.")
    ] = None,
    background_variable: Annotated[str | None, option("NAME", "Which field of that file.")] = None,
    select: Annotated[
        list[str] | None,
        option("DIMENSION=VALUE", "Which time, member or level of it, or `mean`. Repeatable."),
    ] = None,
    units: Annotated[str | None, option("UNIT", "Of the values, such as degC.")] = None,
    terrain: Annotated[Path | None, option("FILE", "The ground's height, in netCDF.")] = None,
    vertical_gradient: Annotated[
        float | None, option("PER_KM", "The change with height. By default it is fitted.")
    ] = None,
    vertical_scale: Annotated[float, option("METRES", "Of the background's errors.")] = 1000.0,
    no_elevation: Annotated[bool, flag("--no-elevation", "Ignore elevations.")] = False,
    json: Json = False,
    *,
    reading: dict[str, Any],
) -> None:
    """Analyse station reports, with quality control."""
    if (grid is None) == (at is None):
        raise InputError("Say where to analyse: give either --grid KM or --at POINTS.csv.")
    check_files([observations, at, background, terrain], [out, report], plot)
    start_jax()
    from vqc import io, workflows

    with working("Analysing"):
        result = workflows.analyse_stations(
            observations,
            value,
            length_scale=length_scale,
            background_sd=background_sd,
            obs_sd=obs_sd,
            kernel=kernel.lower(),
            qc=cast(Any, qc.lower()),  # the workflow checks it
            gross_probability=gross_probability,
            gross_range=gross_range,
            background=_number_or_file(background),
            background_variable=background_variable,
            select=pairs(select, "--select"),
            units=units,
            elevation=not no_elevation,
            terrain=terrain,
            vertical_gradient=vertical_gradient,
            vertical_scale=vertical_scale,
            grid=grid,
            bounds=bounds,
            at=at,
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


def _number_or_file(text: str | None) -> float | str | None:
    try:
        return None if text is None else float(text)
    except ValueError:
        return text
