"""vqc analyse."""

from collections.abc import Callable, Iterable
from json import loads
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument

from vqc.cli.flags import with_flags
from vqc.cli.hardware import computes
from vqc.cli.options import Json, Plot, flag, option, reads_tables
from vqc.cli.runtime import (
    Names,
    check_files,
    checkpoints,
    named,
    reporting,
    show,
    show_notes,
    working,
)
from vqc.cli.station_options import Value, describes_stations, files_in
from vqc.errors import ComputationError, InputError

if TYPE_CHECKING:
    from vqc.io.checkpoints import Checkpoints


@computes
@reads_tables
@describes_stations
def analyse(
    observations: Annotated[
        list[Path], Argument(help="Tables with latitudes and longitudes, or x and y.")
    ],
    value: Value,
    out: Annotated[
        Path, option("FILE", "The analysis: .nc, .csv, .parquet or .tif.", "--out", "-o")
    ],
    grid: Annotated[float | None, option("KM", "Analyse onto a grid of this spacing.")] = None,
    bounds: Annotated[
        tuple[float, float, float, float] | None,
        option(
            "S N W E",
            "The grid's edges, in degrees or as y and x. By default it covers the network.",
        ),
    ] = None,
    at: Annotated[Path | None, option("FILE", "Analyse at this table's points.")] = None,
    report: Annotated[
        Path | None,
        option("FILE", "Write every input row, with its departures and whether it was accepted."),
    ] = None,
    plot: Plot = None,
    method: Annotated[
        str, option("NAME", "variational; or cressman or barnes, for successive correction.")
    ] = "variational",
    radii: Annotated[
        str | None,
        option("KM,...", "The radii of a successive correction's passes. Tuned if not given."),
    ] = None,
    qc: Annotated[
        str,
        option(
            "METHOD", "The quality control: varqc, simultaneous, buddy, background, huber or none."
        ),
    ] = "varqc",
    local_obs_sd: Annotated[
        bool,
        flag(
            "--local-obs-sd",
            "Raise the reports' sd where their neighbours fit badly, as in mountains.",
        ),
    ] = False,
    covariance: Annotated[
        Path | None, option("FILE", "The error statistics, from `vqc tune`.")
    ] = None,
    times: Annotated[
        str | None, option("TIME,...", "The times of the grid. By default, those of the reports.")
    ] = None,
    threshold: Annotated[
        float | None,
        option("VALUE", "Add p_exceed, the probability that a report would be above this value."),
    ] = None,
    samples: Annotated[
        int, option("N", "Add N conditional simulations: random fields, given the reports.")
    ] = 0,
    seed: Annotated[int, option("N", "The random seed of --samples.")] = 0,
    keep_events: Annotated[
        bool, flag("--keep-events", "Accept rejected reports that lie together and agree.")
    ] = False,
    by: Annotated[
        list[str] | None,
        option("COLUMN", "Make an analysis for each value of this column. Repeatable."),
    ] = None,
    tune_once: Annotated[
        bool, flag("--tune-once", "Tune one covariance to all the files and groups.")
    ] = False,
    json: Json = False,
    *,
    stations: dict[str, Any],
    reading: dict[str, Any],
) -> None:
    """Analyse station reports, with quality control.

    With several files or --by, each analysis has its own outputs, such as OUT-NAME.nc. Each is
    written as it ends, and the same command goes on from where it was stopped.
    """
    if (grid is None) == (at is None):
        raise InputError("Say where to analyse: give either --grid KM or --at POINTS.csv.")
    inputs = [*observations, at, covariance, reading.get("positions"), *files_in(stations)]
    outputs = [out, report, plot]
    check_files(inputs, [out, report], plot, raster=out if grid else None)
    from vqc import workflows

    options: dict[str, Any] = {
        "covariance": covariance,
        "method": method.lower(),
        "radii": None if radii is None else _numbers(radii),
        "qc": qc.lower(),
        "local_obs_sd": local_obs_sd,
        "grid": grid,
        "bounds": bounds,
        "at": at,
        "times": times,
        "threshold": threshold,
        "samples": samples,
        "seed": seed,
        "keep_events": keep_events,
        **stations,
        **reading,
    }
    if len(observations) == 1 and not by:
        with working("Analysing" if covariance else "Tuning and analysing"):
            result = workflows.analyse_stations(observations[0], value, **options)
            _write(result, *outputs)
        show(result.summary, json, outputs)
        return
    from vqc.workflows.stations.several import pending_analyses

    kept = checkpoints(out, inputs, outputs, value, by, tune_once, options)
    with reporting("Analysing") as progress:
        each = pending_analyses(observations, value, by or (), tune_once, progress, kept, options)
        summaries, written, failures = _write_each(each, inputs, outputs, kept)
    kept.remove()
    show_notes(kept.notes())  # not in the summary, which is that of a run never stopped
    if not summaries:
        raise next(iter(failures.values()))
    _show_each(summaries, failures, json, written)
    if failures:
        bad_input = any(isinstance(error, InputError) for error in failures.values())
        name, first = next(iter(failures.items()))
        raise (InputError if bad_input else ComputationError)(
            f"{len(failures)} of {len(failures) + len(summaries)} analyses failed, and the others "
            f"are written. The first was {name}: {first}"
        )


