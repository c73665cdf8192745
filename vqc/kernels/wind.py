"""The covariance of winds, derived by autodiff from a stream function and a velocity potential."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from vqc._core.arrays import concrete, is_traced, on_device, on_host
from vqc._core.checks import finite, non_negative, positive, require_resolved
from vqc._core.records import assign, record
from vqc.errors import InputError
from vqc.kernels.base import Kernel
from vqc.kernels.stationary import Matern12
from vqc.spatial.points import as_points
from vqc.spatial.sphere import east_and_north

# A wind point is an event (position, height, time), its source, and a direction (east, north).
TIME, SOURCE, DIRECTION = -4, -3, slice(-2, None)


def wind_points(
    positions: ArrayLike, heights: ArrayLike = 0.0, times: ArrayLike = 0.0, sources: ArrayLike = 0
) -> Array:
    """Make the points that `Wind` and `SharedError` take: two for each report, u and then v.

    Their order matches `winds.ravel()`, for winds of shape (reports, 2).

    Args:
        positions: In km: (east, north) on a plane, or three coordinates from `on_sphere`.
        heights: One number, or one for each report, in the unit of the kernel's vertical scale.
        times: In seconds, from a moment near the middle of the reports.
        sources: A number for each report's aircraft, for `SharedError`.

    >>> import vqc
    >>> print(len(vqc.kernels.wind_points([[0, 0], [80, 10]], heights=9000, times=[0, 600])))
    4
    """
    given = {"positions": positions, "heights": heights, "times": times, "sources": sources}
    place, *rest = (finite(value, name) for name, value in given.items())
    if place.ndim != 2 or place.shape[1] not in (2, 3):
        raise InputError(f"positions must have shape (reports, 2 or 3), not {place.shape}.")
    if any(column.shape not in ((), place.shape[:1]) for column in rest):
        raise InputError(f"heights, times and sources each need one value, or {len(place)}.")
    as_points(positions)
    require_resolved(times, 10.0, "A time", "a short gap between reports", dtype=place.dtype)
    require_resolved(sources, 1.0, "A source's number", "their step", share=1, dtype=place.dtype)
    # On the host, a new count of reports compiles nothing.
    join = jnp.column_stack if is_traced((place, rest)) else np.column_stack
    zeros = np.zeros(len(place), place.dtype)
    rows = join([place, *(column + zeros for column in on_host(rest))]).repeat(2, axis=0)
    points: Any = join([rows, np.tile(np.eye(2), (len(place), 1))]).astype(place.dtype)
    return points if is_traced(points) else on_device(points)


@record
class Wind(Kernel):
    """The covariance of wind errors, from those of a stream function ψ and a velocity potential χ.

        u = ∂χ/∂x − ∂ψ/∂y, and v = ∂ψ/∂x + ∂χ/∂y

    Autodiff takes these derivatives of the kernels (Purser 1989, eqs. 9 to 13). It takes the points
    of `wind_points`.

    Args:
        stream: The kernel of ψ, in km · m/s. Its coordinates are the position's, the height and the
            time. A Gaussian of sd s and length scale L gives each component an sd of s / L.
        potential: The kernel of χ, for the divergent part.
        ambient: The wind (u, v), in m/s, that carries the errors along.
        heights: Rising heights, if `ambient` has a row for each. Each level then moves with its own
            wind, and the levels are in line at time zero.

    >>> import numpy as np, vqc
    >>> kernel = vqc.kernels.Wind(stream=vqc.kernels.Gaussian(100.0, sd=300.0, axes=(0, 1)))
    >>> print(np.array(kernel.variance(vqc.kernels.wind_points([[0, 0]]))).round(2))
    [9. 9.]
    """

    stream: Kernel | None
    potential: Kernel | None
    ambient: Array | None
    heights: Array | None

    def __init__(
        self,
        stream: Kernel | None = None,
        potential: Kernel | None = None,
        *,
        ambient: Any = None,
        heights: Any = None,
    ) -> None:
        given = [kernel for kernel in (stream, potential) if kernel is not None]
        if not given or not all(isinstance(kernel, Kernel) for kernel in given):
            raise InputError("A Wind needs a kernel as its stream, its potential, or both.")
        for part in jax.tree.leaves(given, lambda part: isinstance(part, Matern12)):
            if isinstance(part, Matern12) and (part.axes is None or {0, 1} & set(part.axes)):
                raise InputError(
                    "Matern12 has no derivative, so no wind. Use Matern32 or smoother."
                )
        ambient = None if ambient is None else finite(ambient, "ambient")
        heights = None if heights is None else finite(heights, "heights")
        wanted = (2,) if heights is None else (heights.size, 2)
        if (ambient is not None or heights is not None) and np.shape(ambient) != wanted:
            raise InputError(f"ambient must have shape {wanted}, not {np.shape(ambient)}.")
        if heights is not None and (levels := concrete(heights)) is not None:
            positive(np.diff(levels), "The rise from one of the heights to the next")
        assign(self, stream=stream, potential=potential, ambient=ambient, heights=heights)

    def __call__(self, a: Array, b: Array) -> Array:
        (first, *first_steps), (second, *second_steps) = self._frame(a), self._frame(b)
        parts = zip((self.potential, self.stream), first_steps, second_steps, strict=True)
        return jnp.asarray(
            sum(_mixed_slope(k, first, da, second, db) for k, da, db in parts if k is not None)
        )

    def scaled(self, points: Array) -> Array:
        events = jax.vmap(lambda point: self._frame(point)[0])(points)
        parts = [k.scaled(events) for k in (self.stream, self.potential) if k is not None]
        return jnp.concatenate([*parts, points[:, DIRECTION] / 2], axis=1)

    def _frame(self, point: Array) -> tuple[Array, Array, Array]:
        """The event carried back to time zero, and its change along and across the direction."""
        if len(point) not in (7, 8):
            raise InputError("The points of a Wind kernel must be made by vqc.kernels.wind_points.")
        position, rest, (e, n) = point[:-5], point[-5:SOURCE], point[DIRECTION]
        east, north = east_and_north(position)

        def event(position: Array) -> Array:
            return jnp.concatenate([self._carried_back(position, *rest), rest])

        here, along = jax.jvp(event, (position,), (e * east + n * north,))
        return here, along, jax.jvp(event, (position,), (n * east - e * north,))[1]

    def _carried_back(self, position: Array, height: Array, time: Array) -> Array:
        if (wind := self.ambient) is None:
            return position
        if self.heights is not None:
            passed = jnp.clip((height - self.heights[:-1]) / jnp.diff(self.heights), 0, 1)
            wind = wind[0] + passed @ jnp.diff(wind, axis=0)
        east, north = east_and_north(position)
        return (position - time / 1000 * (wind[0] * east + wind[1] * north)).astype(position.dtype)


def _mixed_slope(kernel: Kernel, a: Array, step_a: Array, b: Array, step_b: Array) -> Array:
    def slope(b: Array) -> Array:
        return jax.jvp(lambda a: kernel(a, b), (a,), (step_a,))[1]

    return jax.jvp(slope, (b,), (step_b,))[1]


@record
class SharedError(Kernel):
    """The covariance of a wind error that all of one aircraft's reports share.

        k = sd² exp(−|Δt| / time_scale), for one component and one source

    It takes the points of `wind_points`.

    Args:
        sd: The error's sd in each component.
        time_scale: The seconds in which it fades by a factor of e, as an aircraft turns. By default
            it never does.

    >>> import vqc
    >>> points = vqc.kernels.wind_points([[0, 0], [50, 0], [0, 0]], sources=[1, 1, 2])
    >>> print(vqc.kernels.SharedError(2.0).matrix(points, points)[0, ::2])  # u with each u
    [4. 4. 0.]
    """

    sd: Array
    time_scale: Array | None

    def __init__(self, sd: ArrayLike, time_scale: ArrayLike | None = None) -> None:
        fading = None if time_scale is None else positive(time_scale, "time_scale")
        assign(self, sd=non_negative(sd, "sd"), time_scale=fading)

    def __call__(self, a: Array, b: Array) -> Array:
        value = self.sd**2 * (a[-2] * b[-2] + a[-1] * b[-1])
        if self.time_scale is not None:
            value *= jnp.exp(-jnp.abs(a[TIME] - b[TIME]) / self.time_scale)
        return jnp.where(a[SOURCE] == b[SOURCE], value, 0)

    def scaled(self, points: Array) -> Array:
        return points[:, :0]
