"""What the true Hessian says about a point: Newton's step, its gain, and each parameter's unit."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from vqc._core.arrays import epsilon, norm
from vqc.minimisers.linear import Product, conjugate_gradient
from vqc.minimisers.objective import Objective, Point

LARGEST_FORMED = 100  # parameters; beyond this the Hessian is only multiplied by
_SWEEPS, _PROBES = 8, 4
_MOST_PRODUCTS, _MOST_SADDLE_PRODUCTS = 1000, 20
_NOISE = np.random.default_rng(0).standard_normal(1009)


class Survey(NamedTuple):
    step: Array  # Newton's, with any negative curvature taken as positive
    gain: Array  # ½ gᵀ H⁻¹ g: the fall in cost that the step should bring
    unseen: Array  # a bound on the gain that conjugate gradients left unexplored
    diagonal: Array  # the size of each parameter's own curvature
    downhill: Array  # the part of the step along which the curvature is negative
    valley: Array  # the part of a given move along which there is no curvature
    indefinite: Array
    singular: Any  # some combination of parameters has a curvature that is lost in rounding
    products: Any  # taken by conjugate gradients
    hessian: Any = None  # if it was formed


def survey(
    objective: Objective,
    point: Point,
    sizes: Array,
    move: Array,
    allowed: Array,
    softest: Any,
    solve: Array,
) -> Survey:
    """Find Newton's step at a point, in units that give each parameter a curvature of 1.

    Args:
        sizes: A positive size for each parameter, for those with no curvature.
        move: Any change of the parameters, of which `valley` is a part.
        allowed: A gain too small to look for.
        softest: The least curvature, in those units, that conjugate gradients allow for.
        solve: False if only the diagonal is wanted.
    """
    free, gradient = objective.free(point), objective.slope(point)
    eps = epsilon(gradient)
    slight = eps ** (1 / 5 if objective.by_differences else 1 / 2)  # so a valley's floor passes

    def product(vector: Array) -> Array:
        image = objective.hessian_times(point, jnp.where(free, vector, 0), sizes)
        return jnp.where(free & jnp.isfinite(image), image, 0)

    def units_of(diagonal: Array) -> Array:
        plain = sizes / jnp.sqrt(jnp.where(point.cost == 0, 1, jnp.abs(point.cost)))
        return jnp.where(diagonal > 0, diagonal**-0.5, plain)

    if gradient.size <= LARGEST_FORMED and not objective.whitened:
        hessian = lax.map(product, jnp.eye(gradient.size, dtype=gradient.dtype))
        diagonal = jnp.abs(jnp.diag(hessian))
        units = units_of(diagonal)
        values, vectors = jnp.linalg.eigh(units[:, None] * hessian * units[None, :])
        slopes, largest = (units * gradient) @ vectors, jnp.maximum(jnp.max(jnp.abs(values)), 1)
        moves = -slopes / jnp.maximum(jnp.abs(values), 4 * eps * largest)
        negative = values < -slight * largest
        level = (move / units) @ vectors * (jnp.abs(values) < 100 * eps * largest)
        step, downhill, valley = (units * (vectors @ x) for x in (moves, moves * negative, level))
        if (
            objective.absolute_tolerance is not None
        ):  # too slight to matter within a step of order one
            negative &= -values > 2 * allowed * (units**2 @ vectors**2)
        gain = -slopes @ moves / 2
        error = eps ** (1 / 3) if objective.by_differences else 4 * eps
        singular = jnp.sum(values < error * largest) > jnp.sum(diagonal == 0)
        found = step, gain, 0 * gain, diagonal, downhill, valley, negative.any(), singular
        return Survey(*found, 0, hessian)

    diagonal = jnp.ones_like(gradient) if objective.whitened else _diagonal(product, gradient)
    units, softest = units_of(diagonal), 1 if objective.whitened else softest
    target = jnp.sqrt(softest) * jnp.maximum(jnp.sqrt(allowed), norm(units * gradient) / 100)
    # Symmetry can hide a saddle from the gradient, so the parameters with none are searched too.
    untouched = jnp.where(free & (gradient == 0), _noise(gradient, 0), 0)
    limits = jnp.array([min(4 * gradient.size + 10, _MOST_PRODUCTS), _MOST_SADDLE_PRODUCTS])
    found = lax.map(
        lambda task: conjugate_gradient(lambda v: units * product(units * v), *task)[0],
        (
            jnp.stack([-units * gradient, untouched]),
            jnp.stack([target, norm(untouched) / 100]),
            limits * solve,
        ),
    )
    bent = (found.curvature[0] <= 0) & ~jnp.any(found.x[0] != 0)
    step = units * jnp.where(bent, found.residual[0], found.x[0])
    unseen = found.residual[0] @ found.residual[0] / softest / 2
    indefinite = jnp.any(found.curvature < -slight)
    gain, none = -gradient @ step / 2, jnp.zeros_like(step)
    return Survey(step, gain, unseen, diagonal, none, none, indefinite, False, found.iterations[0])


def _diagonal(product: Product, like: Array) -> Array:
    """Estimate the diagonal by equilibration with random products (Bradley and Murray 2011)."""

    def sweep(number: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        units = carry[0]
        images = lax.map(
            lambda probe: units * product(units * _noise(like, probe)),
            number * _PROBES + jnp.arange(_PROBES),
        )
        rows = jnp.mean(jnp.abs(images), axis=0)
        return units / jnp.sqrt(jnp.where(rows > 0, rows, 1)), rows > 0

    start = jnp.ones_like(like), jnp.ones(like.shape, bool)
    units, curved = lax.fori_loop(0, _SWEEPS, sweep, start)
    return jnp.where(curved, units**-2, 0)


def _noise(like: Array, number: Any) -> Array:
    return jnp.asarray(_NOISE, like.dtype)[(jnp.arange(like.size) + 31 * number) % _NOISE.size]
