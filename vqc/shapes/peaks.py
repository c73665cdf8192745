"""Peaks. Each one's `area` is its number of counts, including any beyond the histogram."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.scipy.signal import convolve2d
from jax.scipy.special import erf

from vqc.costs.special import angle, log_student_peak, normal_tail_at
from vqc.errors import InputError
from vqc.minimisers.parameters import Bounded, Positive
from vqc.shapes.base import Parameters, Shape, centres, per_unit, value_of
from vqc.shapes.finding import find_peak

_ROOT_TWO_PI = math.sqrt(2 * math.pi)


def _half_core(reach: Array) -> Array:
    """The integral of exp(−z²/2) from 0 to `reach`."""
    return _ROOT_TWO_PI / 2 * erf(reach / math.sqrt(2))


def _size(curve: Array, density: Array, weight: Array) -> Positive:
    """Fit how much of a curve the density holds, but no less than that amount's own error."""
    curve, used = jnp.where(weight > 0, curve, 0), weight > 0
    found = jnp.sum(curve * density) / jnp.sum(curve**2)
    return Positive(jnp.maximum(found, jnp.sum(weight * curve**2, where=used) ** -0.5))


def _between(z: Array, tails: Array) -> Array:
    """Each bin's share of a peak, from the share beyond each edge, negated from z = 0 on.

    Unlike a cumulative function, this keeps its precision in both tails.
    """
    return jnp.diff(tails) + ((z[:-1] < 0) & (z[1:] >= 0))


def _with_tail(z: Array, normal: Array, start: Array, beyond: Callable[[Array], Array]) -> Array:
    """The integral from z ≥ 0 on, of exp(−z²/2) joined at `start` to another tail.

    Args:
        normal: That of the Gaussian alone.
        beyond: That of the other tail.
    """
    core = normal - (_ROOT_TWO_PI / 2 - _half_core(start))
    return jnp.where(z > start, 0, core) + beyond(jnp.where(z > start, z, start))


class Peak(Shape):
    """A peak, whose first parameters are its size, and its means and widths along the axes."""

    axes = 1


class _Line(Peak):
    def form(self, sd: Array) -> dict[str, Any]:
        """Return the start of all but the area and the mean, for a core like this Gaussian."""
        raise NotImplementedError

    def guess(self, edges: Any, density: Array, weight: Array) -> dict[str, Any]:
        if isinstance(edges, tuple):
            raise InputError(f"{type(self).__name__} has one axis, and these histograms have two.")
        mean, sd = find_peak(edges, density, weight)
        start = {"mean": mean, **self.form(sd)}
        curve = self({"area": 1.0} | {n: value_of(x) for n, x in start.items()}, *centres(edges))
        return {"area": _size(curve, density, weight), **start}


@dataclass(frozen=True)
class Gaussian(_Line):
    """A Gaussian peak of `area` counts.

        area · exp(−z²/2) / (sd √(2π)), with z = (x − mean) / sd

    >>> import numpy as np, vqc
    >>> peak_on_floor = vqc.shapes.Gaussian() + vqc.shapes.Polynomial(0)
    >>> fit = vqc.fit(peak_on_floor, None, [9, 9, 15, 70, 251, 392, 251, 70, 15, 9], np.arange(11))
    >>> print({name: round(float(fit.parameters[name]), 1) for name in ("mean", "sd")})
    {'mean': 5.5, 'sd': 1.0}
    """

    names = ("area", "mean", "sd")

    def __call__(self, p: Parameters, x: Array) -> Array:  # type: ignore[override]
        z = (x - p["mean"]) * (1 / p["sd"])
        return p["area"] / (_ROOT_TWO_PI * p["sd"]) * jnp.exp(-0.5 * z**2)

    def average(self, p: Parameters, edges: Array) -> Array:
        """Its mean over each bin."""
        z = jnp.asarray(edges - p["mean"]) * (1 / p["sd"])
        return p["area"] * per_unit(_between(z, normal_tail_at(z)(z)), edges)

    def form(self, sd: Array) -> dict[str, Any]:
        return {"sd": Positive(sd)}


@dataclass(frozen=True)
class Lorentzian(_Line):
    """A Lorentzian peak, also called Cauchy's or Breit and Wigner's, of `area` counts.

        area / (π · half_width · (1 + z²)), with z = (x − mean) / half_width

    >>> import jax.numpy as jnp, numpy as np, vqc
    >>> p = {"area": np.pi, "mean": 0.0, "half_width": 1.0}
    >>> print(np.array(vqc.shapes.Lorentzian()(p, jnp.array([0.0, 1.0]))).round(3))
    [1.  0.5]
    """

    names = ("area", "mean", "half_width")

    def __call__(self, p: Parameters, x: Array) -> Array:  # type: ignore[override]
        width = p["half_width"]
        return p["area"] * width / math.pi * ((x - p["mean"]) ** 2 + width**2) ** -1

    def average(self, p: Parameters, edges: Array) -> Array:
        """Its mean over each bin."""
        x, width = edges - p["mean"], p["half_width"]
        turn = angle((edges[1:] - edges[:-1]) * width, width**2 + x[:-1] * x[1:])
        return p["area"] / math.pi * per_unit(turn, edges)

    def form(self, sd: Array) -> dict[str, Any]:
        return {"half_width": Positive(0.9 * sd)}


