"""The one loop that runs every minimiser, and the one rule that stops it.

A problem has converged when its gradient has fallen to `tolerance` times the largest it had, and
the parameters have settled: their last steps, each relative to the farthest that parameter has
moved, have an RMS below the square root of `tolerance`. Both are ratios, so units cancel. When
progress ends first, it has converged only if the gain still promised is lost in rounding.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from vqc._arrays import epsilon, safe_divide
from vqc._pytree import detached, select
from vqc.minimisers.base import Goal, History, Log, Minimiser, Point, Step
from vqc.minimisers.status import Status

_EARLY_STAGE_TOLERANCE = 1e-2


class Descent(NamedTuple):
    """Where a minimisation has got to."""

    point: Point
    status: Array
    log: Log
    largest_gradient: Array
    excursion: Array  # the farthest each parameter has been from the start


class _Progress(NamedTuple):
    least_cost: Array
    least_gradient: Array
    idle_steps: Array
    lost_in_rounding: Array


def descend(
    minimiser: Minimiser,
    objective_at: Callable[[Array], Any],
    start: Array,
    history: bool,
    stages: int = 1,
) -> Descent:
    """Minimise `objective_at(stage)` for each stage in turn: roughly, but for the last.

    No derivative enters the iterations, not even from values that the objective closes over.
    """
    run, closed_over = jax.closure_convert(
        lambda start: _descend(minimiser, objective_at, start, history, stages), start
    )
    return run(*detached([start, *closed_over]))


def _descend(
    minimiser: Minimiser,
    objective_at: Callable[[Array], Any],
    start: Array,
    history: bool,
    stages: int,
) -> Descent:
    tolerance = minimiser.tolerance
    if tolerance is None:
        tolerance = minimiser.default_tolerance(start)
    budget = minimiser.max_iterations

    def run_stage(stage: Array, descent: Descent) -> Descent:
        last = stage == stages - 1
        return _descend_once(
            minimiser,
            objective_at(stage),
            descent,
            start,
            jnp.where(last, tolerance, _EARLY_STAGE_TOLERANCE).astype(start.dtype),
            jnp.where(last, budget, descent.log.iterations + budget // (2 * stages)),
        )

    zero, zeros = jnp.zeros((), start.dtype), jnp.zeros_like(start)
    blank = jnp.full(budget + 1, jnp.nan, start.dtype)
    log = Log(jnp.int32(0), History(blank, blank) if history else None)
    descent = Descent(Point(start, zero, zeros), jnp.int32(Status.RUNNING), log, zero, zeros)
    if stages == 1:
        return run_stage(jnp.int32(0), descent)
    return jax.lax.fori_loop(0, stages, run_stage, descent)


def _descend_once(
    minimiser: Minimiser,
    objective: Any,
    descent: Descent,
    origin: Array,
    tolerance: Array,
    limit: Array,
) -> Descent:
    def iterate(carry: tuple[Descent, Any, _Progress]) -> tuple[Descent, Any, _Progress]:
        before, memory, progress = carry
        goal = Goal(tolerance * before.largest_gradient, limit - before.log.iterations)
        step = minimiser.step(objective, before.point, memory, before.log, goal)
        usable = _is_finite(step.point)
        point = select(usable, step.point, before.point)
        size = jnp.linalg.norm(point.gradient)
        largest = jnp.maximum(before.largest_gradient, size)
        excursion = jnp.maximum(before.excursion, jnp.abs(point.position - origin))
        settled = _settled(point.position - before.point.position, excursion, tolerance)
        progress = _track(progress, step)
        stopped = progress.idle_steps >= minimiser.patience
        status = first_status(
            (~usable, Status.NOT_FINITE),
            ((size <= tolerance * largest) & settled, Status.CONVERGED),
            (stopped & progress.lost_in_rounding, Status.CONVERGED),
            (stopped, Status.STALLED),
            (step.log.iterations >= limit, Status.ITERATION_LIMIT),
        )
        return Descent(point, status, step.log, largest, excursion), step.memory, progress

    point, memory = minimiser.start(objective, descent.point.position)
    size = jnp.linalg.norm(point.gradient)
    descent = Descent(
        point,
        first_status(
            (~_is_finite(point), Status.NOT_FINITE),
            (jnp.all(point.gradient == 0), Status.CONVERGED),
            (descent.log.iterations >= limit, Status.ITERATION_LIMIT),
        ),
        descent.log.amended(point.cost, point.gradient),
        jnp.maximum(descent.largest_gradient, size),
        descent.excursion,
    )
    progress = _Progress(point.cost, size, jnp.int32(0), jnp.array(False))
    descent, _, _ = jax.lax.while_loop(
        lambda carry: carry[0].status == Status.RUNNING.value, iterate, (descent, memory, progress)
    )
    converged = descent.status == Status.CONVERGED.value
    saddle = converged & ~minimiser.is_minimum(objective, descent.point)
    return descent._replace(status=jnp.where(saddle, Status.NOT_A_MINIMUM.value, descent.status))


def first_status(*cases: tuple[Any, int]) -> Array:
    """The status of the first case that holds, or RUNNING."""
    status = jnp.int32(Status.RUNNING)
    for holds, outcome in reversed(cases):
        status = jnp.where(holds, jnp.int32(outcome), status)
    return status


def _is_finite(point: Point) -> Array:
    sizes = jnp.linalg.norm(point.position) + jnp.linalg.norm(point.gradient)
    return jnp.isfinite(point.cost) & jnp.isfinite(sizes)


def _settled(move: Array, excursion: Array, tolerance: Array) -> Array:
    # The floor excuses parameters that only rounding has ever moved.
    floor = 10 * epsilon(move) * jnp.max(excursion) / jnp.sqrt(tolerance)
    return jnp.mean(safe_divide(move, excursion + floor) ** 2) <= tolerance


def _track(progress: _Progress, step: Step) -> _Progress:
    position, cost, gradient = step.point
    eps = epsilon(position)
    size = jnp.linalg.norm(gradient)
    noise = eps ** (2 / 3) * jnp.abs(cost)
    fell = cost < progress.least_cost - 10 * eps * jnp.abs(cost)
    shrank = size < 0.99 * progress.least_gradient
    negligible = (step.promise <= noise) | (step.distance <= 10 * eps * jnp.linalg.norm(position))
    return _Progress(
        jnp.where(fell, cost, progress.least_cost),
        jnp.where(shrank, size, progress.least_gradient),
        jnp.where(fell | shrank, 0, progress.idle_steps + 1),
        negligible | (progress.lost_in_rounding & (cost >= progress.least_cost - noise)),
    )
