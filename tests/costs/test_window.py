import jax
import jax.numpy as jnp
import numpy as np
import pytest

import vqc
from vqc.costs.trajectory import states_at

N, STEPS = 4, 5


def linear(matrix, state):
    return matrix @ state


@pytest.fixture(scope="module")
def system():
    rng = np.random.default_rng(1)

    def spd(n):
        root = rng.normal(size=(n, n))
        return root @ root.T / n + 0.2 * np.eye(n)

    seen = {
        t: (rng.normal(size=m), rng.normal(size=(m, N)), spd(m))
        for t, m in [(0, 2), (2, 3), (5, 2)]
    }
    return rng.normal(size=(N, N)) / 2, rng.normal(size=N), spd(N), 0.3 * spd(N), seen


def kalman_smoother(M, mean, P, Q, seen):
    """Rauch, Tung and Striebel's: the means at each step, and the covariance at the first."""
    forecasts, analyses = [], []
    for t in range(STEPS + 1):
        if t:
            mean, P = M @ mean, M @ P @ M.T + Q
        forecasts.append((mean, P))
        if t in seen:
            y, H, R = seen[t]
            K = P @ H.T @ np.linalg.inv(H @ P @ H.T + R)
            mean, P = mean + K @ (y - H @ mean), P - K @ H @ P
        analyses.append((mean, P))
    means = [mean]
    for (a, A), (f, F) in zip(analyses[-2::-1], forecasts[:0:-1], strict=True):
        G = np.linalg.solve(F, M @ A).T
        means.insert(0, a + G @ (means[0] - f))
        P = A + G @ (P - F) @ G.T
    return np.array(means), P


def window_of(system, **options):
    M, *_, seen = system
    terms = {t: vqc.Observations(y, H, vqc.Dense(R)) for t, (y, H, R) in seen.items()}
    return vqc.Window(jax.tree_util.Partial(linear, M), terms, **options)


@pytest.mark.parametrize("weak, minimiser", [(False, vqc.LBFGS()), (True, vqc.CG())])
def test_4dvar_equals_a_kalman_smoother(system, weak, minimiser):
    M, mean, B, Q, seen = system
    window = window_of(system, model_error=vqc.Dense(Q) if weak else None)
    cost = vqc.Background(mean, vqc.Dense(B)) + window
    found = vqc.analyse(cost, minimiser)
    means, P = kalman_smoother(M, mean, B, Q * weak, seen)
    assert found.converged
    assert np.abs(np.array(window.trajectory(found.state, found.model_error)) - means).max() < 1e-8
    posterior = vqc.Posterior(cost, found.state, found.model_error)
    np.testing.assert_allclose(posterior.covariance(), P, atol=1e-8)
    np.testing.assert_allclose(
        found.observations["observations@2"].oma, seen[2][0] - seen[2][1] @ means[2], atol=1e-8
    )
    if weak:
        errors = means[1:] - means[:-1] @ M.T
        assert found.terms["model_error"] == pytest.approx(
            np.sum(errors.T * np.linalg.solve(Q, errors.T)) / 2
        )


@pytest.mark.slow
def test_3dvar_and_fgat_do_not_carry_the_increment():
    def double(x):
        return 2 * x

    seen = {2: vqc.Observations([10.0], None, vqc.Diagonal(1.0))}
    background = vqc.Background([1.0], vqc.Diagonal(1.0))
    assert vqc.analyse(background + vqc.Window(None, seen)).state == pytest.approx(1 + 9 / 2)
    fgat = vqc.Window(double, seen, first_guess=[1.0])
    assert vqc.analyse(background + fgat).state == pytest.approx(1 + 6 / 2)


def test_rows_at_irregular_times_with_gaps_and_between_steps():
    rows = vqc.Observations([[1.0, np.nan], [0.0, 0.0], [5.0, 1.0]], None, vqc.Diagonal(1.0))
    window = vqc.Window(lambda x: x + 1, [([0, 1.5, 7], rows)])
    assert jax.jit(window)(np.zeros(2)) == pytest.approx((1 + 2 * 1.5**2 + 2**2 + 6**2) / 2)


