"""No scheme's answer depends on units, on the order of the observations, or on array or dict.

There are two fields on a ring of four sites. Units and orders are data, so each scheme is compiled
once for an array and once for a dict.
"""

import functools
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from numpy.testing import assert_allclose

import vqc

SIZE, SEEN = 8, np.array([0, 1, 3, 5, 6])
RNG = np.random.default_rng(0)
START, VALUES = RNG.normal(size=SIZE), RNG.normal(size=(4, len(SEEN)))
VALUES[1, 2] = np.nan
B, Q, R = (np.cov(RNG.normal(size=(n, 2 * n))) for n in (SIZE, SIZE, len(SEEN)))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Model:
    units: np.ndarray

    def __call__(self, state):
        flat, unravel = ravel_pytree(state)
        x = (flat / self.units).reshape(2, -1)
        after = 0.7 * x + 0.3 * jnp.roll(x, 1, axis=1) + 0.2 * jnp.sin(x[::-1])
        return unravel(after.ravel() * self.units)


class Case:
    def __init__(self, exponents=(0,) * SIZE, order=(0, 1, 2, 3, 4), as_dict=False, seed=0):
        self.units = units = 10.0 ** np.array(exponents)
        self.order = order = np.array(order)
        self.model, self.seen, self.key = Model(units), SEEN[order], jax.random.key(seed)
        start, own = START * units, units[self.seen]
        self.start = {"u": start[:4], "v": start[4:]} if as_dict else start.reshape(2, 4)
        self.values = VALUES[:, order] * own
        self.B = vqc.Dense(B * np.outer(units, units), semidefinite=True)
        self.Q = vqc.Dense(0.1 * Q * np.outer(units, units))
        self.R = vqc.Dense(R[np.ix_(order, order)] * np.outer(own, own))
        self.diagonal = vqc.Diagonal(self.R.diagonal())

    def analysed(self, space):
        seen = vqc.Observations(self.values[1], self.seen, self.R)
        cost = vqc.Background(self.start, self.B) + seen
        found = vqc.analyse(cost, space=space)
        return self.plain(found, found.state, vqc.Posterior(cost, found).sd(), [found.cost])

    def cycled(self, kind, R, posterior=False, **options):
        scheme = kind(self.model, self.B, R, self.seen, **options)
        found = scheme.run(self.start, self.values, self.key, posterior=posterior)
        return self.plain(found, found.analysis, found.analysis_sd, found.consistency, len(VALUES))

    def plain(self, found, state, sd, costs, times=1):
        """The numbers of a result, in the first units."""
        assert np.all(found.converged)
        trees = [jax.tree.leaves(each) for each in (state, sd) if each is not None]
        rows = [np.hstack([np.reshape(x, (times, -1)) for x in each]) for each in trees]
        return np.append(np.array(rows) / self.units, costs)


def variational(c, **options):
    return c.cycled(vqc.Cycling, c.R, window=2, **options)


def ensemble(c, **options):
    return c.cycled(
        vqc.EnsembleCycling, c.diagonal if "localisation" in options else c.R, **options
    )


RING = vqc.Localisation(1.0, 4)
SCHEMES = {
    "control space": lambda c: c.analysed("control"),
    "observation space": lambda c: c.analysed("observation"),
    "3dvar": lambda c: variational(c, method="3dvar"),
    "fgat": lambda c: variational(c, method="fgat"),
    "4dvar": variational,
    "weak": lambda c: variational(c, model_error=c.Q),
    "propagate": lambda c: variational(c, model_error=c.Q, propagate=True, posterior=True),
    "hybrid": lambda c: variational(c, hybrid=vqc.Hybrid(20, localisation=RING)),
    "etkf": lambda c: ensemble(c, method="etkf", model_error=c.Q),
    "ienks": lambda c: ensemble(c, window=2, shift=1),
    "localised": lambda c: ensemble(c, members=6, localisation=RING),
    "ekf": lambda c: ensemble(c, method="ekf", model_error=c.Q),
    "climatology": lambda c: ensemble(c, method="climatology"),
}
pytestmark = pytest.mark.parametrize("name", SCHEMES)


@functools.cache
def expected(name):
    return SCHEMES[name](Case())


@pytest.mark.slow
def test_units(name, rng):
    extremes = [[-9, 9] * 4, [9] * 4 + [-9] * 4, [9] * SIZE, [-9] * SIZE]
    for exponents in [*extremes, *rng.uniform(-9, 9, (6, SIZE))]:
        found = SCHEMES[name](Case(exponents))
        assert_allclose(found, expected(name), atol=1e-6, err_msg=f"Units of 10 ** {exponents}")


@pytest.mark.slow
def test_the_order_of_the_observations(name, rng):
    # A hybrid's members perturb the observations, so another order is another draw.
    by_chance = SCHEMES[name](Case(seed=1)) - expected(name) if name == "hybrid" else 0
    for _ in range(4):
        change = SCHEMES[name](Case(order=rng.permutation(len(SEEN)))) - expected(name)
        assert np.linalg.norm(change) < 1e-6 + 2 * np.linalg.norm(by_chance)


@pytest.mark.slow
def test_array_or_dict(name):
    found = SCHEMES[name](Case([-9, 9] * 4, as_dict=True))
    assert_allclose(found, expected(name), atol=1e-6)
