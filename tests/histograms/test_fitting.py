"""`vqc.fit` with a user's own models."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from iminuit import Minuit
from numpy.testing import assert_allclose
from scipy.special import ndtr
from scipy.stats import chi2, kstest

import vqc
from tests.histograms.decays import (
    EDGES,
    MEAN,
    START,
    TRUTH,
    T,
    decay,
    decay_counts,
    fit_decay,
    level,
    names,
    poisson,
    table,
)
from vqc.tuning import Bounded, Fixed, Normal, Positive


def minuit(cost, start):
    found = Minuit(lambda x: cost(*x), start)
    found.errordef, found.tol, found.limits = 0.5, 1e-4, (0, None)
    return found.migrad().hesse()


def covered(fit, truth):
    return np.mean(abs(table(fit.parameters) - table(truth)) < 1.96 * table(fit.standard_errors), 0)


def test_values_errors_and_intervals_equal_minuits(rng):
    counts = rng.poisson(MEAN / 20, (4, 40))  # so few that the intervals are lopsided
    fit = fit_decay(counts, intervals=0.95)
    for number, row in enumerate(counts):
        own = fit[number]
        peer = minuit(lambda *p, row=row: poisson(decay_counts(*p), row), [3, 100, 1.5])
        assert_allclose((table(own.parameters) - peer.values) / peer.errors, 0, atol=0.01)
        assert_allclose(own.covariance, peer.covariance, rtol=0.02)
        assert own.deviance == pytest.approx(2 * peer.fval, abs=1e-4)
        assert_allclose(own.expected_counts(), decay_counts(*peer.values), rtol=1e-3)
        ends = np.array([(x.lower, x.upper) for x in peer.minos(cl=0.95).merrors.values()])
        reach = table([table(own.interval_low), table(own.interval_high)]).T - table(own.parameters)
        assert_allclose(reach.T, ends, rtol=0.01)


def test_intervals_cover_and_p_values_are_uniform(rng):
    fit = fit_decay(rng.poisson(MEAN, (20_000, 40)))
    assert fit.converged.all()
    assert_allclose(covered(fit, TRUTH), 0.95, atol=0.006)
    assert kstest(fit.p_value, "uniform").statistic < 0.02
    assert_allclose(fit.p_value, chi2.sf(fit.deviance, 37), atol=0.015)  # with so many counts


def test_the_answer_is_the_same_from_starts_that_are_far_out(rng):
    counts = rng.poisson(MEAN, (500, 40))
    start = {name: Positive(x * 10 ** rng.uniform(-1, 1, 500)) for name, x in TRUTH.items()}
    near, far = (fit_decay(counts, each) for each in (START, start))
    assert far.converged.mean() > 0.99
    assert_allclose(far.deviance[far.converged], near.deviance[far.converged], atol=1e-4)


def weighted(rng, weights_of, mean, count=4000):
    """Sums of weights, and of their squares. `weights_of(n)` draws n of them."""
    cells = np.repeat(np.arange(count * 40), rng.poisson(mean, (count, 40)).ravel())
    weights = weights_of(len(cells))
    return (np.bincount(cells, x, count * 40).reshape(count, 40) for x in (weights, weights**2))


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["random", "rising", "signed", "subtracted"])
def test_intervals_cover_with_weights(kind, rng):
    rise, truth = np.exp(0.3 * (T - 10)), TRUTH
    if kind == "subtracted":
        signal, background = (rng.poisson(x, (4000, 40)) for x in (MEAN + 300, 300 + 0 * MEAN))
        counts, variances = signal - background, signal + background
        assert (counts < 0).mean() > 0.1
    elif kind == "rising":
        entries = rng.poisson(MEAN / rise / 4, (4000, 40))
        counts, variances = (entries * (4 * rise) ** k for k in (1, 2))
    else:
        draw = {"random": lambda n: rng.exponential(2, n), "signed": lambda n: rng.normal(2, 2, n)}
        counts, variances = weighted(rng, draw[kind], MEAN / 2)
    fit = fit_decay(counts, variances=variances)
    assert fit.converged.mean() > 0.999
    assert_allclose(covered(fit, truth), 0.95, atol=0.013)
    assert np.mean(fit.p_value < 0.05) == pytest.approx(0.05, abs=0.015)


@pytest.mark.slow
def test_one_weight_for_all_only_changes_the_units(rng):
    counts = rng.poisson(MEAN / 30, (20, 40))
    assert (counts == 0).any()
    plain = fit_decay(counts)
    heavy = fit_decay(100 * counts, variances=100**2 * counts)
    assert_allclose(
        table(heavy.standard_errors) / table(plain.standard_errors) / [[100, 100, 1]], 1, 0.02
    )
    assert_allclose(heavy.deviance, plain.deviance, atol=1e-4)
    assert_allclose(heavy.p_value, plain.p_value, atol=1e-3)


@pytest.mark.slow
def test_least_squares_of_a_polynomial_is_the_linear_solution(rng):
    edges = np.sort(rng.uniform(-1, 1, (3, 32)))  # uneven, and its own for each
    x, sd = (edges[:, 1:] + edges[:, :-1]) / 2, rng.uniform(1, 2, 31)
    counts = rng.normal(0, sd, (3, 31))

    def series(p, x):
        return jnp.polyval(jnp.array(p["c"]), x)

    options = {"variances": sd**2, "criterion": "least-squares", "integrate": False}
    fit = vqc.fit(series, {"c": [0.0] * 9}, counts, edges, **options)
    design = np.vander(x[2], 9) * (np.diff(edges[2]) / sd)[:, None]
    best, squares = np.linalg.lstsq(design, counts[2] / sd)[:2]
    assert fit.names[:2] == ("c.0", "c.1")
    assert_allclose(table(fit[2].parameters), best, rtol=1e-6)
    assert_allclose(fit.covariance[2], np.linalg.inv(design.T @ design), rtol=1e-6)
    assert_allclose([fit.deviance[2], fit.degrees_of_freedom[2]], [squares[0], 22])


@pytest.mark.slow
def test_barwells_fit_is_one_use(rng):
    counts = rng.poisson(5000 * np.diff(ndtr((EDGES - 5) / 0.6)) + 10, (3, 40))

    def cumulative(p, x):
        return (
            p["total"]
            * (jax.scipy.special.ndtr((x - p["mean"]) / p["sd"]) + p["rho"] * x / 10)
            / (1 + p["rho"])
        )

    start = {"total": Fixed(counts.sum(1)), "mean": 4.5, "sd": Positive(1.0), "rho": Positive(0.2)}
    fit = vqc.fit(cumulative, start, counts, EDGES, criterion="barwell", integrate="cumulative")
    unadjusted = vqc.histograms.FitSettings(min_count=0)
    own = vqc.fit_histograms(counts, EDGES, False, settings=unadjusted)
    for name in ("mean", "sd", "rho"):
        assert_allclose(fit.parameters[name], getattr(own, name), rtol=1e-3)
        assert_allclose(fit.standard_errors[name], getattr(own, f"{name}_se"), rtol=0.02)


@pytest.mark.slow
def test_x_runs_along_the_first_of_two_axes():
    def ramp(p, x, y):
        return p[0] + p[1] * x * y**2

    x, y = np.array([0, 1, 3, 4.0]), np.linspace(0, 2, 6)
    counts = 7 * np.outer(np.diff(x), np.diff(y)) + 30 * np.outer(
        np.diff(x**2 / 2), np.diff(y**3 / 3)
    )
    counts[2] = np.nan
    fit = vqc.fit(
        ramp,
        (1.0, 1.0),
        counts,
        (x, y),
        fractional_counts=True,
        integrate=2,
        range=((0, 3), (-1, 9)),
    )
    assert_allclose(fit.parameters, (7, 30), rtol=1e-5)
    assert (fit.degrees_of_freedom, fit.expected_counts().shape) == (8, (3, 5))


@pytest.mark.slow
def test_masks_and_ranges_leave_bins_out(rng):
    counts = rng.poisson(20, (2, 3, 40)).astype(float)
    mask, low = rng.random(counts.shape) < 0.7, rng.uniform(0, 5, (2, 3))
    used = mask & (low[..., None] <= T) & (T <= 9)
    mean = np.mean(counts, -1, where=used)
    counts[~used] = np.nan
    given = vqc.fit(level, {"level": 1.0}, counts, EDGES, mask=mask, range=(low, 9))
    masked = vqc.fit(level, {"level": 1.0}, np.ma.masked_invalid(counts), EDGES)
    for fit in (given, masked):
        assert_allclose(fit.parameters["level"], 4 * mean, rtol=1e-4)
        assert_allclose(fit.standard_errors["level"], 4 * np.sqrt(mean / used.sum(-1)), rtol=0.01)
        assert_allclose(fit.degrees_of_freedom, used.sum(-1) - 1)
        assert fit[1, :2].expected_counts().shape == fit[..., 0].expected_counts().shape == (2, 40)


def test_priors_fixed_values_and_bounds(rng):
    counts = rng.poisson(MEAN, (3, 40))
    prior = Normal(np.array([1.4, 1.5, 1.6]), 0.02)
    start = {
        "floor": Fixed(np.array([50.0, 60, 70])),
        "height": Bounded(1000.0, 0, np.array([9e3, 1800, 9e3])),
        "lifetime": Positive(1.0, prior=prior),
    }
    fit = vqc.fit(decay, start, counts, EDGES, integrate=2)

    def cost(height, lifetime):
        return (
            poisson(decay_counts(70, height, lifetime), counts[2])
            + ((lifetime - 1.6) / 0.02) ** 2 / 2
        )

    peer = minuit(cost, [2000, 1.5])
    assert_allclose(table(fit[2].parameters), [70, *peer.values], rtol=1e-4)
    assert_allclose(table(fit[2].standard_errors), [0, *peer.errors], rtol=0.01)
    assert fit.deviance[2] == pytest.approx(2 * peer.fval, abs=1e-3)
    assert fit.degrees_of_freedom[2] == 40 + 1 - 2
    assert fit.p_value[2] == pytest.approx(chi2.sf(2 * peer.fval, 39), rel=0.1)
    assert fit.converged.all() and fit.parameters["height"][1] == 1800
    assert fit.at_bound["height"].tolist() == [False, True, False]


@pytest.mark.slow
def test_a_positive_parameter_that_wants_to_be_zero_is_at_its_bound():
    counts = np.where(T < 8, decay_counts(0, 2000, 1.5), 0).round()
    fit = fit_decay(counts, intervals=0.95)
    assert fit.converged and table(fit.at_bound).tolist() == [True, False, False]
    assert 0 < fit.parameters["floor"] == fit.interval_low["floor"] < 1e-300
    assert 0 < fit.standard_errors["floor"] < fit.interval_high["floor"] < 3


@pytest.mark.slow
def test_parameters_that_the_data_do_not_determine_are_flagged(rng):
    def redundant(p, t):
        return p["a"] * p["b"] * jnp.exp(-t / p["lifetime"])

    counts = rng.poisson(decay_counts(0, 2000, 1.5))
    start = {"a": 30.0, "b": 20.0, "lifetime": 1.0, "unused": 1.0}
    fit = vqc.fit(redundant, start, counts, EDGES, integrate=2)
    assert names(fit) == ["UNDETERMINED"]
    assert table(fit.undetermined).tolist() == [True, True, False, True]
    peer = minuit(lambda *p: poisson(decay_counts(0, *p), counts), [2000, 1.5])
    assert_allclose(table(fit.standard_errors), [np.inf, np.inf, peer.errors[1], np.inf], 0.02)


def test_each_fault_gets_its_status_and_leaves_the_rest_alone(rng):
    counts = np.tile(rng.poisson(MEAN).astype(float), (9, 1))
    counts[1], counts[2, 5], counts[3, 5], counts[4, 5] = 0, np.nan, np.inf, -1
    counts[8] = 10 + T.round()  # no decay at all
    floor, lifetime = np.full(9, 10.0), np.full(9, 3.0)
    floor[5], lifetime[6:8] = -500, (-1, 0)
    start = {"height": Positive(counts.max(1)), "lifetime": Positive(lifetime)}
    fit = fit_decay(counts, start | {"floor": Positive(floor, lower=-np.inf)})
    assert names(fit)[:8] == [
        *("CONVERGED", "EMPTY", "BAD_COUNTS", "BAD_COUNTS", "BAD_COUNTS"),
        *("NEGATIVE_SHAPE", "BAD_START", "NOT_FINITE"),
    ]
    assert not fit.converged[8] and np.isnan(table(fit.parameters)[1:8]).all()
    assert fit.deviance[0] == pytest.approx(fit_decay(counts[0]).deviance)
    assert "1 of 9: There are no data" in fit.message


@pytest.mark.slow
def test_a_shape_that_rules_counts_out():
    fit = vqc.fit(lambda p, x: p * (x < 5), 1.0, np.ones(40), EDGES)
    assert names(fit) == ["NEGATIVE_SHAPE"]


def joint_counts(rng):
    return rng.poisson([decay_counts(f, h, 1.5) for f, h in ((5, 100), (20, 300), (10, 50))])


@pytest.mark.slow
def test_a_shared_parameter_equals_minuits_joint_fit(rng):
    """The others are linear, and far from their bounds, so there is no bias to remove."""
    counts = joint_counts(rng)

    def cost(lifetime, *own):
        return sum(
            poisson(decay_counts(*own[2 * k : 2 * k + 2], lifetime), counts[k]) for k in range(3)
        )

    peer = minuit(cost, [1.5, 5, 100, 20, 300, 10, 50]).minos(cl=0.9)
    with_bad = np.vstack([counts, np.zeros(40), np.full(40, np.nan)])
    fit = fit_decay(with_bad, shared="lifetime", intervals=0.9)
    assert names(fit) == ["CONVERGED"] * 3 + ["EMPTY", "BAD_COUNTS"]
    own, ends = fit[1], np.array([(x.lower, x.upper) for x in peer.merrors.values()])[[3, 4, 0]]
    assert_allclose(table(own.parameters), np.array(peer.values)[[3, 4, 0]], rtol=1e-3)
    assert_allclose(own.covariance, np.array(peer.covariance)[np.ix_([3, 4, 0], [3, 4, 0])], 0.02)
    reach = table([table(own.interval_low), table(own.interval_high)]).T - table(own.parameters)
    assert_allclose(reach.T[2], ends[2], rtol=0.01)
    assert_allclose(reach.T[:2], ends[:2], rtol=0.06)  # its own ones' are approximate
    assert fit.degrees_of_freedom[:3].sum() == pytest.approx(120 - 7)


@pytest.mark.slow
@pytest.mark.optimised
def test_a_shared_parameter_of_many_and_one_that_the_others_make_up_for(rng):
    fit = fit_decay(rng.poisson(MEAN, (10_000, 40)), shared=["lifetime"])
    assert fit.converged.all()
    assert abs(fit.parameters["lifetime"][0] - 1.5) < 4 * fit.standard_errors["lifetime"][0] < 2e-3

    # With few counts, many floors are held at zero. That must not shorten the lifetime.
    counts = rng.poisson(decay_counts(0.1, 70, 1.5), (10_000, 40))
    fit = fit_decay(counts, shared=["lifetime"])
    assert fit.converged.all() and fit.at_bound["floor"].mean() > 0.3
    assert abs(fit.parameters["lifetime"][0] - 1.5) < 3 * fit.standard_errors["lifetime"][0] < 0.01
    start = {"gain": 2.0, "level": 5.0}
    fit = vqc.fit(
        lambda p, x: p["gain"] * p["level"],
        start,
        joint_counts(rng),
        EDGES,
        shared="gain",
        integrate=False,
    )
    assert names(fit) == ["UNDETERMINED"] * 3 and table(fit.undetermined).all()


@pytest.mark.slow
@pytest.mark.parametrize("shared", [(), "lifetime"])
def test_derivatives_equal_finite_differences(shared, rng):
    counts = np.vstack([joint_counts(rng), np.full(40, np.nan)])
    change = np.nan_to_num(counts) * rng.normal(size=counts.shape)

    def outcome(x):
        start = START | {
            "floor": Fixed(10 + x[0]),
            "height": Positive(90.0, prior=Normal(99 + x[1], 30)),
        }
        fit = vqc.fit(
            lambda p, t: decay(p, t + x[2]),
            *(start, counts + x[3] * change, EDGES * (1 + x[4])),
            shared=shared,
            tolerance=1e-5,
            integrate=2 if shared else True,
        )
        return fit.parameters["height"][0] + 50 * fit.parameters["lifetime"][1] + fit.deviance[2]

    both = jax.jit(jax.value_and_grad(outcome))
    expected = [(both(1e-5 * step)[0] - both(-1e-5 * step)[0]) / 2e-5 for step in np.eye(5)]
    assert_allclose(both(np.zeros(5))[1], expected, rtol=1e-4)


@pytest.mark.slow
def test_it_works_under_vmap_and_has_no_false_derivatives(rng):
    counts = rng.poisson(20, (3, 40)).astype(float)
    counts[2] = 0

    def outcome(counts):
        fit = vqc.fit(level, {"level": 1.0}, counts, EDGES)
        return jnp.stack([fit.parameters["level"], fit.standard_errors["level"]]), fit

    slopes, fit = jax.jit(jax.vmap(jax.jacfwd(outcome, has_aux=True)))(counts)
    assert_allclose(fit.parameters["level"][:2], 4 * counts[:2].mean(1), rtol=1e-4)
    assert names(fit) == ["CONVERGED", "CONVERGED", "EMPTY"]
    assert_allclose(slopes[:2, 0], 0.1, rtol=1e-3)
    assert np.isnan(slopes[:2, 1]).all()


@pytest.mark.slow
def test_a_start_that_all_but_rules_out_many_counts(rng):
    def edge(p, x):
        return p[0] * jax.scipy.special.erfc((x - p[1]) / p[2]) / 2

    counts = rng.poisson(125 * ndtr((5 - T) / 0.3 * np.sqrt(2)), (100, 40))
    fit = vqc.fit(edge, [Positive(100.0), 4.0, Positive(0.1)], counts, EDGES, integrate=False)
    assert fit.converged.mean() > 0.95 and fit.deviance[fit.converged].max() < 60
    assert_allclose(table(fit.parameters)[fit.converged].mean(0), [500, 5, 0.3], rtol=0.03)
