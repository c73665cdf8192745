"""Covariance functions. Each is written for one pair of points, and the library maps it."""

import math
import operator
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from vqc._core.arrays import concrete, epsilon, is_tracing, precise
from vqc._core.checks import finite, non_negative, positive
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
class Stationary(Kernel):
    """sd² times a correlation that depends on r, the distance in length scales.

    Args:
        length_scale: One number, or one for each coordinate used.
        sd: The standard deviation at any point.
        axes: The coordinates to use; all by default.
    """

    length_scale: Array
    sd: Array
    axes: tuple[int, ...] | None = static()

    curvature: ClassVar[float]  # the correlation is 1 − curvature · r² near zero

    def __init_subclass__(cls) -> None:
        record(cls)

    def __init__(
        self,
        length_scale: ArrayLike | Sequence[float],
        sd: ArrayLike = 1.0,
        axes: int | Sequence[int] | None = None,
    ) -> None:
        assign(
            self,
            length_scale=positive(length_scale, "length_scale"),
            sd=non_negative(sd, "sd"),
            axes=None if axes is None else (axes,) if isinstance(axes, int) else tuple(axes),
        )

    def __call__(self, a: Array, b: Array) -> Array:
        squared = sum(gap(a[i], b[i], inverse) ** 2 for i, inverse in self._inverses(a.shape[0]))
        return self.sd**2 * self.of_squared_distance(jnp.asarray(squared))

    def of_squared_distance(self, squared: Array) -> Array:
        # The square root has no derivative at zero, and rounding swamps the second one nearby.
        apart = squared > (epsilon(squared) if self.curvature else 0)
        far = self.correlation(jnp.sqrt(jnp.where(apart, squared, 1)))
        return jnp.where(apart, far, 1 - self.curvature * squared)

    def correlation(self, r: Array) -> Array:
        raise TypeError(f"{type(self).__name__} must define correlation(r).")

    def shortest_lengths(self, dimensions: int) -> np.ndarray | None:
        axes = list(range(dimensions) if self.axes is None else self.axes)
        own, lengths = concrete(self.length_scale), np.full(dimensions, np.inf)
        valid = all(-dimensions <= axis < dimensions for axis in axes)
        if not valid or type(self).__call__ is not Stationary.__call__:
            return None
        lengths[axes] = (
            np.nan if own is None else own.ravel() if own.size == len(axes) else own.min()
        )
        return lengths

    def scaled(self, points: Array) -> Array:
        columns = [points[:, i] * inverse for i, inverse in self._inverses(points.shape[1])]
        return jnp.stack(columns, axis=1)

    def bound(self, rows: Array, columns: Array) -> Array:
        gaps = squared_gaps(jax.vmap(self.scaled)(rows), jax.vmap(self.scaled)(columns))
        return self.sd**2 * self.of_squared_distance(gaps)

    def _inverses(self, dimensions: int) -> list[tuple[int, Array]]:
        axes = range(dimensions) if self.axes is None else self.axes
        if not all(-dimensions <= axis < dimensions for axis in axes):
            raise InputError(f"The kernel uses axes {axes}; points have {dimensions} coordinates.")
        if self.length_scale.size not in (1, len(axes)):
            raise InputError(
                f"The kernel has {self.length_scale.size} length scales for {len(axes)} axes."
            )
        inverses = jnp.broadcast_to(1 / self.length_scale, len(axes))
        return [(axis, inverses[k]) for k, axis in enumerate(axes)]


class Gaussian(Stationary):
    """The Gaussian, or squared-exponential, kernel. Its fields are infinitely smooth.

        k = sd² exp(−r²/2), with r the distance over `length_scale`

    Args:
        length_scale: One number, or one for each coordinate used.
        sd: The standard deviation at any point.
        axes: The coordinates of the points to use. By default, all.

    >>> import numpy as np, vqc
    >>> kernel = vqc.kernels.Gaussian(length_scale=50.0, sd=2.0)
    >>> print(np.array(kernel.matrix([[0, 0]], [[0, 0], [30, 40]])).round(3))
    [[4.    2.426]]
    """

    def of_squared_distance(self, squared: Array) -> Array:
        return jnp.exp(-squared / 2)


class Matern12(Stationary):
    """The Matérn kernel of smoothness 1/2, or exponential kernel. Its fields are rough.

        k = sd² exp(−r), with r the distance over `length_scale`

    Args:
        length_scale: One number, or one for each coordinate used.
        sd: The standard deviation at any point.
        axes: The coordinates of the points to use. By default, all.

    >>> import vqc
    >>> print(f"{vqc.kernels.Matern12(100.0).matrix([0.0], [100.0])[0, 0]:.3f}")  # 1/e
    0.368
    """

    curvature = 0.0  # it has a cusp

    def correlation(self, r: Array) -> Array:
        return jnp.exp(-r)


