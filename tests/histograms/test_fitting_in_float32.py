"""`vqc.fit` in float32."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import vqc
from tests.histograms.decays import (
    EDGES,
    MEAN,
    T,
    decay_counts,
    fit_decay,
    level,
    names,
    poisson,
    table,
)


@pytest.mark.slow
def test_float32(rng):
    counts = rng.poisson(100 * MEAN, (2000, 40))
    single = fit_decay(counts.astype("f4"), dtype="f4", integrate=2)
    double = fit_decay(counts.astype("f4"))
    assert double.deviance.dtype == np.float64
    assert single.converged.all() and single.deviance.dtype == np.float32
    assert (
        abs(table(single.parameters) - table(double.parameters))
        < 0.02 * table(double.standard_errors)
    ).all()


@pytest.mark.slow
def test_float32_keeps_the_deviance_and_intervals_of_huge_counts(rng):
    counts = rng.poisson(2e4 * MEAN, (50, 40)).astype("f4")
    fit = fit_decay(counts, intervals=0.6827, dtype="f4", integrate=2)
    best = table(fit.parameters).astype(float)
    exact = [
        poisson(decay_counts(*p), row) for p, row in zip(best, counts.astype(float), strict=True)
    ]
    assert_allclose(fit.deviance / 2, exact, atol=0.02)
    assert_allclose(table(fit.interval_high) - best, table(fit.standard_errors), rtol=0.03)


@pytest.mark.slow
def test_float32_gives_way_to_float64_for_counts_that_it_cannot_resolve(rng):
    counts = rng.poisson(1e14, (3, 40))
    with jax.enable_x64(False):
        fit = vqc.fit(level, {"level": 3e14}, counts.tolist(), EDGES)
    assert fit.converged.all()
    assert_allclose((fit.parameters["level"] - 4 * counts.mean(1)) / 6e6, 0, atol=0.01)
    assert_allclose(fit.deviance, counts.var(1) * 40 / 1e14, atol=1)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"edges": np.arange(41) + 10**6}, "too narrow"),
        ({"edges": list(range(1_700_000_000, 1_700_005_121, 128))}, "too narrow"),
        ({"edges": EDGES / 7 + 1e3, "counts": np.full(40, 1e6)}, "too narrow"),
        ({"counts": np.full(40, 1e12)}, "1e.06 times its own error"),
        ({"counts": T + 1e6, "variances": 1e-4, "criterion": "means"}, "times its own error"),
    ],
)
def test_a_fit_that_must_be_in_float32_is_refused_if_that_would_spoil_it(change, message):
    given = {
        "model": level,
        "start": {"level": 1.0},
        "counts": np.ones(40),
        "edges": EDGES,
    } | change
    with pytest.raises(vqc.InputError, match=f"{message}.*leave `dtype` out"):
        vqc.fit(**given, dtype="float32")
    with jax.enable_x64(False), pytest.raises(vqc.InputError, match=f"{message}.*jax_enable_x64"):
        jax.eval_shape(lambda: vqc.fit(**given))


@pytest.mark.slow
def test_a_traced_fit_whose_parameter_float32_cannot_hold_is_not_converged():
    def fitted(counts, edges):
        start = {"mean": edges[:, 20]}
        return vqc.fit(lambda p, x: 1e4 + 100 * (x - p["mean"]), start, counts, edges, integrate=1)

    with jax.enable_x64(False):
        edges = np.arange(41.0)[None] + [[0], [1e6]]
        fit = jax.jit(fitted)(np.tile(1e4 + 100 * (np.arange(40) - 19), (2, 1)), edges)
    assert names(fit) == ["CONVERGED", "STALLED"] and "float32" in fit.message
