"""vqc run."""

import math
from pathlib import Path
from typing import Annotated

from typer import Argument

from vqc.cli.hardware import computes, distributes, is_leader
from vqc.cli.options import Json, Plot, flag, option, pairs
from vqc.cli.runtime import check_files, show, working
from vqc.errors import ComputationError


@distributes
@computes
def run(
    config: Annotated[Path, Argument(help="A TOML file, or a bundled one: lorenz96-4dvar.")],
    settings: Annotated[
        list[str] | None, option("KEY=VALUE", "Change a key: seed=3. Repeatable.", "--set")
    ] = None,
    unset: Annotated[
        list[str] | None, option("KEY", "Remove a key or a section. Repeatable.")
    ] = None,
    out: Annotated[Path | None, option("FILE", "Scores and states: .nc.", "--out", "-o")] = None,
    plot: Plot = None,
    json: Json = False,
    print_config: Annotated[
        bool, flag("--print-config", "Print the file, to copy, and run nothing.")
    ] = False,
) -> None:
    """Run a twin experiment."""
    from vqc.workflows.twin.config import literal, locate

    if print_config:
        print(locate(config).read_text(encoding="utf-8", errors="replace"), end="")
        return
    check_files([config], [out], plot, extensions=[".nc", ".nc4"])
    overrides = {key: literal(text) for key, text in pairs(settings, "--set").items()}
    from vqc import io, workflows

    with working("Preparing") as progress:
        result = workflows.run_twin(
            config, dict.fromkeys(unset or []) | overrides, progress=progress
        )
        if not is_leader():
            return
        if out:
            io.write_dataset(result.dataset, out)
        if plot:
            from vqc import plots

            plots.save(plots.twin_run(result), plot)
    show(result.summary, json, [out, plot])
    if not math.isfinite(result.summary["rmse_analysis"]):
        raise ComputationError("The analysis blew up, or most cycles failed, so it has no score.")
