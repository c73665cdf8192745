"""Covariance functions of two points, which combine with `+` and `*`."""

from vqc.kernels.anisotropic import Anisotropic
from vqc.kernels.base import Constant, Kernel
from vqc.kernels.stationary import SOAR, GaspariCohn, Gaussian, Matern12, Matern32, Matern52
from vqc.kernels.varying import Modulated, SameLabel
from vqc.kernels.wind import SharedError, Wind, wind_points
from vqc.spatial.sphere import on_sphere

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
    "Modulated",
    "SameLabel",
    "SharedError",
    "Wind",
    "on_sphere",
    "wind_points",
]
