"""One function for each figure. Each returns a matplotlib Figure, and opens no window."""

from vqc.plots.histograms import histogram_fits
from vqc.plots.saving import save
from vqc.plots.stations import station_analysis
from vqc.plots.tuning import hollingsworth_lonnberg, station_tuning

__all__ = ["histogram_fits", "hollingsworth_lonnberg", "save", "station_analysis", "station_tuning"]
