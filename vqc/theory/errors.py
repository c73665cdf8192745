"""The error of given weights under given statistics. Weights have a row for each target."""

import inspect
import warnings
from collections.abc import Callable, Mapping
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from vqc._core.arrays import concrete, epsilon, safe_sqrt
from vqc._core.checks import as_float, non_negative, one_of, whole
from vqc._core.compiling.jit import compiled
from vqc._core.records import assign, record
from vqc.errors import ConditioningWarning, InputError
from vqc.kernels.anisotropic import Anisotropic
from vqc.kernels.base import Kernel
from vqc.kernels.stationary import Gaussian
from vqc.minimisers.many.rows import over_rows
from vqc.spatial.points import centred

_LARGE_WEIGHTS = 20.0  # the sum of their sizes, at one target


@record
class Statistics:
    """The error statistics of a background and of its observations, true or assumed.

    Args:
        kernel: The covariance of the background's errors.
        obs_sd: The sd of the observations' errors: one number, or one for each station.
        obs_correlation: A kernel of unit sd, if the observations' errors are correlated.

    >>> import vqc
    >>> statistics = vqc.theory.Statistics(vqc.kernels.SOAR(100.0, sd=2.0), obs_sd=1.0)
    >>> print(statistics.of_departures([[0, 0]]))
    [[5.]]
    """

    kernel: Kernel
    obs_sd: Array
    obs_correlation: Kernel | None
    correlated: Array  # 0 or 1, so that one batch can hold both cases

    def __init__(
        self, kernel: Kernel, obs_sd: ArrayLike, obs_correlation: Kernel | None = None
    ) -> None:
        sd = non_negative(obs_sd, "obs_sd")
        correlated = jnp.asarray(obs_correlation is not None, sd.dtype)
        assign(
            self, kernel=kernel, obs_sd=sd, obs_correlation=obs_correlation, correlated=correlated
        )

    @classmethod
    def gaussian(
        cls,
        length_scale: ArrayLike,
        obs_sd: ArrayLike,
        obs_length_scale: ArrayLike = 0.0,
        ratio: ArrayLike = 1.0,
        bearing: ArrayLike = 0.0,
    ) -> "Statistics":
        """Gaussian correlations on a plane, with a background sd of 1.

        Args:
            length_scale: The length scale of the background's errors.
            obs_sd: The observations' sd, as a share of the background's.
            obs_length_scale: The length scale of the observations' errors; 0 if uncorrelated.
            ratio: With `bearing`, the anisotropy, as in `vqc.kernels.Anisotropic`.
        """
        reach = non_negative(obs_length_scale, "obs_length_scale")
        kernel = Anisotropic(Gaussian(length_scale), ratio, bearing)
        statistics = cls(kernel, obs_sd, Gaussian(jnp.where(reach > 0, reach, 1)))
        return assign(statistics, correlated=(reach > 0).astype(reach.dtype))

    def shortest_lengths(self, dimensions: int) -> np.ndarray | None:
        """The shortest length scale of its kernels along each axis. See `Kernel`."""
        kernel = self.kernel if self.obs_correlation is None else self.kernel + self.obs_correlation
        return kernel.shortest_lengths(dimensions)

    def of_departures(self, stations: ArrayLike) -> Array:
        """H B Hᵀ + R, the covariance of O−B between these stations."""
        _, stations = centred(self.shortest_lengths, stations)
        if self.obs_sd.shape not in ((), (len(stations),)):
            raise InputError(f"There are {len(stations)} stations, but {self.obs_sd.size} sds.")
        correlation = jnp.eye(len(stations), dtype=stations.dtype)
        if self.obs_correlation is not None:
            shared = self.obs_correlation.matrix(stations, stations)
            correlation += self.correlated * (shared - correlation)
        noise = jnp.outer(self.obs_sd, self.obs_sd) * correlation
        return self.kernel.matrix(stations, stations) + noise


