"""Starting a config's run from a restart, and what its own restart must record for the next."""

import json
from pathlib import Path
from typing import Any

import jax
import numpy as np

from vqc._core.records import replace
from vqc.cycling.ensemble.scheme import METHODS
from vqc.cycling.restart import Restart
from vqc.errors import InputError, prefixed
from vqc.io.restarts import read_restart
from vqc.workflows.twin.plan import Estimated
from vqc.workflows.twin.schema import Config

_SAMPLES = 8  # values of the truth, by which it is known again


def restart_for(
    config: Config, path: Path | None, shape: tuple[int, ...], estimate: dict[str, Estimated]
) -> Restart | None:
    """Read a config's restart, if it has one. `shape` is that of the model's state."""
    if path is None:
        return None
    with prefixed("restart, "):
        restart = read_restart(path)
    with prefixed(f"restart, {path}: "):
        restart._require()
        _require_state(restart, shape, estimate)
        if config.observations.file is None:
            _require_twin(config, restart)
    return restart


def burn_in(config: Config, restart: Restart | None, default: int) -> int:
    """Count this run's times that are not scored. The config's count from the first run's start."""
    if restart is None:
        return default if config.burn_in is None else config.burn_in
    blanks = (restart.window - restart.shift) * (restart.method in METHODS)  # before the first
    done = int(restart._open.passed) + len(restart._open.gaps) - blanks
    left = max((config.burn_in or 0) - done, 0)
    if config.observations.file is None and left >= config.observations.times:
        raise InputError(
            f"burn_in must be less than the restart's {done} times plus observations.times."
        )
    return left


def _require_state(
    restart: Restart, shape: tuple[int, ...], estimate: dict[str, Estimated]
) -> None:
    estimated = {name: np.shape(own.start) for name, own in estimate.items()}
    wanted = {"state": shape} | estimated if estimated else shape
    if (found := jax.tree.map(np.shape, restart.state)) != wanted:
        raise InputError(
            f"its state has shape {found}, but this config's has {wanted}. Keep the model's size, "
            "and the keys under estimate."
        )


def _require_twin(config: Config, restart: Restart) -> None:
    if "seed" not in (record := record_of(restart)):
        raise InputError(
            "it is not of a twin experiment, so there is no truth to go on with. Set "
            "observations.file."
        )
    if (config.seed, config.seeds) != (record["seed"], 1):
        raise InputError(
            f"it goes on with the one truth of its run, so set seed = {record['seed']} and "
            "seeds = 1."
        )
    if config.observations.interval != (interval := restart._open.interval):
        raise InputError(f"its run had observations.interval = {interval}. Keep that.")


def record_of(restart: Restart | None) -> dict[str, Any]:
    """Return what a config's run recorded: a twin's `seed` and `truth`, or a table's clock."""
    return {} if restart is None else json.loads(restart._config)


def with_record(restart: Restart, **record: Any) -> Restart:
    return replace(restart._without_code(), _config=json.dumps(record))


def sample_of(truth: Any) -> list[float]:
    values = np.ravel(truth)
    return values[:: -(-len(values) // _SAMPLES)].tolist()


def require_same_truth(restart: Restart, truth: Any) -> None:
    """Refuse a restart whose run did not have this `truth` at its last step."""
    recorded = np.array(record_of(restart)["truth"])
    if not np.allclose(sample_of(truth), recorded, 0, 1e-4 * np.abs(recorded).max()):
        raise InputError(
            "restart is of another truth than this config's. Keep the precision, and the keys "
            "under model and truth that made it. To change only the model that assimilates, set "
            "the old value under truth."
        )
