"""The time that a flight takes, and its sd (eqs. 6 to 8)."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from vqc._core.arrays import concrete, on_device, on_host
from vqc._core.checks import finite, positive
from vqc._core.compiling.calls import entry_point
from vqc._core.compiling.jit import compiled
from vqc._core.padding import call_padded, coarse_bucket
from vqc.errors import InputError
from vqc.fields.lapack import covariances
from vqc.kernels.wind import wind_points
from vqc.spatial.points import as_points
from vqc.winds.analysis import WindField

_RETIMINGS = 2  # the wind sets the time of passing each place, which in turn sets the wind


class Route:
    """A flight's route: straight or great-circle legs between waypoints.

    It is cut into short pieces. A wind along it has the shape (pieces, 2), or (2,) if it is the
    same everywhere.

    Args:
        positions: The waypoints, as for `vqc.kernels.wind_points`.
        heights: The height at each waypoint, or one for all.
        airspeed: The true airspeed in m/s at each waypoint, or one for all.
        start: The time at the first waypoint, in seconds.
        name: What error messages call it.
        step: The longest piece, in km.

    >>> import vqc
    >>> route = vqc.winds.Route([[0, 0], [100, 0]], heights=9000, airspeed=200)
    >>> print(f"{route.time():.0f} s in calm air, {route.time((50, 0)):.0f} s with a tail wind")
    500 s in calm air, 400 s with a tail wind
    """

    def __init__(
        self,
        positions: ArrayLike,
        heights: ArrayLike,
        airspeed: ArrayLike,
        start: float = 0.0,
        *,
        name: str = "1",
        step: float = 5.0,
    ) -> None:
        try:
            waypoints = np.asarray(finite(positions, "positions"))
            if waypoints.ndim != 2 or waypoints.shape[1] not in (2, 3):
                raise InputError(
                    f"positions need shape (waypoints, 2 or 3), not {waypoints.shape}."
                )
            as_points(positions)
            self.name, self.start, self._waypoints = name, float(finite(start, "start")), waypoints
            cut = _cut(waypoints.astype(float), float(positive(step, "step")))
            self._progress, self.positions, self.tracks, self.lengths = (
                part.astype(waypoints.dtype) for part in cut
            )
            self.heights = self.along(finite(heights, "heights"))
            self.airspeed = self.along(positive(airspeed, "airspeed"))
        except InputError as error:
            raise InputError(f"Route {name}: {error}") from None

    def along(self, values: ArrayLike) -> np.ndarray:
        """Values at the waypoints, interpolated to the middle of each piece."""
        count, values = len(self._waypoints), np.asarray(values)
        if values.shape not in ((), (count,)):
            raise InputError(f"{count} waypoints cannot take values of shape {values.shape}.")
        found = np.interp(self._progress, np.arange(count), np.broadcast_to(values, count))
        return found.astype(self.lengths.dtype)

    def time(self, wind: Any = (0.0, 0.0)) -> Array:
        """The flight time in seconds through this wind (Purser 1989, eq. 6).

        It is differentiable. Too strong a wind is an error or, while traced, NaN.
        """
        return _as_jax(self._timings(wind)[0].sum())

    def points(self, wind: Any = (0.0, 0.0)) -> Array:
        """The `wind_points` at the middle of each piece, when a flight in this wind passes it."""
        durations = np.asarray(self._timings(wind)[0])
        times = self.start + np.cumsum(durations) - durations / 2
        return wind_points(self.positions, self.heights, times)

    def time_sd(self, wind: ArrayLike, covariance: ArrayLike, *, cross_wind: bool = True) -> Array:
        """The sd of the flight time in seconds (Purser 1989, eqs. 7 and 8).

        Args:
            wind: The wind along the route.
            covariance: The covariance of its errors at `points(wind)`.
            cross_wind: With False, only errors in the tail wind count, as in the paper.
        """
        _, slope, along = self._timings(wind)
        covariance, size = finite(covariance, "covariance"), self.tracks.size
        if covariance.shape != (size, size):
            raise InputError(f"covariance must have shape {size, size}, not {covariance.shape}.")
        slope = (cross_wind * slope + (1 - cross_wind) * along).ravel()
        return _as_jax((slope @ on_host(covariance) @ slope).clip(0) ** 0.5)

    def _wind(self, wind: ArrayLike) -> Array:
        wind = finite(wind, "wind")
        if wind.shape not in ((2,), self.tracks.shape):
            raise InputError(f"wind must have shape (2,) or {self.tracks.shape}, not {wind.shape}.")
        return wind

    def _timings(self, wind: ArrayLike) -> tuple[Array, Array, Array]:
        wind = on_host(self._wind(wind)).reshape(-1, 2) + np.zeros_like(self.tracks)
        pieces = wind, self.tracks, self.lengths, self.airspeed
        durations, *slopes = call_padded(_timings, *pieces, size=coarse_bucket(len(wind)))
        if (values := concrete(durations)) is not None and np.isnan(values).any():
            piece = np.isnan(values).argmax()
            speed = np.hypot(*np.asarray(wind)[piece])
            raise InputError(
                f"Route {self.name} cannot be flown: after {self.lengths[:piece].sum():.0f} km the "
                f"wind is {speed:.0f} m/s, and the airspeed {self.airspeed[piece]:.0f} m/s."
            )
        return durations, slopes[0], slopes[1]


class Flight(NamedTuple):
    """The result of `fly`, in seconds.

    Attributes:
        time: The flight time through the analysed wind.
        time_sd: The sd of its error.
        background_time: The flight time through the background wind.
        background_time_sd: The sd of that one's error.
    """

    time: float
    time_sd: float
    background_time: float
    background_time_sd: float


@entry_point
def fly(route: Route, field: WindField, background: Any = (0.0, 0.0)) -> Flight:
    """Predict a flight's time through an analysed wind, and its sd (Purser 1989, eqs. 6 to 8).

    Args:
        route: The route to fly.
        field: The analysed increment, from `vqc.winds.analyse`.
        background: The background wind along the route, of shape (pieces, 2), or (2,).

    >>> import vqc
    >>> from vqc.kernels import Gaussian, Wind, wind_points
    >>> kernel = Wind(Gaussian(5000.0, sd=50_000.0, axes=(0, 1)))
    >>> field = vqc.winds.analyse(kernel, wind_points([[50, 0]]), [[50.0, 0.0]], obs_sd=0.2)
    >>> flight = vqc.winds.fly(vqc.winds.Route([[0, 0], [100, 0]], 0, airspeed=200), field)
    >>> print(f"{flight.background_time:.0f} s before the report, {flight.time:.0f} s after")
    500 s before the report, 400 s after
    """
    points = route.points(background)
    before = route.time_sd(background, covariances(field.kernel, np.asarray(points)))
    box, wind = field.box_around(points), background
    for _ in range(_RETIMINGS + 1):
        increment, covariance = box.jointly(np.asarray(route.points(wind)))
        wind = (increment.reshape(-1, 2) + np.asarray(background)).astype(points.dtype)
    found = route.time(wind), route.time_sd(wind, covariance), route.time(background), before
    return Flight(*map(float, found))


def _durations(wind: Array, tracks: Array, lengths: Array, airspeed: Array) -> Array:
    """Each piece's time, by the wind triangle: the aircraft heads into any cross wind."""
    (u, v), (east, north) = wind.T, tracks.T
    ground = u * east + v * north + jnp.sqrt(airspeed**2 - (u * north - v * east) ** 2)
    return jnp.where(ground > 0, 1000 * lengths / ground, jnp.nan)


