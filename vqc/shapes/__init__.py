"""Ready shapes for `vqc.fit`. Each makes its own first guess, and they add with `+`."""

from vqc.shapes.backgrounds import Exponential, Polynomial
from vqc.shapes.base import Shape
from vqc.shapes.peaks import CrystalBall, Gaussian, Gaussian2D, Huber, Lorentzian, StudentT

__all__ = [
    "CrystalBall",
    "Exponential",
    "Gaussian",
    "Gaussian2D",
    "Huber",
    "Lorentzian",
    "Polynomial",
    "Shape",
    "StudentT",
]
