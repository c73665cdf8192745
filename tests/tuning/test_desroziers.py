import jax
import numpy as np
import pytest

import vqc
from tests.problems import gaussian_draws

DISTANCE = np.abs(np.subtract.outer(np.arange(8), np.arange(8)))
R, HBHT = 0.7**DISTANCE, 0.5 * 0.3**DISTANCE


def departures(rng, count, assumed=R):
    omb = gaussian_draws(rng, R + HBHT, count)
    return omb, omb @ np.linalg.solve(assumed + HBHT, assumed)


def test_the_true_matrices_are_recovered_within_the_sampling_error(rng):
    found = []
    for _ in range(200):
        omb, oma = departures(rng, 1000)
        found.append(vqc.desroziers(np.where(rng.random(omb.shape) < 0.2, np.nan, omb), oma))
    errors = np.array([(each.covariance - R) / each.standard_error for each in found])
    np.testing.assert_allclose(errors.std(axis=0), 1, atol=0.2)
    total = sum(found)
    assert np.abs((total.covariance - R) / total.standard_error).max() < 4
    np.testing.assert_allclose(total.background_covariance, HBHT, atol=0.015)


def test_pieces_add_up_pair_by_pair_without_cancellation(rng):
    omb, oma = departures(rng, 300)
    omb[rng.random(omb.shape) < 0.3] = np.nan
    omb[:100, 0] = np.nan
    pieces = zip(np.split(omb + 1e8, 3), np.split(oma - 1e8, 3), strict=True)
    total = sum(vqc.desroziers(*piece) for piece in pieces)
    for i, j in np.ndindex(8, 8):
        both = np.isfinite(omb[:, i] + omb[:, j])
        expected = np.cov(oma[both, i], omb[both, j], bias=True)[0, 1]
        assert (total.counts[i, j], total.raw[i, j]) == pytest.approx(
            (both.sum(), expected), abs=1e-7
        )
    np.testing.assert_allclose(jax.jit(vqc.desroziers)(omb, oma).raw, total.raw, atol=1e-7)


def test_iterating_from_a_diagonal_moves_toward_the_truth(rng):
    steps = vqc.tuning.iterate_desroziers(
        lambda r: departures(rng, 100_000, r), 4 * np.eye(8), 4, condition=None
    )
    errors = [np.linalg.norm(step.covariance - R) for step in steps]
    assert errors == sorted(errors, reverse=True) and errors[-1] < 0.1 * errors[0]


def test_gross_errors_are_screened_and_doubts_reported(rng):
    omb, oma = departures(rng, 5000)
    omb[:50, 1] = oma[:50, 1] = 100
    oma[:, 2] *= -1
    omb[10:, 3] = np.nan
    found = vqc.desroziers(omb, oma, screen=5)
    assert found.screened[1] == 50 and found.sd[1] == pytest.approx(1, abs=0.05)
    assert list(np.flatnonzero(found.negative_variances)) == [2] and np.isnan(found.sd[2])
    assert list(np.flatnonzero(found.thin_pairs[0])) == [3]
