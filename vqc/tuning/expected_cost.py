"""Whether the cost at the minimum is what the covariances imply (Weston 2011, §6)."""

from collections import OrderedDict

import jax
import jax.numpy as jnp
from jax import Array

from vqc._pytree import compiled, record
from vqc.analysis.posterior import Posterior
from vqc.analysis.result import Analysis
from vqc.costs.terms import Term


@record
class Consistency:
    """A cost, the `count` of its observations, and the cost `expected` with the true B and R."""

    count: Array
    cost: Array
    expected: Array

    @property
    def ratio(self) -> Array:
        """Above 1 if the variances assumed are too small."""
        return self.cost / self.expected


def consistency(cost: Term, analysis: Analysis) -> dict[str, Consistency]:
    """The check J ≈ N/2, for each term of observations and for the `total`.

    Only the total should come to N/2. A group should have half of N less its degrees of freedom for
    signal, which go to the background. Under quality control, observations count by their weights.
    """
    posterior = Posterior(cost, analysis.state, analysis.model_error)
    found = _by_term(posterior, posterior.degrees_of_freedom())
    count = jnp.asarray(sum(each.count for each in found.values()))
    rest = [value for name, value in analysis.terms.items() if name not in found]
    total = jnp.asarray(sum([*rest, *(each.cost for each in found.values())]))
    return found | {"total": Consistency(count, total, count / 2)}


@compiled
def _by_term(posterior: Posterior, signal: dict[str, Array]) -> dict[str, Consistency]:
    problem = posterior.problem.prepared()
    residual = problem.residual(posterior.increment)
    weights = problem.final_weights(residual)
    counts, costs = (
        jax.tree.map(jnp.sum, problem.split(flat)) for flat in (weights, weights * residual**2 / 2)
    )
    return OrderedDict(
        (name, Consistency(count, cost, (count - signal[name]) / 2))
        for name, count, cost in zip(problem.observations, counts, costs, strict=True)
    )
