"""The driver's steps in a Python loop, for a cost that is slow to compile.

A compiled descent holds up to three copies of the cost's gradient, and is compiled again for each
cost. Here the caller compiles the gradient once, and the driver's own steps serve every cost with
as many parameters. Nothing may be traced.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from vqc._core.arrays import on_device, precise
from vqc._core.compiling.jit import compiled
from vqc._core.records import record, replace
from vqc.minimisers.base import Minimiser
from vqc.minimisers.objective import Objective, Point
from vqc.minimisers.optax_adapter import Optax
from vqc.minimisers.search.convergence import parameter_sizes
from vqc.minimisers.search.driver import Choice, Descent, Driver, Driving, unstarted_descent
from vqc.minimisers.search.line_search import LineSearch
from vqc.minimisers.search.survey import LARGEST_FORMED
from vqc.minimisers.status import Status

Evaluate = Callable[[np.ndarray], Point]


def descend_stepwise(
    minimiser: Minimiser,
    objective: Objective,
    evaluate: Evaluate,
    start: np.ndarray,
    history: bool = False,
    *,
    tested: bool = True,
    path: bool = False,
    known_hessian: Callable[[Point], np.ndarray | None] = lambda point: None,
) -> Descent:
    """Minimise as `descend` does, by `LBFGS` or `Optax`. The result is in NumPy arrays.

    Args:
        objective: Its callables must be pytrees. Its function is compiled here only to test a
            point with more than 100 parameters, or for an optax optimiser's own line search.
        evaluate: Gives `objective.at(position)`. It is asked again for the last point.
        known_hessian: Gives the Hessian at a point if that needs no new gradients, or else None.
    """
    objective, by_optax = replace(objective, by_differences=True), isinstance(minimiser, Optax)
    settings = on_device((start, np.bool_(tested), np.int32(minimiser.max_iterations)))
    whole = Driver(minimiser, objective, *settings)
    driver = replace(  # with nothing of the user's, so that its steps are shared
        whole,
        minimiser=replace(minimiser, optimiser=None) if by_optax else minimiser,
        objective=replace(objective, function=None, unravel=None, has_extra=False),
    )
    lower, upper = jax.device_get(objective.box) or (-np.inf, np.inf)

    def step(run: Driving, memory: Any) -> tuple[Driving, Any]:
        given = replace(run, memory=memory)
        choice, line = _choose_by_optax(whole, given) if by_optax else _choose(driver, given)
        while not line.ended:
            found = evaluate(np.clip(np.asarray(line.position), lower, upper))
            line = _narrow(line, run.descent.point, choice.trial, found._replace(extra=None))
        return _accept(driver, run, choice._replace(memory=None), line.best), choice.memory

    def review(run: Driving) -> Driving:
        if start.size > LARGEST_FORMED:
            return _review_by_products(replace(driver, objective=objective), run)
        point = jax.device_get(run.descent.point)
        if (hessian := known_hessian(point)) is None:
            hessian = _differences(
                evaluate, point, np.asarray(_steps(driver.objective, run.descent))
            )
        measured = _MeasuredObjective(**vars(driver.objective), hessian=hessian.astype(start.dtype))
        return _review(replace(driver, objective=measured), run)

    run = _begin_by_optax(whole, history, path) if by_optax else _begin(driver, history, path)
    run, memory = replace(run, memory=None), run.memory
    while int(run.descent.status) == Status.RUNNING:
        run, memory = step(run, memory) if int(run.steps_to_check) > 0 else (review(run), memory)
    descent = jax.device_get(run.descent)
    extra = evaluate(descent.point.position).extra
    return descent._replace(point=descent.point._replace(extra=extra))


@record
class _MeasuredObjective(Objective):
    """An objective whose Hessian has been measured at the point to be tested."""

    hessian: Any = None

    def hessian_times(self, point: Point, vector: Array, sizes: Array) -> Array:
        return vector @ self.hessian


def _differences(evaluate: Evaluate, point: Point, steps: np.ndarray) -> np.ndarray:
    """The Hessian by differences of the gradient, with zeros where there is no step or no value."""
    rows = np.zeros((steps.size, steps.size))
    for i, move in enumerate(np.diag(steps)):
        if steps[i]:
            rows[i] = (evaluate(point.position + move).gradient - point.gradient) / steps[i]
    return np.where(np.isfinite(rows), rows, 0)


def _first_run(driver: Driver, history: bool, path: bool) -> Driving:
    objective, budget = replace(driver.objective, has_extra=False), driver.minimiser.max_iterations
    return driver.begin(unstarted_descent(objective, driver.origin, budget, history, path))


def _next_search(driver: Driver, run: Driving) -> tuple[Choice, LineSearch]:
    choice = driver.choose(run)
    return choice, LineSearch.begun(run.descent.point, choice.trial)


def _difference_steps(objective: Objective, descent: Descent) -> Array:
    """The step to take a difference over, for each parameter. It is zero for one at its bound."""
    position = descent.point.position
    sizes = parameter_sizes(objective, position, descent.reach)
    axes = jnp.diag(objective.free(descent.point).astype(position.dtype))
    return jax.vmap(lambda axis: objective.difference_step(position, axis, sizes))(axes)


def _unoptimised(function: Callable[..., Any], **options: Any) -> Any:
    """Compile a step that holds none of the user's code. Optimising it would not repay the time."""
    return precise(
        jax.jit(function, compiler_options={"xla_backend_optimization_level": 0}, **options)
    )


_begin, _begin_by_optax = _unoptimised(_first_run, static_argnums=(1, 2)), compiled(_first_run)
_choose, _choose_by_optax = _unoptimised(_next_search), compiled(_next_search)
_narrow = _unoptimised(LineSearch.narrowed)
_accept = _unoptimised(Driver.accept)
_steps = _unoptimised(_difference_steps)
_review, _review_by_products = _unoptimised(Driver.review), compiled(Driver.review)
