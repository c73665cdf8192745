"""Variational quality control of reports at points: the weight that each ends with.

The one solver runs compiled on a device or, for a small network, in NumPy. Compiling its loops
would then take ten times as long as running them.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array

from vqc._core.arrays import epsilon, on_host
from vqc._core.backend import in_numpy
from vqc._core.compiling.jit import compiled
from vqc._core.padding import filled, roomy_size, with_repeats
from vqc._core.parallel.threads import one_blas_thread
from vqc._core.records import record
from vqc.analysis.observation_space import Reweighting, descend_in_observation_space
from vqc.analysis.problem import Problem, is_tame
from vqc.analysis.projection import Projection
from vqc.analysis.ramp import Ramp, Stage, ramp_for
from vqc.costs.observations import Observations
from vqc.costs.penalties import Gaussian, Penalty
from vqc.costs.terms import Background
from vqc.covariance.base import Covariance, Diagonal
from vqc.covariance.factors import unit_noise_factor
from vqc.covariance.profiles import Profiles
from vqc.fields.kriging import Estimate
from vqc.minimisers.search.driver import Descent
from vqc.minimisers.status import Status

_ALLOWED = 4.0  # sds of a departure from the background
_MOST_ITERATIONS = 5000


@record
class Reports:
    """`omb` and `sd` have an entry for each report, or a row whose components are judged as one."""

    omb: Any
    sd: Any
    penalty: Penalty

    @property
    def is_gaussian(self) -> bool:
        return isinstance(self.penalty, Gaussian)

    def padded(self, size: int | None = None) -> "Reports":
        """With missing reports up to this size, or to a round one."""
        count, rows = len(self.omb), with_repeats(len(self.omb), size)
        penalty = jax.tree.map(
            lambda x: np.asarray(x)[rows] if np.shape(x) == (count,) else x, self.penalty
        )
        return Reports(filled(self.omb, np.nan, size), self.sd[rows], penalty)

    def problem(self, covariance: Covariance) -> Problem:
        if self.omb.ndim == 1:
            term = Observations(self.omb, None, Diagonal(self.sd**2), self.penalty)
        else:
            errors = Profiles(Diagonal(np.ones(self.sd.shape[1], self.sd.dtype)), self.sd)
            term = Observations(self.omb, None, errors, self.penalty)
        zero = jnp.zeros(self.omb.size, self.omb.dtype)
        return Problem.of(Background(zero, covariance) + term).prepared()


class Fit(NamedTuple):
    coefficients: Any  # for the whitened residuals
    residual: Any
    p_gross: Any
    weight: Any
    status: Any
    iterations: Any
    history: Any
    left_out: Estimate | None = None


def weigh(
    covariance: Covariance | np.ndarray, reports: Reports, ramp: Ramp | None, tolerance: float
) -> Fit:
    """The analysis at the reports' own points. With a NumPy matrix, it is found on the host.

    A shower in a dry field is wild beside the other departures, and so sits out the Gaussian start.
    If the background's own errors allow such departures, a second descent starts with them in.
    """
    tolerance = max(tolerance, 100 * epsilon(reports.omb))
    minimiser = Reweighting(tolerance=tolerance, max_iterations=_MOST_ITERATIONS)
    ramp = ramp_for(reports.penalty.convex, ramp)
    solve: Callable[..., Any] = _on_host if isinstance(covariance, np.ndarray) else _on_device
    omb, sd = reports.omb.ravel(), reports.sd.ravel()
    present = ~np.isnan(omb)
    tame = is_tame(omb / sd, present) if present.any() else present
    fit, cost, variances = on_host(solve(covariance, reports, minimiser, ramp, tame))
    doubted = (omb**2 < _ALLOWED**2 * (sd**2 + variances)) & (fit.p_gross > 0.5) & ~tame
    if ramp.gaussian_start and doubted.any():
        other, lower, _ = on_host(solve(covariance, reports, minimiser, ramp, tame | doubted))
        if other.status == Status.CONVERGED and lower < cost:
            return other
    return fit


@compiled
def _on_device(
    covariance: Covariance, reports: Reports, minimiser: Reweighting, ramp: Ramp, tame: Array
) -> tuple[Fit, Array, Array]:
    """With its cost, and the background's variances."""
    projection = Projection.of(problem := reports.problem(covariance))
    descent = descend_in_observation_space(projection, minimiser, ramp, True, tame)
    (term,), residual = problem.observations.values(), projection.innovation - descent.point.extra
    fit = _fit(descent, residual, term.p_gross(residual), term.weights(residual))
    return fit, descent.point.cost, covariance.diagonal()


