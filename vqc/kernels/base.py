"""Covariance functions. Each is written for one pair of points, and the library maps it."""

import operator
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from vqc._core.arrays import is_tracing, precise
from vqc._core.checks import non_negative
from vqc._core.compiling.jit import compiled
from vqc._core.records import assign, record, static
from vqc.errors import InputError
from vqc.spatial.points import centred


class Kernel:
    """The base class of kernels: covariance functions of two points.

    Kernels combine with `+` and `*`. To write one, give `__call__(a, b)` for one pair of points,
    and register the class as a pytree. It must be positive semi-definite.

    >>> import jax, jax.numpy as jnp, vqc
    >>> from dataclasses import dataclass
    >>> @jax.tree_util.register_dataclass
    ... @dataclass(frozen=True)
    ... class Cauchy(vqc.kernels.Kernel):
    ...     length_scale: float
    ...     def __call__(self, a, b):
    ...         return 1 / (1 + jnp.sum((a - b) ** 2) / self.length_scale**2)
    >>> print(Cauchy(2.0).matrix([0.0], [0.0, 2.0]))
    [[1.  0.5]]
    """

    __array_ufunc__: ClassVar[None] = None

    def __call__(self, a: Array, b: Array) -> Array:
        """The covariance of two points, each a vector of coordinates."""
        raise TypeError(f"{type(self).__name__} must define __call__(a, b).")

    @precise
    def matrix(self, rows: ArrayLike, columns: ArrayLike) -> Array:
        """The covariances between two sets of points, each of shape (count, coordinates)."""
        _, first, second = centred(self.shortest_lengths, rows, columns)
        return _in_one_program(_matrix)(self, first, second)

    @precise
    def variance(self, points: ArrayLike) -> Array:
        """The variance at each of these points, of shape (count, coordinates)."""
        return _in_one_program(_variance)(self, centred(self.shortest_lengths, points)[1])

    @property
    def labels(self) -> tuple[int, ...]:
        """The coordinates that are labels, between whose values nothing can be interpolated."""
        return ()

    def shortest_lengths(self, dimensions: int) -> np.ndarray | None:
        """The shortest length scale along each axis, or None unless only differences matter.

        It is infinite for an axis that is not used, zero for labels, and NaN while traced. With it,
        float32 can take large coordinates, such as Unix times, from a nearby origin.
        """
        return None

    def scaled(self, points: Array) -> Array:
        """Coordinates in which nearer means more correlated, for neighbour searches."""
        return points

    def bound(self, rows: Array, columns: Array) -> Array:
        """A ceiling on |covariance| between tiles of points, each (tiles, points, coordinates).

        Tiles that are out of each other's reach are skipped in large sums.
        """
        return jnp.full((len(rows), len(columns)), jnp.inf)

    def __add__(self, other: "Kernel") -> "Kernel":
        return (
            Combination(operator.add, self, other) if isinstance(other, Kernel) else NotImplemented
        )

    def __mul__(self, other: "Kernel | ArrayLike") -> "Kernel":
        if not isinstance(other, Kernel):
            other = Constant(other)
        return Combination(operator.mul, self, other)

    __rmul__ = __mul__


def _matrix(kernel: Kernel, rows: Array, columns: Array) -> Array:
    # With the points on the last axis, the loop over them vectorises.
    return jax.vmap(jax.vmap(kernel, (None, 1)), (1, None))(rows.T, columns.T)


def _variance(kernel: Kernel, points: Array) -> Array:
    return jax.vmap(lambda point: kernel(point, point))(points)


def _in_one_program(function: Callable[..., Array]) -> Callable[..., Array]:
    """Compile it, unless it is part of a program already. Each operation would compile alone."""
    return function if is_tracing() else compiled(function)


def require_kernel(kernel: Any) -> Kernel:
    if not isinstance(kernel, Kernel):
        raise InputError(f"Give a kernel, such as vqc.kernels.Matern32(100.0), not {kernel!r:.60}.")
    return kernel


def squared_gaps(rows: Array, columns: Array) -> Array:
    """The squared distances between the bounding boxes of two sets of tiles."""
    ahead = rows.min(axis=1)[:, None] - columns.max(axis=1)[None]
    behind = columns.min(axis=1)[None] - rows.max(axis=1)[:, None]
    return ((ahead.clip(0) + behind.clip(0)) ** 2).sum(axis=-1)


@jax.custom_jvp
def gap(a: Array, b: Array, inverse: Array) -> Array:
    """The difference between two coordinates, in length scales."""
    return (a - b) * inverse


@gap.defjvp
def _gap_jvp(primals: tuple[Array, ...], changes: tuple[Array, ...]) -> tuple[Array, Array]:
    # With a term for each point, and none for the pair, a matrix's gradient takes half the time.
    (a, b, inverse), (da, db, change) = primals, changes
    return gap(*primals), (da * inverse + a * change) - (db * inverse + b * change)


@record
class Constant(Kernel):
    """The same covariance between all points: an unknown offset, or a factor in a product.

    Args:
        value: The covariance, which is the offset's variance.

    >>> import vqc
    >>> kernel = vqc.kernels.Gaussian(1.0) + vqc.kernels.Constant(4.0)
    >>> print(kernel.matrix([0.0], [0.0, 1000.0]))
    [[5. 4.]]
    """

    value: Array

    def __init__(self, value: ArrayLike) -> None:
        assign(self, value=non_negative(value, "A kernel's factor"))

    def __call__(self, a: Array, b: Array) -> Array:
        return self.value

    def shortest_lengths(self, dimensions: int) -> np.ndarray | None:
        return np.full(dimensions, np.inf)

    def scaled(self, points: Array) -> Array:
        return points[:, :0]

    def bound(self, rows: Array, columns: Array) -> Array:
        return jnp.full((len(rows), len(columns)), self.value)


@record
class Combination(Kernel):
    """The sum or the product of two kernels."""

    combine: Callable[[Array, Array], Array] = static()
    left: Kernel
    right: Kernel

    def __call__(self, a: Array, b: Array) -> Array:
        return self.combine(self.left(a, b), self.right(a, b))

    @property
    def labels(self) -> tuple[int, ...]:
        return self.left.labels + self.right.labels

    def shortest_lengths(self, dimensions: int) -> np.ndarray | None:
        left, right = (part.shortest_lengths(dimensions) for part in (self.left, self.right))
        if left is None or right is None:
            return None
        return np.where((left == 0) | (right == 0), 0, np.minimum(left, right))

    def scaled(self, points: Array) -> Array:
        return jnp.concatenate([self.left.scaled(points), self.right.scaled(points)], axis=1)

    def bound(self, rows: Array, columns: Array) -> Array:
        return self.combine(self.left.bound(rows, columns), self.right.bound(rows, columns))
