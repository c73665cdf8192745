"""One cycle of an ensemble. Members are flat, and lie along the first axis.

The IEnKS analyses the members at the window's start, and runs them again. The ETKF holds them at
each of the window's times, and analyses all those together.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from vqc._core.arrays import safe_divide
from vqc._core.compiling.jit import compiled
from vqc._core.derivatives.loops import repeat_while
from vqc._core.records import PyTree, record, replace, rows_of, static
from vqc.analysis.ensemble.domains import Domains
from vqc.analysis.ensemble.inflation import CERTAINTY, Memory
from vqc.analysis.ensemble.transform import EnsembleTransform, transformed
from vqc.analysis.problem import Problem
from vqc.costs.observations import Observations
from vqc.costs.operators import Operator, Select
from vqc.costs.run import OpenWindow, Run
from vqc.costs.terms import Background, Cost, covariance_of
from vqc.covariance.dense import held_if_small
from vqc.covariance.ensemble import Ensemble
from vqc.cycling.cycles import Cycles
from vqc.cycling.ensemble.forecasts import EnsembleForecast
from vqc.cycling.ensemble.report import report_of, verdicts_of
from vqc.cycling.ensemble.sampling import drawn, rotated
from vqc.cycling.marks import CHAOTIC, marked
from vqc.cycling.restart import with_arrays
from vqc.minimisers.status import Status

_SMOOTH_UP_TO = 100  # cycles of a nonlinear model
# The certainty of the finite-size prior where the IEnKS's windows overlap. A smoothed ensemble is
# more to be trusted. But with multiple assimilation each use of an observation has a larger R, so
# the increment is smaller, and must count for more.
_CERTAINTY = {"newest": 3.0, "once": 1.25, "all": 1.25}


class EnsembleCarry(NamedTuple):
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


@record
class EnsembleCycle(EnsembleForecast):
    """The ETKF, the IEnKS or a baseline, for one window. See `vqc.EnsembleCycling`.

    Attributes:
        truth: A state for each of the times given, or None.
    """

    transform: EnsembleTransform
    gradient_cycles: Any
    truth: PyTree
    use: str = static()
    rotate: bool = static()
    keep_members: bool = static()
    posterior: bool = static()

    def advance(self, carry: EnsembleCarry) -> tuple[EnsembleCarry, Cycles]:
        if not isinstance(cycles := self.gradient_cycles, str):
            carry = jax.tree.map(lambda x: _faded(x, jnp.exp(-1 / cycles)), carry)
        elif self.schedule.count > _SMOOTH_UP_TO * self.windows.shift and not self.is_linear:
            carry = carry._replace(held=marked(carry.held, CHAOTIC))
        return jax.checkpoint(lambda carry: self._advanced(carry), prevent_cse=False)(carry)

    def _advanced(self, carry: EnsembleCarry) -> tuple[EnsembleCarry, Cycles]:
        shift = self.windows.shift
        new_errors, exposed = self.new_errors(carry.key, carry.held, carry.errors, carry.latest)
        forecast = self.to_new_times(carry.latest, new_errors)
        later = self.whole_errors(carry.errors, new_errors) if self._reruns else forecast
        members = carry.held if later is None else jnp.hstack([carry.held, later])
        exact = change = None
        if self._adaptive:
            exact = self.is_exact(carry.latest, new_errors, forecast)
            if exposed is not None:
                moves = jnp.var(forecast[:, -1] - carry.latest, axis=0)
                change = jnp.where(exposed, safe_divide(moves, carry.latest.var(axis=0)), 1)
                change = jnp.tile(change, members.shape[1])

        def analysed(shares: Array | None) -> _Analysed:
            return self._analysed(members, carry.memory, shares, carry.key, exact, change)

        if self._overlaps and self.use == "once":
            both = jax.lax.map(
                analysed, jnp.asarray(_shares(self.windows.length, shift), members.dtype)
            )
            handed, shown = rows_of(both, 0), rows_of(both, 1)
        else:
            handed = shown = analysed(None)
        held = handed.states[:, shift : shift + 1 if self._reruns else None]
        errors = self.errors_left(handed.errors)
        after = EnsembleCarry(held, shown.states[:, -1], errors, handed.memory, carry.key)

        new = self.first + self.windows.lead + np.arange(shift)
        terms, newest = self.schedule.terms(new), shown.states[:, -shift:]
        given = new - self.schedule.earlier
        truth = jax.tree.map(lambda x: jnp.take(x, given, axis=0, mode="clip"), self.truth)
        report = report_of(
            shown.verdicts, terms, forecast, newest, self.like, truth, self.keep_members
        )
        if self.method in ("ienks", "etkf"):
            smoothed = jax.vmap(self.unravel)(shown.states[:, :shift].mean(axis=0))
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
        operators = (own for each in self.schedule.instruments for own in each.operator.operators)
        direct = all(isinstance(operator, Select) for operator in operators)
        terms = self.schedule.terms(self.first + np.asarray(self.windows.used))
        problem, assimilates = self._problem(members, terms), self.method != "climatology"
        if shares is not None:
            shares = jnp.concatenate([jnp.repeat(shares, term.values.shape[1]) for term in terms])
        watched = self._adaptive and not problem.is_convex
        result = transformed(
            problem,
            self.transform,
            domains=Domains.of(problem, self.transform.localisation, self.like, direct),
            variance=memory.variance,
            certainty=_CERTAINTY[self.use] if self._overlaps else CERTAINTY,
            shares=float(assimilates) if shares is None else shares,
            tangent=self.method == "ekf",
            doubt=memory.alarm.level if watched else None,
            credit=jnp.tile(memory.credit, members.shape[1]),
            exact=exact,
            change=change,
        )
        number = self.schedule.passed + self.first
        flat = rotated(key, number, result.members) if self.rotate else result.members
        states, errors = flat.reshape(members.shape), None
        if self._reruns:
            states, errors = self._rerun(states, members, result.status)
        space, (estimate, linear, *_) = result.space, result.found
        if self._adaptive:
            assert result.gain is not None
            credit = jnp.reshape(result.credit, members.shape[1:])[0 if self._reruns else -1]
            memory = memory.after(*space.surprise(estimate, result.gain))._replace(credit=credit)
        if watched:
            alarm = memory.alarm.after(space.residual(linear, estimate.control), space.shares)
            memory = memory._replace(alarm=alarm)
        evidence = self.posterior and assimilates and len(self.windows.used) == self.windows.shift
        return _Analysed(
            states, errors, memory, verdicts_of(result, terms, self.windows.shift, evidence)
        )

    def _rerun(self, analysed: Array, before: Array, status: Array) -> tuple[Array, Array | None]:
        """Run the analysed members through the window. Also return their model errors.

        A search that did not settle may end on members that were never run. If one of those blows
        up, the members go on as they were `before` the analysis.
        """
        window, weak = self.windows.length, self.model_error is not None

        def attempt(last: _Attempt) -> _Attempt:
            start = jnp.where(last.failed, before, analysed)
            run = self.run(start[:, 0], 0, window, start[:, 1:] if weak else None)
            blown = (status == Status.ITERATION_LIMIT.value) & ~jnp.isfinite(run).all()
            return _Attempt(start, run, blown, blown & ~last.failed)

        blank = jnp.zeros_like(before, shape=(len(before), window, before.shape[2]))
        first = _Attempt(analysed, blank, jnp.array(False), jnp.array(True))
        most = min(self.transform.max_iterations, 2)
        start, run, *_ = repeat_while(lambda last: last.due, attempt, first, most)
        return jnp.hstack([start[:, :1], run]), start[:, 1:] if weak else None

    def _problem(self, members: Array, terms: list[Observations]) -> Problem:
        mean, unravel = members.mean(axis=0), self.unravel
        covariance = Ensemble(members)
        terms = [replace(term, name=f"#{number}") for number, term in enumerate(terms)]
        if not self._reruns:

            def newest(rows: Array) -> PyTree:
                return jax.vmap(unravel)(rows[-self.windows.shift :])

            own = (replace(term, operator=_OfPart(term.operator, newest)) for term in terms)
            return Problem.of(Cost((Background(mean, covariance), *own))).prepared()
        legs, clock = (
            self.schedule.legs(self.first, self.windows.used),
            self.schedule.steps[self.first],
        )
        run = Run(self.step, legs, clock, None, self.model_error, False, 1, None)
        start = Background(unravel(mean[0]), self.background_covariance)
        problem = Problem.of(start + OpenWindow(run, tuple(terms)))
        whole = (start.state, mean[1:]) if problem.is_weak else start.state
        background = replace(start, state=whole, covariance=covariance)
        return replace(problem, background=background).prepared()

    @property
    def _reruns(self) -> bool:
        return self.method == "ienks"

    @property
    def _overlaps(self) -> bool:
        return self._reruns and self.windows.lead > 0

    @property
    def _adaptive(self) -> bool:
        return isinstance(self.transform.inflation, str)

    @property
    def count(self) -> int:
        """The window runs on past the last observation, to hand out the last smoothed states."""
        return -(-self.schedule.given.stop // self.windows.shift) + 1

    def prepared(self) -> Self:
        return replace(super().prepared(), transform=self.transform.prepared())

    def begin(
        self, state: PyTree, key: Array, members: int, kept: dict[str, Array] | None
    ) -> EnsembleCarry:
        """Return the first carry: from the state and B, or from a restart's `kept` arrays."""
        times, steps = 1 if self._reruns else 1 + self.windows.lead, None
        if self._reruns and self.model_error is not None:
            steps = self.schedule.most_steps(self.windows.length)
        return _begin(state, self.background_covariance, key, members, times, steps, kept)


