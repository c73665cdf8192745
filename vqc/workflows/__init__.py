"""Whole jobs on labelled data. Each command is one of these."""

from typing import TYPE_CHECKING

from vqc._lazy import on_first_use

if TYPE_CHECKING:
    from vqc.workflows.arithmetic import precision
    from vqc.workflows.demonstration import Demo, demo
    from vqc.workflows.histograms import GroupFits, fit_groups
    from vqc.workflows.installation import info
    from vqc.workflows.observation_errors import ErrorDiagnosis, diagnose_errors
    from vqc.workflows.reconditioning import Reconditioning, recondition_matrix
    from vqc.workflows.station_covariance import StationCovariance
    from vqc.workflows.stations import StationAnalysis, analyse_stations
    from vqc.workflows.tables import describe_table
    from vqc.workflows.tuning import StationTuning, tune_stations
    from vqc.workflows.twin.run import TwinRun, run_twin
    from vqc.workflows.wind_covariance import WindCovariance
    from vqc.workflows.winds import WindAnalysis, analyse_winds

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
    "wind_covariance": ["WindCovariance"],
    "winds": ["WindAnalysis", "analyse_winds"],
    "reconditioning": ["Reconditioning", "recondition_matrix"],
    "observation_errors": ["ErrorDiagnosis", "diagnose_errors"],
    "demonstration": ["Demo", "demo"],
    "histograms": ["GroupFits", "fit_groups"],
    "installation": ["info"],
    "station_covariance": ["StationCovariance"],
    "stations": ["StationAnalysis", "analyse_stations"],
    "tables": ["describe_table"],
    "tuning": ["StationTuning", "tune_stations"],
    "twin.run": ["TwinRun", "run_twin"],
}
__getattr__, __dir__ = on_first_use(__name__, _NAMES_BY_MODULE, __all__)
