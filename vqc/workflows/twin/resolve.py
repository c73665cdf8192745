"""From a checked config to a plan, with its defaults filled in and its files and code loaded.

A plan is a nested dictionary. Its floats are data, so that they can be batched and tuned.
"""

import inspect
import math
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from vqc import models
from vqc._core.blame import blamed
from vqc._core.checks import finite, whole
from vqc.costs.settings import checked_period
from vqc.costs.trajectory import warn_if_frozen
from vqc.covariance.base import LARGEST_DENSE
from vqc.covariance.dense import Dense
from vqc.errors import InputError, prefixed
from vqc.io.formats.toml import unknown_key
from vqc.io.matrices.files import read_matrix
from vqc.models.augmented import parameters_of
from vqc.workflows import user_code
from vqc.workflows.twin.build import Plan, initial_state, model_of, times_before
from vqc.workflows.twin.ensembles import resolve_ensemble
from vqc.workflows.twin.limits import check_size
from vqc.workflows.twin.restarts import resolve_restart
from vqc.workflows.twin.schema import OF_A_FILE, Config, Model, Truth

MODELS = {
    "lorenz63": models.Lorenz63,
    "lorenz96": models.Lorenz96,
    "two-scale-lorenz96": models.TwoScaleLorenz96,
    "kuramoto-sivashinsky": models.KuramotoSivashinsky,
    "advection-diffusion": models.AdvectionDiffusion,
    "barotropic-vorticity": models.BarotropicVorticity,
}
GROSS_RANGE = 40.0  # sds
_GROSS_PROBABILITY = 0.01  # assumed when there are none
_SMALL_STATE = 256  # variables, up to which a twin finds its estimates' sds unasked
_NOT_PLANNED: Any = dict.fromkeys(("format_version", "seed", "seeds", "batch", "sweep"), True) | {
    "compare": True,
    "tune": True,
    "tune_by": True,
    "observations": OF_A_FILE,
}


def resolve(config: Config, folder: Path, runs: int = 1) -> Plan:
    """`runs` is how many such runs must be held at once."""
    plan = config.model_dump(exclude=_NOT_PLANNED)
    _resolve_model(plan, config, folder)
    with blamed("model.start"):
        state = jax.eval_shape(lambda: initial_state(plan, jax.random.key(0)))
    check_size(plan, state.size, 0, 0)
    for section in ("model", "truth"):
        with blamed(f"The model {config.model.name}"):
            jax.eval_shape(lambda x, s=section: models.free_run(model_of(plan, s), x, 1), state)
    if from_file := config.observations.file is not None:
        if isinstance(config.observations.sd, list):
            raise InputError("With observations.file, put each one's sd in a column of the table.")
        plan["observations"] |= {"every": 1, "indices": None, "bias": 0.0, "length_scale": None}
    shape = _resolve_observations(plan, state, folder)
    plan["observations"] |= {"shape": shape} if from_file else {}
    for name in config.estimate.keys() - {"bias"}:
        values = plan["parameters"]["model"]
        if not isinstance(values.get(name), float | np.ndarray):
            real = [key for key, value in values.items() if isinstance(value, float | np.ndarray)]
            raise unknown_key(f"estimate.{name}", [*real, "bias"])
    path = None if config.restart is None else beside(folder, config.restart)
    resolve_restart(plan, config, path, state.shape)
    times = 0 if from_file else times_before(plan) + config.observations.times
    check_size(plan, state.size, plan["observations"]["count"], times, runs)
    if plan["assimilation"]["posterior"] is None:
        propagated = config.background.kind == "propagated"
        cheap = bool(config.estimate) and (state.size <= _SMALL_STATE or propagated)
        plan["assimilation"]["posterior"] = from_file or cheap
    resolve_ensemble(plan, config, state.shape, folder)
    _resolve_background(plan["background"], state.size, folder)
    dense = config.background.kind == "propagated" or config.assimilation.method == "ekf"
    columns = state.size if dense else (plan["ensemble"] or {}).get("members") or 1
    plan["width"] = state.size * columns  # the values that one step of the model advances
    if plan["burn_in"] is None:
        plan["burn_in"] = config.observations.times // 10
    return plan


