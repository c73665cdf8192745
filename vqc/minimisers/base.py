"""What a minimiser is given, and what it must provide."""

from dataclasses import KW_ONLY, field
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from vqc._core.arrays import concrete, epsilon, norm
from vqc._core.checks import checked
from vqc._core.records import record, replace, static
from vqc.errors import InputError
from vqc.minimisers.linear import Product, solve_definite
from vqc.minimisers.objective import Point


@record
class History:
    """The cost and the gradient's norm at the start and after each iteration; NaN beyond."""

    cost: Array
    gradient_norm: Array


@record
class Log:
    """The count of iterations, and their history and positions if those are kept."""

    iterations: Array
    history: History | None
    path: Array | None = None

    def amended(self, cost: Array, gradient: Array, position: Array | None = None) -> "Log":
        """The log with other values for its latest iteration."""
        history, path, row = self.history, self.path, self.iterations
        if history is not None:
            norms = history.gradient_norm.at[row].set(norm(gradient))
            history = History(history.cost.at[row].set(cost), norms)
        if path is not None and position is not None:
            path = path.at[row].set(position)
        return Log(self.iterations, history, path)

    def waited(self, count: Array) -> "Log":
        """The log after some inner iterations, during which the point stood still."""

        def held(values: Array) -> Array:
            since = jnp.arange(len(values)) - self.iterations
            return jnp.where((since > 0) & (since <= count), values[self.iterations], values)

        return Log(self.iterations + count, jax.tree.map(held, self.history), self.path)

    def extended(self, cost: Array, gradient: Array) -> "Log":
        return replace(self, iterations=self.iterations + 1).amended(cost, gradient)


class Goal(NamedTuple):
    """What the driver still asks for, so that inner loops do no more, and in what units."""

    gradient_norm: Array
    iterations: Array
    units: Any  # a step of this size in any one parameter changes the cost about equally


class Trial(NamedTuple):
    """Where a method would go next, and how the driver may amend that."""

    end: Array
    longest: Any = 1.0  # the line search's limit, as a multiple of the step; 0 for no search
    allowance: Any = 0.0  # with no search, the rise in cost beyond which the step is refused
    thorough: Any = False  # go on past an inflection, for as long as the cost slopes down


def finest_tolerance(position: Array) -> float:
    return epsilon(position) ** 0.75


@record
class Minimiser:
    """Settings of a method. The driver runs it.

    Args:
        tolerance: The factor by which the gradient must fall, and the share of the cost that may
            be left to gain. The default is near the limit of the precision: 2e-12 in float64.
        max_iterations: The most iterations allowed.
    """

    _: KW_ONLY
    tolerance: float | None = None
    max_iterations: int = static(default=2000)
    # An earlier limit on the iterations, which callers inside vqc can change without compiling.
    pause: Any = field(default=None, init=False, repr=False)

    patience: ClassVar[int] = 3  # steps without progress before it is taken to have stopped
    needs_units: ClassVar[bool] = False

    def __post_init__(self) -> None:
        if self.tolerance is not None:
            checked(self.tolerance, "tolerance", "in [0, 1)", lambda x: (x >= 0) & (x < 1))
        if self.max_iterations < 1:
            raise InputError(f"max_iterations must be at least 1, not {self.max_iterations}.")
        if all(bound is not None for bound in self.bounds):
            lower, upper = (concrete(ravel_pytree(bound)[0]) for bound in self.bounds)
            if lower is None or upper is None:
                return
            comparable = lower.size == upper.size or 1 in (lower.size, upper.size)
            if comparable and not (lower <= upper).all():
                raise InputError("A lower bound is above its upper bound.")

    @property
    def bounds(self) -> tuple[Any, Any]:
        return getattr(self, "lower", None), getattr(self, "upper", None)

    def default_tolerance(self, position: Array) -> float:
        return finest_tolerance(position)

    def needs_survey(self, objective: Any) -> bool:
        """False for a method that has a whitened cost's curvature itself. It compiles sooner."""
        return True

    def start(self, objective: Any, position: Array) -> Any:
        """The method's empty memory."""

    def propose(
        self, objective: Any, point: Point, memory: Any, log: Log, goal: Goal
    ) -> tuple[Trial, Any, Log]:
        """The next step, the memory after it, and the log of any inner iterations but the last."""
        raise TypeError("Choose a minimiser, such as vqc.LBFGS(), vqc.CG() or vqc.Newton().")

    def solve_tangent(
        self, objective: Any, solution: Point, product: Product, rhs: Array, units: Array
    ) -> Array:
        """Invert the derivative of the objective's `optimality`."""
        return units * solve_definite(lambda vector: units * product(units * vector), units * rhs)
