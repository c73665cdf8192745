"""Refusing a run that is too long or too large, before any of it is built."""

from vqc._core.parallel.memory import require_memory
from vqc.covariance.base import LARGEST_DENSE
from vqc.cycling.schedule import LAST_STEP
from vqc.errors import InputError
from vqc.workflows.arithmetic import BITS
from vqc.workflows.twin.schema import Config

MOST_RUNS = 100_000
_SERIES = 12  # scores that every run keeps for each time


def check_runs(runs: int) -> None:
    if runs > MOST_RUNS:
        raise InputError(
            f"That is {runs:,} runs, and the limit is {MOST_RUNS:,}. Reduce seeds, or the sweep."
        )


def check_size(config: Config, state: int, observed: int, times: int, runs: int = 1) -> None:
    """Refuse too many steps, or too many bytes in the arrays that must all exist at once."""
    steps = times * config.observations.interval
    lengths = {
        "observations.times × observations.interval": steps,
        "model.spin_up": config.model.spin_up,
        "background.climate_steps": config.background.climate_steps,
    }
    for key, length in lengths.items():
        if length > LAST_STEP:
            raise InputError(f"{key} is {length:,} model steps, and the limit is {LAST_STEP:,}.")
    members, square = config.ensemble.members if config.ensemble else 0, config.is_ensemble
    members *= config.assimilation.method not in ("ekf", "climatology")
    window = config.assimilation.window
    # A larger state has no climatology, and is told so.
    climatic = config.background.kind == "climatology" and state <= LARGEST_DENSE // 2
    climate = config.background.climate_steps * (climatic and not square)
    noise = steps * (config.truth.noise_sd is not None)
    values = {
        "the model's size": 8 * state,
        "observations.times": times * (4 * state + 5 * observed + _SERIES) + noise * state,
        "seeds, the sweep or observations.times": 2 * _SERIES * times * (runs - 1),
        "ensemble.members": 3 * members * (state + window * observed + square * members),
        "background.climate_steps": climate * state,
    }
    if state > times:
        values["the model's size"] += values.pop("observations.times")
    require_memory({key: count * BITS.get() / 8 for key, count in values.items()}, "This run")
