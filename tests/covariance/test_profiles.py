import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import multivariate_normal

import vqc

CHANNELS = np.arange(6)
MATRIX = 0.8 ** np.abs(np.subtract.outer(CHANNELS, CHANNELS)) * np.outer(1 + CHANNELS, 1 + CHANNELS)


@pytest.fixture
def values(rng):
    values = rng.normal(size=(60, 6))
    values[20:][rng.random((40, 6)) < 0.4] = np.nan
    values[7] = np.nan
    return values


def one_by_one(departures, matrices):
    cost, slope = 0.0, np.zeros(departures.shape)
    for row, matrix, out in zip(departures, matrices, slope, strict=True):
        own = np.flatnonzero(np.isfinite(row))
        out[own] = np.linalg.solve(matrix[np.ix_(own, own)], row[own])
        cost += row[own] @ out[own] / 2
    return cost, slope


@pytest.mark.parametrize("kind", ["held", "remade", "traced", "own sds", "banded", "diagonal"])
def test_cost_and_gradient_equal_a_solve_for_each_profile(kind, values, rng):
    options, matrices = {}, [MATRIX] * 60
    if kind == "remade":
        options = {"memory": 3 * MATRIX.nbytes}
    elif kind == "own sds":
        options = {"sd": (scale := rng.uniform(1, 2, (60, 6))) * (1 + CHANNELS)}
        matrices = [MATRIX * np.outer(row, row) for row in scale]
    elif kind in ("banded", "diagonal"):
        options = {"bandwidth": (width := 4 * (kind == "banded"))}
        matrices = [np.triu(np.tril(MATRIX, width), -width)] * 60

    def term(y):
        return vqc.Observations(y, lambda x: x, vqc.Profiles(MATRIX, **options))

    def cost(x, y):
        return term(y if kind == "traced" else values)(x)

    state = rng.normal(size=values.shape)
    found, gradient = jax.jit(jax.value_and_grad(cost))(state, values)
    expected, slope = one_by_one(values - state, matrices)
    assert found == pytest.approx(expected, rel=1e-10)
    np.testing.assert_allclose(gradient, -slope, atol=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("minimiser", [None, vqc.CG()])
def test_the_analysis_and_its_sensitivity_equal_the_closed_form(values, minimiser):
    errors = vqc.Profiles(MATRIX, memory=3 * MATRIX.nbytes)
    cost = vqc.Background(np.zeros((60, 6)), vqc.Diagonal(2.0)) + vqc.Observations(
        values, None, errors
    )
    analysis = vqc.analyse(cost, minimiser)
    weights = one_by_one(values, [MATRIX + 2 * np.eye(6)] * 60)[1]
    np.testing.assert_allclose(analysis.state, 2 * weights, atol=1e-9)
    np.testing.assert_allclose(vqc.sensitivity(cost, analysis)["observations"], weights, atol=1e-9)


@pytest.mark.slow
def test_a_profile_that_cannot_be_factorised_is_rejected_and_counted():
    matrix = np.array([[1, 0.9, -0.9], [0.9, 1, 0.9], [-0.9, 0.9, 1]])
    values = np.array([[1, 1, np.nan], [1, 1, 1], [1, 1, 1]])

    def analysed(scale):
        term = vqc.Observations(values, None, vqc.Profiles(scale * matrix))
        found = vqc.analyse(vqc.Background(np.zeros((3, 3)), vqc.Diagonal(1.0)) + term)
        return found.state[0, 0], found

    slope, analysis = jax.jit(jax.grad(analysed, has_aux=True))(1.0)
    assert analysis.converged and analysis.failed_profiles == 2
    assert "2 profile(s) were rejected" in analysis.message
    np.testing.assert_allclose(
        analysis.state, [[1 / 2.9, 1 / 2.9, 0], [0] * 3, [0] * 3], atol=1e-12
    )
    assert slope == pytest.approx(-1.9 / 2.9**2)


@pytest.mark.slow
def test_gross_errors_are_judged_by_whole_profiles(values):
    values[3, 2] = 40
    term = vqc.Observations(values, None, vqc.Profiles(MATRIX), vqc.GrossError(0.1, 0.02))
    expected = 0.0
    for row in np.delete(values, 7, axis=0):
        own = np.isfinite(row)
        good = multivariate_normal(cov=MATRIX[np.ix_(own, own)]).pdf(row[own])
        expected -= np.log(0.9 * good + 0.1 * 0.02 ** own.sum())
    assert term(jnp.zeros((60, 6))) == pytest.approx(expected, rel=1e-10)
    analysis = vqc.analyse(vqc.Background(np.zeros((60, 6)), vqc.Diagonal(0.1)) + term)
    assert (analysis.p_gross[3] > 0.99).all() and np.abs(analysis.state[3]).max() < 1e-6


@pytest.mark.slow
def test_cycling_with_profiles_equals_the_dense_matrix(values):
    def run(errors):
        cycling = vqc.Cycling(lambda x: 0.9 * x, vqc.Diagonal(1.0), errors, window=2)
        return cycling.run(np.zeros(12), values[20:].reshape(-1, 12)).analysis

    dense = vqc.Dense(np.kron(np.eye(2), MATRIX))
    np.testing.assert_allclose(run(vqc.Profiles(MATRIX)), run(dense), atol=1e-7)


def test_channels_on_the_wrong_axis_and_other_gaps_give_no_answer(values):
    with pytest.raises(vqc.InputError, match="last axis"):
        vqc.Observations(values.T, None, vqc.Profiles(MATRIX))
    term = vqc.Observations(values, lambda x: x, vqc.Profiles(MATRIX))
    moved = jax.tree.map(lambda x: x[::-1] if x is term.values else x, term)
    assert np.isnan(jax.jit(lambda term: term(np.zeros((60, 6))))(moved))
