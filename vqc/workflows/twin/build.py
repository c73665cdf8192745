"""A plan's truth, observations and cycling, from the parts in the core. All of it can be traced."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from vqc import models
from vqc._pytree import compiled, record
from vqc.analysis.ramp import Ramp
from vqc.costs.operators import Operator, as_operator, observed
from vqc.costs.penalties import GrossError, Huber
from vqc.costs.trajectory import Step
from vqc.covariance.base import Covariance, Diagonal
from vqc.covariance.dense import Dense
from vqc.covariance.spectral import Spectral
from vqc.cycling.cycles import Cycles
from vqc.cycling.hybrid import Hybrid
from vqc.cycling.scheme import Cycling
from vqc.kernels.base import BY_NAME
from vqc.minimisers.cg import CG
from vqc.minimisers.lbfgs import LBFGS
from vqc.models.augmented import with_parameters

Plan = dict[str, Any]

_CLIMATE_OFFSET = 1e-3  # enough for chaos to part the climate's run from the truth


class World(NamedTuple):
    """What one seed gives."""

    twin: models.Twin
    first_guess: Array
    climate: Array | None
    key: Array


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
    keys = jax.random.split(jax.random.key(seed), 4)
    true_model, start = model_of(plan, "truth"), initial_state(plan, keys[0])
    if plan["model"]["spin_up"]:
        start = models.free_run(true_model, start, 1, plan["model"]["spin_up"])[0]
    twin = models.simulate(
        keys[1],
        true_model,
        start,
        seen["sd"] ** 2 * _observation_correlation(plan, start.shape),
        times=seen["times"],
        interval=seen["interval"],
        operator=seen["operator"],
        gross=GrossError(seen["gross_probability"], 1 / seen["gross_range"]),
        bias=seen["bias"],
        missing=seen["missing"],
        model_error=None if noise_sd is None else Diagonal(noise_sd**2),
    )
    noise = jax.random.normal(keys[2], start.shape)
    guess = start + background["first_guess_sd"] * noise
    climate = None
    if background["kind"] == "climatology":
        # Not from the guess: with no attractor, its error would set the size of the orbit.
        nearby = start * (1 + _CLIMATE_OFFSET * noise)
        states = models.free_run(model_of(plan, "model"), nearby, background["climate_steps"])
        climate = jnp.atleast_2d(jnp.cov(states.reshape(len(states), -1), rowvar=False))
    return World(twin, guess, climate, keys[3])


def assimilate(plan: Plan, world: World, progress: Callable | None = None) -> Cycles:
    seen, assumed = plan["observations"], plan["assimilation"]
    parts, guess, values = _statistics(plan, world)
    step, operator = model_of(plan, "model"), as_operator(seen["operator"])
    if plan["estimate"]:
        step, operator = models.Augmented(step), _WithBias(operator)
    limits = {name: assumed[name] for name in ("tolerance", "max_iterations")}
    inner = assumed["max_inner_iterations"]
    schedule = ("method", "window", "shift", "use", "error_interval", "checkpoint")
    return Cycling(
        step,
        operator=operator,
        interval=seen["interval"],
        minimiser=CG(None, inner, **limits) if assumed["minimiser"] == "cg" else LBFGS(**limits),
        **{name: assumed[name] for name in schedule},
        **parts,
    ).run(guess, values, world.key, progress=progress)


@record
class _WithBias:
    operator: Operator

    def __call__(self, augmented: dict[str, Array]) -> Array:
        return observed(self.operator, augmented["state"]).ravel() + augmented.get("bias", 0.0)


@compiled
def _statistics(plan: Plan, world: World) -> tuple[dict[str, Any], Any, Array]:
    """The covariances and penalty for `Cycling`, its first guess, and the values it is given."""
    assumed, quality, ensemble = plan["assimilation"], plan["quality"], plan["ensemble"]
    shape, estimated = world.first_guess.shape, plan["estimate"]

    def augmented(own: Any, other: Callable[[str], Any]) -> Any:
        return {"state": own} | {name: other(name) for name in estimated} if estimated else own

    starts = plan["parameters"]["model"] | {"bias": 0 * plan["observations"]["bias"]}
    correlation = _observation_correlation(plan, shape)
    parts = {
        "background_covariance": augmented(
            plan["background"]["scale"] * _background(plan, world),
            lambda name: Diagonal(estimated[name] ** 2),
        ),
        "observation_covariance": assumed["obs_sd"] ** 2
        * (Diagonal(1.0) if assumed["ignore_correlations"] else correlation),
        "penalty": {
            "varqc": GrossError(quality["gross_probability"], 1 / quality["gross_range"]),
            "huber": Huber(quality["threshold"]),
        }.get(quality["method"]),
        "ramp": Ramp() if quality["ramp"] else Ramp(False, ()),
    }
    if (sd := assumed["model_error_sd"]) is not None:
        parts["model_error"] = augmented(Diagonal(sd**2), lambda _: Diagonal(0.0))
    if ensemble is not None:
        localisation = None
        if (length := ensemble["length_scale"]) is not None:
            own = _on_grid(plan, "gaspari-cohn", length, shape)
            localisation = augmented(own, lambda _: Diagonal(1.0))
        parts["hybrid"] = Hybrid(
            ensemble["members"], ensemble["weight"], localisation, ensemble["inflation"]
        )
    values = world.twin.observations
    if quality["method"] == "oracle":
        values = jnp.where(world.twin.gross, jnp.nan, values)
    return (
        parts,
        augmented(world.first_guess, lambda name: jnp.asarray(starts[name], float)),
        values,
    )


def _background(plan: Plan, world: World) -> Covariance:
    background = plan["background"]
    if world.climate is not None:
        return Dense(world.climate, semidefinite=True)
    if background["kind"] == "kernel":
        shape = world.first_guess.shape
        return _on_grid(plan, background["kernel"], background["length_scale"], shape)
    return background["file"] or Diagonal(1.0)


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
