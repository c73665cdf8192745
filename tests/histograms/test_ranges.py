"""`range` fits only its own bins, and gives what their slice gives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import kl_div
from scipy.stats import norm

import vqc
from tests.histograms.decays import EDGES, MEAN, START, T, decay, level
from vqc._core.derivatives.sparsity import is_pointwise
from vqc.shapes import CrystalBall, Exponential, Gaussian, Gaussian2D, Huber, Polynomial, StudentT

FROM_ZERO = {"origin": vqc.tuning.Fixed(0.0)}


def assert_same(fit, other):
    assert np.all(fit.converged) and np.all(other.converged)
    assert_allclose(fit.degrees_of_freedom, other.degrees_of_freedom)
    assert_allclose(fit.deviance, other.deviance, atol=1e-4)
    for name, error in other.standard_errors.items():
        assert np.all(abs(fit.parameters[name] - other.parameters[name]) <= 0.01 * error), name


@pytest.mark.slow
def test_a_line_far_along_a_spectrum_is_fitted_as_its_slice_is_by_range_or_mask(rng):
    edges = 0.4 * np.arange(7501)
    x, shape = edges[1:] - 0.2, Gaussian() + Exponential()
    rate = 3300 * norm.pdf(x, 2614.5, 1.14) + 31 * np.exp(-0.04 * np.clip(x - 2614.5, -50, 50))
    counts = rng.poisson(0.4 * rate, (10, 7500))
    fit = vqc.fit(shape, None, counts, edges, range=(2606.4, 2622.4))
    assert_same(fit, vqc.fit(shape, None, counts[:, 6516:6556], edges[6516:6557]))
    assert_same(vqc.fit(shape, None, counts, edges, mask=abs(x - 2614.4) < 8), fit)
    assert fit.expected_counts().shape == counts.shape


def test_the_model_is_compiled_for_the_range_alone_and_similar_ranges_share_that(rng, compilations):
    sizes, edges = set(), np.arange(7501.0)

    def watched(p, x):
        sizes.add(str(x.shape))
        return p["level"]

    counts = rng.poisson(20, (3, 7500))
    vqc.fit(watched, {"level": 1.0}, counts, edges, range=(100, 140))
    assert "(48,)" in sizes
    with compilations() as seen:
        fit = vqc.fit(watched, {"level": 1.0}, counts, edges, range=(7463, None))
    assert not seen and (fit.degrees_of_freedom == 36).all()
    assert_allclose(fit.parameters["level"], counts[:, 7463:].mean(1), rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("own_edges", [False, True])
def test_each_histogram_may_have_its_own_range(own_edges, rng):
    counts, low = rng.poisson(20, (2, 3, 500)), np.array([[-9, 7.2, 250], [490, 600, np.nan]])
    edges = np.arange(501.0) + (rng.uniform(0, 9, (2, 3, 1)) if own_edges else np.zeros(1))
    x, mask = edges[..., 1:] - 0.5, np.arange(500) % 7 > 0
    used = mask & (x >= low[..., None]) & (x <= low[..., None] + 30)
    options = {"range": (low, low + 30), "mask": mask}
    fit = vqc.fit(level, {"level": 1.0}, np.asfortranarray(counts), edges, **options)
    some = used.any(-1)
    assert some.sum() == 4 and (fit.converged == some).all()
    assert (fit.status[~some] == vqc.Status.EMPTY).all()
    assert_allclose(
        fit.parameters["level"][some], np.mean(counts[some], -1, where=used[some]), 1e-4
    )


@pytest.mark.slow
def test_a_traced_range_gives_the_same_origin_and_a_shared_level_has_one(rng):
    counts, line = rng.poisson(100 + 5 * T, (2, 40)), Polynomial(1)
    sliced = vqc.fit(line, None, counts[:, 8:30], EDGES[8:31])
    assert_same(jax.jit(lambda x: vqc.fit(line, None, counts, EDGES, range=(x, 7.5)))(2.0), sliced)
    fit = vqc.fit(line, None, counts, EDGES, range=(np.array([2.0, 5.0]), 9), shared="c0")
    assert fit.converged.all() and fit.parameters["origin"].tolist() == [2, 2]


@pytest.mark.slow
@pytest.mark.parametrize(
    "bins, origin",
    [({"range": (3, 8)}, 2.9), ({"mask": np.arange(18) > np.c_[[3, 1, 5]]}, 2.2), ({}, 1)],
)
def test_a_shared_height_refers_to_one_point_whatever_the_edges(bins, origin):
    edges = np.linspace(1, 10, 19) + np.array([[0], [0.2], [0.4]])
    counts = np.round(-2e8 * np.diff(np.exp(-edges / 2)))
    fit = vqc.fit(Exponential(), None, counts, edges, shared=["height", "rate"], **bins)
    assert fit.converged.all()
    assert_allclose(fit.parameters["origin"], origin)
    assert_allclose(fit.parameters["height"], 1e8 * np.exp(-origin / 2), rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(("x64", "rate", "error"), [(True, 2, 1e-3), (False, 8, 1e-2)])
def test_a_first_guess_is_measured_from_the_origin_that_is_given(x64, rate, error):
    """At a rate of 8, it is 64 e-folds away, which is beyond float32."""
    counts = np.round(-2e5 * np.diff(np.exp(-rate * np.maximum(EDGES - 8, 0))))
    with jax.enable_x64(x64):
        fit = vqc.fit(Exponential(), FROM_ZERO, counts.astype(int), EDGES, range=(8, 10))
    assert fit.converged and (fit.iterations < 8 or not x64)
    assert fit.parameters["height"] == pytest.approx(2e5 * rate * np.exp(8 * rate), rel=error)


@pytest.mark.slow
def test_the_origin_follows_the_range_beside_a_template_too():
    x = np.arange(3000) + 0.5
    line = norm.pdf(x, 2610, 2)
    counts = 900 * line + 200 * np.sinh(0.25) * np.exp(-0.5 * np.clip(x - 2600, -50, 50))
    shape = Exponential() + (lambda p, x: p["area"] * line)
    fit = vqc.fit(
        shape, {"area": 500.0}, counts, np.arange(3001), range=(2600, 2620), fractional_counts=True
    )
    found = [fit.parameters[name] for name in ("origin", "height", "rate", "area")]
    assert_allclose(found, [2600, 50, 0.5, 900], rtol=1e-3)


@pytest.mark.slow
def test_a_model_may_be_singular_at_the_end_of_its_range(rng):
    def pole(p, x):
        return p[0] * abs(8 - x) ** -p[1]

    def slopes(**bins):
        def power(counts):
            return vqc.fit(pole, [900.0, 0.4], counts, EDGES, integrate=2, **bins).parameters[1]

        return jax.grad(power)(counts)

    counts = 1.0 * rng.poisson(pole([1000, 0.5], T) / 4)
    ranged = slopes(range=(0.5, 8))
    assert np.isfinite(ranged).all()
    assert_allclose(ranged, slopes(mask=(T > 0.5) & (T < 8)), rtol=1e-6)


@pytest.mark.slow
def test_a_fit_has_derivatives_though_its_model_is_nan_outside_a_traced_range(rng):
    def root(p, x):
        return p[0] * jnp.sqrt(x - 2)

    def height(counts, low):
        return vqc.fit(root, [900.0], counts, EDGES, range=(low, 10), integrate=False).parameters[0]

    counts = 1.0 * rng.poisson(250 * np.sqrt(abs(T - 2)))
    slopes = jax.jit(jax.grad(height))(counts, 3.0)
    # The best height is the sum of the counts, over that of the shape.
    assert_allclose(slopes, (T > 3) / np.sum(np.sqrt(T[T > 3] - 2) / 4), rtol=1e-6)


@pytest.mark.slow
def test_the_fitted_shape_is_drawn_over_its_range_alone():
    fit = vqc.fit(Exponential(), FROM_ZERO, MEAN.round(), EDGES, range=(2, 5))
    x, y = fit.plot().axes[0].lines[0].get_data()
    assert_allclose(x[np.isfinite(y)], T[(T > 2) & (T < 5)])


def convolved(p, t):
    return jnp.convolve(decay(p, t), jnp.ones(6) / 6)[: len(t)]


@pytest.mark.slow
def test_a_convolution_still_sees_the_bins_outside_the_range(rng):
    counts = rng.poisson(np.convolve(MEAN, np.ones(6) / 6)[:40], (3, 40))
    fit = vqc.fit(convolved, START, counts, EDGES, range=(2, 5), integrate=False)
    assert fit.converged.all() and (fit.degrees_of_freedom == 12 - 3).all()
    for row, (floor, height, lifetime) in enumerate(np.transpose(list(fit.parameters.values()))):
        expected = np.convolve(height * np.exp(-T / lifetime) + floor, np.ones(6) / 6)[:40] / 4
        deviance = 2 * kl_div(counts[row], expected)[8:20].sum()
        assert fit.deviance[row] == pytest.approx(deviance, abs=1e-4)


@pytest.mark.parametrize(
    "model",
    [
        convolved,
        lambda p, x: jnp.convolve(x, jnp.ones(3), "same"),
        lambda p, x: jnp.cumsum(x),
        lambda p, x: jnp.exp(x) / jnp.exp(x).sum(),
        lambda p, x: x - x[0],
        lambda p, x: x[::-1],
        lambda p, x: jnp.roll(x, 1),
        lambda p, x: x / x.size,
        lambda p, x: x / len(x),
        lambda p, x: jnp.arange(x.size) + x,
        lambda p, x: x * np.ones(40),
        lambda p, x: jnp.interp(x - 1, x, x**2),
        lambda p, x: jnp.fft.ifft(jnp.fft.fft(x) ** 2).real,
        lambda p, x: jnp.exp(-((x[:, None] - x[None]) ** 2)) @ x,
        lambda p, x: jax.lax.scan(lambda c, v: (c + v, c + v), 0.0, x)[1],
        lambda p, x: x.at[0].set(0),
        lambda p, x: jax.jit(jnp.sort)(x),
    ],
)
def test_shapes_that_need_the_whole_axis(model):
    given = dict.fromkeys(START, 1.0)
    jax.eval_shape(model, given, T)  # which shows that the answer is not that of an error
    assert not is_pointwise(model, given, 1, float)


@pytest.mark.parametrize(
    "model, axes",
    [
        (Gaussian() + StudentT() + Huber() + CrystalBall() + Exponential() + Polynomial(2), 1),
        (Gaussian2D() + Polynomial(0), 2),
        (lambda p, x: jnp.exp(-((x[None] - jnp.array([p["c0"], 2])[:, None]) ** 2)).sum(0), 1),
        (lambda p, x: jnp.polyval(jnp.array([p["c0"], 1, 2]), x), 1),
        (lambda p, x: jnp.interp(x - p["c0"], T, MEAN), 1),
        (lambda p, x: jax.scipy.stats.norm.cdf(x, p["c0"]), 1),
    ],
)
def test_shapes_that_do_not(model, axes):
    assert is_pointwise(model, dict.fromkeys(getattr(model, "names", ["c0"]), 1.0), axes, float)
