"""What runs is the user's function as it is at this call. Each answer has a closed form."""

import dataclasses
import functools
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import vqc
from vqc.tuning import Positive

ONE = vqc.Diagonal(1.0)
GAIN = 1.0


def in_a_global(tmp_path):
    return (lambda x: GAIN * x), lambda gain: globals().update(GAIN=gain)


def in_a_module(tmp_path):
    settings = types.ModuleType("settings")
    return (lambda x: settings.gain * x), lambda gain: setattr(settings, "gain", gain)


def in_a_class(tmp_path):
    @jax.tree_util.register_dataclass
    @dataclasses.dataclass(frozen=True)
    class Model:
        def __call__(self, x):
            return self.gain * x

    return Model(), lambda gain: setattr(Model, "gain", gain)


def in_an_attribute(tmp_path):
    @dataclasses.dataclass
    class Model:
        gain: float

        def __call__(self, x):
            return self.gain * x

    return (model := Model(1.0)), lambda gain: setattr(model, "gain", gain)


def in_a_method(tmp_path):
    class Model:
        def step(self, x):
            return self.gain() * x

    return Model().step, lambda gain: setattr(Model, "gain", lambda self: gain)


def in_an_array(tmp_path):
    gains = np.ones(1)
    return (lambda x: gains * x), gains.fill


def in_a_file(tmp_path):
    path = tmp_path / "gain.txt"
    return (lambda x: float(path.read_text()) * x), lambda gain: path.write_text(str(gain))


def analysed(function):
    cost = vqc.Background([0.0], ONE) + vqc.Observations([5.0], function, ONE)
    return vqc.analyse(cost).state[0]


def windowed(function):
    cost = vqc.Background([0.0], ONE) + vqc.Window(
        function, {1: vqc.Observations([5.0], None, ONE)}
    )
    return vqc.analyse(cost).state[0]


def seen_in_a_window(function):
    seen = {1: vqc.Observations([5.0], function, ONE)}
    return vqc.analyse(vqc.Background([0.0], ONE) + vqc.Window(lambda x: x, seen)).state[0]


def posterior_sd(function):
    cost = vqc.Background([0.0], ONE) + vqc.Observations([5.0], function, ONE)
    return vqc.Posterior(cost, np.zeros(1)).sd()[0]


def minimised(function):
    return vqc.minimise(lambda x, f: jnp.sum(x**2 + (f(x) - 5) ** 2), np.zeros(1), function).state[
        0
    ]


def cycled(function):
    return vqc.Cycling(function, ONE, ONE).run(np.zeros(1), np.full((1, 1), 5.0)).analysis[0, 0]


def retrieved(function):
    return vqc.retrieve(np.full((1, 1), 5.0), function, np.zeros(1), ONE, ONE).state[0, 0]


def run_freely(function):
    return vqc.models.free_run(function, np.ones(1), 2)[1, 0]


def best(gain):
    return 5 * gain / (1 + gain**2)


METHODS = {
    analysed: best,
    windowed: best,
    seen_in_a_window: best,
    minimised: best,
    retrieved: best,
    cycled: lambda gain: gain * best(gain),
    posterior_sd: lambda gain: (1 + gain**2) ** -0.5,
    run_freely: lambda gain: gain**2,
}
PLACES = in_a_global, in_a_module, in_a_class, in_an_attribute, in_a_method, in_an_array, in_a_file
CASES = [(analysed, place) for place in PLACES] + [(each, in_a_module) for each in METHODS][1:]


@pytest.mark.parametrize(("method", "place"), CASES)
def test_a_changed_number_is_seen_and_compiles_nothing(method, place, tmp_path, compilations):
    function, change = place(tmp_path)
    change(1.5)
    assert method(function) == pytest.approx(METHODS[method](1.5))
    change(3.0)
    with compilations() as seen:
        found = method(function)
    assert found == pytest.approx(METHODS[method](3.0))
    assert len(seen) <= 1  # at most an eager index of the result


def test_a_cost_that_was_built_before_the_change_sees_it(tmp_path):
    function, change = in_a_module(tmp_path)
    change(1.5)
    seen = {1: vqc.Observations([5.0], function, ONE)}
    cost = vqc.Background([0.0], ONE) + vqc.Window(lambda x: x, seen)
    vqc.analyse(cost)
    change(3.0)
    assert vqc.analyse(cost).state[0] == pytest.approx(best(3.0))


def test_a_method_that_is_replaced_after_the_cost_was_built_is_seen():
    @dataclasses.dataclass
    class Gauge:
        gain: float = 1.5

        def __call__(self, x):
            return self.gain * x

    cost = vqc.Background([0.0], ONE) + vqc.Observations([5.0], Gauge(), ONE)
    vqc.analyse(cost)
    Gauge.__call__ = lambda self, x: 3.0 * x
    assert vqc.analyse(cost).state[0] == pytest.approx(best(3.0))


def test_changed_operations_are_seen():
    form = types.SimpleNamespace(power=2)

    def bowl(x):
        return (x**form.power - 64) ** 2

    assert vqc.minimise(bowl, 5.0).state == pytest.approx(8)
    form.power = 3
    assert vqc.minimise(bowl, 5.0).state == pytest.approx(4)


