"""`vqc.fit` with many parameters or many bins."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from iminuit import Minuit
from numpy.testing import assert_allclose
from scipy.optimize import nnls
from scipy.special import xlogy

import vqc
from experiments.benchmarks.heavy_shapes import centres, peaks, resonances, templates
from vqc._core.derivatives.sparsity import hessian, partials
from vqc.tuning import Positive


def minuit(case, counts):
    x = centres(case.bins)
    model = jax.jit(lambda p: case.model(list(p), x))

    def cost(p):
        expected = np.asarray(model(p))
        return np.sum(expected - counts + xlogy(counts, counts / expected))

    found = Minuit(cost, case.truth)
    found.errordef, found.tol, found.strategy = 0.5, 1e-4, 2
    return found.migrad().hesse()


def assert_equals_minuit(fit, peer):
    errors = np.array(peer.errors)
    assert fit.converged and fit.deviance == pytest.approx(2 * peer.fval, abs=1e-4)
    assert_allclose((np.array(fit.parameters) - peer.values) / errors, 0, atol=0.01)
    assert_allclose((fit.covariance - peer.covariance) / np.outer(errors, errors), 0, atol=0.005)


@pytest.mark.slow
@pytest.mark.parametrize(
    "case",
    [peaks(3, 0, 64), peaks(3, 0, 64, True)],
    ids=["terms", "arrays"],
)
def test_many_parameters_equal_minuits(case):
    counts = case.simulate(70)
    fit = case.fit(counts)
    for row in (0, 69):
        assert_equals_minuit(fit[row], minuit(case, counts[row]))


@pytest.mark.slow
def test_parameters_that_interact_have_minuits_intervals():
    case = resonances(2, 128)
    counts = case.simulate(2)
    fit, peer = case.fit(counts, intervals=0.95)[1], minuit(case, counts[1])
    assert_equals_minuit(fit, peer)
    ends = [(x.lower, x.upper) for x in peer.minos(cl=0.95).merrors.values()]
    reach = np.array([fit.interval_low, fit.interval_high]) - np.array(fit.parameters)
    assert_allclose(reach.T, ends, rtol=0.01)


@pytest.mark.slow
@pytest.mark.optimised
def test_pulls_of_many_parameters_are_standard(shaped_for):
    case = peaks(4, 1, 256)
    case = case._replace(truth=case.truth * [50, 50, *[50, 1, 1] * 4])
    fit = case.fit(case.simulate(2000))
    pulls = (np.array(fit.parameters) - case.truth[:, None]) / fit.standard_errors
    assert fit.converged.all()
    assert_allclose(pulls.mean(1), 0, atol=0.08)
    assert_allclose(pulls.std(1), 1, atol=0.06)


@pytest.mark.slow
@pytest.mark.optimised
def test_yields_that_are_truly_zero_end_on_their_bounds(shaped_for):
    case = templates(16, 96)
    case = case._replace(truth=0.03 * case.truth * (np.arange(16) % 3 == 0))
    counts, x = case.simulate(1000), centres(96)
    fit, spectra = case.fit(counts), np.array([case.model(list(p), x) for p in np.eye(16)])
    assert fit.converged.all()
    # The conditions for the minimum of a convex cost: level, or rising from a bound.
    slopes = (1 - counts / fit.expected_counts()) @ spectra.T * np.transpose(fit.standard_errors)
    held = np.transpose(fit.at_bound)
    assert held.mean() > 0.3 and slopes[held].min() > -0.02 and abs(slopes[~held]).max() < 0.05


@pytest.mark.slow
@pytest.mark.optimised
def test_two_hundred_parameters_and_no_more(rng):
    spectra = rng.uniform(0, 1, (200, 400))
    values = np.maximum(rng.normal(1, 1, 200), 0) @ spectra + rng.normal(size=400)
    given = values, np.arange(401)
    options = {"variances": 1, "criterion": "least-squares"}
    fit = vqc.fit(lambda p, x: jnp.array(p) @ spectra, Positive([1.0] * 200), *given, **options)
    assert fit.converged
    assert_allclose(fit.parameters, nnls(spectra.T, values)[0], atol=1e-3)
    with pytest.raises(vqc.InputError, match="201 free parameters, and the limit is 200"):
        vqc.fit(lambda p, x: sum(p), [1.0] * 201, *given)


def in_a_dead_branch(p, x):
    return jnp.where(x > p[1], p[0] * (x - p[1]) ** p[2], 0) + 5


def in_masked_bins(p, x):
    return p[0] * (x - p[1]) ** p[2] + 5


def divided_in_a_dead_branch(p, x):
    """By NaN, and by zero."""
    rise = p[0] / (x - p[1]) ** -p[2] * jnp.exp(0 * jnp.log(jnp.maximum(x - p[1], 0)))
    return jnp.where(x > p[1], rise, 0) + 5


def by_a_loop(p, x):
    once = jax.lax.while_loop(lambda c: c[0] < 1, lambda c: (c[0] + 1, c[1] * p[0]), (0, 1 + 0 * x))
    return once[1] * (x - p[1]) ** p[2] + 5


@pytest.mark.slow
@pytest.mark.parametrize(
    "model",
    [in_a_dead_branch, divided_in_a_dead_branch, in_masked_bins, by_a_loop],
)
def test_a_shape_may_be_nan_where_it_is_not_used(model, rng):
    x, truth = np.arange(1000) + 0.5, [0.01, 100.0, 1.5]
    counts, used = rng.poisson(in_masked_bins(truth, np.maximum(x, 100))), x > 200
    mask = used | (x < 50) if "dead_branch" in model.__name__ else used
    fit = vqc.fit(model, [0.012, 90.0, 1.45], counts, np.arange(1001), mask=mask, integrate=False)

    def cost(p):
        expected = in_masked_bins(p, x[used])
        return jnp.sum(expected - counts[used] * jnp.log(expected))

    best = np.array(fit.parameters)
    assert fit.converged
    gradient, curvature = jax.jit(lambda p: (jax.grad(cost)(p), jax.hessian(cost)(p)))(best)
    assert_allclose(fit.covariance, np.linalg.inv(curvature), rtol=0.01)
    assert abs(np.asarray(gradient) @ fit.covariance / np.array(fit.standard_errors)).max() < 0.01


@pytest.mark.slow
def test_a_width_that_runs_away_is_undetermined_when_the_hessian_is_spared(rng):
    t, counts = centres(2000), rng.poisson(20, (300, 2000))
    start = [Positive(4e4), Positive(1.0)]
    fit = vqc.fit(lambda p, t: p[0] * jnp.exp(-((t / p[1]) ** 2)), start, counts, np.r_[0:1:2001j])
    rises = (counts - counts.mean(1, keepdims=True)) @ t**2 > 0
    assert 100 < rises.sum() < 200 and (fit.undetermined[1] == rises).mean() > 0.99


@pytest.mark.parametrize(
    "function, passes",
    [
        (lambda *p: sum(a * jnp.sin(b) * b for a, b in zip(p[:4], p[4:], strict=True)), 2),
        (lambda *p: sum(jnp.exp(p[0] * a) for a in p[1:]), 2),  # one that all have in common
        (lambda *p: jnp.exp(sum(p) / 8), 8),
        (lambda *p: p[0] + 3 * p[5], 1),
    ],
)
def test_sparse_derivatives_equal_dense_ones(function, passes, rng):
    position = list(rng.normal(size=(8, 3)))
    gradient = jax.grad(lambda *p: function(*p).sum(), range(8))

    @jax.jit
    def both(p):
        dense = jax.vmap(jax.hessian(lambda p: function(*p)), 1, 2)(jnp.stack(p))
        return (partials(function, p), gradient(*p)), (hessian(gradient, p), dense)

    for sparse, dense in both(position):
        assert_allclose(np.array(sparse), np.array(dense), atol=1e-12)
    steps = jax.make_jaxpr(lambda p: hessian(gradient, p))(position).eqns
    assert [x.params["length"] for x in steps if x.primitive.name == "scan"] == [passes]
