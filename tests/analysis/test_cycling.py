import jax
import numpy as np
import pytest

import vqc

M = np.array([[0.9, 0.4], [-0.4, 0.9]])
B, R = np.array([[1.0, 0.3], [0.3, 0.5]]), np.array([[0.5, 0.2], [0.2, 0.4]])
GUESS = np.array([1.0, -1.0])


def rotate(x):
    return M @ x


def power(n):
    return np.linalg.matrix_power(M, n)


@pytest.fixture(scope="module")
def y():
    values = np.random.default_rng(0).normal(size=(8, 2))
    values[3, 0] = np.nan
    return values


def increment(operators, departures, inflation=1.0):
    H, d = np.vstack(operators), np.hstack(departures)
    kept = ~np.isnan(d)
    errors = inflation * np.kron(np.eye(len(operators)), R)[kept][:, kept]
    return B @ H[kept].T @ np.linalg.solve(H[kept] @ B @ H[kept].T + errors, d[kept])


def cycling(scale=1.0, **options):
    minimiser = vqc.CG(tolerance=1e-10)
    return vqc.Cycling(rotate, scale * vqc.Dense(B), vqc.Dense(R), minimiser=minimiser, **options)


@pytest.mark.parametrize(
    "use, rows, inflation", [("newest", (1, 2), 1), ("once", (0, 1, 2), 1.5), ("all", (0, 1, 2), 1)]
)
def test_overlapping_windows_equal_a_loop_of_closed_forms(y, use, rows, inflation):
    padded, start, expected = np.vstack([y, [np.nan] * 2]), GUESS, [power(2) @ GUESS]
    for first in range(0, 7, 2):
        maps = [power(2 * (row + 1)) for row in rows]
        departures = [padded[first + row] - H @ start for row, H in zip(rows, maps, strict=True)]
        start = start + increment(maps, departures, inflation)
        expected += [power(4) @ start, power(6) @ start]
        start = power(4) @ start
    told = []
    scheme = cycling(interval=2, window=3, shift=2, use=use)
    progress = (lambda *counts: told.append(counts)) if use == "once" else None
    found = jax.device_get(scheme.run(GUESS, y, progress=progress))
    np.testing.assert_allclose(found.analysis, expected[:8], atol=1e-8)
    np.testing.assert_allclose(found.forecast[3], power(2) @ expected[2], atol=1e-8)
    assert progress is None or told == [("Cycling", done, 4) for done in (1, 2, 3, 4)]


@pytest.mark.slow
@pytest.mark.parametrize("method", ["3dvar", "fgat"])
def test_3dvar_and_fgat_analyse_the_middle_of_the_window(y, method):
    steps = (1, 2, 3) if method == "fgat" else (2, 2, 2)
    departures = [row - power(n) @ GUESS for row, n in zip(y, steps, strict=False)]
    middle = power(2) @ GUESS + increment(3 * [np.eye(2)], departures)
    found = cycling(window=3, method=method).run(GUESS, y)
    np.testing.assert_allclose(found.analysis[1:3], [middle, M @ middle], atol=1e-8)
    np.testing.assert_allclose(found.forecast[3], power(2) @ middle, atol=1e-8)


@pytest.mark.slow
def test_the_forecasts_misfit_has_a_gradient(y):
    def misfit(scale):
        state, squares = GUESS, []
        for row in y:
            squares.append((row - M @ state) ** 2)
            state = M @ (state + increment([M], [row - M @ state], 1 / scale))
        return np.nanmean(squares)

    value, slope = jax.jit(
        jax.value_and_grad(lambda s: cycling(s).run(GUESS, y).forecast_misfit())
    )(0.7)
    assert value == pytest.approx(misfit(0.7))
    assert slope == pytest.approx((misfit(0.7001) - misfit(0.6999)) / 2e-4, rel=1e-5)


@pytest.mark.slow
def test_a_large_ensemble_has_the_kalman_filters_spread():
    hybrid = vqc.Hybrid(members=2000, weight=1.0, inflation=1.0)
    found = cycling(hybrid=hybrid).run(GUESS, np.ones((4, 2)))
    P, mean, spreads = B, GUESS, []
    for _ in range(4):
        P, mean = M @ P @ M.T, M @ mean
        K = P @ np.linalg.inv(P + R)
        P, mean = P - K @ P, mean + K @ (1 - mean)
        spreads.append(np.sqrt(np.trace(P) / 2))
    np.testing.assert_allclose(found.spread, spreads, rtol=0.04)
    np.testing.assert_allclose(found.analysis[-1], mean, atol=0.06)  # its sampling sd is 0.016


