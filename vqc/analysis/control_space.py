"""The cost in the control variable v, where x = x_b + B^½ v and J_b = v²/2."""

import jax
import jax.numpy as jnp
from jax import Array

from vqc.analysis.problem import Problem
from vqc.analysis.ramp import Ramp, Stage
from vqc.analysis.result import Solved
from vqc.analysis.windows import split_control
from vqc.minimisers.base import Minimiser, Objective
from vqc.minimisers.driver import descend
from vqc.minimisers.implicit import differentiable_solution
from vqc.minimisers.linear import Product


def solve_in_control_space(
    problem: Problem, minimiser: Minimiser, ramp: Ramp, history: bool, quadratic: bool
) -> Solved:
    problem = problem.with_factorised_background()
    tame = problem.tame(problem.residual(problem.no_increment))
    start = jnp.zeros(problem.covariance.control_size, problem.no_increment.dtype)
    descent = descend(
        minimiser,
        lambda number: objective_of(problem, ramp.stage(number), tame, quadratic),
        start,
        history,
        ramp.stages,
    )
    objective = objective_of(problem, Stage(), tame, quadratic)
    control = differentiable_solution(minimiser, objective, descent)
    increment = problem.covariance.multiply_sqrt(control)
    if not problem.is_weak:
        return Solved(increment, control @ control / 2, descent.status, descent.log)
    own, errors = split_control(problem.covariance, control)
    return Solved(increment, own @ own / 2, descent.status, descent.log, errors @ errors / 2)


def objective_of(problem: Problem, stage: Stage, tame: Array, quadratic: bool) -> Objective:
    root = problem.covariance.multiply_sqrt

    def cost(control: Array) -> Array:
        increment = root(control)
        observed = problem.penalty(problem.residual(increment), stage, tame)
        return control @ control / 2 + observed + problem.other_cost(increment)

    def gauss_newton(control: Array) -> Product:
        residual, tangent = jax.linearize(lambda v: problem.residual(root(v)), control)
        adjoint = jax.linear_transpose(tangent, control)
        weights = problem.weights(residual, stage, tame)
        if not problem.others:
            return lambda v: v + adjoint(weights * tangent(v))[0]
        _, others = jax.linearize(jax.grad(lambda v: problem.other_cost(root(v))), control)
        return lambda v: v + adjoint(weights * tangent(v))[0] + others(v)

    return Objective(cost, gauss_newton=gauss_newton, quadratic=quadratic)
