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


@pytest.mark.parametrize("minimiser", [None, vqc.Optax(optax.adam(0.2))], ids=type)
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
