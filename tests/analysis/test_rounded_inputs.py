"""In float32, inputs with a large offset give the right posterior or covariance, or are refused."""

import jax
import numpy as np
import pytest

import vqc

pytestmark = pytest.mark.filterwarnings("ignore::vqc.PrecisionWarning")

NOW = 1_700_000_000  # in Unix time, which float32 holds to within 64 s


@pytest.fixture(autouse=True)
def _in_float32():
    with jax.enable_x64(False):
        yield


@pytest.mark.parametrize("form", [np.asarray, np.ndarray.tolist, list, lambda x: {"time": x}])
@pytest.mark.parametrize("dtype", [float, int])
def test_an_ensemble_keeps_its_spread(form, dtype):
    spread = np.array([[1, 5], [-2, 0], [4, 1]], dtype)
    found = np.asarray(vqc.Ensemble(form(NOW + spread)).perturbations)
    np.testing.assert_allclose(found.T @ found, np.cov(spread.T), rtol=1e-5)


def test_a_localisation_keeps_its_distances():
    @jax.jit
    def correlation(localisation):
        return vqc.Ensemble(np.outer([1, -1], np.ones(3)), localisation).dense() / 2

    times = NOW + np.array([0, 10, 20])
    found = np.asarray(correlation(vqc.Localisation(10.0, coordinates=times)))
    np.testing.assert_allclose(found[0], [1, 5 / 24, 0], atol=1e-5)  # Gaspari and Cohn's function


def retrieved(values=1.0, background=0.0, inputs=None):
    one = vqc.Diagonal(1.0)
    return vqc.retrieve(
        np.full((3, 1), values), lambda x, *_: x, [background], one, one, inputs=inputs
    )


def posterior(background, values):
    one = vqc.Diagonal(1.0)
    cost = vqc.Background([background], one) + vqc.Observations([values], None, one)
    return vqc.Posterior(cost, [(background + values) / 2])


@pytest.mark.parametrize(
    "call, name",
    [
        (lambda: retrieved(values=NOW + 0.5), "An observation"),
        (lambda: retrieved(background=NOW + 0.5), "The background"),
        (lambda: retrieved(inputs={"time": NOW + np.arange(3)}), "The inputs"),
        (lambda: retrieved(inputs=NOW + np.arange(3.0)), "The inputs"),
        (lambda: posterior(NOW, NOW + 1), "The background"),
    ],
)
def test_what_rounding_would_decide_is_refused(call, name):
    with pytest.raises(vqc.InputError, match=f"{name} cannot be held in float32"):
        call()


def test_a_posterior_s_sd_does_not_depend_on_an_offset():
    assert np.asarray(posterior(1e5, 1e5 + 1).sd()) == pytest.approx([0.5**0.5])


@pytest.mark.parametrize("start", [[1, 1, 1.0001], [288.15, 288.2], [101325.3, 101310.1]])
def test_an_ordinary_start_is_not_refused(start):
    assert np.asarray(vqc.models.free_run(lambda x: 2 * x, start, 1))[0] / 2 == pytest.approx(start)


def test_a_nearly_exact_observation_is_met():
    seen = vqc.Observations([0.3], None, vqc.Diagonal(1e-16))
    found = vqc.analyse(vqc.Background([1.0], vqc.Diagonal(1.0)) + seen)
    assert np.asarray(found.state) == pytest.approx(0.3)


@pytest.mark.parametrize(
    "args",
    [
        (NOW + 10, NOW + 40),
        ((NOW + 10.0, NOW + 40.0),),
        (NOW + 86400.0 * np.arange(20)[:, None] + [0, 20],),
        (1e6 + 0.1 * np.arange(1000),),
    ],
)
def test_times_that_would_be_blurred_are_refused_in_any_form(args):
    with pytest.raises(vqc.InputError, match="cannot be held in float32"):
        vqc.minimise(lambda x, *times: x**2, 1.0, *args)
