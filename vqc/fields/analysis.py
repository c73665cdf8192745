"""Analysis of a continuous field from observations at points, however many."""

from typing import Any, Literal, get_args

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array
from jax.typing import ArrayLike

from vqc._core.checks import finite_or_missing, one_of, positive, require_resolved, unmasked, whole
from vqc._core.compiling.calls import entry_point
from vqc._core.labels import Variables, dims
from vqc._core.misfit import misfit_notes, verdict_counts
from vqc._core.padding import padded
from vqc._core.parallel.threads import in_parallel, one_blas_thread
from vqc._core.records import record, static
from vqc._core.summaries import Summary
from vqc.analysis.ramp import Ramp
from vqc.costs.observations import require_penalty
from vqc.costs.penalties import Gaussian, Penalty
from vqc.covariance.factors import unit_noise_factor
from vqc.covariance.scattered import Scattered
from vqc.errors import InputError
from vqc.fields.fast import ACCURACY, TOLERANCE, fit_fast
from vqc.fields.kriging import LARGEST_EXACT, Kriged, Kriging
from vqc.fields.lapack import TILE, covariances, strip
from vqc.fields.screening import screen
from vqc.fields.simulation import error_samples
from vqc.fields.summation import KernelSum
from vqc.fields.weighing import PointReports, ReportsFit, weigh
from vqc.kernels.base import Kernel, require_kernel
from vqc.minimisers.base import History
from vqc.minimisers.status import Outcome, Status
from vqc.spatial.points import centred

Method = Literal["auto", "dense", "fast", "local"]

_MOST_PAIRS = 5e7  # of targets and points, that are summed one by one


