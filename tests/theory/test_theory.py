import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from metpy.interpolate import inverse_distance_to_points
from scipy.spatial.distance import cdist

import vqc
from experiments.interpolation_errors import EXPERIMENTS, made_up_network
from tests.problems import gaussian_draws
from vqc import theory

STATIONS, TARGETS = made_up_network()


def by_hand(points, length_scale, ratio=1.0, bearing=0.0):
    east, north = (points[:, None] - points).transpose(2, 0, 1)
    angle = np.arctan2(east, north) - np.radians(bearing)
    squared = (east**2 + north**2) * (np.cos(angle) ** 2 / ratio + ratio * np.sin(angle) ** 2)
    return np.exp(-squared / (2 * length_scale**2))


@pytest.mark.filterwarnings("ignore::vqc.ConditioningWarning")  # as experiment 4 is
@pytest.mark.parametrize("given", EXPERIMENTS.values())
@pytest.mark.slow
def test_both_schemes_have_their_monte_carlo_errors_and_none_beats_the_optimum(given, rng):
    truth, count, draws = theory.Statistics.gaussian(**given), len(STATIONS), 20_000
    points = np.r_[STATIONS, TARGETS]
    shape = by_hand(points, given["length_scale"], given.get("ratio", 1), given.get("bearing", 0))
    fields = gaussian_draws(rng, shape, draws)
    noise = by_hand(STATIONS, given.get("obs_length_scale", 1e-6)) * given["obs_sd"] ** 2
    omb = fields[:, :count] + gaussian_draws(rng, noise, draws)
    scheme = vqc.SuccessiveCorrection([900, 500, 250], smoothing=0.3)
    optimum = np.asarray(theory.optimum_weights(truth, STATIONS, TARGETS))
    corrected = np.asarray(jax.vmap(lambda y: scheme(STATIONS, y, TARGETS))(omb))
    implied = theory.weights_of(lambda y: scheme(STATIONS, y, TARGETS), count)
    for weights, analyses in ((optimum, omb @ optimum.T), (implied, corrected)):
        expected = theory.error_covariance(weights, truth, STATIONS, TARGETS)
        variance = theory.error_variance(weights, truth, STATIONS, TARGETS)
        np.testing.assert_allclose(variance, np.diag(expected), atol=1e-10)
        miss = (np.cov((analyses - fields[:, count:]).T) - expected) / np.outer(
            variance, variance
        ) ** 0.5
        assert np.abs(miss).max() < 4.5 * np.sqrt(2 / draws)
    least = theory.error_variance(optimum, truth, STATIONS, TARGETS)
    for size in np.geomspace(1e-4, 1, 20):
        other = optimum + size * rng.normal(size=optimum.shape)
        assert (theory.error_variance(other, truth, STATIONS, TARGETS) > least).all()


@pytest.mark.slow
@pytest.mark.parametrize("count", [40, 2500])  # with all pairs, and with the search
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"shape": "barnes", "divisor": "count"},
        {"density": True, "ratio": 2.0, "bearing": 90.0, "smoothing": 0.4, "spacing": 0.1},
    ],
)
def test_passes_equal_a_plain_loop(count, options, rng):
    stations, targets = rng.normal(size=(count, 2)), 2 * rng.normal(size=(70, 2))
    omb, trust = rng.normal(size=count), rng.uniform(0.5, 2, count)
    stretch = np.array([options.get("ratio", 1) ** -0.5, options.get("ratio", 1) ** 0.5])

    def weights(points, radius):
        squared = cdist(points * stretch, stations[1:] * stretch, "sqeuclidean") / radius**2
        shape = np.exp(-4 * squared) if "shape" in options else (1 - squared) / (1 + squared)
        return shape * (squared <= 1)

    def plain(points, radius, left):
        crowd = weights(stations[1:], radius).sum(1) if "density" in options else 1
        b = weights(points, radius) * trust[1:] / crowd
        return b @ left / np.maximum((b > 0).sum(1) if "divisor" in options else b.sum(1), 1e-300)

    def smoothed(points, *rest):
        share, steps = options.get("smoothing", 0), np.r_[np.eye(2), -np.eye(2)] / 10
        around = np.mean([plain(points + step, *rest) for step in steps], axis=0) if share else 0
        return (1 - share) * plain(points, *rest) + share * around

    left = omb[1:] - smoothed(stations[1:], 1.0, omb[1:])
    expected = smoothed(targets, 1.0, omb[1:]) + smoothed(targets, 0.4, left)
    omb[0] = np.nan
    found = vqc.SuccessiveCorrection([1.0, 0.4], **options)(stations, omb, targets, trust)
    np.testing.assert_allclose(found, expected, atol=1e-10)


