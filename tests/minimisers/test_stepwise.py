"""The solvers that a Python loop drives give the compiled ones' answers."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial
from numpy.testing import assert_allclose

import vqc
from tests.problems import random_covariance
from vqc.minimisers.linear import conjugate_gradient_iterates
from vqc.minimisers.objective import Objective
from vqc.minimisers.search.stepwise import descend_stepwise


def descent_of(function, start, upper=np.inf):
    box = np.full(len(start), -np.inf), np.full(len(start), upper)
    objective = Objective(Partial(function), None, box)
    at = jax.jit(objective.at)
    return descend_stepwise(
        vqc.LBFGS(), objective, lambda x: jax.device_get(at(x)), np.array(start)
    )


def rosenbrock(x):
    return (1 - x[0]) ** 2 + 100 * (x[1] - x[0] ** 2) ** 2 + 1


def test_another_cost_compiles_only_its_own_gradient(compilations):
    free = descent_of(rosenbrock, [-1.2, 1.0])
    with compilations() as seen:
        held = descent_of(lambda x: rosenbrock(x) + 1, [-1.2, 0.0], upper=0.5)
    assert len(seen) == 1
    assert free.status == held.status == vqc.Status.CONVERGED
    assert_allclose([free.point.position, held.point.position], [[1, 1], [0.5, 0.25]], atol=1e-6)


@pytest.mark.parametrize(
    ("function", "status"),
    [
        (lambda x: (x[0] ** 2 - 1) ** 2 + x[1] ** 2, vqc.Status.NOT_A_MINIMUM),
        (lambda x: jnp.log(x[0] - 1), vqc.Status.NOT_FINITE),
    ],
)
def test_a_failure_is_reported(function, status):
    assert descent_of(function, [0.0, 1.0]).status == status


def test_a_cost_with_too_many_parameters_for_its_hessian(rng):
    centre, curvatures = rng.normal(size=120), np.linspace(1, 9, 120)
    found = descent_of(lambda x: curvatures @ (x - centre) ** 2 + 1, np.zeros(120))
    assert found.status == vqc.Status.CONVERGED
    assert_allclose(found.point.position, centre, atol=1e-6)


def test_conjugate_gradients_end_in_as_many_steps_as_there_are_unknowns(rng):
    matrix, rhs = random_covariance(rng, 5), rng.normal(size=5)
    iterates = conjugate_gradient_iterates(matrix.dot, rhs, lambda r: r / matrix.diagonal())
    *_, last = itertools.islice(iterates, 6)
    assert_allclose(last.x, np.linalg.solve(matrix, rhs))
    assert len(list(conjugate_gradient_iterates(np.negative, rhs))) == 1  # it is not definite
