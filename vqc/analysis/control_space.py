"""The cost in the control variable v, where x = x_b + B^½ v and J_b = v²/2."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from vqc._core.records import detached
from vqc.analysis.bounds import solve_within
from vqc.analysis.problem import Problem
from vqc.analysis.ramp import Ramp, Stage
from vqc.analysis.result import Solved
from vqc.analysis.windows import split_control
from vqc.minimisers.base import Minimiser
from vqc.minimisers.linear import Product
from vqc.minimisers.objective import Objective
from vqc.minimisers.search.driver import descend
from vqc.minimisers.search.implicit import differentiable_solution


def solve_in_control_space(
    problem: Problem, minimiser: Minimiser, ramp: Ramp, history: bool, quadratic: bool
) -> Solved:
    problem = problem.with_factorised_background()
    inliers = jnp.ones(problem.count, bool)
    if not problem.is_convex:  # or there is no Gaussian stage, and the model need not be run
        inliers = problem.inliers(problem.residual(problem.no_increment))
    start = jnp.zeros(problem.covariance.control_size, problem.no_increment.dtype)

    def objective_at(number: Array) -> Objective:
        return objective_of(problem, ramp.stage(number), inliers, quadratic)

    root, state = problem.covariance.multiply_sqrt, ravel_pytree(problem.background.state)[0]
    if (box := problem.box(minimiser.bounds)) is None:
        descent = descend(minimiser, objective_at, start, history, ramp.stages)
        final = objective_of(problem, Stage(), inliers, quadratic)
        control = differentiable_solution(minimiser, final, descent)
        increment = root(control)
    else:
        variances = detached(problem.covariance.diagonal())
        sd = jnp.sqrt(jnp.where(variances > 0, variances, 1)).astype(start.dtype)
        lower, upper = (bound - state for bound in box)
        control, held, descent = solve_within(
            objective_at,
            ramp.stages,
            lambda control: root(control) / sd,
            (lower / sd, upper / sd),
            start,
            minimiser,
            history,
        )
        increment = jnp.select([held < 0, held > 0], [lower, upper], root(control))
    if not problem.is_weak:
        return Solved(increment, control @ control / 2, descent.status, descent.log)
    own, errors = split_control(problem.covariance, control)
    return Solved(increment, own @ own / 2, descent.status, descent.log, errors @ errors / 2)


def objective_of(problem: Problem, stage: Stage, inliers: Array, quadratic: bool) -> Objective:
    root = problem.covariance.multiply_sqrt

    def cost(control: Array) -> Array:
        increment = root(control)
        observed = problem.penalty(problem.residual(increment), stage, inliers)
        return control @ control / 2 + observed + problem.other_cost(increment)

    def gauss_newton(control: Array) -> Product:
        residual, tangent = jax.linearize(lambda v: problem.residual(root(v)), control)
        adjoint = jax.linear_transpose(tangent, control)
        weights = problem.weights(residual, stage, inliers)
        if not problem.others:
            return lambda v: v + adjoint(weights * tangent(v))[0]
        _, others = jax.linearize(jax.grad(lambda v: problem.other_cost(root(v))), control)
        return lambda v: v + adjoint(weights * tangent(v))[0] + others(v)

    return Objective(cost, gauss_newton=gauss_newton, quadratic=quadratic, whitened=True)
