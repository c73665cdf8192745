"""The default inflation, on variables that are seldom or never observed."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import vqc

TIMES, UNIT = 1200, vqc.Diagonal(1.0)
TURN = np.array([[1.0, 1.0], [-1.0, 1.0]]) / 2**0.5
MEMORY, NOISE = np.diag([0.9, 1.0]), np.diag([0.2, 1e-6])
# The model, Q, H, and the steps between observations by its second row.
LINEAR = {
    "never": (MEMORY, NOISE, np.eye(2), TIMES + 1),
    "seldom": (MEMORY, NOISE, np.eye(2), 250),
    "weakly": (MEMORY, NOISE, np.diag([1, 0.04]), 1),
    "a bias": (MEMORY, NOISE, np.ones((2, 2)), 1),
    "a forcing": (np.array([[0.9, 0.1], [0, 1]]), NOISE, np.eye(2), TIMES + 1),
    "a combination": (TURN @ MEMORY @ TURN.T, TURN @ NOISE @ TURN.T, TURN.T, TIMES + 1),
}


@pytest.mark.slow
@pytest.mark.parametrize("case", LINEAR)
@pytest.mark.parametrize("method, steps", [("etkf", 10), ("ienks", 1), ("ekf", 1)])
def test_on_a_linear_model_it_keeps_near_the_kalman_filter(method, steps, case, rng):
    """Ten steps have too many model errors for the members to span."""
    M, Q, H, every = LINEAR[case]
    x, P, y = rng.normal(size=2), np.eye(2), np.full((TIMES, 2), np.nan)
    for time in range(TIMES):
        for noise in rng.normal(size=(steps, 2)) @ np.linalg.cholesky(Q).T:
            x, P = M @ x + noise, M @ P @ M.T + Q
        seen = H[: 1 + (time % every == every - 1)]
        y[time, : len(seen)] = rng.normal(seen @ x)
        P = np.linalg.inv(np.linalg.inv(P) + seen.T @ seen)
    step = jax.tree_util.Partial(jnp.matmul, M)
    scheme = vqc.EnsembleCycling(
        step, UNIT, UNIT, H, model_error=vqc.Dense(Q), method=method, interval=steps
    )
    sds = scheme.run(np.zeros(2), y).analysis_sd
    ratios = np.median(sds[-20:], axis=0) / np.sqrt(np.diag(P))
    assert np.all((ratios > 0.9) & (ratios < 1.2))


def with_passengers(state):
    return state | {"x": vqc.models.Lorenz96(forcing=state["forcing"])(state["x"])}


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.parametrize("members, length, noise", [(26, None, 0), (10, 7.0, 0.02)])
def test_beside_chaos_a_constant_neither_blows_up_nor_collapses(members, length, noise):
    model, Q, none = vqc.models.Lorenz96(), vqc.Diagonal(noise), vqc.Diagonal(0.0)
    start = vqc.models.free_run(model, model.start(jax.random.key(0)), 1, 500)[0]
    twin = vqc.models.simulate(jax.random.key(1), model, start, UNIT, times=TIMES, model_error=Q)
    local = length and vqc.Localisation(length, 40)
    scheme = vqc.EnsembleCycling(
        *(with_passengers, vqc.Diagonal(0.1), UNIT, lambda state: state["x"]),
        method="etkf",
        members=members,
        localisation=local,
        model_error={"x": Q, "forcing": none, "unseen": none} if noise else None,
    )
    guess = {"x": start, "forcing": 7.7, "unseen": jnp.zeros(40)}
    cycles = scheme.run(guess, twin.observations)
    unseen = cycles.analysis_sd["unseen"]
    assert np.all(unseen < 1.6 * 0.1**0.5)  # the first members' sds vary by that much
    assert 0.5 < unseen[-1].mean() / 0.1**0.5 < 1.05
    pulls = (cycles.analysis["forcing"] - 8) / cycles.analysis_sd["forcing"]
    assert np.sqrt(np.mean(pulls[200:] ** 2)) < 2.5
    assert cycles.rmse({"x": twin.truth}, 200) < (0.47 if noise else 0.25)


def test_one_analysis_does_not_widen_what_it_does_not_see():
    members = np.array([[-1.0, 1.0], [0.0, -2.0], [1.0, 1.0]])  # uncorrelated
    cost = vqc.Background(np.zeros(2), vqc.Ensemble(members)) + vqc.Observations([6.0], [0], UNIT)
    analysed = vqc.analyse(cost, vqc.EnsembleTransform()).members
    assert analysed[:, 0].var(ddof=1) > 0.55  # 0.5 with no inflation
    np.testing.assert_allclose(analysed[:, 1], members[:, 1], atol=1e-9)


def test_inflation_does_not_explain_a_misfit_away():
    background = vqc.Background([0.0], vqc.Ensemble([[-1.0], [0.0], [1.0]]))
    cost = background + vqc.Observations([30.0], None, UNIT)
    assert "far above" in str(vqc.analyse(cost, vqc.EnsembleTransform()))


@pytest.mark.slow
def test_a_hybrid_does_not_inflate_what_is_not_observed(rng):
    scheme = vqc.Cycling(lambda x: x @ MEMORY, UNIT, UNIT, [0], hybrid=vqc.Hybrid())
    spread = scheme.run(np.zeros(2), rng.normal(size=(200, 1))).spread
    assert spread.max() < 1.2  # the default of 1.05 would make it 10,000
