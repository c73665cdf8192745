"""The cost's second-order expansion about an analysis, and the determinant of its Hessian."""

from collections.abc import Callable
from functools import cached_property

import jax
import jax.numpy as jnp
from jax import Array

from vqc._core.arrays import epsilon, safe_sqrt
from vqc._core.compiling.layout import images
from vqc._core.parallel.batches import map_in_batches
from vqc._core.records import PyTree, detached, flattened
from vqc.analysis.problem import Problem
from vqc.costs.gaussian import gaussian_terms
from vqc.minimisers.linear import Product, solve_definite

_ENTRIES_AT_ONCE = 2**22
_ROUNDING = 0.1  # the most allowed in a log-determinant


class Expansion:
    """In the control variable the Hessian is I + Mᵀ W M, and a part from any curvature of M.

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
        self.bends = full and not problem.has_linear_operators
        self.is_definite = problem.is_convex or not full
        if weighted:
            self.curvatures = problem.final_weights(self.residual)
        else:
            own = problem.curvatures(self.residual)
            self.curvatures = own if full else jnp.maximum(own, 0)

    @property
    def in_observation_space(self) -> bool:
        """Whether I + W H B Hᵀ has the same determinant, and is the smaller."""
        problem = self.problem
        fewer = problem.count <= problem.covariance.control_size
        return fewer and not (self.bends or problem.others)

    @cached_property
    def root(self) -> Product:
        covariance = self.problem.covariance.prepared()
        return lambda control: covariance.multiply_sqrt(control).astype(self.increment.dtype)

    @property
    def no_control(self) -> Array:
        return jnp.zeros(self.problem.covariance.control_size, self.increment.dtype)

    @property
    def batch_size(self) -> int:
        """How many directions can be followed at once, in bounded memory."""
        problem = self.problem
        return max(_ENTRIES_AT_ONCE // max(problem.covariance.control_size, problem.count), 1)

    def seen(self, control: Array) -> tuple[Array, Array]:
        """After a change of the control variable: the residuals, and the window's flat states."""
        seen = self.problem.seen(self.increment + self.root(control))
        return self.problem.residual_of(seen), flattened(seen[1])

    def observed_cost(self, seen: PyTree) -> Array:
        """It has the slope and the curvature wanted of the observations' cost, at the analysis."""
        change = self.problem.residual_of(seen) - self.residual
        cost = self.curvatures @ change**2 / 2
        return cost + self.problem.slopes(self.residual) @ change if self.bends else cost

    def product(self) -> Product:
        """With the Hessian in the control variable."""
        problem, root = self.problem, self.root

        def cost(control: Array) -> Array:
            increment = self.increment + root(control)
            own = self.observed_cost(problem.seen(increment)) if self.bends else 0.0
            return own + problem.other_cost(increment)

        parts: list[Product] = []
        if self.bends or problem.others:
            parts.append(jax.linearize(jax.grad(cost), self.no_control)[1])
        if not self.bends:
            forward = self.tangent()
            back = jax.linear_transpose(forward, self.no_control)
            parts.append(lambda v: back(self.curvatures * forward(v))[0])
        return lambda v: sum((part(v) for part in parts), v)

    def tangent(self) -> Product:
        """M."""
        root = self.root
        return jax.linearize(
            lambda v: self.problem.residual(self.increment + root(v)), self.no_control
        )[1]

    def sampler(self, tolerance: float = 0.0) -> Callable[[Array], Array]:
        """From a key to a draw of the control variable's error.

        That is the change in the analysis when the background and the observations are perturbed.
        """
        control, scale, product = self.no_control, safe_sqrt(self.curvatures), self.product()
        back = jax.linear_transpose(self.tangent(), control)

        def draw(key: Array) -> Array:
            first, second = jax.random.split(key)
            rhs = back(scale * jax.random.normal(second, self.residual.shape, control.dtype))[0]
            rhs += jax.random.normal(first, control.shape, control.dtype)
            return solve_definite(product, rhs, tolerance=tolerance)

        return draw

    def observed_covariance(self) -> Product:
        """With M Mᵀ, which needs no square root of B."""
        forward = jax.linearize(self.problem.residual, self.increment)[1]
        back, covariance = jax.linear_transpose(forward, self.increment), self.problem.covariance
        return lambda w: forward(covariance.multiply(back(w)[0]).astype(self.increment.dtype))

    def smallest_product(self) -> tuple[Product, Array]:
        """With a symmetric matrix that has the Hessian's determinant; and a vector like its own."""
        if not (self.in_observation_space and self.is_definite):
            return self.product(), self.no_control
        scale, observed = safe_sqrt(self.curvatures), self.observed_covariance()
        return lambda w: w + scale * observed(scale * w), self.residual

    def log_determinant(self) -> Array:
        """From an explicit matrix. It is NaN unless the analysis is a minimum."""
        if self.in_observation_space and not self.is_definite:
            matrix = self.curvatures[:, None] * self.matrix(
                self.observed_covariance(), self.residual
            )
            sign, size = jnp.linalg.slogdet(jnp.eye(len(matrix), dtype=matrix.dtype) + matrix)
            return jnp.where(sign > 0, size, jnp.nan)
        if self.in_observation_space or self.bends or self.problem.others:
            return definite_log_determinant(self.matrix(*self.smallest_product()))
        return definite_log_determinant(
            self.gauss_newton(self.matrix(self.tangent(), self.no_control))
        )

    def gauss_newton(self, columns: Array) -> Array:
        """I + Mᵀ W M, from Mᵀ."""
        identity = jnp.eye(len(columns), dtype=columns.dtype)
        return identity + (columns * self.curvatures[None, :]) @ columns.T

    def matrix(self, linear: Callable[[Array], Array], like: Array) -> Array:
        """A row for the image of each unit vector, in bounded memory."""
        identity = jnp.eye(like.size, dtype=like.dtype)
        if like.size <= self.batch_size:
            return images(linear, identity)
        return map_in_batches(linear, identity, self.batch_size)


def definite_log_determinant(matrix: Array) -> Array:
    """NaN unless the matrix is positive definite, by a margin that rounding has left intact."""
    size = gaussian_terms(matrix, matrix[:, :0], 0, 0).log_determinant
    factor = jax.lax.linalg.cholesky(detached(matrix), symmetrize_input=False)
    return size + _doubt_of(factor)


def factored_log_determinant(factors: Array) -> Array:
    """The same from a Cholesky factor, or summed over a stack of them."""
    return 2 * jnp.sum(jnp.log(jnp.diagonal(factors, 0, -2, -1))) + _doubt_of(factors)


def _doubt_of(factor: Array) -> Array:
    """Zero; or NaN if a Cholesky factor's pivots are too much the result of cancellation."""
    squares = detached(factor) ** 2
    losses = squares.sum(axis=-1) / jnp.diagonal(squares, 0, -2, -1)
    sound = epsilon(factor) * jnp.linalg.norm(losses.ravel()) <= _ROUNDING
    return jnp.where(sound, 0, jnp.nan).astype(factor.dtype)
