"""A run in parts equals the whole run. Each case combines features, to share its compilations."""

import copy
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import vqc
from vqc._core.records import replace
from vqc.cycling.ensemble.sampling import drawn_apart

B, R, Q = vqc.Diagonal(1.0), vqc.Diagonal(0.5), vqc.Diagonal(0.05)
CORRELATED, GROSS = vqc.Dense(0.3 * np.eye(3) + 0.2), vqc.GrossError(0.05, 0.01)
GUESS, KEY = np.zeros(3), jax.random.key(3)
Y = np.random.default_rng(0).normal(size=(10, 3))
Y[3, 1], Y[4, 2] = np.nan, 9.0
REGULAR = np.arange(1, 11)
# The first part has shorter legs than the whole, and the second is regular by itself.
IRREGULAR = np.cumsum([1, 2, 1, 1, 1, 3, 3, 3, 3, 3])
CUT = 5
BY_TIME = "analysis", "analysis_sd", "forecast", "smoothed", "omb", "oma", "omb_sd", "p_gross"


def step(x, t):
    return 0.9 * jnp.roll(x, 1) + 0.3 * jnp.sin(x) + 0.2 * jnp.cos(0.7 * t)


def step_of_a_dict(x, t):
    return {"field": step(x["field"], t) + x["forcing"], "forcing": x["forcing"]}


def assert_goes_on(whole, later, fields=BY_TIME):
    whole, later = jax.device_get((whole, later))
    count = len(later.times)
    np.testing.assert_array_equal(later.times, whole.times[-count:])
    for name in fields:
        jax.tree.map(
            lambda own, all: np.testing.assert_allclose(own, all[-count:], atol=1e-8),
            getattr(later, name),
            getattr(whole, name),
        )


def saved(restart, folder):
    vqc.io.write_restart(restart, folder / "restart.npz")
    return vqc.io.read_restart(folder / "restart.npz")


def variational(**settings):
    return vqc.Cycling(step, B, **{"observation_covariance": R} | settings)


def ensemble(**settings):
    return vqc.EnsembleCycling(step, B, **{"observation_covariance": R} | settings)


