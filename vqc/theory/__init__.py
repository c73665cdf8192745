"""The error of any linear analysis on a network, worked out with no data (Gandin 1963)."""

from vqc.theory.design import NewStation, best_new_station
from vqc.theory.errors import (
    Statistics,
    error_covariance,
    error_surface,
    error_variance,
    optimum_weights,
    weights_of,
)
from vqc.theory.radii import TunedCorrection, tune_correction

__all__ = [
    "NewStation",
    "Statistics",
    "TunedCorrection",
    "best_new_station",
    "error_covariance",
    "error_surface",
    "error_variance",
    "optimum_weights",
    "tune_correction",
    "weights_of",
]
