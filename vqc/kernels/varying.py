"""Kernels for networks: a changing sd, stations' own effects, a fading memory, several scales."""

import functools
import math
import operator

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from vqc._core.arrays import safe_sqrt
from vqc._core.checks import non_negative, positive
from vqc._core.records import assign, record, static
from vqc.errors import InputError
from vqc.kernels.base import Kernel, gap, squared_gaps
from vqc.kernels.stationary import AnyMatern, Matern12
from vqc.spatial.points import as_points

_SCREENING = 2.0  # with much more, a tuning loses sight of each station's own history


@record
class Modulated(Kernel):
    """A kernel whose sd changes smoothly across the map.

        k(a, b) = f(a) f(b) kernel(a, b)

    log f is a mean of the logs of the factors at some nodes, weighted by their distance.

    Args:
        kernel: The kernel to modulate.
        nodes: Of shape (count, coordinates), for the first coordinates of the points.
        factors: The factor on the kernel's sd at each node.
        width: The width of the Gaussian weights: about half the nodes' spacing.

    >>> import numpy as np
    >>> from vqc.kernels import Gaussian, Modulated
    >>> kernel = Modulated(Gaussian(1.0), nodes=[0.0, 10.0], factors=[1.0, 3.0], width=2.0)
    >>> print(np.array(kernel.variance([0.0, 5.0, 10.0])).round(2))
    [1. 3. 9.]
    """

    kernel: Kernel
    nodes: Array
    factors: Array
    width: Array

    def __init__(
        self, kernel: Kernel, nodes: ArrayLike, factors: ArrayLike, width: ArrayLike
    ) -> None:
        nodes, factors = as_points(nodes), positive(factors, "factors")
        if factors.shape != (len(nodes),):
            raise InputError(
                f"There are {len(nodes)} nodes, but factors has shape {factors.shape}."
            )
        assign(self, kernel=kernel, nodes=nodes, factors=factors, width=positive(width, "width"))

    def __call__(self, a: Array, b: Array) -> Array:
        one, other = (modulation(self.nodes, self.factors, self.width, x[None])[0] for x in (a, b))
        return one * other * self.kernel(a, b)

    @property
    def labels(self) -> tuple[int, ...]:
        return self.kernel.labels

    def scaled(self, points: Array) -> Array:
        return self.kernel.scaled(points)

    def bound(self, rows: Array, columns: Array) -> Array:
        return jnp.max(self.factors) ** 2 * self.kernel.bound(rows, columns)


def modulation(nodes: Array, factors: Array, width: Array, points: Array) -> Array:
    """`Modulated`'s f at each of the points. With NumPy's `factors`, it stays on the host."""
    numpy = factors.__array_namespace__()
    squared = sum((points[:, i, None] - nodes[None, :, i]) ** 2 for i in range(nodes.shape[1]))
    weights = numpy.exp((numpy.min(squared, axis=1, keepdims=True) - squared) / (2 * width**2))
    return numpy.exp(weights @ numpy.log(factors) / weights.sum(axis=1))


@record
class SameLabel(Kernel):
    """An offset that all points with the same label share, such as a station's own bias.

        k = sd² if the labels are equal, and otherwise 0

    Args:
        sd: The sd of the offsets.
        axis: The coordinate that holds the labels, which are whole numbers. A point whose label is
            negative has no offset.

    >>> import vqc
    >>> print(vqc.kernels.SameLabel(2.0, axis=0).matrix([7.0], [7.0, 8.0]))
    [[4. 0.]]
    """

    sd: Array
    axis: int = static()

    def __init__(self, sd: ArrayLike, axis: int) -> None:
        assign(self, sd=non_negative(sd, "sd"), axis=axis)

    def __call__(self, a: Array, b: Array) -> Array:
        if not -len(a) <= self.axis < len(a):
            raise InputError(f"The kernel uses axis {self.axis}; points have {len(a)} coordinates.")
        return jnp.where((a[self.axis] == b[self.axis]) & (a[self.axis] >= 0), self.sd**2, 0)

    @property
    def labels(self) -> tuple[int, ...]:
        return (self.axis,)

    def shortest_lengths(self, dimensions: int) -> np.ndarray | None:
        return np.where(np.arange(dimensions) == self.axis % dimensions, 0, np.inf)

    def scaled(self, points: Array) -> Array:
        return points[:, :0]

    def bound(self, rows: Array, columns: Array) -> Array:
        labels = jax.tree.map(lambda tiles: tiles[..., self.axis, None], (rows, columns))
        return jnp.where(squared_gaps(*labels) > 0, 0, self.sd**2)


class Fading(Matern12):
    """The exponential kernel, for time.

    The nearest times screen off all the others, so a neighbour search spends less on time, and more
    on other places.
    """

    def scaled(self, points: Array) -> Array:
        return _SCREENING * super().scaled(points)

    def bound(self, rows: Array, columns: Array) -> Array:
        return super().bound(rows / _SCREENING, columns / _SCREENING)


@record
class Scales(Kernel):
    """Σ scale × its factors. Each scale has one length, and they all use the same axes.

    It equals that sum of products, whose gradient takes half as long again to compile and to run.
    """

    scales: tuple[AnyMatern, ...]
    factors: tuple[tuple[Kernel, ...], ...]

    def __call__(self, a: Array, b: Array) -> Array:
        axes, one = self.scales[0].axes or range(len(a)), jnp.ones((), a.dtype)
        distance = safe_sqrt(jnp.asarray(sum(gap(a[i], b[i], one) ** 2 for i in axes)))
        terms = (
            scale.sd**2
            * scale.correlation(distance * (1 / scale.length_scale))
            * math.prod(factor(a, b) for factor in factors)
            for scale, factors in zip(self.scales, self.factors, strict=True)
        )
        return functools.reduce(operator.add, terms)

    @property
    def labels(self) -> tuple[int, ...]:
        return self.spelt_out().labels

    def shortest_lengths(self, dimensions: int) -> np.ndarray | None:
        return self.spelt_out().shortest_lengths(dimensions)

    def scaled(self, points: Array) -> Array:
        return self.spelt_out().scaled(points)

    def bound(self, rows: Array, columns: Array) -> Array:
        return self.spelt_out().bound(rows, columns)

    def spelt_out(self) -> Kernel:
        pairs = zip(self.scales, self.factors, strict=True)
        return functools.reduce(operator.add, (math.prod(own, start=scale) for scale, own in pairs))
