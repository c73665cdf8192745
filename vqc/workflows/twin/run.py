"""Running a twin experiment: every seed of every setting."""

from __future__ import annotations

import itertools
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from vqc._core.lazy import load_expected
from vqc._core.parallel.devices import devices
from vqc._core.parallel.processes import shared_out, shares
from vqc._core.parallel.threads import in_parallel
from vqc._core.records import record
from vqc._core.summaries import Summary
from vqc.cycling.restart import Restart
from vqc.errors import InputError, prefixed
from vqc.io.formats.toml import validated
from vqc.io.libraries import pd, xr
from vqc.io.outputs import check_outputs
from vqc.io.source import PathLike
from vqc.io.versions import as_json
from vqc.io.writers import dataset_as_table
from vqc.workflows.arithmetic import computing
from vqc.workflows.results import JobResult, provenance
from vqc.workflows.tables import Progress, reporter
from vqc.workflows.twin import config as configs
from vqc.workflows.twin.batches import (
    Run,
    batch_size,
    in_batches,
    rehearse,
    run_batch,
    structure_of,
    watcher,
    width_in_lockstep,
    world_of,
)
from vqc.workflows.twin.build import Plan, is_ensemble
from vqc.workflows.twin.ensembles import unused_keys
from vqc.workflows.twin.limits import check_runs
from vqc.workflows.twin.own.run import run_on_file
from vqc.workflows.twin.report import assembled, prefix_of
from vqc.workflows.twin.resolve import beside, resolve
from vqc.workflows.twin.schema import Config
from vqc.workflows.twin.scores import score_table, summarise
from vqc.workflows.twin.tune import Tuned, tuned_values

_MOST_BREAKDOWNS = 3  # that get a note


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

    >>> import vqc
    >>> run = vqc.workflows.run_twin("lorenz63-3dvar", {"observations.times": 200})
    >>> print(run.summary["rmse_analysis"] < run.summary["rmse_forecast"])
    True
    """
    path, content = _content(config, overrides)
    with computing(), prefixed(f"{config}: " if path else ""):
        return _run(content, path, reporter(progress))


def _content(
    config: PathLike | Mapping[str, Any], overrides: Mapping[str, Any] | None
) -> tuple[Path | None, dict[str, Any]]:
    path = None if isinstance(config, Mapping) else configs.locate(config)
    content = configs.read(path) if path else config
    assert isinstance(content, Mapping)
    with prefixed(f"{config}: " if path else ""):
        return path, configs.overridden(content, overrides or {})


def check_restart_output(config: PathLike, overrides: Mapping[str, Any], output: Path) -> None:
    """Refuse, before the work, to save a restart that the run would not give."""
    path, content = _content(config, overrides)
    with prefixed(f"{config}: "):
        own = validated(Config, content)
        if own.observations.file is None and own.seeds * configs.settings_in(content) > 1:
            raise InputError("A restart is of one run. Set seeds = 1, with no sweep or comparison.")
        if own.observations.forecast_to is not None:
            raise InputError(
                "A restart would be at the forecast's end, after the next observations. Save it "
                "from a run without observations.forecast_to."
            )
    if own.restart is not None and path:
        check_outputs([output], [beside(path.parent, own.restart)])


def _run(content: dict[str, Any], path: Path | None, progress: Progress) -> TwinRun:
    config = validated(Config, content)
    folder = path.parent if path else Path()
    if config.observations.file is None:
        dataset, summary, restart = _run_twins(config, content, folder, progress)
    else:
        dataset, summary, restart = run_on_file(config, folder, progress)
    tuned = {"tuned": summary["tuned"]} if summary["tuned"] else {}
    recorded = config.model_dump(exclude_none=True) | tuned
    dataset.attrs["vqc_settings"] = as_json(recorded | provenance({})["settings"])
    dataset.encoding["inputs"] = [path, *dataset.encoding["inputs"]]
    return TwinRun(dataset, summary, restart)


def _run_twins(
    config: Config, content: dict[str, Any], folder: Path, progress: Progress
) -> tuple[xr.Dataset, dict[str, Any], Restart | None]:
    settings, plans, notes = [], [], []
    check_runs(runs_in_all := config.seeds * configs.settings_in(content))
    for setting, own in configs.expanded(content):
        with prefixed(prefix_of(setting)):
            checked = validated(Config, own)
            plans.append(resolve(checked, folder, runs_in_all))
        settings.append(setting)
        notes += unused_keys(checked)
        if "assimilation.method" in setting and checked.ensemble and not is_ensemble(plans[-1]):
            notes.append(
                f"With the ensemble section, {checked.assimilation.method} has a hybrid B."
            )
    with computing(width_in_lockstep(plans, config.seeds, config.batch)) as device:
        dataset, summary, restart = _run_plans(config, plans, settings, progress)
    notes = [*dict.fromkeys(notes), *summary.pop("notes")]
    return dataset, summary | {"device": device, "notes": notes}, restart


def _run_plans(
    config: Config, plans: list[Plan], settings: list[dict[str, Any]], progress: Progress
) -> tuple[xr.Dataset, dict[str, Any], Restart | None]:
    tuned = Tuned(plans[0], {}, {}, [])
    if config.tune:
        progress("Tuning", 0, 0)
        world = world_of(plans[0], config.seed)
        tuned = tuned_values(plans[0], world, config.tune, config.tune_by or "forecast")
        plans[0] = tuned.plan

    seeds = list(range(config.seed, config.seed + config.seeds))
    cases = itertools.product(zip(plans, settings, strict=True), seeds)
    runs = [Run(number, plan, seed, own) for number, ((plan, own), seed) in enumerate(cases)]

    def run_share(share: slice) -> tuple[list[Any], float, float]:
        batches = in_batches(runs[share], len(devices()) * (config.batch or batch_size(runs[0])))
        progress("Compiling", 0, 0)
        started = time.perf_counter()
        for batch in {
            (structure_of(batch[0].plan), len(batch)): batch for batch in batches
        }.values():
            rehearse(batch)
        ready, watch = time.perf_counter(), watcher(progress, len(batches))
        done = in_parallel(
            lambda i: run_batch(batches[i], seeds[0], watch(i), len(runs) == 1),
            range(len(batches)),
            load_expected,
        )
        return done, time.perf_counter() - ready, ready - started

    done, running, compiling = zip(*shared_out(run_share, shares(len(runs))), strict=True)
    timing = {"run_seconds": max(running), "compile_seconds": max(compiling)}

    reports = {int(number): report for own in done for batch in own for number, report in batch}
    dataset = assembled([reports[i] for i in range(len(reports))], settings, seeds)
    summary = summarise(dataset, settings, config.estimate) | tuned.summary() | timing
    broken = [
        f"{prefix_of(run.setting)}Seed {run.seed}: {cause}"
        for run in runs
        if (cause := reports[run.number].breakdown)
    ]
    summary["notes"] = [*tuned.notes, *summary.pop("notes")]
    summary["notes"] += broken[:_MOST_BREAKDOWNS]
    if (others := len(broken) - _MOST_BREAKDOWNS) > 0:
        summary["notes"].append(f"{others:,} more run(s) broke down.")
    dataset.encoding["inputs"] = [plan["background"].get("path") for plan in plans]
    dataset.encoding["inputs"].append(plans[0]["restart_path"])
    return dataset, summary, reports[0].restart
