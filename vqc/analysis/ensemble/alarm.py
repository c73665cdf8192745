"""Noticing that quality control has begun to set good observations aside.

Where the ensemble is wrong by several sds, a penalty with plateaus rejects the very observations
that would mend it, and so they raise no inflation. They do show as more misses than usual.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

_MISS, _NEAR = 2.5, 8.0  # residuals, in sds
_FIRST_SHARES = 0.03, 0.1
_MOST_COUNTED = 40  # observations, or in a large network any slight change would be significant
_KEPT = 0.995  # of the counts, in each cycle
_HEEDED_IF_RAISED = 0.1
_ALLOWED, _RAISED, _FULL, _HIGHEST = 1.0, 2.0, 5.0, 10.0  # sds


class Alarm(NamedTuple):
    """Cumulative sums of the `excess` of misses, over the share that earlier cycles had.

    One is of near misses, which tell early because gross errors are spread far wider. The other is
    of all misses.
    """

    misses: Array
    observations: Array
    excess: Array

    @classmethod
    def blank(cls, dtype: Any) -> "Alarm":
        return cls(*[jnp.zeros(2, dtype)] * 3)

    @property
    def level(self) -> Array:
        """From 0 to 1."""
        return jnp.clip((self.excess.max() - _RAISED) / (_FULL - _RAISED), 0, 1)

    def after(self, residual: Array, shares: Array) -> "Alarm":
        missed, count = shares * (jnp.abs(residual) > _MISS), jnp.sum(shares)
        misses = jnp.stack([missed * (jnp.abs(residual) < _NEAR), missed]).sum(axis=1)
        first = jnp.asarray(_FIRST_SHARES, misses.dtype) * _MOST_COUNTED
        usual = (self.misses + first) / (self.observations + _MOST_COUNTED)
        counted = _MOST_COUNTED / jnp.maximum(count, _MOST_COUNTED)
        sd = jnp.sqrt(usual * (1 - usual) * count * counted + 1 / 4)
        excess = self.excess + (misses - usual * count) * counted / sd - _ALLOWED
        heeded = jnp.where(excess > _RAISED, _HEEDED_IF_RAISED, 1) * counted
        return Alarm(
            _KEPT * self.misses + heeded * misses,
            _KEPT * self.observations + heeded * count,
            jnp.clip(excess, 0, _HIGHEST),
        )
