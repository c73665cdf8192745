"""Observations that say where they are, against those placed by their operators."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import vqc
from tests.analysis.test_localisation import apart, one_by_one

R = vqc.Diagonal(0.5)


def analysed(members, terms, localisation):
    cost = vqc.Background(members.mean(axis=0), vqc.Ensemble(members))
    method = vqc.EnsembleTransform(1.0, localisation, max_iterations=1)
    return vqc.analyse(sum(terms, cost), method).state


def test_coordinates_place_an_operator_with_no_slope_beside_others(rng):
    points = rng.uniform(100, 110, (30, 2))
    members, values, at = rng.normal(size=(8, 30)), rng.normal(size=5), np.array([3, 9, 20, 7, 11])
    given = np.vstack([points[at[:2]], [np.nan, np.nan]])
    terms = [
        vqc.Observations(values[:3], lambda x: jnp.sign(x[at[:3]]), R, coordinates=given),
        vqc.Observations(values[3:], at[3:], R),
    ]
    found = analysed(members, terms, vqc.Localisation(2.0, coordinates=points))
    seen = np.hstack([np.sign(members[:, at[:3]]), members[:, at[3:]]])
    distances = apart(points, points[at]) * [1, 1, 0, 1, 1]
    np.testing.assert_allclose(found, one_by_one(members, seen, values, distances, 2)[0], atol=1e-9)


@pytest.mark.slow
def test_a_smoother_follows_the_flow_of_the_field_that_is_observed(rng):
    draws = vqc.Spectral(vqc.kernels.Gaussian(3.0), 60, periodic=True).sample(jax.random.key(0), 41)
    truth, members = draws[0], np.hstack([draws[1:21], 1e3 * draws[21:]])
    values = np.stack([np.roll(truth, 6), np.roll(truth, 12)]) + 0.1 * rng.normal(size=(2, 60))
    seen = vqc.Observations(values, lambda x: x["u"], vqc.Diagonal(0.01), coordinates=np.arange(60))
    window = vqc.Window(
        lambda x: {"u": jnp.roll(x["u"], 3), "z": jnp.roll(x["z"], -3)}, {(2, 4): seen}
    )
    cost = vqc.Background({"u": np.zeros(60), "z": np.zeros(60)}, vqc.Ensemble(members)) + window
    found = vqc.analyse(cost, vqc.EnsembleTransform(1.0, vqc.Localisation(4.0, 60)))
    assert np.std(found.state["u"] - truth) < 0.1


@pytest.mark.slow
def test_coordinates_may_change_from_cycle_to_cycle(rng):
    at, values = [np.array([1, 5, 9]), np.array([3, 11])], rng.normal(size=(2, 3))
    scheme = vqc.EnsembleCycling(
        lambda x: x, vqc.Diagonal(1.0), method="etkf", localisation=vqc.Localisation(1.5, 12)
    )

    def run(place):
        seen = {
            t + 1: vqc.Observations(values[t, : len(own)], own, R, coordinates=place(own))
            for t, own in enumerate(at)
        }
        return scheme.run(np.zeros(12), seen).analysis

    np.testing.assert_allclose(run(lambda own: own + 12.2), run(lambda _: None), atol=1e-9)


def test_bad_coordinates_are_named(rng):
    def run(coordinates):
        term = vqc.Observations([1.0, 2.0], [0, 1], R, coordinates=coordinates)
        return analysed(rng.normal(size=(4, 9)), [term], vqc.Localisation(1.0, 9, period=np.inf))

    with pytest.raises(vqc.InputError, match="a number or a row for each"):
        run([0, 1, 2])
    with pytest.raises(vqc.InputError, match="has 2 coordinates"):
        run([[0, 0], [1, 1]])
    with pytest.raises(vqc.InputError, match="cannot be localised"):
        run([0, 1000])