def error_variance(
    weights: ArrayLike, truth: Statistics, stations: ArrayLike, targets: ArrayLike
) -> Array:
    """The mean square error of any linear analysis, at each target (Gandin 1963).

        E² = σ_b² − 2 wᵀ b + wᵀ (H B Hᵀ + R) w

    w holds a target's weights, and b the background's covariances between it and the stations.

    Args:
        weights: Of shape (targets, stations). The increment is `weights @ omb`.
        truth: The true error statistics.
        stations: Of shape (stations, coordinates).
        targets: Of shape (targets, coordinates).

    >>> import vqc
    >>> truth, here = vqc.theory.Statistics.gaussian(length_scale=1.0, obs_sd=1.0), [[0, 0]]
    >>> print(vqc.theory.error_variance([[0.5]], truth, here, here))
    [0.5]
    """
    return _error(*_checked(weights, truth, stations, targets), False)


def error_covariance(
    weights: ArrayLike, truth: Statistics, stations: ArrayLike, targets: ArrayLike
) -> Array:
    """The covariance of the errors of any linear analysis (Purser 1989, eq. 5).

        A = B_tt − W B_st − (W B_st)ᵀ + W (B_ss + R) Wᵀ

    t stands for the targets and s for the stations. The result has the shape (targets, targets).
    The arguments are those of `error_variance`.

    >>> import vqc
    >>> truth, far_apart = vqc.theory.Statistics.gaussian(1.0, 1.0), [[0, 0], [99, 0]]
    >>> print(vqc.theory.error_covariance([[0.5], [0.0]], truth, [[0, 0]], far_apart))
    [[0.5 0. ]
     [0.  1. ]]
    """
    return _error(*_checked(weights, truth, stations, targets), True)


def _checked(weights: Any, truth: Statistics, stations: Any, targets: Any) -> tuple[Any, ...]:
    weights = as_float(weights, "weights")
    _, stations, targets = centred(truth.shortest_lengths, stations, targets)
    if weights.shape != (shape := (len(targets), len(stations))):
        raise InputError(
            f"The weights need shape {shape}: targets by stations, not {weights.shape}."
        )
    return weights, stations, targets, truth


@compiled
def _error(weights: Array, stations: Array, targets: Array, truth: Statistics, full: bool) -> Array:
    half = weights @ truth.of_departures(stations) / 2 - truth.kernel.matrix(targets, stations)
    if full:
        return truth.kernel.matrix(targets, targets) + half @ weights.T + weights @ half.T
    return truth.kernel.variance(targets) + 2 * jnp.sum(half * weights, axis=1)


def optimum_weights(assumed: Statistics, stations: ArrayLike, targets: ArrayLike) -> Array:
    """The weights of optimal interpolation, of shape (targets, stations) (Gandin 1963).

        W = B Hᵀ (H B Hᵀ + R)⁻¹

    They give the least error if the statistics are true. Unless traced, it warns of large weights
    of both signs, which mark an ill-conditioned network.

    Args:
        assumed: The error statistics.
        stations: Of shape (stations, coordinates).
        targets: Of shape (targets, coordinates).

    >>> import numpy as np, vqc
    >>> assumed = vqc.theory.Statistics.gaussian(length_scale=100.0, obs_sd=0.5)
    >>> print(np.array(vqc.theory.optimum_weights(assumed, [[0, 0]], [[0, 0]])).round(3))
    [[0.8]]
    """
    weights = _optimum(assumed, *centred(assumed.shortest_lengths, stations, targets)[1:])
    if (known := concrete(weights)) is not None:
        size = np.nan_to_num(np.abs(known).sum(axis=1), nan=np.inf)
        if size.max() > _LARGE_WEIGHTS:
            warnings.warn(
                f"The weights are ill-conditioned: at target {size.argmax()} their sizes add up to "
                f"{size.max():.3g}. Raise obs_sd, or merge stations that are close together.",
                ConditioningWarning,
                stacklevel=2,
            )
    return weights


