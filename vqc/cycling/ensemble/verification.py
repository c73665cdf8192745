"""An ensemble's scores against the truth. Members lie along the first axis."""

import jax.numpy as jnp
from jax import Array

_MOST_PAIRED = 64  # members, beyond which sorting them is quicker


def crps(members: Array, truth: Array) -> Array:
    """The continuous ranked probability score of each entry: E|x − truth| − ½ E|x − x′|.

    The second mean is over distinct pairs, so that few members are not penalised (Ferro 2014).
    """
    count = len(members)
    if count <= _MOST_PAIRED:
        apart = jnp.abs(members[:, None] - members[None]).sum(axis=(0, 1)) / 2
    else:
        weights = 2 * jnp.arange(count, dtype=members.dtype) - (count - 1)
        apart = jnp.tensordot(weights, jnp.sort(members, axis=0), 1)
    return jnp.abs(members - truth[None]).mean(axis=0) - apart / (count * (count - 1))


def rank_counts(members: Array, truth: Array) -> Array:
    """Of the entries along the last axis, how many have 0, 1, … N members below the truth."""
    ranks = jnp.sum(members < truth[None], axis=0)
    return jnp.sum(ranks[..., None] == jnp.arange(len(members) + 1).reshape(1, 1, -1), axis=-2)
