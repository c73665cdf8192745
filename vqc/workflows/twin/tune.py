"""Tuning a plan's numbers on its own forecasts' departures, or on its evidence."""

import warnings
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from vqc._core.arrays import epsilon
from vqc.errors import ComputationError, ConditioningWarning, InputError
from vqc.minimisers.lbfgs import LBFGS
from vqc.minimisers.parameters import Bounded, Positive
from vqc.minimisers.status import Status
from vqc.workflows.twin.build import Plan, World, assimilate, is_ensemble, last_times
from vqc.workflows.twin.config import changed, dotted

# The derivative of an analysis holds only at its minimum.
_INNER_TOLERANCE = {"forecast": 1e-6, "evidence": 1e-9}


class Tuned(NamedTuple):
    plan: Plan
    values: dict[str, Any]
    standard_errors: dict[str, Any]
    notes: list[str]

    def summary(self) -> dict[str, Any]:
        errors = {"tuned_se": self.standard_errors} if self.standard_errors else {}
        return {"tuned": self.values, **errors}


def tuned_values(plan: Plan, world: World, keys: list[str], by: str) -> Tuned:
    from vqc.tuning import tune_evidence, tune_score  # which are slow to import

    values, usable = dotted(plan), _usable(plan, world)
    for key in (key for key in keys if key not in usable):
        raise InputError(
            f"tune cannot have {key}, which is unknown, unused or zero in this config. It can "
            f"have {', '.join(usable)}."
        )
    if len({usable[key] for key in keys}) < len(set(keys)):
        raise InputError("tune has observations.sd and assimilation.obs_sd, which are the same.")
    start = {key: _parameter(key, values[usable[key]], plan) for key in keys}
    rough, exacting = is_ensemble(plan), dict[str, Any](posterior=by == "evidence")
    if not rough:  # an ensemble's derivatives are those of the passes made, converged or not
        finest = max(_INNER_TOLERANCE[by], 8 * epsilon(world.first_guess))
        exacting |= {
            "tolerance": min(finest, values["assimilation.tolerance"]),
            "max_iterations": 2000,
        }
    args = usable, changed(plan, {f"assimilation.{k}": v for k, v in exacting.items()}), world
    errors: dict[str, Any] = {}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ConditioningWarning)
        if by == "evidence":
            tuning = tune_evidence(_evidence, start, *args, tolerance=1e-3, rough=rough)
            found, notes = tuning.parameters, tuning.warnings
            errors = {} if rough else tuning.standard_errors
        else:
            minimiser = None if rough else LBFGS(tolerance=1e-2, max_iterations=15)
            result = tune_score(_misfit, start, *args, minimiser=minimiser, rough=rough)
            if result.status == Status.NOT_FINITE.value:
                raise ComputationError(
                    "Tuning found no gradient, because a cycle blew up or did not converge. Start "
                    "from values that work, or shorten the window."
                )
            found, notes = result.state, [str(each.message) for each in caught]
            notes += (
                []
                if result.converged
                else [
                    "The tuning did not converge, so its values may not be the best. Run it "
                    "again, starting from them."
                ]
            )
    notes = [note.replace(", or give it a prior", ", by leaving it out of tune") for note in notes]
    found = {
        key: np.asarray(found[key], float) if np.ndim(found[key]) else float(found[key])
        for key in keys
    }
    listed = (
        {key: np.asarray(own[key]).tolist() for key in keys if own} for own in (found, errors)
    )
    return Tuned(_with(found, usable, plan), next(listed), next(listed), notes)


def _usable(plan: Plan, world: World) -> dict[str, str]:
    """The keys that can be tuned, and where each is in the plan."""
    values, seen, quality = dotted(plan), plan["observations"], plan["quality"]["method"]
    propagated = plan["background"]["kind"] in ("propagated", "first guess")
    keys = [
        "background.first_guess_sd" if propagated else "background.scale",
        "background.length_scale",
        *["assimilation.obs_sd"] * (not seen.get("all_have_sd")),
        "assimilation.obs_sd_factor",
        "assimilation.model_error_sd",
        *(f"ensemble.{name}" for name in ("weight", "length_scale", "inflation")),
        *["quality.gross_probability", "quality.gross_range"] * (quality == "varqc"),
        *["quality.threshold"] * (quality == "huber"),
        *["quality.dof"] * (quality == "student"),
    ]
    usable = {key: key for key in keys if values.get(key)}
    if world.observed is not None and "assimilation.obs_sd" in usable:
        usable["observations.sd"] = "assimilation.obs_sd"
    for name, value in plan["parameters"]["model"].items():
        if isinstance(value, float | np.ndarray) and name not in plan["estimate"]:
            usable[f"model.{name}"] = f"parameters.model.{name}"
    return usable


def _parameter(key: str, value: Any, plan: Plan) -> Bounded:
    if key == "quality.dof":
        return Positive(value, lower=min(value, 2.05))
    if key == "ensemble.length_scale" and plan["ensemble"].get("localisation"):
        return Positive(value, upper=float(plan["ensemble"]["localisation"].sites.reach) / 2)
    if key.startswith("model."):
        return Bounded(value)
    if key == "quality.gross_probability":
        return Positive(value, upper=0.999)
    return Bounded(value, 0, 1) if key == "ensemble.weight" else Positive(value)


def _with(values: dict[str, Any], places: dict[str, str], plan: Plan) -> Plan:
    return changed(plan, {places[key]: value for key, value in values.items()})


def _misfit(values: dict[str, Any], places: dict[str, str], plan: Plan, world: World) -> Array:
    cycles = assimilate(_with(values, places, plan), world)
    return jnp.log(cycles.forecast_misfit(plan["burn_in"]))


def _evidence(values: dict[str, Any], places: dict[str, str], plan: Plan, world: World) -> Array:
    cycles = assimilate(_with(values, places, plan), world)
    if cycles.log_evidence is None:
        raise InputError(
            'To tune windows that overlap by evidence, set assimilation.use = "newest".'
        )
    ends = last_times(plan, len(cycles.omb), len(cycles.status))
    return cycles.log_evidence[np.searchsorted(ends, plan["burn_in"]) :].sum()