def _on_host(
    matrix: np.ndarray, reports: Reports, minimiser: Reweighting, ramp: Ramp, tame: np.ndarray
) -> tuple[Fit, Any, np.ndarray]:
    projection: Any = _HostProjection(matrix, reports)
    with one_blas_thread():
        descent = descend_in_observation_space(projection, minimiser, on_host(ramp), True, tame)
    residual = projection.innovation - descent.point.extra
    _, _, weight, p_gross = projection.judged(residual, Stage(), tame)
    return _fit(descent, residual, p_gross, weight), descent.point.cost, matrix.diagonal()


def _fit(descent: Descent, residual: Any, p_gross: Any, weight: Any) -> Fit:
    outcome = descent.status, descent.log.iterations, descent.log.history
    return Fit(descent.point.position, residual, p_gross, weight, *outcome)


class _HostProjection:
    """What the solver asks of a `Projection`. Only the penalty is compiled."""

    def __init__(self, matrix: np.ndarray, reports: Reports) -> None:
        gain = np.where(np.isnan(reports.omb), 0, 1 / reports.sd).ravel()
        self.innovation = gain * np.nan_to_num(reports.omb).ravel()
        self.matrix, self.is_gaussian = gain[:, None] * matrix * gain, reports.is_gaussian
        self.reports = reports.padded(roomy_size(len(reports.omb), 1))

    def multiply(self, coefficients: np.ndarray) -> np.ndarray:
        return self.matrix @ coefficients

    def preconditioner(self, scale: np.ndarray) -> np.ndarray:
        return unit_noise_factor(self.matrix, scale)

    def blank_preconditioner(self, scale: np.ndarray) -> np.ndarray:
        return scale[:0]

    def precondition(self, factor: np.ndarray, residual: np.ndarray) -> np.ndarray:
        return scipy.linalg.cho_solve((factor, True), residual, check_finite=False)

    def penalty(self, residual: np.ndarray, stage: Stage, tame: np.ndarray) -> list[Any]:
        return self.judged(residual, stage, tame)[:2]

    def weights(self, residual: np.ndarray, stage: Stage, tame: np.ndarray) -> np.ndarray:
        return self.judged(residual, stage, tame)[2]

    def judged(self, residual: np.ndarray, stage: Stage, tame: np.ndarray) -> list[Any]:
        size, dtype = self.reports.omb.size, self.innovation.dtype
        stage = Stage(np.bool_(stage.gaussian), dtype.type(stage.inflation))
        rows = filled(residual.astype(dtype), 0, size), stage, filled(tame, False, size)
        with in_numpy(False):
            cost, *each = jax.device_get(_judged(self.reports, *rows))
        return [cost, *(own[: len(residual)] for own in each)]


@compiled
def _judged(reports: Reports, residual: Array, stage: Stage, tame: Array) -> tuple[Array, ...]:
    """The cost, and each report's slope, weight and probability of gross error."""
    problem = reports.problem(Diagonal(np.ones(residual.shape, residual.dtype)))
    (term,) = problem.observations.values()
    cost, slope = jax.value_and_grad(problem.penalty)(residual, stage, tame)
    return cost, slope, problem.weights(residual, stage, tame), term.p_gross(residual)
