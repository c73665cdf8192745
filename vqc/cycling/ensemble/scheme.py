"""Cycling in which B is an ensemble."""

from dataclasses import KW_ONLY
from typing import Any, Literal

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from vqc._core.arrays import concrete
from vqc._core.checks import as_float, checked, one_of, whole
from vqc._core.compiling.calls import entry_point
from vqc._core.derivatives.adjoints import needing_gradient
from vqc._core.progress import Progress
from vqc._core.records import PyTree, Word, as_state, assign, record, size_of, static
from vqc.analysis.ensemble.transform import MOST_RUNS, TOLERANCE, EnsembleTransform
from vqc.analysis.laplace.spread import LARGEST_PROPAGATED
from vqc.covariance.localisation import Localisation
from vqc.cycling.base import Scheme
from vqc.cycling.cycles import Cycles
from vqc.cycling.ensemble.cycle import EnsembleCycle, own_perturbations
from vqc.cycling.loop import run_cycles
from vqc.cycling.restart import Restart
from vqc.cycling.schedule import PlainRows
from vqc.errors import InputError

BASELINES = "ekf", "climatology"
METHODS = "ienks", "etkf", *BASELINES
MEMBERS = 20


@record
class EnsembleCycling(Scheme):
    """Ensemble Kalman filters and smoothers: cycles in which an ensemble is B.

    The methods are the iterative ensemble Kalman smoother (IEnKS; Bocquet and Sakov 2014) and the
    ensemble transform Kalman filter (ETKF; Bishop, Etherton and Majumdar 2001). They need no
    adjoint. Each cycle is `vqc.analyse` with `vqc.EnsembleTransform`, which describes `inflation`,
    `tolerance` and `max_iterations`. Arguments not listed here are as for `vqc.Cycling`. The run
    can be differentiated.

    Args:
        background_covariance: The covariance of the first guess's errors, from which the first
            members are drawn. A `vqc.Ensemble` gives its own perturbations.
        method: "ienks", which with one iteration is 4DEnVar; or "etkf". The baselines are "ekf",
            the extended Kalman filter, and "climatology", which stays at the first guess: give it
            the climate's mean and covariance.
        members: The size of the ensemble: 20 by default.
        localisation: A `vqc.Localisation`, for the LETKF or the local IEnKS.
        coordinates: Where each value in a plain row is, for the localisation, as for
            `vqc.Observations`.
        rotate: Mix the members by a random rotation after each analysis, which keeps their mean and
            covariance.
        use: For an IEnKS whose windows overlap. "newest" is single assimilation. "once" is multiple
            assimilation, which suits very long windows.
        model_error: Q, the covariance of a random error added to each member after each step.
        gradient_cycles: With "auto" the derivative is exact. Over many chaotic cycles it is also
            too jagged to follow, so the tuners search a nonlinear run of over 100 by its values.
            With `math.inf` they follow it all the same. With a number such as 30, `jax.grad` gives
            no derivative but a direction for training a plain, in which each cycle's part fades
            by a factor of e over so many cycles.

    >>> import jax, jax.numpy as jnp, vqc
    >>> model, R = vqc.models.Lorenz63(), vqc.Diagonal(2.0)
    >>> start = vqc.models.free_run(model, model.start(jax.random.key(0)), 1, 500)[0]
    >>> twin = vqc.models.simulate(jax.random.key(1), model, start, R, times=100, interval=25)
    >>> smoother = vqc.EnsembleCycling(model, vqc.Diagonal(1.0), R, interval=25, members=10)
    >>> cycles = smoother.run(start + 1, twin.observations)
    >>> print(jnp.abs(cycles.analysis - twin.truth).mean() < 0.4, cycles.diverged.any())
    True False
    """

    _: KW_ONLY
    method: Literal["ienks", "etkf", "ekf", "climatology"] = static(default="ienks")
    members: int | None = static(default=None)
    inflation: ArrayLike | Literal["adaptive"] = "adaptive"
    localisation: Localisation | None = None
    rotate: bool = static(default=True)
    use: Literal["newest", "once", "all"] = static(default="newest")
    tolerance: float = TOLERANCE
    max_iterations: int = static(default=MOST_RUNS)
    gradient_cycles: ArrayLike | Literal["auto"] = "auto"
    coordinates: ArrayLike | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        one_of(self.method, "method", METHODS)
        one_of(self.use, "use", ("newest", "once", "all"))
        if self.members is not None:
            whole(self.members, "members", least=2)
        cycles: Any = self.gradient_cycles
        if not (isinstance(cycles, str) and cycles == "auto"):
            cycles = checked(cycles, "gradient_cycles", 'positive, or "auto"', lambda x: x > 0)
        assign(self, gradient_cycles=Word(cycles) if isinstance(cycles, str) else cycles)
        whole(self.max_iterations, "max_iterations")
        if self.coordinates is not None:
            assign(self, coordinates=as_float(self.coordinates, "coordinates"))
        assign(self, inflation=self._transform.inflation)
        if self.method in BASELINES and (self.window > 1 or self.localisation):
            raise InputError(f"{self.method} has no window and no localisation.")
        if self.method == "etkf" and self.use == "all" and self._overlaps:
            raise InputError('etkf uses each observation once, so it cannot use "all".')

    @entry_point
    def run(
        self,
        first_guess: PyTree,
        observations: Any,
        key: Array | None = None,
        *,
        times: ArrayLike | None = None,
        posterior: bool = False,
        truth: PyTree = None,
        keep_members: bool = False,
        progress: Progress | None = None,
    ) -> Cycles:
        """Assimilate a series of observations. The first arguments are those of `vqc.Cycling.run`.

        Args:
            posterior: Also find the evidence, for `vqc.log_evidence`.
            truth: The true state at each time, against which to find `crps` and `ranks`. A part of
                it may be None.
            keep_members: Keep the analysed members at every time.
        """
        start = self._start(first_guess, key, self.window - self._shift, method=self.method)
        if self.method == "ekf" and (size := size_of(start.state)) > LARGEST_PROPAGATED:
            raise InputError(f"ekf takes up to {LARGEST_PROPAGATED:,} variables, not {size:,}.")
        members = self._members(first_guess, start.state)
        schedule, state, restart = self._scheduled(
            start,
            self._pairs(start, observations, times),
            reuse=self.method == "ienks" and self.use != "newest",
            method=self.method,
            members=members,
        )
        cycle = EnsembleCycle(
            self.step,
            self.background_covariance,
            self.model_error,
            schedule,
            like=state,
            first=0,
            method=self.method,
            transform=self._transform,
            gradient_cycles=self.gradient_cycles,
            truth=None if truth is None else _checked_truth(truth, state, schedule.count),
            use=self.use,
            rotate=self.rotate,
            keep_members=keep_members,
            posterior=posterior,
        )
        carry = cycle.begin(state, start.key, members, start.arrays)
        if start.arrays is None and self.model_error is None:
            _require_spread(carry.latest)
        with needing_gradient("The model or an operator"):
            return run_cycles(cycle, carry, restart, None, progress)

    def _members(self, first_guess: PyTree, state: PyTree) -> int:
        if self.method == "ekf":
            return size_of(state) + 1
        if isinstance(first_guess, Restart):
            first_guess._require(members=self.members or first_guess.members)
            return first_guess.members or MEMBERS
        own = own_perturbations(self.background_covariance)
        return self.members or (MEMBERS if own is None else len(own))

    @property
    def _plain_rows(self) -> PlainRows:
        return super()._plain_rows._replace(coordinates=self.coordinates)

    @property
    def _transform(self) -> EnsembleTransform:
        runs = self.max_iterations if self.method == "ienks" else 1
        settings: Any = {"tolerance": self.tolerance, "max_iterations": runs}
        return EnsembleTransform(self.inflation, self.localisation, **settings)


def _require_spread(members: Array) -> None:
    if (known := concrete(members)) is not None and (known == known[:1]).all():
        raise InputError(
            "The first ensemble is collapsed: its members are all the same, so no observation "
            "could move it. Give the first guess an error."
        )


def _checked_truth(truth: PyTree, state: PyTree, count: int) -> PyTree:
    def shaped(known: Any, own: PyTree) -> Any:
        if known is not None and jnp.shape(known) != (count, *own.shape):
            raise ValueError
        return known

    try:
        truth = as_state(truth, "The truth")
        return jax.tree.map(shaped, truth, state, is_leaf=lambda x: x is None)
    except (ValueError, AttributeError) as error:
        if isinstance(error, InputError):
            raise
        raise InputError(f"The truth needs a state for each of the {count} times.") from None
