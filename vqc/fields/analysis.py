"""Analysis of a continuous field from observations at points, however many."""

from typing import Any, Literal, NamedTuple, get_args

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from vqc._arrays import as_float, epsilon, one_of, positive, whole
from vqc._batches import filled, one_blas_thread, with_repeats
from vqc._pytree import compiled, record, static
from vqc.analysis.analyse import ramp_for
from vqc.analysis.observation_space import Reweighting, solve_in_observation_space
from vqc.analysis.problem import Problem
from vqc.analysis.projection import Projection
from vqc.analysis.ramp import Ramp
from vqc.costs.observations import Observations
from vqc.costs.penalties import Gaussian, Penalty
from vqc.costs.terms import Background
from vqc.covariance.base import Covariance, Diagonal
from vqc.covariance.scattered import Scattered
from vqc.covariance.sparse import SparseScattered
from vqc.errors import InputError
from vqc.fields.joint import multiply_gram, with_unit_noise
from vqc.fields.kriging import LARGEST_EXACT, Estimate, Kriging
from vqc.fields.screening import screen
from vqc.fields.simulation import error_samples
from vqc.fields.summation import KernelSum
from vqc.kernels.base import Kernel, as_points
from vqc.minimisers.base import History
from vqc.minimisers.status import Outcome, Status

Method = Literal["auto", "dense", "fast", "local"]

_TOLERANCE = {"dense": 1e-8, "fast": 1e-5}  # of the search for the weights
_ACCURACY = 2e-3  # of the fast path's residuals and sums, relative to the increment
_ALLOWED = 4.0  # sds of a departure from the background
_MOST_ITERATIONS = 5000
_MOST_REFINEMENTS = 300


@record
class FieldAnalysis(Outcome):
    """An analysed field, which can be evaluated anywhere, and a verdict on each observation."""

    kernel: Kernel
    points: Array
    coefficients: Array  # the increment is the sum of the kernel at each point times these
    omb: Array
    oma: Array
    obs_sd: Array
    p_gross: Array
    weight: Array
    status: Array
    iterations: Array
    history: History
    method: str = static()
    _left_out: Estimate | None = None  # if quality control has found it already

    def increment(self, targets: ArrayLike) -> np.ndarray:
        """The analysis minus the background, at points of shape (count, coordinates)."""
        targets = self._checked(targets)
        if self.method == "local":
            return self._kriging().means(targets, self._scale, self.omb)[0]
        size = _rms(self.coefficients)
        if not (len(targets) and size > 0):
            return np.full(len(targets), size)
        accuracy = _ACCURACY if self.method == "fast" else 1e-10
        tolerance = accuracy * _rms(np.subtract(self.omb, self.oma)) / size
        plan = KernelSum(self.kernel, _rounded(targets), _rounded(self.points), tolerance)
        return plan(filled(self.coefficients, 0))[: len(targets)]

    def sd(self, targets: ArrayLike) -> np.ndarray:
        """The sd of the analysis's error. Unless the method is "dense", far stations are merged."""
        return self._kriging().at(self._checked(targets), self._scale, self.omb).sd

    def leave_one_out(self) -> tuple[np.ndarray, np.ndarray]:
        """Each observation minus the analysis of all the others, and the sd expected of that."""
        mean, sd = self._left_out or self._kriging().left_out(self._scale, self.omb)
        return np.asarray(self.omb) - mean[0], np.hypot(sd, np.asarray(self.obs_sd))

    def samples(self, targets: ArrayLike, count: int, seed: int = 0) -> np.ndarray:
        """Increments that the observations allow, drawn at random: of shape (count, targets).

        Their mean is `increment`, and their sd is `sd`. Unlike the analysis, each is as rough as
        the field itself.
        """
        places, rng = np.asarray(self._checked(targets)), np.random.default_rng(seed)
        errors = error_samples(self._kriging(), places, self._scale, whole(count, "count"), rng)
        return self.increment(places) + errors

    @property
    def _scale(self) -> np.ndarray:
        return np.sqrt(self.weight) / np.asarray(self.obs_sd)

    def _kriging(self) -> Kriging:
        return Kriging(self.kernel, self.points, self.method == "dense")

    def _checked(self, targets: ArrayLike) -> Array:
        targets = as_points(targets)
        if targets.shape[1] != self.points.shape[1]:
            raise InputError(
                f"The targets have {targets.shape[1]} coordinates, but the observations have "
                f"{self.points.shape[1]}."
            )
        return targets.astype(self.points.dtype)


class _Fit(NamedTuple):
    coefficients: Any  # for the whitened residuals
    residual: Any
    p_gross: Any
    weight: Any
    status: Any
    iterations: Any
    history: Any
    left_out: Estimate | None = None


