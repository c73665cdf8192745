"""A field's analysis from the observations that a separate check accepts."""

from collections.abc import Callable
from typing import Any

import numpy as np

from vqc._core.arrays import on_host
from vqc._core.padding import filled, with_repeats
from vqc._core.records import replace, rows_of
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
    """The check's `Decisions`, worked out at a round size so that it shares a compilation."""
    rows = with_repeats(len(omb))
    hbht = Scattered(kernel, points[rows])
    decided = CHECKS[check](filled(omb, np.nan), hbht, sd[rows] ** 2, penalty)
    return rows_of(on_host(decided), slice(len(omb)))


def analyse_accepted(
    kernel: Kernel, points: Any, omb: Any, sd: Any, decided: Any, method: Method = "auto"
) -> FieldAnalysis:
    """The rejected observations have no weight, but still get their departures."""
    rejected = ~decided.accepted
    fit = analyse_field(kernel, points, np.where(rejected, np.nan, omb), sd, method=method)
    oma = np.array(fit.oma)
    oma[rejected] = omb[rejected] - fit.increment(points[rejected])
    return replace(fit, omb=omb, oma=oma, p_gross=decided.p_gross)
