"""vqc run."""

import math
import shutil
from pathlib import Path
from typing import Annotated

from typer import Argument

from vqc.cli.hardware import computes, distributes, is_leader
from vqc.cli.options import Json, Plot, flag, option, pairs
from vqc.cli.runtime import check_files, show, working
from vqc.errors import ComputationError

_NETCDF = (".nc", ".nc4")


@distributes
@computes
def run(
    config: Annotated[
        Path, Argument(help="A TOML file, or the name of a bundled one, such as lorenz96-4dvar.")
    ],
    settings: Annotated[
        list[str] | None,
        option("KEY=VALUE", "Change a key of the config, as in seed=3. Repeatable.", "--set"),
    ] = None,
    unset: Annotated[
        list[str] | None, option("KEY", "Restore the default of a key or a section. Repeatable.")
    ] = None,
    column: Annotated[
        list[str] | None,
        option("ROLE=NAME", "Name a column of observations.file, as in sd=err. Repeatable."),
    ] = None,
    out: Annotated[
        Path | None,
        option(
            "FILE",
            "All results: .nc. Or a table: of the scores or, with observations.file, the analyses.",
            "--out",
            "-o",
        ),
    ] = None,
    plot: Plot = None,
    json: Json = False,
    print_config: Annotated[
        bool, flag("--print-config", "Print the config, to copy and edit, and run nothing.")
    ] = False,
    save_restart: Annotated[
        Path | None,
        option("FILE", "Save where the run ends, as .npz. The key `restart` goes on from it."),
    ] = None,
) -> None:
    """Run a twin experiment, or assimilate your own observations.

    Each seed and each run of a sweep is kept as it ends, and the same command goes on from there.
    """
    from vqc.io import restarts
    from vqc.workflows.twin.config import literal, locate

    if print_config:
        print(locate(config).read_text(encoding="utf-8", errors="replace"), end="")
        return
    overrides = dict.fromkeys(unset or [])
    overrides |= {key: literal(text) for key, text in pairs(settings, "--set").items()}
    for role, heading in pairs(column, "--column").items():
        overrides[f"observations.columns.{role}"] = heading
    as_table = out and out.suffix.lower() not in _NETCDF
    check_files([config], [out], plot, extensions=() if as_table else _NETCDF)
    check_files([config, out, plot], [save_restart], extensions=[restarts.EXTENSION])
    from vqc import io, workflows
    from vqc.io.checkpoints import digest, folder_beside
    from vqc.workflows.twin.run import check_restart_output

    if save_restart:
        check_restart_output(config, overrides, save_restart)

    # With no output, the name must tell this job from others in the working folder.
    pieces = folder_beside(out or plot or Path(f"vqc-{digest(config, overrides)[:12]}"))
    with working("Preparing") as progress:
        result = workflows.run_twin(config, overrides, progress=progress, keep_in=pieces)
        if not is_leader():
            return
        if out:
            io.write_dataset(result._tabular() if as_table else result.dataset, out)
        failure = result.summary.get("failure")
        scored = math.isfinite(result.summary.get("rmse_analysis", 0))
        if failure or not scored:
            save_restart = None  # no run could go on from it
        if save_restart and result.restart:
            restarts.save_restart(result.restart, save_restart, result.dataset.encoding["inputs"])
        if plot:
            from vqc import plots

            plots.save(plots.twin_run(result), plot)
    shutil.rmtree(pieces, ignore_errors=True)
    unsaid = {} if json else dict.fromkeys({"failure", "rank_histogram"} & result.summary.keys())
    show(result.summary | unsaid, json, [out, plot, save_restart])
    if failure:
        raise ComputationError(failure)
    if not scored:
        raise ComputationError("The analysis blew up, or most cycles failed, so it has no score.")