def analyse_field(
    kernel: Kernel,
    points: ArrayLike,
    omb: ArrayLike,
    obs_sd: ArrayLike,
    penalty: Penalty | None = None,
    *,
    ramp: Ramp | None = None,
    method: Method = "auto",
) -> FieldAnalysis:
    """Analyse departures from a background whose errors have the covariance `kernel`.

    It plans its work on the host, so it cannot be traced. To differentiate an analysis of points,
    give `vqc.analyse` a `Scattered` or `SparseScattered` covariance.

    Args:
        points: Shape (count, coordinates).
        omb: Observation minus background at each point. NaN means missing.
        obs_sd: One number, or one for each point.
        method: "dense" is exact, and "fast" forms no matrix. By default, fast above 2,000 points.
            "local" is for very many points, or a rough field: the penalty judges each report
            against what the others predict, and the field is Vecchia's approximation throughout.
            That suits a Matérn kernel. With the Gaussian it is out by up to half an sd, in RMS.
    """
    points, omb = as_points(points), as_float(omb, "omb")
    sd = positive(obs_sd, "obs_sd")
    if omb.shape != (len(points),) or sd.shape not in ((), omb.shape) or not len(points):
        raise InputError(
            f"There are {len(points)} points, but omb has shape {omb.shape} and obs_sd {sd.shape}."
        )
    one_of(method, "method", get_args(Method))
    if method == "auto":
        method = "dense" if len(points) <= LARGEST_EXACT else "fast"
    dtype = jnp.result_type(points, omb)
    points, omb = points.astype(dtype), omb.astype(dtype)
    given = points, omb, np.broadcast_to(sd, omb.shape).astype(dtype)
    # Missing observations make up a round number, so that similar networks share a compilation.
    count, missing = len(points), np.isnan(omb)
    points, omb, sd = _rounded(points), jnp.asarray(filled(omb, np.nan)), _rounded(given[2])

    penalty = jax.tree.map(lambda x: _rounded(x) if np.shape(x) == (count,) else x, penalty)
    term = Observations(omb, None, Diagonal(sd**2), penalty)
    if method == "dense":
        fit = weigh(Scattered(kernel, points), term, ramp, _TOLERANCE[method])
    elif method == "local":
        fit = _screened(Kriging(kernel, given[0], False), *given[1:], penalty or Gaussian())
    else:
        with one_blas_thread():
            covariance = SparseScattered(kernel, points, neighbours=48 if term.is_gaussian else 80)
            rough = None if term.is_gaussian else weigh(covariance, term, ramp, _TOLERANCE[method])
            if rough is None or rough.status == Status.CONVERGED:
                fit = _refine(covariance, np.asarray(omb / sd), np.asarray(sd), rough)
            else:
                fit = rough
    coefficients, residual, p_gross, weight = (np.asarray(x)[:count] for x in fit[:4])
    found = jax.device_put(
        {
            "coefficients": coefficients / given[2],
            "oma": np.where(missing, np.nan, residual * given[2]),
            "obs_sd": given[2],
            "p_gross": np.where(missing, np.nan, p_gross),
            "weight": weight,
        }
    )
    return FieldAnalysis(
        kernel=kernel,
        points=given[0],
        omb=given[1],
        status=jnp.int32(fit.status),
        iterations=jnp.int32(fit.iterations),
        history=fit.history,
        method=method,
        _left_out=fit.left_out,
        **found,
    )


def _rounded(rows: Any) -> Array:
    return jax.device_put(np.asarray(rows)[with_repeats(len(rows))])


def weigh(covariance: Covariance, term: Observations, ramp: Ramp | None, tolerance: float) -> _Fit:
    """The analysis at the observations' own points, in observation space.

    A shower in a dry field is wild beside the other departures, and so sits out the Gaussian start.
    If the background's own errors allow such departures, a second descent starts with them in.
    """
    zero = np.zeros(term.values.size, term.values.dtype)
    problem = Problem.of(Background(zero, covariance) + term)
    tolerance = max(tolerance, 100 * epsilon(term.values))
    minimiser = Reweighting(tolerance=tolerance, max_iterations=_MOST_ITERATIONS)
    ramp = ramp_for(problem, ramp)
    fit, cost, doubted = _fit(problem, minimiser, ramp, zero > 0)
    if ramp.gaussian_start and np.any(doubted):
        other, lower, _ = _fit(problem, minimiser, ramp, np.asarray(doubted))
        if int(other.status) == Status.CONVERGED and float(lower) < float(cost):
            return other
    return fit