def _write(result: Any, out: Any, report: Path | None, plot: Path | None) -> None:
    from vqc import io

    if result.field is not None:
        io.write_dataset(result.field, out)
    else:
        io.write_table(result.points, out)
    if report:
        io.write_table(result.report, report)
    if plot:
        from vqc import plots

        plots.save(plots.station_analysis(result), plot)


def _write_each(
    pending: Iterable[tuple[str, Callable[[], Any]]],
    inputs: list[Path | None],
    outputs: list[Path | None],
    kept: "Checkpoints",
) -> tuple[dict[str, Any], list[Path | None], dict[str, Exception]]:
    """Write each analysis as it ends. Return the summaries, the files and the errors."""
    from vqc.io.outputs import check_outputs, together
    from vqc.io.versions import as_json

    summaries, written, failures, names = {}, [], {}, Names()
    for label, analysed in pending:
        name = names.new(label)
        own = [path and named(path, name) for path in outputs]
        if (outcome := kept.get(str(own[0]))) is None:
            check_outputs(own, inputs)
            if not isinstance(outcome := analysed(), Exception):
                with together(kept.folder):
                    _write(outcome, *own)
                outcome = as_json(outcome.summary)
            kept.keep(str(own[0]), outcome, own)
        if isinstance(outcome, Exception):
            failures[name] = outcome
        else:
            summaries[name] = loads(outcome)
            written += own
    return summaries, written, failures


def _show_each(
    summaries: dict[str, Any], failures: dict[str, Exception], json: bool, written: list[Any]
) -> None:
    """Print a row for each analysis, and each note once, however many share it."""
    noted: dict[str, list[str]] = {}
    for name, summary in summaries.items():
        for note in summary["notes"]:
            noted.setdefault(note, []).append(name)
    notes = [
        note if len(names) == len(summaries) else f"{', '.join(names)}: {note}"
        for note, names in noted.items()
    ]
    rows = [{"name": name} | (own if json else _row(own)) for name, own in summaries.items()]
    failed = [{"name": name, "error": with_flags(str(error))} for name, error in failures.items()]
    show({"analyses": rows, "failed": failed, "notes": notes}, json, written)


def _row(summary: dict[str, Any]) -> dict[str, Any]:
    error = (summary["leave_one_out"] or {}).get("mean_absolute_error")
    counts = {name: summary[name] for name in ("rows", "accepted", "rejected")}
    return counts | {"leave_one_out_error": error, "device": summary["device"]}


def _numbers(text: str) -> list[float]:
    try:
        return [float(word) for word in text.split(",")]
    except ValueError:
        raise InputError(f"--radii takes numbers, such as 400,200,100, not {text!r}.") from None
