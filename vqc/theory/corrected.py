"""A station analysis by successive correction, from the reports that passed quality control."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from vqc._core.records import replace
from vqc.errors import InputError
from vqc.fields.analysis import FieldAnalysis
from vqc.fields.successive import Shape, SuccessiveCorrection
from vqc.minimisers.many.rows import over_rows
from vqc.spatial.neighbours import nearest
from vqc.theory.errors import Statistics, error_variance, weights_of
from vqc.theory.radii import tune_correction

_MOST_STATIONS, _MOST_WORK = 4000, 1e12  # for the sd, which takes stations² for each point
_POINTS_AT_ONCE = 4096
_FOLDS = 10


@dataclass(frozen=True)
class CorrectedField:
    scheme: SuccessiveCorrection
    truth: Statistics
    stations: np.ndarray
    omb: np.ndarray

    @classmethod
    def of(
        cls, fit: FieldAnalysis, shape: Shape, radii: Sequence[float] | None, targets: np.ndarray
    ) -> "CorrectedField":
        """Correct the accepted reports. With no radii, tune three passes for these targets."""
        kept = np.asarray(fit.p_gross) <= 0.5
        if not kept.any():
            raise InputError(
                "Quality control rejected every report. Check the sds, or `qc='none'`."
            )
        stations, omb, sd = (np.asarray(x)[kept] for x in (fit.points, fit.omb, fit.obs_sd))
        truth = Statistics(fit.kernel, sd)
        if radii is not None:
            return cls(SuccessiveCorrection(radii, shape), truth, stations, omb)
        reach = nearest(stations[:, :3], targets[:, :3], min(4, len(omb)))[0][:, -1]
        start = SuccessiveCorrection(
            max(np.median(reach), 0.01) * np.array([6, 3, 1.5]), shape, smoothing=0.2
        )
        scheme = tune_correction(start, truth, stations, targets).scheme
        if np.all(scheme.smoothing == 0):
            scheme = replace(scheme, smoothing=None)
        return cls(scheme, truth, stations, omb)

    def left_out(self, points: np.ndarray, kept: np.ndarray) -> np.ndarray:
        """The increment at each report, without the fold that it is in. `kept` marks its own."""
        increments, count = self.increment(points).copy(), len(self.omb)
        folds = min(_FOLDS, count)
        order = np.resize(np.random.default_rng(0).permutation(count), (folds, -(-count // folds)))
        for fold in order if count > 1 else ():
            others = np.setdiff1d(np.arange(count), fold)
            own = replace(self, stations=self.stations[others], omb=self.omb[others])
            increments[np.flatnonzero(kept)[fold]] = own.increment(self.stations[fold])
        return increments

    def settings(self) -> dict[str, Any]:
        smoothing = 0.0 if self.scheme.smoothing is None else float(self.scheme.smoothing)
        return {"radii": self.scheme.radii.tolist(), "smoothing": smoothing}

    def increment(self, targets: Any) -> np.ndarray:
        if not len(targets):
            return np.empty(0)
        return np.asarray(self.scheme(self.stations[:, :3], self.omb, targets[:, :3]))

    def sd(self, targets: np.ndarray) -> np.ndarray | None:
        """The theoretical error, or None if that is too much work."""
        count = len(self.omb)
        if count > _MOST_STATIONS or count**2 * len(targets) > _MOST_WORK or not len(targets):
            return None
        size = min(len(targets), _POINTS_AT_ONCE)
        blocks = np.resize(targets, (-(-len(targets) // size), size, targets.shape[1]))
        found = over_rows(_variance, (self.scheme, self.truth, self.stations), blocks, size * count)
        return np.sqrt(np.maximum(found.ravel()[: len(targets)], 0))


def _variance(shared: tuple[SuccessiveCorrection, Statistics, Any], targets: Any) -> Any:
    scheme, truth, stations = shared
    weights = weights_of(lambda y: scheme(stations[:, :3], y, targets[:, :3]), len(stations))
    return error_variance(weights, truth, stations, targets)
