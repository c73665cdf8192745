"""From a config to a plan: filling in its defaults, and loading its files and its code."""

import dataclasses
import inspect
import math
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from vqc import models
from vqc._core.blame import blamed
from vqc._core.checks import finite, whole
from vqc._core.notes import Note
from vqc._core.records import as_callable, replace
from vqc.costs.settings import checked_period
from vqc.costs.trajectory import Step, warn_if_frozen
from vqc.covariance.base import LARGEST_DENSE
from vqc.covariance.dense import Dense
from vqc.covariance.localisation import Localisation
from vqc.cycling.ensemble.scheme import BASELINES, MEMBERS
from vqc.errors import InputError, prefixed
from vqc.io.formats.toml import Section, unknown_key
from vqc.io.matrices.files import read_matrix
from vqc.models.augmented import parameters_of, with_parameters
from vqc.workflows.arithmetic import computing
from vqc.workflows.twin import restarts
from vqc.workflows.twin.build import initial_state, world_of
from vqc.workflows.twin.config import Setting, unused_keys
from vqc.workflows.twin.limits import check_size
from vqc.workflows.twin.own.clock import Earlier
from vqc.workflows.twin.own.observed import ObservedTable, read_observed
from vqc.workflows.twin.plan import (
    AssimilationPlan,
    BackgroundPlan,
    EnsemblePlan,
    Estimated,
    Numbers,
    ObservationPlan,
    Plan,
    QualityPlan,
    TruthPlan,
)
from vqc.workflows.twin.schema import Config
from vqc.workflows.user_code import UserCode

T = TypeVar("T")

MODELS = {
    "lorenz63": models.Lorenz63,
    "lorenz96": models.Lorenz96,
    "two-scale-lorenz96": models.TwoScaleLorenz96,
    "kuramoto-sivashinsky": models.KuramotoSivashinsky,
    "advection-diffusion": models.AdvectionDiffusion,
    "barotropic-vorticity": models.BarotropicVorticity,
}
_GROSS_RANGE = 40.0  # sds
_GROSS_PROBABILITY = 0.01  # assumed when there are none
_SMALL_STATE = 256  # variables, up to which a twin finds its estimates' sds unasked
_TOLERANCE_FOR_A_TABLE = 1e-6
_LONGEST_TUNED = 3  # times the localisation's length scale as given
_FIRST_INFLATION = 1.05  # for tuning, in place of "adaptive"


class Case(NamedTuple):
    """One setting, ready to run: its plan, and what the reports need beside that.

    Attributes:
        table: The user's own observations, or None for a twin.
        inputs: The files that were read.
    """

    setting: Setting
    plan: Plan
    table: ObservedTable | None
    notes: list[Note]
    inputs: list[Path]