@record
class FieldAnalysis(Outcome):
    """The result of `vqc.analyse_field`: a field that can be evaluated anywhere.

    Attributes:
        points: Where the observations are, of shape (observations, coordinates).
        omb: Observation minus background, of shape (observations,), as the next four are.
        oma: Observation minus analysis.
        obs_sd: The sd of each observation's error.
        p_gross: The probability of a gross error.
        weight: The share of its Gaussian weight that each observation kept.
        status: A `vqc.Status`. `converged` and `message` explain it.
        method: "dense", "fast" or "local".

    >>> import vqc
    >>> field = vqc.analyse_field(vqc.kernels.Gaussian(1.0), [0.0, 100.0], [2.0, 4.0], obs_sd=1.0)
    >>> misses, expected_sd = field.leave_one_out()  # too far apart to predict each other
    >>> print(misses.round(2), expected_sd.round(2))
    [2. 4.] [1.41 1.41]
    """

    kernel: Kernel
    points: Array
    coefficients: Array  # the increment is the sum of the kernel at each point times these
    obs_sd: Array = dims("observation")
    omb: Array = dims("observation")
    oma: Array = dims("observation")
    p_gross: Array = dims("observation")
    weight: Array = dims("observation")
    status: Array = dims()
    iterations: Array = dims()
    history: History
    method: str = static()
    _left_out: Kriged | None = None  # if quality control has found it already

    _figure = "vqc.plots.analyses:field"

    @entry_point
    def increment(self, targets: ArrayLike) -> np.ndarray:
        """The analysis minus the background, at points of shape (count, coordinates)."""
        points, targets = self._centred(targets)
        if self.method == "local":
            return self._kriging().means(targets, self._scale, self.omb)[0]
        size = np.linalg.norm(np.nan_to_num(self.coefficients))
        if not (len(targets) and size > 0):
            return np.full(len(targets), size)
        weights = np.asarray(self.coefficients)
        if self.method == "dense" and len(targets) * len(points) <= _MOST_PAIRS:
            lots = np.split(targets, range(TILE, len(targets), TILE))
            return np.hstack(
                in_parallel(lambda x: strip(self.kernel, x, points)[0] @ weights, lots)
            )
        accuracy = ACCURACY if self.method == "fast" else 1e-10
        increments = np.nan_to_num(np.subtract(self.omb, self.oma))
        tolerance = float(accuracy * np.linalg.norm(increments) / size)
        return KernelSum(self.kernel, targets, points, tolerance)(weights)

    @entry_point
    def sd(self, targets: ArrayLike) -> np.ndarray:
        """The sd of the analysis's error at points of shape (count, coordinates).

        It is exact for the "dense" method. The others merge far observations, and err on the high
        side.
        """
        return self._kriging().at(self._centred(targets)[1], self._scale, self.omb).sd

    @entry_point
    def leave_one_out(self) -> tuple[np.ndarray, np.ndarray]:
        """Leave-one-out residuals and their sds: each report minus the analysis of the rest."""
        mean, sd = self._left_out or self._kriging().left_out(self._scale, self.omb)
        return np.asarray(self.omb) - mean[0], np.hypot(sd, np.asarray(self.obs_sd))

    @entry_point
    def samples(self, targets: ArrayLike, count: int, seed: int = 0) -> np.ndarray:
        """Conditional simulations of the increment, of shape (count, targets).

        Their mean is `increment`, and their sd is `sd`. Unlike the analysis, each is as rough as
        the field itself.
        """
        places, rng = self._centred(targets)[1], np.random.default_rng(seed)
        errors = error_samples(self._kriging(), places, self._scale, whole(count, "count"), rng)
        return self.increment(targets) + errors

    @property
    def _scale(self) -> np.ndarray:
        return np.sqrt(self.weight) / np.asarray(self.obs_sd)

    def _kriging(self) -> Kriging:
        return Kriging(self.kernel, self._centred(self.points)[0], self.method == "dense")

    def _centred(self, targets: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
        """The points and the targets, from the origin and in the precision of the analysis."""
        _, points, targets = centred(self.kernel.shortest_lengths, self.points, targets)
        if targets.shape[1] != self.points.shape[1]:
            raise InputError(
                f"The targets have {targets.shape[1]} coordinates, but the observations have "
                f"{self.points.shape[1]}."
            )
        return np.asarray(points, self.omb.dtype), np.asarray(targets, self.omb.dtype)

    def _variables(self) -> Variables:
        places = enumerate(np.asarray(self.points).T)
        return {f"x{k}": (["observation"], x) for k, x in places} | super()._variables()

    def _summary(self) -> Summary:
        counts = verdict_counts(self.omb, self.oma, self.p_gross)
        ending, kept = self._ending(), np.asarray(self.p_gross) <= 0.5
        chi_square = np.sum(np.multiply(self.omb, self.coefficients), where=kept)
        ending["notes"] += misfit_notes(chi_square, kept.sum())
        return ending | {"method": self.method} | counts


@entry_point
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
    """Interpolate departures at scattered points to a continuous field, with quality control.

        increment(p) = k(p)ᵀ (K + R)⁻¹ d

    K is the kernel between the observations, k(p) is that between them and p, and d is `omb`. This
    is optimal interpolation (Gandin 1963), also called simple kriging. A robust penalty lowers the
    weights of outliers.

    It plans its work on the host, so it cannot be traced. To differentiate an analysis of points,
    give `vqc.analyse` a `vqc.Scattered` or `vqc.SparseScattered` covariance.

    Args:
        kernel: The covariance of the background's errors.
        points: Where the observations are, of shape (count, coordinates).
        omb: Observation minus background at each point. NaN means missing.
        obs_sd: The sd of the observations' errors: one number, or one for each point.
        penalty: Such as `vqc.GrossError`. By default the errors are Gaussian.
        ramp: How a gross-error penalty is brought in: see `vqc.Ramp`. "local" has no use for it.
        method: "dense" is exact, and "fast" forms no matrix. By default, fast above 2,000 points.
            "local" is for very many points, or a rough field: the penalty judges each report
            against what the others predict, and the field is Vecchia's approximation throughout.
            That suits a Matérn kernel. In voids it is less accurate with the Gaussian.

    >>> import vqc
    >>> kernel = vqc.kernels.Gaussian(length_scale=50.0, sd=1.0)
    >>> field = vqc.analyse_field(kernel, [[0.0, 0.0]], omb=[2.0], obs_sd=1.0)
    >>> targets = [[0.0, 0.0], [30.0, 40.0]]
    >>> print(field.increment(targets).round(2), field.sd(targets).round(2))
    [1.   0.61] [0.71 0.9 ]
    """
    given = points, omb
    origin, points = centred(require_kernel(kernel).shortest_lengths, points)
    omb = np.asarray(finite_or_missing(omb, "omb"))
    sd = np.asarray(positive(obs_sd, "obs_sd"))
    if omb.shape != (len(points),) or sd.shape not in ((), omb.shape) or not len(points):
        raise InputError(
            f"There are {len(points)} points, but omb has shape {omb.shape} and obs_sd {sd.shape}."
        )
    one_of(method, "method", get_args(Method))
    if method == "auto":
        method = "dense" if len(points) <= LARGEST_EXACT else "fast"
    dtype = jnp.result_type(points, omb)
    _require_resolved(unmasked(given[1]), sd, dtype)
    points, omb, sd = (np.asarray(x, dtype) for x in (points, omb, np.broadcast_to(sd, omb.shape)))
    reports = PointReports(omb, sd, _checked(penalty, omb.shape))
    if method == "dense":
        fit = _fit_dense(kernel, points, reports, ramp)
    elif method == "local":
        fit = _fit_local(Kriging(kernel, points, False), omb, sd, reports.penalty)
    else:
        with one_blas_thread():
            fit = fit_fast(kernel, points, reports, ramp)
    coefficients, residual, p_gross, weight = fit[:4]
    found = {
        "points": points,
        "coefficients": coefficients / sd,
        "omb": omb,
        "oma": np.where(np.isnan(omb), np.nan, residual * sd),
        "obs_sd": sd,
        "p_gross": np.where(np.isnan(omb), np.nan, p_gross),
        "weight": weight,
        "status": np.int32(fit.status),
        "iterations": np.int32(fit.iterations),
        "history": fit.history,
    }
    found = jax.device_put(found)
    if origin is not None:  # they keep their digits on the host
        found["points"] = np.asarray(given[0], float).reshape(points.shape)
    return FieldAnalysis(kernel, method=method, _left_out=fit.left_out, **found)


def _require_resolved(omb: np.ndarray, sd: np.ndarray, dtype: np.dtype) -> None:
    """Refuse departures whose offset hides their errors. Gross ones may be of any size."""
    if (present := omb[~np.isnan(omb)]).size and np.any(present != present.astype(dtype)):
        require_resolved(np.median(present), np.median(sd), "omb", "obs_sd", dtype=dtype)


def _checked(penalty: Penalty | None, shape: tuple[int, ...]) -> Penalty:
    return Gaussian() if penalty is None else require_penalty(penalty, shape)


def _fit_dense(
    kernel: Kernel, points: np.ndarray, reports: PointReports, ramp: Ramp | None
) -> ReportsFit:
    if len(points) > LARGEST_EXACT:
        return weigh(Scattered(kernel, padded(points)), reports, ramp, TOLERANCE["dense"])
    matrix = covariances(kernel, points)
    if not reports.is_gaussian:
        return weigh(matrix, reports, ramp, TOLERANCE["dense"])
    # With no weights to find, (I + S K S) u = S d is solved directly.
    weight = (~np.isnan(reports.omb)).astype(matrix.dtype)
    rhs = np.nan_to_num(reports.omb) / reports.sd
    with one_blas_thread():
        factor = unit_noise_factor(matrix, weight / reports.sd)
        u = scipy.linalg.cho_solve((factor, True), rhs, check_finite=False)
    history = History(np.array([rhs @ rhs, u @ rhs]) / 2, np.linalg.norm([rhs, 0 * u], axis=1))
    status = Status.CONVERGED if np.isfinite(u).all() else Status.NOT_FINITE
    return ReportsFit(u, u, 0 * weight, weight, status, 1, history)


def _fit_local(kriging: Kriging, omb: Any, sd: np.ndarray, penalty: Penalty) -> ReportsFit:
    found = screen(kriging, omb := np.asarray(omb), sd, penalty)
    mean, spread = found.left_out
    residual = np.nan_to_num(omb - mean[0]) * sd / (sd**2 + found.weight * spread**2)
    status = Status.CONVERGED if found.settled else Status.ITERATION_LIMIT
    status = status if np.isfinite(residual + spread).all() else Status.NOT_FINITE
    arrays = found.weight * residual, residual, found.p_gross, found.weight
    history = History(*found.costs.T)
    outcome = status, len(found.costs), history, found.left_out
    return ReportsFit._make([*(x.astype(sd.dtype) for x in arrays), *outcome])