def test_a_corrected_adjoint_is_used():
    slope = types.SimpleNamespace(value=1.0)

    @jax.custom_vjp
    def radiance(x):
        return 2 * x

    radiance.defvjp(lambda x: (2 * x, None), lambda _, weight: (slope.value * weight,))
    assert seen_in_a_window(radiance) != pytest.approx(best(2))
    slope.value = 2.0
    assert seen_in_a_window(radiance) == pytest.approx(best(2))


def test_a_corrected_rule_of_a_rule_is_used():
    """The minimum of x² / 2 − a x moves with a by 1 over the curvature that the rule states."""
    curvature = types.SimpleNamespace(value=2.0)
    slope, half_square = jax.custom_jvp(lambda x: 1.0 * x), jax.custom_jvp(lambda x: x**2 / 2)
    slope.defjvp(lambda x, dx: (slope(*x), curvature.value * dx[0]))
    half_square.defjvp(lambda x, dx: (half_square(*x), slope(*x) * dx[0]))

    def cost(x, a):
        return half_square(x) - a * x

    sensitivity = jax.grad(lambda a: vqc.minimise(cost, 0.0, a).state)
    assert sensitivity(1.0) == pytest.approx(0.5)
    curvature.value = 1.0
    assert sensitivity(1.0) == pytest.approx(1)


class Flat(vqc.kernels.Kernel):
    number = 1.0

    def __call__(self, a, b):
        return self.number * jnp.exp(-jnp.sum((a - b) ** 2))


class Weighted(vqc.Penalty):
    number = 1.0

    def __call__(self, departure, sd):
        return self.number * (departure / sd) ** 2 / 2


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Scaled(vqc.Covariance):
    number = 1.0
    size = 1

    def multiply(self, x):
        return self.number * x

    def multiply_sqrt(self, x):
        return self.number**0.5 * x


@pytest.mark.parametrize(
    ("kind", "parts"),
    [
        (Flat, lambda own: (vqc.Scattered(own, np.zeros(1)), None)),
        (Weighted, lambda own: (ONE, own)),
        (Scaled, lambda own: (own, None)),
    ],
)
def test_a_changed_class_of_the_users_own_is_seen(kind, parts, monkeypatch, compilations):
    B, penalty = parts(kind())
    cost = vqc.Background([0.0], B) + vqc.Observations([5.0], None, ONE, penalty or vqc.Gaussian())
    assert np.asarray(vqc.analyse(cost).state) == pytest.approx(2.5)
    monkeypatch.setattr(kind, "number", 4.0)
    with compilations() as seen:
        assert np.asarray(vqc.analyse(cost).state) == pytest.approx(4)
    assert not seen


def test_a_tuner_sees_a_changed_model(rng):
    settings, values = types.SimpleNamespace(factor=1.5), rng.normal(size=20)

    def model(p, points):
        return vqc.Diagonal(settings.factor * p["variance"])

    for settings.factor in 1.5, 3.0:
        found = vqc.tune(model, {"variance": Positive(1.0)}, values, np.arange(20.0))
        expected = np.mean(values**2) / settings.factor
        assert found.parameters["variance"] == pytest.approx(expected, rel=1e-3)


def test_a_tuner_sees_a_change_in_the_cost_that_its_function_builds(compilations):
    settings, values = types.SimpleNamespace(gain=1.5), np.array([3.0, -5.0])

    def cost(p):
        seen = vqc.Observations(values, lambda x: settings.gain * x, ONE)
        return vqc.Background(np.zeros(2), vqc.Diagonal(p["variance"])) + seen

    for settings.gain in 1.5, 2.0:
        with compilations() as seen:
            found = vqc.tuning.tune_evidence(cost, {"variance": Positive(1.0)})
        assert found.parameters["variance"] == pytest.approx(16 / settings.gain**2, rel=1e-3)
    assert not seen


@pytest.mark.parametrize("compare", [True, False])
def test_two_operators_that_may_compare_equal_are_told_apart(compare):
    @dataclasses.dataclass(frozen=True)
    class Sensor:
        gains: np.ndarray = dataclasses.field(compare=compare)

        def __call__(self, x):
            return self.gains.sum() * x

    first, second = (vqc.Observations([6.0], Sensor(np.full(2, x)), ONE) for x in (0.5, 1.0))
    found = vqc.analyse(vqc.Background([0.0], ONE) + first + second)
    assert found.state[0] == pytest.approx((6 + 12) / (1 + 1 + 4))


def test_a_time_with_a_default_is_pointed_out():
    with pytest.warns(UserWarning, match="t has a default"):
        vqc.models.free_run(lambda x, t=0: x + t, np.ones(1), 2)


def test_a_partial_model_is_given_the_time():
    step = functools.partial(lambda x, t, rate: x + rate * t, rate=2.0)
    np.testing.assert_allclose(vqc.models.free_run(step, np.zeros(1), 3)[:, 0], [0, 2, 6])


def test_a_field_is_set_though_the_call_has_a_keyword_of_its_name():
    @jax.tree_util.register_dataclass
    @dataclasses.dataclass(frozen=True)
    class Growth:
        rate: float

        def __call__(self, x, rate=None):
            return self.rate * x

    run = vqc.models.free_run(vqc.models.Augmented(Growth(1.0)), {"state": 1.0, "rate": 2.0}, 2)
    np.testing.assert_allclose(run["state"], [2, 4])
