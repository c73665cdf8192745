"""Cycling in which B is an ensemble."""

from dataclasses import KW_ONLY
from typing import Any, Literal

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree
from jax.typing import ArrayLike

from vqc._core.arrays import concrete
from vqc._core.checks import as_float, checked, one_of, whole
from vqc._core.compiling.jit import compiled
from vqc._core.derivatives.adjoints import needing_gradient
from vqc._core.records import PyTree, Word, as_state, assign, record, replace, size_of, static
from vqc.analysis.ensemble.inflation import Memory
from vqc.analysis.ensemble.transform import MOST_RUNS, TOLERANCE, EnsembleTransform
from vqc.analysis.laplace.spread import LARGEST_PROPAGATED
from vqc.covariance.ensemble import Ensemble
from vqc.covariance.localisation import Localisation
from vqc.cycling.base import Progress, Scheme, finished
from vqc.cycling.cycles import Cycles
from vqc.cycling.ensemble.cycle import Carry, EnsembleCycle
from vqc.cycling.ensemble.forecasts import is_linear
from vqc.cycling.ensemble.report import Asked
from vqc.cycling.ensemble.sampling import drawn
from vqc.cycling.marks import CHAOTIC, marked
from vqc.cycling.restart import Restart, with_arrays
from vqc.cycling.schedule import Network, Schedule, Windows
from vqc.errors import InputError

BASELINES = "ekf", "climatology"
METHODS = "ienks", "etkf", *BASELINES
MEMBERS = 20
_SMOOTH_UP_TO = 100  # cycles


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
            no derivative but a direction for training a network, in which each cycle's part fades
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
        if self.method == "etkf" and self.use == "all" and self._lead:
            raise InputError('etkf uses each observation once, so it cannot use "all".')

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
        start = self._start(first_guess, key, self._lead, method=self.method)
        if self.method == "ekf" and (size := size_of(start.state)) > LARGEST_PROPAGATED:
            raise InputError(f"ekf takes up to {LARGEST_PROPAGATED:,} variables, not {size:,}.")
        members = self._members(first_guess, start.state)
        scheme, schedule, state, left = self._scheduled(start, observations, times)
        truth = None if truth is None else _checked_truth(truth, state, schedule.count)
        with needing_gradient("The model or an operator"):
            scheme = replace(scheme, members=members)
            ready, carry, spread = _begin(scheme, schedule, state, start.key, start.arrays)
            if (known := concrete(spread)) is not None and not known and self.model_error is None:
                raise InputError(
                    "The first ensemble is collapsed: its members are all the same, so no "
                    "observation could move it. Give the first guess an error."
                )
            ready = replace(ready, step=self.step)
            # The window runs on past the last observation, to hand out the last smoothed states.
            count = -(-schedule.given.stop // self._shift) + 1
            asked = Asked(state, truth, keep_members, posterior)
            parts, kept = ready._cycled(schedule, carry, count, asked, progress)
        restart = self._restart(start, kept, left, method=self.method, members=members)
        return finished(parts, schedule, restart)

    def _members(self, first_guess: PyTree, state: PyTree) -> int:
        if self.method == "ekf":
            return size_of(state) + 1
        if isinstance(first_guess, Restart):
            first_guess._require(members=self.members or first_guess.members)
            return first_guess.members or MEMBERS
        own = _own_perturbations(self.background_covariance)
        return self.members or (MEMBERS if own is None else len(own))

    @property
    def _windows(self) -> Windows:
        return Windows(self.window, self._shift, self.method == "ienks" and self.use != "newest")

    @property
    def _network(self) -> Network:
        return super()._network._replace(coordinates=self.coordinates)

    @property
    def _transform(self) -> EnsembleTransform:
        runs = self.max_iterations if self.method == "ienks" else 1
        settings: Any = {"tolerance": self.tolerance, "max_iterations": runs}
        return EnsembleTransform(self.inflation, self.localisation, **settings)

    def _advance(
        self, schedule: Schedule, carry: Any, first: Any, asked: Any
    ) -> tuple[Any, Cycles]:
        def advance(carry: Carry) -> tuple[Carry, Cycles]:
            return EnsembleCycle(self, schedule, first, asked).advance(carry)

        if not isinstance(cycles := self.gradient_cycles, str):
            carry = jax.tree.map(lambda x: _faded(x, jnp.exp(-1 / cycles)), carry)
        elif schedule.count > _SMOOTH_UP_TO * self._shift and not is_linear(self.step, asked.like):
            carry = carry._replace(held=marked(carry.held, CHAOTIC))
        return jax.checkpoint(advance, prevent_cse=False)(carry)


@jax.custom_jvp
def _faded(x: Array, kept: Array) -> Array:
    """The same values, with that share of their derivative."""
    return x


@_faded.defjvp
def _faded_jvp(primals: tuple[Array, Array], changes: tuple[Array, Array]) -> tuple[Array, Array]:
    x, kept = primals
    moves = jnp.issubdtype(x.dtype, jnp.floating)
    return x, changes[0] * kept.astype(x.dtype) if moves else changes[0]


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


def _own_perturbations(covariance: Any) -> Array | None:
    plain = isinstance(covariance, Ensemble) and covariance.localisation is None
    return covariance.perturbations if plain else None


@compiled
def _begin(
    scheme: EnsembleCycling,
    schedule: Schedule,
    state: PyTree,
    key: Array,
    kept: dict[str, Array] | None,
) -> tuple[EnsembleCycling, Carry, Array]:
    """Also gives whether the first members differ. `kept` has a restart's arrays."""
    own, flat = _own_perturbations(scheme.background_covariance), ravel_pytree(state)[0]
    local = scheme.localisation and scheme.localisation._prepared()
    scheme = replace(scheme, localisation=local, **scheme._held(state))
    count = scheme.members or MEMBERS
    if kept is not None:
        spread = jnp.zeros((count, flat.size), flat.dtype)
    elif own is not None and len(own) == count:
        spread = own.astype(flat.dtype) * (count - 1) ** 0.5
    else:
        spread = drawn(key, scheme.background_covariance, count, flat.dtype)
    members, reruns, errors = flat[None] + spread, scheme.method == "ienks", None
    held = jnp.repeat(members[:, None], 1 if reruns else 1 + scheme._lead, axis=1)
    if reruns and scheme.model_error is not None:
        steps = schedule.legs(0, range(scheme.window)).total
        errors = jnp.zeros((len(members), steps, flat.size), flat.dtype)
    carry = Carry(held, members, errors, Memory.blank(flat.size, flat.dtype), key)
    if kept is not None:
        if errors is not None and "model_errors" in kept:  # beyond the open times they are zero
            shared = kept["model_errors"][:, : errors.shape[1]]
            kept = kept | {
                "model_errors": errors.at[:, : shared.shape[1]].set(shared.astype(flat.dtype))
            }
        carry = with_arrays(carry, kept)
    return replace(scheme, step=None), carry, jnp.any(members != members[:1]) | (kept is not None)
