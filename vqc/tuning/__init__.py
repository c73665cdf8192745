"""Learning covariances from departures (Purser 1989, §5). `vqc.tune` is the main method."""

from vqc.costs.likelihood import log_likelihood
from vqc.minimisers.parameters import Bounded, Fixed, LogNormal, Normal, Positive
from vqc.tuning.cross_validation import cross_validation, leave_one_out
from vqc.tuning.desroziers import iterate_desroziers
from vqc.tuning.evidence import EvidenceTuning, tune_evidence
from vqc.tuning.expected_cost import Consistency, consistency
from vqc.tuning.hollingsworth import HollingsworthLonnberg, hollingsworth_lonnberg
from vqc.tuning.robust import Robust
from vqc.tuning.score import tune_score

__all__ = [
    "Bounded",
    "Consistency",
    "EvidenceTuning",
    "Fixed",
    "HollingsworthLonnberg",
    "LogNormal",
    "Normal",
    "Positive",
    "Robust",
    "consistency",
    "cross_validation",
    "hollingsworth_lonnberg",
    "iterate_desroziers",
    "leave_one_out",
    "log_likelihood",
    "tune_evidence",
    "tune_score",
]
