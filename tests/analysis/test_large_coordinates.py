"""In float32, Unix times give the answers of small ones, or are refused."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import vqc
from vqc import kernels, quality, theory, winds
from vqc.tuning import Positive, hollingsworth_lonnberg, tune_evidence, tune_score

pytestmark = pytest.mark.filterwarnings("ignore::vqc.PrecisionWarning")

EPOCH = 1_700_000_000
TIMES = np.arange(0, 960, 30)
VALUES = np.sin(TIMES / 90) + 0.05 * np.cos(TIMES**2)
PENALTY = vqc.GrossError(0.05, 0.1)
FORMS = [np.asarray, lambda x: np.asarray(x, float), lambda x: np.asarray(x, float).tolist()]


@pytest.fixture(autouse=True)
def _in_float32():
    with jax.enable_x64(False):
        yield


def kernel():
    return kernels.Matern32(120.0)


def on_plane(times):
    return [[time, 7] for time in times]


def field(times, targets):
    found = vqc.analyse_field(kernel(), times, VALUES, 0.05)
    assert_allclose(np.ravel(found.points), times, rtol=0)
    parts = found.increment(targets), found.sd(targets), *found.leave_one_out()
    return np.hstack([*parts, found.samples(targets, 1)[0]])


def weights(times, targets):
    truth = theory.Statistics(kernel(), 0.3)
    found = theory.optimum_weights(truth, times, targets)
    return np.append(found, theory.error_variance(found, truth, times, targets))


def binned(times, _):
    found = hollingsworth_lonnberg(times, VALUES, bins=8)
    return np.append(found.distance, found.covariance)


METHODS = {
    "field": field,
    "weights": weights,
    "binned": binned,
    "kernel": lambda times, targets: (kernel() + kernels.Constant(1.0)).matrix(times, targets),
    "anisotropic": lambda times, targets: kernels.Anisotropic(kernel(), 2.0, 30.0).matrix(
        on_plane(times), on_plane(targets)
    ),
    "scattered": lambda times, _: vqc.Scattered(kernel(), times).dense(),
    "sparse": lambda times, _: jax.jit(vqc.SparseScattered.log_determinant)(
        vqc.SparseScattered(kernel(), times)
    ),
    "buddies": lambda times, _: (
        quality.buddy_check(VALUES, vqc.Scattered(kernel(), times), 0.01, PENALTY).p_gross
    ),
    "successive": lambda times, targets: vqc.SuccessiveCorrection([100.0])(
        on_plane(times), VALUES, on_plane(targets)
    ),
}


@pytest.mark.parametrize("name", METHODS)
def test_the_origin_changes_nothing(name):
    expected = METHODS[name](TIMES, TIMES + 11)
    for form in FORMS:
        found = METHODS[name](form(EPOCH + TIMES), form(EPOCH + TIMES + 11))
        assert_allclose(found, expected, rtol=1e-3, atol=1e-3)


def model(length_scale, times):
    return vqc.Scattered(kernels.Matern32(length_scale), times) + vqc.Diagonal(0.01)


def test_a_tuning_takes_times_that_its_model_holds_and_refuses_those_that_were_rounded():
    def tuned(times):
        return vqc.tune(lambda length: model(length, times), Positive(100.0), VALUES).parameters

    assert tuned(EPOCH + TIMES) == pytest.approx(tuned(TIMES), rel=1e-3)
    # They are no series, and their range is wide, so only the tuned length shows their rounding.
    metres = 6e6 - TIMES / 100 + 20_000 * (TIMES > 470)
    with pytest.raises(vqc.InputError, match="length scale"):
        vqc.tune(model, Positive(1.0), VALUES, metres)


class Brownian(kernels.Kernel):
    def __call__(self, a, b):
        return jnp.minimum(a[0], b[0])


REFUSED = {
    "a kernel that depends on the origin": lambda x: vqc.Scattered(Brownian(), x),
    "two bursts": lambda x: vqc.Scattered(Brownian(), np.append(x, np.add(x, 3e7))),
    "nodes": lambda x: kernels.Modulated(kernel(), x, np.ones(32), 50.0),
    "labels": lambda x: vqc.Scattered(kernels.SameLabel(1.0, 0), x),
    "a record too long for its length scale": lambda x: vqc.Scattered(kernel(), [0, *x]),
    "departures": lambda x: vqc.analyse_field(kernel(), TIMES, x, 1.0),
    "likelihood": lambda x: vqc.tuning.log_likelihood(vqc.Diagonal(1.0), x, np.ones(32)),
    "trend": lambda x: vqc.tuning.log_likelihood(vqc.Diagonal(1.0), VALUES, x),
    "tune": lambda x: vqc.tune(model, Positive(100.0), VALUES, x),
    "evidence": lambda x: tune_evidence(lambda p, x: -(p**2), 1.0, x),
    "score": lambda x: tune_score(lambda p, x: p**2, 1.0, x),
    "design": lambda x: theory.best_new_station(theory.Statistics(kernel(), 1.0), x, x),
    "winds' times": lambda x: kernels.wind_points(np.ones((32, 2)), times=x),
    "winds' sources": lambda x: kernels.wind_points(np.ones((32, 2)), sources=x),
    "winds' positions": lambda x: kernels.wind_points(on_plane(x)),
    "route": lambda x: winds.Route(on_plane(x), 0, 200),
    "start": lambda x: winds.Route([[0, 0], [9, 0]], 0, 200, start=float(x[0])).points(),
    "sphere": lambda x: kernels.on_sphere(50 + 1e-7 * np.subtract(x, EPOCH), 10.0),
}


@pytest.mark.parametrize("name", REFUSED)
def test_what_cannot_be_centred_is_refused(name):
    for form in FORMS:
        with pytest.raises(vqc.InputError, match=r"cannot be held in float32.*Subtract"):
            REFUSED[name](form(EPOCH + TIMES))


def test_a_centred_covariance_takes_no_kernel_that_depends_on_the_origin():
    with pytest.raises(vqc.InputError, match="nearer origin"):
        vqc.SparseScattered(kernel(), EPOCH + TIMES).with_kernel(Brownian())


def test_ordinary_networks_are_not_refused(rng):
    vqc.Scattered(
        Brownian(), np.array([5e5, 6e6]) + rng.uniform(0, 1e5, (1000, 2))
    )  # UTM, in metres
    kernels.on_sphere(*rng.uniform(-0.05, 0.05, (2, 1000)))  # where x hardly varies
