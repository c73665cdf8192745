import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import vqc
from tests.problems import Linear, three_ship_reports

DEPARTURES = np.array([-40.0, -5.0, -1.0, 0.0, 2.5, 9.0])


def test_the_gross_error_penalty_is_minus_the_log_of_the_mixture():
    good, gross = 0.96 * stats.norm.pdf(DEPARTURES, scale=2), 0.04 * 0.043
    penalty = vqc.GrossError(0.04, 0.043)
    assert_allclose(penalty(DEPARTURES, 2.0), -np.log(good + gross))
    assert_allclose(penalty.p_gross(DEPARTURES, 2.0), gross / (good + gross))
    assert_allclose(penalty.weight(DEPARTURES, 2.0), good / (good + gross))
    assert jax.grad(penalty)(1e200, 2.0) == 0


def test_huber_has_its_own_threshold_on_each_side():
    threshold = np.where(DEPARTURES < 0, 1.0, 2.0)
    penalty = vqc.Huber(1.0, 2.0)
    assert_allclose(penalty(DEPARTURES, 2.0), special.huber(threshold, DEPARTURES / 2))
    assert_allclose(penalty.weight(DEPARTURES, 2.0), [1 / 20, 2 / 5, 1, 1, 1, 4 / 9])


def test_each_term_reports_its_own_value():
    case = Linear.random(0)
    x = np.ones(12)
    increment, departure = x - case.x_b, case.y - case.H @ x
    values = (case.cost + vqc.Observations([3.0], [0], vqc.Diagonal(4.0))).by_term(x)
    assert values == {
        "background": pytest.approx(increment @ np.linalg.solve(case.B, increment) / 2),
        "observations": pytest.approx(departure @ np.linalg.solve(case.R, departure) / 2),
        "observations_2": pytest.approx(0.5),
    }


@pytest.mark.parametrize(
    ("start", "minimum", "height"),
    [(-8.0, -6.9247, 18.1868), (-4.0, -4.1322, 19.2009), (0.0, -0.00005, 19.0963)],
)
def test_the_three_minima_of_lorencs_figure_4(start, minimum, height):
    result = vqc.minimise(three_ship_reports(), jnp.array([start]), minimiser=vqc.Newton(0.5))
    assert result.converged
    assert result.state[0] == pytest.approx(minimum, abs=5e-5)
    assert result.cost == pytest.approx(height, abs=5e-5)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: vqc.GrossError(1.0, 0.1), r"probability must be in \[0, 1\)"),
        (lambda: vqc.Background(np.zeros(3), vqc.Dense(np.eye(2))), "size 2, but .* 3 values"),
        (lambda: vqc.Background(np.zeros(2), np.eye(2)), "vqc.Dense"),
        (lambda: vqc.Background([0.0, np.nan], vqc.Diagonal(1.0)), "finite"),
        (lambda: vqc.Observations([1.0], None, vqc.Diagonal(0.0)), "must be positive"),
        (lambda: vqc.Observations([1.0], None, vqc.Diagonal(1.0))(np.ones(2)), "shape"),
        (lambda: vqc.Observations([1.0], [5], vqc.Diagonal(1.0))(np.ones(2)), "Index 5"),
        (lambda: vqc.Observations([1, 2], None, vqc.Dense(np.eye(2)), vqc.Huber()), "Diagonal"),
    ],
)
def test_bad_input_names_its_cause(call, message):
    with pytest.raises(vqc.InputError, match=message):
        call()


@pytest.mark.parametrize("profiles", [False, True])
def test_no_method_of_the_observations_needs_another_called_first(profiles):
    matrix = np.array([[2.0, 1.2, 0.5], [1.2, 1.5, 0.7], [0.5, 0.7, 1.0]])
    values, kept = np.array([1.0, np.nan, -2.0]), [0, 2]
    errors = vqc.Profiles(matrix) if profiles else vqc.Dense(matrix)
    term = vqc.Observations(
        values[None], None, errors, vqc.GrossError(0.1, 0.05) if profiles else None
    )
    residual, own = term.residual(np.zeros(3)), matrix[np.ix_(kept, kept)]
    squares = values[kept] @ np.linalg.solve(own, values[kept])
    assert residual @ residual == pytest.approx(squares)
    good = 0.9 * np.exp(-squares / 2) / (2 * np.pi * np.linalg.det(own) ** 0.5)
    gross = 0.1 * 0.05**2
    assert term.penalties(residual).sum() == pytest.approx(
        -np.log(good + gross) if profiles else squares / 2
    )
    assert term.p_gross(residual)[0] == pytest.approx(
        gross / (good + gross) if profiles else 0, abs=1e-12
    )


def test_students_penalty_is_minus_the_log_of_his_density():
    departures, penalty = jnp.linspace(-9, 9, 10), vqc.StudentT(3)
    expected = stats.t.logpdf(0, 3, scale=2) - stats.t.logpdf(departures, 3, scale=2)
    assert_allclose(penalty(departures, 2.0), expected)
    assert_allclose(penalty.weight(departures, 2.0), vqc.Penalty.weight(penalty, departures, 2.0))
