"""The mean and spread of the good data in a histogram (Barwell 1992)."""

from vqc.costs.counts import barwell_cost
from vqc.histograms.binning import Bins
from vqc.histograms.settings import BARWELL, FitSettings, FitStatus

__all__ = ["BARWELL", "Bins", "FitSettings", "FitStatus", "barwell_cost"]
