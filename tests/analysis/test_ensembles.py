"""Ensemble analyses and cycles, against the Kalman filter and other closed forms."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import linalg, optimize, stats

import vqc
from vqc.analysis.ensemble.inflation import Alarm
from vqc.covariance.factors import root_and_inverse
from vqc.cycling.ensemble.report import crps, rank_counts
from vqc.cycling.ensemble.sampling import rotated
from vqc.cycling.innovations import lost_times

M = np.array([[0.9, 0.4], [-0.5, 0.95]])
B, R = np.array([[1.0, 0.3], [0.3, 0.5]]), np.array([[0.5, 0.2], [0.2, 0.4]])
Q, GUESS = np.array([[0.2, 0.05], [0.05, 0.1]]), np.array([1.0, -1.0])
Y = np.random.default_rng(0).normal(size=(9, 2))
Y[3, 0] = Y[5] = np.nan
UNEVEN = np.array([0, 1, 3, 4, 6, 7, 8, 10, 11])


def linear(x):
    return M @ x


def exact(steps, noise):
    """The means and covariances of the states at all times given the first k, from their joint."""
    last = steps[-1]
    power = [np.linalg.matrix_power(M, k) for k in range(last + 1)]
    G = np.block([[power[t - s] if s <= t else 0 * M for s in range(last + 1)] for t in steps])
    mean, P = G[:, :2] @ GUESS, G @ linalg.block_diag(B, *[noise] * last) @ G.T
    S, y = P + np.kron(np.eye(len(steps)), R), Y.ravel()

    def given(k):
        seen = np.flatnonzero(~np.isnan(y[: 2 * k]))
        gain = np.linalg.solve(S[seen][:, seen], P[seen]).T
        sd = np.sqrt(np.diag(P - gain @ P[seen]))
        evidence = stats.multivariate_normal.logpdf(y[seen], mean[seen], S[seen][:, seen])
        return (mean + gain @ (y - mean)[seen]).reshape(-1, 2), sd.reshape(-1, 2), evidence

    return given


@pytest.mark.parametrize(
    "method, window, shift, options",
    [
        ("etkf", 1, 1, {}),
        ("etkf", 4, 2, {"steps": UNEVEN, "noise": Q}),
        ("ienks", 3, 1, {}),
        ("ienks", 2, 2, {"max_iterations": 1, "rotate": False}),
        ("ienks", 3, 1, {"steps": UNEVEN, "noise": Q}),
        ("ienks", 3, 2, {"use": "once", "noise": Q}),
        ("ekf", 1, 1, {"noise": Q}),
    ],
)
def test_a_linear_model_gives_the_kalman_filter_and_smoother(method, window, shift, options):
    options = dict(options)
    steps, noise = options.pop("steps", 2 * np.arange(1, 10)), options.pop("noise", None)
    cycles = vqc.EnsembleCycling(
        linear,
        vqc.Dense(B),
        vqc.Dense(R),
        method=method,
        members=3 if noise is None else 20,
        inflation=1.0,
        window=window,
        shift=shift,
        model_error=None if noise is None else vqc.Dense(noise),
        **options,
    ).run(GUESS, Y, times=steps, posterior=True)
    cycles, given = jax.device_get(cycles), exact(steps, 0 * Q if noise is None else noise)
    for time in range(len(Y)):
        mean, sd, _ = given((time // shift + 1) * shift)
        np.testing.assert_allclose(cycles.analysis[time], mean[time], atol=1e-10)
        np.testing.assert_allclose(cycles.analysis_sd[time], sd[time], atol=1e-10)
        if method != "ekf":
            smoothed = given(((time + window - shift + 1) // shift + 1) * shift)[0]
            np.testing.assert_allclose(cycles.smoothed[time], smoothed[time], atol=1e-10)
    assert cycles.converged.all()
    if "use" not in options:
        assert vqc.log_evidence(cycles) == pytest.approx(given(len(Y))[2], abs=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["etkf", "ienks"])
def test_gradients_of_the_evidence_are_the_kalman_filter_s(method):
    def ours(factor):
        cycling = vqc.EnsembleCycling(
            linear,
            vqc.Dense(B),
            vqc.Dense(R),
            method=method,
            inflation=1.0,
            model_error=factor * vqc.Dense(Q),
        )
        return vqc.log_evidence(cycling.run(GUESS, Y, posterior=True))

    above, below = (exact(np.arange(1, 10), f * Q)(9)[2] for f in (1 + 1e-5, 1 - 1e-5))
    assert jax.jit(jax.grad(ours))(1.0) == pytest.approx((above - below) / 2e-5, rel=1e-6)


@pytest.fixture(scope="module")
def members():
    return np.random.default_rng(1).normal(size=(8, 5))


def cost_of(members, values, penalty=None):
    background = vqc.Background(members.mean(axis=0), vqc.Ensemble(members))
    return background + vqc.Observations(values, None, vqc.Diagonal(0.5), penalty)


@pytest.mark.parametrize(
    "penalty", [vqc.Huber(1.0), vqc.StudentT(4.0), vqc.Laplace(), vqc.GrossError(0.1, 0.02)]
)
def test_each_penalty_has_the_minimum_that_descent_finds(members, penalty):
    values, mean = np.array([0.5, -1, 14, np.nan, 1]), members.mean(axis=0)
    spread, seen = (members - mean) / math.sqrt(len(members) - 1), ~np.isnan(values)

    @jax.jit
    @jax.value_and_grad
    def cost(w):
        departures = (values - mean)[seen] - w @ spread[:, seen]
        return w @ w / 2 + penalty(departures, jnp.full(4, 0.5**0.5)).sum()

    w = optimize.minimize(cost, np.zeros(len(members)), jac=True, tol=1e-10).x
    method = vqc.EnsembleTransform(1.0, tolerance=1e-7, max_iterations=1)
    ours = vqc.analyse(cost_of(members, values, penalty), method)
    np.testing.assert_allclose(ours.state, mean + w @ spread, atol=1e-5)
    assert ours.converged and ours.p_gross[2] > 0.99


def test_adaptive_inflation_minimises_the_finite_size_cost(members):
    values, count = np.array([4.0, -5, 3, 0, 6]), len(members)
    spread = (members - members.mean(axis=0)) / math.sqrt(count - 1)

    def cost(w):
        misfit = values - members.mean(axis=0) - w @ spread
        return count * np.log1p(w @ w / (2 * count)) + misfit @ misfit

    w = optimize.minimize(cost, np.zeros(count), tol=1e-12).x
    ours = vqc.analyse(cost_of(members, values), vqc.EnsembleTransform(tolerance=1e-8))
    np.testing.assert_allclose(ours.state, members.mean(axis=0) + w @ spread, atol=1e-5)
    inflated = (1 + w @ w / (2 * count)) * np.cov(members.T)
    expected = np.linalg.inv(np.linalg.inv(inflated) + 2 * np.eye(5))
    np.testing.assert_allclose(np.cov(ours.members.T), expected, atol=1e-5)


def test_steps_that_overshoot_are_cut_back():
    """Newton's rule on arctan runs away from beyond 1.39."""
    prior = vqc.Ensemble(np.array([[-1e-3], [1e-3]]))
    seen = vqc.Observations([0.0], jnp.arctan, vqc.Diagonal(1e-12))
    found = vqc.analyse(vqc.Background([3.0], prior) + seen, vqc.EnsembleTransform(1.0))
    assert found.converged and abs(found.state[0]) < 1e-5


