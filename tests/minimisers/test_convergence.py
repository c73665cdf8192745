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
from tests.problems import one_of

METHODS = {
    "lbfgs": vqc.LBFGS(),
    "cg": vqc.CG(),
    "newton": vqc.Newton(),
    "marquardt": vqc.LevenbergMarquardt(),
}
EACH = pytest.mark.parametrize("minimiser", METHODS.values(), ids=METHODS)
BY_NAME = {problem.name: problem for problem in PROBLEMS}


def fit(residuals, start, minimiser, *args):
    takes_residuals = isinstance(minimiser, vqc.LevenbergMarquardt)
    function = residuals if takes_residuals else lambda *p: jnp.sum(residuals(*p) ** 2)
    return vqc.minimise(function, np.array(start), *args, minimiser=minimiser)


PROFILE, TIMES = np.array([101325, 2e-9]), np.arange(11.0, 16)
OF_TWO, MIXED_UNITS, EXPONENTIAL, SADDLE = one_of(
    lambda p: jnp.pad((p - PROFILE) / np.array([100, 1e-9]), (0, 3)),
    lambda p: p[0] * jnp.exp(p[1] / TIMES) - np.exp(50 / TIMES),
    lambda p: jnp.array([p[0] ** 2 - 1, p[1], 0, 0, 0]),
)
OF_ONE, CUBIC, QUINTIC, DECAY, FAR_WELL, QUARTIC = one_of(
    lambda x, floor: floor + x**3 + x**4 / 4,  # level at 0, and least at -3
    lambda x, floor: floor + x**5 + x**6 / 6,
    lambda x, _: jnp.sum((jnp.exp(-x * (TIMES - 10)) - np.exp(-(TIMES - 10) / 2)) ** 2),
    lambda x, _: 1 - jnp.exp(-((x - 500) ** 2)),
    lambda x, _: x**4,
)


@EACH
def test_a_pressure_and_a_mixing_ratio_together(minimiser):
    found = fit(OF_TWO, [1e5, 1e-9], minimiser, MIXED_UNITS)
    assert found.converged
    assert_allclose(found.state, PROFILE, rtol=1e-10)


