"""Learning B, R, Q, a penalty or a model from the observations alone, by their evidence."""

import warnings
from collections.abc import Callable
from dataclasses import field
from typing import Any, Literal, NamedTuple

import jax
import numpy as np

from vqc._core.arrays import is_traced, on_host
from vqc._core.checks import require_spread_resolved
from vqc._core.compiling.calls import entry_point
from vqc._core.derivatives.adjoints import needing_gradient
from vqc._core.labels import dims
from vqc._core.notes import Note
from vqc._core.parallel.threads import one_blas_thread
from vqc._core.records import PyTree, detached, record, replace, static
from vqc.cycling.marks import CHAOTIC, LINEARISED, STATIC_B, marks_of
from vqc.errors import ComputationError, ConditioningWarning, InputError
from vqc.minimisers.base import Minimiser
from vqc.minimisers.lbfgs import LBFGS
from vqc.minimisers.minimise import require_minimiser
from vqc.minimisers.optax_adapter import Optax
from vqc.minimisers.parameters import Space, tunable
from vqc.minimisers.search.driver import Descent
from vqc.minimisers.status import Status
from vqc.tuning.evidence_surface import EvidenceSurface, evidence_of, information_at, short_steps
from vqc.tuning.result import Deferred, ParameterNames, TunedEstimates
from vqc.tuning.roughness import descend_by_values, is_noisy, smoother_start
from vqc.tuning.search import SurfaceEvaluator, search, with_derivative, within_bounds
from vqc.tuning.separation import MOST_EXAMINED
from vqc.tuning.static_b import Propagated, merged_information, merged_position, of_the_model

_ATTEMPTS = 2
_NOISY = (
    "The evidence is too rough here for its gradient to be followed, so do not use these values. "
    "The assimilation has probably diverged: start from a larger Q or B, or shorten the window."
)
_BIASED = (
    "A static B biases the model's parameters, so do not use these values. They could not be found "
    "again with B propagated: %s"
)
_DIVERGED = (
    "The search ended with a lower evidence than it began with, so do not use these values. "
    "Lower the learning rate."
)
_NEAR = 2.0  # in log-evidence: a gap within which two points are as good as each other


@record
class EvidenceTuning(TunedEstimates):
    """The result of `tune_evidence`: the most probable parameters, and their errors.

    Attributes:
        parameters: The estimates, with the structure of the start.
        names: The free values, in the order of `correlation`.
        log_evidence: Its value at the estimates.
        status: A `vqc.Status`. `converged`, `message` and `warnings` explain it.
        iterations: How many the search took.
    """

    parameters: PyTree
    names: list[str] = static()
    log_evidence: Any = dims()
    status: Any = dims()
    iterations: Any = dims()
    _space: Space = field(repr=False)
    _x: Any = field(repr=False)
    _information: Deferred = field(repr=False)
    _gradient: Any = field(repr=False)
    _fault: str | None = static(default=None, repr=False)
    _by_values: bool = static(default=False, repr=False)

    @property
    def _uncertainty(self) -> Any:
        return super()._uncertainty * (np.nan if self._by_values else 1)

    def _remarks(self) -> list[Note]:
        return [Note("no_estimate", self._fault)] if self._fault else super()._remarks()

    @property
    def warnings(self) -> list[Note]:
        return [Note("no_estimate", self._fault)] if self._fault else super().warnings

    @property
    def _shows_identifiability(self) -> bool:
        """False for a network, or if the search was cut off far from the maximum."""
        if self._space.has_network or self._by_values:
            return False
        if np.ndim(self._x) > 1 or self.status != Status.ITERATION_LIMIT:
            return True
        values, vectors, _ = self._curvatures
        slopes = np.where(self._held, 0, self._gradient * self._sizes) @ vectors
        return bool(np.sum(slopes**2 / np.maximum(values, 1)) / 2 < _NEAR)


