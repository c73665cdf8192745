"""Whether the cost at the minimum is what the covariances imply (Weston 2011, §6)."""

from collections import OrderedDict

import jax.numpy as jnp
from jax import Array

from vqc._core.compiling.jit import compiled
from vqc._core.labels import dims
from vqc._core.records import record
from vqc._core.results import BaseResult
from vqc._core.summaries import Summary, digest
from vqc.analysis.posterior import Posterior
from vqc.analysis.result import Analysis
from vqc.costs.terms import Term


@record
class Consistency(BaseResult):
    """One entry of the result of `consistency`.

    Attributes:
        count: The number of observations, each counted by its weight.
        cost: The cost that they have at the analysis.
        expected: The cost that they would have on average, if B and R were right.
    """

    count: Array = dims()
    cost: Array = dims()
    expected: Array = dims()

    @property
    def ratio(self) -> Array:
        """The cost over that expected. It is above 1 if the variances assumed are too small."""
        return self.cost / self.expected

    def _summary(self) -> Summary:
        return {**super()._summary(), "ratio": digest(self.ratio)}


def consistency(cost: Term, analysis: Analysis) -> dict[str, Consistency]:
    """Test B and R by the cost at the analysis, which should be about N/2 (Weston 2011, §6).

    There is an entry for each observation term, by name, and one for the "total". Only the total
    should come to half of the N observations. A term should have half of its own N less its degrees
    of freedom for signal, which go to the background. Under quality control, observations count by
    their weights.

    Args:
        cost: The cost that was analysed.
        analysis: Its result, from `vqc.analyse`.

    >>> import vqc
    >>> B, R = vqc.Diagonal(1.0), vqc.Diagonal(3.0)
    >>> cost = vqc.Background([0.0, 0.0], B) + vqc.Observations([4.0, -4.0], None, R)
    >>> print(f"{vqc.tuning.consistency(cost, vqc.analyse(cost))['total'].ratio:.2f}")
    4.00
    """
    posterior = Posterior(cost, analysis)
    signal, found = posterior.degrees_of_freedom(), OrderedDict()
    for name, each in posterior._packing.by_term(_weights_and_costs(posterior._bare)).items():
        count, own = (jnp.asarray(values.sum()) for values in each)
        found[name] = Consistency(count, own, (count - signal[name]) / 2)
    count = jnp.asarray(sum(each.count for each in found.values()))
    rest = [value for name, value in analysis.terms.items() if name not in found]
    total = jnp.asarray(sum([*rest, *(each.cost for each in found.values())]))
    return found | {"total": Consistency(count, total, count / 2)}


@compiled
def _weights_and_costs(posterior: Posterior) -> dict[str, tuple[Array, ...]]:
    """Each observation's weight and cost, by term."""
    problem = posterior.problem.prepared()
    residual = problem.residual(posterior.increment)
    weights = problem.final_weights(residual)
    parts = zip(problem.split(weights), problem.split(weights * residual**2 / 2), strict=True)
    return OrderedDict(
        (name, tuple(flat.reshape(term.values.shape) for flat in own))
        for (name, term), own in zip(problem.observations.items(), parts, strict=True)
    )
