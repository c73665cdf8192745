"""One cycle: a forecast, the analysis of one window, and what the next cycle starts from."""

from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from vqc._core.arrays import safe_sqrt
from vqc._core.records import PyTree, flattened, replace, rows_of
from vqc.analysis.analyse import solve
from vqc.analysis.laplace.spread import Spread, spread_of
from vqc.analysis.problem import Problem
from vqc.analysis.ramp import ramp_for
from vqc.analysis.result import Analysis
from vqc.costs.observations import Observations
from vqc.costs.run import OpenWindow, Run
from vqc.costs.terms import Background
from vqc.costs.trajectory import states_at
from vqc.covariance.base import Covariance
from vqc.covariance.dense import semidefinite
from vqc.covariance.profiles import Profiles
from vqc.cycling.base import joined
from vqc.cycling.cycles import Cycles, Fault
from vqc.cycling.marks import LINEARISED, STATIC_B, marked
from vqc.cycling.schedule import Schedule

if TYPE_CHECKING:
    from vqc.cycling.scheme import Cycling


class Carry(NamedTuple):
    """What one cycle hands to the next. With an ensemble, the states have a row for each member."""

    start: PyTree  # the background at the window's start
    latest: PyTree  # the last analysis, at its window's end
    key: Array
    covariance: Array | None  # of `start`, if it is propagated


