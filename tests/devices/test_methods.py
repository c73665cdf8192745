"""Every method, in both precisions: lowered for CUDA, and run on a GPU if there is one."""

import contextlib
from unittest import mock

import jax
import numpy as np
import pytest

from experiments.benchmarks.lowered import shaped_for_an_accelerator
from tests.devices.methods import PLANNED, TRACEABLE, data
from vqc._core.compiling import jit

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::vqc.PrecisionWarning")]
TOLERANCE = 0.01  # of the answer's largest value
METHODS = TRACEABLE | PLANNED


@pytest.fixture(autouse=True, scope="module")
def products_as_on_a_gpu():
    jax.clear_caches()
    with mock.patch("jax.default_backend", lambda: "gpu"):
        yield
    jax.clear_caches()


def lower_for_cuda(traced):
    lines = traced.lower(lowering_platforms=("cuda",)).as_text().splitlines()
    if any("custom_call" in line and "callback" in line for line in lines):
        raise ValueError("It has a host callback.")
    products = [line for line in lines if "dot_general " in line]
    assert not [line for line in products if "f32>" in line and "HIGHEST" not in line], "TF32"


def test_the_controls_fail():
    calls_back = jax.jit(lambda x: jax.pure_callback(np.sin, x, x))
    with pytest.raises(ValueError, match=r"callback|cuda"):
        lower_for_cuda(calls_back.trace(np.ones(3)))
    with pytest.raises(AssertionError, match="TF32"):
        lower_for_cuda(jax.jit(lambda x: x @ x).trace(np.ones((3, 3), np.float32)))


@contextlib.contextmanager
def programs_run():
    """Collects each program that vqc runs meanwhile, as JAX traced it."""
    programs, run = {}, jit.run

    def recorded(jitted, *operands):
        if not any(isinstance(x, jax.core.Tracer) for x in jax.tree.leaves(operands)):
            programs[jitted] = programs.get(jitted) or jitted.trace(*operands)
        return run(jitted, *operands)

    with mock.patch.object(jit, "run", recorded):
        yield programs.values()


def run_and_lower(name):
    if name in TRACEABLE:
        whole = jax.jit(TRACEABLE[name])
        programs, result = [whole.trace(data())], whole(data())
    else:
        with programs_run() as programs:
            result = PLANNED[name](data())
    assert programs
    for program in programs:
        lower_for_cuda(program)
    return result


def assert_agree(found, expected):
    assert np.all(found[1]) and np.all(expected[1])
    assert np.abs(np.subtract(found[0], expected[0])).max() < TOLERANCE * np.abs(expected[0]).max()


@pytest.mark.parametrize("name", METHODS)
def test_it_lowers_for_cuda_and_float32_agrees_with_float64(name):
    double = jax.device_get(run_and_lower(name))
    with jax.enable_x64(False):
        single = jax.device_get(run_and_lower(name))
    assert_agree(single, double)


@pytest.mark.skipif(jax.default_backend() != "gpu", reason="There is no GPU.")
@pytest.mark.parametrize("name", METHODS)
def test_a_gpu_agrees_with_the_cpu(name):
    method = METHODS[name]
    with jax.default_device(jax.devices("cpu")[0]):
        expected = jax.device_get(method(data()))
    assert_agree(jax.device_get(method(data())), expected)


@pytest.mark.parametrize("name", ["batches of histograms", "tuning", "retrievals", "fast field"])
def test_an_accelerators_batch_sizes_give_the_same_answers(name):
    expected = METHODS[name](data())[0]
    with shaped_for_an_accelerator():
        np.testing.assert_allclose(METHODS[name](data())[0], expected, rtol=1e-5, atol=1e-7)
