"""What an analysis returns."""

from collections import OrderedDict
from dataclasses import field
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from vqc._core.labels import Variables, dims
from vqc._core.misfit import verdict_counts, verdict_notes
from vqc._core.notes import Note
from vqc._core.records import PyTree, record, size_of
from vqc._core.summaries import Summary, digest
from vqc.analysis.problem import Problem
from vqc.costs.observations import Observations
from vqc.minimisers.base import Log
from vqc.minimisers.minimise import Result
from vqc.minimisers.objective import Box

_NEVER = 2**31 - 1
_VERDICTS = "omb", "oma", "p_gross", "weight"


@record
class Verdicts:
    """One term's observations, in their own shape. Missing ones have NaN, and a weight of 0."""

    omb: Array
    oma: Array
    p_gross: Array
    weight: Array
    failed_profiles: Array
    cost: Array


@record
class Analysis(Result):
    """The result of `vqc.analyse`: the analysed state, and how each observation fared.

    `omb`, `oma`, `p_gross` and `weight` have the shape of the observations. With several
    observation terms they are flattened and joined in order. For the error of the analysis, see
    `vqc.Posterior`.

    Attributes:
        state: The analysis x_a, with the structure of the background.
        cost: The cost J at the analysis.
        terms: Each term's part of that cost, by name.
        observations: For each observation term, by name, its own `omb`, `oma`, `p_gross`, `weight`
            and `cost`.
        status: A `vqc.Status`, as an integer. `converged` and `message` explain it.
        iterations: How many the minimiser took.
        history: The `cost` and the `gradient_norm` at each iteration, if `history=True`.
        model_error: With a weak constraint, the model errors found, along a first axis.
        members: From `vqc.EnsembleTransform`, the analysed ensemble, along a first axis.

    >>> import vqc
    >>> background = vqc.Background([0.0], vqc.Diagonal(3.0))
    >>> analysis = vqc.analyse(background + vqc.Observations([4.0], None, vqc.Diagonal(1.0)))
    >>> print(f"O-B {analysis.omb[0]:.1f}, O-A {analysis.oma[0]:.1f}, J {analysis.cost:.1f}")
    O-B 4.0, O-A 1.0, J 2.0
    """

    terms: dict[str, Array] = dims(called="term_cost", keys="cost_term")
    observations: dict[str, Verdicts]
    model_error: PyTree = dims("error_step", ..., default=None)
    _blown_at: Array | None = field(default=None, repr=False)
    members: PyTree = dims("member", ..., default=None)
    _chi_square: Array | None = field(default=None, repr=False)  # 2J, above a perfect fit's
    _box: Box | None = field(default=None, repr=False)  # the bounds on the flattened state

    _coordinates = ("term",)
    _table_columns = *_VERDICTS, "term"
    _figure = "vqc.plots.analyses:analysis"

    @property
    def omb(self) -> Array:
        """Observation minus background, y − H(x_b): the innovation. NaN where y is missing."""
        return self._joined("omb")

    @property
    def oma(self) -> Array:
        """Observation minus analysis, y − H(x_a): the residual. NaN where y is missing."""
        return self._joined("oma")

    @property
    def p_gross(self) -> Array:
        """Each observation's probability of a gross error, taking the analysis as the truth."""
        return self._joined("p_gross")

    @property
    def weight(self) -> Array:
        """The share of its Gaussian weight that each observation kept (Lorenc 1992, eq. 33)."""
        return self._joined("weight")

    @property
    def failed_profiles(self) -> Array:
        """How many profiles were rejected because their R could not be factorised."""
        return jnp.asarray(sum(each.failed_profiles for each in self.observations.values()))

    def _remarks(self) -> list[Note]:
        if self._blown_at is not None and (step := int(np.min(self._blown_at))) < _NEVER:
            sentence = (
                f"The model blows up: from the background, its state is not finite by step {step}. "
                "Shorten its time step, or check its parameters."
            )
            return [Note("model_blows_up", sentence, step=step)]
        notes = super()._remarks()
        if lost := [name for name, cost in self.terms.items() if not np.isfinite(cost).all()]:
            sentence = f"The first term that is not finite is {lost[0]}."
            notes.append(Note("term_not_finite", sentence, term=lost[0]))
        if failed := int(sum(np.sum(each.failed_profiles) for each in self.observations.values())):
            sentence = f"{failed:,} profile(s) were rejected: their R is not positive definite."
            notes.append(Note("failed_profiles", sentence, count=failed))
        return notes

    def _joined(self, name: str) -> Array:
        arrays = [getattr(verdicts, name) for verdicts in self.observations.values()]
        if len(arrays) == 1:
            return arrays[0]
        return jnp.concatenate([a.reshape(*self.status.shape, -1) for a in arrays], axis=-1)

    def _variables(self) -> Variables:
        variables, shape = super()._variables(), np.shape(self.status)
        if terms := self.observations:
            for name in _VERDICTS:
                flat = [np.reshape(getattr(each, name), (*shape, -1)) for each in terms.values()]
                variables[name] = [*self._batch(), "observation"], np.concatenate(flat, axis=-1)
            variables["term"] = ["observation"], np.repeat(list(terms), [x.shape[-1] for x in flat])
        return variables

    def _summary(self) -> Summary:
        terms = {name: {"term": name, "cost": digest(cost)} for name, cost in self.terms.items()}
        for name, each in self.observations.items():
            terms[name] |= verdict_counts(each.omb, each.oma, each.p_gross)
        summary = {**super()._summary(), "terms": list(terms.values())}
        if self._chi_square is not None:
            present = ~np.isnan(self.omb).reshape(*self.status.shape, -1)
            ratio = np.asarray(self._chi_square) / np.maximum(present.sum(axis=-1), 1)
            counts = verdict_counts(self.omb, self.oma, self.p_gross)
            summary["2J/N"] = digest(ratio)
            summary["notes"] += verdict_notes(counts, ratio)
        return summary


