"""A cost as the minimisers see it: a function of one flat vector, within bounds."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from vqc._core.arrays import epsilon, safe_divide
from vqc._core.records import PyTree, record, static
from vqc.errors import InputError
from vqc.minimisers.linear import Product

Box = tuple[Array, Array]  # lower and upper bounds


class Point(NamedTuple):
    position: Array
    cost: Array
    gradient: Array
    extra: Any = None  # whatever else the cost worked out


@record
class Objective:
    """The cost, and what is known about it.

    Attributes:
        function: Gives the cost or, if it `has_extra`, the cost and a pytree.
        gauss_newton: Gives the product with the Gauss-Newton Hessian at a position.
        residuals: If the cost is half the sum of their squares.
        whitened: The cost is minus a log probability with a unit Gaussian prior, as in an
            analysis, so its Gauss-Newton curvature is at least 1 in every direction.
        absolute_tolerance: For a log-likelihood in coordinates of order one: the fall in cost that
            no longer matters. It takes the place of the minimiser's tolerance.
        by_differences: Curvature comes from differences of gradients, not second derivatives.
            Their steps follow each parameter's size, which is taken to be `least_size` or more.
        keeps_hessian: The descent keeps the last one that was formed, for few parameters.
    """

    function: Callable[[Array], Any]
    unravel: Callable[[Array], PyTree] = lambda position: position
    box: Box | None = None
    gauss_newton: Callable[[Array], Product] | None = None
    residuals: Callable[[Array], Array] | None = None
    quadratic: bool = static(default=False)
    whitened: bool = static(default=False)
    absolute_tolerance: Any = None
    least_size: Any = 0.0
    by_differences: bool = static(default=False)
    has_extra: bool = static(default=False)
    keeps_hessian: bool = static(default=False)

    def __call__(self, position: Array) -> Array:
        return self._with_extra(position)[0]

    def _with_extra(self, position: Array) -> tuple[Array, Any]:
        cost, extra = self.function(position) if self.has_extra else (self.function(position), None)
        return cost.astype(position.dtype), extra

    def at(self, position: Array) -> Point:
        (cost, extra), gradient = jax.value_and_grad(self._with_extra, has_aux=True)(position)
        return Point(position, cost, gradient, extra)

    def blank_extra(self, position: Array) -> Any:
        shapes = jax.eval_shape(self.function, position)[1] if self.has_extra else None
        return jax.tree.map(lambda shape: jnp.zeros(shape.shape, shape.dtype), shapes)

    def curvature(self, position: Array) -> Product:
        """Multiplication by the Hessian, or by its Gauss-Newton part where that is known."""
        if self.gauss_newton is not None:
            return self.gauss_newton(position)
        return jax.linearize(jax.grad(self), position)[1]

    def gauss_newton_matrix(self, position: Array) -> Array:
        if self.residuals is None:
            return jax.jacfwd(self.curvature(position))(position)
        jacobian = jax.jacfwd(self.residuals)(position)
        return (jacobian.T @ jacobian).astype(position.dtype)

    def hessian_times(self, point: Point, vector: Array, sizes: Array) -> Array:
        """With the full Hessian. `sizes` are the parameters' own, and set a difference's step."""
        if not self.by_differences:
            return jax.jvp(jax.grad(self), (point.position,), (vector,))[1]
        length = self.difference_step(point.position, vector, sizes)
        change = self.at(point.position + length * vector).gradient - point.gradient
        return safe_divide(change, length)

    def difference_step(self, position: Array, vector: Array, sizes: Array) -> Array:
        """The multiple of `vector` to take a difference over. At a bound it is backwards."""
        length = safe_divide(epsilon(vector) ** (1 / 3), jnp.max(jnp.abs(vector) / sizes))
        ahead = position + length * vector
        return jnp.where(jnp.all(self.clipped(ahead) == ahead), length, -length)

    def clipped(self, position: Array) -> Array:
        return position if self.box is None else jnp.clip(position, *self.box)

    def free(self, point: Point) -> Array:
        """False for the parameters that the gradient presses against a bound."""
        if self.box is None:
            return jnp.ones(point.position.shape, bool)
        return ~blocked(point.position, -point.gradient, *self.box)

    def slope(self, point: Point) -> Array:
        """The gradient, but for what the bounds block."""
        return jnp.where(self.free(point), point.gradient, 0)

    def optimality(self, position: Array, solution: Point) -> Array:
        """A function that is zero at the solution, and has a symmetric Jacobian."""
        if self.box is None:
            return jax.grad(self)(position)
        free, bound = self.free(solution), jnp.where(solution.gradient > 0, *self.box)
        gradient = jax.grad(self)(jnp.where(free, position, bound))
        return jnp.where(free, gradient, position - bound)


def blocked(position: Array, direction: Array, lower: Array, upper: Array) -> Array:
    return ((position <= lower) & (direction < 0)) | ((position >= upper) & (direction > 0))


def box_of(bounds: tuple[PyTree, PyTree], state: PyTree) -> Box | None:
    lower, upper = bounds
    if lower is None and upper is None:
        return None
    return (
        per_parameter(lower, -jnp.inf, state, "lower"),
        per_parameter(upper, jnp.inf, state, "upper"),
    )


def per_parameter(setting: PyTree, default: float, state: PyTree, name: str) -> Array:
    """Spread a number, or a pytree that is a prefix of the state's, over the flattened state."""

    def spread(value: Any, part: PyTree) -> list[Array]:
        value = default if value is None else value
        leaves = jax.tree.leaves(part)
        return [jnp.broadcast_to(jnp.asarray(value, leaf.dtype), leaf.shape) for leaf in leaves]

    if type(state) in (list, tuple) and all(getattr(x, "ndim", 1) == 0 for x in state):
        setting = type(state)(setting) if getattr(setting, "ndim", 0) == 1 else setting
    try:
        if isinstance(state, jax.Array | np.ndarray):
            return ravel_pytree(spread(setting, state))[0]
        return ravel_pytree(jax.tree.map(spread, setting, state, is_leaf=lambda x: x is None))[0]
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be a number, or shaped like the state.") from error