@compiled
def _begin(
    state: PyTree,
    covariance: Any,
    key: Array,
    count: int,
    times: int,
    steps: int | None,
    kept: dict[str, Array] | None,
) -> EnsembleCarry:
    """Make a carry of `count` members, held at so many times, with errors for so many steps."""
    own, flat = own_perturbations(covariance), ravel_pytree(state)[0]
    covariance = covariance_of(state, covariance, "the first guess")
    if kept is not None:
        spread = jnp.zeros((count, flat.size), flat.dtype)
    elif own is not None and len(own) == count:
        spread = own.astype(flat.dtype) * (count - 1) ** 0.5
    else:
        spread = drawn(key, held_if_small(covariance), count, flat.dtype)
    members = flat[None] + spread
    held = jnp.repeat(members[:, None], times, axis=1)
    errors = None if steps is None else jnp.zeros((count, steps, flat.size), flat.dtype)
    carry = EnsembleCarry(held, members, errors, Memory.blank(flat.size, flat.dtype), key)
    if kept is None:
        return carry
    if errors is not None and "model_errors" in kept:  # beyond the open times they are zero
        shared = kept["model_errors"][:, :steps].astype(flat.dtype)
        kept = kept | {"model_errors": errors.at[:, : shared.shape[1]].set(shared)}
    return with_arrays(carry, kept)