@dataclass(frozen=True)
class StudentT(_Line):
    """A peak with Student's t distribution, of `area` counts.

    It is proportional to (1 + z²/dof)^(−(dof + 1)/2), with z = (x − mean) / scale. A fit's `dof`
    stops at 1,000, where the peak is as good as Gaussian.

    >>> import jax.numpy as jnp, vqc
    >>> p = {"area": 1.0, "mean": 0.0, "scale": 1.0, "dof": 1.0}
    >>> print(f"{vqc.shapes.StudentT()(p, jnp.array(0.0)):.3f}")  # 1/π
    0.318
    """

    names = ("area", "mean", "scale", "dof")

    def __call__(self, p: Parameters, x: Array) -> Array:  # type: ignore[override]
        squares, dof = (x - p["mean"]) ** 2 * (1 / (p["dof"] * p["scale"] ** 2)), p["dof"]
        height = p["area"] / p["scale"] * jnp.exp(log_student_peak(dof))
        return height * jnp.exp(-(dof + 1) / 2 * jnp.log(1 + squares))

    def form(self, sd: Array) -> dict[str, Any]:
        return {"scale": Positive(0.95 * sd), "dof": Bounded(4.0, 0.1, 1000.0)}


@dataclass(frozen=True)
class Huber(_Line):
    """Huber's density: a Gaussian peak with exponential tails.

    It is Gaussian from `left` sds below the mean to `right` sds above. The other parameters are
    `area`, `mean` and `sd`. Minus its logarithm is the penalty `vqc.Huber(left, right)`.

    >>> import jax.numpy as jnp, vqc
    >>> p = {"area": 1.0, "mean": 0.0, "sd": 1.0, "left": 1.0, "right": 2.0}
    >>> near, far = vqc.shapes.Huber()(p, jnp.array([3.0, 4.0]))
    >>> print(f"{jnp.log(near / far):.2f}")
    2.00
    """

    names = ("area", "mean", "sd", "left", "right")

    def __call__(self, p: Parameters, x: Array) -> Array:  # type: ignore[override]
        z = (x - p["mean"]) * (1 / p["sd"])
        core = jnp.where(z < -p["left"], -p["left"], jnp.where(z > p["right"], p["right"], z))
        return p["area"] / (p["sd"] * self._whole(p)) * jnp.exp(core * (core / 2 - z))

    def average(self, p: Parameters, edges: Array) -> Array:
        """Its mean over each bin."""
        z = jnp.asarray(edges - p["mean"]) * (1 / p["sd"])
        sign = jnp.where(z < 0, -1, 1)
        normal = -sign * _ROOT_TWO_PI * normal_tail_at(z)(z)
        left, right = (
            _with_tail(sign * z, normal, c, lambda t, c=c: jnp.exp(c * (c / 2 - t)) / c)  # type: ignore[misc]
            for c in (p["left"], p["right"])
        )
        tails = jnp.where(z < 0, left, -right) * (1 / self._whole(p))
        return p["area"] * per_unit(_between(z, tails), edges)

    def _whole(self, p: Parameters) -> Any:
        return sum(_half_core(c) + jnp.exp(-(c**2) / 2) / c for c in (p["left"], p["right"]))

    def form(self, sd: Array) -> dict[str, Any]:
        threshold = Bounded(1.2, 0.1, 10.0)
        return {"sd": Positive(sd), "left": threshold, "right": threshold}


