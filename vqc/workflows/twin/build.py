"""A plan's truth, observations and cycling, from the parts in the core."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.ndimage import map_coordinates

from vqc import models
from vqc._core.compiling.jit import compiled
from vqc._core.progress import Progress
from vqc._core.records import PyTree, record, replace, rows_of, static
from vqc.analysis.ramp import Ramp
from vqc.costs.observations import Observations
from vqc.costs.operators import Operator, as_operator, observed
from vqc.costs.penalties import GrossError, Huber, Laplace, Penalty, StudentT
from vqc.costs.trajectory import Step
from vqc.covariance.base import Covariance, Diagonal, Scaled
from vqc.covariance.dense import Dense
from vqc.covariance.ensemble import Ensemble
from vqc.covariance.localisation import Localisation
from vqc.covariance.spectral import Spectral
from vqc.cycling.cycles import Cycles
from vqc.cycling.ensemble.scheme import EnsembleCycling
from vqc.cycling.hybrid import Hybrid
from vqc.cycling.scheme import Cycling
from vqc.errors import InputError
from vqc.kernels.stationary import BY_NAME
from vqc.minimisers.cg import CG
from vqc.minimisers.lbfgs import LBFGS
from vqc.workflows.twin.plan import ObservationPlan, Plan, QualityPlan, TruthPlan
from vqc.workflows.twin.restarts import require_same_truth

_CLIMATE_OFFSET = 1e-3  # enough for chaos to part the climate's run from the truth
_CLIMATE_STATES = 1000
_STILL = 1e-9  # of the variance observed: less in a climate means that the model stands still


class World(NamedTuple):
    """What one seed gives."""

    twin: models.Twin | None  # None for a user's own observations
    first_guess: Array
    climate: Array | None  # its covariance or, for the method of that name, some of its states
    key: Array  # for an ensemble


@record
class _Climate:
    """A free run of the model, for its covariance or else for some of its `states`."""

    model: Step
    steps: int = static()
    states: bool = static()

    def from_near(self, start: Array, noise: Array) -> Array:
        # Not from the first guess: with no attractor, its error would set the size of the orbit.
        nearby = start * (1 + _CLIMATE_OFFSET * noise)
        if self.states:
            count, interval = min(self.steps, _CLIMATE_STATES), -(-self.steps // _CLIMATE_STATES)
            return models.free_run(self.model, nearby, count, interval)
        states = models.free_run(self.model, nearby, self.steps)
        return jnp.atleast_2d(jnp.cov(states.reshape(len(states), -1), rowvar=False))


def world_of(plan: Plan, seed: int) -> World:
    """Make a seed's world, and refuse one that cannot be used."""
    background, seen, climate = plan.background, plan.observations, None
    if background.kind in ("climatology", "climate states"):
        climate = _Climate(plan.model, background.climate_steps, plan.is_ensemble)
    if plan.observed is not None:
        world = _world_of_a_table(plan.truth, climate, np.int64(seed))
        _require_finite((world.first_guess, world.climate), ", in its spin-up or its climate")
        _require_varying(plan, world.climate, np.nanvar(plan.observed.values))
        return world
    given = plan.truth, seen, plan.periodic, climate, background.first_guess_sd
    world, resumed = _world_of_a_twin(*given, plan.first_step // seen.interval, np.int64(seed))
    assert world.twin is not None
    _require_finite((world.twin.truth, world.climate), f" (seed {seed})")
    if plan.restart is not None:
        require_same_truth(plan.restart, resumed)
    _require_varying(plan, world.climate, np.asarray(world.twin.truth).var(axis=0).sum())
    if np.isnan(world.twin.observations).all():
        raise InputError(
            "No observation is a number. Check observations.operator; or shorten "
            "observations.length_scale, which can make R singular."
        )
    return world


@compiled
def _world_of_a_twin(
    truth: TruthPlan,
    seen: ObservationPlan,
    periodic: bool,
    climate: _Climate | None,
    first_guess_sd: float,
    earlier: int,
    seed: Any,
) -> tuple[World, Array | None]:
    """Simulate the times after those that `earlier` runs had. Also return their last truth."""
    keys = jax.random.split(jax.random.key(seed), 4)
    start = _spun_up(truth, keys[0])
    twin = models.simulate(
        keys[1],
        truth.model,
        start,
        seen.sd**2 * _by_instrument(seen, _observation_correlation(seen, periodic)),
        times=earlier + seen.times,
        interval=seen.interval,
        operator=seen.operator,
        gross=GrossError(seen.gross_probability, 1 / seen.gross_range),
        bias=seen.bias,
        missing=seen.missing,
        model_error=None if truth.noise_sd is None else Diagonal(truth.noise_sd**2),
        distribution=seen.distribution,
        dof=seen.dof,
    )
    noise = jax.random.normal(keys[2], start.shape)
    guess = start + first_guess_sd * noise
    states = climate.from_near(start, noise) if climate else None
    world = World(rows_of(twin, slice(earlier, None)), guess, states, keys[3])
    return world, twin.truth[earlier - 1] if earlier else None


@compiled
def _world_of_a_table(truth: TruthPlan, climate: _Climate | None, seed: Any) -> World:
    keys = jax.random.split(jax.random.key(seed), 3)
    start = _spun_up(truth, keys[0])
    noise = jax.random.normal(keys[1], start.shape)
    return World(None, start, climate.from_near(start, noise) if climate else None, keys[2])


def initial_state(truth: TruthPlan, key: Array) -> Array:
    start: Any = truth.start
    if start is None:
        start = truth.model.start(key)  # type: ignore[attr-defined]
    elif callable(start):
        start = start(key) if truth.takes_key else start()
    return jnp.asarray(start, float)


def _spun_up(truth: TruthPlan, key: Array) -> Array:
    start = initial_state(truth, key)
    return models.free_run(truth.model, start, 1, truth.spin_up)[0] if truth.spin_up else start


def _require_finite(free_runs: PyTree, where: str) -> None:
    if not all(np.isfinite(each).all() for each in jax.tree.leaves(free_runs)):
        raise InputError(
            f"The model blows up with no assimilation{where}. Shorten its time step, or check its "
            "parameters."
        )


def _require_varying(plan: Plan, climate: Array | None, variance: float) -> None:
    """Refuse a climate whose variance is negligible beside this one."""
    if climate is None:
        return
    known = np.asarray(climate)
    if (known.var(axis=0).sum() if plan.is_ensemble else known.trace()) <= _STILL * variance:
        remedy = 'Set background.kind to "identity", "kernel" or "propagated"'
        remedy = "Choose another assimilation.method" if plan.is_ensemble else remedy
        raise InputError(
            f"A free run of the model stands still, so it has no climate to take B from. {remedy}."
        )


def assimilate(plan: Plan, world: World, progress: Progress | None = None) -> Cycles:
    """Cycle through a world's observations. It can be traced."""
    seen, assumed, own = plan.observations, plan.assimilation, plan.ensemble
    # Without what it has no use for, this is compiled once for every part of a restarted run.
    given = _statistics(replace(plan, restart=None, first_step=0, burn_in=0), world)
    settings: dict[str, Any] = {
        "step": models.Augmented(plan.model) if plan.estimate else plan.model,
        "background_covariance": given.background_covariance,
        "model_error": given.model_error,
        "method": assumed.method,
        "window": assumed.window,
        "shift": assumed.shift,
        "use": assumed.use,
    }
    operator, values = as_operator(seen.operator), given.values
    if plan.observed is None:
        settings |= {
            "observation_covariance": given.observation_covariance,
            "operator": _WithBias(operator) if plan.estimate else operator,
            "penalty": given.penalty,
            "interval": seen.interval,
            "period": seen.period,
        }
    else:
        places, period = plan.observed.places, seen.period
        period = period[places] if period is not None and period.ndim else period
        at_place = _AtPlace(None if seen.operator is None else operator, plan.periodic)
        term = Observations(
            values, at_place, given.observation_covariance, given.penalty, at=places, period=period
        )
        values = [(np.subtract(plan.observed.steps, plan.first_step), term)]

    start = plan.restart or given.first_guess, values, world.key
    limits: dict[str, Any] = {
        "tolerance": assumed.tolerance,
        "max_iterations": assumed.max_iterations,
    }
    if own is not None and plan.is_ensemble:
        truth = None if world.twin is None else world.twin.truth
        if truth is not None and plan.estimate:
            truth = dict.fromkeys(plan.estimate) | {"state": truth}
        return EnsembleCycling(
            members=own.members,
            inflation=own.inflation,
            localisation=given.localisation,
            rotate=own.rotate,
            **settings,
            **limits,
        ).run(*start, posterior=assumed.posterior, truth=truth, progress=progress)
    inner = assumed.max_inner_iterations
    return Cycling(
        hybrid=Hybrid(own.members, own.weight, given.localisation, own.inflation) if own else None,
        minimiser=CG(None, inner, **limits) if assumed.minimiser == "cg" else LBFGS(**limits),
        ramp=Ramp() if plan.quality.ramp else Ramp(False, ()),
        propagate=plan.background.kind == "propagated",
        error_interval=assumed.error_interval,
        checkpoint=assumed.checkpoint,
        **settings,
    ).run(*start, posterior=assumed.posterior, progress=progress)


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


class _Statistics(NamedTuple):
    """The arguments of a scheme, and of its run, that are worked out from a plan's numbers."""

    background_covariance: PyTree
    observation_covariance: Covariance
    model_error: PyTree
    penalty: Penalty | None
    localisation: Localisation | None
    first_guess: PyTree
    values: Any


@compiled
def _statistics(plan: Plan, world: World) -> _Statistics:
    background, guess, noise = _background(plan, world), world.first_guess, None
    if (sd := plan.assimilation.model_error_sd) is not None:
        noise = Diagonal(sd**2)
    if world.climate is not None and plan.is_ensemble:
        guess = world.climate.mean(axis=0)
    localisation = None
    if (own := plan.ensemble) and own.localisation and own.length_scale is not None:
        localisation = own.localisation.with_length_scale(own.length_scale)
    if world.twin is None:
        assert plan.observed is not None
        values = plan.observed.values
    elif plan.quality.method == "oracle":
        values = jnp.where(world.twin.gross, jnp.nan, world.twin.observations)
    else:
        values = world.twin.observations

    def augmented(state: Any, parameter: Any) -> PyTree:
        others = {name: parameter(each) for name, each in plan.estimate.items()}
        return {"state": state, **others} if others and state is not None else state

    return _Statistics(
        augmented(background, lambda each: Diagonal(each.sd**2)),
        _observation_errors(plan),
        augmented(noise, lambda _: Diagonal(0.0)),
        _penalty(plan.quality),
        localisation,
        augmented(guess, lambda each: jnp.asarray(each.start, float)),
        values,
    )


def _penalty(quality: QualityPlan) -> Penalty | None:
    match quality.method:
        case "varqc":
            return GrossError(quality.gross_probability, 1 / quality.gross_range)
        case "huber":
            return Huber(quality.threshold)
        case "student":
            return StudentT(quality.dof)
        case "laplace":
            return Laplace()
    return None


def _background(plan: Plan, world: World) -> Covariance:
    given = plan.background
    if given.kind in ("propagated", "first guess"):
        return Diagonal(given.first_guess_sd**2)
    if world.climate is not None and plan.is_ensemble:
        return Ensemble(world.climate)
    if world.climate is not None:
        return given.scale * Dense(world.climate, semidefinite=True)
    if given.length_scale is not None:
        shape = world.first_guess.shape
        return given.scale * _on_grid(given.kernel, given.length_scale, shape, plan.periodic)
    return given.scale * (given.matrix or Diagonal(1.0))


def _observation_errors(plan: Plan) -> Covariance:
    """Return the R that is assumed."""
    seen, assumed = plan.observations, plan.assimilation
    sd, factor = assumed.obs_sd, jnp.asarray(assumed.obs_sd_factor)
    if plan.quality.method == "student":  # whose penalty takes its scale, not its sd
        factor = factor * jnp.sqrt(1 - 2 / plan.quality.dof)
    if plan.observed is not None:
        own = plan.observed.sd
        return Diagonal((factor * jnp.where(jnp.isnan(own), sd, own)) ** 2)
    correlation: Covariance = Diagonal(1.0)
    if not assumed.ignore_correlations:
        correlation = _observation_correlation(seen, plan.periodic)
    return (factor * sd) ** 2 * _by_instrument(seen, correlation.fitted_to(seen.count, "a time"))


def _by_instrument(seen: ObservationPlan, correlation: Covariance) -> Covariance:
    """Scale by each observation's own sd, as a share of the RMS of them all."""
    return correlation if seen.relative_sd is None else Scaled(correlation, seen.relative_sd)


def _on_grid(kernel: str, length: float, shape: tuple[int, ...], periodic: bool) -> Covariance:
    return Spectral(BY_NAME[kernel](length), shape, periodic=periodic, padding=3)


def _observation_correlation(seen: ObservationPlan, periodic: bool) -> Covariance:
    """Correlate by distance on the model's grid or, for a function's outputs, by their order."""
    if seen.length_scale is None:
        return Diagonal(1.0)
    if callable(seen.operator):
        order = np.arange(seen.count, dtype=float)
        return Dense(BY_NAME[seen.kernel](seen.length_scale).matrix(order, order))
    grid = _on_grid(seen.kernel, seen.length_scale, seen.shape, periodic)
    if seen.operator is None:
        return Dense(grid.dense())
    return Dense(grid.submatrix(jnp.asarray(seen.operator)))
