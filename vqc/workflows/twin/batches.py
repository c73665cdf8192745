"""A twin experiment's runs, in batches that share a compilation."""

from __future__ import annotations

import contextlib
import functools
import threading
import time
from collections import Counter
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from vqc._core.compiling.jit import compiled
from vqc._core.parallel.batches import DEVICE_ENTRIES
from vqc._core.parallel.devices import devices, on_cpu, sharded
from vqc._core.progress import Progress as Watch
from vqc._core.records import is_data, replace, rows_of
from vqc.cycling.cycles import Cycles
from vqc.errors import ComputationError, InputError, prefixed
from vqc.workflows.tables import Progress
from vqc.workflows.twin.build import (
    Plan,
    World,
    assimilate,
    create_world,
    require_finite,
    require_varying,
    without_restart,
)
from vqc.workflows.twin.report import Report, prefix_of, report_of
from vqc.workflows.twin.restarts import require_same_truth, sample_of, with_record

_ACCELERATOR_BATCH = 128
_LONGEST_REHEARSAL = 1.0  # seconds


class Run(NamedTuple):
    number: int
    plan: Plan
    seed: int
    setting: dict[str, Any]

    def world(self) -> World:
        with prefixed(prefix_of(self.setting)):
            return world_of(self.plan, self.seed)


Batch = list[Run]


def structure_of(plan: Plan) -> Any:
    leaves, tree = jax.tree.flatten(plan)
    return tree, tuple(np.shape(leaf) if is_data(leaf) else leaf for leaf in leaves)


def batch_size(run: Run) -> int:
    """For each device. On a CPU, runs in lockstep wait for the slowest, and so lose."""
    if on_cpu():
        return 1
    return int(np.clip(DEVICE_ENTRIES // run.world().twin.truth.size, 1, _ACCELERATOR_BATCH))


def width_in_lockstep(plans: list[Plan], seeds: int, batch: int | None) -> int:
    """The values that an accelerator would advance at once."""
    runs = max(Counter(map(structure_of, plans)).values()) * seeds
    return max(plan["width"] for plan in plans) * min(runs, batch or _ACCELERATOR_BATCH)


def in_batches(runs: Batch, size: int) -> list[Batch]:
    """Runs that share a compilation. A group's last batch is filled up with repeats."""
    groups: dict[Any, Batch] = {}
    for run in runs:
        groups.setdefault(structure_of(run.plan), []).append(run)
    return [
        [group[min(i, len(group) - 1)] for i in range(first, first + min(size, len(group)))]
        for group in groups.values()
        for first in range(0, len(group), size)
    ]


def rehearse(batch: Batch) -> None:
    """With no observations, so that it compiles everything and solves nothing."""
    world = batch[0].world()
    blank = jax.device_put(np.full(world.twin.observations.shape, np.nan))
    world = world._replace(twin=replace(world.twin, observations=blank))
    # Zeros may be refused where the truth would not be. Any real fault recurs in the run itself.
    with contextlib.suppress(_Compiled, InputError, ComputationError):
        _assimilated(batch, [world] * len(batch), _impatient())


def _assimilated(batch: Batch, worlds: list[World], progress: Watch) -> list[Cycles]:
    if len(batch) == 1:
        return [assimilate(batch[0].plan, worlds[0], progress)]
    together = jax.device_get(_in_lockstep([run.plan for run in batch], worlds))
    progress("Cycling", 1, 1)
    return [rows_of(together, i) for i in range(len(batch))]


def run_batch(
    batch: Batch, shown_seed: int, progress: Watch, alone: bool
) -> list[tuple[int, Report]]:
    """A run that is `alone` in its experiment keeps its restart."""
    worlds = [run.world() for run in batch]
    results, reports = _assimilated(batch, worlds, progress), []
    for (number, plan, seed, _), world, cycles in zip(batch, worlds, results, strict=True):
        twin, cycles = jax.device_get((world.twin, cycles))
        report = report_of(plan, twin, cycles, seed == shown_seed)
        if alone:
            restart = with_record(cycles.restart, seed=seed, truth=sample_of(twin.truth[-1]))
            report = report._replace(restart=restart)
        reports.append((number, report))
    return reports


@compiled
def _in_lockstep(plans: list[Plan], worlds: list[World]) -> Cycles:
    leaves, tree = jax.tree.flatten((plans[0], worlds[0]))
    columns = zip(*map(jax.tree.leaves, zip(plans, worlds, strict=True)), strict=True)
    stacked = [jax.numpy.stack(column) if is_data(column[0]) else None for column in columns]

    def one(data: list[Any]) -> Cycles:
        own = [leaf if each is None else each for each, leaf in zip(data, leaves, strict=True)]
        return assimilate(*jax.tree.unflatten(tree, own))

    alone = len(plans) <= len(devices())
    return sharded(functools.partial(jax.lax.map, one) if alone else jax.vmap(one), stacked)


def _of_the_world(plan: Plan) -> Plan:
    unused = "assimilation", "ensemble", "quality", "estimate", "burn_in", "width"
    return without_restart(plan) | dict.fromkeys(unused) | {"first_step": plan["first_step"]}


def world_of(plan: Plan, seed: int) -> World:
    world = create_world(_of_the_world(plan), np.int64(seed))
    require_finite((world.twin.truth, world.climate), f" (seed {seed})")
    if plan["restart"] is not None:
        require_same_truth(plan["restart"], world.resumed_truth)
    require_varying(plan, world.climate, np.asarray(world.twin.truth).var(axis=0).sum())
    if np.isnan(world.twin.observations).all():
        raise InputError(
            "No observation is a number. Check observations.operator; or shorten "
            "observations.length_scale, which can make R singular."
        )
    return world


class _Compiled(Exception):
    """A rehearsal has compiled all that matters, and the rest of it would only take time."""


def _impatient() -> Watch:
    moments: list[float] = []

    def note(stage: str, done: int, total: int) -> None:
        moments.append(time.perf_counter())
        whole = (moments[-1] - moments[0]) * 2 * total / done
        if len(moments) == 2 and (on_cpu() or whole > _LONGEST_REHEARSAL):  # a CPU ends in NumPy
            raise _Compiled

    return note


def watcher(progress: Progress, count: int) -> Callable[[int], Watch]:
    shares, lock = [0.0] * count, threading.Lock()

    def watch(number: int) -> Watch:
        def note(stage: str, done: int, total: int) -> None:
            with lock:
                shares[number] = done / total
                progress("Cycling", round(1000 * sum(shares) / count), 1000)

        return note

    return watch
