"""A sum of Matérn kernels of several length scales, which finds the distance only once."""

import functools
import math
import operator

import jax.numpy as jnp
import numpy as np
from jax import Array

from vqc._core.arrays import safe_sqrt
from vqc._core.records import record
from vqc.kernels.base import AnyMatern, Kernel, gap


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
