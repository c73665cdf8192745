"""Tuning for any score, such as an analysis's error at withheld stations."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree
from jax.tree_util import Partial

from vqc._core.arrays import is_traced, is_tracing, masked, on_device, on_host
from vqc._core.checks import require_spread_resolved
from vqc._core.compiling.calls import entry_point
from vqc._core.compiling.jit import compiled
from vqc._core.records import PyTree, record, replace
from vqc.cycling.marks import CHAOTIC, marks_of
from vqc.errors import ConditioningWarning, InputError
from vqc.minimisers.base import Minimiser
from vqc.minimisers.lbfgs import LBFGS
from vqc.minimisers.levenberg_marquardt import LevenbergMarquardt
from vqc.minimisers.minimise import Result, minimum_of, objective_for, require_minimiser
from vqc.minimisers.objective import Objective
from vqc.minimisers.optax_adapter import Optax
from vqc.minimisers.parameters import Space, tunable
from vqc.minimisers.search.stepwise import descend_stepwise
from vqc.tuning.roughness import descend_by_values
from vqc.tuning.search import SurfaceEvaluator, objective_of, within_bounds
from vqc.tuning.separation import combinations, is_examined

_LEVEL = 2e-4  # a combination's curvature, as a share of its parameters' own


@entry_point
def tune_score(
    score: Callable[..., Array],
    parameters: PyTree,
    *args: Any,
    minimiser: Minimiser | None = None,
    history: bool = False,
    rough: bool = False,
) -> Result:
    """Tune parameters by minimising any score, such as the error of an analysis or a forecast.

    The score may call `vqc.analyse` or `vqc.Cycling.run`: the gradient passes through the
    minimisations. The result's `state` holds the parameters. Log-priors are subtracted from the
    score, so scale it to suit. If the score cannot separate some parameters, a
    `vqc.ConditioningWarning` names the combination.

    Args:
        score: `score(parameters, *args)` gives one number, which is lower for better.
        parameters: As for `vqc.tune`. They may hold the modules of equinox or flax.
        args: Data for the score.
        minimiser: `vqc.LBFGS` by default, or `vqc.Optax`.
        history: Keep the score and the gradient's norm at each iteration, unless it is `rough`.
        rough: Search by the score's values alone, and take only its bounds from `minimiser`. A
            score from a long nonlinear run of `vqc.EnsembleCycling` is always searched so.

    >>> import vqc
    >>> def error(variance):  # of an analysis, where the truth is 3
    ...     background = vqc.Background([0.0], vqc.Diagonal(variance))
    ...     cost = background + vqc.Observations([4.0], None, vqc.Diagonal(1.0))
    ...     return (vqc.analyse(cost).state[0] - 3) ** 2
    >>> print(f"{vqc.tuning.tune_score(error, vqc.tuning.Positive(1.0)).state:.1f}")
    3.0
    """
    require_spread_resolved(args, "A value in `args`")
    space = tunable(parameters)
    cost = _Score(score, space, args)
    if rough or CHAOTIC in marks_of(cost, space.start):
        point, status, log, *_ = descend_by_values(
            replace(cost, space=within_bounds(space, minimiser))
        )
        found = space.parameters(point.position)
        return replace(
            on_device(Result(None, point.cost, status, log.iterations, None)), state=found
        )
    minimiser = require_minimiser(minimiser or LBFGS(tolerance=1e-4, max_iterations=200))
    if isinstance(minimiser, LevenbergMarquardt):
        raise InputError("A score is one number. To fit residuals, use vqc.minimise.")
    may_step = isinstance(minimiser, LBFGS | Optax) and not (is_tracing() or is_traced(cost))
    found = _minimise(cost, minimiser, history, may_step)
    result, hessian = found or _minimise_stepwise(cost, minimiser, history)
    if hessian is not None and not is_traced((hessian, space)):
        for message in combinations(space, _level_directions(np.asarray(hessian)), "this score"):
            warnings.warn(message, ConditioningWarning, stacklevel=4)
    return replace(result, state=space.held.joined(result.state))


def _level_directions(hessian: np.ndarray) -> np.ndarray:
    """A score has no natural unit, so each curvature is judged against the parameters' own."""
    own = np.abs(np.diag(hessian))
    if not np.isfinite(hessian).all() or not own.any():
        return np.zeros((len(own), 0))
    units = np.where(own > 0, own, own.max()) ** -0.5
    values, vectors = np.linalg.eigh(hessian * np.outer(units, units))
    return units[:, None] * vectors[:, np.abs(values) < _LEVEL]


@record
class _Score:
    """The score minus the log-prior, as a function of a space's coordinates."""

    score: Callable[..., Array]
    space: Space
    args: tuple[Any, ...]

    def __call__(self, x: Array) -> tuple[Array, None]:
        value = self.score(self.space.parameters(x), *self.args)
        return value - self.space.log_prior(x), None

    def arranged(self, objective: Objective, minimiser: Minimiser) -> Objective:
        space = self.space
        if isinstance(minimiser, Optax):
            objective = replace(objective, unravel=Partial(Space.coordinates, space))
        box, few = on_host(space.box(minimiser.bounds)), is_examined(space)
        return replace(objective, box=box, least_size=space.logs, keeps_hessian=few)

    def found(self, result: Result, hessian: Any, box: Any) -> tuple[Result, Any]:
        x = ravel_pytree(result.state)[0]
        if hessian is not None:  # one at a bound is determined by that
            hessian = masked(hessian, (box[0] < x) & (x < box[1]))
        return replace(result, state=self.space.numbers(x)), hessian


@compiled
def _minimise(cost: _Score, minimiser: Minimiser, history: bool, may_step: bool) -> Any:
    """Run the whole search in one program, or return None if that would be slow to compile.

    It is, if the score runs a model that has only an adjoint: the program has many copies of that.
    """
    objective = objective_for(minimiser, lambda x: cost(x)[0], cost.space.start)
    if may_step and objective.by_differences:
        return None
    objective = cost.arranged(objective, minimiser)
    return cost.found(*minimum_of(objective, cost.space.start, minimiser, history), objective.box)


def _minimise_stepwise(cost: _Score, minimiser: Minimiser, history: bool) -> Any:
    evaluator, start = SurfaceEvaluator(cost), cost.space.start
    if is_traced(evaluator.at(start)):  # through what the score closes over
        return _minimise(cost, minimiser, history, False)
    objective = cost.arranged(objective_of(cost), minimiser)
    descent = descend_stepwise(minimiser, objective, evaluator.at, start, history)
    point, log = descent.point, descent.log
    result = Result(point.position, point.cost, descent.status, log.iterations, log.history)
    return cost.found(on_device(result), descent.hessian, objective.box)
