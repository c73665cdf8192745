"""A plan's truth, observations and cycling, from the parts in the core. All of it can be traced."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.ndimage import map_coordinates

from vqc import models
from vqc._core.compiling.jit import compiled
from vqc._core.records import record, rows_of, static
from vqc.analysis.ramp import Ramp
from vqc.costs.observations import Observations
from vqc.costs.operators import Operator, as_operator, observed
from vqc.costs.penalties import GrossError, Huber, Laplace, StudentT
from vqc.costs.trajectory import Step
from vqc.covariance.base import Covariance, Diagonal, Scaled
from vqc.covariance.dense import Dense
from vqc.covariance.ensemble import Ensemble
from vqc.covariance.spectral import Spectral
from vqc.cycling.cycles import Cycles
from vqc.cycling.ensemble.scheme import METHODS, EnsembleCycling
from vqc.cycling.hybrid import Hybrid
from vqc.cycling.scheme import Cycling
from vqc.errors import InputError
from vqc.kernels.base import BY_NAME
from vqc.minimisers.cg import CG
from vqc.minimisers.lbfgs import LBFGS
from vqc.models.augmented import with_parameters
from vqc.workflows.twin.own.observed import Observed

Plan = dict[str, Any]

_CLIMATE_OFFSET = 1e-3  # enough for chaos to part the climate's run from the truth
_CLIMATE_STATES = 1000
STILL = 1e-9  # of the variance observed: less in a climate means that the model stands still


class World(NamedTuple):
    """What one seed gives."""

    twin: Any  # None for a user's own observations
    first_guess: Array
    climate: Array | None  # its covariance or, for the method of that name, some of its states
    key: Array
    observed: Observed | None = None
    resumed_truth: Array | None = None  # at a restart's step


def model_of(plan: Plan, section: str) -> Step:
    source, values = plan["model"]["name"], plan["parameters"][section]
    return source(**values) if isinstance(source, type) else with_parameters(source, values)


def initial_state(plan: Plan, key: Array) -> Array:
    start = plan["model"]["start"]
    if start is None:
        start = plan["model"]["name"](**plan["parameters"]["truth"]).start(key)
    elif callable(start):
        start = start(key) if plan["model"]["takes_key"] else start()
    return jnp.asarray(start, float)


@compiled
def create_world(plan: Plan, seed: Any) -> World:
    seen, background, noise_sd = plan["observations"], plan["background"], plan["truth"]["noise_sd"]
    keys, earlier = jax.random.split(jax.random.key(seed), 4), times_before(plan)
    true_model, start = model_of(plan, "truth"), _spun_up(plan, keys[0])
    twin = models.simulate(
        keys[1],
        true_model,
        start,
        seen["sd"] ** 2 * _by_instrument(plan, _observation_correlation(plan, start.shape)),
        times=earlier + seen["times"],
        interval=seen["interval"],
        operator=seen["operator"],
        gross=GrossError(seen["gross_probability"], 1 / seen["gross_range"]),
        bias=seen["bias"],
        missing=seen["missing"],
        model_error=None if noise_sd is None else Diagonal(noise_sd**2),
        distribution=seen["distribution"],
        dof=seen["dof"],
    )
    noise = jax.random.normal(keys[2], start.shape)
    guess = start + background["first_guess_sd"] * noise
    # Not from the guess: with no attractor, its error would set the size of the orbit.
    climate, resumed = _climate(plan, start, noise), twin.truth[earlier - 1] if earlier else None
    return World(rows_of(twin, slice(earlier, None)), guess, climate, keys[3], None, resumed)


def times_before(plan: Plan) -> int:
    """How many of a twin's times the runs before a restart assimilated."""
    return plan["first_step"] // plan["observations"]["interval"]


@compiled
def first_guess_and_climate(plan: Plan, seed: Any) -> tuple[Array, Array | None, Array]:
    """For a user's own observations. Also gives a key for the ensemble."""
    keys, own = jax.random.split(jax.random.key(seed), 3), plan["parameters"]["model"]
    start = _spun_up(plan | {"parameters": {"truth": own}}, keys[0])
    return start, _climate(plan, start, jax.random.normal(keys[1], start.shape)), keys[2]


def _spun_up(plan: Plan, key: Array) -> Array:
    start, steps = initial_state(plan, key), plan["model"]["spin_up"]
    return models.free_run(model_of(plan, "truth"), start, 1, steps)[0] if steps else start


