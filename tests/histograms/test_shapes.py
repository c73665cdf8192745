import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.integrate import quad

import vqc
from vqc import shapes
from vqc.histograms.integration import Rule, Sampling
from vqc.tuning import Fixed, Positive

EDGES = np.linspace(100, 110, 81)
X = (EDGES[1:] + EDGES[:-1]) / 2
PEAK = {"area": 2e4, "mean": 105.0}


def huber(x):
    def height(z):
        return np.exp(np.where(z < -1, z + 0.5, np.where(z > 1.5, 1.125 - 1.5 * z, -(z**2) / 2)))

    return height((x - 105) / 0.6) / (0.6 * quad(height, -60, 60, points=(-1, 1.5))[0])


CASES = {
    "gaussian+exponential": (
        shapes.Gaussian() + shapes.Exponential(),
        PEAK | {"sd": 0.4, "height": 9e3, "rate": 0.3, "origin": 100},
        lambda x: 2e4 * stats.norm.pdf(x, 105, 0.4) + 9e3 * np.exp(-0.3 * (x - 100)),
    ),
    "lorentzian+polynomial": (
        shapes.Lorentzian() + shapes.Polynomial(2),
        PEAK | {"half_width": 0.4, "c0": 900, "c1": 80, "c2": -9, "origin": 100},
        lambda x: 2e4 * stats.cauchy.pdf(x, 105, 0.4) + np.polyval([-9, 80, 900], x - 100),
    ),
    "two gaussians": (
        shapes.Gaussian() + shapes.Gaussian(),
        {"area_1": 2e3, "mean_1": 103.5, "sd_1": 0.5, "area_2": 9e3, "mean_2": 106, "sd_2": 0.6},
        lambda x: 2e3 * stats.norm.pdf(x, 103.5, 0.5) + 9e3 * stats.norm.pdf(x, 106, 0.6),
    ),
    "student": (
        shapes.StudentT(),
        PEAK | {"scale": 0.5, "dof": 3},
        lambda x: 2e4 * stats.t.pdf(x, 3, 105, 0.5),
    ),
    "huber": (
        shapes.Huber(),
        PEAK | {"sd": 0.6, "left": 1, "right": 1.5},
        lambda x: 2e4 * huber(x),
    ),
    "crystal ball": (
        shapes.CrystalBall(),
        PEAK | {"sd": 0.5, "alpha": 1.1, "n": 2.5},
        lambda x: 2e4 * stats.crystalball.pdf(x, 1.1, 2.5, 105, 0.5),
    ),
    "mirrored": (
        shapes.CrystalBall("high"),
        PEAK | {"sd": 0.5, "alpha": 1.1, "n": 2.5},
        lambda x: 2e4 * stats.crystalball.pdf(210 - x, 1.1, 2.5, 105, 0.5),
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_each_equals_scipys_density(name):
    shape, truth, density = CASES[name]
    assert set(shape.names) == set(truth)
    assert_allclose(jax.jit(lambda x: shape(truth, x))(X), density(X), rtol=1e-7)


def integrals(density, edges=EDGES):
    """By the midpoint rule, on a thousand points in each bin."""
    places = edges[:-1, None] + np.diff(edges)[:, None] * (np.arange(1000)[None] + 0.5) / 1000
    return density(places).mean(1) * np.diff(edges)


@pytest.mark.parametrize("name", sorted(set(CASES) - {"student"}))
def test_closed_forms_equal_scipys_integrals_in_both_tails(name):
    shape, truth, density = CASES[name]
    edges, rule = np.r_[98, 98.1, 101:109:9j, 109.001, 113, 113.1], Rule(0, closed=True)
    found = jax.jit(lambda x: Sampling.of([x], rule).means(shape, truth, rule))(edges)
    assert_allclose(found * np.diff(edges), integrals(density, edges), rtol=3e-4)


def test_a_subclass_with_another_curve_does_not_inherit_the_closed_form():
    class Doubled(shapes.Gaussian):
        def __call__(self, p, x):
            return 2 * super().__call__(p, x)

    assert Doubled().average is None


@pytest.mark.parametrize(
    "name",
    ["gaussian+exponential", *(pytest.param(x, marks=pytest.mark.slow) for x in list(CASES)[1:6])],
)
def test_fits_from_the_first_guess_converge_and_cover(name, rng):
    shape, truth, density = CASES[name]
    fit = vqc.fit(shape, None, rng.poisson(integrals(density), (2000, 80)), EDGES)
    assert fit.converged.all()
    for name in fit.names:
        pulls = (fit.parameters[name] - truth[name]) / fit.standard_errors[name]
        assert np.mean(abs(pulls) < 1.96) == pytest.approx(0.95, abs=0.02)


@pytest.mark.slow
def test_a_spot_with_a_dead_pixel():
    x, y = np.arange(8.0), np.arange(10.0) / 2
    spot = stats.multivariate_normal([2.8, 2.5], [[1.44, 0.18], [0.18, 0.25]])
    below = spot.cdf(np.stack(np.meshgrid(x, y, indexing="ij"), axis=-1))
    image = np.ma.array(3000 * np.diff(np.diff(below), axis=0) + 4)
    image[2, 4] = np.ma.masked
    fit = vqc.fit(
        shapes.Gaussian2D() + shapes.Polynomial(0), None, image, (x, y), fractional_counts=True
    )
    expected = {"volume": 3000, "mean_x": 2.8, "mean_y": 2.5, "sd_x": 1.2, "sd_y": 0.5}
    assert fit.parameters == pytest.approx(expected | {"correlation": 0.3, "c0": 8}, rel=1e-3)


@pytest.mark.slow
def test_a_start_overrides_the_guess_and_a_function_can_be_added():
    def ripple(p, x):
        return p["depth"] * jnp.sin(x) ** 2

    counts = integrals(lambda x: 2e4 * stats.norm.pdf(x, 105, 0.4) + 300 * np.sin(x) ** 2)
    start = {"depth": Positive(9.0), "sd": Fixed(0.4), "area": np.array([1e4, -1])}
    fit = vqc.fit(
        ripple + shapes.Gaussian(), start, [counts, counts], EDGES, fractional_counts=True
    )
    assert fit[0].parameters == pytest.approx(PEAK | {"sd": 0.4, "depth": 300}, rel=1e-3)
    assert fit.names == ("area", "depth", "mean")
    assert fit.status[1] == vqc.Status.BAD_START  # the area is still positive


@pytest.mark.parametrize(
    ("shape", "start", "message"),
    [
        (shapes.Gaussian(), {"sigma": 1.0}, "no parameter 'sigma'. It has area, mean, sd"),
        (shapes.Gaussian(), [1.0, 2.0, 3.0], "None, or a dict"),
        (shapes.Gaussian(), {"area": -4.0}, "area is positive"),
        (shapes.Gaussian2D(), None, "must be a pair"),
        (shapes.Gaussian, None, "a function or a callable object"),
    ],
)
def test_bad_input(shape, start, message):
    with pytest.raises(vqc.InputError, match=message):
        vqc.fit(shape, start, np.ones(80), EDGES)


@pytest.mark.slow
@pytest.mark.optimised
def test_a_faint_wide_peak_is_not_passed_over_for_a_spike_of_noise(rng):
    density = 500 * stats.norm.pdf(X, 105, 0.7) + 9e3 * np.exp(-0.3 * (X - 100))
    counts = rng.poisson(density / 8, (1000, 80))
    fit = vqc.fit(CASES["gaussian+exponential"][0], None, counts, EDGES)
    assert np.mean(abs(fit.parameters["mean"] - 105) > 1) < 0.008


@pytest.mark.slow
@pytest.mark.parametrize(
    ("origin", "width", "form"),
    [(1e6, 1, np.array), (1_700_000_000, 60, list), (1_700_000_000, 60, np.array), (0, 1e-9, list)],
)
def test_in_float32_a_fit_is_the_same_for_any_origin_and_units(origin, width, form, rng):
    shape, _, density = CASES["gaussian+exponential"]
    counts, edges = rng.poisson(integrals(density)), [origin + width * k for k in range(81)]
    plain = vqc.fit(shape, None, counts, np.arange(81))
    with jax.enable_x64(False):
        fit = vqc.fit(shape, None, counts, form(edges))
        expected = fit.expected_counts()
    assert_allclose(expected, plain.expected_counts(), rtol=1e-4)
    assert fit.converged and fit.p_value == pytest.approx(plain.p_value, abs=1e-4)
    mean = (fit.parameters["mean"] - origin) / width
    assert abs(mean - plain.parameters["mean"]) < 0.01 * plain.standard_errors["mean"]


@pytest.mark.parametrize("shape", [shapes.Gaussian(), shapes.Lorentzian(), shapes.Exponential()])
def test_in_float32_a_shape_subtracts_its_place_before_it_rounds(shape):
    p = {"area": 1.0, "sd": 9.0, "half_width": 9.0, "height": 1.0, "rate": 0.1}

    def values(place):
        own, edges = p | {"mean": place, "origin": place}, place + np.arange(-9.0, 9)
        return jnp.append(shape.average(own, edges), shape(own, edges))

    with jax.enable_x64(False):
        assert_allclose(*jax.jit(lambda: (values(1.7e9), values(0.0)))(), rtol=1e-5)


class Floor(shapes.Shape):
    names, is_background, gain = ("level",), True, 1.0

    def __call__(self, p, x):
        return self.gain * p["level"]

    def guess(self, edges, density, weight):
        return {"level": Positive(jnp.abs(density).mean())}


@pytest.mark.slow
def test_a_user_s_own_parts_are_run_as_they_are_now_and_compile_once(compilations, monkeypatch):
    def fitted(steepness):
        shape = Floor() + (lambda p, x: steepness * p["slope"] * (x - 100))
        counts = 99 + 2 * np.arange(80)  # 784 + 128 (x − 100) for each unit
        return vqc.fit(shape, {"slope": 1.0}, counts, EDGES, integrate=False).parameters

    assert fitted(4.0) == pytest.approx({"level": 784, "slope": 32}, rel=1e-4)
    monkeypatch.setattr(Floor, "gain", 2.0)
    with compilations() as seen:
        assert fitted(8.0) == pytest.approx({"level": 392, "slope": 16}, rel=1e-4)
    assert not seen


def test_a_constant_may_be_negative_by_least_squares():
    fit = vqc.fit(
        shapes.Polynomial(0), None, np.full(80, -5.0), EDGES, variances=1, criterion="means"
    )
    assert fit.converged and fit.parameters["c0"] == pytest.approx(-5)