class Cycle:
    """The window whose times begin with number `first`. It starts from the time before that."""

    def __init__(self, scheme: "Cycling", schedule: Schedule, first: Any) -> None:
        self.scheme, self.schedule, self.first = scheme, schedule, first
        self.used = range(scheme._lead if scheme.use == "newest" else 0, scheme.window)
        self.middle, self.newest = (scheme.window - 1) // 2, slice(-scheme._shift, None)

    def advance(self, carry: Carry, posterior: bool) -> tuple[Carry, Cycles]:
        scheme, hybrid = self.scheme, self.scheme.hybrid
        inflation = scheme.window / scheme._shift if scheme.use == "once" else 1
        terms = self.schedule.terms(self.first + np.asarray(self.used), inflation)
        covariance = scheme.background_covariance
        if carry.covariance is not None:
            covariance = semidefinite(carry.covariance)
        if hybrid is None:
            after, report, found = self._analysed(covariance, carry, terms)
            if posterior or scheme.propagate:
                own = self._spread(covariance, carry, terms, found)
                after = after._replace(covariance=own.last)
                if own.shift is not None:
                    after, report = self._at_the_mean(after, report, own.shift, terms)
                report = self._with_posterior(report, own, carry) if posterior else report
            return after, _with_any_fault(report, after)

        key, draw = carry.key, jax.random.fold_in(carry.key, self.schedule.passed + self.first)
        covariance = hybrid.covariance(covariance, jax.vmap(self._at_analysis_time)(carry.start))
        times, dtype = (
            self.first + np.asarray(self.used),
            jnp.result_type(*jax.tree.leaves(carry.start)),
        )
        white = self.schedule.white_noise(draw, times, hybrid.members, dtype)
        noises = [_perturbations(term, own) for term, own in zip(terms, white, strict=True)]

        def member(start: PyTree, latest: PyTree, noises: list[Array]) -> tuple[Any, ...]:
            perturbed = [
                replace(t, values=t.values + noise.reshape(t.values.shape).astype(t.values.dtype))
                for t, noise in zip(terms, noises, strict=True)
            ]
            return self._analysed(covariance, Carry(start, latest, key, None), perturbed)

        members, reports, found = jax.vmap(member)(carry.start, carry.latest, noises)
        spread = safe_sqrt(jnp.mean(jnp.var(flattened(members.latest)[1:], axis=0, ddof=1)))
        report = replace(rows_of(reports, 0), spread=spread, status=reports.status.max())
        if posterior:
            first = Carry(*rows_of(carry[:2], 0), key, None)
            own = self._spread(covariance, first, terms, rows_of(found, 0))
            report = self._with_posterior(report, own, first)
        starts = carry.start if scheme.method == "4dvar" else carry.latest
        forecasts = jax.vmap(lambda x: rows_of(self.forecast(x, 0, scheme._shift), -1))(starts)
        after = Carry(hybrid.recentred(members.start, forecasts), members.latest, key, None)
        return after, _with_any_fault(report, after)

    def forecast(self, state: PyTree, after: int, times: int, errors: PyTree = None) -> PyTree:
        """At so many times, from the state when `after` of the window's times have passed."""
        scheme, first = self.scheme, self.first + after
        legs, clock = self.schedule.legs(first, range(times)), self.schedule.steps[first]
        settings = scheme.error_interval, scheme.checkpoint, clock
        return states_at(scheme.step, state, legs, errors, *settings)

    def _at_analysis_time(self, start: PyTree) -> PyTree:
        if self.scheme.method == "4dvar":
            return start
        return rows_of(self.forecast(start, 0, self.middle + 1), -1)

    def _problem(self, covariance: Covariance, start: PyTree, terms: list[Observations]) -> Problem:
        scheme = self.scheme
        run = Run(
            None if scheme.method == "3dvar" else scheme.step,
            self.schedule.legs(self.first, self.used),
            self.schedule.steps[self.first],
            start if scheme.method == "fgat" else None,
            scheme.model_error,
            False,
            scheme.error_interval,
            scheme.checkpoint,
        )
        named = (replace(term, name=f"#{number}") for number, term in enumerate(terms))
        return Problem.of(Background(start, covariance) + OpenWindow(run, tuple(named)))

    def _analysed(
        self, covariance: Covariance, carry: Carry, terms: list[Observations]
    ) -> tuple[Carry, Cycles, Analysis]:
        scheme, newest = self.scheme, self.newest
        forecast = self.forecast(carry.latest, scheme._lead, scheme._shift)
        background = rows_of(forecast, self.middle) if scheme.method == "3dvar" else carry.start
        problem = self._problem(covariance, background, terms)
        found = solve(
            problem, scheme.minimiser, ramp_for(problem.is_convex, scheme.ramp), "auto", False
        )
        if scheme.method == "4dvar":
            states = self.forecast(found.state, 0, scheme.window, found.model_error)
        else:
            states = self._carried(forecast, jax.tree.map(jnp.subtract, found.state, background))

        own = terms
        if len(self.used) > scheme._shift:
            own = self.schedule.terms(self.first + np.asarray(self.used[newest]))
            own = [replace(t, values=u.values[newest]) for t, u in zip(own, terms, strict=True)]
        omb, faults = departures(own, forecast)
        report = Cycles(
            analysis=rows_of(states, newest),
            forecast=forecast,
            omb=omb,
            oma=departures(own, rows_of(states, newest))[0],
            p_gross=jnp.hstack([each.p_gross[newest] for each in found.observations.values()]),
            terms=above_a_perfect_fit(found.terms, terms),
            count=jnp.asarray(sum(jnp.sum(term.present) for term in terms)),
            status=found.status,
            iterations=found.iterations,
            _faults=faults,
        )
        carry = carry._replace(start=rows_of(states, scheme._shift - 1), latest=rows_of(states, -1))
        return carry, report, found

    def _spread(
        self, covariance: Covariance, carry: Carry, terms: list[Observations], found: Analysis
    ) -> Spread:
        start = (
            self._at_analysis_time(carry.start) if self.scheme.method == "3dvar" else carry.start
        )
        problem = self._problem(covariance, start, terms)
        # Without the checkpoint, a gradient would keep every cycle's Jacobians.
        return jax.checkpoint(
            lambda: spread_of(problem, found, carry.key, self.scheme.propagate), prevent_cse=False
        )()

    def _at_the_mean(
        self, after: Carry, report: Cycles, shift: Array, terms: list[Observations]
    ) -> tuple[Carry, Cycles]:
        """A window with no observation stays the model's own forecast."""
        shifts = jax.vmap(ravel_pytree(after.start)[1])(jnp.where(report.count > 0, shift, 0))
        states = jax.tree.map(jnp.add, report.analysis, shifts)
        last, oma = rows_of(states, -1), departures(terms, states)[0]
        return after._replace(start=last, latest=last), replace(report, analysis=states, oma=oma)

    def _with_posterior(self, report: Cycles, spread: Spread, carry: Carry) -> Cycles:
        sd = jax.vmap(ravel_pytree(carry.start)[1])(spread.sd[self.newest])
        if len(self.used) > self.scheme._shift:  # each observation would count more than once
            return replace(report, analysis_sd=sd)
        evidence = spread.log_evidence
        if not self.scheme.propagate or spread.shift is not None:
            evidence = marked(evidence, LINEARISED if self.scheme.propagate else STATIC_B)
        return replace(report, analysis_sd=sd, log_evidence=evidence, _evidence_error=spread.error)

    def _carried(self, forecast: PyTree, increment: PyTree) -> PyTree:
        """An increment at the middle time is added up to then, and carried on by the model."""
        done = self.middle + 1
        states = jax.tree.map(lambda x, dx: x[:done] + dx[None], forecast, increment)
        if later := self.scheme.window - done:
            return joined(states, self.forecast(rows_of(states, -1), done, later))
        return states


