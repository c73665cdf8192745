"""Variational quality control of reports at points: the weight that each ends with."""

import contextlib
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from vqc._core.arrays import epsilon, on_host
from vqc._core.compiling.jit import compiled
from vqc._core.padding import Missing, bucket, call_padded, coarse_bucket
from vqc._core.parallel.threads import one_blas_thread
from vqc._core.records import record
from vqc.analysis.observation_space import Reweighting, descend_in_observation_space
from vqc.analysis.problem import Problem, is_inlier
from vqc.analysis.projection import Projection
from vqc.analysis.ramp import Ramp, ramp_for
from vqc.costs.observations import Observations
from vqc.costs.penalties import Gaussian, Penalty
from vqc.costs.terms import Background
from vqc.covariance.base import Covariance, Diagonal
from vqc.covariance.profiles import Profiles
from vqc.fields.kriging import Kriged
from vqc.minimisers.status import Status

_ALLOWED = 4.0  # sds of a departure from the background
_MOST_ITERATIONS = 5000
_CHEAP_TO_PAD = 128  # reports. The work grows as their cube


@record
class PointReports:
    """Departures, sds and a penalty. A report may be a row, whose entries are judged as one."""

    omb: Any
    sd: Any
    penalty: Penalty

    @property
    def is_gaussian(self) -> bool:
        return isinstance(self.penalty, Gaussian)

    def problem(self, covariance: Covariance) -> Problem:
        if self.omb.ndim == 1:
            term = Observations(self.omb, None, Diagonal(self.sd**2), self.penalty)
        else:
            errors = Profiles(Diagonal(np.ones(self.sd.shape[1], self.sd.dtype)), self.sd)
            term = Observations(self.omb, None, errors, self.penalty)
        zero = jnp.zeros(self.omb.size, self.omb.dtype)
        return Problem.of(Background(zero, covariance) + term).prepared()


class ReportsFit(NamedTuple):
    """The analysis at the reports' own points."""

    coefficients: Any  # for the whitened residuals
    residual: Any
    p_gross: Any
    weight: Any
    status: Any
    iterations: Any
    history: Any
    left_out: Kriged | None = None


def weigh(
    covariance: Covariance | np.ndarray, reports: PointReports, ramp: Ramp | None, tolerance: float
) -> ReportsFit:
    """Analyse the reports at their own points. The result's arrays have the shape of `omb`.

    The background's covariance is a matrix, or else a `Covariance`, whose points beyond the
    reports' have no observation.
    """
    count, width = len(reports.omb), reports.omb[0].size
    if isinstance(covariance, np.ndarray):
        size = coarse_bucket(count) if count <= _CHEAP_TO_PAD else bucket(count)
        covariance = np.pad(covariance, (0, (size - count) * width))
    else:
        size = covariance.size // width

    def solve(omb: np.ndarray, sd: np.ndarray, penalty: Penalty) -> ReportsFit:
        return _from_best_start(covariance, PointReports(omb, sd, penalty), ramp, tolerance)

    with one_blas_thread() if isinstance(covariance, np.ndarray) else contextlib.nullcontext():
        return call_padded(solve, Missing(reports.omb), reports.sd, reports.penalty, size=size)


def _from_best_start(
    covariance: Covariance | np.ndarray, reports: PointReports, ramp: Ramp | None, tolerance: float
) -> ReportsFit:
    """Descend from one start or two, and keep the lower minimum.

    A shower in a dry field is far from the other departures, and so sits out the Gaussian start.
    If the background's own errors allow such departures, a second descent starts with them in.
    """
    tolerance = max(tolerance, 100 * epsilon(reports.omb))
    minimiser = Reweighting(tolerance=tolerance, max_iterations=_MOST_ITERATIONS)
    ramp = ramp_for(reports.penalty.convex, ramp)

    def descend(inliers: np.ndarray) -> tuple[ReportsFit, np.ndarray, np.ndarray]:
        return on_host(_descend(covariance, reports, minimiser, ramp, inliers))

    omb, sd = reports.omb.ravel(), reports.sd.ravel()
    present = ~np.isnan(omb)
    inliers = is_inlier(omb / sd, present) if present.any() else present
    fit, cost, variances = descend(inliers)
    doubted = (omb**2 < _ALLOWED**2 * (sd**2 + variances)) & (fit.p_gross.ravel() > 0.5) & ~inliers
    if ramp.gaussian_start and doubted.any():
        other, lower, _ = descend(inliers | doubted)
        if other.status == Status.CONVERGED and lower < cost:
            return other
    return fit


@compiled
def _descend(
    covariance: Covariance | Array,
    reports: PointReports,
    minimiser: Reweighting,
    ramp: Ramp,
    inliers: Array,
) -> tuple[ReportsFit, Array, Array]:
    """The fit, its cost, and the background's variances."""
    if isinstance(covariance, Covariance):
        projection = Projection.of(reports.problem(covariance))
    else:  # the problem then serves only for its penalty
        problem = reports.problem(Diagonal(jnp.diagonal(covariance)))
        gain = jnp.where(jnp.isnan(reports.omb), 0, 1 / reports.sd).ravel()
        innovation = problem.residual(problem.no_increment)
        projection = Projection(problem, innovation, gain[:, None] * covariance * gain[None])
    descent = descend_in_observation_space(projection, minimiser, ramp, True, inliers)
    (term,) = projection.problem.observations.values()
    residual = projection.innovation - descent.point.extra
    arrays = descent.point.position, residual, term.p_gross(residual), term.weights(residual)
    outcome = descent.status, descent.log.iterations, descent.log.history
    fit = ReportsFit._make([*(x.reshape(reports.omb.shape) for x in arrays), *outcome, None])
    return fit, descent.point.cost, covariance.diagonal()
