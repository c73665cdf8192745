"""The Hessian of a weak-constraint window, factorised one step at a time.

In the states, that Hessian is block-tridiagonal. Eliminating the model's errors from the last step
back (a Riccati recursion) takes time in proportion to the steps, and inverts neither B nor Q.
"""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree
from jax.scipy.linalg import solve_triangular

from vqc._core.compiling.layout import images
from vqc._core.records import PyTree, flattened, record, replace
from vqc.analysis.laplace.expansion import Expansion
from vqc.analysis.laplace.factors import factored_log_determinant
from vqc.analysis.problem import Problem
from vqc.costs.trajectory import Legs, model_for
from vqc.covariance.base import Covariance
from vqc.covariance.blocks import BlockDiagonal, Repeated
from vqc.minimisers.linear import Product

LARGEST_STATE = 1024
_MOST_ENTRIES = 2**26  # steps × state²
STORED_ENTRIES = 2**20  # beyond which the gradient recomputes each block


def suits(problem: Problem) -> bool:
    """Whether the Hessian is block-tridiagonal in the states, with blocks small enough."""
    if not (problem.is_weak and problem.runs[0].separable):
        return False
    widest = max(max(each.size, each.control_size) for each in _covariances(problem))
    steps = problem.runs[0].error_count * problem.runs[0].error_interval
    return widest <= LARGEST_STATE and steps * widest**2 <= _MOST_ENTRIES


class Steps(NamedTuple):
    """The analysed run of a weak-constraint window, with a flat state at every step from 0.

    Steps past the window's end are `idle`. They have the number of its first, for the model may not
    be defined there.
    """

    states: Array
    numbers: Array
    idle: Array
    step: Callable[[Array, Array], Array]  # of a flat state and its number, without the error
    unravel: Callable[[Array], PyTree]

    @classmethod
    def of(cls, expansion: Expansion) -> "Steps":
        (run,) = expansion.problem.runs
        assert run.legs is not None and run.step is not None
        start, errors = expansion.problem.moved(expansion.increment)
        count, last = run.error_count * run.error_interval, run.legs.ends[-1]
        ends = jnp.minimum(np.arange(1, count + 1), last)
        every = Legs(ends, 1, count, run.legs.regular and count == run.legs.total)
        states = replace(run, legs=every, from_start=True).states(start, errors)
        model, unravel = model_for(run.step, start), ravel_pytree(start)[1]

        def step(x: Array, number: Array) -> Array:
            return ravel_pytree(model(unravel(x), run.clock + number))[0]

        idle = jnp.arange(count) >= last
        numbers = jnp.where(idle, 0, jnp.arange(count, dtype=jnp.int32))
        return cls(flattened(states), numbers, idle, step, unravel)


class _Form(NamedTuple):
    """The curvature of the cost from some step on, by the state there and by the block's error."""

    state: Array
    cross: Array
    error: Array


