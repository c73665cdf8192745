"""vqc fit."""

import dataclasses
from pathlib import Path
from typing import Annotated, Any

from typer import Argument

from vqc.cli.hardware import computes, distributes, is_leader
from vqc.cli.options import By, Json, Plot, flag, option, option_group, pairs, reads_tables
from vqc.cli.runtime import check_files, show, working
from vqc.errors import InputError


def _shaping(
    shape: Annotated[
        str | None,
        option(
            "SHAPE",
            "The shape to fit: a sum, with +, of gaussian, lorentzian, student, huber, "
            "crystal-ball, crystal-ball-high, gaussian2d, exponential, flat, polynomialN and "
            "file.py:function.",
            "--shape",
        ),
    ] = None,
    start: Annotated[
        list[str] | None,
        option("NAME=VALUE", "A parameter's starting value; VALUE:LO:HI adds bounds. Repeatable."),
    ] = None,
    fix: Annotated[
        list[str] | None, option("NAME=VALUE", "Hold a parameter at this value. Repeatable.")
    ] = None,
    shared: Annotated[
        list[str] | None,
        option("NAME", "A parameter that has one value for all histograms. Repeatable."),
    ] = None,
    integrate: Annotated[
        bool | None,
        flag(
            "--integrate/--no-integrate",
            "Integrate the shape over each bin, which is the default; or take it at the centre, "
            "if it already allows for the bin's width.",
        ),
    ] = None,
    intervals: Annotated[
        float | None, option("LEVEL", "Add profile-likelihood intervals, such as 0.95.")
    ] = None,
    skip_missing: Annotated[
        bool, flag("--skip-missing", "Leave out bins whose counts are missing.")
    ] = False,
    exclude: Annotated[
        list[str] | None, option("LO:HI", "Leave this stretch out of the fit. Repeatable.")
    ] = None,
) -> dict[str, Any]:
    given: dict[str, Any] = {
        "start": start,
        "fix": fix,
        "shared": shared,
        "integrate": integrate,
    }
    given |= {"intervals": intervals, "skip_missing": skip_missing or None}
    given["exclude"] = exclude and [_stretch(text) for text in exclude]
    options: dict[str, Any] = {name: value for name, value in given.items() if value is not None}
    if shape is None:
        for name in options:
            name = "no_integrate" if options[name] is False else name
            raise InputError(f"--{name.replace('_', '-')} goes with --shape.")
        return {}
    texts, fixed = pairs(start, "--start"), pairs(options.pop("fix", None), "--fix")
    starts = {name: _start(name, text, False) for name, text in texts.items()}
    starts |= {name: _start(name, text, True) for name, text in fixed.items()}
    return options | {"shape": shape, "start": starts}


def _stretch(text: str) -> tuple[float, float]:
    try:
        low, high = map(float, text.split(":"))
    except ValueError:
        raise InputError(f"--exclude takes LO:HI, with numbers, not {text}.") from None
    return low, high


def _start(name: str, text: str, fixed: bool) -> Any:
    from vqc.minimisers.parameters import Bounded, Fixed

    words = text.split(":")
    try:
        if fixed or len(words) == 1:
            return Fixed(float(text)) if fixed else float(text)
        value, low, high = words
        return Bounded(float(value), float(low or "-inf"), float(high or "inf"))
    except ValueError:
        form = "--fix takes NAME=VALUE" if fixed else "--start takes NAME=VALUE or NAME=VALUE:LO:HI"
        raise InputError(f"{form}, with numbers, not {name}={text}.") from None


@distributes
@computes
@reads_tables
@option_group("shaping", _shaping)
def fit(
    files: Annotated[list[Path], Argument(help="Tables of any format, or .npy or netCDF counts.")],
    out: Annotated[
        Path,
        option(
            "FILE", "The fits, with a row for each group: .csv, .nc or .parquet.", "--out", "-o"
        ),
    ],
    value: Annotated[
        str | None, option("COLUMN", "The column of values to fit. By default, omb.")
    ] = None,
    by: By = None,
    bin_width: Annotated[
        float | None, option("WIDTH", "The bins' width. By default, one that suits each group.")
    ] = None,
    range: Annotated[
        tuple[float, float] | None, option("LO HI", "Fit only the values within this range.")
    ] = None,
    counts: Annotated[
        bool, flag("--counts", "The rows are bins, with a `count` and a `centre` or `left` edge.")
    ] = False,
    wide: Annotated[
        bool, flag("--wide", "Each row is a histogram, with a column for each bin.")
    ] = False,
    edges: Annotated[
        list[str] | None,
        option(
            "LO:HI|A,B,C|FILE",
            "The edges of an array's or a wide table's bins. Give it once for each axis.",
        ),
    ] = None,
    fractional_counts: Annotated[
        bool,
        flag(
            "--fractional-counts",
            "Take counts that are not whole as they are, as for expected counts.",
        ),
    ] = False,
    weight: Annotated[
        str | None,
        option("COLUMN", "The column of each value's weight. It needs --shape or --compare."),
    ] = None,
    compare: Annotated[
        bool,
        flag(
            "--compare",
            "Find the penalty that best suits the values: GrossError, Huber or StudentT.",
        ),
    ] = False,
    fixed_range: Annotated[
        bool,
        flag("--fixed-range", "Fit the whole range. By default it narrows to the mean ± 4 sds."),
    ] = False,
    barwell: Annotated[
        bool, flag("--barwell", "Use the settings of Barwell's (1992) paper.")
    ] = False,
    least_squares: Annotated[
        bool,
        flag(
            "--least-squares",
            "Fit by least squares, and not by likelihood. With --shape it needs weights or "
            "variances.",
        ),
    ] = False,
    plot: Plot = None,
    json: Json = False,
    *,
    reading: dict[str, Any],
    shaping: dict[str, Any],
) -> None:
    """Fit a shape to each of many histograms.

    Without --shape it finds the mean and sd of each group's good values, among gross errors.
    """
    check_files([*files, *(edges or [])], [out], plot)
    from vqc import histograms, io, workflows

    if compare and (shaping or least_squares):
        raise InputError(
            "--compare fits its own shapes, by likelihood. Leave out the options that choose a "
            "shape or a criterion."
        )
    if (compare or shaping) and (barwell or fixed_range):
        raise InputError("--barwell and --fixed-range are for the default fit, with no --shape.")
    options: dict[str, Any] = {
        "bin_width": bin_width,
        "range": range,
        "counts": counts,
        "wide": wide,
        "fractional_counts": fractional_counts,
    }
    options |= {"value": value, "by": by or (), **reading}
    options["edges"] = edges[0] if edges and len(edges) == 1 else edges or None
    job: Any = workflows.compare_penalties if compare else workflows.fit_shapes if shaping else None
    if job:
        options |= shaping | {"weight": weight}
        options |= {"criterion": "least-squares"} if least_squares else {}
    elif weight:
        raise InputError("--weight goes with --shape, such as gaussian+flat, or with --compare.")
    else:
        settings = histograms.BARWELL if barwell else histograms.FitSettings()
        if least_squares:
            settings = dataclasses.replace(settings, criterion="least-squares")
        options |= {"adapt_range": not fixed_range, "settings": settings}
    with working("Reading") as progress:
        result: Any = (job or workflows.fit_groups)(files, progress=progress, **options)
        if not is_leader():
            return
        io.write_table(result.table, out)
        if plot:
            from vqc import plots

            plots.save(plots.shape_fits(result) if job else plots.histogram_fits(result), plot)
    show(result.summary, json, [out, plot])
