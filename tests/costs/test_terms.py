import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import vqc
from tests.problems import Linear, three_ship_reports

DEPARTURES = np.array([-40.0, -5.0, -1.0, 0.0, 2.5, 9.0])


@jax.jit
def cost_weight_and_p_gross(penalty):
    return tuple(f(DEPARTURES, 2.0) for f in (penalty, penalty.weight, penalty.p_gross))


def test_the_gross_error_penalty_is_minus_the_log_of_the_mixture():
    good, gross = 0.96 * stats.norm.pdf(DEPARTURES, scale=2), 0.04 * 0.043
    penalty = vqc.GrossError(0.04, 0.043)
    cost, weight, p_gross = cost_weight_and_p_gross(penalty)
    assert_allclose(cost, -np.log(good + gross))
    assert_allclose(p_gross, gross / (good + gross))
    assert_allclose(weight, good / (good + gross))
    assert jax.jit(jax.grad(penalty))(1e200, 2.0) == 0


def test_huber_has_its_own_threshold_on_each_side():
    threshold = np.where(DEPARTURES < 0, 1.0, 2.0)
    cost, weight, _ = cost_weight_and_p_gross(vqc.Huber(1.0, 2.0))
    assert_allclose(cost, special.huber(threshold, DEPARTURES / 2))
    assert_allclose(weight, [1 / 20, 2 / 5, 1, 1, 1, 4 / 9])


def test_each_term_reports_its_own_value():
    case = Linear.random(0)
    x = np.ones(12)
    increment, departure = x - case.x_b, case.y - case.H @ x
    cost = case.cost + vqc.Observations([3.0], [0], vqc.Diagonal(4.0))
    values = jax.jit(cost.by_term)(x)
    values = {name: float(value) for name, value in values.items()}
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
    result = vqc.minimise(three_ship_reports(), np.array([start]), minimiser=vqc.Newton(0.5))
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
    residual, own = np.array(jax.jit(term.residual)(np.zeros(3))), matrix[np.ix_(kept, kept)]
    squares = values[kept] @ np.linalg.solve(own, values[kept])
    assert residual @ residual == pytest.approx(squares)
    good = 0.9 * np.exp(-squares / 2) / (2 * np.pi * np.linalg.det(own) ** 0.5)
    gross = 0.1 * 0.05**2
    assert sum(jax.jit(term.penalties)(residual).tolist()) == pytest.approx(
        -np.log(good + gross) if profiles else squares / 2
    )
    assert jax.jit(term.p_gross)(residual).tolist()[0] == pytest.approx(
        gross / (good + gross) if profiles else 0, abs=1e-12
    )


def test_students_penalty_is_minus_the_log_of_his_density():
    departures, penalty = np.linspace(-9, 9, 10), vqc.StudentT(3)
    expected = stats.t.logpdf(0, 3, scale=2) - stats.t.logpdf(departures, 3, scale=2)
    methods = vqc.StudentT.__call__, vqc.StudentT.weight, vqc.Penalty.weight
    cost, weight, by_autodiff = jax.jit(lambda d: [f(penalty, d, 2.0) for f in methods])(departures)
    assert_allclose(cost, expected)
    assert_allclose(weight, by_autodiff)