class Matern32(Stationary):
    """The Matérn kernel of smoothness 3/2. Its fields have one derivative.

        k = sd² (1 + √3 r) exp(−√3 r), with r the distance over `length_scale`

    It is the default of `vqc tune`. For the family, see Rasmussen and Williams (2006).

    Args:
        length_scale: One number, or one for each coordinate used.
        sd: The standard deviation at any point.
        axes: The coordinates of the points to use. By default, all.

    >>> import vqc
    >>> print(f"{vqc.kernels.Matern32(100.0).matrix([0.0], [100.0])[0, 0]:.3f}")
    0.483
    """

    curvature = 3 / 2

    def correlation(self, r: Array) -> Array:
        r = math.sqrt(3) * r
        return (1 + r) * jnp.exp(-r)


class Matern52(Stationary):
    """The Matérn kernel of smoothness 5/2. Its fields have two derivatives.

        k = sd² (1 + √5 r + 5r²/3) exp(−√5 r), with r the distance over `length_scale`

    Args:
        length_scale: One number, or one for each coordinate used.
        sd: The standard deviation at any point.
        axes: The coordinates of the points to use. By default, all.

    >>> import vqc
    >>> print(f"{vqc.kernels.Matern52(100.0).matrix([0.0], [100.0])[0, 0]:.3f}")
    0.524
    """

    curvature = 5 / 6

    def correlation(self, r: Array) -> Array:
        r = math.sqrt(5) * r
        return (1 + r + r**2 / 3) * jnp.exp(-r)


class AnyMatern(Stationary):
    """`Matern12`, `Matern32` or `Matern52`, by a `smoothness` that is data: they compile as one."""

    smoothness: Array

    curvature = 0.0

    def __init__(self, smoothness: ArrayLike, *stationary: Any) -> None:
        super().__init__(*stationary)
        assign(self, smoothness=finite(smoothness, "smoothness"))

    def correlation(self, r: Array) -> Array:
        r = jnp.sqrt(2 * self.smoothness) * r
        return (1 + r * (self.smoothness > 1) + r**2 * (self.smoothness > 2) / 3) * jnp.exp(-r)


class SOAR(Stationary):
    """The second-order autoregressive kernel, long used for background errors.

        k = sd² (1 + r) exp(−r), with r the distance over `length_scale`

    Args:
        length_scale: One number, or one for each coordinate used.
        sd: The standard deviation at any point.
        axes: The coordinates of the points to use. By default, all.

    >>> import vqc
    >>> print(f"{vqc.kernels.SOAR(100.0).matrix([0.0], [100.0])[0, 0]:.3f}")  # 2/e
    0.736
    """

    curvature = 1 / 2

    def correlation(self, r: Array) -> Array:
        return (1 + r) * jnp.exp(-r)


class GaspariCohn(Stationary):
    """Gaspari and Cohn's (1999) kernel, which is zero from twice its length scale.

    It is a fifth-order piecewise function (their eq. 4.10) that looks like a Gaussian, and is the
    usual choice for localisation. It is valid in up to three dimensions.

    Args:
        length_scale: One number, or one for each coordinate used.
        sd: The standard deviation at any point.
        axes: The coordinates of the points to use. By default, all.

    >>> import numpy as np, vqc
    >>> kernel = vqc.kernels.GaspariCohn(100.0)
    >>> print(np.array(kernel.matrix([0.0], [100.0, 250.0])).round(3))  # 5/24
    [[0.208 0.   ]]
    """

    curvature = 5 / 3

    def correlation(self, r: Array) -> Array:
        near = 1 + r**2 * (-5 / 3 + r * (5 / 8 + r * (1 / 2 - r / 4)))
        s = jnp.clip(r, 1, 2)
        far = (2 - s) ** 4 * (s**2 + 2 * s - 1 / 2) / (12 * s)
        return jnp.where(r <= 1, near, far)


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


KernelName = Literal["gaussian", "matern12", "matern32", "matern52", "soar", "gaspari-cohn"]
BY_NAME: dict[str, type[Stationary]] = {
    "gaussian": Gaussian,
    "matern12": Matern12,
    "matern32": Matern32,
    "matern52": Matern52,
    "soar": SOAR,
    "gaspari-cohn": GaspariCohn,
}
