"""One variational cycle: a forecast, the analysis of one window, and the next one's start."""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from vqc._core.arrays import safe_sqrt
from vqc._core.compiling.jit import compiled
from vqc._core.records import PyTree, flattened, record, replace, rows_of, static
from vqc.analysis.analyse import solve
from vqc.analysis.laplace.spread import Spread, spread_of
from vqc.analysis.problem import Problem
from vqc.analysis.ramp import Ramp, ramp_for
from vqc.analysis.result import Analysis
from vqc.costs.observations import Observations
from vqc.costs.run import OpenWindow, Run
from vqc.costs.terms import Background
from vqc.costs.trajectory import states_at
from vqc.covariance.base import Covariance
from vqc.covariance.dense import semidefinite
from vqc.covariance.profiles import Profiles
from vqc.cycling.cycles import Cycles, Fault
from vqc.cycling.hybrid import Hybrid
from vqc.cycling.loop import Cycle, joined
from vqc.cycling.marks import LINEARISED, STATIC_B, marked
from vqc.cycling.restart import arrays_of, with_arrays
from vqc.minimisers.base import Minimiser

_EARLY = "analysis", "forecast", "omb", "oma", "p_gross", "analysis_sd", "_faults"


class Carry(NamedTuple):
    """What one cycle hands to the next. With an ensemble, the states have a row for each member."""

    start: PyTree  # the background at the window's start
    latest: PyTree  # the last analysis, at its window's end
    key: Array
    covariance: Array | None  # of `start`, if it is propagated


