"""Toy dynamics, and the truth and observations of a twin experiment.

A model is any JAX function from a state to the state one step later. If it is
`step(state, t)`, it is also given the number of the step that it starts from. `BlackBox`
wraps a model in NumPy or Fortran, for the methods that need no derivative.
"""

from vqc.models.advection import AdvectionDiffusion
from vqc.models.augmented import Augmented, Forced
from vqc.models.black_box import BlackBox
from vqc.models.kuramoto import KuramotoSivashinsky
from vqc.models.lorenz import Lorenz63, Lorenz96, TwoScaleLorenz96
from vqc.models.sounder import Sounder
from vqc.models.stepping import free_run, runge_kutta
from vqc.models.twin import Twin, simulate
from vqc.models.vorticity import BarotropicVorticity

__all__ = [
    "AdvectionDiffusion",
    "Augmented",
    "BarotropicVorticity",
    "BlackBox",
    "Forced",
    "KuramotoSivashinsky",
    "Lorenz63",
    "Lorenz96",
    "Sounder",
    "Twin",
    "TwoScaleLorenz96",
    "free_run",
    "runge_kutta",
    "simulate",
]
