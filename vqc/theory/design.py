"""Where one more station would do the most good."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from vqc._arrays import non_negative
from vqc._batches import map_in_batches
from vqc._pytree import compiled, record
from vqc.kernels.base import as_points
from vqc.minimisers.lbfgs import LBFGS
from vqc.minimisers.minimise import minimise
from vqc.minimisers.status import Outcome
from vqc.theory.errors import Statistics

_STARTS = 8


@record
class NewStation(Outcome):
    """Its `position`, and the optimum analysis's RMS error over the targets without it and with."""

    position: Array
    sd_before: Array
    sd_after: Array
    status: Array


def best_new_station(
    truth: Statistics, stations: ArrayLike, targets: ArrayLike, obs_sd: ArrayLike | None = None
) -> NewStation:
    """Try it at each target, then climb by gradient from the best few.

    Args:
        stations, targets: With three coordinates, they and the new station are on the sphere.
        obs_sd: Of the new station. By default, the median of the others'.
    """
    sd = jnp.median(truth.obs_sd) if obs_sd is None else non_negative(obs_sd, "obs_sd")
    return _design(truth, as_points(stations), as_points(targets), sd)


@compiled
def _design(truth: Statistics, stations: Array, targets: Array, sd: Array) -> NewStation:
    kernel, factor = truth.kernel, jnp.linalg.cholesky(truth.of_departures(stations))
    known = jax.scipy.linalg.solve_triangular(factor, kernel.matrix(stations, targets), lower=True)

    def placed(point: Array) -> Array:
        radius = jnp.linalg.norm(targets[0])
        return point * radius / jnp.linalg.norm(point) if len(point) == 3 else point

    def change(point: Array) -> Array:
        """In the mean variance: what the station says that the others have not said."""
        point = placed(point)[None]
        shared = kernel.matrix(stations, point)[:, 0]
        if truth.obs_correlation is not None:
            noise = sd * truth.obs_sd * truth.obs_correlation.matrix(stations, point)[:, 0]
            shared += truth.correlated * noise
        shared = jax.scipy.linalg.solve_triangular(factor, shared, lower=True)
        news = kernel.variance(point)[0] + sd**2 - shared @ shared
        cut = jnp.mean((kernel.matrix(point, targets)[0] - shared @ known) ** 2)
        return -cut / jnp.where(news > 1e-10 * (shared @ shared), news, jnp.inf)

    starts = targets[jnp.argsort(map_in_batches(change, targets, 64))[:_STARTS]]
    found = jax.lax.map(lambda x: minimise(change, x, minimiser=LBFGS(tolerance=1e-6)), starts)
    best, before = jnp.nanargmin(found.cost), jnp.mean(kernel.variance(targets) - (known**2).sum(0))
    after = before + found.cost[best]
    return NewStation(placed(found.state[best]), before**0.5, after**0.5, found.status[best])
