import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from scipy.integrate import quad, solve_ivp

import vqc
from vqc import models


def lorenz63(_, s):
    return [10 * (s[1] - s[0]), 28 * s[0] - s[1] - s[0] * s[2], s[0] * s[1] - 8 / 3 * s[2]]


def lorenz96(_, x):
    return [(x[(i + 1) % len(x)] - x[i - 2]) * x[i - 1] - x[i] + 8 for i in range(len(x))]


@pytest.mark.parametrize(
    "model, equations, size",
    [(models.Lorenz63(dt=1e-3), lorenz63, 3), (models.Lorenz96(dt=1e-3), lorenz96, 7)],
)
def test_lorenz_models_follow_their_equations(model, equations, size, rng):
    start = rng.normal(2, 3, size)
    expected = solve_ivp(equations, (0, 0.5), start, rtol=1e-12, atol=1e-12).y[:, -1]
    np.testing.assert_allclose(models.free_run(model, start, 1, 500)[0], expected, atol=1e-6)


def test_a_gaussian_puff_drifts_and_spreads():
    def puff(t):
        variance = 9 + 2 * 0.1 * t
        return np.exp(-((np.arange(100) - 30 - 0.7 * t) ** 2) / (2 * variance)) / variance**0.5

    model = models.AdvectionDiffusion(velocity=0.7, diffusivity=0.1)
    np.testing.assert_allclose(models.free_run(model, puff(0), 1, 25)[0], puff(25), atol=1e-10)


def test_vorticity_carries_a_rossby_wave_and_conserves_enstrophy():
    model = models.BarotropicVorticity(16, beta=2.0, viscosity=0.0, drag=0.0, forcing=0.0, dt=0.01)
    x, y = np.meshgrid(*2 * [np.arange(16) * np.pi / 8])
    after = models.free_run(model, np.cos(2 * x + y), 1, 100)[0]
    np.testing.assert_allclose(after, np.cos(2 * x + y + 2.0 * 2 / 5), atol=1e-9)
    start = np.cos(x) + np.sin(2 * y)
    after = models.free_run(model, start, 1, 100)[0]
    assert np.mean(after**2) == pytest.approx(np.mean(start**2), rel=1e-8)
    # With u = −∂ψ/∂y and v = ∂ψ/∂x, worked by hand.
    tendency = -(3 / 2) * np.sin(x) * np.cos(2 * y) - 2.0 * np.sin(x)
    brief = dataclasses.replace(model, dt=1e-7)
    np.testing.assert_allclose(
        (models.free_run(brief, start, 1, 100)[0] - start) / 1e-5, tendency, atol=1e-4
    )


def test_the_twin_has_the_errors_asked_for():
    R = np.array([[1.0, 0.6], [0.6, 4.0]])
    twin = models.simulate(
        jax.random.key(0),
        lambda x: 0.5 * x,
        np.zeros(3),
        vqc.Dense(R),
        times=40_000,
        operator=[0, 2],
        gross=vqc.GrossError(0.1, 1 / 60),
        bias=[1.0, 0.0],
        missing=0.2,
        model_error=vqc.Diagonal(0.75),
    )
    errors, gross = (
        np.asarray(twin.observations - twin.truth[:, ::2]) - [1, 0],
        np.asarray(twin.gross),
    )
    good = errors[~(gross | np.isnan(errors)).any(axis=1)]
    np.testing.assert_allclose(good.T @ good / len(good), R, rtol=0.06)
    assert (np.isnan(errors).mean(), gross.mean()) == pytest.approx((0.2, 0.08), abs=0.005)
    assert errors[gross].std() == pytest.approx(60 / 12**0.5, rel=0.03)
    assert np.var(twin.truth) == pytest.approx(0.75 / (1 - 0.5**2), rel=0.03)


def test_a_run_that_blows_up_says_when():
    key, one = jax.random.key(0), vqc.Diagonal(1.0)
    with pytest.raises(vqc.ComputationError, match="by step 10"):  # 10 to the power 2⁹ overflows
        models.simulate(key, jnp.square, np.full(1, 10.0), one, times=8, interval=2)
    with pytest.raises(vqc.ComputationError, match="by step 9"):
        models.free_run(jnp.square, 10.0, 20)
    with pytest.raises(vqc.ComputationError, match="pass for gaps"):
        models.simulate(key, jnp.negative, np.ones(1), one, times=2, operator=jnp.log)


