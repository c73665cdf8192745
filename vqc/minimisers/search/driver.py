"""The one loop that runs every minimiser.

A method runs until its gradient has fallen by the tolerance and its steps have settled, or until
it makes no more progress. That proves nothing, so the point is then put to the test in
`convergence`. For as long as it fails, the test's own Newton steps carry the search on.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from vqc._core.arrays import epsilon, norm, safe_divide
from vqc._core.records import detached, record, replace, select
from vqc.minimisers.base import Goal, History, Log, Minimiser, Trial
from vqc.minimisers.objective import Objective, Point
from vqc.minimisers.search.convergence import Accuracy, Check, check
from vqc.minimisers.search.line_search import cost_rounding, search
from vqc.minimisers.search.survey import LARGEST_FORMED
from vqc.minimisers.status import Status, first_status

_EARLY_STAGE_TOLERANCE = 1e-2
_MIXED_UNITS = 1e5  # a ratio of curvatures beyond which the parameters are rescaled
_RESCALE_EVERY = 50  # iterations; ten times as many for a large problem


class Descent(NamedTuple):
    """Where a minimisation has got to."""

    point: Point
    status: Array
    log: Log
    largest_gradient: Array
    reach: Array  # the farthest each parameter has been from the start, on the way down
    units: Array
    hessian: Array | None = None  # NaN until one is formed


class Choice(NamedTuple):
    """The next step to search along, and the method's memory and the log once it was chosen."""

    trial: Trial
    memory: Any
    log: Log


@record
class Driving:
    """The driver's state between two steps."""

    descent: Descent
    memory: Any
    check: Check
    started: Array
    finishing: Array  # the method has handed over to the test
    steps_to_check: Array
    least: tuple[Array, Array]  # the cost, and the gradient's norm or the test's gain
    idle_steps: Array


