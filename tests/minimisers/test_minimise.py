import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import vqc
from tests.problems import one_of, random_covariance, value_and_jacobians

MINIMISERS = pytest.mark.parametrize(
    "minimiser", [vqc.LBFGS(), vqc.CG(), vqc.Newton()], ids=["lbfgs", "cg", "newton"]
)


def rosenbrock(x, a=1.0):
    return (a - x[0]) ** 2 + 100 * (x[1] - x[0] ** 2) ** 2


def quadratic(x, matrix, rhs):
    return x @ matrix @ x / 2 - rhs @ x


OF_TWO, RESCALED, SLOPE = one_of(
    lambda x, length, height: height * rosenbrock(x / length), lambda x, *_: -jnp.sum(x)
)


@MINIMISERS
def test_rosenbrock_in_any_units(minimiser):
    for length, height in [(1.0, 1.0), (1e-7, 1e12), (1e8, 1e-15)]:
        start = length * np.array([-1.2, 1.0])
        result = vqc.minimise(OF_TWO, start, RESCALED, length, height, minimiser=minimiser)
        assert result.converged
        assert_allclose(result.state, length, rtol=1e-7)


@MINIMISERS
def test_the_solution_has_the_closed_forms_derivative(minimiser):
    def solution(a):  # (a, a²)
        return vqc.minimise(rosenbrock, jnp.zeros(2), a, minimiser=minimiser).state

    _, forward, reverse = value_and_jacobians(solution)(1.5)
    assert_allclose([forward, reverse], [[1, 3], [1, 3]], rtol=1e-7)


def test_second_derivatives_and_closed_over_values():
    def cube_root(a):
        return vqc.minimise(lambda x: x**4 / 4 - a * x, 1.0).state

    assert jax.grad(jax.grad(cube_root))(8.0) == pytest.approx(-2 / 9 * 8 ** (-5 / 3), rel=1e-7)


@pytest.mark.slow
@MINIMISERS
def test_one_bad_problem_leaves_the_rest_of_a_batch_alone(minimiser, rng):
    matrix, rhs = random_covariance(rng, 5), rng.normal(size=(4, 5))
    expected = np.linalg.solve(matrix, rhs.T).T
    rhs[2, 0] = np.nan
    solve = jax.vmap(
        lambda b: vqc.minimise(quadratic, jnp.zeros(5), matrix, b, minimiser=minimiser)
    )
    result = jax.jit(solve)(rhs)
    assert result.status.tolist() == [0, 0, vqc.Status.NOT_FINITE, 0]
    assert_allclose(np.delete(result.state, 2, 0), np.delete(expected, 2, 0), atol=1e-9)
    assert "1 of 4: The cost or its gradient is NaN" in result.message


@pytest.mark.parametrize("minimiser", [vqc.CG(), vqc.Optax(optax.adam(0.05))])
def test_a_pytree_keeps_its_structure(minimiser):
    def cost(state):
        return jnp.sum((state["u"] - 2) ** 2) + (state["bias"][0] + 1) ** 2

    result = vqc.minimise(cost, {"u": jnp.zeros((2, 3)), "bias": (0.0,)}, minimiser=minimiser)
    assert result.converged
    assert_allclose(result.state["u"], np.full((2, 3), 2), atol=1e-3)
    assert result.state["bias"][0] == pytest.approx(-1, abs=1e-3)


def test_an_unconverged_result_says_so_and_has_no_derivative():
    def run(a):
        result = vqc.minimise(rosenbrock, jnp.zeros(2), a, minimiser=vqc.LBFGS(max_iterations=3))
        return result.state[0], result

    slope, result = jax.jit(jax.grad(run, has_aux=True))(1.0)
    assert result.status == vqc.Status.ITERATION_LIMIT
    assert result.iterations == 3
    assert np.isnan(slope)


@MINIMISERS
def test_a_cost_with_no_minimum_never_converges(minimiser):
    assert not vqc.minimise(OF_TWO, np.ones(2), SLOPE, 1.0, 1.0, minimiser=minimiser).converged


