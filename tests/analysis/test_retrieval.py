import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.optimize

import vqc
from tests.problems import gaussian_draws

ONE = vqc.Diagonal(1.0)


def check_linear(jacobian, prior, noise, rng):
    truths = rng.multivariate_normal(0 * prior[0], prior, 4)
    values = truths @ jacobian.T + rng.multivariate_normal(0 * noise[0], noise, 4)
    values[1:][rng.random(values[1:].shape) < 0.3] = np.nan
    covariances = vqc.Dense(prior, semidefinite=True), vqc.Dense(noise)
    found = vqc.retrieve(
        values, lambda x: jacobian @ x, 0 * prior[0], *covariances, minimiser=vqc.CG()
    )
    found = jax.device_get(found)
    assert found.converged.all()
    for i, row in enumerate(values):
        own = np.isfinite(row)
        h, y = jacobian[own], row[own]
        total = h @ prior @ h.T + noise[np.ix_(own, own)]
        gain = np.linalg.solve(total, h @ prior).T
        np.testing.assert_allclose(found.state[i], gain @ y, atol=1e-6)
        np.testing.assert_allclose(found.covariance[i], prior - gain @ h @ prior, atol=1e-6)
        np.testing.assert_allclose(found.averaging_kernel[i], gain @ h, atol=1e-6)
        assert found.degrees_of_freedom[i] == pytest.approx(np.trace(gain @ h))
        assert found.chi_square[i] == pytest.approx(y @ np.linalg.solve(total, y))


def test_a_linear_retrieval_equals_the_closed_form(rng):
    check_linear(rng.normal(size=(9, 5)), np.eye(5) + 0.5, np.eye(9) + 0.3, rng)


@pytest.mark.slow
def test_the_same_with_a_real_jacobian_and_prior(real_data, rng):
    folder = real_data / "matrices"
    jacobian = np.loadtxt(folder / "arts_iasi_retrieved_jacobian.xml", skiprows=3, comments="<")
    text = (folder / "arts_iasi_covmat_sx.xml").read_text()
    blocks = re.findall(r"<Matrix[^>]*>\s*([^<]*)</Matrix>", text)
    prior = scipy.linalg.block_diag(*(np.loadtxt(block.splitlines()) for block in blocks))
    noise = vqc.io.read_matrix(folder / "Rcov_iasibsea").to_numpy()
    assert jacobian.shape == (1845, 87)
    chosen = jacobian[::10][:174]
    scale = np.sqrt(np.diag(chosen @ prior @ chosen.T)).mean()  # R is not in the Jacobian's units
    check_linear(chosen, prior, noise * (scale / 10) ** 2, rng)


@pytest.mark.slow
def test_nonlinear_retrievals_are_calibrated_and_fail_one_at_a_time(rng):
    sounder = vqc.models.Sounder(6, 6, 2, 4)
    first, prior, noise = (
        sounder.climate(),
        sounder.background_covariance(),
        sounder.observation_covariance(),
    )
    truths, bias = first[None] + gaussian_draws(rng, prior, 400), rng.normal(size=400)
    values = np.array(sounder(truths)) + gaussian_draws(rng, noise, 400)
    values += bias[:, None]
    values[0], bias[1] = np.nan, np.nan
    found = vqc.retrieve(
        values, lambda x, b: sounder(x) + b, first, vqc.Dense(prior), vqc.Dense(noise), inputs=bias
    )
    found = jax.device_get(found)
    assert list(found.status[:2]) == [vqc.Status.NO_DATA, vqc.Status.NOT_FINITE]
    assert found.converged[2:].all()
    assert np.std(((found.state - truths) / found.sd)[2:]) == pytest.approx(1, abs=0.06)
    assert found.chi_square[2:].mean() == pytest.approx(12, abs=0.8)
    left, right = (np.linalg.inv(np.linalg.cholesky(each)) for each in (prior, noise))
    peer = scipy.optimize.least_squares(
        lambda x: np.r_[left @ (x - first), right @ (values[2] - bias[2] - sounder(x))], first
    )
    np.testing.assert_allclose(found.state[2], peer.x, atol=1e-3)


@pytest.mark.slow
def test_retrievals_are_differentiable():
    def total(variance):
        covariances = vqc.Diagonal(variance), vqc.Diagonal(1.0)
        return vqc.retrieve(jnp.ones((3, 2)), lambda x: x, jnp.zeros(2), *covariances).state.sum()

    def closed_over(gain):
        unit = vqc.Diagonal(1.0)
        return vqc.retrieve(
            np.ones((3, 2)), lambda x: gain * x, np.zeros(2), unit, unit
        ).state.sum()

    assert jax.grad(total)(3.0) == pytest.approx(6 / 4**2)
    assert jax.grad(closed_over)(2.0) == pytest.approx(6 * (1 - 2**2) / (1 + 2**2) ** 2)


@pytest.mark.slow
def test_impacts_and_expected_costs_equal_the_closed_form(rng):
    h, y, truth = rng.normal(size=(7, 5)), rng.normal(size=7), rng.normal(size=5)
    cost = (
        vqc.Background(np.zeros(5), vqc.Diagonal(1.0))
        + vqc.Observations(y[:3], h[:3], vqc.Diagonal(1.0), name="a")
        + vqc.Observations(np.r_[y[3:], np.nan], h[[3, 4, 5, 6, 0]], vqc.Diagonal(1.0), name="b")
    )
    found = vqc.observation_impact(cost, lambda x: jnp.sum((x - truth) ** 2))
    gain = h.T @ np.linalg.inv(h @ h.T + np.eye(7))
    expected = np.r_[2 * gain.T @ (gain @ y - truth), 0]
    np.testing.assert_allclose(np.concatenate([*found.gradient.values()]), expected, atol=1e-9)
    change = np.sum((gain @ y - truth) ** 2) - truth @ truth
    assert sum(each.sum() for each in found.impact.values()) == pytest.approx(change)
    checks = vqc.tuning.consistency(cost, found.analysis)
    assert checks["b"].expected == pytest.approx((4 - np.diag(h @ gain)[3:].sum()) / 2)
    assert checks["total"].ratio == pytest.approx(y @ np.linalg.solve(h @ h.T + np.eye(7), y) / 7)


@pytest.mark.parametrize("size", [30, 5000])
def test_degrees_of_freedom_exact_and_sampled(size):
    cost = vqc.Background(np.zeros(size + 1), vqc.Diagonal(3.0)) + vqc.Observations(
        np.ones(size), np.arange(size), vqc.Diagonal(1.0)
    )
    found = vqc.Posterior(cost, np.zeros(size + 1)).degrees_of_freedom()
    assert found["observations"] == pytest.approx(0.75 * size)


@pytest.mark.slow
def test_stragglers_are_solved_again_to_the_end():
    """With all its channels, a profile is too ill-conditioned for the first pass."""
    gains, values = np.logspace(0, 3, 60), np.ones((20, 60))
    values[::2, 1:] = np.nan
    found = vqc.retrieve(values, lambda x: gains * x, np.zeros(60), ONE, ONE, matrices=False)
    assert found.converged.all() and found.iterations.max() > 200 > found.iterations.min()
    expected = np.nan_to_num(values) * (gains / (1 + gains**2))[None]
    np.testing.assert_allclose(found.state, expected, atol=1e-4)
