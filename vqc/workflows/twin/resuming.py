"""All that a config's runs depend on, so that those of another job are never taken for them."""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from vqc._core.compiling.jit import compiled
from vqc._core.records import is_data
from vqc.costs.operators import Operator, observed
from vqc.costs.trajectory import Step, advanced
from vqc.io.checkpoints import Checkpoints, digest
from vqc.io.source import PathLike
from vqc.workflows.arithmetic import BITS
from vqc.workflows.twin.batches import structure_of
from vqc.workflows.twin.build import initial_state
from vqc.workflows.twin.plan import Plan
from vqc.workflows.twin.resolve import Case
from vqc.workflows.twin.schema import Config
from vqc.workflows.user_code import UserCode


def checkpoints_of(
    folder: PathLike | None, config: Config, cases: list[Case], code: UserCode, device: str
) -> Checkpoints:
    if folder is None:
        return Checkpoints(None)
    inputs = [file for case in cases for file in case.inputs]
    behaviour = _behaviour([case.plan for case in cases]) if code.sources else None
    settings = config.model_dump(), behaviour, BITS.get(), device
    return Checkpoints(folder, [*inputs, *code.sources], *settings)


def _behaviour(plans: list[Plan]) -> str:
    """Fingerprint what the plans' functions give, for the user's may read files of their own."""
    # Most sweeps leave the model alone, so one free run serves all their settings.
    runs = {(structure_of(run), _numbers(run)): run for plan in plans for run in _free_runs(plan)}
    sums = [_summed(*run) for run in runs.values()]
    return _numbers((sums, [(plan.model, plan.truth, plan.ensemble) for plan in plans]))


def _numbers(tree: Any) -> str:
    return digest(*(np.asarray(leaf) for leaf in jax.tree.leaves(tree) if is_data(leaf)))


def _free_runs(plan: Plan) -> Iterator[tuple[Step, Operator | None, Array, np.ndarray]]:
    """The model and the truth's, each with the operator, a start and the steps that it takes."""
    start = initial_state(plan.truth, key := jax.random.key(0))
    state, seen = start + 0.01 * jax.random.normal(key, start.shape), plan.observations
    operator = seen.operator if callable(seen.operator) else None
    last = (
        plan.observed.steps[-1] if plan.observed else plan.first_step + seen.times * seen.interval
    )
    climate = plan.background.climate_steps * plan.background.kind.startswith("climat")
    for step, more in ((plan.model, climate), (plan.truth.model, plan.truth.spin_up)):
        yield step, operator, state, np.asarray(max(last, more, 1))


@compiled
def _summed(step: Step, operator: Operator | None, start: Array, steps: Array) -> Array:
    """Add up a free run and its observations, so that a change to a forcing at any time shows."""

    def add(number: Array, carried: tuple[Array, Array]) -> tuple[Array, Array]:
        state = advanced(step, carried[0], number).astype(start.dtype)
        state = jnp.where(jnp.isfinite(state).all(), state, start)  # a free run may blow up
        seen = 0 if operator is None else jnp.nansum(observed(operator, state))
        return state, carried[1] + state + seen

    return jax.lax.fori_loop(0, steps, add, (start, start))[1]