def _climate(plan: Plan, start: Array, noise: Array) -> Array | None:
    kind, steps = plan["background"]["kind"], plan["background"]["climate_steps"]
    if kind not in ("climatology", "climate states"):
        return None
    model, nearby = model_of(plan, "model"), start * (1 + _CLIMATE_OFFSET * noise)
    if kind == "climate states":
        return models.free_run(
            model, nearby, min(steps, _CLIMATE_STATES), -(-steps // _CLIMATE_STATES)
        )
    states = models.free_run(model, nearby, steps)
    return jnp.atleast_2d(jnp.cov(states.reshape(len(states), -1), rowvar=False))


def assimilate(plan: Plan, world: World, progress: Callable | None = None) -> Cycles:
    seen, assumed = plan["observations"], plan["assimilation"]
    parts, guess, values = _statistics(without_restart(plan), world)
    guess, period = plan["restart"] or guess, seen["period"]
    step, operator = model_of(plan, "model"), as_operator(seen["operator"])
    if world.observed is None:
        parts |= {"operator": _WithBias(operator) if plan["estimate"] else operator}
        parts |= {"interval": seen["interval"], "period": period}
    else:
        field = None if seen["operator"] is None else operator
        at_place = _AtPlace(field, plan["model"]["periodic"])
        errors, penalty = parts.pop("observation_covariance"), parts.pop("penalty")
        places = world.observed.places
        period = period[places] if np.ndim(period) else period
        term = Observations(values, at_place, errors, penalty, at=places, period=period)
        values = [(np.subtract(world.observed.steps, plan["first_step"]), term)]
    limits = {name: assumed[name] for name in ("tolerance", "max_iterations")}
    parts |= {name: assumed[name] for name in ("method", "window", "shift", "use")}
    step = models.Augmented(step) if plan["estimate"] else step
    asked = {"posterior": assumed["posterior"], "progress": progress}
    if is_ensemble(plan):
        own, truth = plan["ensemble"], world.twin and world.twin.truth
        if truth is not None and plan["estimate"]:
            truth = dict.fromkeys(plan["estimate"]) | {"state": truth}
        parts |= {name: own[name] for name in ("members", "inflation", "rotate")}
        scheme = EnsembleCycling(step, **parts, **limits)
        return scheme.run(guess, values, world.key, truth=truth, **asked)
    inner = assumed["max_inner_iterations"]
    return Cycling(
        step,
        minimiser=CG(None, inner, **limits) if assumed["minimiser"] == "cg" else LBFGS(**limits),
        propagate=plan["background"]["kind"] == "propagated",
        **{name: assumed[name] for name in ("error_interval", "checkpoint")},
        **parts,
    ).run(guess, values, world.key, **asked)


def without_restart(plan: Plan) -> Plan:
    """So that a program which has no use for the restart is compiled once for all the parts."""
    return plan | {"restart": None, "restart_path": None, "first_step": 0}


def is_ensemble(plan: Plan) -> bool:
    return plan["assimilation"]["method"] in METHODS


def last_times(plan: Plan, times: int, cycles: int) -> np.ndarray:
    """The number of each cycle's last observation time. An ensemble's first windows are short."""
    window = plan["assimilation"]["window"]
    shift = plan["assimilation"]["shift"] or window
    first = shift if is_ensemble(plan) else window
    if plan["restart"] is not None:
        first = window - len(plan["restart"]._open.gaps)
    return np.minimum(first - 1 + shift * np.arange(cycles), times - 1)


def climate_variance(plan: Plan, climate: Any) -> float:
    states = plan["background"]["kind"] == "climate states"
    return float(np.var(climate, axis=0).sum() if states else np.trace(climate))


@record
class _WithBias:
    operator: Operator

    def __call__(self, augmented: dict[str, Array]) -> Array:
        return observed(self.operator, augmented["state"]).ravel() + augmented.get("bias", 0.0)


@record
class _AtPlace:
    """The state, or what an operator makes of it, at a flat index or between its grid points."""

    operator: Operator | None
    periodic: bool = static()

    def __call__(self, state: Any, place: Array) -> Array:
        whole = state if isinstance(state, dict) else {"state": state}
        field = whole["state"] if self.operator is None else observed(self.operator, whole["state"])
        if not place.ndim:
            return field.ravel()[place] + whole.get("bias", 0.0)
        edges = "wrap" if self.periodic else "nearest"
        return map_coordinates(field, list(place), 1, edges) + whole.get("bias", 0.0)


@compiled
def _statistics(plan: Plan, world: World) -> tuple[dict[str, Any], Any, Any]:
    """The covariances and penalty for `Cycling`, its first guess, and the values it is given."""
    assumed, quality, ensemble = plan["assimilation"], plan["quality"], plan["ensemble"]
    estimated = plan["estimate"]

    def augmented(own: Any, other: Callable[[str], Any]) -> Any:
        return {"state": own} | {name: other(name) for name in estimated} if estimated else own

    starts = plan["parameters"]["model"] | {"bias": 0 * plan["observations"]["bias"]}
    parts = {
        "background_covariance": augmented(
            _background(plan, world),
            lambda name: Diagonal(estimated[name] ** 2),
        ),
        "observation_covariance": _observation_errors(plan, world),
        "penalty": {
            "varqc": GrossError(quality["gross_probability"], 1 / quality["gross_range"]),
            "huber": Huber(quality["threshold"]),
            "student": StudentT(quality["dof"]),
            "laplace": Laplace(),
        }.get(quality["method"]),
    }
    if (sd := assumed["model_error_sd"]) is not None:
        parts["model_error"] = augmented(Diagonal(sd**2), lambda _: Diagonal(0.0))
    guess = world.first_guess
    localisation = ensemble and ensemble["localisation"]
    localisation = localisation and localisation.with_length_scale(ensemble["length_scale"])
    if not is_ensemble(plan):
        parts["ramp"] = Ramp() if quality["ramp"] else Ramp(False, ())
    elif localisation is not None:
        parts["localisation"] = localisation
    elif world.climate is not None:
        guess = world.climate.mean(axis=0)
    if ensemble is not None and not is_ensemble(plan):
        parts["hybrid"] = Hybrid(
            ensemble["members"], ensemble["weight"], localisation, ensemble["inflation"]
        )
    values = world.twin.observations if world.observed is None else world.observed.values
    if quality["method"] == "oracle":
        values = jnp.where(world.twin.gross, jnp.nan, values)
    return (
        parts,
        augmented(guess, lambda name: jnp.asarray(starts[name], float)),
        values,
    )


def _background(plan: Plan, world: World) -> Covariance:
    background = plan["background"]
    if background["kind"] in ("propagated", "first guess"):
        return Diagonal(background["first_guess_sd"] ** 2)
    if world.climate is not None and background["kind"] == "climate states":
        return Ensemble(world.climate)
    if world.climate is not None:
        return background["scale"] * Dense(world.climate, semidefinite=True)
    if background["kind"] == "kernel":
        kernel, shape = background["kernel"], world.first_guess.shape
        return background["scale"] * _on_grid(plan, kernel, background["length_scale"], shape)
    return background["scale"] * (background["file"] or Diagonal(1.0))


def _observation_errors(plan: Plan, world: World) -> Covariance:
    assumed = plan["assimilation"]
    sd, factor = assumed["obs_sd"], assumed["obs_sd_factor"]
    if plan["quality"]["method"] == "student":  # whose penalty takes its scale, not its sd
        factor = factor * jnp.sqrt(1 - 2 / plan["quality"]["dof"])
    if world.observed is not None:
        return Diagonal(
            (factor * jnp.where(jnp.isnan(world.observed.sd), sd, world.observed.sd)) ** 2
        )
    correlation: Covariance = Diagonal(1.0)
    if not assumed["ignore_correlations"]:
        correlation = _observation_correlation(plan, world.first_guess.shape)
    correlation = correlation.fitted_to(world.twin.observations[0].size, "a time")
    return (factor * sd) ** 2 * _by_instrument(plan, correlation)


def _by_instrument(plan: Plan, correlation: Covariance) -> Covariance:
    """With each observation's own sd, as a share of the RMS of them all."""
    relative = plan["observations"]["relative_sd"]
    return correlation if relative is None else Scaled(correlation, relative)


def _on_grid(plan: Plan, kernel: str, length: Array, shape: tuple[int, ...]) -> Covariance:
    return Spectral(BY_NAME[kernel](length), shape, periodic=plan["model"]["periodic"], padding=3)


def _observation_correlation(plan: Plan, shape: tuple[int, ...]) -> Covariance:
    """By distance on the model's grid or, for a function's outputs, by their order."""
    seen = plan["observations"]
    if seen["length_scale"] is None:
        return Diagonal(1.0)
    if callable(seen["operator"]):
        order = np.arange(seen["count"], dtype=float)
        return Dense(BY_NAME[seen["kernel"]](seen["length_scale"]).matrix(order, order))
    grid = _on_grid(plan, seen["kernel"], seen["length_scale"], shape)
    return Dense(grid.dense() if seen["operator"] is None else grid.submatrix(seen["operator"]))


def require_finite(free_runs: Any, where: str) -> None:
    if not all(np.isfinite(each).all() for each in jax.tree.leaves(free_runs)):
        raise InputError(
            f"The model blows up with no assimilation{where}. Shorten its time step, or check its "
            "parameters."
        )


def require_varying(plan: Plan, climate: Any, variance: float) -> None:
    """That the climate, if B needs one, is not negligible beside this variance."""
    if climate is not None and climate_variance(plan, climate) <= STILL * variance:
        remedy = 'Set background.kind to "identity", "kernel" or "propagated"'
        remedy = "Choose another assimilation.method" if is_ensemble(plan) else remedy
        raise InputError(
            f"A free run of the model stands still, so it has no climate to take B from. {remedy}."
        )
