"""Covariance functions of two points, which combine with `+` and `*`."""

from vqc.covariance.geometry import Anisotropic, on_sphere
from vqc.covariance.kernels import (
    SOAR,
    Constant,
    GaspariCohn,
    Gaussian,
    Kernel,
    Matern12,
    Matern32,
    Matern52,
)
from vqc.covariance.wind import SharedError, Wind, wind_points

__all__ = [
    "SOAR",
    "Anisotropic",
    "Constant",
    "GaspariCohn",
    "Gaussian",
    "Kernel",
    "Matern12",
    "Matern32",
    "Matern52",
    "SharedError",
    "Wind",
    "on_sphere",
    "wind_points",
]