def own_perturbations(covariance: Any) -> Array | None:
    """Return those of a B that is a plain ensemble."""
    plain = isinstance(covariance, Ensemble) and covariance.localisation is None
    return covariance.perturbations if plain else None


@record
class _OfPart:
    operator: Operator
    part: Callable[[Array], PyTree]

    def __call__(self, rows: Array) -> Array:
        return self.operator(self.part(rows))


def _shares(window: int, shift: int) -> np.ndarray:
    """The share of each time's observations in multiple assimilation (Bocquet and Sakov 2014).

    The first row is for the ensemble that is handed on. The second is all that earlier windows
    left, for the analysis that is reported.
    """
    places = np.arange(window)
    left = places // shift + 1  # the windows that will still hold it, with this one
    whole = left + (window - 1 - places) // shift
    return np.stack([1 / whole, left / whole])


@jax.custom_jvp
def _faded(x: Array, kept: Array) -> Array:
    """Return the same values, with that share of their derivative."""
    return x


@_faded.defjvp
def _faded_jvp(primals: tuple[Array, Array], changes: tuple[Array, Array]) -> tuple[Array, Array]:
    x, kept = primals
    moves = jnp.issubdtype(x.dtype, jnp.floating)
    return x, changes[0] * kept.astype(x.dtype) if moves else changes[0]
