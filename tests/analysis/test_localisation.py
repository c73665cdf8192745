"""Local analyses, against one Kalman update for each site."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import vqc


def one_by_one(members, seen, values, distances, length):
    """The mean and the variance at each site, with R = ½ I over the weights."""
    r = distances / length  # in Gaspari and Cohn's (1999) equation 4.10
    near = np.polyval([-1 / 4, 1 / 2, 5 / 8, -5 / 3, 0, 1], r)
    far = np.polyval([1 / 12, -1 / 2, 5 / 8, 5 / 3, -5, 4], r) - 2 / (3 * np.maximum(r, 1))
    weights = np.select([r <= 1, r < 2], [near, far])
    X, Y = (x - x.mean(axis=0) for x in (members, seen))
    found = []
    for site, own in enumerate(2 * weights):
        covariance = np.linalg.inv((len(X) - 1) * np.eye(len(X)) + Y * own @ Y.T)
        w = covariance @ (Y * own) @ (values - seen.mean(axis=0))
        found.append(
            (members[:, site].mean() + w @ X[:, site], X[:, site] @ covariance @ X[:, site])
        )
    return np.transpose(found)


def analysed(members, values, operator, localisation, **options):
    flat = members.reshape(len(members), -1)
    cost = vqc.Background(members.mean(axis=0), vqc.Ensemble(flat))
    cost += vqc.Observations(values, operator, vqc.Diagonal(0.5), **options)
    return vqc.analyse(cost, vqc.EnsembleTransform(1.0, localisation))


def apart(points, places, period=np.inf):
    gaps = np.abs(points[:, None] - places[None])
    return np.linalg.norm(np.minimum(gaps, np.asarray(period) - gaps), axis=-1)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["ring", "long ring", "channel", "scattered", "sphere"])
def test_each_geometry(rng, kind):
    shape, period, length = {
        "ring": ((30,), 30, 3.0),
        "long ring": ((700,), 700, 3.0),
        "channel": ((20, 40), (np.inf, 40), 1.2),
    }.get(kind, ((900,), np.inf, 2.0))
    points = np.indices(shape).reshape(len(shape), -1).T
    localisation = vqc.Localisation(length, shape, period=period)
    if kind in ("scattered", "sphere"):
        points = rng.uniform(0, 60, (900, 2))
        points = (
            np.asarray(vqc.kernels.on_sphere(*(points * [0.8, 6]).T, 40.0))
            if kind == "sphere"
            else points
        )
        localisation = vqc.Localisation(length, coordinates=points)
    assert (localisation.sites.neighbours is None) == (kind == "ring")
    members, observed = rng.normal(size=(6, len(points))), rng.permutation(len(points))[::3]
    values = rng.normal(size=len(observed))
    found = analysed(members.reshape(6, *shape), values, observed, localisation)
    distances = apart(points, points[observed], period)
    mean, variance = one_by_one(members, members[:, observed], values, distances, length)
    found = jax.device_get(found)
    np.testing.assert_allclose(found.state.ravel(), mean, atol=1e-9)
    np.testing.assert_allclose(found.members.var(axis=0, ddof=1).ravel(), variance, atol=1e-9)


PLACES = np.array([0, 7, 8, 19, 29])
OPERATORS = {
    "a centred difference": lambda x: jnp.roll(x, -1)[PLACES] - jnp.roll(x, 1)[PLACES],
    "a mean of three": lambda x: sum(jnp.roll(x, k) for k in (-1, 0, 1))[PLACES] / 3,
    "flat at the mean": lambda x: jnp.maximum(x[PLACES] - 0.7, 0),
}


@pytest.mark.parametrize("name", OPERATORS)
def test_an_observation_is_placed_where_its_operator_looks(rng, name):
    members, values = rng.normal(size=(8, 30)), rng.normal(size=5)
    cost = vqc.Background(members.mean(axis=0), vqc.Ensemble(members))
    cost += vqc.Observations(values, OPERATORS[name], vqc.Diagonal(0.5))
    method = vqc.EnsembleTransform(1.0, vqc.Localisation(2.0, 30), max_iterations=1)
    distances = apart(np.arange(30)[:, None], PLACES[:, None], 30)
    seen = np.asarray(jax.jit(jax.vmap(OPERATORS[name]))(members))
    expected = one_by_one(members, seen, values, distances, 2.0)[0]
    np.testing.assert_allclose(vqc.analyse(cost, method).state, expected, atol=1e-9)


@pytest.mark.slow
def test_an_observation_with_no_place_is_refused(rng):
    def run(operator):
        errors, ring = (vqc.Diagonal(1.0), vqc.Diagonal(1.0)), vqc.Localisation(2.0, 12)
        cycling = vqc.EnsembleCycling(
            lambda x: x, *errors, operator, method="etkf", localisation=ring
        )
        return cycling.run(np.zeros(12), rng.normal(size=(2, 12)))

    assert "At step 1, an observation cannot be localised" in run(jnp.sign).message
    with pytest.raises(vqc.InputError, match="cannot be localised"):
        analysed(rng.normal(size=(6, 12)), np.ones(12), jnp.sign, vqc.Localisation(2.0, 12))


@pytest.mark.slow
@pytest.mark.parametrize("operator", [lambda x: x["u"].mean()[None], lambda x: x["p"][None]])
def test_an_observation_of_the_whole_or_of_a_parameter_reaches_every_site(rng, operator):
    members = rng.normal(size=(8, 31))
    cost = vqc.Background({"p": 0.0, "u": np.zeros(30)}, vqc.Ensemble(members))
    cost += vqc.Observations([1.0], operator, vqc.Diagonal(0.1))
    local = vqc.analyse(cost, vqc.EnsembleTransform(1.0, vqc.Localisation(2.0, 30))).state
    seen = np.concatenate([operator({"p": row[0], "u": row[1:]}) for row in members])
    covariances = np.cov(seen, members.T)[0]
    expected = covariances[1:] / (covariances[0] + 0.1)
    np.testing.assert_allclose(np.append(local["p"], local["u"]), expected, atol=1e-7)


sampled = jax.jit(lambda covariance: covariance.sample(jax.random.key(0), 41))


def carried(rng, factor, follow_flow=True):
    """The error in a field that moves 12 points, beside one that stays and has other units."""
    waves = vqc.Spectral(vqc.kernels.Gaussian(3.0), 60, periodic=True)
    draws = np.asarray(sampled(waves))
    truth, members = draws[0], np.hstack([draws[1:21], factor * draws[21:]])
    values = np.roll(truth, 12) + 0.1 * rng.normal(size=60)
    window = vqc.Window(
        lambda x: {"u": jnp.roll(x["u"], 3), "z": x["z"]},
        {4: vqc.Observations(values, lambda x: x["u"], vqc.Diagonal(0.01))},
    )
    cost = vqc.Background({"u": np.zeros(60), "z": np.zeros(60)}, vqc.Ensemble(members)) + window
    local = vqc.Localisation(4.0, 60, follow_flow=follow_flow)
    return np.std(vqc.analyse(cost, vqc.EnsembleTransform(1.0, local)).state["u"] - truth)


@pytest.mark.slow
def test_each_field_has_its_own_flow_whatever_its_units(rng):
    assert carried(rng, 1e-3) < 0.1 and carried(rng, 1e3) < 0.1


def test_misplaced_local_analyses_do_not_run_away(rng):
    assert carried(rng, 1.0, follow_flow=False) < 3


@pytest.mark.optimised
@pytest.mark.slow
def test_localisation_follows_the_flow():
    """What is observed was 8 points upstream at the window's start, beyond the weights' reach."""
    model = vqc.models.AdvectionDiffusion(64, diffusivity=0.0)
    B, R = vqc.Spectral(vqc.kernels.Gaussian(2.0), 64, periodic=True), vqc.Diagonal(0.1)
    start = B.sample(jax.random.key(0))
    twin = vqc.models.simulate(jax.random.key(1), model, start, R, times=3, interval=8)

    def error(follow_flow):
        local = vqc.Localisation(2.5, 64, follow_flow=follow_flow)
        cycling = vqc.EnsembleCycling(
            model, B, R, interval=8, members=10, localisation=local, max_iterations=1
        )
        return np.std((cycling.run(0 * start, twin.observations).analysis - twin.truth)[-1])

    assert error(True) < 0.2 and error(False) > 0.7


@pytest.mark.optimised
@pytest.mark.slow
def test_a_parameter_is_estimated_by_all_the_sites_together():
    model, R = vqc.models.Lorenz96(), vqc.Diagonal(1.0)
    start = vqc.models.free_run(model, model.start(jax.random.key(0)), 1, 300)[0]
    twin = vqc.models.simulate(jax.random.key(1), model, start, R, times=400)
    cycling = vqc.EnsembleCycling(
        vqc.models.Augmented(model),
        {"state": vqc.Diagonal(0.1), "forcing": vqc.Diagonal(1.0)},
        R,
        lambda x: x["state"],
        method="etkf",
        members=12,
        localisation=vqc.Localisation(7.3, 40),
    )
    truth = {"state": twin.truth, "forcing": None}
    cycles = cycling.run({"state": start, "forcing": 7.0}, twin.observations, truth=truth)
    assert cycles.analysis["forcing"][-1] == pytest.approx(8, abs=0.2)
    assert cycles.ranks.shape == (400, 13) and np.all(cycles.ranks.sum(axis=1) == 40)


@pytest.mark.slow
def test_the_local_evidence_nears_the_joint_one_and_has_a_gradient(rng):
    members, y = 0.2 * rng.normal(size=(8, 12)), rng.normal(size=(1, 12))

    def evidence(length):
        local = vqc.Localisation(length, 12)
        options = {"method": "etkf", "inflation": 1.0, "localisation": local}
        cycling = vqc.EnsembleCycling(
            lambda x: x, vqc.Ensemble(members), vqc.Diagonal(1.0), **options
        )
        return vqc.log_evidence(cycling.run(np.zeros(12), y, posterior=True))

    covariance = np.cov(members.T) + np.eye(12)
    joint = stats.multivariate_normal.logpdf(y[0], cov=covariance)
    alone = stats.norm.logpdf(y[0], scale=np.diag(covariance) ** 0.5).sum()
    assert evidence(0.1) == pytest.approx(alone, abs=1e-9)
    assert abs(evidence(1e3) - joint) < abs(alone - joint) / 4
    slope = (evidence(3.0 + 1e-5) - evidence(3.0 - 1e-5)) / 2e-5
    assert jax.jit(jax.grad(evidence))(3.0) == pytest.approx(float(slope), rel=1e-5)


@pytest.mark.parametrize(
    "make, message",
    [
        (lambda: vqc.Localisation(1.0), "shape or the sites' coordinates"),
        (lambda: vqc.Localisation(-1.0, 9), "must be positive"),
        (lambda: vqc.Localisation(1.0, coordinates=[0, np.nan]), "must be finite"),
        (lambda: vqc.Localisation(1.0, coordinates=[0, 5], period=3), "more than the period"),
        (lambda: vqc.Localisation(1.0, 5000).with_length_scale(2.0), "needs `longest`"),
        (lambda: vqc.Localisation(1.0, coordinates=np.arange(9000).reshape(-1, 3)), "same units"),
        (lambda: jax.grad(lambda x: vqc.Localisation(x, 5000).length_scale)(1.0), "before tracing"),
    ],
)
def test_bad_localisations_are_named(make, message):
    with pytest.raises(vqc.InputError, match=message):
        make()
