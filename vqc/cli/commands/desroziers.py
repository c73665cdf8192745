"""vqc desroziers."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument

from vqc.cli.hardware import computes
from vqc.cli.options import By, Json, MatrixFormat, Plot, TotalChannels, option, reads_tables
from vqc.cli.runtime import Names, check_files, named, show, working


@computes
@reads_tables
def desroziers(
    files: Annotated[
        list[Path],
        Argument(
            help="Files of departures. One with no O−A must be followed by its analysis's file."
        ),
    ],
    out: Annotated[
        Path,
        option(
            "FILE",
            "The diagnosed covariance: a matrix or, with no channels, a row for each group.",
            "--out",
            "-o",
        ),
    ],
    by: By = None,
    across: Annotated[
        str | None,
        option("COLUMN", "The column whose values label the matrix's rows. By default, channel."),
    ] = None,
    profile: Annotated[
        list[str] | None,
        option("COLUMN", "A column that says which rows were observed together. Repeatable."),
    ] = None,
    screen: Annotated[
        float | None, option("SDS", "Leave out values whose O−B is beyond so many robust sds.")
    ] = None,
    report: Annotated[
        Path | None, option("FILE", "Also write a table of each channel's sds.")
    ] = None,
    format: MatrixFormat = None,
    total_channels: TotalChannels = None,
    plot: Plot = None,
    json: Json = False,
    *,
    reading: dict[str, Any],
) -> None:
    """Diagnose observation errors from O−B and O−A."""
    from vqc import io, workflows
    from vqc.io.matrices.files import matrix_format, save_matrix
    from vqc.io.outputs import check_outputs
    from vqc.io.writers import TABLE_EXTENSIONS

    check_outputs([out, report, plot], files)
    check_files(files, [report], plot)
    if format or not out.name.lower().endswith(TABLE_EXTENSIONS):
        matrix_format(out, format)
    with working("Reading") as progress:
        result = workflows.diagnose_errors(
            files,
            by or (),
            across=across,
            profile=profile or (),
            screen=screen,
            progress=progress,
            **reading,
        )
        labels = ["-".join(map(str, each.key.values())) for each in result.matrices]
        paths = [named(out, name) if len(labels) > 1 else out for name in map(Names().new, labels)]
        check_outputs([*paths, report, plot], files)
        for each, path in zip(result.matrices, paths, strict=True):
            result.summary["notes"] += save_matrix(each.covariance, path, format, total_channels)
        for path in filter(None, [None if paths else out, report]):
            io.write_table(result.table, path)
        if plot:
            from vqc import plots

            plots.save(plots.error_diagnosis(result), plot)
    show(result.summary, json, [*(paths or [out]), report, plot])