@record
class Chain:
    """The factors of the Hessian, block by block.

    A block is the steps that share one error. Given its first state x, that error's control
    variable is Gaussian, with mean −L⁻ᵀ G x and covariance (L Lᵀ)⁻¹.

    Attributes:
        tangents: The model's Jacobians, by block and step.
        factors: L, for each block; and `couplings`, G.
        first: L for the control variable of the state at step 0.
        roots: The square roots of B and Q.
    """

    tangents: Array
    factors: Array
    couplings: Array
    first: Array
    roots: tuple[Array, Array]

    @classmethod
    def of(cls, expansion: Expansion) -> "Chain":
        problem, (run,) = expansion.problem, expansion.problem.runs
        states, numbers, idle, model, unravel = Steps.of(expansion)
        steps = len(numbers)
        slopes, curvatures = _observed(expansion, states, unravel)
        roots = tuple(_root(each, states.dtype) for each in _covariances(problem))

        def back_a_step(carry: tuple[_Form, Array], at: tuple[Array, ...]) -> tuple[tuple, Array]:
            (form, adjoint), (state, number, idle, slope, own) = carry, at

            def step(x: Array) -> Array:
                return model(x, number)

            def with_adjoint(x: Array) -> Array:
                after, pull = jax.vjp(step, x)
                return jnp.append(after, pull(adjoint)[0])

            if expansion.is_nonlinear:
                tangent, bend = jnp.split(_jacobian(with_adjoint, state), 2)
                own, adjoint = own + bend, slope + adjoint @ tangent
            else:
                tangent = _jacobian(step, state)
            tangent = jnp.where(idle, 0, tangent)
            both = form.state + form.cross
            error = form.error + both + form.cross.T
            form = _Form(own + tangent.T @ form.state @ tangent, tangent.T @ both, error)
            return (form, adjoint), tangent

        def back_a_block(carry: tuple[Array, Array], at: tuple[Array, ...]) -> tuple[tuple, tuple]:
            zero = jnp.zeros_like(carry[0])
            (form, adjoint), tangents = jax.lax.scan(
                back_a_step, (_Form(carry[0], zero, zero), carry[1]), at, reverse=True
            )
            factor = _factor(roots[1], form.error)
            coupling = solve_triangular(factor, (form.cross @ roots[1]).T, lower=True)
            left = form.state - coupling.T @ coupling
            return ((left + left.T) / 2, adjoint), (tangents, factor, coupling)

        if steps * states.shape[1] ** 2 > STORED_ENTRIES:
            back_a_block = jax.checkpoint(back_a_block, prevent_cse=False)
        blocks = jax.tree.map(
            lambda rows: rows[:steps].reshape(run.error_count, run.error_interval, *rows.shape[1:]),
            (states[numbers], numbers, idle, slopes, curvatures),
        )
        (first, _), (tangents, factors, couplings) = jax.lax.scan(
            back_a_block, (curvatures[-1], slopes[-1]), blocks, reverse=True
        )
        return cls(tangents, factors, couplings, _factor(roots[0], first), (roots[0], roots[1]))

    def log_determinant(self) -> Array:
        return factored_log_determinant(self.first) + factored_log_determinant(self.factors)

    def inverse(self) -> Product:
        """Multiplication by the inverse of the Hessian, in the control variable."""

        def block(state: Array, own: tuple[Array, ...]) -> tuple[Array, Array]:
            tangents, factor, coupling, noise = own
            control = solve_triangular(factor, noise - coupling @ state, lower=True, trans=1)
            error = self.roots[1] @ control
            return jax.lax.scan(lambda x, f: (f @ x + error, None), state, tangents)[0], control

        def root(noise: Array) -> Array:
            own, later = jnp.split(noise, [len(self.first)])
            first = solve_triangular(self.first, own, lower=True, trans=1)
            blocks = (
                self.tangents,
                self.factors,
                self.couplings,
                later.reshape(len(self.factors), -1),
            )
            return jnp.append(first, jax.lax.scan(block, self.roots[0] @ first, blocks)[1])

        return lambda vector: root(jax.vjp(root, vector)[1](vector)[0])

    @cached_property
    def covariances(self) -> Array:
        """The posterior covariance of the state at each step from 0."""

        def block(covariance: Array, own: tuple[Array, ...]) -> tuple[Array, Array]:
            tangents, factor, coupling = own
            noise = solve_triangular(factor, self.roots[1].T, lower=True).T
            gain = -noise @ coupling

            def step(maps: tuple[Array, Array], tangent: Array) -> tuple[tuple, Array]:
                carried, added = tangent @ maps[0] + gain, tangent @ maps[1] + noise
                return (carried, added), carried @ covariance @ carried.T + added @ added.T

            maps = jnp.eye(len(gain), dtype=gain.dtype), jnp.zeros_like(noise)
            later = jax.lax.scan(step, maps, tangents)[1]
            return later[-1], later

        spread = solve_triangular(self.first, self.roots[0].T, lower=True)
        first = spread.T @ spread
        later = jax.lax.scan(block, first, (self.tangents, self.factors, self.couplings))[1]
        return jnp.concatenate([first[None], later.reshape(-1, *first.shape)])


def _covariances(problem: Problem) -> tuple[Covariance, Covariance]:
    """Return B and Q."""
    whole = problem.covariance
    assert isinstance(whole, BlockDiagonal) and isinstance(whole.parts[1], Repeated)
    return whole.parts[0], whole.parts[1].covariance


def _jacobian(function: Product, x: Array) -> Array:
    identity = jnp.eye(x.size, dtype=x.dtype)
    return images(lambda unit: jax.jvp(function, (x,), (unit,))[1], identity).T


def _root(covariance: Covariance, dtype: jnp.dtype) -> Array:
    identity = jnp.eye(covariance.control_size, dtype=dtype)
    return images(covariance.prepared().multiply_sqrt, identity).T.astype(dtype)


def _factor(root: Array, curvature: Array) -> Array:
    identity = jnp.eye(root.shape[1], dtype=root.dtype)
    return jnp.linalg.cholesky(identity + root.T @ curvature @ root)


def _observed(expansion: Expansion, states: Array, unravel: Product) -> tuple[Array, Array]:
    """The slope and the curvature of the other terms by the state at each step."""
    problem, kept = expansion.problem, expansion.problem.runs[0].kept

    def cost(rows: Array) -> Array:
        start: PyTree = unravel(rows[0])
        others = sum(term(start) for term in problem.others.values())
        return expansion.observed_cost([start, jax.vmap(unravel)(rows[1:])]) + others

    steps = jnp.pad(kept, (1, 0))
    slopes, product = jax.linearize(jax.grad(cost), states[steps])
    # No two steps are coupled, so one product gives a column of every step's block.
    identity = jnp.eye(states.shape[1], dtype=states.dtype)
    columns = jax.vmap(lambda unit: product(jnp.broadcast_to(unit, slopes.shape)), out_axes=2)
    blank = jnp.zeros((*states.shape, states.shape[1]), states.dtype)
    return jnp.zeros_like(states).at[steps].add(slopes), blank.at[steps].add(columns(identity))