@EACH
def test_a_far_start_on_an_exponential(minimiser):
    found = fit(OF_TWO, [1.0, 200.0], minimiser, EXPONENTIAL)
    if found.converged or not isinstance(minimiser, vqc.Newton):
        assert found.converged
        assert_allclose(found.state, [1, 50], rtol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("minimiser", [vqc.LBFGS(), vqc.CG()], ids=["lbfgs", "cg"])
def test_mixed_units_in_a_problem_too_large_for_its_hessian(minimiser, rng):
    units, truth = 10 ** rng.uniform(-9, 9, 500), rng.normal(size=500)

    def residuals(p):
        error = p / units - truth
        return jnp.concatenate([error, 3 * jnp.diff(error)])

    found = fit(residuals, units, minimiser)
    assert found.converged
    assert_allclose(np.array(found.state) / units, truth, atol=1e-9)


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
    tangents = np.linalg.qr(jax.jit(jax.jacfwd(curve))(truth))[0]
    data = curve(truth) + noise - tangents @ (tangents.T @ noise)
    found = fit(lambda b: curve(b) - data, [-2000.0, 50.0, 0.8], vqc.Optax(optax.adam(0.05)))
    assert found.converged
    assert_allclose(found.state, truth, rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["bard 3", "brown_almost_linear 10", "chebyquad 8"])
def test_and_when_its_steps_are_far_too_long_for_the_units(name):
    problem = BY_NAME[name]
    for x, converged in attempts(problem, vqc.Optax(optax.adam(0.05)), np.float64):
        assert not (converged and referee(problem, x, np.finfo(float).eps)[1])


@pytest.mark.slow
@pytest.mark.parametrize("minimiser", [vqc.LBFGS(), vqc.Newton()], ids=["lbfgs", "newton"])
def test_an_inflection_is_passed(minimiser):
    for cost, floor, least in [(CUBIC, 0.0, -3), (CUBIC, 5.0, -3), (QUINTIC, 5.0, -5)]:
        found = vqc.minimise(OF_ONE, 1.0, cost, floor, minimiser=minimiser)
        assert found.converged
        assert found.state == pytest.approx(least)


def test_the_referee_knows_a_point_that_is_not_a_minimum():
    assert referee(BY_NAME["rosenbrock 2"], [1.0, 1.0], 1e-16) == (True, False)
    assert referee(BY_NAME["rosenbrock 2"], [0.99, 0.98], 1e-16) == (False, True)


@EACH
def test_a_saddle_is_no_minimum(minimiser):
    found = fit(OF_TWO, [0.0, 1.0], minimiser, SADDLE)
    assert found.status == vqc.Status.NOT_A_MINIMUM


@pytest.mark.slow
@pytest.mark.parametrize("minimiser", [None, vqc.CG(), vqc.LBFGS(tolerance=1e-4)])
def test_nor_is_a_background_at_which_the_operator_is_flat(minimiser):
    one = vqc.Diagonal(1.0)
    cost = vqc.Background([0.0], one) + vqc.Observations([4.0], jnp.square, one)
    assert vqc.analyse(cost, minimiser).status == vqc.Status.NOT_A_MINIMUM


def test_a_plateau_is_left_or_reported_but_a_valleys_floor_passes():
    decay = vqc.minimise(OF_ONE, 2000.0, DECAY, 0.0)
    assert decay.converged
    assert decay.state == pytest.approx(0.5)
    assert not vqc.minimise(OF_ONE, 1.0, FAR_WELL, 0.0).converged
    assert vqc.minimise(lambda x: (x[0] * x[1] - 2) ** 2 + 1, np.array([1.0, 3, 5])).converged
    assert vqc.minimise(OF_ONE, 1.0, QUARTIC, 0.0).converged


@pytest.mark.slow
@pytest.mark.parametrize("space", ["control", "observation"])
def test_one_precise_observation_does_not_hide_the_rest(space, rng):
    values, variances = rng.normal(size=20), np.append(1e-10, rng.uniform(0.01, 1, 19))
    cost = vqc.Background(np.zeros(20), vqc.Diagonal(1.0))
    cost += vqc.Observations(values, None, vqc.Diagonal(variances))
    found = vqc.analyse(cost, vqc.LBFGS(tolerance=1e-4), space=space)
    assert found.converged
    assert found.cost == pytest.approx(np.sum(values**2 / (1 + variances)) / 2, rel=1e-4)


@pytest.mark.slow
def test_a_loose_tolerance_stays_cheap(rng):
    curvatures, centre = np.linspace(1, 100, 300), rng.normal(size=300)

    def bowl(x):
        return curvatures @ (x - centre) ** 2 + 1000

    loose, tight = (
        vqc.minimise(bowl, np.zeros(300), minimiser=vqc.LBFGS(tolerance=t)) for t in (1e-3, None)
    )
    assert loose.converged and tight.converged
    assert loose.iterations < tight.iterations / 2


@pytest.mark.slow
@pytest.mark.parametrize("method", [vqc.LBFGS, vqc.Newton, vqc.LevenbergMarquardt])
def test_bounds_give_non_negative_least_squares_and_its_derivative(method, rng):
    matrix, values = rng.normal(size=(30, 12)), rng.normal(size=30)
    expected = nnls(matrix, values)[0]

    def solution(y):
        return (fit(lambda x: matrix @ x - y, np.ones(12), method(lower=0.0)).state,) * 2

    slopes = np.zeros((12, 30))
    slopes[expected > 0] = np.linalg.pinv(matrix[:, expected > 0])
    jacobian, found = jax.jit(jax.jacrev(solution, has_aux=True))(values)
    assert_allclose(found, expected, atol=1e-10)
    assert_allclose(jacobian, slopes, atol=1e-8)


def test_optax_needs_only_one_derivative():
    @jax.custom_vjp
    def bowl(x):
        return jax.pure_callback(lambda x: np.cosh(x - 2), x, x)

    def backward(x, weight):
        return (weight * jax.pure_callback(lambda x: np.sinh(x - 2), x, x),)

    bowl.defvjp(lambda x: (bowl(x), x), backward)

    def shifted(slope):  # 2 − arcsinh(slope)
        adam = vqc.Optax(optax.adam(0.1))
        found = vqc.minimise(lambda x: bowl(x) + slope * x, 0.0, minimiser=adam)
        return found.state, found.converged

    (state, converged), slope = jax.value_and_grad(shifted, has_aux=True)(0.1)
    assert converged
    assert state == pytest.approx(2 - np.arcsinh(0.1))
    assert slope == pytest.approx(-1 / np.sqrt(1 + 0.1**2))