def _resolve_model(plan: Plan, config: Config, folder: Path) -> None:
    name, start = config.model.name, config.model.start
    if name not in MODELS and ":" not in name:
        raise InputError(
            f'model.name must be one of {", ".join(MODELS)}, or "module:function", not {name!r}.'
        )
    source = MODELS.get(name) or user_code.load(name, "model.name", folder)
    known = name in MODELS or isinstance(source, models.BlackBox)
    if not (known or inspect.isroutine(inspect.unwrap(source))):
        raise InputError(f"model.name must name a function of the state, but {name} is not one.")
    with blamed(f"The model {name}"):
        defaults = parameters_of(source)
    values = {key: value for key, value in defaults.items() if isinstance(value, float)}
    for key in values.keys() - {*(config.model.model_extra or ()), *config.estimate}:
        warn_if_frozen(key, values[key])
    plan["parameters"] = {}
    for section, schema in (("model", Model), ("truth", Truth)):
        for key, value in (getattr(config, section).model_extra or {}).items():
            if key not in defaults:
                raise unknown_key(f"{section}.{key}", [*defaults, *schema.model_fields])
            real = isinstance(defaults[key], float) or key in config.estimate
            values = values | {key: _parameter(f"{section}.{key}", value, real)}
            del plan[section][key]
        plan["parameters"][section] = values
    for key in {"size", "slow", "fast"} & (config.truth.model_extra or {}).keys():
        if key == "size" or name in MODELS:
            raise InputError(f"truth.{key} cannot be set: the truth has the model's own size.")
    if isinstance(start, str):
        start = user_code.load(start, "model.start", folder)
    if start is None and name not in MODELS:
        raise InputError(
            'model.start is missing. Give a state as a list, or "module:function" for a function '
            "that makes one."
        )
    if callable(start):
        plan["model"]["takes_key"] = bool(inspect.signature(start).parameters)
    elif start is not None:
        start = _numbers(start, "model.start")
    plan["model"] |= {"name": source, "start": start}


def _parameter(key: str, value: Any, real: bool) -> Any:
    if key == "model.size":
        return whole(value, key)
    if real or isinstance(value, float | list):
        value = _numbers(value, key)
        return value if value.ndim else float(value)
    return value


def _numbers(value: Any, key: str) -> np.ndarray:
    if isinstance(value, bool | str):
        raise InputError(f"{key} must be a number or a list of numbers, not {value!r}.")
    return np.asarray(finite(value, key))


def _resolve_observations(plan: Plan, state: jax.ShapeDtypeStruct, folder: Path) -> tuple[int, ...]:
    """Gives the shape of the state or, if there is an operator, of its output."""
    seen, quality = plan["observations"], plan["quality"]
    every, indices = seen.pop("every"), seen.pop("indices")
    if every > 1:
        grid = np.arange(state.size).reshape(state.shape)
        indices = grid[(slice(None, None, every),) * grid.ndim].ravel()
    count, shape = state.size, state.shape
    if indices is not None:
        if max(indices) >= count:
            raise InputError(
                f"observations.indices has {max(indices)}, but they run from 0 to {count - 1}."
            )
        seen["operator"], count = np.asarray(indices), len(indices)
    elif seen["operator"] is not None:
        seen["operator"] = observe = user_code.load(
            seen["operator"], "observations.operator", folder
        )
        with blamed("observations.operator"):
            shape = jax.eval_shape(lambda x: jnp.asarray(observe(x)), state).shape
        count = math.prod(shape)
    bias = _numbers(seen["bias"], "observations.bias")
    if bias.shape not in ((), (count,)):
        raise InputError(f"observations.bias must be one number, or a list of {count}.")
    seen["bias"], seen["count"] = bias if bias.ndim else float(bias), count
    if seen["period"] is not None:
        seen["period"] = _period(seen["period"], count)
    seen["relative_sd"] = None
    if isinstance(sds := seen["sd"], list):
        if len(sds) != count:
            raise InputError(f"observations.sd must be one number, or a list of {count}.")
        seen["sd"] = math.sqrt(np.mean(np.square(sds)))
        seen["relative_sd"] = np.divide(sds, seen["sd"])
    seen["gross_range"] = seen["gross_range"] or GROSS_RANGE * seen["sd"]
    quality["gross_range"] = quality["gross_range"] or seen["gross_range"]
    quality["gross_probability"] = (
        quality["gross_probability"] or seen["gross_probability"] or _GROSS_PROBABILITY
    )
    quality["dof"] = quality["dof"] or seen["dof"]
    assumed = plan["assimilation"]
    assumed["obs_sd"] = assumed["obs_sd"] or seen["sd"]
    assumed["model_error_sd"] = assumed["model_error_sd"] or None
    return shape


def _period(value: Any, count: int) -> np.ndarray | None:
    if isinstance(value, bool | str):
        raise InputError(f"observations.period must be a number or a list, not {value!r}.")
    with prefixed("observations."):
        period = checked_period(value, (count,))
    return None if period is None else np.broadcast_to(period, count if period.ndim else ())


def beside(folder: Path, name: str) -> Path:
    """A file beside the config, or else in the working folder."""
    return folder / name if (folder / name).exists() else Path(name)


def _resolve_background(background: dict[str, Any], size: int, folder: Path) -> None:
    if background["kind"] == "climatology" and size > LARGEST_DENSE // 2:
        raise InputError(
            f"A climatological B is a full matrix, too large for {size:,} values. Set "
            'background.kind = "kernel".'
        )
    if (name := background["file"]) is not None:
        path = beside(folder, name)
        matrix = read_matrix(path).to_numpy()
        with prefixed(f"background.file, {path}: "):
            background["file"] = Dense(matrix, semidefinite=True).fitted_to(size, "the state")
        background["path"] = str(path)
