"""NumPy models and operators, against the same ones in JAX."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import vqc
from vqc.models import BlackBox

SIZE = 6
ERRORS = vqc.Diagonal(1.0), vqc.Diagonal(0.5)
MIXING = np.random.default_rng(1).normal(size=(SIZE, SIZE))


def stirred(x, t, xp=np):
    return 0.9 * xp.roll(x, 1, axis=-1) + xp.sin(x + t / 10)


def in_place(x):
    x[0] = x[1] ** 2


def noisy(x):
    return x + np.random.default_rng().normal(size=x.shape[-1])


@pytest.mark.parametrize(
    "function",
    [
        lambda x: np.roll(x, 1),
        lambda x: MIXING @ x,
        lambda x: x - x.mean(),
        lambda x: np.array([float(each) ** 2 for each in x]),
        lambda x: x + 1e-9 * np.roll(x, 1),
    ],
)
def test_members_are_never_mixed(rng, function):
    members = rng.normal(size=(SIZE, SIZE))
    mapped = jax.jit(jax.vmap(BlackBox(function)))
    mapped(np.ones_like(members))  # which shows no mixing, and so must settle nothing
    np.testing.assert_array_equal(mapped(members), [function(x) for x in members])


def test_a_function_may_work_in_place_take_only_ensembles_or_be_noisy(rng):
    members = rng.normal(size=(4, SIZE))
    found = jax.vmap(BlackBox(in_place))(members)
    np.testing.assert_array_equal(found, np.c_[members[:, 1] ** 2, members[:, 1:]])
    for batched in (None, True):
        box = BlackBox(lambda x: x[:, ::2], batched=batched)
        np.testing.assert_array_equal(box(members[0]), members[0, ::2])
        np.testing.assert_array_equal(jax.vmap(box)(members), members[:, ::2])
    noise = jax.vmap(BlackBox(noisy))(members) - members
    assert np.ptp(noise, axis=0).min() > 1e-4


def test_mixing_at_one_step_alone_is_noticed():
    def step(x, t):
        return 0.9 * x + (t == 5) * x.max()

    members = np.array([[1.0, 2.0], [3.0, 1.0], [-1.0, 0.0]])
    found = jax.vmap(lambda x: vqc.models.free_run(BlackBox(step), x, 8)[-1])(members)
    for t in range(8):
        members = np.array([step(x, t) for x in members])
    np.testing.assert_allclose(found, members, atol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"method": "etkf", "model_error": vqc.Diagonal(0.1)},
        {"window": 2, "shift": 1, "localisation": vqc.Localisation(1.5, SIZE)},
    ],
)
def test_ensembles_get_the_results_of_jax_with_all_members_in_one_call(rng, options):
    values, shapes = 3 + rng.normal(size=(8, 3)), []

    def model(x, t):
        shapes.append(x.shape)
        return stirred(x, t)

    def root(x):
        assert x.all(), "it is undefined at zero"
        return np.sqrt(1 + x[..., ::2] ** 2)

    def run(step, operator):
        seen = vqc.Observations(values, operator, ERRORS[1], coordinates=[0, 2, 4])
        scheme = vqc.EnsembleCycling(step, ERRORS[0], members=SIZE, **options)
        return scheme.run(np.full(SIZE, 3.0), [(range(1, 9), seen)]).analysis

    expected = run(lambda x, t: stirred(x, t, jnp), lambda x: jnp.sqrt(1 + x[::2] ** 2))
    np.testing.assert_allclose(run(BlackBox(model), BlackBox(root)), expected, rtol=1e-9)
    assert shapes.count((SIZE,)) < 1.5 * shapes.count((SIZE, SIZE))  # one member checks each call


def test_parameters_and_places_reach_the_function(rng):
    members = {"state": {"u": rng.normal(size=(3, 3))}, "rate": rng.normal(size=3)}
    model = vqc.models.Augmented(BlackBox(lambda x, rate: {"u": rate * x["u"]}))
    found = jax.vmap(model)(members)["state"]["u"]
    np.testing.assert_array_equal(found, members["rate"][:, None] * members["state"]["u"])

    members, places = 300 + rng.normal(size=(5, 3)), np.array([0.5, 1.25])
    mean, B, values = members.mean(axis=0), np.cov(members.T), np.array([301.0, 299.0])

    def between(x, place):
        assert x.min() > 200, "a temperature is in kelvin"
        return np.interp(place, range(3), x)

    cost = vqc.Background(mean, vqc.Ensemble(members))
    cost += vqc.Observations(values, BlackBox(between), ERRORS[1], at=places)
    found = np.asarray(vqc.analyse(cost, vqc.EnsembleTransform(1.0)).members)
    H = np.array([[0.5, 0.5, 0], [0, 0.75, 0.25]])
    K = B @ H.T @ np.linalg.inv(H @ B @ H.T + 0.5 * np.eye(2))
    np.testing.assert_allclose(found.mean(axis=0), mean + K @ (values - H @ mean), rtol=1e-12)
    np.testing.assert_allclose(np.cov(found.T), B - K @ H @ B, atol=1e-10)


def test_fgat_and_twins_need_no_derivative():
    twin = vqc.models.simulate(jax.random.key(0), BlackBox(stirred), np.ones(3), ERRORS[1], times=2)
    np.testing.assert_allclose(twin.truth[1:], [stirred(stirred(np.ones(3), 0), 1)])
    scheme = vqc.Cycling(BlackBox(stirred), *ERRORS, method="fgat", window=2)
    forecast = np.array([first := stirred(np.zeros(3), 0), stirred(first, 1)])
    first += 2 * (np.asarray(twin.observations) - forecast).sum(axis=0) / 5
    found = scheme.run(np.zeros(3), twin.observations).analysis
    np.testing.assert_allclose(found, [first, stirred(first, 1)], atol=1e-6)


def test_float64_survives_a_setting_that_is_for_one_thread():
    jax.config.update("jax_enable_x64", False)
    try:
        with jax.enable_x64(True):
            found = np.asarray(
                vqc.models.free_run(BlackBox(lambda x: x + 1e-12), np.ones(10**5), 3)
            )
    finally:
        jax.config.update("jax_enable_x64", True)
    np.testing.assert_allclose(found[-1] - 1, 3e-12, rtol=1e-3)


def test_a_fault_in_the_function_is_raised_with_its_line():
    def model(x, t):
        return x * [1, 2][t]

    with pytest.raises(vqc.InputError, match=r"test_black_box\.py, line .* IndexError") as caught:
        vqc.models.free_run(BlackBox(model), 1.0, 3)
    assert isinstance(caught.value.__cause__, IndexError)
    with pytest.raises(vqc.InputError, match=r"returned shape \(2,\), not \(3,\)"):
        vqc.models.free_run(BlackBox(lambda x: x[1:]), np.ones(3), 3)
    with pytest.raises(vqc.InputError, match=r"vqc\.models\.BlackBox"):
        vqc.models.free_run(np.sin, np.ones(3), 3)


BOX, RING = BlackBox(np.sin), vqc.Localisation(1.0, 3)


@pytest.mark.parametrize(
    "scheme",
    [
        vqc.Cycling(BOX, *ERRORS),
        vqc.Cycling(BOX, *ERRORS, propagate=True),
        vqc.Cycling(jnp.sin, *ERRORS, BOX, method="3dvar"),
        vqc.EnsembleCycling(BOX, *ERRORS, method="ekf"),
        vqc.EnsembleCycling(jnp.sin, *ERRORS, BOX, method="etkf", localisation=RING),
    ],
)
def test_methods_that_need_a_derivative_name_those_that_do_not(scheme):
    with pytest.raises(vqc.InputError, match=r"no derivative.*etkf"):
        scheme.run(np.ones(3), np.ones((2, 3)))


def test_a_gradient_is_refused():
    with pytest.raises(vqc.InputError, match="no derivative"):
        jax.grad(lambda x: vqc.models.free_run(BOX, x, 2)[-1])(1.0)