@record
class VariationalCycle(Cycle):
    """3D-Var, FGAT or 4D-Var of one window. `vqc.Cycling` describes the settings."""

    hybrid: Hybrid | None
    minimiser: Minimiser
    ramp: Ramp | None
    method: str = static()
    use: str = static()
    error_interval: int = static()
    checkpoint: bool | None = static()
    propagate: bool = static()
    posterior: bool = static()

    def advance(self, carry: Carry) -> tuple[Carry, Cycles]:
        inflation = self.windows.length / self.windows.shift if self.use == "once" else 1
        terms = self.schedule.terms(self.first + np.asarray(self.windows.used), inflation)
        if self.hybrid is None:
            after, report = self._with_one_state(carry, terms)
        else:
            after, report = self._with_an_ensemble(self.hybrid, carry, terms)
        return after, _with_any_fault(report, after)

    def _with_one_state(self, carry: Carry, terms: list[Observations]) -> tuple[Carry, Cycles]:
        covariance = self.background_covariance
        if carry.covariance is not None:
            covariance = semidefinite(carry.covariance)
        after, report, found = self._analysed(covariance, carry, terms)
        if self.posterior or self.propagate:
            own = self._spread(covariance, carry, terms, found)
            after = after._replace(covariance=own.last)
            if own.shift is not None:
                after, report = self._at_the_mean(after, report, own.shift, terms)
            report = self._with_posterior(report, own) if self.posterior else report
        return after, report

    def _with_an_ensemble(
        self, hybrid: Hybrid, carry: Carry, terms: list[Observations]
    ) -> tuple[Carry, Cycles]:
        """Analyse each member with perturbed observations, and the first with the true ones."""
        key, draw = carry.key, jax.random.fold_in(carry.key, self.schedule.passed + self.first)
        backgrounds = jax.vmap(self._at_analysis_time)(carry.start)
        covariance = hybrid.covariance(self.background_covariance, backgrounds)
        times = self.first + np.asarray(self.windows.used)
        dtype = jnp.result_type(*jax.tree.leaves(carry.start))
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
        if self.posterior:
            first = Carry(*rows_of(carry[:2], 0), key, None)
            own = self._spread(covariance, first, terms, rows_of(found, 0))
            report = self._with_posterior(report, own)
        starts, shift = carry.start if self.method == "4dvar" else carry.latest, self.windows.shift
        forecasts = jax.vmap(lambda x: rows_of(self.forecast(x, 0, shift), -1))(starts)
        return Carry(hybrid.recentred(members.start, forecasts), members.latest, key, None), report

    def forecast(self, state: PyTree, after: int, times: int, errors: PyTree = None) -> PyTree:
        """Run a state on to so many times, from when `after` of the window's have passed."""
        first = self.first + after
        legs, clock = self.schedule.legs(first, range(times)), self.schedule.steps[first]
        settings = self.error_interval, self.checkpoint, clock
        return states_at(self.step, state, legs, errors, *settings)

    def _at_analysis_time(self, start: PyTree) -> PyTree:
        if self.method == "4dvar":
            return start
        return rows_of(self.forecast(start, 0, self._middle + 1), -1)

    def _problem(self, covariance: Covariance, start: PyTree, terms: list[Observations]) -> Problem:
        run = Run(
            None if self.method == "3dvar" else self.step,
            self.schedule.legs(self.first, self.windows.used),
            self.schedule.steps[self.first],
            start if self.method == "fgat" else None,
            self.model_error,
            False,
            self.error_interval,
            self.checkpoint,
        )
        named = (replace(term, name=f"#{number}") for number, term in enumerate(terms))
        return Problem.of(Background(start, covariance) + OpenWindow(run, tuple(named)))

    def _analysed(
        self, covariance: Covariance, carry: Carry, terms: list[Observations]
    ) -> tuple[Carry, Cycles, Analysis]:
        lead, shift, newest = self.windows.lead, self.windows.shift, self._newest
        forecast = self.forecast(carry.latest, lead, shift)
        background = rows_of(forecast, self._middle) if self.method == "3dvar" else carry.start
        problem = self._problem(covariance, background, terms)
        found = solve(
            problem, self.minimiser, ramp_for(problem.is_convex, self.ramp), "auto", False
        )
        if self.method == "4dvar":
            states = self.forecast(found.state, 0, self.windows.length, found.model_error)
        else:
            states = self._carried(forecast, jax.tree.map(jnp.subtract, found.state, background))

        own = terms
        if len(self.windows.used) > shift:
            own = self.schedule.terms(self.first + np.asarray(self.windows.used[newest]))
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
        carry = carry._replace(start=rows_of(states, shift - 1), latest=rows_of(states, -1))
        return carry, report, found

    def _spread(
        self, covariance: Covariance, carry: Carry, terms: list[Observations], found: Analysis
    ) -> Spread:
        start = self._at_analysis_time(carry.start) if self.method == "3dvar" else carry.start
        problem = self._problem(covariance, start, terms)
        # Without the checkpoint, a gradient would keep every cycle's Jacobians.
        return jax.checkpoint(
            lambda: spread_of(problem, found, carry.key, self.propagate), prevent_cse=False
        )()

    def _at_the_mean(
        self, after: Carry, report: Cycles, shift: Array, terms: list[Observations]
    ) -> tuple[Carry, Cycles]:
        """Move the analysis from the mode to the mean, unless the window has no observation."""
        shifts = jax.vmap(ravel_pytree(after.start)[1])(jnp.where(report.count > 0, shift, 0))
        states = jax.tree.map(jnp.add, report.analysis, shifts)
        last, oma = rows_of(states, -1), departures(terms, states)[0]
        return after._replace(start=last, latest=last), replace(report, analysis=states, oma=oma)

    def _with_posterior(self, report: Cycles, spread: Spread) -> Cycles:
        sd = jax.vmap(ravel_pytree(self.like)[1])(spread.sd[self._newest])
        if (
            len(self.windows.used) > self.windows.shift
        ):  # each observation would count more than once
            return replace(report, analysis_sd=sd)
        evidence = spread.log_evidence
        if not self.propagate or spread.shift is not None:
            evidence = marked(evidence, LINEARISED if self.propagate else STATIC_B)
        return replace(report, analysis_sd=sd, log_evidence=evidence, _evidence_error=spread.error)

    def _carried(self, forecast: PyTree, increment: PyTree) -> PyTree:
        """Add the middle time's increment up to then, and let the model carry it on."""
        done = self._middle + 1
        states = jax.tree.map(lambda x, dx: x[:done] + dx[None], forecast, increment)
        if later := self.windows.length - done:
            return joined(states, self.forecast(rows_of(states, -1), done, later))
        return states

    @property
    def _middle(self) -> int:
        return (self.windows.length - 1) // 2

    @property
    def _newest(self) -> slice:
        return slice(-self.windows.shift, None)

    def prepared(self) -> Self:
        return replace(super().prepared(), hybrid=self.hybrid and self.hybrid.prepared(self.like))

    def begin(
        self, state: PyTree, key: Array, kept: dict[str, Array] | None
    ) -> tuple[Carry, dict[str, PyTree] | None]:
        """Return the first carry, and the reports of the times before the first window's newest.

        Args:
            kept: A restart's arrays.
        """
        if kept is None and not (self.hybrid or self.propagate or self.windows.lead):
            return Carry(state, state, key, None), None
        return _begin(replace(self, minimiser=None, ramp=None, posterior=False), state, key, kept)

    def arrays(self, carry: Carry) -> dict[str, Array]:
        return arrays_of(self._flat(carry))

    def _flat(self, carry: Carry) -> Carry:
        flat = flattened if self.hybrid else lambda state: ravel_pytree(state)[0]
        return carry._replace(start=flat(carry.start), latest=flat(carry.latest))


