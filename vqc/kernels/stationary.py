"""Kernels that depend only on the distance between two points."""

import math
from collections.abc import Sequence
from typing import Any, ClassVar, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from vqc._core.arrays import concrete, epsilon
from vqc._core.checks import finite, non_negative, positive
from vqc._core.records import assign, record, static
from vqc.errors import InputError
from vqc.kernels.base import Kernel, gap, squared_gaps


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


KernelName = Literal["gaussian", "matern12", "matern32", "matern52", "soar", "gaspari-cohn"]
BY_NAME: dict[str, type[Stationary]] = {
    "gaussian": Gaussian,
    "matern12": Matern12,
    "matern32": Matern32,
    "matern52": Matern52,
    "soar": SOAR,
    "gaspari-cohn": GaspariCohn,
}
