"""Converged means at a minimum: in any units, and from any start."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import nnls

import vqc
from tests.minimisers.known_minima import PROBLEMS, attempts, referee

METHODS = {
    "lbfgs": vqc.LBFGS(),
    "cg": vqc.CG(),
    "newton": vqc.Newton(),
    "marquardt": vqc.LevenbergMarquardt(),
}
EACH = pytest.mark.parametrize("minimiser", METHODS.values(), ids=METHODS)
BY_NAME = {problem.name: problem for problem in PROBLEMS}


def fit(residuals, start, minimiser):
    takes_residuals = isinstance(minimiser, vqc.LevenbergMarquardt)
    function = residuals if takes_residuals else lambda p: jnp.sum(residuals(p) ** 2)
    return vqc.minimise(function, jnp.array(start), minimiser=minimiser)


@EACH
def test_a_pressure_and_a_mixing_ratio_together(minimiser):
    truth, units = np.array([101325, 2e-9]), np.array([100, 1e-9])
    found = fit(lambda p: (p - truth) / units, [1e5, 1e-9], minimiser)
    assert found.converged
    assert_allclose(found.state, truth, rtol=1e-10)


@EACH
def test_a_far_start_on_an_exponential(minimiser):
    t = np.arange(11.0, 16)
    found = fit(lambda p: p[0] * jnp.exp(p[1] / t) - np.exp(50 / t), [1.0, 200.0], minimiser)
    if found.converged or not isinstance(minimiser, vqc.Newton):
        assert found.converged
        assert_allclose(found.state, [1, 50], rtol=1e-8)


@pytest.mark.parametrize("minimiser", [vqc.LBFGS(), vqc.CG()], ids=["lbfgs", "cg"])
def test_mixed_units_in_a_problem_too_large_for_its_hessian(minimiser, rng):
    units, truth = 10 ** rng.uniform(-9, 9, 500), rng.normal(size=500)

    def residuals(p):
        error = p / units - truth
        return jnp.concatenate([error, 3 * jnp.diff(error)])

    found = fit(residuals, units, minimiser)
    assert found.converged
    assert_allclose(found.state / units, truth, atol=1e-9)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("name", ["powell_badly_scaled 2", "meyer 3", "osborne 5"])
@pytest.mark.slow
@EACH
def test_no_convergence_is_false(minimiser, name, dtype):
    problem = BY_NAME[name]
    for x, converged in attempts(problem, minimiser, dtype):
        assert not (converged and referee(problem, x, np.finfo(dtype).eps)[1])


def test_a_first_order_method_is_held_to_the_same_test_in_a_curved_valley():
    times, truth = np.linspace(7, 12, 150), np.array([-2500.0, 46.5, 0.93])

    def curve(b):
        return b[0] * (b[1] + times) ** (-1 / b[2])

    # Noise that no change of the parameters can fit leaves the minimum at the truth.
    noise = np.random.default_rng(0).normal(0, 2e-3, times.size)
    tangents = np.linalg.qr(jax.jacfwd(curve)(truth))[0]
    data = curve(truth) + noise - tangents @ (tangents.T @ noise)
    found = fit(lambda b: curve(b) - data, [-2000.0, 50.0, 0.8], vqc.Optax(optax.adam(0.05)))
    assert found.converged
    assert_allclose(found.state, truth, rtol=1e-4)


@pytest.mark.parametrize("name", ["bard 3", "brown_almost_linear 10", "chebyquad 8"])
def test_and_when_its_steps_are_far_too_long_for_the_units(name):
    problem = BY_NAME[name]
    for x, converged in attempts(problem, vqc.Optax(optax.adam(0.05)), np.float64):
        assert not (converged and referee(problem, x, np.finfo(float).eps)[1])


@pytest.mark.parametrize("minimiser", [vqc.LBFGS(), vqc.Newton()], ids=["lbfgs", "newton"])
def test_an_inflection_is_passed(minimiser):
    def cost(x, n, floor):  # level at 0, and least at -n
        return floor + x**n + x ** (n + 1) / (n + 1)

    for n, floor in [(3, 0.0), (3, 5.0), (5, 5.0)]:
        found = vqc.minimise(cost, 1.0, jnp.array(n), jnp.array(floor), minimiser=minimiser)
        assert found.converged
        assert found.state == pytest.approx(-n)


def test_the_referee_knows_a_point_that_is_not_a_minimum():
    assert referee(BY_NAME["rosenbrock 2"], [1.0, 1.0], 1e-16) == (True, False)
    assert referee(BY_NAME["rosenbrock 2"], [0.99, 0.98], 1e-16) == (False, True)


@EACH
def test_a_saddle_is_no_minimum(minimiser):
    found = fit(lambda x: jnp.array([x[0] ** 2 - 1, x[1]]), [0.0, 1.0], minimiser)
    assert found.status == vqc.Status.NOT_A_MINIMUM


@pytest.mark.parametrize("minimiser", [None, vqc.CG(), vqc.LBFGS(tolerance=1e-4)])
def test_nor_is_a_background_at_which_the_operator_is_flat(minimiser):
    one = vqc.Diagonal(1.0)
    cost = vqc.Background([0.0], one) + vqc.Observations([4.0], jnp.square, one)
    assert vqc.analyse(cost, minimiser).status == vqc.Status.NOT_A_MINIMUM


def test_a_plateau_is_left_or_reported_but_a_valleys_floor_passes():
    t = np.arange(1.0, 6)
    decay = fit(lambda p: jnp.exp(-p * t) - np.exp(-t / 2), [2000.0], vqc.LBFGS())
    assert decay.converged
    assert decay.state[0] == pytest.approx(0.5)
    assert not vqc.minimise(lambda x: 1 - jnp.exp(-((x - 500) ** 2)), 1.0).converged
    assert vqc.minimise(lambda x: (x[0] * x[1] - 2) ** 2 + 1, jnp.array([1.0, 3, 5])).converged
    assert vqc.minimise(lambda x: x**4, 1.0).converged


@pytest.mark.parametrize("space", ["control", "observation"])
def test_one_precise_observation_does_not_hide_the_rest(space, rng):
    values, variances = rng.normal(size=20), np.append(1e-10, rng.uniform(0.01, 1, 19))
    cost = vqc.Background(np.zeros(20), vqc.Diagonal(1.0))
    cost += vqc.Observations(values, None, vqc.Diagonal(variances))
    found = vqc.analyse(cost, vqc.LBFGS(tolerance=1e-4), space=space)
    assert found.converged
    assert found.cost == pytest.approx(np.sum(values**2 / (1 + variances)) / 2, rel=1e-4)


def test_a_loose_tolerance_stays_cheap(rng):
    curvatures, centre = np.linspace(1, 100, 300), rng.normal(size=300)

    def bowl(x):
        return curvatures @ (x - centre) ** 2 + 1000

    loose, tight = (
        vqc.minimise(bowl, np.zeros(300), minimiser=vqc.LBFGS(tolerance=t)) for t in (1e-3, None)
    )
    assert loose.converged and tight.converged
    assert loose.iterations < tight.iterations / 2


@pytest.mark.parametrize("method", [vqc.LBFGS, vqc.Newton, vqc.LevenbergMarquardt])
def test_bounds_give_non_negative_least_squares_and_its_derivative(method, rng):
    matrix, values = rng.normal(size=(30, 12)), rng.normal(size=30)
    expected = nnls(matrix, values)[0]

    def solution(y):
        return fit(lambda x: matrix @ x - y, np.ones(12), method(lower=0.0)).state

    slopes = np.zeros((12, 30))
    slopes[expected > 0] = np.linalg.pinv(matrix[:, expected > 0])
    assert_allclose(solution(values), expected, atol=1e-10)
    assert_allclose(jax.jacrev(solution)(values), slopes, atol=1e-8)


def test_optax_needs_only_one_derivative():
    @jax.custom_vjp
    def bowl(x):
        return jax.pure_callback(lambda x: np.cosh(x - 2), x, x)

    def backward(x, weight):
        return (weight * jax.pure_callback(lambda x: np.sinh(x - 2), x, x),)

    bowl.defvjp(lambda x: (bowl(x), x), backward)
    found = vqc.minimise(bowl, 0.0, minimiser=vqc.Optax(optax.adam(0.1)))
    assert found.converged
    assert found.state == pytest.approx(2)

    def shifted(slope):
        adam = vqc.Optax(optax.adam(0.1))
        return vqc.minimise(lambda x: bowl(x) + slope * x, 0.0, minimiser=adam).state

    assert jax.grad(shifted)(0.1) == pytest.approx(-1 / np.sqrt(1 + 0.1**2))  # of 2 − arcsinh
