"""The value of a weak-constraint cost, which depends on the state and on the model's errors."""

import jax
import numpy as np
import pytest

import vqc

ONE = vqc.Diagonal(1.0)
SEEN = {3: vqc.Observations([3.0], None, vqc.Diagonal(0.1))}
WINDOW = vqc.Window(lambda x: 0.9 * x, SEEN, model_error=ONE)
COST = vqc.Background([0.0], ONE) + WINDOW


def test_minimising_over_the_state_and_the_errors_gives_the_closed_form():
    found = vqc.minimise(lambda both: COST(*both), (np.zeros(1), np.zeros((3, 1))))
    variance = 0.9**6 + 0.9**4 + 0.9**2 + 1 + 0.1
    assert found.state[0][0] == pytest.approx(0.9**3 * 3 / variance)
    assert found.cost == pytest.approx(3**2 / variance / 2)


@pytest.mark.slow
def test_the_terms_are_those_of_the_analysis():
    seen = {5: vqc.Observations([3.0, 1.0], lambda x: x["a"] + x["b"], ONE)}
    errors = {"a": vqc.Dense([[1.0, 0.5], [0.5, 2.0]]), "b": vqc.Diagonal(0.0)}
    window = vqc.Window(lambda x: x, seen, model_error=errors, error_interval=2)
    cost = vqc.Background({"a": np.zeros(2), "b": 0.0}, ONE) + window
    found = vqc.analyse(cost, vqc.CG())
    terms = jax.jit(cost.by_term)(found.state, found.model_error)
    assert list(terms) == ["background", "window", "model_error"]
    np.testing.assert_allclose(list(terms.values()), list(found.terms.values()))
    assert jax.jit(window)(found.state, found.model_error) + terms["background"] == pytest.approx(
        found.cost
    )


@pytest.mark.parametrize(
    "call",
    [COST, WINDOW, COST.by_term, lambda x: vqc.minimise(COST, x), lambda x: COST(x, np.ones(3))],
)
def test_without_the_errors_it_is_refused(call):
    with pytest.raises(vqc.InputError, match="3 errors along a first axis"):
        call(np.zeros(1))


def test_a_strong_constraint_takes_no_errors():
    with pytest.raises(vqc.InputError, match="only a state"):
        (vqc.Background([0.0], ONE) + SEEN[3])(np.zeros(1), np.zeros((3, 1)))
