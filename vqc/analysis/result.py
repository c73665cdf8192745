"""What an analysis returns."""

from collections import OrderedDict
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from vqc._pytree import PyTree, record
from vqc.analysis.problem import Problem
from vqc.costs.observations import Observations
from vqc.minimisers.base import Log
from vqc.minimisers.minimise import Result


@record
class Verdicts:
    """One term's observations, in their own shape. Missing ones have NaN, and a weight of 0."""

    omb: Array
    oma: Array
    p_gross: Array
    weight: Array


@record
class Analysis(Result):
    """The analysed `state`, the `cost` there, its `terms`, and a verdict on each observation.

    `omb`, `oma`, `p_gross` and `weight` have the observations' shape. With several observation
    terms they are flat and end to end, and `observations[name]` has each term's own.
    """

    terms: dict[str, Array]
    observations: dict[str, Verdicts]

    @property
    def omb(self) -> Array:
        return self._joined("omb")

    @property
    def oma(self) -> Array:
        return self._joined("oma")

    @property
    def p_gross(self) -> Array:
        """The probability of a gross error, were the analysis the truth."""
        return self._joined("p_gross")

    @property
    def weight(self) -> Array:
        """The share of its Gaussian weight that each observation kept (Lorenc 1992, eq. 33)."""
        return self._joined("weight")

    def _joined(self, field: str) -> Array:
        arrays = [getattr(verdicts, field) for verdicts in self.observations.values()]
        if len(arrays) == 1:
            return arrays[0]
        return jnp.concatenate([a.reshape(*self.status.shape, -1) for a in arrays], axis=-1)


class Solved(NamedTuple):
    increment: Array
    background_cost: Array
    status: Array
    log: Log


def summarise(problem: Problem, solved: Solved) -> Analysis:
    state = problem.state(solved.increment)
    terms = {**problem.observations, **problem.others}
    values = OrderedDict(
        (name, terms[name](state) if name in terms else solved.background_cost)
        for name in problem.names
    )
    return Analysis(
        state,
        jnp.asarray(sum(values.values())),
        solved.status,
        solved.log.iterations,
        solved.log.history,
        values,
        OrderedDict(
            (name, _verdicts(term, problem.background.state, state))
            for name, term in problem.observations.items()
        ),
    )


def _verdicts(term: Observations, background: PyTree, state: PyTree) -> Verdicts:
    def shaped(values: Array) -> Array:
        return jnp.where(term.present, values.reshape(term.values.shape), jnp.nan)

    residual = term.residual(state)
    return Verdicts(
        shaped(term.departures(background)),
        shaped(term.departures(state)),
        shaped(term.p_gross(residual)),
        term.weights(residual).reshape(term.values.shape),
    )