@compiled
def _optimum(assumed: Statistics, stations: Array, targets: Array) -> Array:
    factor = jnp.linalg.cholesky(assumed.of_departures(stations))
    return jax.scipy.linalg.cho_solve((factor, True), assumed.kernel.matrix(stations, targets)).T


def weights_of(scheme: Callable[[Array], Array], count: int) -> Array:
    """The weights that any linear analysis gives to the stations, of shape (targets, count).

    They are its Jacobian. Unless traced, a scheme that is not linear is an error.

    Args:
        scheme: Any JAX function from the stations' departures to the targets' increments.
        count: The number of stations.

    >>> import jax.numpy as jnp, vqc
    >>> print(vqc.theory.weights_of(lambda omb: jnp.mean(omb, keepdims=True), 4))
    [[0.25 0.25 0.25 0.25]]
    """
    zero = jnp.zeros(whole(count, "count"))
    weights = jax.jacfwd(lambda omb: jnp.ravel(scheme(omb)))(zero)
    if (known := concrete(weights)) is not None:
        probe = np.random.default_rng(0).normal(size=count).astype(zero.dtype)
        miss = np.abs(np.ravel(scheme(jnp.asarray(probe))) - known @ probe)
        if not np.all(miss <= epsilon(known) ** 0.5 * (1 + np.abs(known).sum(axis=1))):
            raise InputError(
                "The scheme is not a weighted sum of the departures, so has no weights."
            )
    return weights


def error_surface(
    fixed: Mapping[str, float],
    varied: Mapping[str, ArrayLike],
    stations: ArrayLike,
    targets: ArrayLike,
    *,
    vary: Literal["assumed", "true"] = "assumed",
) -> Array:
    """What wrong statistics cost: the error sd of optimal interpolation, over a grid of mistakes.

    The result has an axis for each key of `varied`, and then one for the targets.

    Args:
        fixed: The arguments of `Statistics.gaussian` for the side that stays the same.
        varied: Values for some of those arguments on the other side. Every combination is taken.
        stations: Of shape (stations, 2).
        targets: Of shape (targets, 2).
        vary: Whether the "assumed" statistics vary about one truth, or the "true" ones about one
            assumption.

    >>> import numpy as np, vqc
    >>> truth, here = {"length_scale": 1.0, "obs_sd": 1.0}, [[0, 0]]
    >>> errors = vqc.theory.error_surface(truth, {"obs_sd": [0.5, 1.0, 2.0]}, here, here)
    >>> print(np.array(errors[:, 0] ** 2).round(2))  # least where the assumption is right
    [0.68 0.5  0.68]
    """
    one_of(vary, "vary", ("assumed", "true"))
    for name in [*fixed, *varied]:
        one_of(name, "A parameter", list(inspect.signature(Statistics.gaussian).parameters))
    if not varied or not {"length_scale", "obs_sd"} <= set(fixed):
        raise InputError(
            "`fixed` must have length_scale and obs_sd, and `varied` must name at least one "
            "parameter."
        )
    axes = {name: as_float(values, name).ravel() for name, values in varied.items()}
    every = Statistics.gaussian(**dict[str, Any](fixed) | axes)
    mesh = jnp.meshgrid(*axes.values(), indexing="ij")
    rows = {name: values.ravel() for name, values in zip(axes, mesh, strict=True)}
    _, stations, targets = centred(every.shortest_lengths, stations, targets)
    shared = {name: as_float(value, name) for name, value in fixed.items()}, stations, targets
    entries = len(stations) * (len(stations) + len(targets))
    return over_rows(_surface, (*shared, vary), rows, entries).reshape(*mesh[0].shape, -1)


def _surface(shared: tuple[dict[str, Array], Array, Array, str], row: dict[str, Array]) -> Array:
    fixed, stations, targets, vary = shared
    sides = Statistics.gaussian(**fixed), Statistics.gaussian(**fixed | row)
    truth, assumed = sides if vary == "assumed" else sides[::-1]
    weights = _optimum(assumed, stations, targets)
    return safe_sqrt(jnp.maximum(_error(weights, stations, targets, truth, False), 0))