def test_a_localised_ensemble_is_the_product_of_its_two_matrices(rng):
    members = rng.normal(size=(5, 12))
    localisation = vqc.Spectral(vqc.kernels.GaspariCohn(2.0), 12, periodic=True)
    gap = np.minimum(np.arange(12), 12 - np.arange(12))[np.subtract.outer(*2 * [np.arange(12)])]
    expected = np.cov(members.T) * np.array([1, 263 / 384, 5 / 24, 19 / 1152, 0, 0, 0])[gap]

    @jax.jit
    def matrices(covariance):
        root = jax.vmap(covariance.multiply_sqrt)(np.eye(covariance.control_size))
        return covariance.dense(), jax.vmap(covariance.multiply)(np.eye(12)), root.T @ root

    for found in matrices(vqc.Ensemble(members, localisation)):
        np.testing.assert_allclose(found, expected, atol=1e-12)


def test_matrices_are_formed_through_a_fourier_transform():
    B = vqc.Spectral(vqc.kernels.SOAR(1.0), 64, periodic=True)
    cost = vqc.Background(np.zeros(64), B) + vqc.Observations(np.ones(64), None, vqc.Diagonal(1.0))
    expected = np.linalg.inv(np.linalg.inv(B.dense()) + np.eye(64))
    state = vqc.optimal_interpolation(cost).state
    np.testing.assert_allclose(state, expected.sum(axis=1))
    np.testing.assert_allclose(vqc.Posterior(cost, state).covariance(), expected, atol=1e-10)


@pytest.mark.optimised
def test_an_analysis_through_a_fourier_transform_compiles_with_its_statistics():
    @jax.jit
    def analysed(scale, length, variance, y):
        B = scale * vqc.Spectral(vqc.kernels.SOAR(length), 40, periodic=True)
        cost = vqc.Background(np.zeros(40), B) + vqc.Observations(y, None, vqc.Diagonal(variance))
        return vqc.analyse(cost).state, B.multiply(y)

    state, gain = analysed(1.0, 1.0, 1.0, np.ones(40))  # a constant is an eigenvector of B
    np.testing.assert_allclose(state, gain / (gain + 1))


@pytest.mark.parametrize(
    "options, message",
    [
        ({"window": 2, "shift": 3}, "skip past"),
        ({"use": "twice"}, "once, newest"),
        ({"window": 9}, "at least the window"),
        ({"operator": [0, 7]}, "Index 7 is observed"),
    ],
)
def test_bad_schedules_are_named(y, options, message):
    with pytest.raises(vqc.InputError, match=message):
        cycling(**options).run(GUESS, y)


def test_a_gap_is_ordinary_but_a_run_with_no_observation_says_so():
    scheme = vqc.Cycling(lambda x: x / 2, vqc.Diagonal(1.0), vqc.Diagonal(1.0))
    assert scheme.run(np.ones(1), [[np.nan], [1.0]]).converged.all()
    blind = scheme.run(np.ones(1), [[np.nan], [np.nan]])
    assert not blind.converged.any()
    assert "Every observation is missing" in blind.message


@pytest.mark.parametrize("scheme", [vqc.Cycling, vqc.EnsembleCycling])
def test_what_float32_would_round_away_is_refused(scheme):
    with jax.enable_x64(False):
        fine, coarse, late = vqc.Diagonal(1e-4), vqc.Diagonal(1e4), 10**9 + np.array([0, 30])
        for offset in ([10**7], [1e7]):
            with pytest.raises(vqc.InputError, match="The background cannot be held in float32"):
                scheme(lambda x: x, fine, coarse).run(offset, [offset])
            with pytest.raises(vqc.InputError, match="An observation cannot be held in float32"):
                scheme(lambda x: x, coarse, fine).run(offset, [offset])
        with pytest.raises(vqc.InputError, match="the most is 16,777,216"):
            scheme(lambda x, t: x + t, fine, fine).run([0.0], [[0.0], [0.0]], times=late)