@compiled
def _fit(
    problem: Problem, minimiser: Reweighting, ramp: Ramp, trusted: Any
) -> tuple[_Fit, Array, Array]:
    """With its cost, and the rejected that are wild but within the background's errors."""
    problem = problem.prepared()
    projection = Projection.of(problem)
    solved, coefficients = solve_in_observation_space(projection, minimiser, ramp, True, trusted)
    (term,) = problem.observations.values()
    residual = problem.residual(solved.increment)
    verdicts = term.p_gross(residual), term.weights(residual)
    log, innovation = solved.log, projection.innovation
    fit = _Fit(coefficients, residual, *verdicts, solved.status, log.iterations, log.history)
    variances = problem.covariance.diagonal() * projection.observe(jnp.ones_like(innovation)) ** 2
    allowed = innovation**2 < _ALLOWED**2 * (1 + variances)
    doubted = allowed & (fit.p_gross > 0.5) & term.present.ravel() & ~problem.tame(innovation)
    return fit, solved.background_cost + term.penalties(residual).sum(), doubted


def _screened(kriging: Kriging, omb: Any, sd: np.ndarray, penalty: Penalty) -> _Fit:
    found = screen(kriging, omb := np.asarray(omb), sd, penalty)
    mean, spread = found.left_out
    residual = np.nan_to_num(omb - mean[0]) * sd / (sd**2 + found.weight * spread**2)
    status = Status.CONVERGED if found.settled else Status.ITERATION_LIMIT
    status = status if np.isfinite(residual + spread).all() else Status.NOT_FINITE
    arrays = found.weight * residual, residual, found.p_gross, found.weight
    history = History(*found.costs.T)
    outcome = status, len(found.costs), history, found.left_out
    return _Fit._make([*(x.astype(sd.dtype) for x in arrays), *outcome])


def _refine(
    covariance: SparseScattered, innovation: np.ndarray, sd: np.ndarray, fit: _Fit | None
) -> _Fit:
    """The Gaussian analysis with the weights found, for the kernel itself.

    The sparse covariance is close enough to judge the observations, but between them a smooth
    kernel magnifies its error. Here it only preconditions.
    """
    weight = np.asarray(~np.isnan(innovation) if fit is None else fit.weight, sd.dtype)
    innovation = np.nan_to_num(innovation)
    root = np.sqrt(weight)
    scale, rhs = root / sd, root * innovation
    factor = with_unit_noise(covariance, scale)
    points = covariance.points
    kernel_sum = KernelSum(covariance.kernel, points, points, _ACCURACY * np.median(sd) ** 2)
    # The residual is an error in the observations, and the analysis passes on only part of it.
    target = _ACCURACY * np.linalg.norm(rhs) * min(1, 3 * _gain(covariance, scale))
    u = np.zeros_like(rhs) if fit is None else fit.coefficients / np.where(root > 0, root, 1)
    u = np.asarray(u)
    increment = kernel_sum(scale * u) if u.any() else 0 * u
    direction, alignment, trace = 0 * u, 1.0, []
    while True:  # preconditioned CG, on the host because the sums are
        error = rhs - u - scale * increment
        trace.append((_cost(u, rhs, scale * increment), np.linalg.norm(error)))
        if not trace[-1][1] > target or len(trace) > _MOST_REFINEMENTS:
            break
        descent = np.asarray(multiply_gram(factor, error))
        direction = descent + (error @ descent) / alignment * direction
        alignment, image = error @ descent, kernel_sum(scale * direction)
        length = alignment / (direction @ (direction + scale * image))
        u, increment = u + length * direction, increment + length * image

    left = trace[-1][1]
    status = Status.ITERATION_LIMIT if np.isfinite(left) else Status.NOT_FINITE
    status = Status.CONVERGED if left <= target else status
    residual, steps = innovation - increment / sd, len(trace) - 1
    if fit is None:
        history = History(*np.array(trace).T)
        return _Fit(root * u, residual, 0 * weight, weight, status, steps, history)
    return fit._replace(
        coefficients=root * u, residual=residual, status=status, iterations=fit.iterations + steps
    )


def _cost(u: np.ndarray, omb: np.ndarray, amb: np.ndarray) -> float:
    return float(u @ amb + (omb - amb) @ (omb - amb)) / 2


def _gain(covariance: SparseScattered, scale: np.ndarray) -> float:
    """The share of its departure that a lone, typical observation passes to the analysis."""
    ratio = np.mean(np.asarray(covariance.diagonal()) * scale**2)
    return float(ratio / (1 + ratio))


def _rms(values: Any) -> float:
    return float(np.sqrt(np.mean(np.nan_to_num(values) ** 2)))