def descend(
    minimiser: Minimiser,
    objective_at: Callable[[Array], Objective],
    start: Array,
    history: bool,
    stages: int = 1,
    *,
    resume: Descent | None = None,
    tested: Any = True,
    path: bool = False,
) -> Descent:
    """Minimise `objective_at(stage)` for each stage in turn. Only the last need converge.

    No derivative enters the iterations, not even from values that the objective closes over.
    Unless it is `tested`, the last stage too ends near its minimum, without the test. `path` keeps
    each iterate in the log. A descent that is resumed has its whole allowance of iterations again.
    """
    budget = minimiser.max_iterations

    def run_stage(stage: Array, descent: Descent) -> Descent:
        last = stage == stages - 1
        whole = budget + (0 if resume is None else resume.log.iterations)
        limit = jnp.where(last, whole, descent.log.iterations + budget // (2 * stages))
        limit = limit if minimiser.pause is None else jnp.minimum(limit, minimiser.pause)
        final = last & tested
        return Driver(minimiser, objective_at(stage), start, final, limit).run(descent)

    def run(start: Array) -> Descent:
        descent = resume or unstarted_descent(
            objective_at(jnp.int32(0)), start, budget, history, path
        )
        if stages == 1:
            return run_stage(jnp.int32(0), descent)
        return lax.fori_loop(np.int32(0), np.int32(stages), run_stage, descent)

    converted, closed_over = jax.closure_convert(run, start)
    return converted(*detached([start, *closed_over]))


def unstarted_descent(
    objective: Objective, start: Array, budget: int, history: bool, path: bool
) -> Descent:
    zero, zeros = jnp.zeros((), start.dtype), jnp.zeros_like(start)
    extra = objective.blank_extra(start)
    blank = jnp.full(budget + 1, jnp.nan, start.dtype)
    rows = blank[:, None] + zeros[None] if path else None
    log = Log(jnp.int32(0), History(blank, blank) if history else None, rows)
    point = Point(objective.clipped(start), zero, zeros, extra)
    hessian = jnp.outer(zeros, zeros) + jnp.nan if objective.keeps_hessian else None
    return Descent(point, jnp.int32(Status.RUNNING), log, zero, zeros, zeros + 1, hessian)


@record
class Driver:
    """The steps of one stage of a descent.

    The cost's gradient is evaluated in one place alone, so that it is compiled only once.
    """

    minimiser: Minimiser
    objective: Objective
    origin: Array
    tested: Array  # False for a stage that need only come near its minimum
    limit: Array  # on the count of iterations

    @property
    def accuracy(self) -> Accuracy:
        return Accuracy.of(self.minimiser, self.origin)

    @property
    def reduction(self) -> Array:
        """The factor by which the method must bring down the gradient."""
        early = jnp.asarray(_EARLY_STAGE_TOLERANCE, self.origin.dtype)
        return jnp.where(self.tested, self.accuracy.gradient, early)

    @property
    def surveyed(self) -> bool:
        return self.minimiser.needs_survey(self.objective)

    def run(self, descent: Descent) -> Descent:
        def running(run: Driving) -> Array:
            return run.descent.status == Status.RUNNING.value

        def step(run: Driving) -> Driving:
            choice = self.choose(run)
            return self.accept(run, choice, search(self.objective, run.descent.point, choice.trial))

        def stretch(run: Driving) -> Driving:
            run = lax.while_loop(lambda run: running(run) & (run.steps_to_check > 0), step, run)
            # The method's memory is large, and a branch would copy it.
            reviewed = lax.cond(
                running(run), self.review, lambda run: run, replace(run, memory=None)
            )
            return replace(reviewed, memory=run.memory)

        return lax.while_loop(
            running, stretch if self.surveyed else step, self.begin(descent)
        ).descent

    def begin(self, descent: Descent) -> Driving:
        objective, position = self.objective, descent.point.position
        no, count = jnp.array(False), jnp.int32(0)
        zero, infinite = jnp.zeros((), position.dtype), jnp.full((), jnp.inf, position.dtype)
        # The first step takes any point with a finite cost, and so evaluates the start.
        trial = Trial(position, zero, infinite, no)
        first = Check(trial, zero, no, zero, no, no, count, position, count)
        point = descent.point._replace(cost=jnp.finfo(position.dtype).max + zero)
        descent = descent._replace(point=point, status=jnp.int32(Status.RUNNING))
        memory = self.minimiser.start(objective, position)
        scaled = objective.whitened or objective.absolute_tolerance is not None
        steps = jnp.int32(
            1 if self.minimiser.needs_units and not scaled else jnp.iinfo(jnp.int32).max
        )
        return Driving(descent, memory, first, no, no, steps, (infinite, infinite), count)

    def review(self, run: Driving) -> Driving:
        """Put the point to the test or, while the method still runs, only measure the units."""
        descent, point = run.descent, run.descent.point
        solve, probed = run.finishing, run.check.probing
        found = check(
            self.objective, point, self.origin, descent.reach, self.accuracy, solve, probed
        )
        descent, found = descent._replace(hessian=found.hessian), found._replace(hessian=None)
        if not self.objective.whitened:
            descent = descent._replace(units=_units(point, found.diagonal))
        period = _RESCALE_EVERY * (1 if point.position.size <= LARGEST_FORMED else 10)
        steps = jnp.where(run.finishing, 1, period).astype(jnp.int32)
        return replace(run, descent=descent, check=_like(found, run.check), steps_to_check=steps)

    def choose(self, run: Driving) -> Choice:
        """The method's next step or, once it has handed over, the test's."""
        own = run.started & ~(run.finishing & self.surveyed)
        other = Choice(run.check.trial, run.memory, run.descent.log)
        return lax.cond(own, self.propose, lambda _: other, run)

    def accept(self, run: Driving, choice: Choice, point: Point) -> Driving:
        """Move to the point that the line search found, and decide whether to go on."""
        objective, before, test = self.objective, run.descent, run.check
        (trial, memory, log), finishing = choice, run.finishing & self.surveyed
        own = run.started & ~finishing
        # A step that has to be taken is refused only if the cost there is not finite.
        unstarted = point.cost == jnp.finfo(point.cost.dtype).max
        refused = jnp.isinf(trial.allowance) & jnp.any(
            point.position != objective.clipped(trial.end)
        )
        broken = unstarted | refused | ~jnp.isfinite(trial.end).all()
        point = point._replace(cost=jnp.where(unstarted, jnp.nan, point.cost))

        confirmed = finishing & (before.point.cost - point.cost <= test.allowed)
        passed, probed = confirmed & test.passed, confirmed & test.probing
        flat = probed & test.flat & jnp.all(point.position == trial.end)
        if not objective.whitened:
            point = select(probed, before.point, point)

        slope = objective.slope(point)
        size, counted = norm(slope), run.started & ~passed & (log.iterations < self.limit)
        count = jnp.minimum(self.limit - log.iterations, 1 + test.products * finishing)
        # A method with no line search may stray far, which says nothing of a parameter's size.
        way = jnp.where(point.cost <= run.least[0], jnp.abs(point.position - self.origin), 0)
        after = before._replace(
            point=point,
            log=log.waited(counted * count).amended(point.cost, slope, point.position),
            largest_gradient=jnp.maximum(before.largest_gradient, size),
            reach=jnp.maximum(before.reach, way),
        )
        progress = self.progress(run, point, trial, jnp.where(finishing, test.gain, size))
        least, idle, stuck = select(probed, (run.least, run.idle_steps, False), progress)
        ready, proved = self.readiness(before, after, trial, size, own, stuck)
        handed_over = ~finishing & (ready | stuck) & self.surveyed & self.tested
        status = first_status(
            (broken, Status.NOT_FINITE),
            (flat, Status.NOT_A_MINIMUM),
            (finishing & (passed | stuck), test.verdict),
            (proved & ~finishing, Status.CONVERGED),
            (stuck & ~handed_over, Status.STALLED),
            ((after.log.iterations >= self.limit) & ~handed_over, Status.ITERATION_LIMIT),
        )
        return Driving(
            after._replace(status=status),
            memory,
            test._replace(probing=probed),
            jnp.array(True),
            finishing | handed_over,
            jnp.where(handed_over, 0, run.steps_to_check - 1),
            (least[0], jnp.where(handed_over, jnp.inf, least[1])),
            jnp.where(handed_over, 0, idle).astype(jnp.int32),
        )

    def propose(self, run: Driving) -> Choice:
        point, _, log, largest, _, units, _ = run.descent
        target = self.reduction * largest
        if self.objective.whitened:
            proof = jnp.sqrt(2 * self.accuracy.allowed(self.objective, point.cost))
            target = jnp.where(self.tested, jnp.minimum(target, proof), target)
        goal = Goal(target, self.limit - log.iterations, units)
        found = self.minimiser.propose(self.objective, point, run.memory, log, goal)
        return Choice(*_like(found, (run.check.trial, run.memory, log)))

    def progress(self, run: Driving, point: Point, trial: Trial, measure: Array) -> tuple[Any, ...]:
        """The least cost and `measure` yet, the steps since either fell, and if those are many."""
        fell = point.cost < run.least[0] - 10 * epsilon(measure) * jnp.abs(point.cost)
        shrank = measure < jnp.where(run.finishing, run.least[1] / 2, 0.99 * run.least[1])
        patience = jnp.where(run.finishing, 2, self.minimiser.patience)
        failed = (trial.longest > 0) & jnp.all(point.position == run.descent.point.position)
        idle = jnp.where(
            fell | shrank, 0, run.idle_steps + jnp.where(failed, (patience + 1) // 2, 1)
        )
        least = select(fell, point.cost, run.least[0]), select(shrank, measure, run.least[1])
        return least, idle, idle >= patience

    def readiness(
        self, before: Descent, after: Descent, trial: Trial, size: Array, own: Array, stuck: Array
    ) -> tuple[Array, Array]:
        """Whether the method has done its part, and whether the point then needs no survey."""
        objective, point, last = self.objective, after.point, before.point
        allowed = self.accuracy.allowed(objective, point.cost)
        if objective.absolute_tolerance is None:
            settled = _settled(point.position - last.position, after.reach, self.reduction)
            ready = (size <= self.reduction * after.largest_gradient) & settled
        else:  # the gain still to come, if the curvature is that of the last step
            ready = (last.cost - point.cost) * size**2 <= allowed * norm(
                objective.slope(last)
            ) ** 2 / 3
        ready = (own & ready) | ((size == 0) & (own | self.surveyed | (point.cost == 0)))
        if not objective.whitened:
            return ready, ready & ~self.tested
        # ½|g|² bounds the gain, so the method goes on until that passes.
        gain, rounding = size**2 / 2, jnp.where(stuck, cost_rounding(point.cost), 0)
        if not self.surveyed:  # a step that is searched along is then Gauss-Newton's own
            forecast = jnp.abs(last.gradient @ (trial.end - last.position)) / 2
            gain = jnp.where(stuck & (trial.longest > 0), forecast, gain)
        bounded = (ready | stuck) & (gain <= allowed + rounding)
        loose = (after.largest_gradient > 0) & (self.minimiser.tolerance is not None)
        trusted = loose | objective.quadratic | (not self.surveyed)
        return bounded, (ready & ~self.tested) | (bounded & trusted)


def _like(tree: Any, model: Any) -> Any:
    return jax.tree.map(lambda new, old: jnp.asarray(new, jnp.result_type(old)), tree, model)


def _units(point: Point, diagonal: Array) -> Array:
    """Each parameter's unit, from its curvature. They are equal unless those differ widely."""
    # On a slope that is steep for its curvature, the cost's own size limits the unit.
    steepness = point.gradient / jnp.abs(2 * point.cost) * point.gradient
    curvature = jnp.maximum(diagonal, jnp.where(jnp.isfinite(steepness), steepness, 0))
    largest = jnp.where(jnp.any(curvature > 0), jnp.max(curvature), 1)
    curvature = jnp.where(curvature > 0, curvature, largest)
    return jnp.where(largest > _MIXED_UNITS * jnp.min(curvature), curvature, largest) ** -0.5


def _settled(move: Array, reach: Array, reduction: Array) -> Array:
    """Whether the last steps, each as a share of that parameter's reach, are small."""
    # The floor excuses parameters that only rounding has ever moved.
    floor = 10 * epsilon(move) * jnp.max(reach) / jnp.sqrt(reduction)
    return jnp.mean(safe_divide(move, reach + floor) ** 2) <= reduction
