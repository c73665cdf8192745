"""Tuning a plan's numbers on its own forecasts' departures, or on its evidence."""

import contextlib
import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from vqc._core.arrays import epsilon
from vqc._core.notes import Note
from vqc._core.records import replace
from vqc.errors import ComputationError, ConditioningWarning, InputError
from vqc.minimisers.lbfgs import LBFGS
from vqc.minimisers.parameters import Bounded, Positive
from vqc.minimisers.status import Status
from vqc.workflows.twin.build import World, assimilate
from vqc.workflows.twin.plan import Numbers, Plan
from vqc.workflows.twin.resolve import real_parameters

# The derivative of an analysis holds only at its minimum.
_INNER_TOLERANCE = {"forecast": 1e-6, "evidence": 1e-9}
_ALIASES = {"observations.sd": "assimilation.obs_sd"}  # with a table of observations
_OF_A_PENALTY = {
    "varqc": ("gross_probability", "gross_range"),
    "huber": ("threshold",),
    "student": ("dof",),
}


class Tuned(NamedTuple):
    values: dict[str, Any]
    standard_errors: dict[str, Any]
    notes: list[Note]

    def summary(self) -> dict[str, Any]:
        errors = {"tuned_se": self.standard_errors} if self.standard_errors else {}
        return {"tuned": self.values, **errors}


def tuned_values(plan: Plan, world: World, keys: list[str], by: str) -> Tuned:
    """Tune some keys on one world, by "forecast" or by "evidence"."""
    from vqc.tuning import tune_evidence, tune_score  # which are slow to import

    tunable = _tunable(plan)
    for key in (key for key in keys if key not in tunable):
        raise InputError(
            f"tune cannot have {key}, which is unknown, unused or zero in this config. It can "
            f"have {', '.join(tunable)}."
        )
    if len({_ALIASES.get(key, key) for key in keys}) < len(set(keys)):
        raise InputError("tune has observations.sd and assimilation.obs_sd, which are the same.")
    start = {key: _parameter(key, tunable[key], plan) for key in keys}
    noisy, inner = plan.is_ensemble, dict[str, Any](posterior=by == "evidence")
    if not noisy:  # an ensemble's derivatives are those of the passes made, converged or not
        finest = max(_INNER_TOLERANCE[by], 8 * epsilon(world.first_guess))
        inner |= {"tolerance": min(finest, plan.assimilation.tolerance), "max_iterations": 2000}
    args = replace(plan, assimilation=replace(plan.assimilation, **inner)), world
    errors: dict[str, Any] = {}
    with _warnings_as_notes() as warned:
        if by == "evidence":
            tuning = tune_evidence(_evidence, start, *args, tolerance=1e-3, rough=noisy)
            found, errors = tuning.parameters, {} if noisy else tuning.standard_errors
        else:
            minimiser = None if noisy else LBFGS(tolerance=1e-2, max_iterations=15)
            result = tune_score(_misfit, start, *args, minimiser=minimiser, rough=noisy)
            found = result.state
    notes = tuning.warnings if by == "evidence" else warned + _doubts(Status(int(result.status)))
    values = {key: np.asarray(found[key], float).tolist() for key in keys}
    return Tuned(
        values,
        {key: np.asarray(errors[key]).tolist() for key in keys if errors},
        list(map(_for_a_config, notes)),
    )


def with_tuned(plan: Plan, values: dict[str, Any]) -> Plan:
    return _with(plan, {key: np.array(x) if np.ndim(x) else x for key, x in values.items()})


@contextlib.contextmanager
def _warnings_as_notes() -> Iterator[list[Note]]:
    """Keep the tuners' warnings, which carry notes, and let any others through."""
    notes: list[Note] = []
    with warnings.catch_warnings(action="always", category=ConditioningWarning):
        show = warnings.showwarning

        def keep(message: Any, category: type[Warning], *where: Any, **more: Any) -> None:
            if not issubclass(category, ConditioningWarning):
                show(message, category, *where, **more)
            elif isinstance(said := message.args[0], Note):
                notes.append(said)
            else:
                notes.append(Note("ill_conditioned", said))

        warnings.showwarning = keep
        yield notes