@pytest.mark.slow
def test_the_model_needs_no_derivative():
    def outside(x):
        return jax.pure_callback(lambda x: x @ M.T, x, x, vmap_method="expand_dims")

    y = np.tile(Y[:3], (40, 1))
    ours, plain = (
        vqc.EnsembleCycling(step, vqc.Dense(B), vqc.Dense(R), members=4).run(GUESS, y)
        for step in (outside, linear)
    )
    np.testing.assert_allclose(ours.analysis, plain.analysis, atol=1e-8)


def test_own_members_are_kept_and_a_gap_inflates_nothing(members):
    cycling = vqc.EnsembleCycling(
        lambda x: x, vqc.Ensemble(members), vqc.Diagonal(1.0), inflation=1.5, rotate=False
    )
    cycles = cycling.run(members.mean(axis=0), np.full((2, 5), np.nan), keep_members=True)
    np.testing.assert_allclose(cycles.members[-1], members, atol=1e-12)
    assert "Every observation is missing" in cycles.message


@pytest.fixture(scope="module")
def chaos():
    model = vqc.models.Lorenz96()
    start = vqc.models.free_run(model, model.start(jax.random.key(0)), 1, 300)[0]
    twin = vqc.models.simulate(jax.random.key(1), model, start, vqc.Diagonal(1.0), times=1500)
    return model, *jax.device_get((start, twin))


