"""The spaces in which a quantity's errors may be Gaussian, and the way back. On the host."""

import math
from dataclasses import dataclass
from typing import Any, ClassVar, Literal

import numpy as np
from numpy.polynomial.hermite_e import hermegauss

TransformName = Literal["none", "log", "sqrt"]
_NODES = 32
_WIDEST = 179.0  # degrees either side, so that the ends of an interval never meet


@dataclass(frozen=True)
class Transform:
    """y, log(y + offset) or √y. Whatever is beyond a bound in that space is at it in y's own."""

    name: TransformName = "none"
    offset: float = 0.0
    lower: float = -math.inf
    upper: float = math.inf

    components: ClassVar[int] = 1

    def forward(self, values: Any, component: int = 0) -> Any:
        if self.name == "none":
            return values
        values = np.maximum(values, 0)
        return np.log(values + self.offset) if self.name == "log" else np.sqrt(values)

    def back(self, latent: np.ndarray) -> np.ndarray:
        """Transform back. That keeps order, so it takes quantiles to quantiles."""
        if self.name == "log":
            latent = np.maximum(np.exp(np.minimum(latent, 300)) - self.offset, 0)
        elif self.name == "sqrt":
            latent = np.maximum(latent, 0) ** 2
        return np.clip(latent, self.lower, self.upper)

    def log_slope(self, values: np.ndarray) -> np.ndarray:
        """The Jacobian, by which densities in different spaces are compared."""
        if self.name == "none":
            return np.zeros_like(values)
        return -np.log(values + self.offset if self.name == "log" else 2 * np.sqrt(values))

    def sides(self, values: np.ndarray) -> np.ndarray:
        """−1 at the lower bound, 1 at the upper, and 0 between."""
        return (values >= self.upper).astype(int) - (values <= self.lower)

    def joined(self, components: np.ndarray) -> tuple[np.ndarray, Any]:
        """One latent value from its components, and the factor on their sd."""
        return components[0], 1.0

    def value_of(self, components: np.ndarray) -> np.ndarray:
        """The value of these components, in its own units."""
        return self.back(self.joined(components)[0])

    def difference(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        return first - second

    def shifted(self, latent: np.ndarray, step: np.ndarray) -> np.ndarray:
        return self.back(latent + step)

    def sd(self, latent: np.ndarray, sd: np.ndarray) -> np.ndarray:
        """The sd in the values' own units of a Gaussian in the transformed space, by quadrature."""
        if self.name == "none" and (self.lower, self.upper) == (-math.inf, math.inf):
            return sd
        nodes, weights = hermegauss(_NODES)
        middle, mean, square = self.back(latent), 0.0, 0.0
        for node, weight in zip(nodes, weights / weights.sum(), strict=True):
            gap = self.back(latent + node * sd) - middle
            mean, square = mean + weight * gap, square + weight * gap**2
        return np.sqrt(np.maximum(square - mean**2, 0))


@dataclass(frozen=True)
class Direction(Transform):
    """An angle as the two components of a vector, whose length makes their errors its own.

    Args:
        turn: A whole turn, in the values' unit.
        start: The least angle that is given back.
    """

    turn: float = 360.0
    start: float = 0.0

    components: ClassVar[int] = 2

    @property
    def _radius(self) -> float:
        return self.turn / (2 * math.pi)

    def forward(self, values: Any, component: int = 0) -> Any:
        return self._radius * (np.sin, np.cos)[component](values / self._radius)

    def back(self, latent: np.ndarray) -> np.ndarray:
        return self.start + (latent - self.start) % self.turn

    def joined(self, components: np.ndarray) -> tuple[np.ndarray, Any]:
        length = np.hypot(*components) / self._radius
        return self._radius * np.arctan2(*components), 1 / np.clip(length, 1e-3, 1)

    def difference(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        return (first - second + self.turn / 2) % self.turn - self.turn / 2

    def shifted(self, latent: np.ndarray, step: np.ndarray) -> np.ndarray:
        widest = _WIDEST * self.turn / 360
        return self.back(latent + np.clip(step, -widest, widest))

    def sd(self, latent: np.ndarray, sd: np.ndarray) -> np.ndarray:
        return np.minimum(sd, self.turn / math.sqrt(12))  # that of a direction wholly unknown
