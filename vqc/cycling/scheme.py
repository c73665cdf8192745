"""One analysis after another, each from the last one's forecast, as one compiled scan."""

from dataclasses import KW_ONLY
from typing import Any, Literal

import jax
from jax import Array
from jax.typing import ArrayLike

from vqc._core.arrays import epsilon
from vqc._core.checks import one_of, whole
from vqc._core.compiling.calls import entry_point
from vqc._core.derivatives.adjoints import needing_gradient
from vqc._core.progress import Progress
from vqc._core.records import PyTree, record, replace, size_of, static
from vqc.analysis.ensemble.transform import EnsembleTransform
from vqc.analysis.laplace.evidence import require_unbounded
from vqc.analysis.laplace.spread import LARGEST_PROPAGATED
from vqc.analysis.ramp import Ramp
from vqc.cycling.base import Scheme, Start
from vqc.cycling.cycle import VariationalCycle
from vqc.cycling.cycles import Cycles
from vqc.cycling.hybrid import Hybrid
from vqc.cycling.loop import run_cycles
from vqc.cycling.marks import assessor
from vqc.cycling.schedule import Pairs
from vqc.errors import InputError
from vqc.minimisers.base import Minimiser
from vqc.minimisers.lbfgs import LBFGS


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
        if self.method != "4dvar" and (self._overlaps or self.model_error is not None):
            raise InputError(
                "A model error, and a shift that is shorter than the window, need the method 4dvar."
            )
        if self.propagate and (self.method != "4dvar" or self._overlaps or self.hybrid is not None):
            raise InputError(
                "To propagate B, the method must be 4dvar, with no hybrid ensemble and no "
                "overlap: the shift must equal the window."
            )
        if isinstance(self.minimiser, EnsembleTransform):
            raise InputError("To cycle an ensemble's own analyses, use vqc.EnsembleCycling.")

    @entry_point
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
            progress: Called now and then with "Cycling", the cycles done and their total.
        """
        start = self._start(first_guess, key, 0, **self._kind)
        pairs = self._pairs(start, observations, times)
        cycles = self._run(start, pairs, posterior, progress)
        if (assess := assessor()) and cycles.log_evidence is not None:
            return replace(cycles, log_evidence=assess(self, cycles, start, pairs))
        return cycles

    @property
    def _kind(self) -> dict[str, Any]:
        """The settings that a restart must share, beside the windows'."""
        return {"method": self.method, "members": self.hybrid and self.hybrid.members}

    def _run(
        self, start: Start, pairs: Pairs, posterior: bool, progress: Progress | None
    ) -> Cycles:
        if self.propagate and size_of(start.state) > LARGEST_PROPAGATED:
            raise InputError(
                f"B can be propagated for up to {LARGEST_PROPAGATED:,} variables, not "
                f"{size_of(start.state):,}. Use an ensemble, with `hybrid`."
            )
        schedule, state, restart = self._scheduled(start, pairs, self.use != "newest", **self._kind)
        minimiser = self.minimiser or _default_minimiser(posterior or self.propagate, state)
        if posterior or self.propagate:
            require_unbounded(minimiser)
        cycle = VariationalCycle(
            self.step,
            self.background_covariance,
            self.model_error,
            schedule,
            like=state,
            first=0,
            hybrid=self.hybrid,
            minimiser=minimiser,
            ramp=self.ramp,
            method=self.method,
            use=self.use,
            error_interval=self.error_interval,
            checkpoint=self.checkpoint,
            propagate=self.propagate,
            posterior=posterior,
        )
        with needing_gradient("The model or an operator"):
            carry, early = cycle.begin(state, start.key, start.arrays)
            return run_cycles(cycle, carry, restart, early, progress)


def _default_minimiser(tight: bool, state: PyTree) -> Minimiser:
    """Choose the tolerance. The evidence changes with an analysis's error, not with its square."""
    return LBFGS(tolerance=max(1e-9, 1e3 * epsilon(jax.tree.leaves(state)[0])) if tight else 1e-4)
