"""Every method, in both precisions: lowered for CUDA, and run on a GPU if there is one."""

import functools
import pkgutil
from unittest import mock

import jax
import numpy as np
import pytest

from tests.devices.methods import PLANNED, TRACEABLE, data
from vqc._core.records import is_data

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::vqc.PrecisionWarning")]
TOLERANCE = 0.01  # of the answer's largest value
NAMES = [*TRACEABLE, *PLANNED]


@pytest.fixture(autouse=True, scope="module")
def products_as_on_a_gpu():
    jax.clear_caches()
    with mock.patch("jax.default_backend", lambda: "gpu"):
        yield
    jax.clear_caches()


def lower_for_cuda(function, *args):
    leaves, tree = jax.tree.flatten(args)

    def of_arrays(arrays):
        merged = [leaf if x is None else x for x, leaf in zip(arrays, leaves, strict=True)]
        return jax.tree.leaves(function(*jax.tree.unflatten(tree, merged)))

    arrays = [leaf if is_data(leaf) else None for leaf in leaves]
    lowered = jax.export.export(jax.jit(of_arrays), platforms=["cuda"])(arrays)
    assert lowered.platforms == ("cuda",)
    products = [line for line in lowered.mlir_module().splitlines() if "dot_general " in line]
    assert not [line for line in products if "f32>" in line and "HIGHEST" not in line], "TF32"


def test_the_control_with_a_host_callback_does_not_lower():
    with pytest.raises((NotImplementedError, ValueError), match=r"callback|lowering platform cuda"):
        lower_for_cuda(lambda x: jax.pure_callback(np.sin, x, x), np.ones(3))


def run_and_lower(name, monkeypatch):
    if name in TRACEABLE:
        lower_for_cuda(TRACEABLE[name], data())
        return jax.jit(TRACEABLE[name])(data())
    (method, programs), calls = PLANNED[name], {}
    with monkeypatch.context() as patch:
        for path in programs:
            program = pkgutil.resolve_name(f"vqc.{path}")

            @functools.wraps(program)
            def recorded(*args, program=program):
                if not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(args)):
                    calls[program] = args
                return program(*args)

            patch.setattr(f"vqc.{path}", recorded)
        result = method(data())
    assert len(calls) == len(programs) > 0
    for program, args in calls.items():
        lower_for_cuda(program, *args)
    return result


def assert_agree(found, expected):
    assert np.all(found[1]) and np.all(expected[1])
    assert np.abs(np.subtract(found[0], expected[0])).max() < TOLERANCE * np.abs(expected[0]).max()


@pytest.mark.parametrize("name", NAMES)
def test_it_lowers_for_cuda_and_float32_agrees_with_float64(name, monkeypatch):
    double = jax.device_get(run_and_lower(name, monkeypatch))
    with jax.enable_x64(False):
        single = jax.device_get(run_and_lower(name, monkeypatch))
    assert_agree(single, double)


@pytest.mark.skipif(jax.default_backend() != "gpu", reason="There is no GPU.")
@pytest.mark.parametrize("name", NAMES)
def test_a_gpu_agrees_with_the_cpu(name):
    method = TRACEABLE.get(name) or PLANNED[name][0]
    with jax.default_device(jax.devices("cpu")[0]):
        expected = jax.device_get(method(data()))
    assert_agree(jax.device_get(method(data())), expected)


@pytest.mark.parametrize("name", ["batches of histograms", "tuning", "retrievals", "fast field"])
def test_an_accelerators_batch_sizes_give_the_same_answers(name, monkeypatch):
    method = TRACEABLE.get(name) or PLANNED[name][0]
    expected = method(data())[0]
    jax.clear_caches()
    monkeypatch.setattr("vqc._core.parallel.devices.as_on_an_accelerator", True)
    np.testing.assert_allclose(method(data())[0], expected, rtol=1e-5, atol=1e-7)
    jax.clear_caches()
