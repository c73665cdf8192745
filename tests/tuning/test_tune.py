import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import vqc
from tests.problems import rms, squared_distances
from vqc.tuning import Bounded, Fixed, LogNormal, Positive, hollingsworth_lonnberg, tune_score

TRUTH = np.array([8.0, 2.0, 0.5])
START = Positive(np.array([20.0, 1.0, 1.0]))


def model(parameters, points):
    kernel = vqc.kernels.Matern32(parameters[0], parameters[1])
    return vqc.Scattered(kernel, points) + vqc.Diagonal(parameters[2] ** 2)


def simulate(rng, size, cases):
    points = rng.uniform(0, 100, (size, 2))
    r = np.sqrt(3 * squared_distances(points, points)) / TRUTH[0]
    total = TRUTH[1] ** 2 * (1 + r) * np.exp(-r) + TRUTH[2] ** 2 * np.eye(size)
    return points, rng.normal(size=(cases, size)) @ np.linalg.cholesky(total).T


@pytest.mark.slow
def test_intervals_cover_over_200_sets(rng):
    points, sets = simulate(rng, 200, 400)
    covered = []
    for cases in sets.reshape(200, 2, -1):
        low, high = vqc.tune(model, START, cases + 7, points, trend=np.ones(200)).interval()
        covered.append((low < TRUTH) & (high > TRUTH))
    assert_allclose(np.mean(covered, axis=0), 0.94, atol=0.04)


@pytest.mark.parametrize("share", [0, 0.1])
@pytest.mark.slow
def test_gross_errors_do_not_inflate_nor_trimming_shrink(share, rng):
    points, sets = simulate(rng, 1500, 8)
    sets += (rng.random(sets.shape) < share) * rng.uniform(-15, 15, sets.shape)
    tunings = [vqc.tune(model, START, values, points, robust=True) for values in sets]
    assert all(tuning.converged and tuning.method == "vecchia" for tuning in tunings)
    assert_allclose(np.mean([t.parameters for t in tunings], axis=0), TRUTH, rtol=0.06)
    assert np.mean([t.penalty.probability for t in tunings]) == pytest.approx(share, abs=0.015)


def test_variances_by_group_have_their_closed_form(rng):
    values, groups = rng.normal(size=(50, 6)) * [1, 1, 1, 3, 3, 3], np.repeat([0, 1], 3)

    def by_group(p):
        return vqc.Diagonal(p["factor"] * p["variances"][groups])

    tuning = vqc.tune(by_group, {"variances": Positive(np.ones(2)), "factor": Fixed(1.0)}, values)
    expected = (values**2).reshape(50, 2, 3).mean(axis=(0, 2))
    assert_allclose(tuning.parameters["variances"], expected, rtol=1e-3)
    assert_allclose(tuning.standard_errors["variances"], expected * np.sqrt(2 / 150), rtol=1e-3)
    assert_allclose(tuning.correlation, np.eye(2), atol=1e-9)
    assert tuning.chi_square == pytest.approx(tuning.degrees_of_freedom, rel=1e-3)
    pooled = vqc.tune(lambda v: vqc.Diagonal(v), Positive(1.0), values)
    assert tuning.aic < pooled.aic - 50
    assert vqc.tune(lambda v: vqc.Diagonal(v), Fixed(1.0), values).chi_square_p_value < 1e-6
    assert tuning.warnings == []


def test_bounds_priors_and_what_cannot_be_identified(rng):
    values = 2 * rng.normal(size=200)

    def variances(p):
        return vqc.Diagonal(p["a"] + p["b"])

    held = vqc.tune(variances, {"a": Bounded(1.0, 0.1, 2), "b": Fixed(0.0)}, values)
    assert (held.parameters["a"], held.at_bounds) == (pytest.approx(2), ["a"])
    assert "a is at a bound" in held.warnings[0]
    vague = vqc.tune(variances, {"a": Positive(1.0), "b": Positive(1.0)}, values)
    assert sum("not identified" in warning for warning in vague.warnings) == 2
    guided = vqc.tune(
        variances, {"a": Positive(1.0), "b": Positive(2.0, prior=LogNormal(1, 1.1))}, values
    )
    assert guided.parameters["b"] == pytest.approx(1, abs=0.01)
    assert guided.warnings == []
    with pytest.raises(vqc.InputError, match="not finite at the start"):
        vqc.tune(lambda v: vqc.Scattered(vqc.kernels.Gaussian(v), np.zeros(200)), 1.0, values)


def test_hollingsworth_lonnberg_parts_the_variance(rng):
    points, cases = simulate(rng, 300, 300)
    cases[rng.random(cases.shape) < 0.2] = np.nan
    found = hollingsworth_lonnberg(points, cases, vqc.kernels.Matern32)
    assert_allclose([found.length_scale, found.background_sd, found.obs_sd], TRUTH, rtol=0.15)


@pytest.mark.slow
def test_tuning_through_the_analysis_helps_a_wrong_kernel_at_untouched_points(rng):
    points, cases = simulate(rng, 300, 1)
    values, (used, withheld, untouched) = cases[0], np.split(np.arange(300), 3)

    def misses(p, where):
        background = vqc.Scattered(vqc.kernels.Gaussian(p["length_scale"], 2.0), points)
        cost = vqc.Background(jnp.zeros(300), background) + vqc.Observations(
            values[used], used, vqc.Diagonal(p["obs_sd"] ** 2)
        )
        return vqc.analyse(cost).state[where] - values[where]

    start = {"length_scale": Positive(25.0, 1, 100), "obs_sd": Positive(0.5)}
    result = tune_score(lambda p: jnp.mean(misses(p, withheld) ** 2), start)
    assert result.converged
    before = rms(misses({"length_scale": 25.0, "obs_sd": 0.5}, untouched))
    assert rms(misses(result.state, untouched)) < 0.85 * before


