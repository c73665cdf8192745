"""Hessians through analyses that run in a loop."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import vqc
from vqc.covariance.factors import symmetric_sqrt

Y = np.random.default_rng(0).normal(size=(5, 2))


@pytest.mark.parametrize("propagate", [False, True], ids=["static", "propagated"])
@pytest.mark.slow
def test_the_hessian_of_a_score_of_cycles_is_a_filters(propagate):
    def ours(p):
        scheme = vqc.Cycling(lambda x: 0.8 * x, *map(vqc.Diagonal, p), propagate=propagate)
        return scheme.run(np.zeros(2), Y).forecast_misfit()

    def by_hand(p):
        x, (B, R), total = 0, p, 0
        for y in Y:
            innovation, gain = y - 0.8 * x, 0.64 * B / (0.64 * B + R)
            x, B = 0.8 * x + gain * innovation, gain * R if propagate else B
            total += innovation @ innovation
        return total / Y.size

    found, expected = (jax.jit(jax.hessian(f))(jnp.array([1.1, 1.6])) for f in (ours, by_hand))
    np.testing.assert_allclose(found, expected, atol=1e-8)


@pytest.mark.slow
def test_a_square_root_has_second_derivatives_at_equal_eigenvalues():
    def fourth_root(t):
        matrix = jnp.eye(2) + t * jnp.array([[0.0, 1.0], [1.0, 0.0]])
        return jax.lax.scan(lambda x, _: (symmetric_sqrt(x), None), matrix, length=2)[0][0].sum()

    assert jax.hessian(fourth_root)(0.0) == pytest.approx(-3 / 16)  # of (1 + t)^¼
