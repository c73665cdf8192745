"""Cycles that propagate B hand on the posterior's mean, and not its mode."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, stats

import vqc


def step(x):
    return x + 0.1 * x**2


with_an_adjoint = jax.custom_vjp(step)
with_an_adjoint.defvjp(lambda x: (step(x), x), lambda x, weight: (weight * (1 + 0.2 * x),))


def operator(x):
    return x + 0.05 * x**2


def cycled(model, y, B, R, Q):
    errors = vqc.Diagonal(Q) if Q else None
    options = {"interval": 2, "model_error": errors, "propagate": True}
    scheme = vqc.Cycling(model, vqc.Diagonal(B), vqc.Diagonal(R), operator, **options)
    return jax.device_get(scheme.run([1.0], np.reshape(y, (-1, 1)), posterior=True))


@pytest.mark.slow
@pytest.mark.parametrize(
    "model, Q",
    [(step, 0.0), (step, 0.02), (with_an_adjoint, 0.02)],
    ids=["strong", "weak", "only an adjoint"],
)
def test_the_analysis_and_the_evidence_come_near_the_integrals(model, Q):
    B, R, y = 0.1, 4.0, 3.0
    nodes, weights = np.polynomial.hermite_e.hermegauss(30)
    first, second, third = np.meshgrid(nodes, nodes, nodes, sparse=True)
    x = step(step(1 + B**0.5 * first) + Q**0.5 * second) + Q**0.5 * third
    joint = np.einsum("i,j,k->ijk", *3 * [weights / weights.sum()])
    joint = joint * stats.norm.pdf(y, operator(x), R**0.5)

    found = cycled(model, [y, np.nan], B, R, Q)
    # The mode is 0.03 too low, and its evidence 0.01.
    assert found.analysis[0, 0] == pytest.approx(np.sum(joint * x) / joint.sum(), abs=0.005)
    assert found.log_evidence[0] == pytest.approx(np.log(joint.sum()), abs=0.002)
    assert found.oma[0] == pytest.approx(y - operator(found.analysis[0]))
    assert found.forecast[1] == found.analysis[1] == pytest.approx(step(step(found.analysis[0])))


@pytest.mark.slow
def test_a_vague_posterior_is_not_shifted_by_its_expansion():
    def swing(x):
        return jnp.array([x[0], x[1] + jnp.sin(x[0])])

    B, R = vqc.Diagonal(jnp.array([1e4, 1.0])), vqc.Diagonal(1e12)
    found = vqc.Cycling(swing, B, R, [1], propagate=True).run([1.0, 0.0], [[0.0]])
    mean = integrate.quad(lambda x: np.sin(x) * stats.norm.pdf(x, 1, 100), -600, 600, limit=999)[0]
    assert found.analysis[0, 1] == pytest.approx(mean, abs=1)  # the expansion gives −4,207