class Solved(NamedTuple):
    increment: Array
    background_cost: Array
    status: Array
    log: Log
    model_error_cost: Array | None = None


def summarise(problem: Problem, solved: Solved, box: Box | None = None) -> Analysis:
    flat = ravel_pytree(problem.background.state)[0] + solved.increment
    if box is not None:  # rounding must not carry the state past a bound
        flat = jnp.where(flat < box[0], box[0], jnp.where(flat > box[1], box[1], flat))
    state, model_error = problem.parts(flat)
    before, after = problem.seen(problem.no_increment), problem.seen(solved.increment)
    known = {name: term(after) for name, term in problem.observations.items()}
    known |= {name: term(state) for name, term in problem.others.items()}
    values = OrderedDict((name, known.get(name, solved.background_cost)) for name in problem.names)
    if solved.model_error_cost is not None:
        values["model_error"] = solved.model_error_cost
    perfect = problem.each(Observations.penalties, jnp.zeros(problem.count, flat.dtype)).sum()
    statistical = sum(value for name, value in values.items() if name not in problem.others)
    return Analysis(
        state,
        jnp.asarray(sum(values.values())),
        solved.status,
        solved.log.iterations,
        solved.log.history,
        values,
        OrderedDict(
            (name, _verdicts(term, before, after)) for name, term in problem.observations.items()
        ),
        model_error,
        _blown_at(problem, before) if problem.runs else None,
        _chi_square=2 * (statistical - perfect),
        _box=jax.tree.map(lambda bound: bound[: size_of(state)], box),
    )


def _blown_at(problem: Problem, seen: list[PyTree]) -> Array:
    """The first step at which a window's state is not finite."""
    steps = []
    for run, states in zip(problem.runs, seen[1:], strict=True):
        finite = jax.vmap(lambda state: jnp.isfinite(ravel_pytree(state)[0]).all())(states)
        steps.append(jnp.where(finite, _NEVER, run.kept))
    return jnp.min(jnp.concatenate(steps))


def _verdicts(term: Observations, background: PyTree, state: PyTree) -> Verdicts:
    def shaped(values: Array) -> Array:
        return jnp.where(term.present, values.reshape(term.values.shape), jnp.nan)

    residual = term.residual(state)
    return Verdicts(
        shaped(term.departures(background)),
        shaped(term.departures(state)),
        shaped(term.p_gross(residual)),
        term.weights(residual).reshape(term.values.shape),
        term.failed_profiles,
        term.penalties(residual).reshape(term.values.shape),
    )
