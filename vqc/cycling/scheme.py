"""One analysis after another, each from the last one's forecast, as one compiled scan."""

from collections.abc import Callable
from dataclasses import KW_ONLY
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree
from jax.typing import ArrayLike

from vqc._adjoints import needing_gradient
from vqc._arrays import epsilon, one_of, whole
from vqc._pytree import PyTree, as_callable, assign, compiled, record, replace, rows_of, static
from vqc.analysis.laplace.evidence import require_unbounded
from vqc.analysis.laplace.spread import LARGEST_PROPAGATED
from vqc.analysis.ramp import Ramp
from vqc.costs.operators import as_operator
from vqc.costs.penalties import Penalty
from vqc.costs.terms import as_state, covariance_of, size_of
from vqc.costs.trajectory import Step, require_forcing
from vqc.covariance.base import Covariance
from vqc.covariance.dense import held_if_small
from vqc.cycling.cycle import Carry, Cycle, joined
from vqc.cycling.cycles import Cycles
from vqc.cycling.hybrid import Hybrid
from vqc.cycling.schedule import Network, Schedule
from vqc.errors import InputError
from vqc.minimisers.base import Minimiser
from vqc.minimisers.lbfgs import LBFGS
from vqc.minimisers.status import Status

_BY_TIME = ("analysis", "forecast", "omb", "oma", "p_gross", "analysis_sd", "_faults")
_REPORTS = 20  # of progress


