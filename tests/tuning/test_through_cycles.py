"""Tuning through cycles whose B is static, and through an ensemble's chaos."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import linalg, optimize, stats

import vqc
from vqc.tuning import Positive, tune_evidence, tune_score

UNIT = vqc.Diagonal(1.0)


def remembering(memory, y):
    """Its B is far too small, so its analyses lag, and a longer memory would make up for that."""
    scheme = vqc.Cycling(lambda x: memory * x, vqc.Diagonal(0.05), UNIT, window=2)
    return scheme.run(np.zeros(1), y, posterior=True).log_evidence[1:].sum()


@pytest.mark.slow
def test_a_wrong_static_b_gives_the_estimate_and_the_error_of_the_true_likelihood(rng):
    def covariance(memory, noise):
        stationary = noise / (1 - memory**2) * linalg.toeplitz(memory ** np.arange(300))
        return stationary + np.eye(300)

    y = rng.multivariate_normal(np.zeros(300), covariance(0.8, 1.0))

    def cost(p):
        return -stats.multivariate_normal.logpdf(y, cov=stats.Covariance.from_cholesky(root(p)))

    def root(p):
        return np.linalg.cholesky(covariance(np.tanh(p[0]), np.exp(p[1])))

    exact = optimize.minimize(cost, [1.0, 0.0])
    memory = np.tanh(exact.x[0])
    error = exact.hess_inv[0, 0] ** 0.5 * (1 - memory**2)
    assert jax.grad(remembering)(memory, y[:, None]) * error > 3  # so the static maximum is far off
    found = tune_evidence(remembering, 0.5, y[:, None])
    assert found.converged and found.parameters == pytest.approx(memory, abs=error / 4)
    assert 0.85 < found.standard_errors / error < 1.4
    assert found.log_evidence == pytest.approx(float(remembering(found.parameters, y[:, None])))


@pytest.fixture(scope="module")
def misfit():
    model = vqc.models.Lorenz96(size=10)
    start = vqc.models.free_run(model, model.start(jax.random.key(0)), 1, 500)[0]
    y = vqc.models.simulate(jax.random.key(1), model, start, UNIT, times=1000).observations

    def misfit(inflation, times=1000, cycles="auto"):
        own = {"members": 8, "inflation": inflation, "gradient_cycles": cycles}
        scheme = vqc.EnsembleCycling(model, UNIT, UNIT, method="etkf", **own)
        return scheme.run(start, y[:times]).forecast_misfit(50)

    return misfit


@pytest.mark.slow
def test_tuning_through_chaos_ends_at_the_best_of_a_grid(misfit):
    grid = np.array([misfit(inflation) for inflation in np.arange(1, 1.31, 0.01)])
    found = tune_score(misfit, Positive(1.3))
    assert found.converged and found.cost - grid.min() < 0.03 * (grid[-1] - grid.min())
    with pytest.raises(vqc.InputError, match="gradient_cycles=30"):
        jax.vmap(lambda start: tune_score(misfit, Positive(start)).state)(jnp.ones(2))


@pytest.mark.slow
def test_the_gradient_of_a_long_run_is_its_derivative_unless_it_is_made_to_fade(misfit):
    def slope(cycles):
        return jax.jvp(lambda inflation: misfit(inflation, 120, cycles), (1.1,), (1.0,))[1]

    exact = (misfit(1.1 + 1e-6, 120) - misfit(1.1 - 1e-6, 120)) / 2e-6
    np.testing.assert_allclose([slope("auto"), slope(math.inf)], exact, rtol=1e-4)
    assert 0.2 < slope(10.0) / exact < 0.9


def test_a_rough_search_follows_a_slanting_valley_within_the_bounds():
    def score(p):
        wrinkles = 1e-4 * jnp.sin(1e6 * p[0])
        return 10 * (p[0] - p[1]) ** 2 + (p[0] + p[1] - 6) ** 2 + wrinkles

    assert tune_score(score, np.ones(2), rough=True).state == pytest.approx([3, 3], abs=0.03)
    bounded = tune_score(score, np.ones(2), rough=True, minimiser=vqc.LBFGS(upper=2.0))
    assert bounded.state == pytest.approx([2, 2], abs=0.01)