def filtered(chaos, sd=0.3, obs_sd=1.0, model=None, **options):
    errors = vqc.Diagonal(sd**2), vqc.Diagonal(obs_sd**2)
    options = {"method": "etkf", "members": 24} | options
    cycling = vqc.EnsembleCycling(model or chaos[0], *errors, **options)
    return jax.device_get(cycling.run(chaos[1], chaos[2].observations, posterior=True))


@pytest.mark.slow
@pytest.mark.optimised
def test_divergence_is_told_from_the_innovations_and_from_a_wrong_r(chaos):
    lost = filtered(chaos, inflation=0.97)
    assert np.abs(lost.analysis - chaos[2].truth)[-100:].mean() > 2
    assert lost.diverged[-100:].all() and not lost.diverged[0]
    assert "The filter diverged" in lost.message
    wrong = filtered(chaos, obs_sd=0.6, inflation=1.06)
    assert np.abs(wrong.analysis - chaos[2].truth)[-100:].mean() < 0.3
    assert not wrong.diverged.any()


def test_gross_errors_are_not_taken_for_divergence(rng):
    innovations = rng.normal(size=(400, 40)) + 30 * (rng.random((400, 40)) < 0.3)
    assert not lost_times(innovations).any()


def test_a_spell_far_worse_than_the_rest_of_the_run_is_divergence(rng):
    innovations = rng.normal(size=(400, 40))
    assert not lost_times(2.5 * innovations).any()  # which a wrong R would explain
    innovations[200:260] *= 2.5
    lost = lost_times(innovations)
    assert lost[205:255].all() and not lost[:180].any() and not lost[280:].any()


@pytest.mark.parametrize("count", [3, 40, 4000])
def test_the_alarm_learns_the_usual_misses_and_rises_with_more(rng, count):
    @jax.jit
    def cycle(alarm, residual):
        return alarm.after(residual, np.ones(count)), alarm.level

    def levels(alarm, sd, cycles):
        gross = rng.uniform(-20, 20, (cycles, count))
        residuals = np.where(rng.random(gross.shape) < 0.2, gross, rng.normal(0, sd, gross.shape))
        found = np.zeros(cycles)
        for number, residual in enumerate(residuals):
            alarm, found[number] = cycle(alarm, residual)
        return alarm, found

    alarm, usual = levels(Alarm.blank(float), 1, 600)
    alarm, lost = levels(alarm, 8, 20)
    assert usual[100:].mean() < 0.05 and lost[-1] > 0.9 and levels(alarm, 1, 30)[1][-1] < 0.1


@pytest.mark.slow
@pytest.mark.optimised
def test_quality_control_does_not_lock_out_the_observations():
    """Lorenz-63's ensemble can take the wrong lobe, and then every observation looks gross."""
    model, R, gross = vqc.models.Lorenz63(), vqc.Diagonal(2.0), vqc.GrossError(0.1, 1 / 40)
    start = vqc.models.free_run(model, model.start(jax.random.key(0)), 1, 500)[0]
    twin = vqc.models.simulate(
        jax.random.key(1), model, start, R, times=10_000, interval=25, gross=gross
    )
    scheme = vqc.EnsembleCycling(model, R, R, penalty=gross, interval=25, members=10)
    errors = scheme.run(start, twin.observations).analysis - twin.truth
    assert np.sqrt(np.mean(errors**2, axis=1)).mean() < 0.9  # the observations' is 3.9


@pytest.mark.slow
@pytest.mark.optimised
def test_adaptive_inflation_learns_that_the_model_is_wrong(chaos):
    cycles = filtered(chaos, model=vqc.models.Lorenz96(forcing=7.0), members=30)
    assert np.sqrt(np.mean((cycles.analysis - chaos[2].truth)[300:] ** 2)) < 0.55
    assert cycles.inflation[300:].mean() > 1.07


def test_a_member_that_blows_up_spoils_no_other_run(chaos):
    model, start, twin = chaos

    def run(sd):
        cycling = vqc.EnsembleCycling(model, vqc.Diagonal(sd**2), vqc.Diagonal(1.0), interval=8)
        return cycling.run(start, twin.observations[7:40:8])

    pair = jax.jit(jax.vmap(run))
    both, sound = (jax.device_get(pair(np.array([0.1, sd]))) for sd in (60.0, 0.1))
    np.testing.assert_allclose(both.analysis[0], sound.analysis[0], atol=1e-6)
    assert np.abs(sound.analysis[0] - np.asarray(twin.truth)[7:40:8]).mean() < 0.5
    assert np.all(both.status[1] == vqc.Status.NOT_FINITE) and both.converged[0].all()
    assert "A member of the ensemble blows up between step 0 and step 8" in both.message


