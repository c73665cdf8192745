"""Assimilating a user's own observations, which come with no truth."""

from __future__ import annotations

import re
import time
from pathlib import Path
from typing import Any

import jax
import numpy as np

from vqc._core.blame import blamed
from vqc.cycling.cycles import Cycles
from vqc.cycling.restart import Restart
from vqc.errors import ComputationError, InputError
from vqc.io.libraries import xr
from vqc.workflows.arithmetic import computing
from vqc.workflows.tables import Progress
from vqc.workflows.twin.build import (
    Plan,
    World,
    assimilate,
    first_guess_and_climate,
    is_ensemble,
    require_finite,
    require_varying,
    without_restart,
)
from vqc.workflows.twin.ensembles import unused_keys
from vqc.workflows.twin.own.clock import Earlier
from vqc.workflows.twin.own.diagnostics import diagnosed
from vqc.workflows.twin.own.observed import Table, read_observed
from vqc.workflows.twin.resolve import GROSS_RANGE, beside, resolve
from vqc.workflows.twin.restarts import record_of, with_record
from vqc.workflows.twin.schema import Config, Reading
from vqc.workflows.twin.tune import Tuned, tuned_values

_OF_A_TWIN = ("times", "interval", "every", "indices", "missing", "bias", "distribution")
_TOLERANCE = 1e-6


def run_on_file(
    config: Config, folder: Path, progress: Progress
) -> tuple[xr.Dataset, dict[str, Any], Restart | None]:
    plan, seen = resolve(config, folder), config.observations
    path, dt = beside(folder, str(seen.file)), plan["parameters"]["model"].get("dt")
    shape = plan["observations"].pop("shape")
    earlier = Earlier(plan["first_step"], record_of(plan["restart"]))
    progress("Reading", 0, 0)
    try:
        table = read_observed(path, seen.model_dump(), shape, dt, config.model.periodic, earlier)
    except InputError as error:
        raise InputError(_with_keys(str(error))) from None
    _fit_to(plan, config, table)
    notes = [*map(_with_keys, table.notes), *_ignored(config), *unused_keys(config)]
    with computing(plan["width"]) as device:
        world = _world(plan, config, table, notes)
        tuned, failure = Tuned(plan, {}, {}, []), None
        if config.tune:
            progress("Tuning", 0, 0)
            try:
                tuned = tuned_values(plan, world, config.tune, config.tune_by or "evidence")
            except ComputationError:
                failure = "Tuning could not begin, because a cycle fails with the values given."
        progress("Compiling", 0, 0)
        started = time.perf_counter()
        cycles: Cycles = jax.device_get(assimilate(tuned.plan, world, progress))
        restart = None
        if seen.forecast_to is None and cycles.restart is not None:
            restart = with_record(cycles.restart, **table.record)
    with np.errstate(all="ignore"):  # the run may have blown up
        dataset, summary = diagnosed(tuned.plan, table, cycles)
    summary |= tuned.summary() | {"run_seconds": time.perf_counter() - started}
    summary["device"] = device
    summary["failure"] = summary.pop("failure") or failure
    summary["notes"] = notes + tuned.notes + summary.pop("notes")
    dataset.encoding["inputs"] = [path, plan["background"].get("path"), plan["restart_path"]]
    return dataset, summary, restart


def _with_keys(message: str) -> str:
    """The reader names its own arguments, which here are keys of the config."""
    names = "|".join(Reading.model_fields)
    message = re.sub(
        rf"(?:[Pp]ass )?`({names})=([^`]*)`", r"set observations.reading.\1 = \2", message
    )
    return re.sub(rf"`({names})`", r"observations.reading.\1", message).replace(
        "= False", "= false"
    )


def _ignored(config: Config) -> list[str]:
    keys = [
        f"observations.{key}" for key in _OF_A_TWIN if key in config.observations.model_fields_set
    ]
    keys += [key for key in ("truth", "seeds", "batch") if key in config.model_fields_set]
    return [
        f"Ignored, because they apply only to simulated observations: {', '.join(keys)}."
    ] * bool(keys)


def _fit_to(plan: Plan, config: Config, table: Table) -> None:
    """The defaults that depend on the table."""
    count, seen = len(table.observed.steps), plan["observations"]
    propagated, fresh = config.background.kind == "propagated", plan["restart"] is None
    if np.ndim(seen["period"]) and table.observed.places.ndim > 2:
        raise InputError(
            "A list for observations.period goes by index, but the table has positions. Give one "
            "number."
        )
    if config.burn_in is None:
        plan["burn_in"] = count // 10 if fresh and not propagated else 0
    assumed = config.assimilation
    lead = assumed.window - (assumed.shift or assumed.window)
    if fresh and lead and not is_ensemble(plan):
        plan["burn_in"] = max(plan["burn_in"], lead)
        unused = ", and their observations are not assimilated" * (assumed.use == "newest")
        table.notes.append(
            f"The windows overlap, so the first {lead} time(s) have only the first guess's forecast"
            f"{unused}."
        )
    if plan["burn_in"] > table.rows["row"].max() or (fresh and assumed.window > count):
        raise InputError(
            f"burn_in or assimilation.window is too long for the file's {count} times."
        )
    if "tolerance" not in config.assimilation.model_fields_set:
        plan["assimilation"]["tolerance"] = _TOLERANCE
    if config.quality.gross_range is None and config.observations.gross_range is None:
        typical = table.rows["obs_sd"].fillna(plan["assimilation"]["obs_sd"]).median()
        plan["quality"]["gross_range"] = GROSS_RANGE * float(typical)
    seen["all_have_sd"] = bool(table.rows["obs_sd"].notna().all())


def _world(plan: Plan, config: Config, table: Table, notes: list[str]) -> World:
    started, background = config.model.start is not None, plan["background"]
    if started and "spin_up" not in config.model.model_fields_set:
        plan["model"]["spin_up"] = 0
    with blamed(f"The model {config.model.name}"):
        guess, climate, key = first_guess_and_climate(without_restart(plan), np.int64(config.seed))
    require_finite((guess, climate), ", in its spin-up or its climate")
    require_varying(plan, climate, table.rows["value"].var(ddof=0))
    if not started and plan["restart"] is None:
        notes.append(
            "The first guess is a random state of the model. To give one, set model.start."
        )
        if "first_guess_sd" not in config.background.model_fields_set:
            background["first_guess_sd"] = float(np.sqrt(2 * np.var(guess)))
    return World(None, guess, climate, key, table.observed)