SCHEMES = {
    "fgat": (variational(method="fgat", window=3), IRREGULAR),
    "propagated": (variational(window=2, propagate=True, model_error=Q), REGULAR),
    "4dvar, newest": (variational(window=3, shift=1, use="newest", penalty=vqc.Huber()), REGULAR),
    "etkf, local": (
        ensemble(
            method="etkf",
            window=3,
            shift=2,
            members=6,
            penalty=GROSS,
            localisation=vqc.Localisation(1.0, 3),
            coordinates=[0, 1, 2],
        ),
        REGULAR,
    ),
    # There are members enough for exact errors in the early windows, but not in the late.
    "ienks, once": (ensemble(window=3, shift=2, use="once", model_error=Q, members=18), IRREGULAR),
    "ekf": (ensemble(method="ekf", model_error=Q, observation_covariance=CORRELATED), REGULAR),
    "climatology": (ensemble(method="climatology"), REGULAR),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", SCHEMES)
def test_two_parts_through_a_file_equal_the_whole(name, tmp_path):
    scheme, times = SCHEMES[name]
    posterior = name in ("propagated", "etkf, local", "ekf")
    whole = scheme.run(GUESS, Y, KEY, times=times, posterior=posterior)
    first = scheme.run(GUESS, Y[:CUT], KEY, times=times[:CUT], posterior=posterior)
    restart, rest = saved(first.restart, tmp_path), times[CUT:] - times[CUT - 1]
    later = scheme.run(restart, Y[CUT:], jax.random.key(9), times=rest, posterior=posterior)
    assert_goes_on(whole, later)
    if posterior:
        parts = np.append(first.log_evidence, later.log_evidence).sum()
        assert parts == pytest.approx(np.asarray(whole.log_evidence).sum(), abs=1e-8)


def by_step(first, last):
    """A radar, whose operator differs with the step; and from step 5, sondes that come first."""
    pairs = []
    for i in range(first, last):
        if i >= 4:
            pairs += [(i + 1 - first, vqc.Observations(Y[i], [1, 0, 2], CORRELATED, name="sonde"))]

        def radar(x, gain=1 + i / 10):
            return jnp.tanh(gain * x["field"][:2])

        term = vqc.Observations(Y[i, :2], radar, R, name="radar", period=[np.inf, 2.0])
        pairs += [(i + 1 - first, term)]
    return pairs


@pytest.mark.slow
def test_open_observations_keep_their_own_operators_and_errors(tmp_path):
    hybrid = vqc.Hybrid(4)
    scheme = vqc.Cycling(step_of_a_dict, B, window=3, shift=2, model_error=Q, hybrid=hybrid)
    guess = {"field": GUESS, "forcing": 0.0}
    whole, first = (scheme.run(guess, by_step(0, last), KEY) for last in (9, 4))
    pickled = pickle.loads(pickle.dumps(first)).restart
    for restart in (copy.deepcopy(first.restart), saved(first.restart, tmp_path), pickled):
        assert_goes_on(whole, scheme.run(restart, by_step(4, 9)))
    other = vqc.Observations(Y[0, :2], lambda x: jnp.sin(x["field"][:2]), R, name="radar")
    with pytest.raises(vqc.InputError, match="none of the later radar has the same"):
        scheme.run(pickled, {1: other})


@pytest.mark.slow
def test_a_loop_of_single_times_compiles_once_for_each_place_in_the_window(compilations):
    """Each window analyses its first time, from two values that are each of `gain` times it."""
    gain = 2.0

    def forced(x, t):
        return 0.9 * x + gain * jnp.cos(t)

    scheme = vqc.Cycling(forced, B, R, lambda x: gain * x, method="3dvar", window=2)
    part = scheme.run(GUESS, Y[:2])
    for row in Y[2:4]:
        part = scheme.run(part.restart, row[None])
    with compilations() as seen:
        for row in Y[4:8]:
            part = scheme.run(part.restart, row[None])
    assert not seen
    gain = 3.0  # the model and the operator run as they are now
    for row in Y[8:]:
        part = scheme.run(part.restart, row[None])

    x = GUESS
    for t, own in zip(range(0, 10, 2), [2, 2, 2, 2, 3], strict=True):
        x, rows = 0.9 * x + own * np.cos(t), Y[t : t + 2]
        x = (x + 2 * own * np.nansum(rows, 0)) / (1 + 2 * own**2 * np.isfinite(rows).sum(0))
        x = 0.9 * x + own * np.cos(t + 1)
    np.testing.assert_allclose(part.analysis[-1], x, atol=1e-3)


@pytest.mark.slow
def test_parts_can_be_differentiated_and_batched():
    """With x ← x + g (y − x) and g = B / (B + 1), three analyses of y leave y (1 − g)³ to go."""

    def still(variance):
        errors = vqc.Diagonal(variance), vqc.Diagonal(1.0)
        return vqc.Cycling(lambda x: x, *errors, method="3dvar")

    def last(variance):
        first = still(variance).run([0.0], [[8.0]])
        later = still(variance).run(first.restart, [[8.0], [8.0]])
        return later.analysis[-1, 0], later

    slopes, runs = jax.jit(jax.vmap(jax.grad(last, has_aux=True)))(jnp.array([1.0, 3.0]))
    np.testing.assert_allclose(slopes, [24 / 2**4, 24 / 4**4], rtol=1e-6)
    assert jax.device_get(runs).restart.step.tolist() == [3, 3]
    with pytest.raises(vqc.InputError, match="batch of runs"):
        still(1.0).run(runs.restart, [[8.0]])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::vqc.PrecisionWarning")
def test_what_does_not_fit_a_restart_is_refused():
    scheme = SCHEMES["climatology"][0]
    cycles = scheme.run(GUESS, Y[:CUT], KEY, times=REGULAR[:CUT])
    restart = cycles.restart
    assert "climatology" in (text := repr(restart)) and "There is no summary" not in text
    broken = jax.tree.map(lambda x: x * np.nan if x.dtype.kind == "f" else x, restart)
    slips = {
        "method = climatology, but this scheme has etkf": (ensemble(method="etkf"), restart),
        "members = 20, but this scheme has 7": (ensemble(method="climatology", members=7), restart),
        "run broke down": (scheme, broken),
        "give its restart": (scheme, cycles),
    }
    for words, (other, start) in slips.items():
        with pytest.raises(vqc.InputError, match=words):
            other.run(start, Y)
    with pytest.raises(vqc.InputError, match="not step 0"):
        scheme.run(restart, Y[:2], times=[0, 1])
    late = replace(restart, _open=replace(restart._open, step=np.int32(2**24)))
    with jax.enable_x64(False), pytest.raises(vqc.InputError, match="the first run's start"):
        scheme.run(late, Y)
    restart = SCHEMES["fgat"][0].run(GUESS, Y[:CUT], KEY, times=IRREGULAR[:CUT]).restart
    with pytest.raises(vqc.InputError, match="window = 3, but this scheme has 2"):
        variational(method="fgat", window=2).run(restart, Y)


def test_model_errors_are_uncorrelated_with_variables_in_any_units(rng):
    beside = rng.normal(size=(12, 3)) * np.array([[1e-12, 1, 1e12]])
    beside = np.hstack([beside - beside.mean(axis=0, keepdims=True), np.zeros((12, 2))])
    draw = jax.jit(lambda x: drawn_apart(KEY, vqc.Diagonal(np.ones(2)), 5, x, jnp.array(True)))
    errors = np.asarray(draw(beside))
    together = np.corrcoef(np.hstack([beside[:, :3], errors[:, :2].reshape(12, 4)]).T)
    np.testing.assert_allclose(together[3:], np.eye(7)[3:], atol=1e-12)


def test_an_ensemble_s_departures_are_right_when_its_members_straddle_the_cut():
    """The members are at 170° ± 20°, so some are over half a turn from an observed −5°."""
    members = vqc.Ensemble([[150.0], [170.0], [190.0]])
    settings = {"method": "climatology", "period": 360.0}
    scheme = vqc.EnsembleCycling(lambda x: x, members, vqc.Diagonal(41.0), **settings)
    cycles = scheme.run([170.0], [[-5.0], [-175.0]])
    np.testing.assert_allclose(cycles.omb[:, 0], [-175, 15])
    np.testing.assert_allclose(cycles.omb_sd[:, 0], 21)


def test_a_black_box_is_not_asked_for_times_past_the_last():
    model = vqc.models.BlackBox(lambda x, t: x + [1.0, 2.0, 3.0][t])
    cycles = vqc.Cycling(model, B, R, method="3dvar", window=2).run([0.0], np.full((3, 1), np.nan))
    np.testing.assert_allclose(cycles.analysis[:, 0], [1, 3, 6])