def resolve(config: Config, setting: Setting, code: UserCode, runs: int) -> Case:
    """Plan the config of a setting. The results of so many `runs` must be held at once."""
    model, truth = _models(config, code)
    with blamed("model.start"):
        state = jax.eval_shape(lambda: initial_state(truth, jax.random.key(0)))
    check_size(config, state.size, 0, 0)
    with blamed(f"The model {config.model.name}"):
        for step in [model] if truth.model is model else [model, truth.model]:
            jax.eval_shape(lambda x, step=step: models.free_run(step, x, 1), state)
    seen = _observations(config, state, code)
    estimate = _estimate(config, model, seen)
    files = config.observations.file, config.background.file, config.restart
    paths = [None if name is None else beside(code.folder, name) for name in files]
    restart = restarts.restart_for(config, paths[2], state.shape, estimate)
    first_step = 0 if restart is None else int(restart.step)
    times = 0 if paths[0] else first_step // seen.interval + seen.times
    check_size(config, state.size, seen.count, times, runs)
    plan = Plan(
        model=model,
        truth=truth,
        observations=seen,
        observed=None,
        ensemble=_ensemble(config, model, state.shape, code),
        background=_background(config, state.size, paths[1]),
        assimilation=_assimilation(config, seen, state.size),
        quality=_quality(config, seen),
        estimate=estimate,
        restart=restart,
        first_step=first_step,
        burn_in=restarts.burn_in(config, restart, seen.times // 10),
        periodic=config.model.periodic,
        size=state.size,
    )
    case = Case(setting, plan, None, unused_keys(config, setting), list(filter(None, paths)))
    return _with_table(case, config, paths[0]) if paths[0] else case


def beside(folder: Path, name: str) -> Path:
    """Find a file beside the config, or else in the working folder."""
    return folder / name if (folder / name).exists() else Path(name)


def _planned(kind: type[T], section: Section, /, **resolved: Any) -> T:
    """Make a part of a plan from the section's keys of the same names, but for those `resolved`."""
    names = {field.name for field in dataclasses.fields(kind)}  # type: ignore[arg-type]
    return kind(**{name: getattr(section, name) for name in names - resolved.keys()}, **resolved)


def _models(config: Config, code: UserCode) -> tuple[Step, TruthPlan]:
    """Return the model that assimilates, and the truth."""
    name, own = config.model.name, config.truth.model_extra or {}
    if name not in MODELS and ":" not in name:
        raise InputError(
            f'model.name must be one of {", ".join(MODELS)}, or "module:function", not {name!r}.'
        )
    source: Any = MODELS[name]() if name in MODELS else code.load(name, "model.name")
    known = name in MODELS or isinstance(source, models.BlackBox)
    if not (known or inspect.isroutine(inspect.unwrap(source))):
        raise InputError(f"model.name must name a function of the state, but {name} is not one.")
    with blamed(f"The model {name}"):
        defaults = parameters_of(source)
    reals = {key: value for key, value in defaults.items() if isinstance(value, float)}
    for key in reals.keys() - {*(config.model.model_extra or ()), *config.estimate}:
        warn_if_frozen(key, reals[key])
    model = with_parameters(source, reals | _parameters(config, "model", defaults))
    true_model = with_parameters(model, _parameters(config, "truth", defaults)) if own else model
    for key in {"size", "slow", "fast"} & own.keys():
        if key == "size" or name in MODELS:
            raise InputError(f"truth.{key} cannot be set: the truth has the model's own size.")

    start, spin_up, takes_key = config.model.start, config.model.spin_up, False
    if isinstance(start, str):
        start = code.load(start, "model.start")
    if start is None and name not in MODELS:
        raise InputError(
            'model.start is missing. Give a state as a list, or "module:function" for a function '
            "that makes one."
        )
    if callable(start):
        takes_key = bool(inspect.signature(start).parameters)
        start = as_callable(start, "model.start")
    elif start is not None:
        start = _numbers(start, "model.start")
    if config.observations.file is not None:  # a first guess that is given is taken as it is
        true_model = model
        spin_up *= start is None or "spin_up" in config.model.model_fields_set
    return model, TruthPlan(true_model, start, config.truth.noise_sd, takes_key, spin_up)


def _parameters(config: Config, name: str, defaults: dict[str, Any]) -> dict[str, Any]:
    """Check the model's parameters that are given in the section of this name."""
    section, values = getattr(config, name), {}
    for key, value in section.model_extra.items():
        if key not in defaults:
            raise unknown_key(f"{name}.{key}", [*defaults, *type(section).model_fields])
        real = isinstance(defaults[key], float) or key in config.estimate
        if (name, key) == ("model", "size"):
            value = whole(value, "model.size")
        elif real or isinstance(value, float | list):
            value = _real(value, f"{name}.{key}")
        values[key] = value
    return values


def _numbers(value: Any, key: str) -> np.ndarray:
    if isinstance(value, bool | str):
        raise InputError(f"{key} must be a number or a list of numbers, not {value!r}.")
    return np.asarray(finite(value, key))


def _real(value: Any, key: str) -> Numbers:
    numbers = _numbers(value, key)
    return numbers if numbers.ndim else float(numbers)


def _observations(config: Config, state: jax.ShapeDtypeStruct, code: UserCode) -> ObservationPlan:
    given, operator = config.observations, None
    if given.file is not None:
        if isinstance(given.sd, list):
            raise InputError("With observations.file, put each one's sd in a column of the table.")
        ignored = {"every": 1, "indices": None, "bias": 0.0, "length_scale": None}
        given = given.model_copy(update=ignored)
    indices, count, shape = given.indices, state.size, state.shape
    if given.every > 1:
        grid = np.arange(state.size).reshape(state.shape)
        indices = grid[(slice(None, None, given.every),) * grid.ndim].ravel().tolist()
    if indices is not None:
        if max(indices) >= count:
            raise InputError(
                f"observations.indices has {max(indices)}, but they run from 0 to {count - 1}."
            )
        operator, count = np.asarray(indices), len(indices)
    elif given.operator is not None:
        function = code.load(given.operator, "observations.operator")
        with blamed("observations.operator"):
            shape = jax.eval_shape(lambda x: jnp.asarray(function(x)), state).shape
        operator, count = as_callable(function, "observations.operator"), math.prod(shape)
    bias, sd, relative_sd = _real(given.bias, "observations.bias"), given.sd, None
    if np.shape(bias) not in ((), (count,)):
        raise InputError(f"observations.bias must be one number, or a list of {count}.")
    if isinstance(sd, list):
        if len(sd) != count:
            raise InputError(f"observations.sd must be one number, or a list of {count}.")
        sd = math.sqrt(np.mean(np.square(given.sd)))
        relative_sd = np.divide(given.sd, sd)
    return _planned(
        ObservationPlan,
        given,
        operator=operator,
        sd=sd,
        relative_sd=relative_sd,
        gross_range=given.gross_range or _GROSS_RANGE * sd,
        bias=bias,
        period=None if given.period is None else _period(given.period, count),
        shape=shape,
        count=count,
    )


def _period(value: Any, count: int) -> np.ndarray | None:
    if isinstance(value, bool | str):
        raise InputError(f"observations.period must be a number or a list, not {value!r}.")
    with prefixed("observations."):
        period = checked_period(value, (count,))
    return None if period is None else np.broadcast_to(period, count if period.ndim else ())


def _estimate(config: Config, model: Step, seen: ObservationPlan) -> dict[str, Estimated]:
    starts = real_parameters(model) | {"bias": 0 * seen.bias}
    for name in config.estimate.keys() - starts.keys():
        raise unknown_key(f"estimate.{name}", list(starts))
    return {name: Estimated(starts[name], sd) for name, sd in config.estimate.items()}


def real_parameters(model: Step) -> dict[str, Numbers]:
    """Return the model's parameters that can be estimated or tuned."""
    return {name: x for name, x in parameters_of(model).items() if isinstance(x, Numbers)}


def _background(config: Config, size: int, path: Path | None) -> BackgroundPlan:
    given, matrix = config.background, None
    if config.is_ensemble:
        kind = "climate states" if config.assimilation.method == "climatology" else "first guess"
        return _planned(BackgroundPlan, given, kind=kind, matrix=None, length_scale=None)
    if given.kind == "climatology" and size > LARGEST_DENSE // 2:
        raise InputError(
            f"A climatological B is a full matrix, too large for {size:,} values. Set "
            'background.kind = "kernel".'
        )
    if path is not None:
        values = read_matrix(path).to_numpy()
        with prefixed(f"background.file, {path}: "):
            matrix = Dense(values, semidefinite=True).fitted_to(size, "the state")
    return _planned(BackgroundPlan, given, matrix=matrix)


def _ensemble(
    config: Config, model: Step, shape: tuple[int, ...], code: UserCode
) -> EnsemblePlan | None:
    if (given := config.ensemble) is None:
        return None
    plan = _planned(EnsemblePlan, given, localisation=None)
    if "ensemble.inflation" in config.tune and plan.inflation == "adaptive":
        plan = replace(plan, inflation=_FIRST_INFLATION)
    if config.assimilation.method in BASELINES:
        return replace(plan, length_scale=None, members=MEMBERS)
    if (length := given.length_scale) is None:
        return plan
    places: dict[str, Any] = {"period": given.period, "follow_flow": given.follow_flow}
    if given.coordinates is not None:
        places["coordinates"] = _coordinates(given.coordinates, shape, code)
    elif isinstance(model, models.TwoScaleLorenz96):
        places |= model._layout()
    else:
        period = given.period or (None if config.model.periodic else np.inf)
        places |= {"shape": shape, "period": period}
    longest = length * (_LONGEST_TUNED if "ensemble.length_scale" in config.tune else 1)
    return replace(plan, localisation=Localisation(length, longest=longest, **places))


def _coordinates(given: Any, shape: tuple[int, ...], code: UserCode) -> Any:
    if isinstance(given, str):
        function = code.load(given, "ensemble.coordinates")
        with blamed("ensemble.coordinates"):
            given = function()
    count = (*np.shape(np.array(given, object)), 0)[0]
    if count not in (math.prod(shape), *shape[:1], *shape[-1:]):
        raise InputError(
            f"ensemble.coordinates has {count} row(s), but the state has shape {shape}."
        )
    return given


def _assimilation(config: Config, seen: ObservationPlan, size: int) -> AssimilationPlan:
    given, from_file = config.assimilation, config.observations.file is not None
    window, shift = given.window, given.shift or given.window
    if given.method in BASELINES:
        window = shift = 1
    cheap = size <= _SMALL_STATE or config.background.kind == "propagated"
    wanted = from_file or (bool(config.estimate) and cheap)
    tight = from_file and "tolerance" not in given.model_fields_set
    return _planned(
        AssimilationPlan,
        given,
        window=window,
        shift=shift,
        obs_sd=given.obs_sd or seen.sd,
        model_error_sd=given.model_error_sd or None,
        tolerance=_TOLERANCE_FOR_A_TABLE if tight else given.tolerance,
        posterior=wanted if given.posterior is None else given.posterior,
    )


def _quality(config: Config, seen: ObservationPlan) -> QualityPlan:
    given = config.quality
    return _planned(
        QualityPlan,
        given,
        gross_probability=given.gross_probability or seen.gross_probability or _GROSS_PROBABILITY,
        gross_range=given.gross_range or seen.gross_range,
        dof=given.dof or seen.dof,
    )


def _with_table(case: Case, config: Config, path: Path) -> Case:
    """Read the user's own observations, and fill in the defaults that depend on them."""
    plan, assumed, fresh = case.plan, case.plan.assimilation, case.plan.restart is None
    earlier = Earlier(plan.first_step, restarts.record_of(plan.restart))
    dt = real_parameters(plan.model).get("dt")
    table = read_observed(
        path, config.observations, plan.observations.shape, dt, plan.periodic, earlier
    )
    period = plan.observations.period
    if period is not None and period.ndim and table.observed.places.ndim > 2:
        raise InputError(
            "A list for observations.period goes by index, but the table has positions. Give one "
            "number."
        )
    count, notes = len(table.observed.steps), list(table.notes)
    default = 0 if config.background.kind == "propagated" else count // 10
    burn_in = restarts.burn_in(config, plan.restart, default)
    if fresh and (lead := assumed.window - assumed.shift) and not plan.is_ensemble:
        burn_in = max(burn_in, lead)
        unused = ", and their observations are not assimilated" * (assumed.use == "newest")
        early = f"the first {lead} time(s) have only the first guess's forecast{unused}"
        notes.append(Note("overlap", f"The windows overlap, so {early}."))
    if burn_in > table.rows["row"].max() or (fresh and assumed.window > count):
        raise InputError(
            f"burn_in or assimilation.window is too long for the file's {count} times."
        )
    plan = replace(plan, observed=table.observed, burn_in=burn_in)
    if config.quality.gross_range is None and config.observations.gross_range is None:
        typical = float(table.rows["obs_sd"].fillna(assumed.obs_sd).median())
        plan = plan.with_values({"quality.gross_range": _GROSS_RANGE * typical})
    notes += case.notes
    if fresh and config.model.start is None:
        random = "The first guess is a random state of the model. To give one, set model.start."
        notes.append(Note("random_first_guess", random))
        if "first_guess_sd" not in config.background.model_fields_set:
            with computing(plan.width):
                guess = np.asarray(world_of(plan, config.seed).first_guess)
            plan = plan.with_values({"background.first_guess_sd": math.sqrt(2 * guess.var())})
    return case._replace(plan=plan, table=table, notes=notes)
