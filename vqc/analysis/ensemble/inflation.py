"""Adaptive inflation: the prior on the control variable that sets it, its limit, and its memory."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from vqc._core.arrays import safe_divide, safe_sqrt
from vqc._core.records import record

# The guide to ensembles says why these were chosen. Each pair is for the first parts of `Memory`.
CERTAINTY = 2.0  # as a multiple of the number of members
_GAINS = 0.003, 0.02
_FORGETTING = 0.002, 0.1
_MOST = math.log(4), 1.0
_GREAT = 3.0  # sds
_CHANGING = 4.0  # a variable that changes by over a quarter of its loss by chance is no constant
_MOST_EARNED, _MOST_CREDIT = 0.3, 3.0  # in one analysis, and in all
# For the `Alarm`.
_MISS, _NEAR = 2.5, 8.0  # residuals, in sds
_FIRST_SHARES = 0.03, 0.1
_MOST_COUNTED = 40  # observations, or in a large network any slight change would be significant
_KEPT = 0.995  # of the counts, in each cycle
_HEEDED_IF_RAISED = 0.1
_ALLOWED, _RAISED, _FULL, _HIGHEST = 1.0, 2.0, 5.0, 10.0  # sds


@record
class ControlPrior:
    """A cost of |w|². With no `certainty` it is Gaussian, and the inflation is √`variance`.

    Otherwise it is the finite-size prior, in which the ensemble's variance is itself uncertain
    (Bocquet, Raanes and Hannart 2015):

        cost = certainty / 2 · log(1 + |w|² / (certainty · variance))

    Its weight is that of a Gaussian whose variance is `variance` + |w|² / `certainty`. So the
    further the observations pull, the more the ensemble is inflated.
    """

    variance: ArrayLike
    certainty: ArrayLike | None = None

    def cost(self, squared: Array) -> Array:
        if self.certainty is None:
            return squared / self.variance / 2
        return jnp.log1p(squared / self.variance / self.certainty) * self.certainty / 2

    def precision(self, squared: Array) -> Array:
        """Twice the cost's slope."""
        if self.certainty is None:
            return jnp.ones_like(squared) / self.variance
        return 1 / (self.variance + squared / self.certainty)


def for_chance(loss: Array, change: Array) -> Array:
    """The log of the inflation that a nearly constant variable needs beside noisy ones.

    Their noise has new chance correlations with it in each cycle. Those take a share `loss` of its
    variance and add as much to its error, and no dynamics of its own make that good.

    Args:
        change: The variance of each variable's change in the forecast, over its own variance.
    """
    return 2 * jnp.maximum(loss - _CHANGING * change, 0)


def limited(
    members: Array, variance: Array, credit: Array | float, extra: Array | float = 0.0
) -> tuple[Array, Array]:
    """Keep inflation from giving a variable more spread than observations have taken from it.

    Its analysed `members` may exceed the forecast's `variance` only by its `credit`: the logarithm
    of the factor by which earlier analyses shrank it. Chance correlations shrink a parameter a
    little at a time, and without that credit it would collapse. A large fall is no chance, so it
    earns only a part. `extra` is the logarithm of any further inflation that is wanted.

    Returns:
        The members, and the credit that is left.
    """
    mean = members.mean(axis=0, keepdims=True)
    growth = safe_divide(jnp.var(members, axis=0, ddof=1), variance)
    growth = jnp.log(jnp.where(growth > 0, growth, 1)) + extra
    excess = jnp.where(growth > credit, growth - credit, 0)
    credit = jnp.clip(credit + jnp.minimum(-growth, _MOST_EARNED), 0, _MOST_CREDIT)
    return mean + (members - mean) * jnp.exp((extra - excess) / 2)[None], credit


class Alarm(NamedTuple):
    """Notices that quality control has begun to reject good observations.

    Where the ensemble is wrong by several sds, a penalty with plateaus rejects the very
    observations that would mend it, and so they raise no inflation. They do show as more misses
    than usual. `excess` has cumulative sums of those: one of near misses, which tell early because
    gross errors are spread far wider, and one of all misses.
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


class Memory(NamedTuple):
    """What the prior's `variance` learns from earlier analyses, which no single one could tell.

    The `lasting` part takes short steps up the evidence's gradient, and so finds a model's error
    (Raanes, Bocquet and Carrassi 2019). The `passing` part follows a great surprise, and fades.
    The `alarm` replaces it where quality control hides the surprise. Each variable has
    its own `credit`, for `limited`.
    """

    lasting: Array
    passing: Array
    alarm: Alarm
    credit: Array

    @classmethod
    def blank(cls, size: int, dtype: Any) -> "Memory":
        zero = jnp.zeros((), dtype)
        return cls(zero, zero, Alarm.blank(dtype), jnp.zeros(size, dtype))

    @property
    def variance(self) -> Array:
        return jnp.exp(self.lasting) + jnp.maximum(self.passing, self.alarm.level)

    def after(self, surprise: Array, information: Array) -> "Memory":
        """Update it. `surprise` is twice that gradient, and `information` half its variance."""
        usual = jnp.minimum(surprise, _GREAT * safe_sqrt(2 * information))
        lasting = (1 - _FORGETTING[0]) * self.lasting + _GAINS[0] * usual / (information + 1)
        great = _GAINS[1] * (surprise - usual) / (information + 1)
        passing = (1 - _FORGETTING[1]) * self.passing + great
        found = jnp.clip(lasting, 0, _MOST[0]), jnp.minimum(passing, _MOST[1])
        lasting, passing = (each.astype(self.lasting.dtype) for each in found)
        return self._replace(lasting=lasting, passing=passing)
