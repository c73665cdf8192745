import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import vqc
from vqc.tuning import Positive, tune_evidence, tune_score

Y = np.random.default_rng(0).normal(3, 2, 200)


def cost(p):
    """Each value has a mean, and a variance that is the sum of B and R."""
    seen = vqc.Observations(Y, None, vqc.Diagonal(p.get("R", 1.0)))
    return vqc.Background(p["mean"] * jnp.ones(200), vqc.Diagonal(p["B"])) + seen


@pytest.mark.parametrize(
    "minimiser", [None, vqc.Optax(optax.adam(0.2)), vqc.Optax(optax.lbfgs())], ids=type
)
def test_estimates_and_their_errors_have_the_closed_form(minimiser):
    found = tune_evidence(cost, {"mean": 1.0, "B": Positive(1.0)}, minimiser=minimiser)
    assert found.converged and not found.warnings
    assert found.parameters == pytest.approx({"mean": Y.mean(), "B": Y.var() - 1}, rel=1e-3)
    expected = {"mean": Y.std() / 200**0.5, "B": Y.var() / 10}
    assert found.standard_errors == pytest.approx(expected, rel=1e-3)


def test_parameters_that_the_data_cannot_separate_are_named():
    with pytest.warns(vqc.ConditioningWarning, match=r"^B and R cannot .* B by \+1% and R by -1%"):
        found = tune_evidence(cost, {"mean": 1.0, "B": Positive(1.0), "R": Positive(1.0)})
    assert found.parameters["B"] + found.parameters["R"] == pytest.approx(Y.var(), rel=1e-3)
    assert found.standard_errors["B"] > 10 and found.standard_errors["mean"] < 0.2
    assert any("cannot be separated" in each for each in found.warnings)


def test_parameters_that_a_score_cannot_separate_are_named():
    def score(p):
        return (p["B"] / (p["B"] + p["R"]) - 0.3) ** 2 + (p["bias"] - 1) ** 2 + 1

    start = {"B": Positive(1.0), "R": Positive(1.0), "bias": 0.0, "unused": 1.0}
    with pytest.warns(vqc.ConditioningWarning) as caught:
        tune_score(score, start)
    together, alone = (str(each.message) for each in caught)
    assert "change B by +1% and R by +1%" in together and "bias" not in together
    assert alone.startswith("unused is not identified")


@pytest.mark.slow
def test_a_forecasts_misfit_cannot_separate_b_r_and_q():
    def misfit(p):
        B, R, Q = (vqc.Diagonal(p[name]) for name in "BRQ")
        scheme = vqc.Cycling(lambda x: 0.8 * x, B, R, model_error=Q, window=2)
        return scheme.run([0.0], Y[:, None] + np.roll(Y, 1)[:, None] - 6).forecast_misfit()

    with pytest.warns(vqc.ConditioningWarning, match="Q (and R )?.*cannot be separated"):
        tune_score(misfit, dict.fromkeys("BRQ", Positive(1.0)))


def test_only_a_search_that_nears_the_maximum_judges_what_is_identified():
    def evidence(p):
        return -100 * jnp.sqrt(1 + (p - 3) ** 2)

    def descent(rate):
        return tune_evidence(evidence, 1.0, minimiser=vqc.Optax(optax.sgd(rate), max_iterations=3))

    with pytest.warns(vqc.ConditioningWarning, match="lower evidence than it began"):
        assert not descent(10.0).converged
    slow = vqc.Optax(optax.sgd(1e-4), max_iterations=3)
    cut_off = tune_evidence(lambda p: evidence(p - 1e4), 1.0, minimiser=slow)
    assert cut_off.warnings == [vqc.Status.ITERATION_LIMIT.advice]


def test_a_start_beyond_the_minimisers_bounds_is_no_divergence():
    found = tune_evidence(lambda p: -10 * p**2, 0.5, minimiser=vqc.LBFGS(lower=2.0))
    assert found.converged and found.parameters == pytest.approx(2.0)


def test_a_networks_weights_are_not_named():
    def evidence(network):
        return -((network(jnp.ones(1))[0] - 2) ** 2)

    found = tune_evidence(evidence, eqx.nn.MLP(1, 1, 2, 1, jnp.tanh, key=jax.random.key(0)))
    assert found.log_evidence > -1e-4 and not any("weight" in each for each in found.warnings)


def test_a_rough_evidence_is_left_by_strides_or_else_reported():
    def evidence(x, smooth_from):
        return -100 * (x - 3) ** 2 + jnp.where(x < smooth_from, 20 * jnp.sin(1e7 * x), 0)

    assert tune_evidence(evidence, Positive(0.3), 2.0).parameters == pytest.approx(3, abs=1e-3)
    with pytest.warns(vqc.ConditioningWarning, match="too rough"):
        found = tune_evidence(evidence, Positive(0.3), 99.0)
    assert not found.converged and np.isinf(found.standard_errors)


def test_a_problem_that_has_no_evidence_says_why():
    def cycles(variance):
        return vqc.Cycling(jnp.sin, *2 * [vqc.Diagonal(variance)]).run([0.0], [[1.0]])

    with pytest.raises(vqc.InputError, match="posterior=True"):
        tune_evidence(cycles, Positive(1.0))
    with pytest.raises(vqc.InputError, match="must give a cost"):
        tune_evidence(vqc.Diagonal, Positive(1.0))
