"""Observations that change from time to time, in cycles and in a user's own loop."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import block_diag

import vqc
from tests.problems import kalman_filter

N = 4
M = np.linalg.qr(np.random.default_rng(0).normal(size=(N, N)))[0] * 0.95
GRID = np.arange(N, dtype=float)


def as_tree(x):
    return {"a": x[:1], "b": x[1:].reshape(3, 1)}


def flat(state):
    return jnp.concatenate([state["a"], state["b"].ravel()])


def step(state):
    return as_tree(M @ flat(state))


def between(state, place):
    return jnp.interp(place, GRID, flat(state))


def instrument(rng, kind):
    """Some observations, and the same as (y, H, R)."""
    count = 4 if kind == "image" else rng.integers(1, 6)
    y, variances = rng.normal(size=count), rng.uniform(0.2, 1, count)
    y[1:2] = np.nan
    R, errors, at = np.diag(variances), vqc.Diagonal(variances), None
    if kind == "indices":
        operator = rng.integers(0, N, count)
        H = np.eye(N)[operator]
    elif kind == "matrix":
        operator = H = rng.normal(size=(count, N))
        errors = vqc.Dense(R := R + 0.1)
    elif kind == "places":
        operator, at = between, rng.uniform(0, N - 1, count)
        H = np.maximum(1 - np.abs(at[:, None] - GRID), 0)
    else:
        gain = rng.uniform(1, 2)
        operator, H = lambda state: gain * flat(state).reshape(2, 2), gain * np.eye(N)
    values = y.reshape(2, 2) if kind == "image" else y
    return vqc.Observations(values, operator, errors, name=kind, at=at), (y, H, R)


def together(reports):
    y, H, R = zip(*reports, strict=True)
    return np.hstack(y), np.vstack(H), block_diag(*R)


@pytest.mark.slow
def test_cycles_of_any_network_are_a_kalman_filter(rng):
    kinds, given, seen = ["indices", "matrix", "places", "image", "indices"], {}, {}
    for time in (0, 1, 4, 5, 9, 11, 12):
        reports = [instrument(rng, kind) for kind in kinds if rng.random() < 0.6 or time == 4]
        given[time], seen[time] = [term for term, _ in reports], together([r for _, r in reports])
    scheme = vqc.Cycling(step, vqc.Diagonal(2.0), model_error=vqc.Diagonal(0.1), propagate=True)
    found = scheme.run(as_tree(np.ones(N)), given, posterior=True)
    filtered = jax.jit(lambda: kalman_filter(M, np.ones(N), 2 * np.eye(N), 0.1 * np.eye(N), seen))
    expected = jax.device_get(filtered())
    assert found.converged.all() and found.times.tolist() == list(seen)
    np.testing.assert_allclose(jax.vmap(flat)(found.analysis), expected.means, atol=1e-7)
    sd = np.sqrt(np.diagonal(expected.covariances, 0, 1, 2))
    np.testing.assert_allclose(jax.vmap(flat)(found.analysis_sd), sd, atol=1e-9)
    assert vqc.log_evidence(found) == pytest.approx(float(expected.log_evidence), abs=1e-7)
    for oma, mean, (y, H, _) in zip(
        np.array(found.oma), expected.means, seen.values(), strict=True
    ):
        np.testing.assert_allclose(oma[: len(y)], y - H @ mean, atol=1e-6)
        assert np.isnan(oma[len(y) :]).all()
    assert set(found.terms) == {"background", "model_error", *kinds}


@pytest.mark.slow
def test_the_evidence_of_longer_windows_and_its_gradient_are_a_kalman_filters(rng):
    times, y = [2, 3, 7, 8, 12], rng.normal(size=(5, 2))

    def ours(p):
        B, R = vqc.Diagonal(p[0]), vqc.Diagonal(p[1])
        scheme = vqc.Cycling(lambda x: p[2] * M @ x, B, R, [0, 2], window=2, propagate=True)
        return vqc.log_evidence(scheme.run(np.ones(N), y, times=times, posterior=True))

    def kalman(p):
        seen = {t: (row, np.eye(N)[::2], p[1] * np.eye(2)) for t, row in zip(times, y, strict=True)}
        return kalman_filter(p[2] * M, np.ones(N), p[0] * np.eye(N), 0, seen).log_evidence

    p = jnp.array([2.0, 0.5, 1.1])
    found, expected = (jax.jit(jax.value_and_grad(f))(p) for f in (ours, kalman))
    np.testing.assert_allclose(np.append(*found), np.append(*expected), atol=1e-7)


@pytest.mark.slow
def test_a_loop_over_windows_compiles_once(rng, compilations):
    counts, start = [], as_tree(np.ones(N))
    for number in range(4):
        times = np.sort(rng.choice(np.arange(20), rng.integers(1, 7), replace=False))
        reports = {t: [instrument(rng, kind) for kind in ("places", "indices")] for t in times}
        growth = 1 + number / 100
        with compilations() as seen:
            given = {t: [term for term, _ in own] for t, own in reports.items()}
            window = vqc.Window(lambda x, g=growth: as_tree(g * M @ flat(x)), given)
            cost = vqc.Background(start, vqc.Diagonal(2.0)) + window
            found = vqc.analyse(cost)
            states = jax.device_get(window.trajectory(found.state))
            sd = vqc.Posterior(cost, found.state).sd()
        counts.append(len(seen))
        plain = {t: together([r for _, r in own]) for t, own in reports.items()}
        expected = jax.jit(
            lambda M, plain=plain: kalman_filter(M, np.ones(N), 2 * np.eye(N), 0, plain)
        )(growth * M)
        last = flat(jax.tree.map(lambda x: x[-1], states))
        np.testing.assert_allclose(last, expected.means[-1], atol=1e-8)
        y, H, _ = reports[times[-1]][0][1]
        np.testing.assert_allclose(found.observations[f"places@{times[-1]}"].oma, y - H @ last)
        assert (
            found.cost == pytest.approx(float(jax.jit(cost)(found.state)))
            and flat(sd).max() < 2**0.5
        )
    assert counts[0] and not any(counts[1:])


@pytest.mark.slow
def test_a_window_takes_any_number_of_operators_and_whatever_they_close_over(monkeypatch):
    key = jax.random.key(0)
    gains = np.asarray(jax.random.normal(key, (2,)))

    def scaled(i):
        return lambda x: (jax.random.normal(key, (2,)) * x)[i]

    given = {i: vqc.Observations([1.0], scaled(i), vqc.Diagonal(1.0)) for i in range(2)}
    cost = vqc.Background(np.zeros(2), vqc.Diagonal(1.0)) + vqc.Window(None, given)
    for most in (200, 1):
        monkeypatch.setattr("vqc.analysis.packing.MOST_OPERATORS", most)
        np.testing.assert_allclose(vqc.analyse(cost).state, gains / (gains**2 + 1))


@pytest.mark.slow
def test_a_model_may_depend_on_time_or_a_forcing():
    inflow = np.arange(6.0) ** 2
    y = np.cumsum(inflow)[1::2, None]
    for model in (lambda x, t: x + t**2, vqc.models.Forced(lambda x, rate: x + rate, rate=inflow)):
        found = vqc.Cycling(model, *2 * [vqc.Diagonal(1.0)], interval=2, window=2).run([0.0], y)
        np.testing.assert_allclose(found.forecast, y)
        assert vqc.Window(model, {2: ONE}, first_step=3).trajectory([0.0])[-1] == 9 + 16
        assert vqc.models.free_run(model, 0.0, 1, 2, first_step=3) == 9 + 16
    with pytest.raises(vqc.InputError, match="step 7, but its forcing ends at 6"):
        vqc.Cycling(model, vqc.Diagonal(1.0)).run([0.0], {7: ONE})


def test_a_time_that_would_not_be_given_is_pointed_out():
    with pytest.warns(UserWarning, match=r"stays at 0 .* write step\(state, t\)"):
        assert vqc.models.free_run(lambda x, t=0: x + t, 1.0, 3)[-1] == 1
    assert vqc.models.free_run(lambda x, t=0.5: x + t, 1.0, 3)[-1] == 2.5  # a step's length
    with pytest.raises(vqc.InputError, match=r"state first: step\(y, t\)"):
        vqc.models.free_run(lambda t, y: y + t, 1.0, 3)


def test_an_operators_output_may_have_any_shape(rng):
    y, penalty = rng.normal(size=(3, 2, 2)), vqc.Huber(np.array([9.0, 8.0]))
    scheme = vqc.Cycling(
        lambda x: 0 * x, *2 * [vqc.Diagonal(1.0)], jnp.transpose, penalty, method="3dvar"
    )
    np.testing.assert_allclose(scheme.run(np.zeros((2, 2)), y).analysis, y.mT / 2, atol=1e-4)


@pytest.mark.slow
def test_a_model_that_blows_up_is_named_with_its_time_and_spares_the_cycles_before():
    def unstable(x, t):
        return jnp.where(t == 4, jnp.inf, x)

    found = vqc.Cycling(unstable, *2 * [vqc.Diagonal(1.0)], interval=2).run([0.0], np.ones((4, 1)))
    assert "blows up between step 4 and step 6" in found.message
    assert found.converged.tolist() == [True, True, False, False]
    np.testing.assert_allclose(found.analysis[:2, 0], [1 / 2, 3 / 4], atol=1e-4)
    cost = vqc.Background([0.0], vqc.Diagonal(1.0)) + vqc.Window(unstable, {2: ONE, 9: ONE})
    assert "not finite by step 5" in vqc.analyse(cost).message


@pytest.mark.slow
def test_a_blow_up_is_dated_in_single_precision_too():
    with jax.enable_x64(False):
        scheme = vqc.Cycling(lambda x: x + jnp.inf, *2 * [vqc.Diagonal(1.0)], interval=2)
        assert "blows up between step 0 and step 2" in scheme.run([0.0], jnp.ones((2, 1))).message


@pytest.mark.slow
def test_a_model_whose_covariance_overflows_first_is_still_said_to_blow_up():
    scheme = vqc.Cycling(lambda x: 1e100 * x, vqc.Diagonal(1.0), propagate=True)
    assert "blows up between step 1 and step 2" in scheme.run([1.0], {1: [], 2: [], 3: ONE}).message


@pytest.mark.slow
def test_a_derivative_that_is_not_finite_is_not_taken_for_a_model_that_blows_up():
    scheme = vqc.Cycling(jnp.sqrt, vqc.Diagonal(1.0), propagate=True)
    found = scheme.run([0.0], {1: ONE, 2: [], 3: None})
    assert found.times.tolist() == [1, 2, 3]
    assert "At step 1, the forecast is finite" in found.message


def test_an_operator_matters_only_when_it_observes():
    root = vqc.Observations([1.0], jnp.sqrt, vqc.Diagonal(1.0))
    scheme = vqc.Cycling(jnp.negative, vqc.Diagonal(0.01))
    assert scheme.run([1.0], {1: ONE, 2: root}).converged.all()
    assert "At step 1, an operator gives NaN" in scheme.run([1.0], {2: ONE, 1: root}).message


ONE = vqc.Observations([1.0], None, vqc.Diagonal(1.0))
TWO = vqc.Observations([1.0, 2.0], jnp.sin, vqc.Diagonal(1.0))


def in_numpy(x):
    return np.roll(x, 1) + np.sin(x)


def in_place(x):
    x[0] += 1
    return x


@pytest.mark.parametrize(
    "model, given, message",
    [
        (jnp.sin, {1: ONE, 2.5: ONE}, "Time 2.5 is not one of the model's steps"),
        (jnp.sin, {1: ONE, 7: TWO}, r"At step 7: The operator gives shape \(1,\), but"),
        (jnp.sin, {3: vqc.Observations([1.0], [5], vqc.Diagonal(1.0))}, "At step 3: Index 5"),
        (
            jnp.sin,
            {3: vqc.Observations([1.0], in_numpy, vqc.Diagonal(1.0))},
            "step 3: The operator",
        ),
        (
            jnp.sin,
            [([1, 2], vqc.Observations([1.0, 1.0], None, vqc.Dense(0.5 + np.eye(2))))],
            "between",
        ),
        (jnp.sin, {1: [1.0]}, "observation_covariance"),
        (in_numpy, {1: ONE}, r"The model failed at test_networks.py, line \d+.*jax.numpy"),
        (in_place, {1: ONE}, r"x.at\[idx\].set"),
    ],
)
def test_bad_input_names_its_time_and_its_cause(model, given, message):
    with pytest.raises(vqc.InputError, match=message):
        vqc.Cycling(model, vqc.Diagonal(1.0)).run([0.0], given)


@pytest.mark.parametrize(
    "make, message",
    [
        (lambda: vqc.Cycling(jnp.sin, *2 * [vqc.Diagonal(1.0)]).run([0.0], {1: ONE}), "unused"),
        (lambda: vqc.Observations([1.0, 2.0], between, TWO.covariance, at=[0.5]), "each row"),
        (lambda: vqc.Observations([1.0], between, ONE.covariance, at=[np.nan]), "has no place"),
        (
            lambda: vqc.Cycling(jnp.sin, ONE.covariance, window=2, shift=1, propagate=True),
            "overlap",
        ),
    ],
)
def test_settings_that_cannot_be_honoured_are_refused(make, message):
    with pytest.raises(vqc.InputError, match=message):
        make()


def test_a_missing_place_is_moved_to_where_each_coordinate_is_in_range():
    def operator(state, place):  # NaN for a first coordinate over 1
        return state[0] * jnp.sqrt(1 - place[0]) * place[1]

    places = [[0.0, 500.0], [np.nan, np.nan], [0.75, 800.0]]
    seen = vqc.Observations([1.0, np.nan, 1.0], operator, vqc.Diagonal(1.0), at=places)
    assert jax.jit(jax.grad(seen))(np.zeros(1)) == pytest.approx(-900)
