"""How far the posterior's mean lies from the analysis, which is its mode.

Over a covariance P, the mean of f(x) exceeds f at the mean by ½ tr(f″ P). A cycle that handed on
its mode would lose that drift every time, which looks like an error in the model and biases its
parameters. So the model and the operators are replaced by their means over the posterior, to second
order, and the analysis takes one linear step to allow for that.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular

from vqc._core.arrays import safe_divide, safe_sqrt
from vqc._core.compiling.jaxprs import primitives_in
from vqc._core.derivatives.adjoints import DERIVATIVE
from vqc._core.parallel.batches import map_in_batches
from vqc._core.records import PyTree, detached
from vqc.analysis.laplace.approximation import ByBlocks, Factorised, InControlSpace
from vqc.analysis.laplace.chain import STORED_ENTRIES, Chain, Steps
from vqc.analysis.laplace.expansion import Expansion
from vqc.minimisers.linear import Product

_STEP = 0.05  # sds
_CREDIBLE = 0.75  # sds: by about this size, higher orders matter as much, and a shift is halved


def shift_to_mean(laplace: Factorised, sd: Array) -> tuple[Array, Array]:
    """Return the shift from the mode to the mean of each kept state, and the rise in the cost.

    Both fade where the shift nears the `sd`, as after a vague first guess, for the expansion then
    means little.
    """
    expansion = laplace.expansion
    if isinstance(laplace, ByBlocks):
        drift = _Drift.of_chain(expansion, laplace.chain)
    else:
        assert isinstance(laplace, InControlSpace)
        drift = _Drift.of_factor(expansion, laplace.factor)
    tangent = jax.linearize(expansion.with_states, expansion.no_control)[1]
    back = jax.linear_transpose(lambda control: tangent(control)[0], expansion.no_control)
    (pull,) = back(weighted := expansion.curvatures * drift.residual)
    shift = drift.states - tangent(step := laplace.solve(pull))[1]
    sizes = safe_divide(shift, _CREDIBLE * sd) ** 4
    # A smooth maximum, since a sum would grow with the number of variables.
    share = 1 / (1 + jnp.sum(sizes * (sizes / (sizes.sum() + 1))))
    slope = expansion.problem.slopes(expansion.residual) @ drift.residual
    bend = weighted @ drift.residual - pull @ step
    return share * shift, share * slope + share**2 * bend / 2


class _Drift(NamedTuple):
    """The posterior means of a window's residuals and kept states, less their analysed values.

    The observations have not yet corrected them.
    """

    residual: Array
    states: Array

    @classmethod
    def of_factor(cls, expansion: Expansion, factor: Array) -> "_Drift":
        """From the Cholesky factor of the Hessian in the control variable."""
        root = solve_triangular(factor, jnp.eye(len(factor), dtype=factor.dtype), lower=True)
        along = _second_derivative(expansion.with_states, expansion.no_control)
        bends = map_in_batches(lambda row: along(row, row), root, expansion.batch_size)
        return cls(*(each.sum(axis=0) / 2 for each in bends))

    @classmethod
    def of_chain(cls, expansion: Expansion, chain: Chain) -> "_Drift":
        """From the covariance at each step, in a time that is in proportion to the steps."""
        problem, steps, covariances = expansion.problem, Steps.of(expansion), chain.covariances

        def advance(drift: Array, at: tuple[Array, ...]) -> tuple[Array, Array]:
            number, tangent, covariance = at
            state = steps.states[number]
            drift = tangent @ drift + _half_trace(
                lambda x: steps.step(x, number), state, covariance
            )
            return drift, drift

        def residual(rows: Array) -> Array:
            return problem.residual_of(
                [steps.unravel(steps.states[0]), jax.vmap(steps.unravel)(rows)]
            )

        if covariances.size > STORED_ENTRIES:
            advance = jax.checkpoint(advance, prevent_cse=False)
        tangents = chain.tangents.reshape(-1, *covariances.shape[1:])
        none, kept = jnp.zeros_like(steps.states[0]), problem.runs[0].kept
        later = jax.lax.scan(advance, none, (steps.numbers, tangents, covariances[:-1]))[1]
        states, drift = steps.states[kept], jnp.vstack([none, later])[kept]
        carried = jax.jvp(residual, (states,), (drift,))[1]
        return cls(carried + _half_trace(residual, states, covariances[kept]), drift)


def _half_trace(function: Product, x: Array, covariance: Array) -> Array:
    """½ tr(f″ P). If x has rows, P has a block for each, and no output may depend on two."""
    sd = safe_sqrt(jnp.diagonal(detached(covariance), 0, -2, -1))[..., None]
    units = jnp.broadcast_to(jnp.eye(x.shape[-1], dtype=x.dtype), covariance.shape)
    along = jax.vmap(_second_derivative(function, x), -2)
    return along(units * sd, safe_divide(covariance, sd)).sum(axis=0) / 2


def _second_derivative(function: Callable[[Array], PyTree], x: Array) -> Callable[..., PyTree]:
    """f″(x)[u, v], for directions that are about one sd long."""

    def exact(u: Array, v: Array) -> PyTree:
        return jax.jvp(lambda x: jax.jvp(function, (x,), (u,))[1], (x,), (v,))[1]

    def by_values(u: Array, v: Array) -> PyTree:
        corners = x[None] + _STEP * jnp.stack([u + v, u - v, v - u, -u - v])
        bend = jax.tree.map(
            lambda f: (f[0] - f[1] - f[2] + f[3]) / (2 * _STEP) ** 2, jax.lax.map(function, corners)
        )
        return jax.tree.map(lambda each: jnp.where(jnp.isfinite(each), each, 0), bend)

    # A function with only an adjoint would need fine differences of fine differences, in which a
    # solver's own error drowns the result.
    return by_values if DERIVATIVE in primitives_in(jax.make_jaxpr(function)(x)) else exact
