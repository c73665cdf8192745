"""vqc winds."""

from pathlib import Path
from typing import Annotated, Any, cast

from typer import Argument

from vqc.cli.hardware import computes
from vqc.cli.options import Json, Plot, option, reads_tables
from vqc.cli.runtime import check_files, show, working
from vqc.errors import InputError


@computes
@reads_tables
def winds(
    observations: Annotated[
        Path, Argument(metavar="OBS", help="time, lat, lon, altitude_ft or _m, u, v and aircraft.")
    ],
    out: Annotated[
        Path, option("FILE", "The winds or the flight times: .csv or .nc.", "--out", "-o")
    ],
    at: Annotated[Path | None, option("FILE", "Analyse at this table's points and times.")] = None,
    routes: Annotated[
        Path | None, option("FILE", "Fly its waypoints: route, lat, lon, altitude, airspeed, time.")
    ] = None,
    covariance: Annotated[
        Path | None, option("FILE", "Error statistics. Tuned if not given.")
    ] = None,
    save_covariance: Annotated[Path | None, option("FILE", "Keep the statistics: .toml.")] = None,
    report: Annotated[Path | None, option("FILE", "Every report, with its verdict.")] = None,
    plot: Plot = None,
    qc: Annotated[str, option("METHOD", "varqc or none.")] = "varqc",
    duration: Annotated[float, option("SECONDS", "Of track, averaged into one observation.")] = 60,
    altitude_unit: Annotated[str | None, option("UNIT", "ft or m, if no heading says.")] = None,
    speed_unit: Annotated[str | None, option("UNIT", "kt or km/h, if not m/s.")] = None,
    direction: Annotated[str, option("from|to", "What a column of directions means.")] = "from",
    json: Json = False,
    *,
    reading: dict[str, Any],
) -> None:
    """Analyse aircraft winds, or predict flight times.

    --column also takes u, v, speed, direction, altitude_ft, altitude_m, aircraft, u_background,
    v_background, route and airspeed.
    """
    if (at is None) == (routes is None):
        raise InputError(
            "Say where to analyse: give either --at POINTS.csv or --routes ROUTES.csv."
        )
    inputs = [observations, at, routes, covariance]
    check_files(inputs, [out, report], plot, settings=save_covariance)
    from vqc import io, workflows

    with working("Analysing" if covariance else "Tuning and analysing"):
        result = workflows.analyse_winds(
            observations,
            at=at,
            routes=routes,
            covariance=covariance,
            qc=cast(Any, qc.lower()),  # the workflow checks it
            duration=duration,
            altitude_unit=altitude_unit,
            speed_unit=speed_unit,
            direction=cast(Any, direction.lower()),
            **reading,
        )
        io.write_table(result.points if at else result.routes, out)
        if report:
            io.write_table(result.report, report)
        if save_covariance:
            result.covariance.write(save_covariance)
        if plot:
            from vqc import plots

            plots.save(plots.wind_analysis(result), plot)
    show(result.summary, json, [out, report, save_covariance, plot])