@compiled
def _timings(wind: Array, tracks: Array, *rest: Array) -> tuple[Array, Array, Array]:
    """Each piece's time, its slope by the wind, and the part of that along the track."""
    slope = jax.grad(lambda wind: _durations(wind, tracks, *rest).sum())(wind)
    along = tracks * jnp.sum(slope * tracks, axis=1, keepdims=True)
    return _durations(wind, tracks, *rest), slope, along


def _as_jax(value: Any) -> Array:
    return value if isinstance(value, jax.Array) else on_device(value)


def _cut(waypoints: np.ndarray, step: float) -> tuple[np.ndarray, ...]:
    """Each piece's progress in waypoints, its middle, its track (east, north) and its length."""
    legs = np.diff(waypoints, axis=0)
    lengths, radius = np.linalg.norm(legs, axis=1), np.linalg.norm(waypoints[:1])
    if curved := waypoints.shape[1] == 3:
        if np.any(lengths > 1.999 * radius):
            raise InputError("a leg goes half way round the earth. Add a waypoint.")
        lengths = 2 * radius * np.arcsin(lengths / (2 * radius))
    counts = np.ceil(lengths / step - 1e-6).astype(int)
    if not counts.any():
        raise InputError("it needs at least two waypoints that are apart.")
    leg = np.repeat(np.arange(len(legs)), counts)
    share = np.concatenate([(np.arange(count) + 0.5) / max(count, 1) for count in counts])
    first, second, track = waypoints[leg], waypoints[leg + 1], legs[leg]
    middle: Any = first + share[:, None] * track
    if curved:
        angle, part = lengths[leg, None] / radius, share[:, None]
        middle = (np.sin((1 - part) * angle) * first + np.sin(part * angle) * second) / np.sin(
            angle
        )
        ahead = np.cross(np.cross(first, second), middle)
        track = np.column_stack([np.cross(middle, ahead)[:, 2], radius * ahead[:, 2]])
    track = track / np.linalg.norm(track, axis=1, keepdims=True)
    return leg + share, middle, track, lengths[leg] / counts[leg]
