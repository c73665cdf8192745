"""Bins and settings for `vqc.fit` and for Barwell's `vqc.fit_histograms`."""

from vqc.histograms.barwell.cost import barwell_cost
from vqc.histograms.barwell.settings import BARWELL, FitSettings
from vqc.histograms.binning import Bins

__all__ = ["BARWELL", "Bins", "FitSettings", "barwell_cost"]