@pytest.mark.slow
def test_a_gross_error_in_a_window_is_rejected_beside_a_plain_term():
    penalty = vqc.GrossError(0.05, 0.01)
    rows = vqc.Observations([1.1, 30.0, 2.9], None, vqc.Diagonal(0.04), penalty)
    cost = vqc.Background([0.0], vqc.Diagonal(1.0)) + vqc.Window(
        lambda x: x + 1, [([1, 2, 3], rows)]
    )
    found = vqc.analyse(cost + vqc.Observations([0.0], None, vqc.Diagonal(1.0), name="now"))
    assert list(found.observations["observations"].p_gross > 0.5) == [False, True, False]
    assert found.state == pytest.approx(0, abs=1e-6)


@pytest.mark.slow
def test_a_parameter_and_a_bias_are_found_with_the_state():
    true = vqc.models.Lorenz96(8, forcing=8.0)
    start = np.random.default_rng(0).normal(2, 3, 8)
    y = vqc.models.free_run(true, start, 6) + 0.5
    rows = vqc.Observations(y, lambda s: s["state"] + s["bias"], vqc.Diagonal(1e-8))
    guess = {"state": start + 0.2, "forcing": 7.0, "bias": 0.0}
    cost = vqc.Background(guess, dict.fromkeys(guess, vqc.Diagonal(1.0)))
    found = vqc.analyse(
        cost + vqc.Window(vqc.models.Augmented(true), [(range(1, 7), rows)]), vqc.CG()
    )
    assert (found.state["forcing"], found.state["bias"]) == pytest.approx((8.0, 0.5), abs=1e-4)


def test_checkpointing_keeps_the_gradient_and_bounds_the_memory():
    def gradient(checkpoint):
        def cost(x):
            return jnp.sum(states_at(jnp.sin, x, [37, 900], checkpoint=checkpoint))

        return jax.jit(jax.grad(cost)).lower(x).compile()

    x = np.linspace(0.1, 1, 1000)
    stored, recomputed = gradient(False), gradient(True)
    states = [x]
    for _ in range(899):
        states.append(np.sin(states[-1]))
    slopes = np.cumprod(np.cos(states), axis=0)
    for each in (stored, recomputed):
        np.testing.assert_allclose(each(x), slopes[36] + slopes[899], rtol=1e-10)
    assert recomputed.memory_analysis().temp_size_in_bytes < 100 * x.nbytes
    assert stored.memory_analysis().temp_size_in_bytes > 800 * x.nbytes


ONE = vqc.Observations([1.0], None, vqc.Diagonal(1.0))


@pytest.mark.parametrize(
    "make, message",
    [
        (lambda: vqc.Window(jnp.sin, ONE), "by step"),
        (lambda: vqc.Window(jnp.sin, {-1: ONE}), "from 0"),
        (lambda: vqc.Window(jnp.sin, [([1, 2], ONE)]), "2 times"),
        (lambda: vqc.Window(vqc.models.Lorenz96, {1: ONE}), "must be a function"),
        (lambda: vqc.Window(None, {1: ONE}, model_error=vqc.Diagonal(1.0)), "needs a model"),
        (lambda: vqc.Window(lambda x: x[0], {1: ONE})(jnp.ones(1)), r"\(1,\) into \(\)"),
        (lambda: vqc.Background({"x": 1.0}, {"y": vqc.Diagonal(1.0)}), "same keys"),
    ],
)
def test_bad_windows_are_named(make, message):
    with pytest.raises(vqc.InputError, match=message):
        make()


def test_the_taylor_test_tells_a_wrong_adjoint():
    @jax.custom_vjp
    def cube(x):
        return x**3

    cube.defvjp(lambda x: (x**3, x), lambda x, g: (3.01 * x**2 * g,))
    right = vqc.check_gradient(vqc.models.Lorenz63(), [1.0, 2.0, 20.0])
    assert right.passed
    assert right.mismatch[2] / right.mismatch[3] == pytest.approx(10, rel=0.01)
    assert not vqc.check_gradient(cube, [1.0, 2.0])
    assert not vqc.check_gradient(jnp.round, [0.5, 2.2])
    assert "not finite" in vqc.check_gradient(jnp.sqrt, [0.0, 1.0]).message
    assert vqc.check_gradient(jnp.zeros_like, [1.0, 2.0])
