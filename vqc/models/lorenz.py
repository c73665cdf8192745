"""Lorenz's two chaotic systems."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from vqc._pytree import record, static
from vqc.errors import InputError
from vqc.models.stepping import runge_kutta


@record
class Lorenz63:
    """Convection in three variables (Lorenz 1963)."""

    sigma: ArrayLike = 10.0
    rho: ArrayLike = 28.0
    beta: ArrayLike = 8 / 3
    dt: ArrayLike = 0.01

    def __call__(self, state: Array) -> Array:
        if jnp.shape(state) != (3,):
            raise InputError(f"Lorenz63 takes a state of 3 values, not shape {jnp.shape(state)}.")
        return runge_kutta(self.tendency, state, self.dt)

    def tendency(self, state: Array) -> Array:
        x, y, z = state
        return jnp.stack([self.sigma * (y - x), x * (self.rho - z) - y, x * y - self.beta * z])

    def start(self, key: Array) -> Array:
        """A random state, which reaches the attractor in a few hundred steps."""
        return jnp.array([1.0, 1.0, 25.0]) + jax.random.normal(key, (3,))


@record
class Lorenz96:
    """dxᵢ/dt = (xᵢ₊₁ − xᵢ₋₂) xᵢ₋₁ − xᵢ + forcing, on a ring (Lorenz 1996).

    `size` is that of the states from `start`. A step takes any.
    """

    size: int = static(default=40)
    forcing: ArrayLike = 8.0
    dt: ArrayLike = 0.05

    def __call__(self, state: Array) -> Array:
        if jnp.ndim(state) != 1 or len(state) < 4:
            raise InputError(f"Lorenz96 takes 4 or more values, not shape {jnp.shape(state)}.")
        return runge_kutta(self.tendency, state, self.dt)

    def tendency(self, x: Array) -> Array:
        stored = jax.lax.optimization_barrier  # or XLA recomputes a stage for each neighbour
        ring = stored(jnp.concatenate([x[-2:], x, x[:1]]))
        return stored((ring[3:] - ring[:-3]) * ring[1:-2] - ring[2:-1] + self.forcing)

    def start(self, key: Array) -> Array:
        """A random state, which reaches the attractor in a hundred steps."""
        return 2 + jax.random.normal(key, (self.size,))
