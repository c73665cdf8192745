"""The cost's second-order expansion about an analysis, as products with its Hessian."""

from collections.abc import Callable
from functools import cached_property

import jax
import jax.numpy as jnp
from jax import Array

from vqc._core.arrays import safe_sqrt
from vqc._core.compiling.layout import in_row_order
from vqc._core.parallel.batches import map_in_batches
from vqc._core.records import PyTree, flattened
from vqc.analysis.problem import Problem
from vqc.minimisers.linear import Product

_ENTRIES_AT_ONCE = 2**22


class Expansion:
    """The Hessian in the control variable: I + Mᵀ W M, and a part from any curvature of M.

    M is the tangent-linear of the whitened residuals, and W holds the penalties' curvatures.

    Args:
        problem: It has been `prepared`.
        full: Keep the second derivatives of the model and the operators, and any negative W.
        weighted: Take Lorenc's weights for W, as `Posterior` does.
    """

    def __init__(
        self, problem: Problem, increment: Array, full: bool, weighted: bool = False
    ) -> None:
        self.problem, self.increment = problem, increment.astype(problem.no_increment.dtype)
        self.residual = problem.residual(self.increment)
        self.is_nonlinear = full and not problem.has_linear_operators
        self.is_definite = problem.is_convex or not full
        if weighted:
            self.curvatures = problem.final_weights(self.residual)
        else:
            own = problem.curvatures(self.residual)
            self.curvatures = own if full else jnp.maximum(own, 0)

    @property
    def is_gauss_newton(self) -> bool:
        """Whether the Hessian is I + Mᵀ W M alone."""
        return not (self.is_nonlinear or self.problem.others)

    @property
    def in_observation_space(self) -> bool:
        """Whether I + W M Mᵀ has the same determinant, and is the smaller."""
        return self.is_gauss_newton and self.problem.count <= self.problem.covariance.control_size

    @cached_property
    def root(self) -> Product:
        """Multiplication by S, where B = S Sᵀ."""
        covariance = self.problem.covariance.prepared()
        return lambda control: covariance.multiply_sqrt(control).astype(self.increment.dtype)

    @property
    def scale(self) -> Array:
        """W^½."""
        return safe_sqrt(self.curvatures)

    @property
    def no_control(self) -> Array:
        return jnp.zeros(self.problem.covariance.control_size, self.increment.dtype)

    @property
    def batch_size(self) -> int:
        """How many directions can be followed at once, in bounded memory."""
        problem = self.problem
        return max(_ENTRIES_AT_ONCE // max(problem.covariance.control_size, problem.count), 1)

    def with_increment(self, control: Array) -> tuple[Array, Array]:
        """The residuals and the increment, after a change of the control variable."""
        increment = self.increment + self.root(control)
        return self.problem.residual(increment), increment

    def with_states(self, control: Array) -> tuple[Array, Array]:
        """The residuals and the window's flat states, after a change of the control variable."""
        seen = self.problem.seen(self.increment + self.root(control))
        return self.problem.residual_of(seen), flattened(seen[1])

    def observed_cost(self, seen: PyTree) -> Array:
        """A quadratic in the residuals, with the observations' slope and curvature W."""
        change = self.problem.residual_of(seen) - self.residual
        cost = self.curvatures @ change**2 / 2
        return cost + self.problem.slopes(self.residual) @ change if self.is_nonlinear else cost

    def tangent(self) -> tuple[Product, Product]:
        """Multiplication by M, and by Mᵀ."""
        forward = jax.linearize(lambda v: self.with_increment(v)[0], self.no_control)[1]
        back = jax.linear_transpose(forward, self.no_control)
        return forward, lambda weights: back(weights)[0]

    def hessian(self) -> Product:
        """Multiplication by the Hessian."""
        problem, root = self.problem, self.root

        def cost(control: Array) -> Array:
            increment = self.increment + root(control)
            own = self.observed_cost(problem.seen(increment)) if self.is_nonlinear else 0.0
            return own + problem.other_cost(increment)

        parts: list[Product] = []
        if not self.is_gauss_newton:
            parts.append(jax.linearize(jax.grad(cost), self.no_control)[1])
        if not self.is_nonlinear:
            forward, back = self.tangent()
            parts.append(lambda v: back(self.curvatures * forward(v)))
        return lambda v: sum((part(v) for part in parts), v)

    def observed_covariance(self) -> Product:
        """Multiplication by M Mᵀ, which needs no square root of B."""
        forward = jax.linearize(self.problem.residual, self.increment)[1]
        back, covariance = jax.linear_transpose(forward, self.increment), self.problem.covariance
        return lambda w: forward(covariance.multiply(back(w)[0]).astype(self.increment.dtype))

    def smallest_product(self) -> tuple[Product, Array]:
        """Multiplication by a symmetric matrix of the Hessian's determinant, and an operand."""
        if not (self.in_observation_space and self.is_definite):
            return self.hessian(), self.no_control
        scale, observed = self.scale, self.observed_covariance()
        return lambda w: w + scale * observed(scale * w), self.residual

    def matrix(self, linear: Callable[[Array], PyTree], like: Array) -> PyTree:
        """A row for the image of each unit vector, in bounded memory."""
        identity = jnp.eye(like.size, dtype=like.dtype)
        if like.size <= self.batch_size:
            return jax.tree.map(in_row_order, jax.vmap(linear)(identity))
        return map_in_batches(linear, identity, self.batch_size)
