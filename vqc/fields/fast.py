"""The fast path: quality control on a sparse approximation, then CG on the true kernel."""

import numpy as np

from vqc.analysis.ramp import Ramp
from vqc.fields.sparse import SparsePrior
from vqc.fields.summation import KernelSum
from vqc.fields.weighing import PointReports, ReportsFit, weigh
from vqc.kernels.base import Kernel
from vqc.minimisers.base import History
from vqc.minimisers.linear import conjugate_gradient_iterates
from vqc.minimisers.status import Status

TOLERANCE = {"dense": 1e-8, "fast": 1e-5}  # of the search for the weights
ACCURACY = 2e-3  # of the fast path's residuals and sums, relative to the increment
_MOST_REFINEMENTS = 300


def fit_fast(
    kernel: Kernel, points: np.ndarray, reports: PointReports, ramp: Ramp | None
) -> ReportsFit:
    """Analyse the reports at their own points, with no matrix."""
    prior = SparsePrior(kernel, points, 48 if reports.is_gaussian else 80)
    checked = None
    if not reports.is_gaussian:
        checked = weigh(prior.covariance, reports, ramp, TOLERANCE["fast"])
        if checked.status != Status.CONVERGED:
            return checked
    return _refine(kernel, points, prior, reports, checked)


def _refine(
    kernel: Kernel,
    points: np.ndarray,
    prior: SparsePrior,
    reports: PointReports,
    fit: ReportsFit | None,
) -> ReportsFit:
    """The Gaussian analysis with the weights found, for the kernel itself.

    The sparse covariance is close enough to judge the observations, but between them a smooth
    kernel magnifies its error. Here it only preconditions.
    """
    innovation, sd = reports.omb / reports.sd, reports.sd
    weight = np.asarray(~np.isnan(innovation) if fit is None else fit.weight, sd.dtype)
    innovation = np.nan_to_num(innovation)
    root = np.sqrt(weight)
    scale, rhs = root / sd, root * innovation
    precondition, variance = prior.preconditioner(scale)
    kernel_sum = KernelSum(kernel, points, points, ACCURACY * np.median(sd) ** 2)
    # The residual is an error in the observations, and the analysis passes on only part of it.
    target = ACCURACY * np.linalg.norm(rhs) * min(1, 3 * _gain(variance, scale))
    guess = np.zeros_like(rhs) if fit is None else fit.coefficients / np.where(root > 0, root, 1)
    increment = kernel_sum(scale * guess) if guess.any() else 0 * guess
    image, trace = 0 * guess, []

    def system(u: np.ndarray) -> np.ndarray:
        """(I + S K S) u. It keeps K S u, by which the increment moves."""
        image[:] = kernel_sum(scale * u)
        return u + scale * image

    for now in conjugate_gradient_iterates(system, rhs - guess - scale * increment, precondition):
        u, increment = guess + now.x, increment + now.length * image
        trace.append((_cost(u, rhs, scale * increment), np.linalg.norm(now.residual)))
        if not trace[-1][1] > target or now.iterations == _MOST_REFINEMENTS:
            break

    left = trace[-1][1]
    status = Status.ITERATION_LIMIT if np.isfinite(left) else Status.NOT_FINITE
    status = Status.CONVERGED if left <= target else status
    residual, steps = innovation - increment / sd, len(trace) - 1
    if fit is None:
        history = History(*np.array(trace).T)
        return ReportsFit(root * u, residual, 0 * weight, weight, status, steps, history)
    return fit._replace(
        coefficients=root * u, residual=residual, status=status, iterations=fit.iterations + steps
    )


def _cost(u: np.ndarray, omb: np.ndarray, amb: np.ndarray) -> float:
    return float(u @ amb + (omb - amb) @ (omb - amb)) / 2


def _gain(variance: np.ndarray, scale: np.ndarray) -> float:
    """The share of its departure that a lone, typical observation passes to the analysis."""
    ratio = np.mean(variance * scale**2)
    return float(ratio / (1 + ratio))
