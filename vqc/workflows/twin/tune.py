"""Tuning a plan's numbers on its own forecasts' departures."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from vqc.errors import ComputationError, InputError
from vqc.minimisers.lbfgs import LBFGS
from vqc.minimisers.status import Status
from vqc.workflows.twin.build import Plan, World, assimilate
from vqc.workflows.twin.config import changed, dotted

_TUNABLE = (
    "background.scale",
    "background.length_scale",
    "assimilation.obs_sd",
    "assimilation.model_error_sd",
    "ensemble.weight",
    "ensemble.length_scale",
    "ensemble.inflation",
)
_INNER_TOLERANCE = 1e-6  # the derivative of an analysis holds only at its minimum


def tuned_values(
    plan: Plan, world: World, keys: list[str]
) -> tuple[Plan, dict[str, float], list[str]]:
    from vqc.tuning import Bounded, Positive, tune_score  # which is slow to import

    values = dotted(plan)
    usable = [key for key in _TUNABLE if values.get(key)]
    for key in set(keys) - set(usable):
        raise InputError(f"tune cannot have {key}. With this config: {', '.join(usable)}.")
    start = {
        key: Bounded(values[key], 0, 1) if key == "ensemble.weight" else Positive(values[key])
        for key in keys
    }
    tight = min(_INNER_TOLERANCE, values["assimilation.tolerance"])
    exacting = changed(plan, {"assimilation.tolerance": tight, "assimilation.max_iterations": 2000})
    found = tune_score(
        _misfit, start, exacting, world, minimiser=LBFGS(tolerance=1e-2, max_iterations=15)
    )
    if found.status == Status.NOT_FINITE.value:
        raise ComputationError(
            "Tuning found no gradient, because a cycle blew up or did not converge. Start from "
            "values that work, or shorten the window."
        )
    tuned = {key: float(found.state[key]) for key in keys}
    notes = [] if found.converged else ["Tuning stopped before its gradient vanished."]
    return changed(plan, tuned), tuned, notes


def _misfit(values: dict[str, Any], plan: Plan, world: World) -> Array:
    cycles = assimilate(changed(plan, values), world)
    return jnp.log(cycles.forecast_misfit(plan["burn_in"]))
