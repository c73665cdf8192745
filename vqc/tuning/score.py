"""Tuning for any score, such as an analysis's error at withheld stations."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from vqc._core.arrays import is_traced, is_tracing, masked, on_device, on_host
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
from vqc.minimisers.search.driver import descend
from vqc.tuning.roughness import rough_descent
from vqc.tuning.search import Likelihood, within_bounds
from vqc.tuning.separation import combinations, is_examined

_LEVEL = 2e-4  # a combination's curvature, as a share of its parameters' own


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
    space = tunable(parameters)
    cost = _Score(score, space, args)
    if rough or CHAOTIC in marks_of(cost, space.start):
        point, status, log, *_ = rough_descent(replace(cost, space=within_bounds(space, minimiser)))
        found = space.parameters(point.position)
        return replace(
            on_device(Result(None, point.cost, status, log.iterations, None)), state=found
        )
    minimiser = require_minimiser(minimiser or LBFGS(tolerance=1e-4, max_iterations=200))
    if isinstance(minimiser, LevenbergMarquardt):
        raise InputError("A score is one number. To fit residuals, use vqc.minimise.")
    may_leave = isinstance(minimiser, LBFGS | Optax) and not (is_tracing() or is_traced(cost))
    try:
        result, hessian = _on_device(cost, minimiser, history, may_leave)
    except _SlowToCompile:
        result, hessian = _on_host(cost, minimiser, history)
    if hessian is not None and not is_traced((hessian, space)):
        for message in combinations(space, _level_directions(np.asarray(hessian)), "this score"):
            warnings.warn(message, ConditioningWarning, stacklevel=2)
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
    """Less the log-prior, as a function of a space's coordinates."""

    score: Callable[..., Array]
    space: Space
    args: tuple[Any, ...]

    def __call__(self, x: Array) -> tuple[Array, None]:
        value = self.score(self.space.parameters(x), *self.args)
        return value - self.space.log_prior(x), None

    def parts(self) -> list[Callable[[Array], Any]]:
        return [self]

    def arranged(self, objective: Objective, minimiser: Minimiser) -> Objective:
        space = self.space
        if isinstance(minimiser, Optax):
            objective = replace(objective, unravel=space.coordinates)
        box, few = on_host(space.box(minimiser.bounds)), is_examined(space)
        return replace(objective, box=box, least_size=space.logs, keeps_hessian=few)

    def found(self, result: Result, hessian: Any, box: Any) -> tuple[Result, Any]:
        x = ravel_pytree(result.state)[0]
        if hessian is not None:  # one at a bound is determined by that
            hessian = masked(hessian, (box[0] < x) & (x < box[1]))
        return replace(result, state=self.space.numbers(x)), hessian


class _SlowToCompile(Exception):
    """The score runs a model that has only an adjoint, and a compiled search has many copies."""


@compiled
def _on_device(cost: _Score, minimiser: Minimiser, history: bool, may_leave: bool) -> Any:
    objective = objective_for(minimiser, lambda x: cost(x)[0], cost.space.start)
    if may_leave and objective.by_differences:
        raise _SlowToCompile
    objective = cost.arranged(objective, minimiser)
    return cost.found(*minimum_of(objective, cost.space.start, minimiser, history), objective.box)


def _on_host(cost: _Score, minimiser: Minimiser, history: bool) -> Any:
    """Only the gradient is compiled."""
    objective = cost.arranged(Likelihood(cost), minimiser)
    if is_traced(objective.at(cost.space.start)):  # through what the score closes over
        return _on_device(cost, minimiser, history, False)
    point, status, log, *_, hessian = descend(
        minimiser, lambda _: objective, cost.space.start, history
    )
    result = on_device(Result(point.position, point.cost, status, log.iterations, log.history))
    return cost.found(result, hessian, objective.box)
