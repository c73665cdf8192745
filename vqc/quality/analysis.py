"""A field's analysis from the observations that a separate check accepts."""

from collections.abc import Callable
from typing import Any

import numpy as np

from vqc._core.padding import Missing, call_padded
from vqc._core.records import replace
from vqc.costs.penalties import Penalty
from vqc.covariance.scattered import Scattered
from vqc.fields.analysis import FieldAnalysis, Method, analyse_field
from vqc.kernels.base import Kernel
from vqc.quality.buddies import buddy_check
from vqc.quality.evidence import background_check
from vqc.quality.simplex import simultaneous

CHECKS: dict[str, Callable[..., Any]] = {
    "background": background_check,
    "buddy": buddy_check,
    "simultaneous": simultaneous,
}


def decide(check: str, kernel: Kernel, points: Any, omb: Any, sd: Any, penalty: Penalty) -> Any:
    """Run the check of this name, and return its `Decisions`."""

    def run(omb: np.ndarray, points: np.ndarray, sd: np.ndarray) -> Any:
        return CHECKS[check](omb, Scattered(kernel, points), sd**2, penalty)

    return call_padded(run, Missing(omb), points, sd)


def analyse_accepted(
    kernel: Kernel, points: Any, omb: Any, sd: Any, decided: Any, method: Method = "auto"
) -> FieldAnalysis:
    """Analyse the accepted observations. The rejected ones still get their departures."""
    rejected = ~decided.accepted
    fit = analyse_field(kernel, points, np.where(rejected, np.nan, omb), sd, method=method)
    oma = np.array(fit.oma)
    oma[rejected] = omb[rejected] - fit.increment(points[rejected])
    return replace(fit, omb=omb, oma=oma, p_gross=decided.p_gross)