@record
class Cycling:
    """A way to assimilate a series of observations, one window at a time. It is differentiable.

    Args:
        step: The model: any JAX function from a state to the next, or `step(state, t)`.
        background_covariance: B, as for `vqc.Background`.
        observation_covariance: R, of one time's values. This and the next two are for values that
            `run` is given bare. `Observations` bring their own.
        operator: Of one time's state, as for `vqc.Observations`.
        interval: The steps between rows of values.
        window: How many observation times each analysis spans.
        shift: How many of them the window moves on by; all by default.
        use: For windows that overlap. "newest" uses only what the last window did not reach.
            "once" uses all in the window, with R times window / shift, so that each observation
            counts once in the end. "all" leaves R alone.
        method: "3dvar" and "fgat" analyse the window's middle time, with no adjoint.
        model_error: Q, for a weak constraint. See `vqc.Window` for this and the next two.
        hybrid: Adds an ensemble's covariance to B.
        minimiser: By default `LBFGS`, with a tolerance of 1e-4, or 1e-9 if the posterior is wanted.
            `CG` is incremental 4D-Var.
        propagate: B is only the first window's. Each later one takes the posterior's mean and
            covariance at the end of the last. This is the iterated extended Kalman smoother.
    """

    step: Step
    background_covariance: Any
    observation_covariance: Covariance | None = None
    operator: Any = None
    penalty: Penalty | None = None
    _: KW_ONLY
    interval: int = static(default=1)
    window: int = static(default=1)
    shift: int | None = static(default=None)
    use: Literal["once", "newest", "all"] = static(default="once")
    method: Literal["4dvar", "fgat", "3dvar"] = static(default="4dvar")
    model_error: Any = None
    error_interval: int = static(default=1)
    checkpoint: bool | None = static(default=None)
    hybrid: Hybrid | None = None
    minimiser: Minimiser | None = None
    ramp: Ramp | None = None
    propagate: bool = static(default=False)

    def __post_init__(self) -> None:
        for name in ("interval", "window", "error_interval"):
            whole(getattr(self, name), name)
        one_of(self.use, "use", ("once", "newest", "all"))
        one_of(self.method, "method", ("4dvar", "fgat", "3dvar"))
        if whole(self._shift, "shift") > self.window:
            raise InputError(f"A shift of {self.shift} would skip past a window of {self.window}.")
        if self.method != "4dvar" and (self._lead or self.model_error is not None):
            raise InputError("Only 4dvar has windows that overlap, or a model error.")
        if self.propagate and (self.method != "4dvar" or self._lead or self.hybrid is not None):
            raise InputError("To propagate B, use 4dvar, with no overlap and no ensemble.")
        assign(self, step=as_callable(self.step, "The model"), operator=as_operator(self.operator))

    def run(
        self,
        first_guess: PyTree,
        observations: Any,
        key: Array | None = None,
        *,
        times: ArrayLike | None = None,
        posterior: bool = False,
        progress: Callable[[int, int], object] | None = None,
    ) -> Cycles:
        """Assimilate the observations, from a guess at step 0.

        Args:
            observations: A row for each time, in which NaN means missing. Or, as for `vqc.Window`,
                `{step: Observations}` or pairs, with any operator, R and count at each step.
            key: Seeds an ensemble, and any sampling of the posterior.
            times: The step of each row, if they are not `interval`, twice that, and so on.
            posterior: Also find the analyses' sds, and the evidence for `vqc.log_evidence`.
            progress: Is told the cycles done and their number. The scan then runs in stretches.
        """
        state = as_state(first_guess, "The first guess")
        if self.propagate and size_of(state) > LARGEST_PROPAGATED:
            raise InputError(
                f"B can be propagated for up to {LARGEST_PROPAGATED:,} variables, not "
                f"{size_of(state):,}. Use an ensemble, with `hybrid`."
            )
        network = Network(self.operator, self.observation_covariance, self.penalty, self.interval)
        schedule, state = Schedule.of(observations, times, network, state, self.window, self._shift)
        require_forcing(self.step, schedule.steps[schedule.count])
        minimiser = self.minimiser or _default_minimiser(posterior or self.propagate, state)
        if posterior or self.propagate:
            require_unbounded(minimiser)
        scheme = replace(self, operator=None, observation_covariance=None, penalty=None)
        key = jax.random.key(0) if key is None else key
        with needing_gradient("The model or an operator"):
            ready, carry, early = _begin(replace(scheme, minimiser=None), schedule, state, key)
            ready = replace(ready, step=self.step, minimiser=minimiser)
            count = -(-(schedule.count - self._lead) // self._shift)
            stretch, parts = count if progress is None else -(-count // _REPORTS), []
            for first in range(0, count, stretch):
                numbers = np.minimum(first + np.arange(stretch), count)
                carry, part = _scan(ready, schedule, carry, numbers, posterior)
                parts.append(part)
                if progress is not None:
                    jax.block_until_ready(part)
                    progress(min(first + stretch, count), count)
        return _finish(early, parts, count, schedule.order, schedule.steps[1 : schedule.count + 1])

    @property
    def _shift(self) -> int:
        return self.window if self.shift is None else self.shift

    @property
    def _lead(self) -> int:
        """The times in a window that an earlier one reached."""
        return self.window - self._shift

    def _prepared(self, state: PyTree) -> "Cycling":
        def held(covariance: Any, what: str) -> Covariance:
            return held_if_small(covariance_of(state, covariance, what))

        weak = self.model_error is not None
        return replace(
            self,
            background_covariance=held(self.background_covariance, "the first guess"),
            model_error=held(self.model_error, "the model's error") if weak else None,
            hybrid=self.hybrid and self.hybrid.prepared(state),
        )


def _default_minimiser(exacting: bool, state: PyTree) -> Minimiser:
    """The evidence changes in proportion to an analysis's error, not to its square."""
    return LBFGS(
        tolerance=max(1e-9, 1e3 * epsilon(jax.tree.leaves(state)[0])) if exacting else 1e-4
    )


@compiled
def _begin(
    cycling: Cycling, schedule: Schedule, state: PyTree, key: Array
) -> tuple[Cycling, Carry, dict[str, PyTree] | None]:
    """Also gives what is reported of the times before the first window's newest."""
    cycling = cycling._prepared(state)
    covariance = cycling.background_covariance
    carry, early = Carry(state, state, key, covariance.dense() if cycling.propagate else None), None
    if lead := cycling._lead:
        cycle = Cycle(cycling, schedule, 0)
        states = cycle.forecast(state, 0, lead)
        omb, faults = cycle.departures(schedule.terms(np.arange(lead)), states)
        carry = carry._replace(latest=rows_of(states, -1))
        unknown = jax.tree.map(lambda x: x * jnp.nan, (omb, states))
        early = dict(zip(_BY_TIME, (states, states, omb, omb, *unknown, faults), strict=True))
    if (hybrid := cycling.hybrid) is not None:
        key, draw = jax.random.split(key)
        flat, unravel = ravel_pytree(state)
        noise = hybrid.perturbations(draw, covariance).astype(flat.dtype)
        latest = jax.tree.map(lambda x: jnp.repeat(x[None], len(noise), 0), carry.latest)
        carry = Carry(jax.vmap(unravel)(flat[None] + noise), latest, key, None)
    # A function's own settings, which need not be arrays, cannot leave a compiled program.
    return replace(cycling, step=None), carry, early


@compiled
def _scan(
    cycling: Cycling, schedule: Schedule, carry: Carry, numbers: np.ndarray, posterior: bool
) -> tuple[Carry, Cycles]:
    schedule = schedule.prepared()

    def advance(carry: Carry, number: Any) -> tuple[Carry, Cycles]:
        return Cycle(cycling, schedule, number * cycling._shift).advance(carry, posterior)

    return jax.lax.scan(advance, carry, numbers)


@compiled
def _finish(
    early: dict[str, PyTree] | None, parts: list[Cycles], count: int, order: Any, times: Array
) -> Cycles:
    cycles = rows_of(joined(*parts), slice(count))
    # A gap is ordinary, but a run with nothing else is a free forecast.
    unobserved = (jnp.sum(cycles.count) == 0) & cycles.converged
    cycles = replace(cycles, status=jnp.where(unobserved, Status.NO_DATA.value, cycles.status))
    by_time = {name: own for name in _BY_TIME if (own := getattr(cycles, name)) is not None}
    by_time = jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), by_time)
    if early:
        by_time = joined({name: early[name] for name in by_time}, by_time)
    by_time = rows_of(by_time, slice(len(times)))
    for name in ("omb", "oma", "p_gross") if order is not None else ():
        by_time[name] = jnp.take_along_axis(by_time[name], order, 1, "fill")
    return replace(cycles, times=times, **by_time)