def _doubts(status: Status) -> list[Note]:
    if status == Status.NOT_FINITE:
        raise ComputationError(
            "Tuning found no gradient, because a cycle blew up or did not converge. Start from "
            "values that work, or shorten the window."
        )
    doubt = "The tuning did not converge, so its values may not be the best."
    note = Note("not_converged", f"{doubt} Run it again, starting from them.")
    return [] if status == Status.CONVERGED else [note]


def _for_a_config(note: Note) -> Note:
    """Give a remedy that a config can take, since it has no priors."""
    if note.kind != "unidentified":
        return note
    facts: dict[str, Any] = note.facts
    which = "it" if len(facts["names"]) == 1 else "one of them"
    return note.reworded(f"{facts['finding']} Fix {which}, by leaving it out of tune.")


def _tunable(plan: Plan) -> dict[str, Numbers]:
    """Return the keys that can be tuned, with their values."""
    background, assumed, quality = plan.background, plan.assimilation, plan.quality
    own, table = plan.ensemble, plan.observed
    all_have_sd = table is not None and not np.isnan(table.sd[~np.isnan(table.values)]).any()
    values: dict[str, Any] = {}
    if background.kind in ("propagated", "first guess"):
        values["background.first_guess_sd"] = background.first_guess_sd
    elif not plan.is_ensemble:
        values["background.scale"] = background.scale
    values |= {
        "background.length_scale": background.length_scale,
        "assimilation.obs_sd": None if all_have_sd else assumed.obs_sd,
        "assimilation.obs_sd_factor": assumed.obs_sd_factor,
        "assimilation.model_error_sd": assumed.model_error_sd,
    }
    if own is not None:
        values["ensemble.weight"] = None if plan.is_ensemble else own.weight
        values |= {"ensemble.length_scale": own.length_scale, "ensemble.inflation": own.inflation}
    for name in _OF_A_PENALTY.get(quality.method, ()):
        values[f"quality.{name}"] = getattr(quality, name)
    if table is not None:
        values |= {alias: values[key] for alias, key in _ALIASES.items()}
    parameters = real_parameters(plan.model).items()
    return {key: value for key, value in values.items() if value} | {
        f"model.{name}": value for name, value in parameters if name not in plan.estimate
    }


def _parameter(key: str, value: Any, plan: Plan) -> Bounded:
    if key == "quality.dof":
        return Positive(value, lower=min(value, 2.05))
    if key == "ensemble.length_scale" and plan.ensemble and plan.ensemble.localisation:
        return Positive(value, upper=float(plan.ensemble.localisation.sites.reach) / 2)
    if key.startswith("model."):
        return Bounded(value)
    if key == "quality.gross_probability":
        return Positive(value, upper=0.999)
    return Bounded(value, 0, 1) if key == "ensemble.weight" else Positive(value)


def _with(plan: Plan, values: dict[str, Any]) -> Plan:
    return plan.with_values({_ALIASES.get(key, key): value for key, value in values.items()})


def _misfit(values: dict[str, Any], plan: Plan, world: World) -> Array:
    return jnp.log(assimilate(_with(plan, values), world).forecast_misfit(plan.burn_in))


def _evidence(values: dict[str, Any], plan: Plan, world: World) -> Array:
    cycles = assimilate(_with(plan, values), world)
    if cycles.log_evidence is None:
        raise InputError(
            'To tune windows that overlap by evidence, set assimilation.use = "newest".'
        )
    ends = plan.last_times(len(cycles.omb), len(cycles.status))
    return cycles.log_evidence[np.searchsorted(ends, plan.burn_in) :].sum()
