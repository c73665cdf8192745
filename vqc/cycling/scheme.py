"""One analysis after another, each from the last one's forecast, as one compiled scan."""

from collections.abc import Iterator
from dataclasses import KW_ONLY
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree
from jax.typing import ArrayLike

from vqc._core.arrays import epsilon
from vqc._core.checks import one_of, whole
from vqc._core.compiling.jit import compiled
from vqc._core.derivatives.adjoints import needing_gradient
from vqc._core.records import PyTree, flattened, record, replace, rows_of, size_of, static
from vqc.analysis.ensemble.transform import EnsembleTransform
from vqc.analysis.laplace.evidence import require_unbounded
from vqc.analysis.laplace.spread import LARGEST_PROPAGATED
from vqc.analysis.ramp import Ramp
from vqc.cycling.base import Progress, Scheme, Start, finished
from vqc.cycling.cycle import Carry, Cycle, departures
from vqc.cycling.cycles import Cycles
from vqc.cycling.hybrid import Hybrid
from vqc.cycling.marks import assessor
from vqc.cycling.restart import arrays_of, with_arrays
from vqc.cycling.schedule import Schedule, Windows
from vqc.errors import InputError
from vqc.minimisers.base import Minimiser
from vqc.minimisers.lbfgs import LBFGS

_EARLY = "analysis", "forecast", "omb", "oma", "p_gross", "analysis_sd", "_faults"


