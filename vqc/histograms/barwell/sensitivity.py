"""How a fit responds to its counts, by the implicit function theorem."""

import functools

import jax
import jax.numpy as jnp
from jax import Array

from vqc._core.arrays import masked
from vqc.costs.counts import cost_within


def response(counts: Array, position: Array, span: Array, criterion: str) -> Array:
    """The derivative of (mean, sd, rho) by each count of one histogram, its range held fixed."""
    cost = functools.partial(cost_within, span=span, criterion=criterion)
    counts = jnp.nan_to_num(counts)
    hessian, mixed = jax.jacfwd(jax.grad(cost), (0, 1))(position, counts)
    free = jnp.array([True, True, position[2] > 0])
    return -jnp.linalg.solve(masked(hessian, free), jnp.where(free[:, None], mixed, 0))


@functools.partial(jax.jit, static_argnums=3)
def poisson_variances(counts: Array, position: Array, span: Array, criterion: str) -> Array:
    """For a criterion whose Hessian is not the information. Each argument has a row a histogram."""

    def one(row: tuple[Array, Array, Array]) -> Array:
        return response(*row, criterion) ** 2 @ jnp.nan_to_num(row[0])

    return jax.lax.map(one, (counts, position, span), batch_size=64)
