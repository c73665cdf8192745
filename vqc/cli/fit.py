"""vqc fit."""

import dataclasses
from pathlib import Path
from typing import Annotated, Any

from typer import Argument

from vqc.cli.hardware import computes, distributes, is_leader
from vqc.cli.options import By, Json, Plot, flag, option, reads_tables
from vqc.cli.runtime import check_files, show, working


@distributes
@computes
@reads_tables
def fit(
    files: Annotated[list[Path], Argument(help="Tables of any supported format.")],
    out: Annotated[Path, option("FILE", "A row for each group: .csv or .nc.", "--out", "-o")],
    value: Annotated[str | None, option("COLUMN", "What to fit. By default, omb.")] = None,
    by: By = None,
    bin_width: Annotated[
        float | None, option("WIDTH", "By default, one that suits each group.")
    ] = None,
    range: Annotated[tuple[float, float] | None, option("LO HI", "Fit nothing outside.")] = None,
    counts: Annotated[
        bool, flag("--counts", "The rows are bins, with a `count` and a `centre` or `left` edge.")
    ] = False,
    fixed_range: Annotated[bool, flag("--fixed-range", "Do not narrow it to the peak.")] = False,
    barwell: Annotated[bool, flag("--barwell", "Use the paper's own settings.")] = False,
    least_squares: Annotated[bool, flag("--least-squares", "Instead of likelihood.")] = False,
    plot: Plot = None,
    json: Json = False,
    *,
    reading: dict[str, Any],
) -> None:
    """Find the mean and spread of the good data in each group."""
    check_files(files, [out], plot)
    from vqc import histograms, io, workflows

    settings = histograms.BARWELL if barwell else histograms.FitSettings()
    if least_squares:
        settings = dataclasses.replace(settings, criterion="least-squares")
    with working("Reading") as progress:
        result = workflows.fit_groups(
            files,
            value,
            by or (),
            bin_width=bin_width,
            range=range,
            counts=counts,
            adapt_range=not fixed_range,
            settings=settings,
            progress=progress,
            **reading,
        )
        if not is_leader():
            return
        io.write_table(result.table, out)
        if plot:
            from vqc import plots

            plots.save(plots.histogram_fits(result), plot)
    show(result.summary, json, [out, plot])
