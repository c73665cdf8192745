"""One cycle of an ensemble. Members are flat, and lie along the first axis.

The IEnKS analyses the members at the window's start, and runs them again. The ETKF holds them at
each of the window's times, and analyses all those together.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from vqc._core.arrays import safe_divide
from vqc._core.derivatives.loops import repeat_while
from vqc._core.records import PyTree, record, replace, rows_of
from vqc.analysis.ensemble.domains import Domains
from vqc.analysis.ensemble.inflation import CERTAINTY, Memory
from vqc.analysis.ensemble.transform import transformed
from vqc.analysis.problem import Problem
from vqc.costs.observations import Observations
from vqc.costs.operators import Operator, Select
from vqc.costs.run import OpenWindow, Run
from vqc.costs.terms import Background, Cost
from vqc.covariance.ensemble import Ensemble
from vqc.cycling.cycles import Cycles
from vqc.cycling.ensemble.forecasts import Forecasts
from vqc.cycling.ensemble.report import Asked, report_of, verdicts_of
from vqc.cycling.ensemble.sampling import rotated
from vqc.cycling.schedule import Schedule
from vqc.minimisers.status import Status

if TYPE_CHECKING:
    from vqc.cycling.ensemble.scheme import EnsembleCycling

# Of the finite-size prior, where the IEnKS's windows overlap. A smoothed ensemble is more to be
# trusted; but a share of an observation moves w less, and so must count for more.
_CERTAINTY = {"newest": 3.0, "once": 1.25, "all": 1.25}


class Carry(NamedTuple):
    """What one cycle hands to the next."""

    held: Array  # (members, times, size), from the window's start: what the next one updates
    latest: Array  # the filter's members, at the last time reached
    errors: Array | None  # (members, steps, size): the model's, from the window's start
    memory: Memory
    key: Array


class _Analysed(NamedTuple):
    states: Array  # (members, 1 + times, size)
    errors: Array | None
    memory: Memory
    verdicts: dict[str, Any]


class _Attempt(NamedTuple):
    start: Array
    run: Array
    failed: Array
    due: Array


class EnsembleCycle:
    """The window whose times begin with number `first`. It starts from the time before that."""

    def __init__(
        self, scheme: "EnsembleCycling", schedule: Schedule, first: Any, asked: Asked
    ) -> None:
        self.scheme, self.schedule, self.first, self.asked = scheme, schedule, first, asked
        self.forecasts = Forecasts(scheme, schedule, first, asked.like)
        self.reruns = scheme.method == "ienks"
        self.overlaps = self.reruns and scheme._lead > 0
        self.used = range(0 if scheme._windows.reuse else scheme._lead, scheme.window)

    def advance(self, carry: Carry) -> tuple[Carry, Cycles]:
        scheme, forecasts, shift = self.scheme, self.forecasts, self.scheme._shift
        new_errors, exposed = forecasts.new_errors(
            carry.key, carry.held, carry.errors, carry.latest
        )
        forecast = forecasts.to_new_times(carry.latest, new_errors)
        later = forecasts.whole_errors(carry.errors, new_errors) if self.reruns else forecast
        members = carry.held if later is None else jnp.hstack([carry.held, later])
        exact = change = None
        if isinstance(scheme.inflation, str):
            exact = forecasts.is_exact(carry.latest, new_errors, forecast)
            if exposed is not None:
                moves = jnp.var(forecast[:, -1] - carry.latest, axis=0)
                change = jnp.where(exposed, safe_divide(moves, carry.latest.var(axis=0)), 1)
                change = jnp.tile(change, members.shape[1])

        def analysed(shares: Array | None) -> _Analysed:
            return self._analysed(members, carry.memory, shares, carry.key, exact, change)

        if self.overlaps and scheme.use == "once":
            both = jax.lax.map(analysed, jnp.asarray(_shares(scheme.window, shift), members.dtype))
            handed, shown = rows_of(both, 0), rows_of(both, 1)
        else:
            handed = shown = analysed(None)
        held = handed.states[:, shift : shift + 1 if self.reruns else None]
        errors = forecasts.errors_left(handed.errors)
        after = Carry(held, shown.states[:, -1], errors, handed.memory, carry.key)

        new = self.first + scheme._lead + np.arange(shift)
        terms, newest = self.schedule.terms(new), shown.states[:, -shift:]
        given = new - self.schedule.earlier
        report = report_of(shown.verdicts, terms, forecast, newest, self.asked, given)
        if scheme.method in ("ienks", "etkf"):
            smoothed = jax.vmap(forecasts.unravel)(shown.states[:, :shift].mean(axis=0))
            report = replace(report, smoothed=smoothed)
        return after, report

    def _analysed(
        self,
        members: Array,
        memory: Memory,
        shares: Array | None,
        key: Array,
        exact: Array | None,
        change: Array | None,
    ) -> _Analysed:
        scheme = self.scheme
        operators = (own for each in self.schedule.instruments for own in each.operator.operators)
        direct = all(isinstance(operator, Select) for operator in operators)
        terms = self.schedule.terms(self.first + np.asarray(self.used))
        problem, assimilates = self._problem(members, terms), scheme.method != "climatology"
        if shares is not None:
            shares = jnp.concatenate([jnp.repeat(shares, term.values.shape[1]) for term in terms])
        adaptive = isinstance(scheme.inflation, str)
        watched = adaptive and not problem.is_convex
        result = transformed(
            problem,
            scheme._transform,
            domains=Domains.of(problem, scheme.localisation, self.asked.like, direct),
            variance=memory.variance,
            certainty=_CERTAINTY[scheme.use] if self.overlaps else CERTAINTY,
            shares=float(assimilates) if shares is None else shares,
            tangent=scheme.method == "ekf",
            doubt=memory.alarm.level if watched else None,
            credit=jnp.tile(memory.credit, members.shape[1]),
            exact=exact,
            change=change,
        )
        number = self.schedule.passed + self.first
        flat = rotated(key, number, result.members) if scheme.rotate else result.members
        states, errors = flat.reshape(members.shape), None
        if self.reruns:
            states, errors = self._rerun(states, members, result.status)
        space, (estimate, linear, *_) = result.space, result.found
        if adaptive:
            credit = jnp.reshape(result.credit, members.shape[1:])[0 if self.reruns else -1]
            memory = memory.after(*space.surprise(estimate))._replace(credit=credit)
        if watched:
            alarm = memory.alarm.after(space.residual(linear, estimate.control), space.shares)
            memory = memory._replace(alarm=alarm)
        evidence = self.asked.evidence and assimilates and len(self.used) == scheme._shift
        return _Analysed(
            states, errors, memory, verdicts_of(result, terms, scheme._shift, evidence)
        )

    def _rerun(self, analysed: Array, before: Array, status: Array) -> tuple[Array, Array | None]:
        """The states through the window, and the model's errors.

        A search that did not settle may end on members that were never run. If one of those blows
        up, the members go on as they were `before` the analysis.
        """
        window, weak = self.scheme.window, self.scheme.model_error is not None

        def attempt(last: _Attempt) -> _Attempt:
            start = jnp.where(last.failed, before, analysed)
            run = self.forecasts.run(start[:, 0], 0, window, start[:, 1:] if weak else None)
            blown = (status == Status.ITERATION_LIMIT.value) & ~jnp.isfinite(run).all()
            return _Attempt(start, run, blown, blown & ~last.failed)

        blank = jnp.zeros_like(before, shape=(len(before), window, before.shape[2]))
        first = _Attempt(analysed, blank, jnp.array(False), jnp.array(True))
        most = min(self.scheme.max_iterations, 2)
        start, run, *_ = repeat_while(lambda last: last.due, attempt, first, most)
        return jnp.hstack([start[:, :1], run]), start[:, 1:] if weak else None

    def _problem(self, members: Array, terms: list[Observations]) -> Problem:
        scheme, mean, unravel = self.scheme, members.mean(axis=0), self.forecasts.unravel
        covariance = Ensemble(members)
        terms = [replace(term, name=f"#{number}") for number, term in enumerate(terms)]
        if not self.reruns:

            def newest(rows: Array) -> PyTree:
                return jax.vmap(unravel)(rows[-scheme._shift :])

            own = (replace(term, operator=_OfPart(term.operator, newest)) for term in terms)
            return Problem.of(Cost((Background(mean, covariance), *own))).prepared()
        legs, clock = self.schedule.legs(self.first, self.used), self.schedule.steps[self.first]
        run = Run(scheme.step, legs, clock, None, scheme.model_error, False, 1, None)
        start = Background(unravel(mean[0]), scheme.background_covariance)
        problem = Problem.of(start + OpenWindow(run, tuple(terms)))
        whole = (start.state, mean[1:]) if problem.is_weak else start.state
        background = replace(start, state=whole, covariance=covariance)
        return replace(problem, background=background).prepared()


@record
class _OfPart:
    operator: Operator
    part: Callable[[Array], PyTree]

    def __call__(self, rows: Array) -> Array:
        return self.operator(self.part(rows))


def _shares(window: int, shift: int) -> np.ndarray:
    """Of each time's observations in multiple assimilation (Bocquet and Sakov 2014).

    The first row is for the ensemble that is handed on. The second is all that earlier windows
    left, for the analysis that is reported.
    """
    places = np.arange(window)
    left = places // shift + 1  # the windows that will still hold it, with this one
    whole = left + (window - 1 - places) // shift
    return np.stack([1 / whole, left / whole])