def test_a_search_that_ends_at_a_cliff_keeps_the_forecast():
    members, R = vqc.Ensemble(np.array([[-1.0], [0.0], [1.0]])), vqc.Diagonal(1.0)
    scheme = vqc.EnsembleCycling(
        lambda x: jnp.where(x < 3, x, jnp.nan), members, R, inflation=1.0, rotate=False
    )
    cycles = scheme.run(np.zeros(1), np.array([[20.0], [1.0]]))
    assert cycles.status.tolist() == [vqc.Status.ITERATION_LIMIT, vqc.Status.CONVERGED]
    np.testing.assert_allclose(cycles.analysis[:, 0], [0, 0.5], atol=1e-9)


def test_a_collapse_has_a_status():
    cycles = vqc.EnsembleCycling(lambda x: 0 * x + 1, vqc.Dense(B), vqc.Dense(R), method="etkf")
    assert "has collapsed" in cycles.run(GUESS, Y).message


@pytest.mark.parametrize(
    "options, message",
    [
        ({"members": 1}, "members must be a whole number of at least 2"),
        ({"inflation": "auto"}, 'a number or "adaptive"'),
        ({"inflation": 0.0}, "inflation must be positive"),
        ({"method": "ekf", "window": 2}, "ekf has no window"),
        ({"localisation": vqc.Diagonal(1.0)}, "take a vqc.Localisation"),
        ({"localisation": vqc.Localisation(1.0, 3)}, r"sites have shape \(3,\)"),
        ({"B": 0.0}, "collapsed"),
        ({"truth": Y[:3]}, "a state for each of the 9 times"),
    ],
)
def test_bad_settings_are_named(options, message):
    options = dict(options)
    first, truth = vqc.Diagonal(options.pop("B", 1.0)), options.pop("truth", None)
    with pytest.raises(vqc.InputError, match=message):
        vqc.EnsembleCycling(linear, first, vqc.Dense(R), **options).run(GUESS, Y, truth=truth)


@pytest.mark.parametrize("size, count", [(4, 1), (6, 500), (18, 3)])
def test_roots_of_a_batch(rng, size, count):
    factors = rng.normal(size=(count, size, 3)) * 10 ** rng.uniform(-3, 3, (count, 1, 1))
    matrices, floors = factors @ factors.mT, rng.uniform(0.5, 2, count)
    root, inverse = jax.device_get(jax.jit(root_and_inverse)(np.moveaxis(matrices, 0, -1), floors))
    for k in {0, count - 1}:
        expected = linalg.sqrtm(matrices[k] + floors[k] * np.eye(size))
        np.testing.assert_allclose(root[..., k], expected, atol=1e-8)
        np.testing.assert_allclose(inverse[..., k] @ expected, np.eye(size), atol=1e-7)
    assert np.isnan(jax.jit(root_and_inverse)(1e20 * np.ones((2, 2, 1)), np.ones(1))[0]).all()


def test_a_rotation_keeps_the_moments_and_moves_the_members(members):
    turned = np.asarray(jax.jit(rotated)(jax.random.key(0), 5, members))
    np.testing.assert_allclose(turned.mean(axis=0), members.mean(axis=0), atol=1e-12)
    np.testing.assert_allclose(np.cov(turned.T), np.cov(members.T), atol=1e-12)
    assert np.abs(turned - members).mean() > 0.5


@pytest.mark.parametrize("count", [5, 70])
def test_scores_of_a_reliable_gaussian_ensemble(rng, count):
    draws = rng.normal(size=(count + 1, 1, 20_000))
    scores = jax.jit(lambda truth, members: (crps(members, truth), rank_counts(members, truth)[0]))
    errors, ranks = jax.device_get(scores(draws[0], draws[1:]))
    assert errors.mean() == pytest.approx(math.pi**-0.5, rel=0.02)
    assert stats.chisquare(ranks).pvalue > 1e-3
    assert np.asarray(scores(draws[0] + 99, draws[1:])[1])[-1] == 20_000
