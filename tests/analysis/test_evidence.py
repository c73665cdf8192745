from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, stats

import vqc
from tests.problems import kalman_filter

N = 3


@pytest.fixture(scope="module")
def linear():
    """A model, and observations with gaps: in time, and within one time."""
    rng = np.random.default_rng(3)
    seen = {
        t: (rng.normal(size=m), rng.normal(size=(m, N)))
        for t, m in [(0, 2), (1, 3), (4, 1), (9, 2)]
    }
    seen[1][0][1] = np.nan
    return rng.normal(size=(N, N)) / 2, seen


def statistics(p, M, seen):
    def correlated(n):
        return 0.4 + 0.6 * jnp.eye(n)

    errors = {t: (y, H, p[2] * correlated(len(y))) for t, (y, H) in seen.items()}
    return p[3] * M, p[4] * jnp.ones(N), p[0] * correlated(N), p[1] * correlated(N), errors


def cost_of(M, mean, B, Q, seen, **options):
    terms = {t: vqc.Observations(y, H, vqc.Dense(R)) for t, (y, H, R) in seen.items()}
    errors = None if Q is None else vqc.Dense(Q)
    window = vqc.Window(lambda x: M @ x, terms, model_error=errors, **options)
    return vqc.Background(mean, vqc.Dense(B)) + window


@pytest.mark.parametrize(
    "weak, method", [(True, "auto"), pytest.param(False, "dense", marks=pytest.mark.slow)]
)
def test_the_evidence_and_its_gradient_are_a_kalman_filters(linear, weak, method):
    def ours(p):
        M, mean, B, Q, seen = statistics(p, *linear)
        return vqc.log_evidence(cost_of(M, mean, B, Q if weak else None, seen), method=method)

    def kalman(p):
        M, mean, B, Q, seen = statistics(p, *linear)
        return kalman_filter(M, mean, B, Q * weak, seen).log_evidence

    p = jnp.array([1.5, 0.3, 0.5, 1.1, 0.2])
    found, expected = (jax.jit(jax.value_and_grad(f))(p) for f in (ours, kalman))
    np.testing.assert_allclose(found[0], expected[0], atol=1e-9)
    np.testing.assert_allclose(found[1], expected[1], atol=1e-9)


@pytest.mark.slow
def test_a_long_random_walk_from_a_vague_start(rng):
    y = np.cumsum(rng.normal(size=3000)) + rng.normal(size=3000)
    rows = vqc.Observations(y, None, vqc.Diagonal(1.0))
    window = vqc.Window(lambda x: x, [(range(3000), rows)], model_error=vqc.Diagonal(1.0))
    mean, variance, expected = 0.0, 1e8, 0.0
    for value in y:
        expected += stats.norm.logpdf(value, mean, (variance + 1) ** 0.5)
        mean, variance = (mean + variance * value) / (variance + 1), variance / (variance + 1) + 1
    found = vqc.log_evidence(vqc.Background([0.0], vqc.Diagonal(1e8)) + window)
    assert found == pytest.approx(expected, abs=1e-6)


