"""What a minimiser is given, and what it must provide."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from vqc._arrays import checked, epsilon
from vqc._pytree import PyTree, record, replace, static
from vqc.errors import InputError
from vqc.minimisers.linear import Product, solve_definite


class Point(NamedTuple):
    position: Array
    cost: Array
    gradient: Array


@dataclass(frozen=True)
class Objective:
    """A cost as a function of one flat vector."""

    function: Callable[[Array], Array]
    unravel: Callable[[Array], PyTree] = lambda position: position
    gauss_newton: Callable[[Array], Product] | None = None
    quadratic: bool = False

    def __call__(self, position: Array) -> Array:
        return self.function(position).astype(position.dtype)

    def at(self, position: Array) -> Point:
        return Point(position, *jax.value_and_grad(self)(position))

    def curvature(self, position: Array) -> Product:
        """Multiplication by the Hessian, or by its Gauss-Newton part where that is known."""
        if self.gauss_newton is not None:
            return self.gauss_newton(position)
        return jax.linearize(jax.grad(self), position)[1]


@record
class History:
    """The cost and the gradient's norm at the start and after each iteration; NaN beyond."""

    cost: Array
    gradient_norm: Array


@record
class Log:
    """The count of iterations, and their history if it is kept."""

    iterations: Array
    history: History | None

    def amended(self, cost: Array, gradient: Array) -> "Log":
        """With other values for the latest iteration."""
        if self.history is None:
            return self
        entry = History(cost, jnp.linalg.norm(gradient))
        history = jax.tree.map(lambda a, b: a.at[self.iterations].set(b), self.history, entry)
        return replace(self, history=history)

    def waited(self, count: Array) -> "Log":
        """After some inner iterations, during which the point stood still."""

        def held(values: Array) -> Array:
            since = jnp.arange(len(values)) - self.iterations
            return jnp.where((since > 0) & (since <= count), values[self.iterations], values)

        return Log(self.iterations + count, jax.tree.map(held, self.history))

    def extended(self, cost: Array, gradient: Array) -> "Log":
        return replace(self, iterations=self.iterations + 1).amended(cost, gradient)


class Goal(NamedTuple):
    """What the driver still asks for, so that inner loops do no more."""

    gradient_norm: Array
    iterations: Array


class Step(NamedTuple):
    point: Point
    memory: Any
    log: Log
    # The fall in cost and the move that the method's model of the cost called for, before any
    # line search. They tell a minimum lost in rounding from a failure.
    promise: Array
    distance: Array


@record
class Minimiser:
    """Settings of a method. The driver runs it.

    Args:
        tolerance: The factor by which the gradient must fall. The default is near the limit of
            the precision: 2e-12 in float64, 6e-6 in float32.
        max_iterations: The most iterations allowed.
    """

    _: KW_ONLY
    tolerance: float | None = None
    max_iterations: int = static(default=2000)

    patience: ClassVar[int] = 3  # steps without progress before it is taken to have stopped

    def __post_init__(self) -> None:
        if self.tolerance is not None:
            checked(self.tolerance, "tolerance", "in [0, 1)", lambda x: (x >= 0) & (x < 1))
        if self.max_iterations < 1:
            raise InputError(f"max_iterations must be at least 1, not {self.max_iterations}.")

    def default_tolerance(self, position: Array) -> float:
        return epsilon(position) ** 0.75

    def start(self, objective: Any, position: Array) -> tuple[Point, Any]:
        """The first point, and the method's empty memory."""
        return objective.at(position), None

    def step(self, objective: Any, point: Point, memory: Any, log: Log, goal: Goal) -> Step:
        raise TypeError("Choose a minimiser, such as vqc.LBFGS(), vqc.CG() or vqc.Newton().")

    def is_minimum(self, objective: Any, point: Point) -> Array:
        """False if a point of zero gradient is known not to be a minimum."""
        return jnp.array(True)

    def optimality(self, objective: Any, position: Array) -> Array:
        """A function that is zero at the solution."""
        return jax.grad(objective)(position)

    def solve_tangent(self, objective: Any, solution: Array, product: Product, rhs: Array) -> Array:
        """Invert the derivative of `optimality`."""
        return solve_definite(product, rhs)