def _perturbations(term: Observations, white: Array) -> Array:
    """Errors with the term's R and a mean of zero, after a row of zeros for the unperturbed run."""
    # Cholesky's root is the same however R was given, and however its rows are padded.
    errors = (
        term.covariance if isinstance(term.covariance, Profiles) else term.prepared().covariance
    )
    draws = jax.vmap(errors.multiply_sqrt)(white.reshape(len(white), -1))
    return jnp.pad(draws - draws.mean(axis=0, keepdims=True), ((1, 0), (0, 0)))


def departures(terms: list[Observations], states: PyTree) -> tuple[Array, Array]:
    """Those of the instruments side by side, and a `Fault` for each time."""
    values = jnp.hstack([term.values for term in terms])
    found = jnp.hstack([term.wrapped(term.values - term.operator(states)) for term in terms])
    blown = ~jnp.isfinite(flattened(states)).all(axis=1)
    unseen = jnp.any(~jnp.isnan(values) & ~jnp.isfinite(found), axis=1)
    faults = jnp.select([blown, unseen], [Fault.MODEL.value, Fault.OPERATOR.value])
    return found, faults.astype(jnp.int8)


def is_vast(states: Array) -> Array:
    """The cost and the covariance hold squares, so they overflow before the state does.

    A sound state in small units is vast too, so this only tells what to blame for a failure.
    """
    return jnp.abs(states) > jnp.finfo(states.dtype).max ** 0.25


def _with_any_fault(report: Cycles, after: Carry) -> Cycles:
    """Or the next cycle's forecast would take the blame for what this one hands on."""
    assert report._faults is not None
    handed = report.analysis, after.covariance
    spoilt = ~jnp.isfinite(ravel_pytree(handed)[0]).all() & ~report._faults.any()
    vast = is_vast(flattened(report.forecast)).any()
    fault = jnp.where(vast, Fault.MODEL.value, Fault.ANALYSIS.value).astype(jnp.int8)
    return replace(report, _faults=jnp.where(spoilt, fault, report._faults))


def above_a_perfect_fit(costs: dict[str, Array], terms: list[Observations]) -> dict[str, Array]:
    """By the names of the instruments, in place of their numbers."""
    named = costs.copy()
    for number, term in enumerate(terms):
        perfect = term.prepared().penalties(jnp.zeros(term.values.size, term.values.dtype))
        named[term.name] = named.pop(f"#{number}") - jnp.sum(perfect) + named.get(term.name, 0)
    if "model_error" in named:
        named["model_error"] = named.pop("model_error")
    return named
