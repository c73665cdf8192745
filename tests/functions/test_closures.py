"""A new closure of the same form compiles nothing and leaks nothing."""

import gc
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import vqc
from vqc.tuning import Positive

EDGES = np.linspace(0, 10, 41)


@pytest.mark.slow
def test_two_hundred_fits_compile_once_and_keep_nothing(compilations):
    counts, models = np.full(40, 100), weakref.WeakSet()

    def fitted(floor):
        models.add(model := lambda p, t: p["height"] + floor + 0 * t)
        return vqc.fit(model, {"height": Positive(500.0)}, counts, EDGES).parameters["height"]

    fitted(1.0)
    gc.collect()
    floors, arrays = np.linspace(2, 90, 199).tolist(), len(jax.live_arrays())
    with compilations() as seen:
        heights = [float(fitted(floor)) for floor in floors]
    np.testing.assert_allclose(np.add(heights, floors), 400, atol=0.1)  # a bin is a quarter wide
    gc.collect()
    assert not seen
    assert len(models) <= 1 and len(jax.live_arrays()) <= arrays


def looped(gain):
    return lambda x: jax.lax.fori_loop(0, 2, lambda _, y: gain * y, x)


def scanned(gain):
    def function(x):
        rows = jnp.arange(3.0)
        end, passed = jax.lax.scan(lambda y, t: (gain * y + t + x, y - gain), x, rows, reverse=True)
        return end + passed[0]

    return function


def repeated(gain):
    return lambda x: jax.lax.while_loop(lambda y: y[0] < 10 * gain, lambda y: gain * y + x, x)


def branched(gain):
    return lambda x: jax.lax.cond(x[0] > gain, lambda: x - gain, lambda: jnp.full(1, gain))


def checkpointed(gain):
    return jax.checkpoint(lambda x: x**gain)


def indexed(gain):
    table = np.array([gain, 2 * gain])
    return lambda x: x * jnp.take(table, int(gain > 2))


def drawn(gain):
    key = jax.random.key(int(gain))
    return lambda x: x + jax.random.normal(key)


def called_back(gain):
    return lambda x: gain * jax.pure_callback(lambda y: np.sqrt(y), x, x)


@pytest.mark.parametrize(
    "closure", [looped, scanned, repeated, branched, checkpointed, indexed, drawn, called_back]
)
def test_numbers_in_loops_and_branches_are_data(closure, compilations):
    start, first, second = np.array([2.0]), closure(1.5), closure(2.5)
    vqc.models.free_run(first, start, 1)
    with compilations() as seen:
        found = vqc.models.free_run(second, start, 1)
    assert not seen
    np.testing.assert_allclose(found[0], jax.jit(second)(start))


def test_a_solution_is_differentiated_by_what_a_new_closure_holds(compilations):
    def slope(power):
        return jax.grad(lambda a: vqc.minimise(lambda x: (x - power * a) ** 2, 0.0).state)(1.0)

    assert slope(3.0) == pytest.approx(3)
    with compilations() as seen:
        assert slope(5.0) == pytest.approx(5)
    assert not seen


def test_a_whole_power_of_a_negative_number_has_its_gradient():
    assert vqc.minimise(lambda x: (x + 1) ** 2.0 + x**4.0 + 4 * x, -3.0).state == pytest.approx(-1)


@pytest.mark.slow
def test_programs_of_many_forms_are_let_go():
    def run(power):
        vqc.models.free_run(lambda x: x**power, np.ones(1), 1)
        gc.collect(1)

    def kept():
        gc.collect()
        return len(jax.devices()[0].client.live_executables())

    for power in range(2, 70):
        run(power)
    before = kept()
    for power in range(70, 80):
        run(power)
    assert kept() <= before


def test_calling_a_cost_with_a_window_compiles_once(compilations):
    def value(gain):
        seen = {3: vqc.Observations([4.0], None, vqc.Diagonal(1.0))}
        return vqc.Window(lambda x: gain * x, seen)(np.ones(1))

    value(1.5)
    with compilations() as seen:
        assert value(2.0) == pytest.approx((8 - 4) ** 2 / 2)
    assert not seen


def test_sums_of_ready_kernels_are_not_traced_again():
    kernel, points = vqc.kernels.Matern32(1.0) + vqc.kernels.Matern32(3.0), np.arange(3.0)
    kernel.matrix(points, points)
    events = []

    def listen(event, duration, **_):
        events.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    kernel.matrix(points, points)
    jax.monitoring.unregister_event_duration_listener(listen)
    assert not events