@compiled
def _begin(
    cycle: VariationalCycle, state: PyTree, key: Array, kept: dict[str, Array] | None
) -> tuple[Carry, dict[str, PyTree] | None]:
    cycle = cycle.prepared()
    covariance, hybrid = cycle.background_covariance, cycle.hybrid
    flat, unravel = ravel_pytree(state)
    carry, early = Carry(state, state, key, covariance.dense() if cycle.propagate else None), None
    if (lead := cycle.windows.lead) and kept is None:
        states = cycle.forecast(state, 0, lead)
        omb, faults = departures(cycle.schedule.terms(np.arange(lead)), states)
        carry = carry._replace(latest=rows_of(states, -1))
        unknown = jax.tree.map(lambda x: x * jnp.nan, (omb, states))
        early = dict(zip(_EARLY, (states, states, omb, omb, *unknown, faults), strict=True))
    if hybrid is not None:
        after, draw = jax.random.split(key)
        noise = hybrid.perturbations(draw, covariance).astype(flat.dtype)
        latest = jax.tree.map(lambda x: jnp.repeat(x[None], len(noise), 0), carry.latest)
        carry = Carry(jax.vmap(unravel)(flat[None] + noise), latest, after, None)
    if kept is not None:
        carry = with_arrays(cycle._flat(carry._replace(key=key)), kept)
        unravel = jax.vmap(unravel) if hybrid else unravel
        carry = carry._replace(start=unravel(carry.start), latest=unravel(carry.latest))
    return carry, early


def _perturbations(term: Observations, white: Array) -> Array:
    """Draw errors with the term's R and a mean of 0, after zeros for the unperturbed run."""
    # Cholesky's root gives the same draws however R was given.
    errors = (
        term.covariance if isinstance(term.covariance, Profiles) else term.prepared().covariance
    )
    draws = jax.vmap(errors.multiply_sqrt)(white.reshape(len(white), -1))
    return jnp.pad(draws - draws.mean(axis=0, keepdims=True), ((1, 0), (0, 0)))


def departures(terms: list[Observations], states: PyTree) -> tuple[Array, Array]:
    """Return the instruments' departures side by side, and a `Fault` for each time."""
    values = jnp.hstack([term.values for term in terms])
    found = jnp.hstack([term.wrapped(term.values - term.operator(states)) for term in terms])
    blown = ~jnp.isfinite(flattened(states)).all(axis=1)
    unseen = jnp.any(~jnp.isnan(values) & ~jnp.isfinite(found), axis=1)
    faults = jnp.select([blown, unseen], [Fault.MODEL.value, Fault.OPERATOR.value])
    return found, faults.astype(jnp.int8)


def is_vast(states: Array) -> Array:
    """Whether each entry is so large that its square, in a cost or a covariance, may overflow.

    A sound state in small units is vast too, so this only tells what to blame for a failure.
    """
    return jnp.abs(states) > jnp.finfo(states.dtype).max ** 0.25


def _with_any_fault(report: Cycles, after: Carry) -> Cycles:
    """Blame this cycle if what it hands on is not finite, or the next one would be blamed."""
    assert report._faults is not None
    handed = report.analysis, after.covariance
    failed = ~jnp.isfinite(ravel_pytree(handed)[0]).all() & ~report._faults.any()
    vast = is_vast(flattened(report.forecast)).any()
    fault = jnp.where(vast, Fault.MODEL.value, Fault.ANALYSIS.value).astype(jnp.int8)
    return replace(report, _faults=jnp.where(failed, fault, report._faults))


def above_a_perfect_fit(costs: dict[str, Array], terms: list[Observations]) -> dict[str, Array]:
    """Return each cost less that of a perfect fit, by its instrument's name and not number."""
    named = costs.copy()
    for number, term in enumerate(terms):
        perfect = term.prepared().penalties(jnp.zeros(term.values.size, term.values.dtype))
        named[term.name] = named.pop(f"#{number}") - jnp.sum(perfect) + named.get(term.name, 0)
    if "model_error" in named:
        named["model_error"] = named.pop("model_error")
    return named
