"""Whole jobs on labelled data. Each command is one of these."""

from typing import TYPE_CHECKING

from vqc._lazy import on_first_use

if TYPE_CHECKING:
    from vqc.workflows.arithmetic import precision
    from vqc.workflows.histograms.fits import GroupFits, fit_groups
    from vqc.workflows.installation import info
    from vqc.workflows.observation_errors.diagnosis import ErrorDiagnosis, diagnose_errors
    from vqc.workflows.observation_errors.reconditioning import Reconditioning, recondition_matrix
    from vqc.workflows.stations.analysis import StationAnalysis, analyse_stations
    from vqc.workflows.stations.covariance import StationCovariance
    from vqc.workflows.stations.demonstration import Demo, demo
    from vqc.workflows.stations.tuning import StationTuning, tune_stations
    from vqc.workflows.tables import describe_table
    from vqc.workflows.twin.run import TwinRun, run_twin
    from vqc.workflows.winds.analysis import WindAnalysis, analyse_winds
    from vqc.workflows.winds.covariance import WindCovariance

__all__ = [
    "Demo",
    "ErrorDiagnosis",
    "GroupFits",
    "Reconditioning",
    "StationAnalysis",
    "StationCovariance",
    "StationTuning",
    "TwinRun",
    "WindAnalysis",
    "WindCovariance",
    "analyse_stations",
    "analyse_winds",
    "demo",
    "describe_table",
    "diagnose_errors",
    "fit_groups",
    "info",
    "precision",
    "recondition_matrix",
    "run_twin",
    "tune_stations",
]

_NAMES_BY_MODULE = {
    "arithmetic": ["precision"],
    "winds.covariance": ["WindCovariance"],
    "winds.analysis": ["WindAnalysis", "analyse_winds"],
    "observation_errors.reconditioning": ["Reconditioning", "recondition_matrix"],
    "observation_errors.diagnosis": ["ErrorDiagnosis", "diagnose_errors"],
    "stations.demonstration": ["Demo", "demo"],
    "histograms.fits": ["GroupFits", "fit_groups"],
    "installation": ["info"],
    "stations.covariance": ["StationCovariance"],
    "stations.analysis": ["StationAnalysis", "analyse_stations"],
    "tables": ["describe_table"],
    "stations.tuning": ["StationTuning", "tune_stations"],
    "twin.run": ["TwinRun", "run_twin"],
}
__getattr__, __dir__ = on_first_use(__name__, _NAMES_BY_MODULE, __all__)
