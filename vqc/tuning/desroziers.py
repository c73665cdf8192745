"""Observation errors from the departures of an assimilation (Weston 2011, §3)."""

import functools
import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from vqc._core.arrays import precise
from vqc._core.checks import as_float, positive, unmasked, whole
from vqc._core.labels import Variables, dims
from vqc._core.records import record
from vqc._core.results import BaseResult
from vqc._core.summaries import Summary, digest, entry_rows
from vqc.covariance.recondition import Method, recondition
from vqc.errors import InputError
from vqc.tuning.robust import MEDIAN_SIZE

THIN = 30  # profiles; with fewer, a correlation's sampling error is about 0.2 or more
_CHUNK = 2**21  # values


@record
class Desroziers(BaseResult):
    """The result of `vqc.desroziers`: the observation-error covariance that the departures imply.

    Matrices have the shape (channels, channels). Each entry uses the profiles that have both of its
    channels, and is NaN if there are fewer than two. Results add with `+`, which gives the
    diagnosis of all their profiles together.

    Attributes:
        counts: For each pair of channels, the number of profiles that have both.
        screened: For each channel, the number of values that `screen` left out.

    >>> import vqc
    >>> january = vqc.desroziers([2.0, -2.0], [0.5, -0.5])
    >>> february = vqc.desroziers([4.0, -4.0], [1.0, -1.0])
    >>> print((january + february).covariance)
    [[2.5]]
    """

    counts: Any = dims("channel", "other_channel")
    screened: Any = dims("channel")
    means: Any  # [k, i, j]: of O−A (k = 0) or O−B in channel i, where j is present too
    moments: Any  # sums of products about those means: of A with B, A with A, and B with B

    _figure = "vqc.plots.estimates:diagnosis"

    def __add__(self, other: "Desroziers") -> "Desroziers":
        if self.counts.shape != other.counts.shape:
            raise InputError(
                f"One has {len(self.counts)} channels; the other, {len(other.counts)}."
            )
        # Chan's update, which subtracts no large sums.
        counts, shift = self.counts + other.counts, other.means - self.means
        share = other.counts / counts.clip(1)
        moments = self.moments + other.moments + _paired(shift) * (self.counts * share)[None]
        means = self.means + shift * share[None]
        return Desroziers(counts, self.screened + other.screened, means, moments)

    def __radd__(self, other: Any) -> "Desroziers":
        return self if other == 0 else NotImplemented  # for the built-in sum

    @property
    def raw(self) -> Any:
        """The covariance of O−A (rows) with O−B (columns), not made symmetric (Weston, eq. 3)."""
        return self._mean(0)

    @property
    def covariance(self) -> Any:
        """The estimate of R: the symmetric part of `raw`."""
        return (self.raw + self.raw.T) / 2

    @property
    def antisymmetric(self) -> Any:
        """The antisymmetric part of `raw`: near zero if the assimilation had the true B and R."""
        return (self.raw - self.raw.T) / 2

    @property
    def background_covariance(self) -> Any:
        """The matching estimate of H B Hᵀ. With R, it makes up the covariance of O−B."""
        return self._mean(2) - self.covariance

    @property
    def sd(self) -> Any:
        """Each channel's observation-error sd. NaN where the variance is not positive."""
        return _root(self.raw.diagonal())

    @property
    def background_sd(self) -> Any:
        """Each channel's background-error sd, in observation space."""
        return _root(self.background_covariance.diagonal())

    @property
    def correlation(self) -> Any:
        """The correlations of the observation errors between channels."""
        return self.covariance / (self.sd[:, None] * self.sd[None, :])

    @property
    def standard_error(self) -> Any:
        """The standard error of `covariance`, for Gaussian and independent profiles."""
        raw, oma, omb = (self._mean(k) for k in range(3))
        one_way = oma.diagonal()[:, None] * omb.diagonal()[None, :] + raw**2
        shared = oma * omb + raw.diagonal()[:, None] * raw.diagonal()[None, :]
        return _root((one_way + one_way.T + 2 * shared) / (4 * self.counts.clip(1)))

    @property
    def negative_variances(self) -> Any:
        """Whether each channel's variance came out as zero or less."""
        return self.raw.diagonal() <= 0

    @property
    def thin_pairs(self) -> Any:
        """Whether each entry rests on fewer than 30 profiles."""
        return self.counts < THIN

    def _mean(self, which: int) -> Any:
        return _nan_unless(self.counts > 1, self.moments[which] / self.counts.clip(1))

    def _variables(self) -> Variables:
        matrices = "covariance", "standard_error", "correlation", "background_covariance"
        return (
            self._along(["channel"], "sd", "background_sd")
            | self._along(["channel", "other_channel"], *matrices)
            | super()._variables()
        )

    def _summary(self) -> Summary:
        sds = {"sd": self.sd, "standard error": self._sd_error, "background sd": self.background_sd}
        between = np.asarray(self.correlation)[np.triu_indices(len(self.counts), 1)]
        return {
            "profiles": digest(self.counts.diagonal()),
            "screened": int(self.screened.sum()),
            "negative_variances": int(self.negative_variances.sum()),
            "correlations": digest(between),
            "channels": entry_rows("channel", {k: {"channel": x} for k, x in sds.items()}),
        }

    @property
    def _sd_error(self) -> Any:
        return self.standard_error.diagonal() / (2 * self.sd)


