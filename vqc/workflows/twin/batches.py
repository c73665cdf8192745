"""Running every seed of every setting, in batches that share a compilation."""

import contextlib
import functools
import math
import threading
import time
from collections import Counter
from collections.abc import Hashable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from vqc._core.compiling.jit import compiled
from vqc._core.parallel.batches import DEVICE_ENTRIES
from vqc._core.parallel.devices import devices, on_cpu, sharded
from vqc._core.parallel.processes import shared_out, shares
from vqc._core.parallel.threads import in_parallel
from vqc._core.progress import Progress
from vqc._core.records import is_data, rows_of
from vqc.cycling.cycles import Cycles
from vqc.errors import prefixed
from vqc.io.checkpoints import Checkpoints
from vqc.workflows.twin.build import World, assimilate, world_of
from vqc.workflows.twin.config import prefix_of
from vqc.workflows.twin.own.diagnostics import report_on_a_table
from vqc.workflows.twin.plan import Plan
from vqc.workflows.twin.report import RunReport
from vqc.workflows.twin.resolve import Case
from vqc.workflows.twin.restarts import sample_of, with_record
from vqc.workflows.twin.scores import report_on_a_twin

_ACCELERATOR_BATCH = 128
_COMPILING = "/jax/core/compile/"  # JAX's events for tracing, lowering and compiling


class SeededRun(NamedTuple):
    """One seed of one setting."""

    number: int
    case: Case
    seed: int

    def world(self) -> World:
        with prefixed(prefix_of(self.case.setting)):
            return world_of(self.case.plan, self.seed)


def run_all(
    cases: list[Case], seeds: list[int], batch: int | None, progress: Progress, kept: Checkpoints
) -> tuple[list[RunReport], dict[str, float]]:
    """Return a report for each seed of each case in turn, and the summary's timings.

    Args:
        batch: How many runs go in lockstep on each device, if the config says.
        kept: Where each of several runs is kept as it ends, and is taken from if it is there.
    """
    pairs = [(case, seed) for case in cases for seed in seeds]
    runs = [SeededRun(number, *pair) for number, pair in enumerate(pairs)]

    def report(run: SeededRun, world: World, cycles: Cycles) -> RunReport:
        plan, table, twin = run.case.plan, run.case.table, jax.device_get(world.twin)
        with np.errstate(all="ignore"):  # a run may have blown up, and a window may be empty
            if table is None:
                found = report_on_a_twin(plan, twin, cycles, with_states=run.seed == seeds[0])
                record = {"seed": run.seed, "truth": sample_of(twin.truth[-1])}
            else:
                found, record = report_on_a_table(plan, table, cycles), table.record
        if len(runs) > 1 or cycles.restart is None:
            return found
        return found._replace(restart=with_record(cycles.restart, **record))

    def run_share(share: slice) -> tuple[dict[int, RunReport], dict[str, float]]:
        size = len(devices()) * (batch or _batch_size(cases[0].plan))
        reports = {run.number: own for run in runs[share] if (own := kept.get(f"run {run.number}"))}
        # Whole batches, so that each run has the same company as it would have had.
        batches = _in_batches(runs[share], size)
        batches = [own for own in batches if any(run.number not in reports for run in own)]
        watch = _Watch(batches, progress)

        def run_batch(number: int) -> None:
            with watch.following(number) as told:
                worlds = [run.world() for run in batches[number]]
                results = _assimilated([run.case.plan for run in batches[number]], worlds, told)
            for run, world, cycles in zip(batches[number], worlds, results, strict=True):
                reports[run.number] = report(run, world, cycles)
                if len(runs) > 1:
                    kept.keep(f"run {run.number}", reports[run.number])

        progress("Compiling", 0, 0)
        with _timed() as timings:
            in_parallel(run_batch, range(len(batches)))
        return reports, timings

    parts, timings = zip(*shared_out(run_share, shares(len(runs))), strict=True)
    reports = {number: report for part in parts for number, report in part.items()}
    slowest = {name: max(own[name] for own in timings) for name in timings[0]}
    return [reports[run.number] for run in runs], slowest


