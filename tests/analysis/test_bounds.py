import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import lsq_linear

import vqc

SIZE = 30
GRID = np.arange(SIZE)
B = 4 * (1 + np.abs(GRID[:, None] - GRID) / 3) * np.exp(-np.abs(GRID[:, None] - GRID) / 3)
SEEN = GRID[::2]
VALUES = 1 + 3 * np.sin(SEEN / 2.5)


def cost(values=VALUES, scale=1.0):
    background = vqc.Background(np.ones(SIZE), scale * vqc.Dense(B))
    return background + vqc.Observations(values, SEEN, vqc.Diagonal(0.1))


def by_scipy(values=VALUES, scale=1.0, upper=3.0):
    white = np.linalg.inv(np.linalg.cholesky(scale * B))
    matrix = np.vstack([white, np.eye(SIZE)[SEEN] / 0.1**0.5])
    target = np.append(white.sum(axis=1), values / 0.1**0.5)
    return lsq_linear(matrix, target, (0, upper), method="bvls", tol=1e-14).x


def test_a_bound_that_the_state_does_not_reach_changes_nothing():
    found = vqc.analyse(cost(), vqc.Newton(lower=-50.0, upper=50.0))
    gain = B[:, SEEN] @ np.linalg.inv(B[np.ix_(SEEN, SEEN)] + 0.1 * np.eye(len(SEEN)))
    assert found.converged
    assert_allclose(found.state, 1 + gain @ (VALUES - 1), atol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("method", [vqc.LBFGS, vqc.Newton, vqc.LevenbergMarquardt])
def test_bounds_hold_the_state_under_a_correlated_background(method):
    found, expected = vqc.analyse(cost(), method(lower=0.0, upper=3.0)), by_scipy()
    assert found.converged
    assert (np.array(found.state).min(), np.array(found.state).max()) == (0, 3)
    assert_allclose(found.state, expected, atol=1e-7)
    assert found.cost == pytest.approx(
        float(jax.jit(vqc.Cost.__call__)(cost(), expected)), rel=1e-7
    )


@pytest.mark.slow
def test_derivatives_at_an_active_bound_match_differences_of_scipys_solution():
    def state(t):
        minimiser = vqc.LBFGS(lower=0.0, upper=3.0 + t)
        return vqc.analyse(cost(VALUES + t * SEEN, 1 + 2 * t), minimiser).state

    ahead, behind = (by_scipy(VALUES + t * SEEN, 1 + 2 * t, 3 + t) for t in (1e-6, -1e-6))
    expected = (ahead - behind) / 2e-6

    @jax.jit
    def slopes(t):
        tangent = jax.linearize(state, t)[1]
        return tangent(1.0), jax.grad(lambda t: tangent(t) @ GRID)(t)

    forward, reverse = slopes(0.0)
    assert_allclose(forward, expected, atol=1e-5)
    assert reverse == pytest.approx(expected @ GRID, rel=1e-6)


@pytest.mark.slow
def test_a_gradient_by_the_observations_alone():
    def total(values):
        one = vqc.Diagonal(1.0)
        both = vqc.Background(np.zeros(2), one) + vqc.Observations(values, None, one)
        return vqc.analyse(both, vqc.Newton(lower=0.0)).state.sum()

    assert_allclose(jax.jit(jax.grad(total))(np.array([-1.0, 1.0])), [0, 0.5], atol=1e-8)


@pytest.mark.slow
def test_a_singular_background_and_a_bound_for_one_part_of_the_state():
    # The two parts move as one, so holding the first at 0 holds the second at 1.
    background = vqc.Background({"a": 1.0, "b": 2.0}, vqc.Ensemble([[1.0, 1.0], [-1.0, -1.0]]))
    seen = vqc.Observations([-5.0], lambda x: x["b"], vqc.Diagonal(1e-4))
    found = vqc.analyse(background + seen, vqc.LBFGS(lower={"a": 0.0, "b": None}))
    assert found.converged
    assert found.state["a"] == 0
    assert found.state["b"] == pytest.approx(1, abs=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"method": "3dvar"}, {"model_error": vqc.Diagonal(1e-12)}])
def test_cycling_bounds_the_state(options):
    one = vqc.Diagonal(1.0)
    scheme = vqc.Cycling(lambda x: x, one, one, minimiser=vqc.Newton(lower=0.0), **options)
    cycles = scheme.run(jnp.array([5.0]), [[2.0], [-9.0], [4.0]])
    assert cycles.converged.all()
    assert_allclose(cycles.analysis[:, 0], [3.5, 0, 2], atol=1e-8)


def test_what_cannot_keep_to_bounds_refuses_them():
    with pytest.raises(vqc.InputError, match="no bounds"):
        vqc.analyse(cost(), vqc.LBFGS(lower=0.0), space="observation")
    with pytest.raises(vqc.InputError, match="no bounds"):
        vqc.quality.find_minima(cost(), minimiser=vqc.LBFGS(lower=0.0))
