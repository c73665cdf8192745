import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import vqc
from tests.problems import random_covariance, rms, squared_distances
from vqc import kernels
from vqc.fields.sparse import SparsePrior
from vqc.fields.summation import KernelSum

GENERATOR = np.random.default_rng(1)
MATRIX = random_covariance(GENERATOR, 12)
SD = GENERATOR.uniform(0.5, 2, 12)
POINTS = GENERATOR.uniform(0, 5, (12, 2))
GRID = np.stack(np.meshgrid(np.arange(3.0), 2 * np.arange(4.0), indexing="ij"), -1).reshape(-1, 2)
KERNEL = kernels.Matern12(1.0, sd=2.0)
LAGS = np.abs(np.arange(12)[:, None] - np.arange(12))


def exponential(points):
    return 4 * np.exp(-np.sqrt(squared_distances(points, points)))


CASES = {
    "diagonal": (lambda: vqc.Diagonal(SD**2), np.diag(SD**2)),
    "dense": (lambda: vqc.Dense(MATRIX), MATRIX),
    "scattered": (lambda: vqc.Scattered(KERNEL, POINTS), exponential(POINTS)),
    "sparse": (lambda: vqc.SparseScattered(KERNEL, POINTS, nugget=1e-12), exponential(POINTS)),
    "padded": (lambda: vqc.Spectral(KERNEL, (3, 4), (1.0, 2.0)), exponential(GRID)),
    "periodic": (
        lambda: vqc.Spectral(KERNEL, 12, periodic=True),
        4 * np.cosh(6 - LAGS) / np.cosh(6),
    ),
    "sum": (lambda: vqc.Dense(MATRIX) + vqc.Diagonal(0.5), MATRIX + np.eye(12) / 2),
    "multiple": (lambda: np.float64(3) * vqc.Dense(MATRIX), 3 * MATRIX),
    "scaled": (lambda: vqc.Scaled(vqc.Dense(MATRIX), SD), np.outer(SD, SD) * MATRIX),
}


@jax.jit
def every_operation(covariance, x):
    root = jax.vmap(covariance.multiply_sqrt)(np.eye(covariance.control_size))
    white = covariance.whiten(x)
    values = covariance.multiply(x), root.T @ root, white @ white, covariance.log_determinant()
    return *values, covariance.diagonal(), covariance.dense()


@pytest.mark.parametrize("name", CASES)
def test_every_operation_equals_the_matrixs(name, rng):
    build, matrix = CASES[name]
    x = rng.normal(size=12)
    quadratic_form, log_determinant = x @ np.linalg.solve(matrix, x), np.linalg.slogdet(matrix)[1]
    expected = matrix @ x, matrix, quadratic_form, log_determinant, np.diag(matrix), matrix
    for found, wanted in zip(every_operation(build(), x), expected, strict=True):
        assert_allclose(found, wanted, atol=1e-8)


def test_samples_have_the_covariance():
    draws = vqc.Dense(MATRIX).sample(jax.random.key(0), 40_000)
    assert_allclose(np.cov(draws, rowvar=False), MATRIX, atol=0.06)


def test_a_sparse_covariance_has_nearly_the_exact_likelihood(rng):
    points = rng.uniform(0, 20, (800, 2))
    matrix = exponential(points)
    x = np.linalg.cholesky(matrix) @ rng.normal(size=800)

    @jax.jit
    def terms(sparse, x):
        sparse = sparse.prepared()
        return sparse.log_determinant(), sparse.whiten(x)

    log_determinant, white = jax.device_get(terms(vqc.SparseScattered(KERNEL, points), x))
    assert log_determinant == pytest.approx(np.linalg.slogdet(matrix)[1], abs=0.5)
    assert white @ white == pytest.approx(x @ np.linalg.solve(matrix, x), rel=5e-3)


@pytest.mark.parametrize(
    ("kernel", "formula"),
    [
        (kernels.Gaussian(0.1), lambda squared: np.exp(-50 * squared)),
        (kernels.Gaussian(0.003), lambda squared: np.exp(-squared / 1.8e-5)),
        (kernels.Matern12(0.2), lambda squared: np.exp(-5 * np.sqrt(squared))),
    ],
)
def test_fast_sums_keep_to_their_tolerance(kernel, formula, rng):
    sources, targets = rng.uniform(size=(1000, 2)), rng.uniform(size=(30_000, 2))
    weights = rng.normal(size=1000)
    found = KernelSum(kernel, targets, sources, 1e-3)(weights)
    assert rms(found[:5000] - formula(squared_distances(targets[:5000], sources)) @ weights) < 1e-3


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: vqc.Dense([[1.0, 0.5], [0.1, 1.0]]), r"not symmetric: entry \(0, 1\)"),
        (lambda: vqc.Dense([[1.0, 2.0], [2.0, 1.0]]), "eigenvalues run from -1 to 3"),
        (lambda: vqc.Dense(np.ones((2, 2))), "semidefinite=True"),
        (lambda: vqc.Dense(np.ones((2, 3))), "square"),
        (lambda: vqc.Diagonal([1.0, -2.0]), "-2 at index 1"),
        (lambda: vqc.Dense(np.eye(2)) + vqc.Dense(np.eye(3)), "size 2"),
        (lambda: vqc.Spectral(kernels.Gaussian(50.0), 20), "too wide"),
        (lambda: vqc.Spectral(KERNEL, (100, 100)).whiten(np.zeros(10_000)), "cannot whiten"),
        (lambda: kernels.Gaussian(0.0), "length_scale must be positive"),
    ],
)
def test_bad_input_names_its_cause(call, message):
    with pytest.raises(vqc.InputError, match=message):
        call()


@pytest.mark.slow
def test_a_sparse_covariance_is_solved_in_a_few_levels(shaped_for, rng):
    kernel, points = kernels.Matern32(3.0, 2.0), rng.uniform(0, 30, (2600, 2))
    sparse, x = SparsePrior(kernel, points, 80).covariance, rng.normal(size=2600)
    assert sparse.size > 2600 and sparse.pattern.levels.max() < 8

    @jax.jit
    def products(sparse, x):
        return sparse.multiply(x), sparse.whiten(sparse.multiply_sqrt(x)), sparse.log_determinant()

    product, same, log_determinant = products(sparse, np.pad(x, (0, sparse.size - 2600)))
    r = 3**0.5 * np.linalg.norm(points[:, None] - points[None], axis=-1) / 3
    exact = 4 * (1 + r) * np.exp(-r)
    assert np.std(product[:2600] - exact @ x) < 0.03 * np.std(exact @ x)
    assert log_determinant == pytest.approx(np.linalg.slogdet(exact)[1], rel=0.003)
    np.testing.assert_allclose(same[:2600], x, atol=1e-6)
    assert not product[2600:].any()
    unpadded = products(vqc.SparseScattered(kernel, points), x)[0]
    np.testing.assert_allclose(product[:2600], unpadded, atol=1e-7)


def test_a_sum_of_single_variances_serves_for_any_size():
    errors = vqc.Diagonal(1.0) + vqc.Diagonal(3.0)
    assert vqc.Observations([2.0, 4.0], None, errors)(np.zeros(2)) == pytest.approx(2.5)
    assert_allclose((errors + vqc.Dense(np.eye(2))).dense(), 5 * np.eye(2))
