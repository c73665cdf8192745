"""Where one more station would do the most good."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from vqc._core.checks import non_negative
from vqc._core.compiling.jit import compiled
from vqc._core.parallel.batches import map_in_batches
from vqc._core.records import record
from vqc._core.summaries import Summary
from vqc.minimisers.lbfgs import LBFGS
from vqc.minimisers.minimise import minimise
from vqc.minimisers.status import Outcome
from vqc.spatial.points import centred
from vqc.theory.errors import Statistics

_STARTS = 8


@record
class NewStation(Outcome):
    """The result of `best_new_station`.

    Attributes:
        position: The best place found, with the targets' coordinates.
        sd_before: The RMS error of the optimum analysis over the targets, without the station.
        sd_after: The same with it.
        status: A `vqc.Status` for the search.
    """

    position: Array
    sd_before: Array
    sd_after: Array
    status: Array

    def _summary(self) -> Summary:
        return {**super()._summary(), "position": self.position.tolist()}


def best_new_station(
    truth: Statistics, stations: ArrayLike, targets: ArrayLike, obs_sd: ArrayLike | None = None
) -> NewStation:
    """Find where one more station would cut the analysis's error most.

    It tries the station at each target, and then descends by gradient from the best few.

    Args:
        truth: The error statistics.
        stations: The present network, of shape (stations, coordinates). With three coordinates,
            they and the new station are on the sphere.
        targets: Where the error counts, of shape (targets, coordinates).
        obs_sd: The new station's sd. By default, the median of the others'.

    >>> import numpy as np, vqc
    >>> truth = vqc.theory.Statistics.gaussian(length_scale=100.0, obs_sd=0.5)
    >>> found = vqc.theory.best_new_station(truth, [[0, 0]], [[0, 0], [900, 50], [1000, 50]])
    >>> print(np.array(found.position).round())  # between the two that have no station
    [950.  50.]
    """
    sd = jnp.median(truth.obs_sd) if obs_sd is None else non_negative(obs_sd, "obs_sd")
    return _design(truth, *centred(None, stations, targets)[1:], sd)


@compiled
def _design(truth: Statistics, stations: Array, targets: Array, sd: Array) -> NewStation:
    kernel, factor = truth.kernel, jnp.linalg.cholesky(truth.of_departures(stations))
    known = jax.scipy.linalg.solve_triangular(factor, kernel.matrix(stations, targets), lower=True)

    def placed(point: Array) -> Array:
        radius = jnp.linalg.norm(targets[0])
        return point * radius / jnp.linalg.norm(point) if len(point) == 3 else point

    def change(point: Array) -> Array:
        """The change in the mean variance, from what the station says that the others have not."""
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