def test_the_history_runs_from_the_start_to_the_end():
    result = vqc.minimise(rosenbrock, jnp.array([-1.2, 1.0]), history=True)
    cost, steps = np.asarray(result.history.cost), int(result.iterations)
    assert cost[0] == pytest.approx(24.2)
    assert result.history.gradient_norm[0] == pytest.approx(np.hypot(215.6, 88))
    assert np.all(np.diff(cost[: steps + 1]) <= 1e-12)
    assert np.isnan(cost[steps + 1 :]).all()


@pytest.mark.slow
def test_an_exact_preconditioner_leaves_almost_nothing_to_do(rng):
    scales = np.logspace(0, 4, 60)
    problem = (quadratic, jnp.zeros(60), np.diag(scales), rng.normal(size=60))
    plain = vqc.minimise(*problem, minimiser=vqc.CG())
    helped = vqc.minimise(*problem, minimiser=vqc.CG(lambda r: r / scales))
    assert plain.converged
    assert helped.converged
    assert helped.iterations <= 3 < 60 <= plain.iterations


def test_new_data_do_not_recompile(compilations):
    vqc.minimise(OF_TWO, np.zeros(2), RESCALED, 1.0, 1.0)
    with compilations() as seen:
        vqc.minimise(OF_TWO, np.ones(2), RESCALED, 2.0, 3.0)
        jax.jit(lambda x: x + 1)(0.0)  # which shows that compilations are counted
    assert len(seen) == 1


def test_newton_keeps_to_its_step_limit():
    newton = vqc.Newton(max_step=jnp.array([1.0, 0.5]), max_iterations=4)
    result = vqc.minimise(lambda x: jnp.sum((x - 10) ** 2), jnp.zeros(2), minimiser=newton)
    assert_allclose(result.state, [2, 2])


def test_at_a_bound_the_solution_follows_the_bound():
    def solution(upper):  # (upper, upper²), since the free minimum is at (1, 1)
        newton = vqc.Newton(upper=jnp.array([upper, jnp.inf]))
        return vqc.minimise(rosenbrock, jnp.zeros(2), minimiser=newton).state

    state, _, slopes = value_and_jacobians(solution)(0.5)
    assert_allclose(state, [0.5, 0.25], atol=1e-10)
    assert_allclose(slopes, [1, 1], atol=1e-8)


def test_newton_leaves_a_maximum_and_knows_a_saddle():
    def double_well(x):
        return (x[0] ** 2 - 1) ** 2 + x[1] ** 2

    beside = vqc.minimise(double_well, jnp.array([0.01, 1.0]), minimiser=vqc.Newton(0.3))
    assert_allclose(beside.state, [1, 0], atol=1e-9)
    ridge = vqc.minimise(double_well, jnp.array([0.0, 1.0]), minimiser=vqc.Newton(0.3))
    assert ridge.status == vqc.Status.NOT_A_MINIMUM


def test_the_memory_of_a_gradient_does_not_grow_with_the_iterations():
    def memory(limit):
        def first(a):
            minimiser = vqc.CG(max_iterations=limit)
            return vqc.minimise(rosenbrock, jnp.zeros(2), a, minimiser=minimiser).state[0]

        return jax.jit(jax.grad(first)).lower(1.0).compile().memory_analysis().temp_size_in_bytes

    assert memory(100_000) == memory(100)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: vqc.minimise(lambda x: x, jnp.ones(2)), "one number"),
        (lambda: vqc.minimise(jnp.sum, jnp.ones(2), minimiser="lbfgs"), "vqc.LBFGS"),
        (lambda: vqc.Newton(lower=1.0, upper=0.0), "lower bound"),
        (lambda: vqc.CG(tolerance=-1.0), "tolerance"),
    ],
)
def test_bad_input_names_its_cause(call, message):
    with pytest.raises(vqc.InputError, match=message):
        call()