@record
class Cycling(Scheme):
    """Cycled 3D-Var or 4D-Var: analyse one window, forecast to the next, and repeat.

    Each cycle is `vqc.analyse` of a `vqc.Background` and a `vqc.Window`. The whole run is compiled
    once, and can be differentiated by B, R, Q or the model's parameters.

    Args:
        step: The model: any JAX function from a state to the next, or `step(state, t)`. A method
            that needs no derivative also takes a `vqc.models.BlackBox`.
        background_covariance: B, as for `vqc.Background`.
        observation_covariance: R, for the observations of one time. This, `operator`, `penalty`
            and `period` apply if `run` is given plain rows of values, and not `vqc.Observations`.
        operator: The observation operator H for one time, as for `vqc.Observations`.
        penalty: The penalty on the departures: `vqc.Gaussian` by default.
        interval: The number of model steps from one row of values to the next.
        window: How many observation times each analysis spans.
        shift: How many observation times the window moves on by. By default, all of them.
        use: Which observations a window takes if windows overlap. "newest" takes those that the
            last window did not reach. "once" takes all, with R times window / shift, so that each
            counts once in the end. "all" takes all, at full weight each time.
        method: "4dvar"; or "3dvar" or "fgat", which analyse the window's middle time and need no
            adjoint.
        model_error: Q, for a weak constraint. See `vqc.Window` for it, `error_interval` and
            `checkpoint`.
        period: For observed angles, as for `vqc.Observations`: one number, or one for each value
            in a row.
        hybrid: A `vqc.Hybrid`, which blends an ensemble's covariance into B.
        minimiser: By default `vqc.LBFGS`, with a tolerance of 1e-4, or in float64 1e-9 if the
            posterior is wanted or B is propagated. `vqc.CG` gives incremental 4D-Var.
        ramp: How a gross-error penalty is brought in. See `vqc.Ramp`.
        propagate: Use B only in the first window. Each later one starts from the posterior mean and
            covariance at the end of the last. This is the iterated extended Kalman smoother, and on
            a linear model the Kalman filter.

    >>> import vqc
    >>> B, R = vqc.Diagonal(1.0), vqc.Diagonal(1.0)
    >>> kalman = vqc.Cycling(lambda x: x, B, R, propagate=True)
    >>> cycles = kalman.run([0.0], [[8.0], [8.0], [8.0]], posterior=True)
    >>> print(f"{cycles.analysis[-1, 0]:.2f} ± {cycles.analysis_sd[-1, 0]:.2f}")  # of four values
    6.00 ± 0.50
    """

    _: KW_ONLY
    use: Literal["once", "newest", "all"] = static(default="once")
    method: Literal["4dvar", "fgat", "3dvar"] = static(default="4dvar")
    error_interval: int = static(default=1)
    checkpoint: bool | None = static(default=None)
    hybrid: Hybrid | None = None
    minimiser: Minimiser | None = None
    ramp: Ramp | None = None
    propagate: bool = static(default=False)

    def __post_init__(self) -> None:
        super().__post_init__()
        whole(self.error_interval, "error_interval")
        one_of(self.use, "use", ("once", "newest", "all"))
        one_of(self.method, "method", ("4dvar", "fgat", "3dvar"))
        if self.method != "4dvar" and (self._lead or self.model_error is not None):
            raise InputError(
                "A model error, and a shift that is shorter than the window, need the method 4dvar."
            )
        if self.propagate and (self.method != "4dvar" or self._lead or self.hybrid is not None):
            raise InputError(
                "To propagate B, the method must be 4dvar, with no hybrid ensemble and no "
                "overlap: the shift must equal the window."
            )
        if isinstance(self.minimiser, EnsembleTransform):
            raise InputError("To cycle an ensemble's own analyses, use vqc.EnsembleCycling.")

    def run(
        self,
        first_guess: PyTree,
        observations: Any,
        key: Array | None = None,
        *,
        times: ArrayLike | None = None,
        posterior: bool = False,
        progress: Progress | None = None,
    ) -> Cycles:
        """Assimilate a series of observations.

        Args:
            first_guess: The background state at step 0. Or an earlier run's `restart`, to go on
                from it: the times given then count from that run's last, and its key is used.
            observations: An array with a row for each time, in which NaN means missing. Or, as for
                `vqc.Window`, `{step: Observations}` or pairs, with any operator, R and count at
                each step.
            key: A JAX random key, for an ensemble and for any sampling of the posterior.
            times: The model step of each row, if they are not `interval`, twice that, and so on.
            posterior: Also find the analyses' sds, and the evidence for `vqc.log_evidence`.
            progress: A function that is called now and then with the cycles done and their total.
        """
        start = self._start(first_guess, key, 0, **self._kind)
        observations = list(observations) if isinstance(observations, Iterator) else observations
        cycles = self._run(start, observations, times, posterior, progress)
        if (assess := assessor()) and cycles.log_evidence is not None:
            return replace(cycles, log_evidence=assess(self, cycles, start, observations, times))
        return cycles

    @property
    def _kind(self) -> dict[str, Any]:
        """The settings that a restart must share, beside the windows'."""
        return {"method": self.method, "members": self.hybrid and self.hybrid.members}

    def _run(
        self,
        start: Start,
        observations: Any,
        times: Any,
        posterior: bool,
        progress: Progress | None,
    ) -> Cycles:
        if self.propagate and size_of(start.state) > LARGEST_PROPAGATED:
            raise InputError(
                f"B can be propagated for up to {LARGEST_PROPAGATED:,} variables, not "
                f"{size_of(start.state):,}. Use an ensemble, with `hybrid`."
            )
        scheme, schedule, state, left = self._scheduled(start, observations, times)
        minimiser = self.minimiser or _default_minimiser(posterior or self.propagate, state)
        if posterior or self.propagate:
            require_unbounded(minimiser)
        with needing_gradient("The model or an operator"):
            scheme = replace(scheme, minimiser=None)
            ready, carry, early = _begin(scheme, schedule, state, start.key, start.arrays)
            ready = replace(ready, step=self.step, minimiser=minimiser)
            count = -(-(schedule.given.stop - self._lead) // self._shift)
            parts, kept = ready._cycled(schedule, carry, count, posterior, progress)
        return finished(parts, schedule, self._restart(start, kept, left, **self._kind), early)

    @property
    def _windows(self) -> Windows:
        return Windows(self.window, self._shift, self.use != "newest")

    def _arrays(self, carry: Any) -> dict[str, Array]:
        return arrays_of(self._flat(carry))

    def _flat(self, carry: Carry) -> Carry:
        flat = flattened if self.hybrid else lambda state: ravel_pytree(state)[0]
        return carry._replace(start=flat(carry.start), latest=flat(carry.latest))

    def _advance(
        self, schedule: Schedule, carry: Any, first: Any, asked: Any
    ) -> tuple[Any, Cycles]:
        return Cycle(self, schedule, first).advance(carry, asked)


def _default_minimiser(exacting: bool, state: PyTree) -> Minimiser:
    """The evidence changes in proportion to an analysis's error, not to its square."""
    return LBFGS(
        tolerance=max(1e-9, 1e3 * epsilon(jax.tree.leaves(state)[0])) if exacting else 1e-4
    )


@compiled
def _begin(
    cycling: Cycling, schedule: Schedule, state: PyTree, key: Array, kept: dict[str, Array] | None
) -> tuple[Cycling, Carry, dict[str, PyTree] | None]:
    """Also gives what is reported of the times before the first window's newest.

    `kept` has a restart's arrays.
    """
    hybrid = cycling.hybrid and cycling.hybrid.prepared(state)
    cycling = replace(cycling, hybrid=hybrid, **cycling._held(state))
    covariance, (flat, unravel) = cycling.background_covariance, ravel_pytree(state)
    carry, early = Carry(state, state, key, covariance.dense() if cycling.propagate else None), None
    if (lead := cycling._lead) and kept is None:
        cycle = Cycle(cycling, schedule, 0)
        states = cycle.forecast(state, 0, lead)
        omb, faults = departures(schedule.terms(np.arange(lead)), states)
        carry = carry._replace(latest=rows_of(states, -1))
        unknown = jax.tree.map(lambda x: x * jnp.nan, (omb, states))
        early = dict(zip(_EARLY, (states, states, omb, omb, *unknown, faults), strict=True))
    if hybrid is not None:
        after, draw = jax.random.split(key)
        noise = hybrid.perturbations(draw, covariance).astype(flat.dtype)
        latest = jax.tree.map(lambda x: jnp.repeat(x[None], len(noise), 0), carry.latest)
        carry = Carry(jax.vmap(unravel)(flat[None] + noise), latest, after, None)
    if kept is not None:
        carry = with_arrays(cycling._flat(carry._replace(key=key)), kept)
        unravel = jax.vmap(unravel) if hybrid else unravel
        carry = carry._replace(start=unravel(carry.start), latest=unravel(carry.latest))
    # A function's own settings, which need not be arrays, cannot leave a compiled program.
    return replace(cycling, step=None), carry, early
