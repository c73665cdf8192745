"""Bounds on the state, for a cost that is minimised in the control variable.

There they are no box, but general linear constraints. The method of multipliers (Nocedal and
Wright 2006, §17.4) meets them by a series of free minimisations, so B needs no inverse.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from vqc._core.arrays import epsilon
from vqc._core.records import detached, replace
from vqc.minimisers.base import Minimiser
from vqc.minimisers.linear import Product, solve_definite
from vqc.minimisers.objective import Box, Objective
from vqc.minimisers.search.driver import Descent, descend
from vqc.minimisers.search.implicit import as_root, nan_unless_converged
from vqc.minimisers.status import Status

_FIRST_STIFFNESS = 10.0  # as a multiple of the background's own
_MOST_ROUNDS = 100


class _Round(NamedTuple):
    descent: Any
    multipliers: Array
    stiffness: Array
    violation: Array
    met: Any  # by a minimum that passed the test
    number: Array


def solve_within(
    objective_at: Callable[[Array], Objective],
    stages: int,
    root: Product,
    box: Box,
    start: Array,
    minimiser: Minimiser,
    history: bool,
) -> tuple[Array, Array, Descent]:
    """The control, and the sign of the bound that holds each entry of `root(control)`, or 0.

    `root` and `box` are in units of the background's sd.
    """
    given = minimiser.tolerance
    allowed_violation = jnp.maximum(0 if given is None else given, epsilon(start) ** 0.6)
    final = objective_at(jnp.int32(stages - 1))

    def excess(control: Array, now: _Round) -> Array:
        shifted = root(control) + now.multipliers / now.stiffness
        below, above = shifted - box[0], shifted - box[1]
        return jnp.where(below < 0, below, jnp.where(above > 0, above, 0))

    def augmented(objective: Objective, now: _Round) -> Objective:
        def cost(control: Array) -> Array:
            return objective(control) + now.stiffness * jnp.sum(excess(control, now) ** 2) / 2

        def gauss_newton(control: Array) -> Product:
            own, adjoint = objective.curvature(control), jax.linear_transpose(root, control)
            weights = jnp.where(excess(control, now) != 0, now.stiffness, 0)
            return lambda v: own(v) + adjoint(weights * root(v))[0]

        return replace(objective, function=cost, gauss_newton=gauss_newton, quadratic=False)

    def updated(now: _Round, descent: Descent) -> _Round:
        multipliers = now.stiffness * detached(excess(descent.point.position, now))
        violation = jnp.max(jnp.abs(multipliers - now.multipliers)) / now.stiffness
        slow = (violation > now.violation / 2) & (violation > allowed_violation)
        stiffness = jnp.where(slow, 4 * now.stiffness, now.stiffness)
        met = (violation <= allowed_violation) & (now.violation <= allowed_violation)
        return _Round(descent, multipliers, stiffness, violation, met, now.number + 1)

    def unfinished(now: _Round) -> Array:
        sound = jnp.isin(now.descent.status, jnp.array([Status.CONVERGED, Status.STALLED]))
        return sound & ~now.met & (now.number < _MOST_ROUNDS)

    def again(now: _Round) -> _Round:
        # Until the bounds are met, each round need only cut the gradient that it starts with.
        unmet, largest = now.violation > allowed_violation, now.descent.largest_gradient
        resume = now.descent._replace(largest_gradient=jnp.where(unmet, 0, largest))
        objective = augmented(final, now)
        after = descend(
            minimiser, lambda _: objective, start, history, resume=resume, tested=~unmet
        )
        largest = jnp.maximum(largest, after.largest_gradient)
        return updated(now, after._replace(largest_gradient=largest))

    one, none = jnp.ones((), start.dtype), jnp.zeros_like(box[0])
    first = _Round(None, none, _FIRST_STIFFNESS * one, jnp.inf * one, False, jnp.int32(0))
    descent = descend(
        minimiser, lambda n: augmented(objective_at(n), first), start, history, stages, tested=False
    )
    last = jax.lax.while_loop(unfinished, again, updated(first, descent))
    unmet = (last.descent.status == Status.CONVERGED.value) & ~last.met
    status = jnp.where(unmet, Status.STALLED.value, last.descent.status)
    last = last._replace(descent=last.descent._replace(status=status))
    return _differentiable(final, root, box, last), jnp.sign(last.multipliers), last.descent


def _differentiable(objective: Objective, root: Product, box: Box, last: _Round) -> Array:
    """The control, with the derivative that keeps the active bounds met (the KKT conditions)."""
    held, control = last.multipliers != 0, last.descent.point.position
    bound = jnp.where(held, jnp.where(last.multipliers > 0, box[1], box[0]), 0)

    def conditions(unknowns: tuple[Array, Array]) -> tuple[Array, Array]:
        def lagrangian(control: Array, multipliers: Array) -> Array:
            gap = root(control) - bound
            terms = jnp.where(held, multipliers * gap + gap**2 / 2, -(multipliers**2) / 2)
            return objective(control) + jnp.sum(terms)

        return jax.grad(lagrangian, (0, 1))(*unknowns)

    def eliminate(product: Callable, rhs: tuple[Array, Array]) -> tuple[Array, Array]:
        no_control, no_multipliers = jax.tree.map(jnp.zeros_like, rhs)

        def response(force: Array) -> Array:
            return solve_definite(lambda v: product((v, no_multipliers))[0], force)

        def schur(multipliers: Array) -> Array:
            force, own = product((no_control, multipliers))
            return product((response(force), no_multipliers))[1] - own

        multipliers = solve_definite(schur, product((response(rhs[0]), no_multipliers))[1] - rhs[1])
        return response(rhs[0] - product((no_control, multipliers))[0]), multipliers

    def solve_tangent(product: Callable, rhs: tuple[Array, Array]) -> tuple[Array, Array]:
        # In one vector, as JAX cannot transpose a solve if one part of its rhs is constant.
        flat, apart = ravel_pytree(rhs)

        def solve(product: Product, flat: Array) -> Array:
            both = eliminate(lambda own: apart(product(ravel_pytree(own)[0])), apart(flat))
            return ravel_pytree(both)[0]

        def joined(flat: Array) -> Array:
            return ravel_pytree(product(apart(flat)))[0]

        change, others = apart(jax.lax.custom_linear_solve(joined, flat, solve, symmetric=True))
        return nan_unless_converged(change, last.descent.status == Status.CONVERGED.value), others

    return as_root(conditions, (control, last.multipliers), solve_tangent)[0]
