"""Backgrounds. Each is measured from a fixed `origin`: the nearest point to zero in its range."""

import math
from dataclasses import dataclass, replace
from typing import Any

import jax.numpy as jnp
from jax import Array

from vqc._core.checks import whole
from vqc.costs.special import polynomial
from vqc.errors import InputError
from vqc.minimisers.parameters import Fixed, Positive
from vqc.shapes.base import Parameters, Shape, centres, labelled_parts, value_of

_LOWEST = 0.2  # of the level: the least that a polynomial starts at


def nearest_zero(edges: Any, chosen: Any) -> Array:
    """Find the point nearest to zero, from the first of the chosen bins to the last."""
    if isinstance(edges, tuple):
        raise InputError("This background has one axis. Under a spot, use Polynomial(0).")
    low, high = (jnp.where(chosen, x, jnp.nan) for x in (edges[:-1], edges[1:]))
    return jnp.clip(0, jnp.nanmin(low), jnp.nanmax(high))


def parts_with_origins(shape: Shape) -> list[tuple[Shape, dict[str, str]]]:
    """List the backgrounds in a shape that have an origin, with their parameters' names in it."""
    parts = [(x, own) for x, own in labelled_parts(shape) if "origin" in own]
    return [(x, own) for x, own in parts if isinstance(x, Polynomial | Exponential)]


def measured_from(
    origin: Array, part: Shape, labels: dict[str, str], start: dict[str, Any]
) -> dict[str, Any]:
    """Return the start of the same curve, with another origin for this part."""
    moved: dict[str, Any] = {labels["origin"]: Fixed(origin)}
    guessed = {name: value_of(start[label]) for name, label in labels.items()}
    if isinstance(part, Exponential):
        moved[labels["height"]] = replace(start[labels["height"]], value=part(guessed, origin))
    else:
        *old, centre = guessed.values()
        moved |= dict(zip(labels.values(), _shifted(old, origin - centre), strict=False))
    return start | moved


def _shifted(coefficients: Any, distance: Array) -> list[Any]:
    """Return the coefficients of the same polynomial, about a point so much further on."""
    terms = list(enumerate(coefficients))
    return [sum(math.comb(j, k) * c * distance ** (j - k) for j, c in terms[k:]) for k, _ in terms]


def _least_squares(x: Array, values: Array, weight: Array, degree: int) -> tuple[Array, Array]:
    """Fit a polynomial's coefficients and its curve, by Forsythe's orthogonal polynomials."""
    basis = [(jnp.eye(degree + 1, dtype=x.dtype)[0], jnp.ones_like(x))]

    def along(curve: Array, other: Array) -> Array:
        return jnp.nan_to_num((weight * other) @ curve / ((weight * other) @ other))

    def projected(curve: Array, onto: Any) -> Any:
        shares = [along(curve, other) for _, other in onto]
        return tuple(sum(s * y[k] for s, y in zip(shares, onto, strict=True)) for k in (0, 1))

    for _ in range(degree):
        powers, curve = jnp.roll(basis[-1][0], 1), x * basis[-1][1]
        known = projected(curve, basis[-2:])
        basis.append((powers - known[0], curve - known[1]))
    return projected(values, basis)


def _height(curve: Any, density: Array, weight: Array) -> Array:
    """Fit a curve's height by least squares. It is never under its own error, so is positive."""
    information = jnp.sum(weight * curve**2, where=weight > 0)
    found = jnp.sum(weight * curve * density, where=weight > 0) / information
    return jnp.maximum(found, information**-0.5)