def width_in_lockstep(plans: list[Plan], seeds: int, batch: int | None) -> int:
    """Count the values that an accelerator would advance at once."""
    runs = max(Counter(map(structure_of, plans)).values()) * seeds
    return max(plan.width for plan in plans) * min(runs, batch or _ACCELERATOR_BATCH)


def structure_of(plan: Any) -> Hashable:
    """Return a key that is equal for plans, or parts of them, that differ only in their numbers."""
    leaves, tree = jax.tree.flatten(plan)
    return tree, tuple(np.shape(leaf) if is_data(leaf) else leaf for leaf in leaves)


def _batch_size(plan: Plan) -> int:
    """Choose the runs for each device. On a CPU, runs in lockstep only wait for the slowest."""
    fitting = DEVICE_ENTRIES // (plan.size * plan.observations.times)
    return 1 if on_cpu() else int(np.clip(fitting, 1, _ACCELERATOR_BATCH))


def _in_batches(runs: list[SeededRun], size: int) -> list[list[SeededRun]]:
    """Group the runs by structure, and deal out a batch from each group in turn.

    A group's last batch is filled up with repeats, so that it needs no program of its own.
    """
    groups: dict[Hashable, list[SeededRun]] = {}
    for run in runs:
        groups.setdefault(structure_of(run.case.plan), []).append(run)
    return [
        [group[min(i, len(group) - 1)] for i in range(first, first + min(size, len(group)))]
        for first in range(0, len(runs), size)
        for group in groups.values()
        if first < len(group)
    ]


def _assimilated(plans: list[Plan], worlds: list[World], progress: Progress) -> list[Cycles]:
    if len(plans) == 1:
        return [jax.device_get(assimilate(plans[0], worlds[0], progress))]
    together = jax.device_get(_in_lockstep(plans, worlds))
    progress("Cycling", 1, 1)
    return [rows_of(together, i) for i in range(len(plans))]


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


class _Watch:
    """Adds up the progress of batches that run side by side."""

    def __init__(self, batches: list[list[SeededRun]], progress: Progress) -> None:
        self._progress, self._lock = progress, threading.Lock()
        self._shares, self._total = [0.0] * len(batches), 0.0
        self._begun = [threading.Event() for _ in batches]
        first: dict[Hashable, int] = {}
        forms = (structure_of(batch[0].case.plan) for batch in batches)
        self._leaders = [first.setdefault(form, number) for number, form in enumerate(forms)]

    @contextlib.contextmanager
    def following(self, number: int) -> Iterator[Progress]:
        """Give a batch its `progress`, once the first of its structure has compiled."""

        def told(stage: str, done: int, total: int) -> None:
            self._begun[number].set()
            with self._lock:
                self._total += done / total - self._shares[number]
                self._shares[number] = done / total
                self._progress(stage, round(1000 * self._total / len(self._shares)), 1000)

        if self._leaders[number] != number:
            self._begun[self._leaders[number]].wait()
        try:
            yield told
        finally:
            self._begun[number].set()


@contextlib.contextmanager
def _timed() -> Iterator[dict[str, float]]:
    """Part the wall time into that when JAX traces or compiles in any thread, and the rest."""
    spans: list[tuple[float, float]] = []
    timings, started = dict[str, float](), time.perf_counter()

    def listen(event: str, start_time: float, end_time: float, **_: str | int) -> None:
        if event.startswith(_COMPILING):
            spans.append((start_time, end_time))

    jax.monitoring.register_event_time_span_listener(listen)
    try:
        yield timings
    finally:
        jax.monitoring.unregister_event_time_span_listener(listen)
    compiling, reached = 0.0, -math.inf
    for start, end in sorted(spans):
        compiling += max(end - max(start, reached), 0)
        reached = max(reached, end)
    timings["run_seconds"] = time.perf_counter() - started - compiling
    timings["compile_seconds"] = compiling
