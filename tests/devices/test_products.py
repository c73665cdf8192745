"""Users' functions are traced with full precision, where a GPU would multiply in TF32."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import vqc
from vqc._core.compiling.jit import compiled
from vqc.workflows.arithmetic import computing

A = np.array([[1.0003, 0.2001], [0.3337, 0.9001]])
Y, ZERO, UNIT = np.array([1.7, -0.4]), np.zeros(2), vqc.Diagonal(1.0)
ANALYSIS = np.linalg.solve(np.eye(2) + A.T @ A, A.T @ Y)


def product(matrix, x):
    """As a GPU would make it, with the precision that is set as it is traced."""
    if jax.config.jax_default_matmul_precision is None:
        matrix = jax.lax.reduce_precision(jnp.asarray(matrix), 8, 10)
    return matrix @ x


@jax.custom_vjp
def with_adjoint(x):
    return A @ x


with_adjoint.defvjp(lambda x: (A @ x, None), lambda _, y: (product(A.T, y),))


@pytest.fixture(autouse=True)
def a_gpu(monkeypatch):
    monkeypatch.setattr("jax.default_backend", lambda: "gpu")


def analysed(term):
    return vqc.analyse(vqc.Background(ZERO, UNIT) + term).state


def by_a_model():
    return vqc.Window(lambda x: product(A, x), {1: vqc.Observations(Y, None, UNIT)})


def by_an_operator():
    return vqc.Observations(Y, lambda x: product(A, x), UNIT)


def in_a_window():
    return vqc.Window(lambda x: x, {1: by_an_operator()})


def by_an_adjoint():
    return vqc.Observations(Y, with_adjoint, UNIT)


def test_the_control_loses_digits():
    assert abs(product(A, Y) - A @ Y).max() > 1e-4


@pytest.mark.slow
@pytest.mark.parametrize("term", [by_a_model, by_an_operator, in_a_window, by_an_adjoint])
def test_an_analysis_keeps_its_digits(term):
    assert_allclose(analysed(term()), ANALYSIS, atol=1e-6)


@pytest.mark.parametrize("term", [by_a_model, by_an_operator, in_a_window])
def test_a_cost_that_is_called_keeps_its_digits(term):
    assert term()(Y) == pytest.approx(np.sum((Y - A @ Y) ** 2) / 2, rel=1e-9)


def test_a_run_and_a_gradient_check_keep_their_digits():
    assert_allclose(by_a_model().trajectory(Y)[1], A @ Y, rtol=1e-9)
    assert vqc.check_gradient(with_adjoint, Y)


@pytest.mark.parametrize("backend, pinned", [("gpu", True), ("cpu", False)])
def test_products_are_pinned_only_where_that_adds_digits(backend, pinned, monkeypatch):
    monkeypatch.setattr("jax.default_backend", lambda: backend)
    matrix = np.ones((3, 3), np.float32)
    in_the_core = jax.make_jaxpr(compiled(lambda x: x @ x))(matrix)
    with computing():
        in_a_workflow = jax.make_jaxpr(lambda x: x @ x)(matrix)
    assert ["HIGHEST" in str(each) for each in (in_the_core, in_a_workflow)] == [pinned, pinned]