@entry_point
def tune_evidence(
    problem: Callable[..., Any],
    parameters: PyTree,
    *args: Any,
    minimiser: Minimiser | None = None,
    hessian: Literal["full", "gauss-newton"] = "full",
    tolerance: float = 1e-5,
    rough: bool = False,
) -> EvidenceTuning:
    """Learn B, R, Q, a penalty or a model from the observations alone, by gradient.

    It finds the parameters that make the observations most probable: the maximum of
    `vqc.log_evidence`. It needs no truth. Standard errors come from the Hessian there, by
    differences of gradients. If the data cannot separate some parameters, a
    `vqc.ConditioningWarning` names the combination.

    Cycles with a static B have no true likelihood, and would bias the parameters of their model and
    operator. Those parameters and their errors come from cycling again with B propagated.

    Args:
        problem: `problem(parameters, *args)` gives a cost, or the result of
            `Cycling.run(..., posterior=True)`, or a log-evidence; or a list of independent ones.
        parameters: A pytree of starting values: numbers, `Positive`, `Bounded`, `Fixed`, or the
            modules of equinox or flax.
        args: Data for the problem, such as the observations.
        minimiser: The minimiser for the parameters: `vqc.LBFGS` by default, or `vqc.Optax`.
        hessian: As for `vqc.log_evidence`.
        tolerance: The gain in log-evidence below which the default search ends.
        rough: Search by the evidence's values alone, as for `tune_score`. The standard errors are
            then NaN.

    >>> import vqc
    >>> def cost(variance):
    ...     observations = vqc.Observations([3.0, -3.0], None, vqc.Diagonal(1.0))
    ...     return vqc.Background([0.0, 0.0], vqc.Diagonal(variance)) + observations
    >>> tuning = vqc.tuning.tune_evidence(cost, vqc.tuning.Positive(1.0))
    >>> print(f"{tuning.parameters:.0f}")  # 3² − 1
    8
    """
    if minimiser is not None and not isinstance(require_minimiser(minimiser), LBFGS | Optax):
        raise InputError("The evidence is tuned by vqc.LBFGS() or vqc.Optax(optimiser).")
    require_spread_resolved(args, "A value in `args`")
    space = within_bounds(tunable(parameters), minimiser)
    surface = EvidenceSurface(evidence_of(problem, hessian), space, args)
    with one_blas_thread(), needing_gradient("The problem"):
        marks = marks_of(surface, space.start)
        surface = replace(surface, inexact=STATIC_B in marks or LINEARISED in marks)
        evaluator = SurfaceEvaluator(surface, None if minimiser else float(tolerance))
        if rough := rough or CHAOTIC in marks:
            found = descend_by_values(surface)
            x, extra = found.point.position, found.point.extra
            best = _Maximum(found, x, extra, lambda: np.eye(x.size), None)
        else:
            best = _maximum(evaluator, minimiser)
        if STATIC_B in marks and not (rough or best.fault or space.has_network):
            best = _unbiased(evaluator, best, float(tolerance))
    found, x, extra, _, fault = best
    information = Deferred(best.information)
    results = extra[0], found.status[()], found.log.iterations[()]
    estimates, names, gradient = (
        space.parameters(x),
        ParameterNames(space.names),
        found.point.gradient,
    )
    tuning = EvidenceTuning(
        estimates, names, *results, space, x, information, gradient, fault, rough
    )
    if not is_traced(x):
        for message in [fault] if fault else tuning._undetermined():
            warnings.warn(message, ConditioningWarning, stacklevel=4)
    return tuning


class _Maximum(NamedTuple):
    descent: Descent
    x: Any
    extra: Any
    information: Callable[[], Any]
    fault: str | None


def _maximum(evaluator: SurfaceEvaluator, minimiser: Minimiser | None) -> _Maximum:
    found, fault = _search(evaluator, minimiser)
    x, extra = found.point.position, found.point.extra
    if is_traced(x):
        x, extra = with_derivative(evaluator.surface, found)
    return _Maximum(found, x, extra, lambda: information_at(evaluator, x) * (not fault), fault)


def _unbiased(evaluator: SurfaceEvaluator, static: _Maximum, tolerance: float) -> _Maximum:
    """Find the model's parameters again from cycles that propagate B, and keep the others."""
    own = on_host(of_the_model(evaluator.surface, detached(static.x)))
    if not (is_traced(own) or own.any()):
        return static
    surface = Propagated.of(evaluator.surface, detached(static.x), own)
    try:
        best = _maximum(SurfaceEvaluator(surface, tolerance), None)
    except (InputError, ComputationError) as error:
        return static._replace(information=lambda: 0 * static.information(), fault=_BIASED % error)
    x = on_host(merged_position(own, static.x, best.x))

    def information() -> Any:
        parts = static.information(), best.information(), best.x[-1] > surface.space.lower[-1]
        with jax.enable_x64(x.dtype == np.float64):
            return on_host(merged_information(own, *parts))

    status = static.descent.status.clip(own.any() * best.descent.status)
    found = static.descent._replace(status=status)
    return _Maximum(found, x, evaluator.at(x).extra, information, best.fault)


def _search(evaluator: SurfaceEvaluator, minimiser: Minimiser | None) -> tuple[Descent, str | None]:
    """Search for the maximum. Also say why the search's end is no estimate, if it is not."""
    surface, x = evaluator.surface, evaluator.surface.space.start
    watched = x.size <= MOST_EXAMINED and not is_traced(evaluator.at(x))
    for _ in range(_ATTEMPTS):
        x = smoother_start(evaluator, x, short_steps(x)[0, 0]) if watched else x
        if not evaluator.is_finite_at(x):
            surface.log_evidence(x)  # untraced, it raises an error that names the cause
            raise ComputationError("The evidence or its gradient is not finite at the start.")
        found = search(evaluator, x, minimiser)
        if not is_traced(found) and found.point.cost > evaluator.at(x).cost + _NEAR:
            return _stalled(found), _DIVERGED
        if not (watched and is_noisy(evaluator, x := found.point.position, short_steps(x))):
            return found, None
    return _stalled(found), _NOISY


def _stalled(found: Descent) -> Descent:
    status: Any = np.array(Status.STALLED, np.int32)
    return found._replace(status=status)
