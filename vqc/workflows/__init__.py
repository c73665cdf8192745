"""Whole jobs on labelled data. Each command is one of these, and all compute in float64."""

from vqc.workflows.demo import Demo, demo
from vqc.workflows.histograms import GroupFits, fit_groups
from vqc.workflows.info import info
from vqc.workflows.station_covariance import StationCovariance
from vqc.workflows.stations import StationAnalysis, analyse_stations
from vqc.workflows.tables import describe_table
from vqc.workflows.tuning import StationTuning, tune_stations

__all__ = [
    "Demo",
    "GroupFits",
    "StationAnalysis",
    "StationCovariance",
    "StationTuning",
    "analyse_stations",
    "demo",
    "describe_table",
    "fit_groups",
    "info",
    "tune_stations",
]