def test_a_score_can_be_tuned_by_optax_within_bounds():
    start = [Bounded(0.0, upper=1), Bounded(5.0, lower=2), Fixed(3.0)]
    adam = vqc.Optax(optax.adam(0.2), tolerance=1e-3)
    result = tune_score(lambda p: (p[0] - p[2]) ** 2 + (p[1] - p[2]) ** 2, start, minimiser=adam)
    assert_allclose(result.state, [1, 3, 3], atol=0.02)


def variance_of(values, start=1.0, **options):
    return vqc.tune(vqc.Diagonal, Positive(start), values, **options)


def test_a_batch_under_jit_has_the_closed_form(rng):
    sets = rng.normal(size=(4, 200)) * [[0.01], [1], [3], [500]]
    expected = np.mean(sets**2, axis=1)
    found = jax.jit(jax.vmap(variance_of))(sets)
    assert found.converged.all() and found.warnings == []
    assert_allclose(found.parameters, expected, rtol=1e-6)
    assert_allclose(found.standard_errors, expected * np.sqrt(2 / 200), rtol=1e-6)


@pytest.mark.slow
def test_the_derivative_of_a_tuned_variance_has_the_closed_form(rng):
    values = 2 * rng.normal(size=200)
    assert_allclose(jax.grad(lambda y: variance_of(y).parameters)(values), values / 100, rtol=1e-6)

    def rest(known):  # closed over by the model
        return vqc.tune(lambda v: vqc.Diagonal(v + known), Positive(1.0), values).parameters

    def held(upper):
        found = vqc.tune(vqc.Diagonal, Bounded(1.0, 0.1, upper), values)
        return found.parameters, found.log_likelihood

    assert jax.grad(rest)(0.5) == pytest.approx(-1, rel=1e-5)
    assert_allclose(jax.jacfwd(held)(2.0), [1, values @ values / 8 - 50], rtol=1e-6)


@pytest.mark.slow
def test_robust_tuning_in_linear_time_is_the_same_under_jit(rng):
    points, (values,) = simulate(rng, 200, 1)
    values[::25] += 30

    def tuned(values):
        return vqc.tune(model, START, values, points, robust=True, method="vecchia")

    traced, eager = jax.jit(tuned)(values), tuned(values)
    assert traced.converged and (traced.p_gross[::25] > 0.99).all()
    assert_allclose(traced.parameters, eager.parameters, rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    "start",
    [Positive(1e-12), Positive(1e12), Bounded(1.5, 0, 1e9), Bounded(1e-6, 0), Bounded(1e6, 0)],
)
def test_far_starts_and_wide_limits_do_no_harm(start, rng):
    values = 2 * rng.normal(size=200)
    found = vqc.tune(_above_a_floor, start, values)
    assert found.warnings == []
    assert found.parameters == pytest.approx(np.mean(values**2) - 0.5, rel=1e-5)
    scored = tune_score(_distance_from_2, start)
    assert scored.converged
    assert scored.state == pytest.approx(2, rel=1e-4)


def _above_a_floor(variance):
    return vqc.Diagonal(variance + 0.5)


def _distance_from_2(value):
    return (value - 2) ** 2


def test_a_minimisers_own_bounds_mean_the_parameters():
    found = tune_score(_distance_from_2, Positive(5.0), minimiser=vqc.Newton(lower=3.0))
    assert found.converged and found.state == pytest.approx(3)


def test_masked_values_are_missing(rng):
    points = np.arange(40.0)
    gaps = np.where(points % 7 == 0, np.nan, np.sin(points / 4) + rng.normal(0, 0.3, 40))
    masked = np.ma.masked_greater(np.nan_to_num(gaps, nan=1e36), 1e30)
    assert hollingsworth_lonnberg(points, masked).variance == pytest.approx(np.nanmean(gaps**2))
    masked.data[masked.mask] = 0
    assert np.nansum(vqc.histograms.Bins.choose(masked).count(masked)) == 34


def test_an_interval_needs_a_confidence():
    tuning = vqc.tune(_above_a_floor, Positive(1.0), [1.0, -1.0, 2.0, 3.0] * 50)
    with pytest.raises(vqc.InputError, match="confidence"):
        tuning.interval(95)


def test_errors_that_are_found_later_are_those_of_the_model_that_was_tuned(rng):
    values, settings = 2 * rng.normal(size=200), {"floor": 0.5}

    def variances(variance):
        return vqc.Diagonal(variance + settings["floor"])

    first = vqc.tune(variances, Positive(1.0), values)
    settings["floor"] = 2.0
    second, total = vqc.tune(variances, Positive(1.0), values), np.mean(values**2)
    assert_allclose([first.parameters, second.parameters], total - np.array([0.5, 2]), rtol=1e-4)
    assert_allclose([first.standard_errors, second.standard_errors], total / 10, rtol=1e-3)


def test_errors_that_are_found_later_are_those_of_the_kernel_that_was_tuned(rng):
    class Noise(vqc.kernels.Kernel):
        gain = 1.0

        def __call__(self, a, b):
            return self.gain * (a[0] == b[0])

    def scattered(variance):
        return vqc.Scattered(Noise() * variance, np.arange(20.0))

    values = rng.normal(size=20)
    tuning = vqc.tune(scattered, Positive(1.0), values)
    Noise.gain = 3.0
    assert tuning.standard_errors == pytest.approx(np.mean(values**2) / 10**0.5, rel=1e-3)
