"""After a bounded analysis, the posterior is a Gaussian truncated to the bounds."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import norm, truncnorm

import vqc

KEY, ONE = jax.random.key(0), vqc.Diagonal(1.0)
# Without bounds, each entry is N(MEAN, 1) in its own units.
MEAN = np.array([0.5, -1.0, -30.0, 4.0, 0.0, 50.0, 0.0])
LOWER = np.array([0.0, 0.0, 0.0, -np.inf, 0.1, 0.0, -np.inf])
UPPER = np.array([np.inf, np.inf, np.inf, 1.0, 0.2, np.inf, np.inf])
UNITS = 10.0 ** np.array([-9, 9, 0, 3, -3, 6, -6])
TRUTH = truncnorm(LOWER - MEAN, UPPER - MEAN, MEAN)


def independent(mean):
    errors = vqc.Diagonal(2 * UNITS**2)
    return vqc.Background(0 * UNITS, errors) + vqc.Observations(2 * mean * UNITS, None, errors)


def bounded(cost):
    return vqc.analyse(cost, vqc.LBFGS(lower=LOWER * UNITS, upper=UPPER * UNITS))


@pytest.mark.parametrize(
    "given",
    [lambda a: a, lambda a: a.state, lambda a: np.array(a.state)],
    ids=["all", "state", "copy"],
)
def test_independent_entries_are_truncated_normals(given):
    analysis = bounded(cost := independent(MEAN))
    posterior = vqc.Posterior(cost, given(analysis))
    assert_allclose(posterior.sd() / UNITS, TRUTH.std(), rtol=0.015)
    draws = np.asarray(posterior.sample(KEY, 4000))
    assert ((draws >= LOWER * UNITS) & (draws <= UPPER * UNITS)).all()
    shares = np.sort(TRUTH.cdf(draws / UNITS), axis=0)
    assert np.abs(shares.T - np.linspace(0, 1, 4000)).max() < 0.035


def test_bounds_that_hold_nothing_count_if_they_are_near():
    mean = np.array([0.5, 1.0, 2.0, 0.0, 0.15, 50.0, 0.0])
    sd = vqc.Posterior(cost := independent(mean), bounded(cost).state).sd()
    assert_allclose(sd / UNITS, truncnorm(LOWER - mean, UPPER - mean).std(), rtol=0.015)
    far = vqc.analyse(cost, vqc.LBFGS(lower=-99 * UNITS, upper=99 * UNITS))
    assert vqc.Posterior(cost, far).is_exact
    assert_allclose(vqc.Posterior(cost, far).sd(), UNITS)


def test_a_held_state_of_unknown_origin_is_not_sampled():
    cost = independent(MEAN)
    with pytest.raises(vqc.InputError, match="Pass the analysis itself"):
        vqc.Posterior(cost, np.clip(MEAN, -1, None) * UNITS).sample(KEY)
    assert vqc.Posterior(cost, MEAN * UNITS).sample(KEY).shape == (7,)


@pytest.mark.slow
def test_a_weak_window_with_a_correlated_dict_matches_rejection_sampling(rng):
    B = np.array([[1.0, 0.8, -0.5], [0.8, 1.0, -0.3], [-0.5, -0.3, 1.0]])
    seen = {2: vqc.Observations([-1.0, 0.5], lambda x: x["a"], ONE)}
    window = vqc.Window(lambda x: x, seen, model_error=vqc.Diagonal(0.5))
    cost = vqc.Background({"a": np.zeros(2), "b": 0.0}, vqc.Dense(B)) + window
    analysis = vqc.analyse(
        cost, vqc.LBFGS(lower={"a": 0.0, "b": None}, upper={"a": 1.5, "b": None})
    )
    gain = B[:, :2] @ np.linalg.inv(B[:2, :2] + 2 * np.eye(2))  # R, and Q twice
    free = rng.multivariate_normal(gain @ [-1, 0.5], B - gain @ B[:2], 400_000)
    kept = free[((free[:, :2] > 0) & (free[:, :2] < 1.5)).all(axis=1)]
    posterior = vqc.Posterior(cost, analysis.state, analysis.model_error)
    assert_allclose(posterior.covariance(), np.cov(kept.T), atol=0.008)
    draws = posterior.sample(KEY, 5000)
    draws = np.column_stack([draws["a"], draws["b"]])
    assert_allclose(draws.mean(axis=0), kept.mean(axis=0), atol=0.04)
    assert_allclose(np.cov(draws.T), np.cov(kept.T), atol=0.04)


@pytest.mark.slow
def test_many_correlated_entries_match_quadrature():
    """Given the error that they share, the entries are independent truncated normals."""
    size, shared = 100, np.linspace(-8, 8, 4001)[:, None]
    background, B = np.linspace(-1.5, 2, size), vqc.Dense(np.eye(size) + 1)
    cost = vqc.Background(background, B) + vqc.Observations([np.nan], [0], ONE)
    centres = background + shared
    logs = norm.logpdf(shared[:, 0]) + norm.logcdf(centres).sum(axis=1)
    weights = np.exp(logs - logs.max()) / np.exp(logs - logs.max()).sum()
    means = centres + np.exp(norm.logpdf(centres) - norm.logcdf(centres))
    variance = weights @ (1 + centres * means) - (weights @ means) ** 2
    posterior = vqc.Posterior(cost, vqc.analyse(cost, vqc.LBFGS(lower=0.0)))
    assert_allclose(posterior.sd(), np.sqrt(variance), rtol=0.04)


def test_too_many_entries_near_bounds_are_refused():
    cost = vqc.Background(np.ones(1001), ONE) + vqc.Observations([1.0], [0], ONE)
    with pytest.raises(vqc.InputError, match="up to 1,000 entries"):
        jax.eval_shape(lambda: vqc.Posterior(cost, vqc.analyse(cost, vqc.LBFGS(lower=0.0))).sd())


@pytest.mark.slow
def test_a_retrieval_s_sds_allow_for_its_bounds():
    values, two = np.array([[-6.0], [0.0], [2.0], [60.0]]), vqc.Diagonal(2.0)
    found = vqc.retrieve(values, lambda x: x, [1.0], two, two, minimiser=vqc.LBFGS(lower=0.0))
    assert_allclose(found.sd, truncnorm(-(values + 1) / 2, np.inf).std(), rtol=0.06)
    assert found.sd[-1, 0] == pytest.approx(1)