def desroziers(omb: Any, oma: Any, *, screen: float | None = None) -> Desroziers:
    """Diagnose the observation-error covariance from an assimilation's departures.

        R ≈ E[(O−A) (O−B)ᵀ]

    Each channel's means are taken out first (Weston 2011, eq. 3). This is exact if the assimilation
    had the right B and R (Desroziers and others 2005). Unless they are traced, the arrays are
    summed on the host in float64, a piece at a time, so they may be memory maps.

    Args:
        omb: Observation minus background, of shape (profiles, channels), or (values,) for one
            channel. NaN is missing.
        oma: Observation minus analysis, in the same shape.
        screen: Leave out values whose O−B is over this many robust sds from its channel's median.

    >>> import vqc
    >>> print(vqc.desroziers(omb=[2.0, -2.0], oma=[0.5, -0.5]).covariance)
    [[1.]]
    """
    omb, oma = _profiles(omb, "omb"), _profiles(oma, "oma")
    if omb.shape != oma.shape:
        raise InputError(f"omb has shape {omb.shape}, but oma has {oma.shape}.")
    if screen is not None:
        positive(screen, "screen")
    if isinstance(omb, jax.core.Tracer) or isinstance(oma, jax.core.Tracer):
        omb, oma = jnp.asarray(omb), jnp.asarray(oma)
        return _moments(omb, oma, _limits(omb, screen))
    limits = _limits(unmasked(omb[:: max(1, omb.size // (4 * _CHUNK))]), screen)
    step = max(1, _CHUNK // omb.shape[1])
    pieces = (
        _moments(unmasked(omb[first : first + step]), unmasked(oma[first : first + step]), limits)
        for first in range(0, len(omb), step)
    )
    return functools.reduce(operator.add, pieces)


@precise
def iterate_desroziers(
    departures: Callable[[Array], tuple[Any, Any]],
    start: Any,
    iterations: int,
    *,
    condition: float | None,
    method: Method = "ridge",
    screen: float | None = None,
) -> list[Desroziers]:
    """Diagnose R, assimilate with it, and repeat (Weston 2011, §3.1 and §4).

    It returns the `vqc.Desroziers` of each round. R is reconditioned between the rounds.

    Args:
        departures: A function that assimilates with the matrix R that it is given, and returns O−B
            and O−A, each of shape (profiles, channels).
        start: The first R, of shape (channels, channels).
        iterations: The number of rounds.
        condition: As for `vqc.recondition`, as `method` is. With None, one diagnosis that is nearly
            singular can make the next ones diverge.
        screen: As for `vqc.desroziers`.

    >>> import jax.numpy as jnp, vqc
    >>> omb = jnp.array([[2.0], [-2.0]])  # a variance of 4, of which 1 is the background's
    >>> def departures(R):
    ...     return omb, omb * R[0, 0] / (1 + R[0, 0])
    >>> rounds = vqc.tuning.iterate_desroziers(departures, [[1.0]], 5, condition=None)
    >>> print([round(float(each.covariance[0, 0]), 1) for each in rounds])
    [2.0, 2.7, 2.9, 3.0, 3.0]
    """
    matrix, results = as_float(start, "start"), list[Desroziers]()
    for _ in range(whole(iterations, "iterations")):
        if results:
            matrix = recondition(results[-1].covariance.astype(matrix.dtype), condition, method)
        results.append(desroziers(*departures(matrix), screen=screen))
    return results


def _profiles(values: Any, name: str) -> Any:
    if not isinstance(values, jax.core.Tracer):
        values = np.asanyarray(values)
        if values.dtype.kind not in "fiu":
            raise InputError(f"{name} must be real numbers, not {values.dtype}.")
    if values.ndim not in (1, 2) or not values.size:
        raise InputError(f"{name} must have shape (profiles, channels), not {values.shape}.")
    return values.reshape(len(values), -1)


def _limits(omb: Any, screen: float | None) -> tuple[Any, Any] | None:
    if screen is None:
        return None
    numpy = omb.__array_namespace__()
    omb = _nan_unless(numpy.isfinite(omb), omb)
    omb = numpy.where(numpy.isnan(omb).all(axis=0, keepdims=True), 0, omb)
    centre = numpy.nanmedian(omb, axis=0, keepdims=True)
    sd = numpy.nanmedian(abs(omb - centre), axis=0, keepdims=True) / MEDIAN_SIZE
    return centre, numpy.where(sd > 0, screen * sd, np.inf)


@precise
def _moments(omb: Any, oma: Any, limits: tuple[Any, Any] | None) -> Desroziers:
    """Sum the products of the departures. NumPy's arrays stay on the host, in float64."""
    numpy = omb.__array_namespace__()
    given = numpy.isfinite(omb) & numpy.isfinite(oma)
    present = given if limits is None else given & (abs(omb - limits[0]) <= limits[1])
    mask = present.astype(omb.dtype)
    counts = mask.T @ mask
    values = numpy.where(present[None], numpy.stack([oma, omb]), 0)
    centre = values.sum(axis=1, keepdims=True) / counts.diagonal().clip(1)[None, None]
    a, b = (values - centre) * mask[None]
    means = numpy.stack([a.T @ mask, b.T @ mask]) / counts.clip(1)[None]
    moments = numpy.stack([a.T @ b, a.T @ a, b.T @ b]) - _paired(means) * counts[None]
    screened = (given & ~present).sum(axis=0)
    return Desroziers(counts.astype(int), screened, means + centre.mT, moments)


def _paired(means: Any) -> Any:
    return means[np.array([0, 0, 1])] * means[np.array([1, 0, 1])].mT


def _root(variances: Any) -> Any:
    return _nan_unless(variances > 0, variances) ** 0.5


def _nan_unless(condition: Any, values: Any) -> Any:
    return values.__array_namespace__().where(condition, values, np.nan)
