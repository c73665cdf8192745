"""A station analysis with each kind of quality control."""

from typing import Any, cast

import numpy as np

from vqc import quality
from vqc._batches import filled, with_repeats
from vqc._pytree import replace
from vqc.covariance.scattered import Scattered
from vqc.fields.analysis import FieldAnalysis, analyse_field
from vqc.workflows.stations.covariance import QualityControl, StationCovariance

CHECKS: dict[str, Any] = {
    "background": quality.background_check,
    "buddy": quality.buddy_check,
    "simultaneous": quality.simultaneous,
}


def controlled_analysis(
    model: StationCovariance,
    points: np.ndarray,
    omb: np.ndarray,
    sd: np.ndarray,
    qc: QualityControl,
    local: bool,
) -> tuple[FieldAnalysis, np.ndarray]:
    """The analysis, and which observations a buddy check had nothing to compare with."""
    kernel, lonely = model.background_kernel(), np.zeros(len(omb), bool)
    if local:
        sd = quality.local_obs_sd(kernel, points, omb, sd, cast(Any, model.penalty("varqc")))
    if qc not in CHECKS:
        return analyse_field(kernel, points, omb, sd, model.penalty(qc)), lonely
    rows = with_repeats(len(omb))
    hbht = Scattered(kernel, points[rows])
    decided = CHECKS[qc](filled(omb, np.nan), hbht, sd[rows] ** 2, model.penalty("varqc"))
    if qc == "buddy":
        lonely = np.asarray(decided.no_buddies)[: len(omb)]
    p_gross = np.asarray(decided.p_gross)[: len(omb)]
    rejected = ~np.asarray(decided.accepted)[: len(omb)]
    fit = analyse_field(kernel, points, np.where(rejected, np.nan, omb), sd)
    oma = np.array(fit.oma)
    oma[rejected] = omb[rejected] - fit.increment(points[rejected])
    return replace(fit, omb=omb, oma=oma, p_gross=p_gross), lonely
