"""The Taylor test, on entries of very different sizes."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import vqc

UNITS = np.array([1e-9, 1.0, 1e9])


def halved_slope(x, which):
    return jnp.where(np.arange(len(x)) == which, (x + jax.lax.stop_gradient(x)) / 2, x)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("wrong", [None, 0, 2])
def test_a_wrong_slope_is_found_in_any_units_and_a_right_one_passes(wrong, dtype):
    units = UNITS.astype(dtype)
    check = vqc.check_gradient(lambda x: units * jnp.sin(halved_slope(x, wrong) / units), units)
    assert check.passed == (wrong is None)


def test_a_wrong_slope_is_found_at_an_entry_that_is_nearly_zero():
    assert not vqc.check_gradient(lambda x: jnp.exp(halved_slope(x, 0)), [1e-20, 1.0, 2.0])


def test_an_output_that_is_only_rounding_does_not_fail_it():
    def with_a_budget(x):
        return jnp.append(jnp.sin(x), jnp.sum(jnp.exp(x) - jnp.roll(jnp.exp(x), 1)))

    assert vqc.check_gradient(with_a_budget, np.linspace(0.1, 3, 30))