@dataclass(frozen=True)
class Polynomial(Shape):
    """A polynomial background.

        c0 + c1 (x − origin) + c2 (x − origin)² + …

    `origin` is fixed, at the point of the bins fitted that is nearest to zero.

    Args:
        degree: The highest power. With 0 it is a constant, along one axis or two, which is
            positive unless the fit is by least squares.

    >>> import numpy as np, vqc
    >>> fit = vqc.fit(vqc.shapes.Polynomial(1), None, [110, 130, 150, 170], np.arange(5))
    >>> print(f"{fit.parameters['c0']:.0f} + {fit.parameters['c1']:.0f} x")
    100 + 20 x
    """

    degree: int = 1

    is_background = True

    def __post_init__(self) -> None:
        whole(self.degree, "A polynomial's degree", 0)

    @property
    def names(self) -> tuple[str, ...]:
        return (*(f"c{k}" for k in range(self.degree + 1)), *["origin"] * (self.degree > 0))

    def __call__(self, p: Parameters, *places: Array) -> Array:
        total = p[f"c{self.degree}"] + jnp.zeros_like(places[0])
        for k in reversed(range(self.degree)):
            total = total * (places[0] - p["origin"]) + p[f"c{k}"]
        return total

    def average(self, p: Parameters, edges: Any) -> Array:
        """Its mean over each bin."""
        if not self.degree:
            return p["c0"]
        low, high = edges[:-1] - p["origin"], edges[1:] - p["origin"]
        # (bᵏ⁺¹ − aᵏ⁺¹) / (b − a) is written as a sum, which does not cancel.
        total, quotient = p["c0"], jnp.ones_like(low)
        for k in range(1, self.degree + 1):
            quotient = quotient * low + high**k
            total = total + p[f"c{k}"] * (quotient / (k + 1))
        return total

    def guess(self, edges: Any, density: Array, weight: Array) -> dict[str, Any]:
        """Fit it by least squares, and then flatten it as far as is needed to keep it positive."""
        level = _height(1, density, weight)
        if not self.degree:
            return {"c0": Positive(level)}
        used = weight > 0
        origin, x = nearest_zero(edges, used), centres(edges)[0]
        span = jnp.max(jnp.abs(x - origin), where=used, initial=0)
        x = jnp.where(used, (x - origin) / span, 0)
        powers, curve = _least_squares(x, density - level, weight / weight.max(), self.degree)
        share = 1 / jnp.max(-curve / ((1 - _LOWEST) * level), where=used, initial=1)
        start = {f"c{k}": share * c * (1 / span) ** k for k, c in enumerate(powers)}
        return start | {"c0": level + start["c0"], "origin": Fixed(origin)}


@dataclass(frozen=True)
class Exponential(Shape):
    """An exponential background or decay.

        height · exp(−rate · (x − origin))

    The rate may be negative. `origin` is fixed, at the point of the bins fitted that is nearest to
    zero.

    >>> import numpy as np, vqc
    >>> fit = vqc.fit(vqc.shapes.Exponential(), None, [800, 400, 200, 100], np.arange(5))
    >>> print(f"{fit.parameters['rate']:.2f}")  # log 2
    0.69
    """

    names = ("height", "rate", "origin")
    is_background = True

    def __call__(self, p: Parameters, x: Array) -> Array:  # type: ignore[override]
        return p["height"] * jnp.exp(-p["rate"] * (x - p["origin"]))

    def average(self, p: Parameters, edges: Array) -> Array:
        """Its mean over each bin."""
        ends, fall = self(p, edges), p["rate"] * (edges[1:] - edges[:-1])
        slight = jnp.abs(fall) < 0.2  # the difference would cancel, so take tanh's series
        series = polynomial([1 / 2, -1 / 24, 1 / 240, -17 / 40320, 31 / 725760], fall**2)
        steep = (ends[:-1] - ends[1:]) / jnp.where(slight, 1, fall)
        return jnp.where(slight, (ends[:-1] + ends[1:]) * series, steep)

    def guess(self, edges: Any, density: Array, weight: Array) -> dict[str, Any]:
        """Fit a line through the logarithms, in which a peak's tall bins count for little."""
        origin, used = nearest_zero(edges, weight > 0), weight > 0
        x, noise = (
            jnp.where(used, centres(edges)[0] - origin, 0),
            jnp.where(used, weight, 1) ** -0.5,
        )
        level = jnp.maximum(density, noise / 2)
        trust = jnp.where(used, jnp.minimum(level / noise, 5) ** 2, 0)
        offset = x - jnp.sum(trust * x) / jnp.sum(trust)
        rate = jnp.nan_to_num(
            -jnp.sum(trust * offset * jnp.log(level)) / jnp.sum(trust * offset**2)
        )
        height = _height(jnp.exp(-rate * x), density, weight)
        return {"height": Positive(height), "rate": rate, "origin": Fixed(origin)}
