"""What cycling returns."""

import jax.numpy as jnp
from jax import Array

from vqc._arrays import safe_divide
from vqc._pytree import PyTree, record
from vqc.minimisers.status import Outcome


@record
class Cycles(Outcome):
    """The first five have a row for each observation time, and the rest one for each cycle.

    A time is reported by the first window to reach it. With windows that overlap, the first
    window − shift times have only the first guess's forecast.

    Attributes:
        forecast: From the analysis at the end of the window before.
        omb: Observations minus that forecast, which has not seen them.
        terms: The cost of each, above its value for a perfect fit.
        count: The observations in the cost.
        status: With an ensemble, converged only if every member has. `NO_DATA` throughout if
            no cycle had an observation.
        spread: The ensemble's RMS sd at the window's end.
    """

    analysis: PyTree
    forecast: PyTree
    omb: Array
    oma: Array
    p_gross: Array
    terms: dict[str, Array]
    count: Array
    status: Array
    iterations: Array
    spread: Array | None = None

    @property
    def consistency(self) -> Array:
        """2J/N, which averages 1 if B and R are right and the errors Gaussian."""
        return safe_divide(2 * sum(self.terms.values()), self.count)

    def forecast_misfit(self, burn_in: int = 0) -> Array:
        """The mean square of `omb` after `burn_in` times: a score that needs no truth."""
        omb = self.omb[..., burn_in:, :]
        present = ~jnp.isnan(omb)
        misfit = jnp.sum(jnp.where(present, omb, 0) ** 2, (-2, -1)) / jnp.sum(present, (-2, -1))
        lost = ~jnp.isfinite(sum(self.terms.values())).all(axis=-1)  # its NaNs are not gaps
        return jnp.where(lost, jnp.nan, misfit)
