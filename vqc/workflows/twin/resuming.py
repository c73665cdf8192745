"""All that a config's runs depend on, so that those of another job are never taken for them."""

from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from vqc import models
from vqc._core.records import is_data
from vqc.io.checkpoints import Checkpoints, digest
from vqc.io.source import PathLike
from vqc.workflows.arithmetic import BITS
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
    probes = [digest(*_behaviour(case.plan)) for case in cases] if code.sources else []
    settings = config.model_dump(), probes, BITS.get(), device
    return Checkpoints(folder, [*inputs, *code.sources], *settings)


def _behaviour(plan: Plan) -> Iterator[Any]:
    """The plan's numbers, and what its functions give. The user's may read files of their own."""
    start = initial_state(plan.truth, key := jax.random.key(0))
    state = start + 0.01 * jax.random.normal(key, start.shape)
    outputs = [state, *(models.free_run(step, state, 1) for step in (plan.model, plan.truth.model))]
    if callable(operator := plan.observations.operator):
        outputs.append(operator(state))
    numbers = plan.model, plan.truth, plan.ensemble
    return (np.asarray(leaf) for leaf in jax.tree.leaves((outputs, numbers)) if is_data(leaf))
