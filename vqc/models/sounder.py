"""A toy infrared sounder."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from vqc._core.arrays import precise
from vqc._core.checks import whole
from vqc._core.records import record, static
from vqc.errors import InputError

_REFERENCE = 250.0  # K; radiance goes as the fourth power of temperature over this


@record
class Sounder:
    """A toy satellite sounder: the operator from a column to its brightness temperatures.

    The column is clear, and absorbs by a well-mixed gas and by water vapour. A state has the
    temperature (K) at each level, from the top down, and then the logarithm of each level's
    humidity over the climate's. The surface is as warm as the lowest level.

    Args:
        levels: The number of levels.
        temperature: The number of channels that sense temperature.
        window: The number that see the surface.
        water_vapour: The number that sense humidity.

    >>> import jax.numpy as jnp, vqc
    >>> sounder = vqc.models.Sounder()
    >>> isothermal = jnp.concatenate([jnp.full(20, 250.0), jnp.zeros(20)])
    >>> print(f"{sounder(isothermal).min():.1f} to {sounder(isothermal).max():.1f} K")
    250.0 to 250.0 K
    """

    levels: int = static(default=20)
    temperature: int = static(default=20)
    window: int = static(default=8)
    water_vapour: int = static(default=12)

    def __post_init__(self) -> None:
        whole(self.levels, "levels", least=2)
        for name in ("temperature", "window", "water_vapour"):
            whole(getattr(self, name), name, least=0)

    @precise
    def __call__(self, state: Array) -> Array:
        """The brightness temperatures of one column, or of any number along the first axes."""
        if jnp.shape(state)[-1:] != (2 * self.levels,):
            raise InputError(f"A state has {2 * self.levels} values, not shape {jnp.shape(state)}.")
        with jax.numpy_rank_promotion("allow"):
            temperature, humidity = jnp.split(state, 2, axis=-1)
            p = self.pressure
            dry, wet = self._absorption()
            above = np.triu(np.ones((self.levels, self.levels - 1))) * (4 * p**3 / len(p))[:, None]
            clear = np.exp(-np.outer(dry, ((p[1:] + p[:-1]) / 2) ** 2))
            above, clear, wet = (x.astype(state.dtype) for x in (above, clear, wet))
            path = jnp.exp(humidity) @ above
            transmittance = clear * jnp.exp(-wet[:, None] * path[..., None, :])
            emitted = (temperature / _REFERENCE) ** 4
            added = jnp.einsum("...cl,...l->...c", transmittance, jnp.diff(emitted))
            return _REFERENCE * jnp.sqrt(jnp.sqrt(emitted[..., :1] + added))

    @property
    def pressure(self) -> np.ndarray:
        """The pressure of each level, as a share of the surface's."""
        return (np.arange(self.levels) + 0.5) / self.levels

    @property
    def kinds(self) -> np.ndarray:
        """The kind of each channel."""
        counts = [self.temperature, self.window, self.water_vapour]
        return np.repeat(["temperature", "window", "water vapour"], counts)

    def climate(self) -> Array:
        """A typical state, to use as a background."""
        temperature = np.maximum(290 * self.pressure**0.19, 215)
        return jnp.asarray(np.concatenate([temperature, np.zeros(self.levels)]))

    def background_covariance(self) -> Array:
        """Errors of 1 K and of 25% in humidity, correlated over about 150 hPa."""
        distance = np.abs(np.subtract.outer(self.pressure, self.pressure)) / 0.08
        return jnp.asarray(np.kron(np.diag([1.0, 0.25**2]), (1 + distance) * np.exp(-distance)))

    def observation_covariance(self) -> Array:
        """Instrument noise, plus errors that channels of a kind share: most for water vapour."""
        kind = np.unique(self.kinds, return_inverse=True)[1]
        scales = {"temperature": (0.3, 0.1), "window": (0.15, 0.35), "water vapour": (0.06, 0.9)}
        noise, shared = np.array([scales[name] for name in self.kinds]).T
        place = np.arange(len(kind)) / np.bincount(kind)[kind]
        distance = 2 * np.abs(np.subtract.outer(place, place))
        correlation = np.equal.outer(kind, kind) * (1 + distance) * np.exp(-distance)
        return jnp.asarray(np.diag(noise**2) + np.outer(shared, shared) * correlation)

    def _absorption(self) -> tuple[np.ndarray, np.ndarray]:
        """The whole column's optical depth in each channel, from the dry gas and from water."""
        dry = [np.linspace(0.1, 0.9, self.temperature) ** -2, np.full(self.window, 0.05)]
        wet = [np.full(self.temperature, 0.02), np.linspace(0.1, 0.5, self.window)]
        dry.append(np.full(self.water_vapour, 0.1))
        wet.append(np.linspace(0.85, 0.35, self.water_vapour) ** -4)
        return np.concatenate(dry), np.concatenate(wet)
