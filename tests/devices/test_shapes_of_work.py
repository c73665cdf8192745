"""Work is shaped for an accelerator, sized to its memory, and the same however it is cut up."""

import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import vqc
from experiments.benchmarks import hot_paths
from experiments.benchmarks.lowered import shaped_for_an_accelerator, tallied
from experiments.benchmarks.shapes import PEAK
from tests.problems import stations
from vqc._core.compiling.jaxprs import primitives_in, steps_in
from vqc._core.compiling.jit import compiled
from vqc._core.padding import bucket, coarse_bucket
from vqc.minimisers.many import chunks
from vqc.minimisers.many.rows import over_rows


def test_the_tally_of_a_known_program():
    @compiled
    def nested(x):
        def halved(x, _):  # from 80 to under 10 takes 4 passes
            return 16 * jax.lax.while_loop(lambda x: x[0, 0] > 9, lambda x: x / 2, x), None

        return jax.lax.scan(halved, x, length=3)[0] @ x

    with tallied() as found:
        assert nested(np.full((10, 10), 80.0))[0, 0] == 64_000
    # One wait for the program, and five tests in each of its three loops.
    assert (found["serial_steps"], found["host_waits"], found["bytes_moved"]) == (15, 16, 1600)
    assert found["operations"] == 2 * 10**3 + 15 * 10**2


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.parametrize(
    "path, sizes, steps, waits",
    [
        ("stations", (20_000, 500), 3900, 1400),  # a block at a time would take 268,000 steps
        ("barwell", (2**16,), 40, 20),
        ("vecchia", (6000,), 60, 100),
        ("retrievals", (50,), 300, 200),
        ("cycling", (10,), 4500, 650),
    ],
)
def test_serial_steps_and_waits_for_the_host_are_few(path, sizes, steps, waits):
    job = hot_paths.HOT_PATHS[path][0](*sizes)
    with tallied() as found:
        assert job().converged.all()
    assert 0 < found["serial_steps"] <= steps and found["host_waits"] <= waits


@pytest.mark.slow
@pytest.mark.optimised
def test_fits_that_never_converge_add_few_waits():
    counts, model = PEAK.simulate(4096), PEAK.density(jnp.exp)
    counts[::100] = np.random.default_rng(0).poisson(3, counts[::100].shape)  # with no peak to find
    with tallied() as found:
        fit = vqc.fit(model, PEAK.start(counts), counts, PEAK.edges, integrate=False)  # one pass
    assert fit.iterations.max() == 200 and fit.converged.mean() > 0.99
    assert found["host_waits"] <= 20


@pytest.mark.slow
def test_an_accelerator_s_fit_has_no_sort_in_a_loop_s_condition():
    def fits(counts):
        shape = vqc.fit(PEAK.density(jnp.exp), PEAK.start(counts), counts, PEAK.edges)
        return shape.status, vqc.fit_histograms(counts, PEAK.edges[0]).status

    with shaped_for_an_accelerator():
        program = jax.make_jaxpr(fits)(PEAK.simulate(100))
    tests = [x.params["cond_jaxpr"] for x in steps_in(program) if x.primitive.name == "while"]
    assert tests and not any("sort" in primitives_in(each) for each in tests)


def test_an_accelerator_s_chunks_are_sized_to_the_work():
    with shaped_for_an_accelerator():
        sizes = [
            chunks.chunk_and_block(count, chunks.Footprint(100, 100))
            for count in (0, 15, 700, 1000, 10**6)
        ]
    assert sizes == [(16, 16), (16, 16), (1024, 1024), (1024, 1024), (2**18, 2**18)]


def hungry(state):
    """Its working memory is far more than its 3 variables and 5 channels suggest."""
    waves = jnp.sort(jnp.sin(state[0] + jnp.arange(20_000.0)))
    return jnp.append(state, state[:2]) + 1e-12 * waves[:5]


@pytest.mark.slow
def test_chunks_are_cut_to_what_the_compiler_says_they_need(rng, monkeypatch):
    values, needs, measure = rng.normal(size=(40, 5)), [], chunks.memory_of
    given = values, hungry, np.zeros(3), vqc.Diagonal(1.0), vqc.Diagonal(1.0)
    monkeypatch.setattr(chunks, "memory_of", lambda *x: needs.append(measure(*x)) or needs[-1])
    monkeypatch.setattr(chunks, "device_memory", lambda: 5e6 * chunks.calls_at_once())
    expected = (values[:, :3] + np.pad(values[:, 3:], ((0, 0), (0, 1)))) / [3, 3, 2]
    np.testing.assert_allclose(vqc.retrieve(*given).state, expected, atol=1e-7)
    assert needs[0] > 5e6 >= needs[-1]


def test_problems_too_large_to_share_the_memory_take_turns_or_are_refused(monkeypatch):
    given = (lambda _, row: jnp.cumsum(row)), None, np.ones((9, 1000)), 1000
    monkeypatch.setattr(chunks, "calls_at_once", lambda: 64)
    monkeypatch.setattr(chunks, "device_memory", lambda: 100_000)
    assert (over_rows(*given) == np.arange(1, 1001)).all()
    monkeypatch.setattr(chunks, "device_memory", lambda: 10_000)
    with pytest.raises(vqc.InputError, match="One problem alone needs"):
        over_rows(*given)


def pad_further(monkeypatch):
    """Make every module take the next bucket up."""
    modules = [module for name, module in sys.modules.items() if name.startswith("vqc.")]
    for size in (bucket, coarse_bucket):
        for module in modules:
            if vars(module).get(size.__name__) is size:
                monkeypatch.setattr(module, size.__name__, lambda *x, f=size: bucket(f(*x) + 1))


@pytest.mark.slow
@pytest.mark.parametrize(
    "count, given",
    [(70, {}), (450, {}), (2100, {"length_scale": 60, "background_sd": 2, "obs_sd": 0.4})],
    ids=["exact tuning", "Vecchia's tuning", "fast path"],
)
def test_the_size_that_a_network_is_padded_to_changes_no_result(
    count, given, rng, monkeypatch, compilations
):
    table = stations(count, rng)

    def analysed():
        found = vqc.workflows.analyse_stations(table, "t", at=table[::9], samples=2, **given)
        return found.points.to_numpy(), found.report[["oma", "p_gross"]].to_numpy()

    usual = analysed()
    pad_further(monkeypatch)
    with compilations() as seen:
        further = analysed()
    assert seen
    for found, expected in zip(further, usual, strict=True):
        np.testing.assert_allclose(found, expected, atol=1e-4)
