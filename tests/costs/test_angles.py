"""Observed angles. The right answer is that of the same problem, turned away from the cut."""

import jax
import numpy as np
import pytest

import vqc

PERIOD = np.array([360, np.inf])
BACKGROUND = vqc.Background(np.array([350.0, 0.0]), vqc.Dense([[100.0, 30.0], [30.0, 400.0]]))
R = vqc.Dense([[25.0, 10.0], [10.0, 900.0]])


def test_departures_take_the_short_way_round():
    term = vqc.Observations(
        [5.0, 400.0, np.nan], None, vqc.Diagonal(25.0), vqc.Huber(), period=[360, np.inf, 360]
    )
    state = np.array([350.0, 0.0, 1.0])
    with_slopes = jax.jit(jax.value_and_grad(vqc.Observations.__call__, (0, 1)))
    np.testing.assert_allclose(jax.jit(term.departures)(state), [15, 400, 0])
    plain = vqc.Observations([365.0, 400.0, np.nan], None, vqc.Diagonal(25.0), vqc.Huber())
    value, (by_term, by_state) = with_slopes(term, state)
    expected, (_, slopes) = with_slopes(plain, state)
    assert value == pytest.approx(float(expected))
    np.testing.assert_allclose(by_state, slopes)
    assert np.isfinite(by_term.period).all()


def test_an_analysis_with_correlated_errors_crosses_the_cut():
    cost = BACKGROUND + vqc.Observations([5.0, 200.0], None, R, period=PERIOD)
    B, departures = np.array(BACKGROUND.covariance.dense()), np.array([15.0, 200.0])
    slopes = np.linalg.solve(B + np.array(R.dense()), departures)
    found = vqc.analyse(cost)
    np.testing.assert_allclose(found.state, np.array(BACKGROUND.state) + B @ slopes, rtol=1e-6)
    np.testing.assert_allclose(found.observations["observations"].omb, departures)
    np.testing.assert_allclose(vqc.sensitivity(cost, found)["observations"], slopes, rtol=1e-5)


def test_a_wrapped_cost_is_not_taken_as_quadratic():
    cost = BACKGROUND + vqc.Observations([5.0, 200.0], None, R, period=PERIOD)
    with pytest.raises(vqc.InputError, match="linear"):
        vqc.optimal_interpolation(cost)


@pytest.mark.slow
def test_each_time_and_instrument_of_a_window_keeps_its_own_period():
    errors = vqc.Diagonal(25.0)

    def analysed(turn, period):
        seen = [
            (
                (1, 2),
                vqc.Observations(
                    [[365 - turn, 200], [370 - turn, 210]], None, errors, **period(PERIOD)
                ),
            ),
            (3, vqc.Observations([372 - turn / 2], [0], errors, **period(180))),
            (3, vqc.Observations([220.0], [1], errors)),
        ]
        return vqc.analyse(BACKGROUND + vqc.Window(lambda x: x + 2, seen))

    found, expected = analysed(360, lambda x: {"period": x}), analysed(0, lambda _: {})
    np.testing.assert_allclose(found.state, expected.state, rtol=1e-6)
    for name, own in expected.observations.items():
        np.testing.assert_allclose(found.observations[name].oma, own.oma, atol=1e-3)


def test_members_opposite_an_observation_stay_together():
    term = vqc.Observations([0.0, 0.0], None, vqc.Diagonal(1.0), period=PERIOD)
    residuals = jax.jit(term.residuals)(np.array([[178.0, 0.0], [179.0, 500.0], [181.0, -500.0]]))
    np.testing.assert_allclose(residuals, [[-178, 0], [-179, -500], [-181, 500]])


@pytest.mark.parametrize(
    "period, message", [(0, "must be positive"), (np.nan, "np.inf"), ([1, 2, 3], "has shape")]
)
def test_a_bad_period_is_named(period, message):
    with pytest.raises(vqc.InputError, match=message):
        vqc.Observations([1.0, 2.0], None, R, period=period)
