"""One function for each figure. Each returns a matplotlib Figure, and opens no window."""

from vqc.plots.histograms import histogram_fits
from vqc.plots.observation_errors import error_diagnosis, reconditioning
from vqc.plots.saving import save
from vqc.plots.shapes import shape_fits
from vqc.plots.stations import station_analysis
from vqc.plots.tuning import hollingsworth_lonnberg, station_tuning
from vqc.plots.twin import twin_run
from vqc.plots.winds import wind_analysis

__all__ = [
    "error_diagnosis",
    "histogram_fits",
    "hollingsworth_lonnberg",
    "reconditioning",
    "save",
    "shape_fits",
    "station_analysis",
    "station_tuning",
    "twin_run",
    "wind_analysis",
]
