"""Lorenz's chaotic systems."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from vqc._core.checks import whole
from vqc._core.records import record, static
from vqc._core.stencils import neighbours
from vqc.errors import InputError
from vqc.models.stepping import runge_kutta


@record
class Lorenz63:
    """Lorenz's (1963) model of convection, in three chaotic variables.

        dx/dt = sigma (y − x), dy/dt = x (rho − z) − y, and dz/dt = x y − beta z

    The state is (x, y, z). A call advances it by one Runge-Kutta step of `dt`.

    >>> import jax.numpy as jnp, vqc
    >>> print(vqc.models.Lorenz63(beta=2.0).tendency(jnp.array([1.0, 2.0, 3.0])))
    [10. 23. -4.]
    """

    sigma: ArrayLike = 10.0
    rho: ArrayLike = 28.0
    beta: ArrayLike = 8 / 3
    dt: ArrayLike = 0.01

    def __call__(self, state: Array) -> Array:
        if jnp.shape(state) != (3,):
            raise InputError(f"Lorenz63 takes a state of 3 values, not shape {jnp.shape(state)}.")
        return runge_kutta(self.tendency, state, self.dt)

    def tendency(self, state: Array) -> Array:
        """The state's rate of change."""
        x, y, z = state
        return jnp.stack([self.sigma * (y - x), x * (self.rho - z) - y, x * y - self.beta * z])

    def start(self, key: Array) -> Array:
        """A random state, which reaches the attractor in a few hundred steps."""
        return jnp.array([1.0, 1.0, 25.0]) + jax.random.normal(key, (3,))


@record
class Lorenz96:
    """Lorenz's (1996) model of chaotic waves around a circle of latitude.

        dxᵢ/dt = (xᵢ₊₁ − xᵢ₋₂) xᵢ₋₁ − xᵢ + forcing

    A call advances a state of any length by one Runge-Kutta step of `dt`. `size` is the length of
    the states that `start` makes.

    >>> import jax.numpy as jnp, vqc
    >>> print(vqc.models.Lorenz96()(jnp.full(5, 8.0)))  # a fixed point, but an unstable one
    [8. 8. 8. 8. 8.]
    """

    size: int = static(default=40)
    forcing: ArrayLike = 8.0
    dt: ArrayLike = 0.05

    def __call__(self, state: Array) -> Array:
        if jnp.ndim(state) != 1 or len(state) < 4:
            raise InputError(f"Lorenz96 takes 4 or more values, not shape {jnp.shape(state)}.")
        return runge_kutta(self.tendency, state, self.dt)

    def tendency(self, x: Array) -> Array:
        """The state's rate of change."""
        ahead, here, behind, two_behind = neighbours(x, 1, 0, -1, -2)
        rate = (ahead - two_behind) * behind - here + self.forcing
        return jax.lax.optimization_barrier(rate)  # or XLA computes it again for each later stage

    def start(self, key: Array) -> Array:
        """A random state, which reaches the attractor in a hundred steps."""
        return 2 + jax.random.normal(key, (self.size,))


@record
class TwoScaleLorenz96:
    """`Lorenz96`, with a ring of small, fast variables y coupled to it (Lorenz 1996; Wilks 2005).

        dxₖ/dt = (xₖ₊₁ − xₖ₋₂) xₖ₋₁ − xₖ + forcing − (h c / b) Σ yⱼ, over the `fast` y of xₖ

        dyⱼ/dt = c b (yⱼ₋₁ − yⱼ₊₂) yⱼ₊₁ − c yⱼ + (h c / b) xₖ

    h is the `coupling`, c the `speed_ratio` and b the `amplitude_ratio`. The state is the `slow` x,
    and then all the y. A model of x alone lacks the last term of the first equation, which makes
    this a test bed for learning a model's error.

    >>> import jax, vqc
    >>> model = vqc.models.TwoScaleLorenz96(slow=8, fast=32)
    >>> print(model(model.start(jax.random.key(0))).shape)
    (264,)
    """

    slow: int = static(default=8)
    fast: int = static(default=32)
    forcing: ArrayLike = 20.0
    coupling: ArrayLike = 1.0
    speed_ratio: ArrayLike = 10.0
    amplitude_ratio: ArrayLike = 10.0
    dt: ArrayLike = 0.005

    def __call__(self, state: Array) -> Array:
        size = whole(self.slow, "slow", least=4) * (1 + whole(self.fast, "fast"))
        if jnp.shape(state) != (size,):
            raise InputError(f"This model takes {size} values, not shape {jnp.shape(state)}.")
        return runge_kutta(self.tendency, state, self.dt)

    def tendency(self, state: Array) -> Array:
        """The state's rate of change."""
        x, y = jnp.split(state, [self.slow])
        c, b = self.speed_ratio, self.amplitude_ratio
        link = self.coupling * c / b
        slow = Lorenz96(forcing=self.forcing).tendency(x) - link * y.reshape(self.slow, -1).sum(1)
        # The fast ring is the same system, scaled, and running the other way round.
        fast = c / b * Lorenz96(forcing=0.0).tendency(y[::-1] * b)[::-1]
        return jnp.concatenate([slow, fast + link * jnp.repeat(x, self.fast)])

    def _layout(self) -> dict[str, Any]:
        """For a localisation: the fast variables lie about their slow one, which are 1 apart."""
        fast = (np.arange(self.slow * self.fast) + 0.5) / self.fast - 0.5
        return {"coordinates": np.append(np.arange(self.slow), fast), "period": self.slow}

    def start(self, key: Array) -> Array:
        """A random state, which reaches the attractor in a thousand steps."""
        noise = jax.random.normal(key, (self.slow * (1 + self.fast),))
        return jnp.concatenate([4 + noise[: self.slow], noise[self.slow :] / self.amplitude_ratio])
