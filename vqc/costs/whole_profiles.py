"""The gross-error penalty, when a profile is good or bad as a whole."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from vqc._arrays import safe_divide
from vqc.costs.penalties import GrossError
from vqc.covariance.profiles import SelectedProfiles


class WholeProfiles:
    """p(d) = (1 − probability) N(d; 0, R) + probability Π density, over the channels present.

    Each channel takes an equal share of its profile's cost, and all of its verdict.
    """

    def __init__(
        self,
        penalty: GrossError,
        covariance: SelectedProfiles,
        present: Array,
        residual: Array,
        inflation: ArrayLike,
    ) -> None:
        def rows(values: Array) -> Array:
            return jnp.broadcast_to(values, present.shape).reshape(covariance.sd.shape)

        self._present, self._dtype = rows(present), residual.dtype
        self._count = count = jnp.sum(self._present, axis=1).astype(residual.dtype)
        probability = rows(penalty.probability)[:, 0]
        possible = probability > 0
        reach = jnp.where(possible, 1e4, jnp.inf)[:, None]  # a wild value's square would overflow
        squares = jnp.sum(jnp.clip(residual.reshape(covariance.sd.shape), -reach, reach) ** 2, 1)
        volume = covariance.log_determinants() + count * jnp.log(
            2 * jnp.pi * jnp.asarray(inflation)
        )
        self._good = jnp.log1p(-probability) - (squares / inflation + volume) / 2
        flat = jnp.sum(jnp.where(self._present, jnp.log(rows(penalty.density)), 0), axis=1)
        prior = jnp.log(jnp.where(possible, probability, 1))
        self._gross = jnp.where(possible, prior + flat, -jnp.inf)

    def penalties(self) -> Array:
        return self._spread(safe_divide(-jnp.logaddexp(self._good, self._gross), self._count))

    def weights(self) -> Array:
        return self._spread(jax.nn.sigmoid(self._good - self._gross))

    def p_gross(self) -> Array:
        return self._spread(jax.nn.sigmoid(self._gross - self._good))

    def _spread(self, values: Array) -> Array:
        return jnp.where(self._present, values[:, None], 0).ravel().astype(self._dtype)
