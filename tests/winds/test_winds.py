import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import vqc
from experiments.purser_flight_times import table_1
from tests.problems import gaussian_draws, rms
from vqc import winds
from vqc.kernels import Gaussian, SharedError, Wind, on_sphere, wind_points

KERNEL = Wind(Gaussian(100.0, 400.0, (0, 1)), Gaussian(100.0, 200.0, (0, 1)), ambient=(20, 5))


def reports(rng, count=96, side=300):
    points = wind_points(
        rng.uniform(0, side, (count, 2)), 0, rng.uniform(0, 3600, count), np.arange(count) % 9
    )
    matrix = np.asarray(KERNEL.matrix(points, points)) + np.eye(2 * count)
    return points, gaussian_draws(rng, matrix).reshape(-1, 2)


def test_the_analysis_is_equations_1_and_3(rng):
    (points, omb), targets, shared = reports(rng), reports(rng)[0], SharedError(1.5)
    omb[3, 0] = np.nan
    used = np.repeat(np.arange(96) != 3, 2)
    seen = np.asarray(KERNEL.matrix(targets, points))[:, used]
    total = sum(np.asarray(part.matrix(points, points)) for part in (KERNEL, shared))
    gain = seen @ np.linalg.inv(total[np.ix_(used, used)] + np.eye(190))
    covariance = np.asarray(KERNEL.matrix(targets, targets)) - gain @ seen.T
    field = winds.analyse(KERNEL, points, omb, 1.0, shared=shared)
    increment, sd = field.at(targets)
    assert_allclose(increment.ravel(), gain @ np.delete(omb, 3, axis=0).ravel(), atol=1e-9)
    assert_allclose(sd.ravel() ** 2, np.diag(covariance), atol=1e-9)
    assert_allclose(field.covariance(targets), covariance, atol=1e-9)


@pytest.mark.slow
def test_boxes_come_close_and_reject_u_and_v_together(rng):
    (points, omb), targets = reports(rng, 600, 1200), reports(rng, 96, 1200)[0]
    omb[::50] = np.nan
    exact, sd = winds.analyse(KERNEL, points, omb, 1.0).at(targets)
    omb[::50] = 40, 0
    field = winds.analyse(KERNEL, points, omb, 1.0, vqc.GrossError(0.02, 0.01), box_size=256)
    assert field.converged
    assert np.flatnonzero(field.p_gross > 0.5).tolist() == list(range(0, 600, 50))
    increment, boxed_sd = field.at(targets)
    assert rms((increment - exact) / sd) < 0.3
    assert np.all(boxed_sd > sd - 1e-6) and np.mean(boxed_sd / sd) < 1.05


def test_flight_time_follows_the_wind_triangle_along_a_great_circle():
    route = winds.Route(on_sphere(np.array([0, 0, 9]), np.array([175, -176, -176])), 0, 100)
    leg = 6371e3 * np.radians(9)
    assert float(route.time((60, 0))) == pytest.approx(leg / 160 + leg / 80)
    slope = jax.grad(route.time)(np.zeros(2))
    assert_allclose(slope, -leg / 100**2)


@pytest.mark.parametrize("wind", [(-101, 0), (50, 101)])
def test_too_strong_a_wind_names_the_route(wind):
    with pytest.raises(vqc.InputError, match="Route KL12 cannot be flown"):
        winds.Route([[0, 0], [50, 0]], 0, 100, name="KL12").time(wind)


@pytest.mark.slow
def test_the_sd_agrees_with_flights_through_random_winds(rng):
    """Each field is a sum of waves with the kernel's spectrum, and each flight is integrated."""
    flights, waves, ambient = 4000, 60, np.array([20.0, 5.0])
    k = rng.normal(size=(flights, waves, 2)) / 100
    phase, sizes = (
        rng.uniform(0, 2 * np.pi, (flights, waves)),
        rng.normal(size=(2, flights, waves, 1)),
    )
    amplitudes = np.sqrt(2 / waves) * (400 * sizes[0] * k[..., ::-1] * [-1, 1] + 200 * sizes[1] * k)

    def error(place, time):
        moved = place - np.reshape(time, (-1, 1)) * ambient / 1000
        return np.sum(amplitudes * np.cos(np.sum(k * moved[:, None], -1) + phase)[..., None], 1)

    track, time = np.array([0.6, 0.8]), np.zeros(flights)
    for distance in np.arange(2.5, 300, 5):
        wind = ambient + error(distance * track, time + 15)
        time += 5000 / (wind @ track + np.sqrt(150**2 - (wind @ [0.8, -0.6]) ** 2))
    places, moments = rng.uniform(0, 250, (16, 2)), rng.uniform(-1800, 0, 16)
    omb = np.stack([error(*each) for each in zip(places, moments, strict=True)], 1)
    omb += rng.normal(size=omb.shape)
    route, points = winds.Route([[0, 0], 300 * track], 0, 150), wind_points(places, 0, moments)
    found = [winds.fly(route, winds.analyse(KERNEL, points, y, 1.0), ambient) for y in omb[:20]]
    assert found[0].background_time_sd == pytest.approx(time.std(), rel=0.05)
    # All 4,000 analyses, by the same weights.
    gain = vqc.theory.optimum_weights(
        vqc.theory.Statistics(KERNEL, 1.0), points, route.points(ambient)
    )
    analysed = (omb.reshape(flights, -1) @ np.asarray(gain).T).reshape(flights, -1, 2) + ambient
    predicted = np.asarray(jax.vmap(route.time)(analysed))
    assert_allclose([each.time for each in found], predicted[:20], atol=2)
    assert np.mean([each.time_sd for each in found]) == pytest.approx(
        rms(predicted - time), rel=0.05
    )


def test_tracks_are_averaged_without_their_gross_errors(rng):
    times, wind = np.tile(np.arange(120.0), 2), rng.normal(size=(240, 2))
    places, names = np.column_stack([0.2 * times, 0 * times]), np.repeat(["a", "b"], 120)
    wind[5], places[130] = (0, 300), (900, 0)
    found = winds.average_tracks(wind, places, 0 * times, times, names, vqc.GrossError(0.02, 0.01))
    assert found.counts.tolist() == [59, 60, 59, 1, 60]
    assert_allclose(found.winds[0], np.delete(wind[:60], 5, axis=0).mean(axis=0))
    assert found.times[1] == 89.5 and found.p_gross.argmax() == 5


@pytest.mark.slow
def test_pursers_first_row():
    found = table_1((1,)).iloc[0]
    assert_allclose(found["tau_A":"tau_F"], [8.85, 21.07, 10.26, 8.86, 8.90, 8.85], atol=0.15)
    assert_allclose(found[["u_A", "u_B"]], [1.97, 3.46], atol=0.015)


@pytest.mark.slow
def test_all_of_pursers_table(real_data):
    paper, ours = pd.read_csv(real_data.parent / "reference/purser-table1.csv"), table_1()
    assert len(ours) == len(paper) == 48
    assert_allclose(ours.loc[:, :"tau_F"], paper.loc[:, :"tau_F"], rtol=0, atol=0.15)
    assert_allclose(ours.loc[:, "u_A":], paper.loc[:, "u_A":], rtol=0, atol=0.015)