@pytest.mark.slow
def test_a_nonlinear_window_has_laplaces_value_and_its_slope():
    """Errors last for two steps, and the window ends within the third."""
    times, y = (1, 2, 5), np.array([[1.1, 0.3], [0.4, np.nan], [-0.6, 0.9]])

    def step(x, t, rate):
        return x + rate * jnp.array([x[1], -jnp.sin(x[0] + t / 9)])

    def cost(rate):
        rows = vqc.Observations(y, lambda x: x + x**2 / 9, vqc.Diagonal(0.09), vqc.StudentT(5.0))
        model = jax.tree_util.Partial(step, rate=rate)
        options = {"model_error": vqc.Diagonal(0.04), "error_interval": 2, "first_step": 3}
        window = vqc.Window(model, [(times, rows)], **options)
        return vqc.Background([1.0, 0.0], vqc.Diagonal(0.25)) + window

    def joint(z, rate):
        total = -jax.scipy.stats.norm.logpdf(
            z, jnp.eye(8)[0], jnp.array([0.5] * 2 + [0.2] * 6)
        ).sum()
        x = z[:2]
        for t in range(5):
            x = step(x, t + 3, rate) + z[2:].reshape(3, 2)[t // 2]
            for value, own in zip(y[times.index(t + 1)], x, strict=True) if t + 1 in times else ():
                if not np.isnan(value):
                    total -= jax.scipy.stats.t.logpdf(value, 5, own + own**2 / 9, 0.3)
        return total

    parts = jax.jit(lambda *at: (joint(*at), jax.grad(joint)(*at), jax.hessian(joint)(*at)))

    def laplace(rate):
        z = np.concatenate([found.state, found.model_error.ravel()])
        for _ in range(8):
            value, slope, hessian = parts(z, rate)
            z = z - np.linalg.solve(hessian, slope)
        return -float(value) - np.linalg.slogdet(hessian / (2 * np.pi))[1] / 2

    found = vqc.analyse(cost(0.4))
    value, slope = jax.jit(jax.value_and_grad(lambda rate: vqc.log_evidence(cost(rate))))(0.4)
    assert value == pytest.approx(laplace(0.4), abs=1e-8)
    assert slope == pytest.approx((laplace(0.40001) - laplace(0.39999)) / 2e-5, rel=1e-6)
    assert vqc.log_evidence(cost(0.4), method="dense") == pytest.approx(float(value), abs=1e-8)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class LogCosh(vqc.Penalty):
    convex = True

    def __call__(self, departure, sd):
        return jnp.log(jnp.cosh(departure / sd))


@pytest.mark.slow
@pytest.mark.parametrize(
    "penalty",
    [vqc.Huber(1.0, 2.0), vqc.StudentT(3.0), vqc.GrossError(0.1, 0.02), LogCosh()],
    ids=type,
)
def test_any_penalty_comes_near_the_integral(penalty):
    y = np.random.default_rng(1).normal(0.5, 2, 150)
    y[:5] = 15

    def density(d):
        return np.exp(-np.asarray(jax.jit(lambda d: penalty(d, 2.0))(d)))

    far = np.sinh(np.linspace(-12, 12, 20_001))
    mass = 1 if isinstance(penalty, vqc.GrossError) else integrate.trapezoid(density(far), far)
    x = np.linspace(-2, 3, 2001)
    logs = np.log(density(y[None] - x[:, None]) / mass).sum(axis=1) + stats.norm.logpdf(x)
    expected = logs.max() + np.log(integrate.trapezoid(np.exp(logs - logs.max()), x))
    seen = vqc.Observations(y, np.zeros(150, int), vqc.Diagonal(4.0), penalty)
    found = vqc.log_evidence(vqc.Background([0.0], vqc.Diagonal(1.0)) + seen)
    assert found == pytest.approx(expected, abs=0.02)


@pytest.mark.slow
def test_the_stochastic_estimate_is_within_its_error_and_has_its_own_slope():
    size, B = 3000, vqc.Spectral(vqc.kernels.SOAR(3.0), 3000, periodic=True)
    y = np.asarray(B.sample(jax.random.key(1))) + np.random.default_rng(0).normal(0, 0.5, size)
    power = np.fft.fft(np.asarray(B.multiply(np.eye(size)[0]))).real + 0.25
    exact = -np.sum(np.log(2 * np.pi * power) + np.abs(np.fft.fft(y)) ** 2 / size / power) / 2

    def evidence(variance, key):
        cost = vqc.Background(np.zeros(size), B) + vqc.Observations(y, None, vqc.Diagonal(variance))
        return vqc.log_evidence(cost, key=key, samples=16, with_error=True)

    both = jax.jit(jax.value_and_grad(evidence, has_aux=True))
    (_, error), slope = both(0.25, key := jax.random.key(0))
    scores = [(both(0.25, each)[0][0] - exact) / error for each in jax.random.split(key, 8)]
    assert 0.4 < np.sqrt(np.mean(np.square(scores))) < 2
    ahead, behind = (both(0.25 + h, key)[0][0] for h in (1e-4, -1e-4))
    assert slope == pytest.approx(float(ahead - behind) / 2e-4, abs=0.05)


@pytest.mark.parametrize("copies", [2, 4], ids=["observation space", "control space"])
def test_a_determinant_that_rounding_has_decided_is_refused(copies):
    def evidence(variance):
        seen = vqc.Observations(np.zeros(copies), np.ones((copies, 3)), vqc.Diagonal(1.0))
        return vqc.log_evidence(vqc.Background(np.zeros(3), vqc.Diagonal(variance)) + seen)

    exact = -(np.log(3e10 * copies + 1) + copies * np.log(2 * np.pi)) / 2
    assert evidence(1e10) == pytest.approx(exact, abs=1e-4)
    with pytest.raises(vqc.ComputationError, match="larger than R"):
        evidence(1e15)


@dataclass(frozen=True)
class Plateau(vqc.Penalty):
    def __call__(self, departure, sd):
        return 1 - jnp.exp(-((departure / sd) ** 2) / 2)


def one(penalty=None, operator=None):
    seen = vqc.Observations([1.0], operator, vqc.Diagonal(1.0), penalty)
    return vqc.Background([0.0], vqc.Diagonal(1.0)) + seen


@pytest.mark.parametrize(
    "make, kind, message",
    [
        (lambda: vqc.log_evidence(one(Plateau())), vqc.ComputationError, "log_normaliser"),
        (lambda: vqc.log_evidence(one(None, jnp.log)), vqc.ComputationError, "analysis failed"),
        (lambda: vqc.log_evidence(one(), vqc.LBFGS(lower=0.0)), vqc.InputError, "bounds"),
        (lambda: vqc.log_evidence(one(), method="blocks"), vqc.InputError, "weak constraint"),
    ],
)
def test_an_evidence_that_cannot_be_had_says_why(make, kind, message):
    with pytest.raises(kind, match=message):
        make()
