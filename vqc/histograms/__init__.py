"""Bins, settings and statuses for `vqc.fit` and for Barwell's `vqc.fit_histograms`."""

from vqc.costs.counts import barwell_cost
from vqc.histograms.barwell.settings import BARWELL, FitSettings, FitStatus
from vqc.histograms.binning import Bins
from vqc.histograms.result import ShapeStatus

__all__ = ["BARWELL", "Bins", "FitSettings", "FitStatus", "ShapeStatus", "barwell_cost"]