def test_two_scale_lorenz96_has_wilkss_equations(rng):
    x, y = rng.normal(size=4), rng.normal(size=12)
    F, h, c, b = 18.0, 0.7, 4.0, 9.0
    slow = [
        -x[k - 1] * (x[k - 2] - x[(k + 1) % 4]) - x[k] + F - h * c / b * y[3 * k : 3 * k + 3].sum()
        for k in range(4)
    ]
    fast = [
        -c * b * y[(j + 1) % 12] * (y[(j + 2) % 12] - y[j - 1]) - c * y[j] + h * c / b * x[j // 3]
        for j in range(12)
    ]
    model = vqc.models.TwoScaleLorenz96(4, 3, F, h, c, b)
    np.testing.assert_allclose(jax.jit(model.tendency)(np.append(x, y)), slow + fast)


def test_kuramoto_sivashinsky_against_a_stiff_solver():
    size, length = 32, 22.0
    k, x = 2 * np.pi * np.fft.rfftfreq(size, length / size), np.arange(size) / size
    start = np.cos(2 * np.pi * x) * (1 + np.sin(4 * np.pi * x)) + 0.3

    def tendency(_, u):
        waves = (k**2 - k**4) * np.fft.rfft(u) - 0.5j * k * np.fft.rfft(u**2)
        return np.fft.irfft(waves, size)

    exact = solve_ivp(tendency, (0, 5), start, "Radau", rtol=1e-10, atol=1e-12).y[:, -1]
    for dt, error in ((0.5, 2e-2), (0.025, 1e-6)):
        model = vqc.models.KuramotoSivashinsky(size, length, dt)
        found = vqc.models.free_run(model, start, 1, round(5 / dt))[0]
        np.testing.assert_allclose(found, exact, atol=error)


@pytest.mark.parametrize(
    "name, expected",
    [("laplace", stats.laplace(scale=2 / 2**0.5)), ("student", stats.t(5, scale=2 * 0.6**0.5))],
)
def test_heavy_tailed_errors_have_the_sd_given(name, expected):
    options = {"times": 200, "distribution": name, "dof": 5.0}
    twin = vqc.models.simulate(
        jax.random.key(0), lambda x: x, np.zeros(100), vqc.Diagonal(4.0), **options
    )
    assert expected.std() == pytest.approx(2)
    assert stats.kstest(np.ravel(twin.observations), expected.cdf).pvalue > 1e-3


def test_the_laplace_penalty_is_a_density_with_laplace_s_tails():
    penalty = jax.jit(lambda d: vqc.Laplace()(d, 2.0) + vqc.Laplace().log_normaliser(2.0))
    mass = quad(lambda d: np.exp(-float(penalty(d))), -60, 60, points=[0])
    assert mass[0] == pytest.approx(1, abs=1e-7)
    assert penalty(41.0) - penalty(40.0) == pytest.approx(2**0.5 / 2, rel=1e-3)


@pytest.mark.parametrize("form", [np.ndarray.tolist, np.int64, np.float64])
@pytest.mark.filterwarnings("ignore::vqc.PrecisionWarning")
def test_what_float32_would_round_away_is_refused(form):
    times, key = form(1.7e9 + 30 * np.arange(4)), jax.random.key(0)
    with jax.enable_x64(False):
        with pytest.raises(vqc.InputError, match="The forcing clock cannot be held in float32"):
            models.Forced(lambda x, clock: x + clock, clock=times)
        with pytest.raises(vqc.InputError, match="The start cannot be held in float32"):
            models.free_run(jnp.negative, {"clock": times}, 1)
        with pytest.raises(vqc.InputError, match="the most is 16,777,216"):
            models.free_run(lambda x, t: x + t, 0.0, 1, first_step=1_700_000_000)
        with pytest.raises(vqc.InputError, match="An observation cannot be held in float32"):
            models.simulate(key, jnp.negative, times[:1], vqc.Diagonal(1.0), times=1)
