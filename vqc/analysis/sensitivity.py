"""What each observation did to an analysis, and to a forecast from it."""

from collections import OrderedDict
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from vqc._pytree import PyTree, compiled, record, replace
from vqc.analysis.analyse import ramp_for, solve
from vqc.analysis.problem import Problem
from vqc.analysis.ramp import Ramp
from vqc.analysis.result import Analysis
from vqc.costs.observations import Observations
from vqc.costs.terms import Term
from vqc.minimisers.base import Minimiser
from vqc.minimisers.minimise import require_minimiser


@record
class Impact:
    """Arrays by term, in the shape of its observations, with zero for a missing one.

    Attributes:
        gradient: Of the score of the analysis, with respect to each observation.
        impact: Each observation's share of the change in the score: negative if it lowered it.
        change: The score of the analysis less that of the background. The impacts add up to it if
            the analysis is linear and the score quadratic, and otherwise come near it.
    """

    analysis: Analysis
    gradient: dict[str, Array]
    impact: dict[str, Array]
    change: Array


def sensitivity(cost: Term, analysis: Analysis) -> dict[str, Array]:
    """R⁻¹ (O−A) for each term, times any weight from its penalty (Weston 2011, Appendix B.1)."""
    return _sensitivity(Problem.of(cost), analysis)


@compiled
def _sensitivity(problem: Problem, analysis: Analysis) -> dict[str, Array]:
    seen = problem.seen(problem.increment_to(analysis.state, analysis.model_error))

    def slope(term: Observations) -> Array:
        return jax.grad(lambda values: replace(term, values=values)(seen))(term.values)

    return OrderedDict((name, slope(t.prepared())) for name, t in problem.observations.items())


def observation_impact(
    cost: Term,
    score: Callable[[PyTree], Array],
    minimiser: Minimiser | None = None,
    *,
    ramp: Ramp | None = None,
) -> Impact:
    """Analyse, and share out the change in a score by differentiating through the analysis.

    The score's gradient is averaged over the background and the analysis (Langland and Baker 2004).

    Args:
        score: Any JAX function of the state, such as the error of a forecast from it.
    """
    problem = Problem.of(cost)
    minimiser = minimiser and require_minimiser(minimiser)
    return _impact(problem, score, minimiser, ramp_for(problem, ramp))


@compiled
def _impact(
    problem: Problem, score: Callable[[PyTree], Array], minimiser: Minimiser | None, ramp: Ramp
) -> Impact:
    def analysed(values: dict[str, Array]) -> tuple[PyTree, Analysis]:
        terms = OrderedDict(
            (name, replace(term, values=values[name]))
            for name, term in problem.observations.items()
        )
        analysis = solve(replace(problem, observations=terms), minimiser, ramp, "auto", False)
        return analysis.state, analysis

    values = OrderedDict((name, term.values) for name, term in problem.observations.items())
    state, back, analysis = jax.vjp(analysed, values, has_aux=True)
    after, late = jax.value_and_grad(score)(state)
    before, early = jax.value_and_grad(score)(problem.prepared().state(problem.no_increment))
    (gradient,), (mean,) = back(late), back(jax.tree.map(lambda a, b: (a + b) / 2, early, late))
    impact = OrderedDict(
        (name, mean[name] * jnp.nan_to_num(own.omb)) for name, own in analysis.observations.items()
    )
    return Impact(analysis, gradient, impact, after - before)