@dataclass(frozen=True)
class CrystalBall(_Line):
    """The Crystal Ball function: a Gaussian peak with a power-law tail on one side.

    The tail begins `alpha` sds from the mean, and falls as the power `n`. The other parameters are
    `area`, `mean` and `sd`.

    Args:
        tail: "low" for a tail below the mean, or "high" for one above.

    >>> import jax.numpy as jnp, vqc
    >>> p = {"area": 1.0, "mean": 0.0, "sd": 1.0, "alpha": 1.0, "n": 3.0}
    >>> below, above = vqc.shapes.CrystalBall()(p, jnp.array([-5.0, 5.0]))
    >>> print(below > 1000 * above)
    True
    """

    tail: str = "low"

    names = ("area", "mean", "sd", "alpha", "n")

    def __post_init__(self) -> None:
        if self.tail not in ("low", "high"):
            raise InputError(f"A Crystal Ball's tail is 'low' or 'high', not {self.tail!r}.")

    def __call__(self, p: Parameters, x: Array) -> Array:  # type: ignore[override]
        z = (x - p["mean"]) * ((-1 if self.tail == "low" else 1) / p["sd"])
        alpha, n = p["alpha"], p["n"]
        core = jnp.where(z > alpha, alpha, z)
        power = n * jnp.log(1 + (alpha / n) * (z - core))
        return p["area"] / (p["sd"] * self._whole(p)) * jnp.exp(-0.5 * core**2 - power)

    def average(self, p: Parameters, edges: Array) -> Array:
        """Its mean over each bin."""
        order = -1 if self.tail == "low" else 1  # mirrored, so that the tail is the upper one
        z = jnp.asarray(edges[::order] - p["mean"]) * (order / p["sd"])
        normal = _ROOT_TWO_PI * normal_tail_at(z)(z)
        upper = _with_tail(z, -normal, p["alpha"], lambda t: self._beyond(p, t))
        tails = jnp.where(z < 0, normal, -upper) * (1 / self._whole(p))
        return p["area"] * per_unit(_between(z, tails)[::order], edges)

    def _beyond(self, p: Parameters, z: Array) -> Array:
        """The integral of the power law from z on."""
        alpha, n = p["alpha"], p["n"]
        power = (n - 1) * jnp.log(1 + (alpha / n) * (z - alpha))
        return n / (n - 1) / alpha * jnp.exp(-(alpha**2) / 2 - power)

    def _whole(self, p: Parameters) -> Array:
        return _ROOT_TWO_PI / 2 + _half_core(p["alpha"]) + self._beyond(p, p["alpha"])

    def form(self, sd: Array) -> dict[str, Any]:
        return {
            "sd": Positive(sd),
            "alpha": Bounded(1.2, 0.1, 10.0),
            "n": Bounded(3.0, 1.01, 200.0),
        }


@dataclass(frozen=True)
class Gaussian2D(Peak):
    """A Gaussian spot of `volume` counts, for histograms with two axes.

    Its other parameters are `mean_x`, `mean_y`, `sd_x`, `sd_y` and `correlation`.

    >>> import vqc
    >>> p = {"volume": 100.0, "mean_x": 0.0, "mean_y": 0.0, "sd_x": 1.0, "sd_y": 1.0}
    >>> print(f"{vqc.shapes.Gaussian2D()(p | {'correlation': 0.0}, 0.0, 0.0):.2f}")  # 100 / 2π
    15.92
    """

    names = ("volume", "mean_x", "mean_y", "sd_x", "sd_y", "correlation")
    axes = 2

    def __call__(self, p: Parameters, x: Array, y: Array) -> Array:  # type: ignore[override]
        u, v = (x - p["mean_x"]) * (1 / p["sd_x"]), (y - p["mean_y"]) * (1 / p["sd_y"])
        rest = 1 - p["correlation"] ** 2
        height = p["volume"] / (2 * math.pi * p["sd_x"] * p["sd_y"] * jnp.sqrt(rest))
        return height * jnp.exp((p["correlation"] * u * v - (u**2 + v**2) / 2) * (1 / rest))

    def guess(self, edges: Any, density: Array, weight: Array) -> dict[str, Any]:
        """Guess it from a strip along each axis, through the brightest patch."""
        if not isinstance(edges, tuple):
            raise InputError("Gaussian2D has two axes, so `edges` must be a pair.")
        bell = jnp.array([1, 2, 1], density.dtype)
        smooth = convolve2d(jnp.pad(density, 1), jnp.outer(bell, bell), "valid")
        brightest = jnp.unravel_index(jnp.argmax(smooth), smooth.shape)
        variance = jnp.where(weight > 0, 1 / jnp.where(weight > 0, weight, 1), 0)
        start: dict[str, Any] = {"correlation": Bounded(0.0, -0.999, 0.999)}
        for axis, name in enumerate("xy"):
            near = jnp.abs(jnp.arange(smooth.shape[1 - axis]) - brightest[1 - axis]) <= 1
            strip, noise = (
                jnp.sum(x, 1 - axis, where=jnp.expand_dims(near, axis)) for x in (density, variance)
            )
            mean, sd = find_peak(edges[axis], strip, jnp.where(noise > 0, 1 / noise, 0))
            start |= {f"mean_{name}": mean, f"sd_{name}": Positive(sd)}
        curve = self({"volume": 1.0} | {n: value_of(x) for n, x in start.items()}, *centres(edges))
        return {"volume": _size(curve, density, weight), **start}
