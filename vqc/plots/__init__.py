"""One function for each figure. Each returns a matplotlib Figure, and opens no window."""

from vqc.plots.histograms import histogram_fits
from vqc.plots.saving import save
from vqc.plots.stations import station_analysis

__all__ = ["histogram_fits", "save", "station_analysis"]
