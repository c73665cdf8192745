"""Models from other libraries, and models that have only an adjoint."""

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import linen

import vqc
from vqc._core.derivatives.adjoints import by_adjoint
from vqc.tuning import Positive, tune_score

ONE = vqc.Diagonal(1.0)


@jax.custom_vjp
def cubed(x, gain):
    return gain * x**3


cubed.defvjp(
    lambda x, gain: (cubed(x, gain), (x, gain)),
    lambda at, weight: (3 * at[1] * at[0] ** 2 * weight, jnp.sum(at[0] ** 3 * weight)),
)


def test_an_adjoint_lends_every_other_derivative():
    def derivatives(cube):
        def cost(z):
            return jnp.sum(jnp.sin(cube(z[:2], z[2])))

        return (
            jax.jacfwd(cost)(z),
            jax.hessian(cost)(z),
            jax.jacrev(jax.grad(cost))(z),
            jax.grad(lambda z: jax.jvp(cost, (z,), (z,))[1])(z),
        )

    z = jnp.array([0.7, 1e-12, -0.9])
    found = jax.jit(lambda: derivatives(lambda x, g: by_adjoint(lambda x: cubed(x, g), x)(x)))()
    for own, expected in zip(
        found, jax.jit(lambda: derivatives(lambda x, g: g * x**3))(), strict=True
    ):
        np.testing.assert_allclose(own, expected, atol=1e-7)


def test_differences_suit_variables_of_any_size():
    def function(x):
        return jnp.array(
            [x[0] * x[1] ** 0.5, jnp.log(x[1]) * x[1], jnp.sin(x[2] - x[3]), x[3] ** 2]
        )

    def slopes(function):
        return jax.jit(lambda x, v: jax.jvp(function, (x,), (v,))[1])

    ours, exact = slopes(lambda x: by_adjoint(function, x)(x)), slopes(function)
    for x in ([1e5, 1e-4, 1, 2], [1e5, 1e-9, 3e4, 3e4], [1, 2, 0, 1e-14], [0, 1e-3, 1, 1e-30]):
        x = np.array(x, float)
        for v in (np.array([1e2, x[1], 1, 0.3]), np.eye(4)[1]):
            np.testing.assert_allclose(ours(x, v), exact(x, v), rtol=1e-6, atol=1e-18)


@pytest.mark.parametrize("minimiser", [vqc.CG(), vqc.Newton(), vqc.LevenbergMarquardt()], ids=type)
def test_every_minimiser_takes_a_function_with_only_an_adjoint(minimiser):
    def function(x):
        misfit = cubed(x, 1.0) - 8
        return misfit if isinstance(minimiser, vqc.LevenbergMarquardt) else misfit**2 + 1

    found = vqc.minimise(function, 1.5, minimiser=minimiser)
    assert found.converged and found.state == pytest.approx(2)


def decayed(x, rate, **options):
    term = diffrax.ODETerm(lambda t, y, rate: -rate * y)
    return diffrax.diffeqsolve(term, diffrax.Euler(), 0, 1, 0.5, x, rate, **options).ys[-1]


@pytest.mark.slow
def test_a_score_is_tuned_through_cycles_of_diffrax():
    def misfit(rate):
        scheme = vqc.Cycling(lambda x: decayed(x, rate), ONE, ONE)
        return scheme.run([8.0], [[2.0], [0.5]]).forecast_misfit() + (decayed(4.0, rate) - 1) ** 2

    assert tune_score(misfit, Positive(0.7)).state == pytest.approx(1, abs=1e-3)  # (1 − 1/2)² = 1/4


@pytest.mark.slow
def test_a_model_with_no_adjoint_is_told_what_to_set():
    window = vqc.Window(
        lambda x: decayed(x, 1.0, adjoint=diffrax.ForwardMode()),
        {1: vqc.Observations([1.0], None, ONE)},
    )
    with pytest.raises(vqc.InputError, match="leave `adjoint` at its default"):
        vqc.analyse(vqc.Background([1.0], ONE) + window)


class Doubling(eqx.Module):
    """It holds a function and a count beside its weights."""

    network: eqx.nn.MLP
    times: int = 2

    def __call__(self, x):
        return self.network(x) * len(range(self.times))


def nnx_layer():
    # It uses JAX's private names, so it may not load under a JAX newer than itself.
    nnx = pytest.importorskip("flax.nnx", exc_type=ImportError)

    class Layer(nnx.Module):
        def __init__(self):
            self.linear = nnx.Linear(2, 2, param_dtype=float, rngs=nnx.Rngs(0))
            self.dropout = nnx.Dropout(0.5, deterministic=True, rngs=nnx.Rngs(1))

        def __call__(self, x):
            return self.dropout(self.linear(x))

    return Layer()


def affine(library):
    key = jax.random.key(0)
    if library == "equinox":
        return Doubling(eqx.nn.MLP(2, 2, 2, 0, key=key))
    dense = linen.Dense(2, param_dtype=float)
    return nnx_layer() if library == "nnx" else dense.bind(dense.init(key, jnp.ones(2)))


@pytest.mark.slow
@pytest.mark.parametrize("library", ["nnx", "equinox", "linen"])
def test_a_network_serves_as_the_model_and_the_operator(library):
    network, start, y = affine(library), jnp.ones(2), np.array([0.3, -0.4])
    G = jax.jacfwd(lambda x: network(network(x)))(start)
    expected = start + G.T @ np.linalg.solve(G @ G.T + np.eye(2), y - network(network(start)))
    window = vqc.Window(network, {1: vqc.Observations(y, network, ONE)})
    np.testing.assert_allclose(vqc.analyse(vqc.Background(start, ONE) + window).state, expected)
    found = vqc.Cycling(network, ONE, ONE, network).run(start, y[None])
    np.testing.assert_allclose(found.analysis[0], network(expected), atol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("library, search", [("equinox", tune_score), ("nnx", vqc.minimise)])
def test_only_a_networks_weights_are_fitted(library, search):
    x = jnp.array([[0.0, 0.0], [1.0, 0.0], [0.0, 1.0], [1.0, 1.0]])
    y = x.at[3].add(0.4)

    def misfit(network):
        return jnp.sum((jax.vmap(network)(x) - y) ** 2)

    found = search(misfit, affine(library), minimiser=vqc.Optax(optax.adam(0.05)))
    assert misfit(found.state) == pytest.approx(8 * 0.1**2)  # a plane misses each corner by 0.1
