"""How far an ensemble's covariances are trusted."""

import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from vqc._core.arrays import concrete
from vqc._core.checks import positive, whole
from vqc._core.records import PyTree, assign, record, replace, static
from vqc.covariance.base import Covariance
from vqc.covariance.taper import taper
from vqc.errors import InputError
from vqc.kernels.stationary import GaspariCohn
from vqc.spatial.sites import Layout, SitePlan, layout_of

_ROUNDING = 1 + 1e-6


@record
class Localisation:
    """Localisation for an ensemble, by Gaspari and Cohn's function of distance.

    In `vqc.EnsembleCycling` and `vqc.EnsembleTransform`, each site has its own analysis, in which
    that function weights the observations (Hunt, Kostelich and Szunyogh 2007). An observation is at
    the site nearest its `coordinates` or, if it has none, amid the variables that its operator
    depends on. One that spans about half the domain or more, or depends on a parameter alone,
    reaches every site.

    In `vqc.Ensemble` and `vqc.Hybrid`, the function multiplies the covariances, within each field
    and between fields alike. Round an axis that wraps it is summed over both ways, and among
    thousands of scattered sites it is approximated, so that B remains a covariance.

    Each array of the state must have the sites as its last axes or, failing that, its first. A
    smaller array, such as a parameter, has no site, and is corrected by all the sites together. For
    fields on different grids, give `coordinates` for each value of the flattened state.

    Args:
        length_scale: Half the distance at which the weight reaches zero.
        shape: The size of a ring, or the shape of a grid, whose points are one unit apart.
        coordinates: In place of `shape`, a row for each site, such as from `vqc.kernels.on_sphere`.
        period: The length at which the axes wrap around: one number, or one for each, which may be
            infinite. By default a `shape` wraps, and `coordinates` do not.
        follow_flow: In a window, move each observation back to where the errors that it sees were
            at the start (Bocquet 2016). A few short runs of the model measure how they travel.
        longest: The longest length scale that `with_length_scale` may be given, if there are over
            256 sites.

    >>> import numpy as np, vqc
    >>> ring = vqc.Localisation(7.0, 40)
    >>> channel = vqc.Localisation(3.0, (16, 64), period=(np.inf, 64))
    >>> print(ring.shape, channel.shape)
    (40,) (16, 64)
    """

    length_scale: Array
    sites: SitePlan
    weights: Array | None  # of each site's neighbours; set by `_prepared`
    shape: tuple[int, ...] = static()
    scattered: bool = static()
    padding: int | None = static()  # for an FFT, if the sites suit one
    follow_flow: bool = static()

    def __init__(
        self,
        length_scale: ArrayLike,
        shape: int | Sequence[int] | None = None,
        *,
        coordinates: ArrayLike | None = None,
        period: ArrayLike | Sequence[float] | None = None,
        follow_flow: bool = True,
        longest: float | None = None,
    ) -> None:
        if (shape is None) == (coordinates is None):
            raise InputError("A Localisation needs the grid's shape or the sites' coordinates.")
        if shape is not None:
            shape = tuple(whole(n, "A grid's size") for n in np.atleast_1d(shape).tolist())
            points = np.indices(shape, float).reshape(len(shape), -1).T
            period = shape if period is None else period
        else:
            points = _points(coordinates)
            shape = (len(points),)
        known = concrete(_one_length(length_scale) if longest is None else _one_length(longest))
        reach = None if known is None else 2 * float(known)
        sites = SitePlan.of(points, _periods(period, points), reach)
        assign(self, sites=sites, weights=None, shape=shape, follow_flow=bool(follow_flow))
        scattered = coordinates is not None
        assign(self, scattered=scattered, padding=None if scattered else _padding(shape, sites))
        assign(self, length_scale=self.with_length_scale(length_scale).length_scale)

    def with_length_scale(self, length_scale: ArrayLike) -> "Localisation":
        """The same sites with another length scale, which may be traced. Past `longest`, NaN."""
        length = _one_length(length_scale)
        known, reach = concrete(length), concrete(self.sites.reach)
        if known is not None and reach is not None and 2 * known > reach * _ROUNDING:
            raise InputError(
                f"A length scale of {known:g} needs `longest` to be raised when the Localisation "
                f"is made. It is {reach / 2:g}."
            )
        return replace(self, length_scale=length, weights=None)

    def _prepared(self) -> "Localisation":
        if self.weights is not None:
            return self
        sites, length = self.sites, self.length_scale
        squared = sites.squared_distances(jnp.asarray(sites.coordinates), sites.neighbours)
        weights = GaspariCohn(1.0).of_squared_distance(squared / length**2)
        planned = 2 * length <= sites.reach * _ROUNDING
        return replace(self, weights=jnp.where(planned, weights, jnp.nan))

    def _summed(self, fields: Array) -> Array:
        assert self.weights is not None
        return self.sites.summed(self.weights, fields)

    def _taper(self) -> Covariance:
        """The weights between the sites, as a correlation."""
        planned = 2 * self.length_scale <= self.sites.reach * _ROUNDING
        length = jnp.where(planned, self.length_scale, np.nan)
        return taper(self.sites, length, self.shape, self.padding)

    def _layout_of(self, state: PyTree) -> Layout:
        sizes = [leaf.size for leaf in jax.tree.leaves(state)]
        if self.scattered and len(sizes) > 1 and sum(sizes) == self.sites.count:
            fields = np.repeat(np.arange(len(sizes), dtype=np.int32), sizes)
            return np.arange(sum(sizes), dtype=np.int32), fields
        return layout_of(state, self.shape)


def _padding(shape: tuple[int, ...], sites: SitePlan) -> int | None:
    """The padding that makes an FFT over this grid exact; None if that is not known."""
    axes = list(zip(shape, sites.sides, sites.wraps, strict=True))
    if any(wraps and side != n for n, side, wraps in axes):
        return None
    needs = [2 * sites.reach / n - 1 for n, _, wraps in axes if not wraps]
    return math.ceil(max([1, *needs])) if np.isfinite(needs).all() else None


def _one_length(value: ArrayLike) -> Array:
    length = positive(value, "The localisation's length_scale")
    if length.ndim:
        raise InputError("The localisation has one length_scale. Stretch its coordinates instead.")
    return length


def _points(coordinates: ArrayLike | None) -> np.ndarray:
    try:
        points = np.asarray(coordinates, float)
    except (TypeError, ValueError):
        raise InputError("The coordinates must be numbers, and known before any tracing.") from None
    if points.ndim not in (1, 2) or not points.size or not np.isfinite(points).all():
        raise InputError("The coordinates must be finite, with a number or a row for each site.")
    return points.reshape(len(points), -1)


def _periods(period: ArrayLike | Sequence[float] | None, points: np.ndarray) -> np.ndarray:
    periods = np.ravel(np.inf if period is None else period)
    if (
        periods.dtype.kind not in "if"
        or len(periods) not in (1, points.shape[1])
        or not np.all(periods > 0)
    ):
        raise InputError(f"period must be positive: one number, or {points.shape[1]}.")
    if np.any(np.ptp(points, axis=0) > periods):
        raise InputError(f"The sites span {np.ptp(points, axis=0)}, more than the period.")
    return np.broadcast_to(periods.astype(float), points.shape[1])
