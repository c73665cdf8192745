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
    "on_sphere",
]
