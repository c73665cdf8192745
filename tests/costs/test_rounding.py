"""In float32, an input that rounding would spoil is refused."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import vqc

ONE = vqc.Diagonal(1.0)
NOISE = np.random.default_rng(0).normal(size=10)
DAY = 1_700_000_000 + 9600 * np.arange(10)  # Unix times


@pytest.fixture(autouse=True)
def _float32(recwarn):
    with jax.enable_x64(False):
        yield


def drift(state, time):
    return state[0] * time


def misfit(level, values):
    return ((level - jnp.asarray(values)) ** 2).sum()


SPOILT = {
    "values": lambda form: vqc.Observations(form(1e9 + NOISE), None, ONE),
    "correlated values": lambda form: vqc.Observations(
        form(1e9 + NOISE), None, vqc.Dense(np.eye(10) + 1)
    ),
    "values with a penalty": lambda form: vqc.Observations(
        form(1e9 + NOISE), None, ONE, vqc.Huber()
    ),
    "background": lambda form: vqc.Background(form(1e9 + NOISE), ONE),
    "a part of the background": lambda form: vqc.Background(
        {"epoch": form(DAY), "rate": 0.0}, {"epoch": ONE, "rate": ONE}
    ),
    "at": lambda form: vqc.Observations(NOISE, drift, ONE, at=form(DAY)),
    "a month of hours": lambda form: vqc.minimise(
        misfit, 0.0, form(DAY[0] + 3600 * np.arange(720))
    ),
    "coordinates": lambda form: vqc.Observations(NOISE, None, ONE, coordinates=form(DAY)),
    "a matrix": lambda form: vqc.Observations(NOISE, form(np.c_[np.ones(10), DAY]), ONE),
    "arguments": lambda form: vqc.minimise(misfit, 0.0, form(1e9 + 5 * NOISE)),
    "a prior": lambda form: vqc.tuning.tune_score(
        abs, vqc.tuning.Bounded(DAY * 1.0, prior=vqc.tuning.Normal(form(DAY), 2.0))
    ),
}
FORMS = {
    "float64": lambda x: np.asarray(x, float),
    "integers": lambda x: np.asarray(x, np.int64),
    "list": lambda x: np.asarray(x, float).tolist(),
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("name", SPOILT)
def test_a_large_offset_is_refused(name, form):
    with pytest.raises(vqc.InputError, match=r"float32.*Subtract a constant.*jax_enable_x64"):
        SPOILT[name](FORMS[form])


def test_unix_times_are_not_steps_or_int32():
    seen = vqc.Observations([1.0], None, ONE)
    with pytest.raises(vqc.InputError, match="time of the start"):
        vqc.Window(None, {DAY[0]: seen})
    with pytest.raises(vqc.InputError, match="time of the start"):
        vqc.Window(lambda x, t: x, {1: seen}, first_step=DAY[0])
    with pytest.raises(vqc.InputError, match="int32"):
        vqc.Observations([1.0, 2.0], drift, ONE, at=[0, 1000 * int(DAY[0])])


def test_what_rounding_does_not_spoil_is_accepted():
    vqc.Observations([280.0, 281.0, 1e30], None, ONE, vqc.GrossError(0.01, 1e-3))
    vqc.Observations(NOISE, drift, ONE, at=2020 + np.arange(10) / 10)
    vqc.Observations(NOISE, np.c_[np.full(10, 0.1), NOISE], ONE)
    vqc.Observations([1.0, 2.0], lambda x, index: x[index], ONE, at=[10**6, 10**6 + 1])
    pressure = vqc.Background([101325.0, 8 / 3], vqc.Diagonal([100.0**2, 1e-20]))
    found = vqc.analyse(pressure + vqc.Observations([101125.0], [0], vqc.Diagonal(100.0**2)))
    assert_allclose(found.state, [101225, 8 / 3], rtol=1e-6)
