"""What each observation did to an analysis, and to a forecast from it."""

from collections import OrderedDict
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from vqc._core.compiling.jit import compiled
from vqc._core.records import PyTree, as_callable, record, replace
from vqc._core.results import BaseResult
from vqc._core.summaries import Summary, digest
from vqc.analysis.analyse import solve
from vqc.analysis.problem import Problem
from vqc.analysis.ramp import Ramp, ramp_for
from vqc.analysis.result import Analysis
from vqc.costs.observations import Observations
from vqc.costs.terms import Term
from vqc.minimisers.base import Minimiser
from vqc.minimisers.minimise import require_minimiser


@record
class Impact(BaseResult):
    """The result of `vqc.observation_impact`.

    `gradient` and `impact` have an array for each observation term, by name, in the shape of its
    observations. A missing observation has zero.

    Attributes:
        analysis: The `vqc.Analysis` itself.
        gradient: The derivative of the analysis's score by each observation.
        impact: Each observation's share of the change in the score: negative if it lowered it.
        change: The score of the analysis minus that of the background. The impacts add up to it if
            the analysis is linear and the score quadratic, and otherwise come near it.
    """

    analysis: Analysis
    gradient: dict[str, Array]
    impact: dict[str, Array]
    change: Array

    def _summary(self) -> Summary:
        terms = [
            {"term": name, "impact": float(each.sum()), "helpful observations": digest(each < 0)}
            for name, each in zip(self.impact, map(np.asarray, self.impact.values()), strict=True)
        ]
        return self.analysis._ending() | {"change": digest(self.change), "terms": terms}


def sensitivity(cost: Term, analysis: Analysis) -> dict[str, Array]:
    """The slope of the cost at the analysis by each observation (Weston 2011, Appendix B.1).

        R⁻¹ (O−A)

    A robust penalty multiplies it by each observation's weight. There is an array for each
    observation term, by name, in the shape of its values.

    Args:
        cost: The cost that was analysed.
        analysis: Its result, from `vqc.analyse`.

    >>> import vqc
    >>> background = vqc.Background([0.0], vqc.Diagonal(3.0))
    >>> cost = background + vqc.Observations([10.0], None, vqc.Diagonal(2.0))
    >>> print(f"{vqc.sensitivity(cost, vqc.analyse(cost))['observations'][0]:.2f}")  # 4 / 2
    2.00
    """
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
    """Find how much each observation changed a score, such as a forecast's error.

        impact = (O−B) · Kᵀ g

    K is the derivative of the analysis by the observations, and g is the score's gradient, averaged
    over the background and the analysis (Langland and Baker 2004).

    Args:
        cost: As for `vqc.analyse`, as `minimiser` and `ramp` are.
        score: Any JAX function from the state to one number.

    >>> import jax.numpy as jnp, numpy as np, vqc
    >>> B, R = vqc.Diagonal(1.0), vqc.Diagonal(1.0)
    >>> cost = vqc.Background([0.0, 0.0], B) + vqc.Observations([2.0, -2.0], None, R)
    >>> found = vqc.observation_impact(cost, lambda x: jnp.sum((x - 1) ** 2))  # the truth is 1
    >>> print(np.array(found.impact["observations"]).round(2))  # the first one helps
    [-1.  3.]
    """
    problem = Problem.of(cost)
    minimiser = minimiser and require_minimiser(minimiser)
    score = as_callable(score, "The score")
    return _impact(problem, score, minimiser, ramp_for(problem.is_convex, ramp))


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
