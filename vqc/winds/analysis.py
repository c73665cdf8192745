"""Optimum interpolation of winds (eqs. 1 and 3), exact within boxes of neighbouring reports."""

import functools
from typing import Any

import numpy as np
from jax.typing import ArrayLike

from vqc._core.checks import finite_or_missing, positive, whole
from vqc._core.compiling.calls import entry_point
from vqc._core.parallel.threads import in_parallel
from vqc._core.records import record, static
from vqc._core.summaries import Summary, digest
from vqc.costs.penalties import GrossError
from vqc.covariance.scattered import Scattered
from vqc.errors import InputError
from vqc.fields.box import Box, factorise
from vqc.fields.lapack import HostBox, covariances
from vqc.fields.weighing import PointReports, weigh
from vqc.kernels.base import Kernel
from vqc.kernels.search import search_space, search_spaces
from vqc.minimisers.status import Outcome, Status
from vqc.spatial.neighbours import nearest_to_any, principal_axes
from vqc.spatial.points import as_points
from vqc.spatial.tiles import nearest_tile, repeating, tiles

_JUDGED_TOGETHER = 640  # reports; half of them only surround those whose verdicts are kept
_TOLERANCE = 1e-5


@record
class WindField(Outcome):
    """The result of `vqc.winds.analyse`: a wind that can be evaluated at any place and time.

    Attributes:
        omb: Each report's (u, v) minus the background.
        p_gross: Each report's probability of a gross error.
        status: A `vqc.Status`. `converged` and `message` explain it.
    """

    kernel: Kernel
    shared: Kernel | None
    points: np.ndarray
    omb: np.ndarray
    obs_sd: np.ndarray
    p_gross: np.ndarray
    status: Any
    box_size: int = static()

    @entry_point
    def at(self, points: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
        """The analysis minus the background, and the sd of its error; both of shape (places, 2)."""
        points = self._checked(points)
        reports, places = self._spaces(points)
        cores = _cores(reports, self.box_size)
        owner = np.repeat(nearest_tile(reports, cores, places), 2)

        def solve(number: int) -> tuple[np.ndarray, np.ndarray]:
            near = nearest_to_any(reports, reports[repeating(cores)[number]], self.box_size)
            return self._box(near).at(points[owner == number])

        found = np.empty((2, len(points)), points.dtype)
        found[:, np.argsort(owner, kind="stable")] = np.hstack(in_parallel(solve, np.unique(owner)))
        return found[0].reshape(-1, 2), np.sqrt(found[1]).reshape(-1, 2)

    @entry_point
    def covariance(self, points: ArrayLike) -> np.ndarray:
        """The covariance of the analysis's errors at these `wind_points` (Purser 1989, eq. 3).

        It comes from the one box of reports that is nearest to all of the points.
        """
        points = self._checked(points)
        return self.box_around(points).jointly(points)[1]

    def box_around(self, points: ArrayLike) -> Box | HostBox:
        reports, places = self._spaces(self._checked(points))
        return self._box(nearest_to_any(reports, places, self.box_size))

    def _box(self, near: np.ndarray) -> Box | HostBox:
        rows = _rows(near)
        weight = np.nan_to_num(1 - self.p_gross) * ~np.isnan(self.omb).any(axis=1)
        scale = (np.sqrt(weight)[:, None] / self.obs_sd).ravel()[rows].astype(self.points.dtype)
        given = self.kernel, self.points[rows], scale, np.nan_to_num(self.omb).ravel()[rows]
        total = _total(self.kernel, self.shared)
        if len(self.omb) <= self.box_size:
            return HostBox.of(covariances(total, given[1]), *given)
        return factorise(*given, total)

    def _spaces(self, points: np.ndarray) -> tuple[np.ndarray, ...]:
        return principal_axes(self._space, search_space(self.kernel, points[::2]))

    @functools.cached_property
    def _space(self) -> np.ndarray:
        return search_space(self.kernel, self.points[::2])

    def _checked(self, points: ArrayLike) -> np.ndarray:
        points = _pairs(points)
        if points.shape[1] != self.points.shape[1]:
            raise InputError(
                "The points and the reports must both be on a plane, or on the sphere."
            )
        return points.astype(self.points.dtype)

    def _summary(self) -> Summary:
        counts = {"reports": len(self.p_gross), "rejected": int(np.sum(self.p_gross > 0.5))}
        return self._ending() | counts | {"omb": digest(self.omb)}


@entry_point
def analyse(
    kernel: Kernel,
    points: ArrayLike,
    omb: ArrayLike,
    obs_sd: ArrayLike,
    penalty: GrossError | None = None,
    *,
    shared: Kernel | None = None,
    box_size: int = 1536,
) -> WindField:
    """Analyse wind reports in space and time, with quality control (Purser 1989, eq. 1).

    This is optimal interpolation of u and v together. It plans its work on the host. To
    differentiate an analysis, give `vqc.analyse` the same kernel.

    Args:
        kernel: The covariance of the background's errors, such as a `vqc.kernels.Wind`.
        points: The reports' places and times, from `vqc.kernels.wind_points`.
        omb: (u, v) minus the background, of shape (reports, 2). If either is NaN, the report is
            missing.
        obs_sd: The sd of a component's error: one number, or one for each report.
        penalty: For VarQC, which rejects u and v together. Its density is for one component.
        shared: The covariance of the reports' correlated errors, such as a `SharedError`.
        box_size: The most reports that are solved together. With no more than this, it is exact.
            VarQC judges at most 640 together.

    >>> import vqc
    >>> from vqc.kernels import Gaussian, Wind, wind_points
    >>> kernel = Wind(Gaussian(100.0, sd=200.0, axes=(0, 1)))  # 2 m/s in each component
    >>> points = wind_points([[0, 0]])
    >>> increment, sd = vqc.winds.analyse(kernel, points, [[6.0, -2.0]], obs_sd=2.0).at(points)
    >>> print(increment.round(2), sd.round(2))
    [[ 3. -1.]] [[1.41 1.41]]
    """
    points, sd = _pairs(points), np.asarray(positive(obs_sd, "obs_sd"))
    omb = np.array(finite_or_missing(omb, "omb"))
    count = len(points) // 2
    if omb.shape != (count, 2) or sd.shape not in ((), (count,)):
        raise InputError(
            f"There are {count} reports, but omb has shape {omb.shape} and obs_sd {sd.shape}."
        )
    if not isinstance(penalty, GrossError | None):
        raise InputError("The penalty of a wind analysis must be a GrossError, or None.")
    if penalty is not None and (penalty.probability.size > 1 or penalty.density.size > 2):
        raise InputError("For winds, a GrossError has the same settings for all the reports.")
    box_size = whole(box_size, "box_size", least=2)
    omb, sd = omb.astype(points.dtype), np.broadcast_to(sd, (2, count)).T.astype(points.dtype)
    missing = np.isnan(omb).any(axis=1)
    omb[missing] = np.nan
    p_gross, status = np.zeros(count, points.dtype), Status.CONVERGED
    if penalty is not None:
        size = min(box_size, _JUDGED_TOGETHER)
        p_gross, status = _judge(_total(kernel, shared), points, omb, sd, penalty, size)
    p_gross[missing] = np.nan
    return WindField(kernel, shared, points, omb, sd, p_gross, np.int32(status), box_size)


def _judge(
    kernel: Kernel, points: np.ndarray, omb: Any, sd: Any, penalty: GrossError, size: int
) -> tuple[np.ndarray, Status]:
    if len(omb) <= size:
        fit = weigh(covariances(kernel, points), PointReports(omb, sd, penalty), None, _TOLERANCE)
        return fit.p_gross[:, 0].copy(), Status(int(fit.status))
    (space,) = search_spaces(kernel, points[::2])
    cores = [core[core >= 0] for core in _cores(space, size)]

    def judge(core: np.ndarray) -> tuple[Any, Any]:
        around = nearest_to_any(space, space[core], size)
        near = np.append(core, np.setdiff1d(around, core))[: len(around)]
        reports = PointReports(omb[near], sd[near], penalty)
        fit = weigh(Scattered(kernel, points[_rows(near)]), reports, None, _TOLERANCE)
        return fit.p_gross[: len(core), 0], fit.status

    verdicts, statuses = zip(*in_parallel(judge, cores), strict=True)
    p_gross = np.empty(len(space), points.dtype)
    p_gross[np.concatenate(cores)] = np.concatenate(verdicts)
    failures = (Status(int(each)) for each in statuses if each != Status.CONVERGED)
    return p_gross, next(failures, Status.CONVERGED)


def _pairs(points: ArrayLike) -> np.ndarray:
    points = np.asarray(as_points(points))
    if not len(points) or len(points) % 2 or points.shape[1] not in (7, 8):
        raise InputError("The points must come from vqc.kernels.wind_points, and be at least one.")
    return points


def _total(kernel: Kernel, shared: Kernel | None) -> Kernel:
    return kernel if shared is None else kernel + shared


def _cores(space: np.ndarray, box_size: int) -> np.ndarray:
    return np.arange(len(space))[None] if len(space) <= box_size else tiles(space, box_size // 2)


def _rows(reports: np.ndarray) -> np.ndarray:
    """The indices of these reports' u and v among the points."""
    return (2 * reports[:, None] + np.arange(2)).ravel()
