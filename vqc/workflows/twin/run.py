"""Running a config: a twin experiment, or a user's own observations."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from vqc._core.compiling.calls import entry_point
from vqc._core.progress import Progress, reporter
from vqc._core.records import record
from vqc._core.summaries import Summary
from vqc.cycling.restart import Restart
from vqc.errors import ComputationError, InputError, prefixed
from vqc.io.checkpoints import Checkpoints
from vqc.io.libraries import pd, xr
from vqc.io.outputs import check_outputs
from vqc.io.source import PathLike
from vqc.io.versions import as_json
from vqc.io.writers import dataset_as_table
from vqc.workflows.arithmetic import computing
from vqc.workflows.results import JobResult, provenance
from vqc.workflows.twin.batches import run_all, width_in_lockstep
from vqc.workflows.twin.build import world_of
from vqc.workflows.twin.config import count_settings, load, prefix_of, settings_of
from vqc.workflows.twin.limits import check_runs
from vqc.workflows.twin.report import dataset_of
from vqc.workflows.twin.resolve import Case, beside, resolve
from vqc.workflows.twin.resuming import checkpoints_of
from vqc.workflows.twin.schema import Config
from vqc.workflows.twin.scores import score_table, summarise
from vqc.workflows.twin.tune import Tuned, tuned_values, with_tuned
from vqc.workflows.user_code import UserCode


@record
class TwinRun(JobResult):
    """The result of `run_twin`.

    Attributes:
        dataset: The scores of each run at each time, and the states of one run. For a user's own
            observations it has the analyses and their sds, and each observation's departures.
        summary: The scores over all runs, such as `rmse_analysis`, and `notes`.
        restart: For `vqc.io.write_restart`, so that a later config can go on from this run. It is
            None if there are several runs, or with `observations.forecast_to`.
    """

    dataset: xr.Dataset
    summary: dict[str, Any]
    restart: Restart | None = None

    _figure = "vqc.plots.twin:twin_run"

    def to_xarray(self) -> xr.Dataset:
        """A copy of `dataset`."""
        return self.dataset.copy(deep=True)

    def _table(self) -> pd.DataFrame:
        return dataset_as_table(self._tabular())

    def _tabular(self) -> xr.Dataset:
        """What fits in one table: a twin's scores, or the analyses of a user's observations."""
        if "truth" in self.dataset:
            return score_table(self.dataset, self.summary)
        return self.dataset.drop_dims(["observation", "lag"], errors="ignore")

    def _summary(self) -> Summary:
        return {name: value for name, value in self.summary.items() if name != "rank_histogram"}


def run_twin(
    config: PathLike | Mapping[str, Any],
    overrides: Mapping[str, Any] | None = None,
    *,
    progress: Progress | None = None,
    keep_in: PathLike | None = None,
) -> TwinRun:
    """Run a twin experiment from a config. This is `vqc run`.

    It simulates a truth and its observations, assimilates them, and scores the result. With
    `observations.file` it assimilates that table instead, and judges the run by its innovations. If
    it breaks down, the results so far are kept, and `summary["failure"]` says when and why.

    Args:
        config: A TOML file, the name of a bundled one, or the same keys as a dictionary.
        overrides: Other values for dotted keys, such as `{"background.scale": 0.1}`. None restores
            a key's default.
        progress: Called with the stage, the work done and the work in all.
        keep_in: A folder in which the tuning, and each of several runs, is kept as it ends. A call
            with the same config, files and code takes them from there. Delete it when you are done.

    >>> import vqc
    >>> run = vqc.workflows.run_twin("lorenz63-3dvar", {"observations.times": 200})
    >>> print(run.summary["rmse_analysis"] < run.summary["rmse_forecast"])
    True
    """
    checked, path = load(config, overrides or {})
    with computing(), prefixed(f"{config}: " if path else ""):
        return _run(checked, path, reporter(progress), keep_in)


@entry_point
def _run(
    config: Config, path: Path | None, progress: Progress, keep_in: PathLike | None
) -> TwinRun:
    is_twin = config.observations.file is None
    check_runs(runs := config.seeds * count_settings(config) if is_twin else 1)
    seeds = list(range(config.seed, config.seed + (config.seeds if is_twin else 1)))
    if not is_twin:
        progress("Reading", 0, 0)
    code, cases = UserCode(path.parent if path else Path()), []
    for setting, own in settings_of(config):
        with prefixed(prefix_of(setting)):
            cases.append(resolve(own, setting, code, runs))

    width = width_in_lockstep([case.plan for case in cases], len(seeds), config.batch)
    with computing(width) as device:
        in_pieces = runs > 1 or bool(config.tune)
        kept = checkpoints_of(keep_in if in_pieces else None, config, cases, code, device)
        tuned, failure = _tuned(config, cases[0], progress, kept)
        cases[0] = cases[0]._replace(plan=with_tuned(cases[0].plan, tuned.values))
        reports, timings = run_all(cases, seeds, config.batch, progress, kept)

    settings = [case.setting for case in cases]
    dataset = dataset_of(reports, settings, seeds)
    recorded = config.model_dump(exclude_none=True) | (
        {"tuned": tuned.values} if tuned.values else {}
    )
    dataset.attrs["vqc_settings"] = as_json(recorded | provenance({})["settings"])
    dataset.encoding["inputs"] = [path, *(file for case in cases for file in case.inputs)]
    found = reports[0].summary or summarise(dataset, settings, reports, config.estimate)
    notes = [*dict.fromkeys(note for case in cases for note in case.notes), *tuned.notes]
    ending = {} if is_twin else {"failure": found.pop("failure") or failure}
    ending["notes"] = notes + kept.notes() + found.pop("notes")
    summary = found | tuned.summary() | timings | {"device": device} | ending
    goes_on = config.observations.forecast_to is None
    return TwinRun(dataset, summary, reports[0].restart if goes_on else None)


def _tuned(
    config: Config, case: Case, progress: Progress, kept: Checkpoints
) -> tuple[Tuned, str | None]:
    """Tune on the first seed. If that fails for a table, return why, so that the run shows when."""
    as_given = Tuned({}, {}, [])
    if not config.tune:
        return as_given, None
    progress("Tuning", 0, 0)
    by = config.tune_by or ("forecast" if case.table is None else "evidence")

    def tuned() -> Tuned:
        return tuned_values(case.plan, world_of(case.plan, config.seed), config.tune, by)

    try:
        return kept.once("tuning", tuned), None
    except ComputationError:
        if case.table is None:
            raise
        return as_given, "Tuning could not begin, because a cycle fails with the values given."


def check_restart_output(config: PathLike, overrides: Mapping[str, Any], output: Path) -> None:
    """Refuse, before the work, to save a restart that the run would not give."""
    own, path = load(config, overrides)
    with prefixed(f"{config}: "):
        if own.observations.file is None and own.seeds * count_settings(own) > 1:
            raise InputError("A restart is of one run. Set seeds = 1, with no sweep or comparison.")
        if own.observations.forecast_to is not None:
            raise InputError(
                "A restart would be at the forecast's end, after the next observations. Save it "
                "from a run without observations.forecast_to."
            )
    if own.restart is not None and path:
        check_outputs([output], [beside(path.parent, own.restart)])
