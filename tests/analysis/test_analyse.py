import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

import vqc
from tests.problems import (
    Linear,
    central_differences,
    squared_distances,
    three_ship_reports,
    value_and_jacobians,
)
from vqc import kernels

SOLVERS = {
    "default": vqc.analyse,
    "lbfgs": lambda cost: vqc.analyse(cost, vqc.LBFGS()),
    "cg": lambda cost: vqc.analyse(cost, vqc.CG()),
    "newton": lambda cost: vqc.analyse(cost, vqc.Newton()),
    "direct": vqc.optimal_interpolation,
}


@pytest.mark.parametrize(
    ("name", "count"), [*((name, 30) for name in SOLVERS), ("default", 7), ("direct", 7)]
)
def test_linear_problems_equal_the_closed_form_under_jit_and_vmap(name, count):
    """Half have only 7 observations, which is fewer than the 12 variables."""
    cases = [Linear.random(seed, observations=count) for seed in range(40)]
    few = [case._replace(y=case.y[:7], H=case.H[:7], R=case.R[:7, :7]) for case in cases[:20]]
    stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *cases)
    stacked.y[:20, 7:] = np.nan
    analysis = jax.jit(jax.vmap(lambda case: SOLVERS[name](case.cost)))(stacked)
    assert np.all(analysis.converged)
    expected = [case.analysis for case in few + cases[20:]]
    assert_allclose(analysis.state, expected, rtol=0, atol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("penalty", ["gaussian", "varqc", "huber"])
@pytest.mark.parametrize("space", ["control", "observation"])
def test_gradients_equal_finite_differences(penalty, space, rng):
    points = np.linspace(0, 10, 25)
    y = np.sin(points[::2]) + 0.3 * rng.normal(size=13)
    y[4], y[9], y[11] = y[4] + 8, y[9] + 1.5, np.nan

    def score(settings):
        length_scale, sd, variance, probability, offset, shift = settings
        penalties = {
            "varqc": vqc.GrossError(probability, 0.05),
            "huber": vqc.Huber(15 * probability),
        }
        covariance = vqc.Scattered(kernels.Matern32(length_scale, sd), points)
        cost = vqc.Background(jnp.full(25, offset), covariance) + vqc.Observations(
            y + shift, lambda x: x[::2], vqc.Diagonal(variance), penalties.get(penalty)
        )
        return jnp.sum((vqc.analyse(cost, space=space).state - np.sin(points)) ** 2)

    settings = np.array([2.0, 1.2, 0.09, 0.1, 0.2, 0.0])
    if penalty == "varqc":
        with_slopes = value_and_jacobians(score)
    else:
        with_slopes = jax.jit(jax.value_and_grad(score))
    expected = central_differences(lambda x: float(with_slopes(x)[0]), settings)
    for slopes in with_slopes(settings)[1:]:
        assert_allclose(slopes, expected, rtol=1e-5, atol=1e-8)


@pytest.mark.slow
def test_the_ramp_finds_the_deepest_minimum_of_lorencs_figure_4():
    analysis = vqc.analyse(three_ship_reports())
    assert analysis.converged
    assert analysis.state[0] == pytest.approx(-6.9247, abs=5e-5)
    assert analysis.cost == pytest.approx(18.1868, abs=5e-5)
    assert_allclose(1 - analysis.p_gross, [0.9628, 0.9628, 0.9932], atol=5e-5)
    assert_allclose(analysis.weight, 1 - analysis.p_gross)
    unramped = vqc.analyse(three_ship_reports(), ramp=vqc.Ramp(False, ()))
    assert unramped.state[0] == pytest.approx(-0.00005, abs=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["default", "cg", "newton"])
def test_a_nonlinear_operator_reaches_scipys_minimum(name):
    case = Linear.random(3)
    cost = vqc.Background(case.x_b, vqc.Dense(case.B)) + vqc.Observations(
        case.y / 5, lambda x: jnp.tanh(case.H @ x / 5), vqc.Diagonal(0.04)
    )

    def residuals(x):
        background = np.linalg.solve(np.linalg.cholesky(case.B), x - case.x_b)
        return np.append(background, (case.y / 5 - np.tanh(case.H @ x / 5)) / 0.2)

    analysis = SOLVERS[name](cost)
    expected = optimize.least_squares(residuals, case.x_b, xtol=1e-14, ftol=1e-14, gtol=1e-14)
    assert analysis.converged
    assert_allclose(analysis.state, expected.x, atol=1e-6)
    with pytest.raises(vqc.InputError, match="linear operators"):
        vqc.optimal_interpolation(cost)


def test_missing_values_leave_the_sub_matrix_of_a_correlated_r():
    case = Linear.random(4)
    kept = np.array([0, 2, 3, 6])
    y = np.where(np.isin(np.arange(7), kept), case.y, np.nan)
    reduced = case._replace(y=y[kept], H=case.H[kept], R=case.R[np.ix_(kept, kept)])
    analysis = vqc.analyse(case._replace(y=y).cost)
    assert_allclose(analysis.state, reduced.analysis, atol=1e-9)
    assert np.array_equal(np.isnan(analysis.oma), np.isnan(y))


def test_several_terms_on_a_pytree_state():
    background = vqc.Background({"t": jnp.zeros(2), "q": 0.0}, vqc.Diagonal(1.0))
    sondes = vqc.Observations([2.0], lambda x: x["q"], vqc.Diagonal(1.0), name="sondes")
    ships = vqc.Observations(
        [1.0, 1e30], lambda x: x["t"], vqc.Diagonal(1.0), vqc.GrossError(1e-6, 1e-3), name="ships"
    )
    analysis = vqc.analyse(background + sondes + ships)
    assert analysis.converged
    assert analysis.state["q"] == pytest.approx(1)
    assert_allclose(analysis.state["t"], [0.5, 0], atol=1e-7)
    assert_allclose(analysis.observations["ships"].p_gross, [0, 1], atol=1e-7)
    assert list(analysis.terms) == ["background", "sondes", "ships"]


@pytest.mark.slow
@pytest.mark.parametrize("space", ["control", "observation"])
def test_a_spectral_background_equals_the_dense_solution(space, rng):
    grid = np.indices((30, 40)).reshape(2, -1).T.astype(float)
    seen, y = rng.choice(1200, 50), rng.normal(size=50)
    covariance = np.exp(-squared_distances(grid, grid[seen]) / 18)
    expected = covariance @ np.linalg.solve(covariance[seen] + 0.1 * np.eye(50), y)
    background = vqc.Background(np.zeros((30, 40)), vqc.Spectral(kernels.Gaussian(3.0), (30, 40)))
    analysis = vqc.analyse(background + vqc.Observations(y, seen, vqc.Diagonal(0.1)), space=space)
    assert_allclose(analysis.state.ravel(), expected, atol=1e-8)


@pytest.mark.slow
def test_a_large_sparse_analysis_is_differentiable(rng):
    points = rng.uniform(0, 30, (2200, 2))
    y = np.sin(points[:, 0]) + 0.3 * rng.normal(size=2200) + 9 * (rng.random(2200) < 0.03)
    sparse = vqc.SparseScattered(kernels.Matern32(2.0), points, neighbours=24)
    observations = vqc.Observations(y, None, vqc.Diagonal(0.09), vqc.GrossError(0.03, 0.05))

    @jax.jit
    @jax.value_and_grad
    def score(length_scale):
        background = vqc.Background(0 * y, sparse.with_kernel(kernels.Matern32(length_scale)))
        return jnp.sum((vqc.analyse(background + observations).state - np.sin(points[:, 0])) ** 2)

    expected = (score(2.0001)[0] - score(1.9999)[0]) / 2e-4
    assert_allclose(score(2.0)[1], expected, rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("name", SOLVERS)
def test_float32_stays_float32(name):
    case = Linear.random(5)
    analysis = SOLVERS[name](Linear(*(part.astype("float32") for part in case)).cost)
    assert analysis.converged
    assert analysis.state.dtype == np.float32
    assert_allclose(analysis.state, case.analysis, atol=2e-3)


def test_new_data_do_not_recompile(compilations):
    vqc.analyse(Linear.random(0).cost)
    with compilations() as seen:
        vqc.analyse(Linear.random(1).cost)
    assert not seen


def test_a_traced_indefinite_covariance_never_converges():
    def run(matrix, space):
        cost = vqc.Background(jnp.zeros(2), vqc.Dense(matrix))
        return vqc.analyse(cost + vqc.Observations([1, 2], None, vqc.Diagonal(9.0)), space=space)

    for space in ("control", "observation"):
        assert not jax.jit(run, static_argnums=1)(jnp.array([[1.0, 2], [2, 1]]), space).converged