@pytest.mark.parametrize("shape", ["cressman", "barnes"])
def test_one_pass_equals_metpy(shape, rng):
    stations, targets, omb = rng.random((2500, 2)), rng.random((70, 2)), rng.normal(size=2500)
    expected = inverse_distance_to_points(
        stations, omb, targets, 0.1, gamma=1, kappa=0.1**2 / 4, min_neighbors=1, kind=shape
    )
    found = vqc.SuccessiveCorrection([0.1], shape)(stations, omb, targets)
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-10)


@pytest.mark.slow
def test_tuning_beats_a_grid_search_with_a_tenth_of_the_evaluations():
    truth = theory.Statistics.gaussian(**EXPERIMENTS[1])

    def error(row):
        scheme = vqc.SuccessiveCorrection(row[:3], smoothing=row[3])
        weights = theory.weights_of(lambda y: scheme(STATIONS, y, TARGETS), len(STATIONS))
        return jnp.sqrt(theory.error_variance(weights, truth, STATIONS, TARGETS).mean())

    radii = itertools.combinations_with_replacement(np.geomspace(2000, 100, 11), 3)
    grid = np.array([(*r, s) for r in radii for s in (0, 0.3, 0.6)])
    start = vqc.SuccessiveCorrection([1200, 600, 300], smoothing=0.2)
    tuned = theory.tune_correction(start, truth, STATIONS, TARGETS)
    best = np.append(tuned.scheme.radii, tuned.scheme.smoothing)
    own, *others = np.asarray(jax.lax.map(error, np.vstack([best, grid])))
    assert float(tuned.sd) == pytest.approx(own)
    assert float(tuned.sd) <= min(others) and tuned.evaluations <= len(grid) / 10


def test_surfaces_equal_the_closed_form_for_one_station():
    fixed, sds, place = {"length_scale": 1.0, "obs_sd": 0.5}, np.array([0.1, 0.5, 2]), [[0.0, 0.0]]
    for vary, (assumed, true) in {"assumed": (sds, 0.5), "true": (0.5, sds)}.items():
        found = theory.error_surface(
            fixed, {"obs_sd": sds, "ratio": [1, 2]}, place, place, vary=vary
        )
        weight = 1 / (1 + assumed**2)
        np.testing.assert_allclose(found[:, 1, 0], np.hypot(1 - weight, weight * true))


@pytest.mark.slow
def test_the_new_station_beats_a_fine_search():
    truth = theory.Statistics.gaussian(**EXPERIMENTS[4])

    def error(point):
        stations = jnp.vstack([STATIONS, point])
        weights = theory.optimum_weights(truth, stations, TARGETS)
        return jnp.sqrt(theory.error_variance(weights, truth, stations, TARGETS).mean())

    found = theory.best_new_station(truth, STATIONS, TARGETS)
    tries = np.random.default_rng(0).uniform(TARGETS.min(0), TARGETS.max(0), (1000, 2))
    own, *others = np.asarray(jax.lax.map(error, np.vstack([found.position, tries])))
    assert found.converged and float(found.sd_after) == pytest.approx(own)
    assert float(found.sd_after) <= min(others) < float(found.sd_before)


def test_ill_conditioning_and_nonlinearity_are_reported():
    with pytest.warns(vqc.ConditioningWarning):
        theory.optimum_weights(theory.Statistics.gaussian(500.0, 1e-4), STATIONS, TARGETS)
    with pytest.raises(vqc.InputError, match="not a weighted sum"):
        theory.weights_of(jnp.tanh, 3)
