"""A localised ensemble covariance, against the sample's times Gaspari and Cohn's function."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import sqrtm

import vqc
from tests.analysis.test_localisation import apart
from vqc.kernels import GaspariCohn


def correlation(localisation, state):
    """Two members that are ±√½ everywhere have a covariance of 1, which leaves the localisation."""
    members = jax.tree.map(lambda x: np.multiply.outer([0.5**0.5, -(0.5**0.5)], x * 0 + 1), state)
    return vqc.Ensemble(members, localisation)


def function_of(distances):
    return np.asarray(jax.jit(GaspariCohn(1.0).correlation)(distances))


@jax.jit
def by_root(covariance):
    root = jax.vmap(covariance.multiply_sqrt)(jnp.eye(covariance.control_size))
    return root.T @ root


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["ring", "channel", "line", "scattered"])
def test_fields_and_a_parameter_share_one_localisation(rng, kind):
    shape, period = {"ring": ((12,), 12), "channel": ((3, 8), (np.inf, 8))}.get(
        kind, ((700,), np.inf)
    )
    points = np.indices(shape).reshape(len(shape), -1).T
    local = vqc.Localisation(1.7, shape, period=period)
    if kind == "scattered":
        shape, period, points = (20,), 9, rng.uniform(0, 9, (20, 2))
        local = vqc.Localisation(1.7, coordinates=points, period=period)
    state = {"h": np.zeros(shape), "p": np.zeros(()), "u": np.zeros((*shape, 2))}
    found = by_root(jax.jit(lambda local: correlation(local, state))(local))
    sites, count = function_of(apart(points, points, period) / 1.7), len(points)
    rows = np.vstack(
        [np.eye(count), np.ones(count) / sites.sum() ** 0.5, np.eye(count).repeat(2, 0)]
    )
    np.testing.assert_allclose(found, rows @ sites @ rows.T, atol=1e-7)


def test_any_length_round_a_ring_gives_a_correlation():
    def both(length):
        grid = vqc.Localisation(length, 12)
        points = vqc.Localisation(length, coordinates=np.arange(12), period=12)
        return [by_root(correlation(local, np.zeros(12))) for local in (grid, points)]

    with_slopes = jax.jit(lambda length: jax.jvp(both, (length,), (1.0,)))

    def matrices(length):
        return np.array(with_slopes(length)[0])

    for length in (4.0, 9.0, 1e6):
        grid, points = matrices(length)
        np.testing.assert_allclose(grid, points, atol=1e-7)
        np.testing.assert_allclose(np.diag(grid), 1)
    np.testing.assert_allclose(grid, 1, atol=1e-9)
    slopes = with_slopes(4.0)[1]
    for slope, up, down in zip(slopes, matrices(4.0001), matrices(3.9999), strict=True):
        np.testing.assert_allclose(slope, (up - down) / 2e-4, atol=1e-6)


def test_many_scattered_sites_have_nearly_that_function(rng):
    points = rng.uniform(0, 1, (2100, 2)) ** [1, 1.5] * 40
    local = vqc.Localisation(4.0, coordinates=points)
    columns = jax.jit(lambda x: jax.vmap(correlation(x, points[:, 0]).multiply)(np.eye(20, 2100)))
    found, distances = np.asarray(columns(local)), apart(points[:20], points)
    np.testing.assert_allclose(np.diag(found), 1)
    assert not found[distances >= 8].any()
    assert np.std((found - function_of(distances / 4))[distances < 8]) < 0.05


def test_fields_may_have_their_own_lengths_or_their_own_sites():
    wide, narrow = (function_of(apart(*[np.arange(8)[:, None]] * 2, 8) / x) for x in (2, 1))
    own = {"h": vqc.Localisation(2.0, 8), "u": vqc.Dense(narrow), "p": None}
    state = {"h": np.zeros(8), "u": np.zeros(8), "p": np.zeros(())}
    found = jax.jit(lambda: correlation(own, state).dense())()
    np.testing.assert_allclose(found[:8, 9:], sqrtm(wide) @ sqrtm(narrow), atol=1e-7)

    staggered, points = (np.zeros(3), np.zeros(4)), np.r_[0.5:3, 0:4][:, None]
    found = jax.jit(
        lambda: correlation(vqc.Localisation(2.0, coordinates=points), staggered).dense()
    )()
    np.testing.assert_allclose(found, function_of(apart(points, points) / 2), atol=1e-9)
    with pytest.raises(vqc.InputError, match="3 and 4 sites"):
        correlation((vqc.Dense(np.eye(3)), vqc.Dense(np.eye(4))), staggered)


@pytest.mark.slow
def test_a_hybrid_keeps_the_balance_at_an_observed_point():
    B = vqc.Dense(np.kron([[1, 0.9], [0.9, 1]], np.eye(8)))
    C = vqc.Spectral(GaspariCohn(2.0), 8, periodic=True)

    def increment(localisation):
        hybrid = vqc.Hybrid(20, 1.0, localisation)
        scheme = vqc.Cycling(lambda x: x, B, vqc.Diagonal(1.0), [3], hybrid=hybrid)
        return scheme.run({"h": np.zeros(8), "u": np.zeros(8)}, [[2.0]]).analysis["u"][0]

    matrix = np.asarray(by_root(C))
    expected = np.asarray(increment(None)) * matrix[3]
    np.testing.assert_allclose(increment(vqc.Localisation(2.0, 8)), expected, atol=1e-6)
    state = {"h": np.zeros(8), "u": np.zeros(8)}
    for localisation in (C, {"h": C, "u": C}):
        found = jax.jit(lambda local: by_root(correlation(local, state)))(localisation)
        np.testing.assert_allclose(np.asarray(found)[:8, 8:], matrix, atol=1e-9)


def test_members_may_be_any_state_or_a_list_of_states(rng):
    rows = rng.normal(size=(5, 3))
    named = {"a": rows[:, 0], "b": None, "c": rows[:, 1:]}
    listed = [{"a": row[0], "c": row[1:]} for row in rows]
    for members in (named, listed, (rows[:, :2], rows[:, 2]), list(rows), rows.tolist()):
        np.testing.assert_allclose(vqc.Ensemble(members).dense(), np.cov(rows.T))
    with pytest.raises(vqc.InputError, match="a row for each member"):
        vqc.Ensemble({"a": rows, "b": rows.T})
    with pytest.raises(vqc.InputError, match=r"must be a vqc\.Localisation"):
        vqc.Ensemble(rows, 2.0)
