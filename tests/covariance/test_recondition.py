import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.test_util import check_grads

import vqc

METHODS = ["ridge", "minimum-eigenvalue", "doubling"]


def with_eigenvalues(values, rng):
    vectors = np.linalg.qr(rng.normal(size=(len(values), len(values))))[0]
    return (vectors * values) @ vectors.T


def check(matrix, condition, method):
    result = np.asarray(vqc.recondition(matrix, condition, method))
    values = np.linalg.eigvalsh(result)
    assert (result == result.T).all()
    assert values[0] > 0
    if method == "doubling":
        assert condition / 2 < values[-1] / values[0] <= condition
    else:
        assert values[-1] / values[0] == pytest.approx(condition, rel=1e-8)


@pytest.mark.parametrize("method", METHODS)
def test_random_matrices_get_the_condition_number(method, rng):
    for least in [1e-5, 1e-12, 0, -0.3] * 10:
        matrix = with_eigenvalues(np.r_[least, 1, rng.random(10) ** 4], rng) * 10 ** rng.normal(
            0, 4
        )
        skew = rng.normal(size=matrix.shape) * np.abs(matrix).max()
        check(matrix + skew - skew.T, 10 ** rng.uniform(0.5, 4), method)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("name", ["Rcov_iasibsea", "Rcov_crisn20"])
def test_real_matrices_get_the_condition_number(real_data, name, method):
    check(vqc.io.read_matrix(real_data / "matrices" / name), 20, method)


@pytest.mark.parametrize(
    "method, expected",
    [("ridge", [11, 15, 110]), ("minimum-eigenvalue", [10, 10, 100]), ("doubling", [16, 20, 115])],
)
def test_each_rule_worked_by_hand(method, expected):
    matrix = np.diag([1.0, 5, 100])
    np.testing.assert_allclose(vqc.recondition(matrix, 10, method), np.diag(expected))
    np.testing.assert_array_equal(vqc.recondition(matrix, 101, method, inflation=2), 2 * matrix)


@pytest.mark.parametrize("method", METHODS)
def test_derivatives_hold_at_repeated_eigenvalues(method, rng):
    matrix = jnp.asarray(with_eigenvalues(np.array([0.01, 0.02, 0.02, 1, 1, 5]), rng))
    check_grads(jax.jit(lambda m, k: vqc.recondition(m, k, method)), (matrix, 20.0), 1, eps=1e-6)
    tied = jax.grad(lambda s: vqc.recondition(jnp.diag(jnp.array([s, s, 9.0])), 3, method).trace())
    assert jax.jit(tied)(1.0) == pytest.approx(
        {"ridge": -2.5, "minimum-eigenvalue": 0, "doubling": 11}[method]
    )


@pytest.mark.parametrize(
    "arguments, words",
    [((-np.eye(2), 5), "no positive"), ((np.eye(2), 1), "above 1"), ((np.ones(3), 5), "square")],
)
def test_bad_input_is_named(arguments, words):
    with pytest.raises(vqc.InputError, match=words):
        vqc.recondition(*arguments)
