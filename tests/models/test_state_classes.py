"""A state whose class has its own arithmetic, against the same state as one array."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import vqc


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class State:
    position: jax.Array
    speed: jax.Array
    unused: None = None

    def __eq__(self, other):
        return jax.tree.map(jnp.equal, self, other)

    def __bool__(self):
        raise TypeError("The truth of a State is ambiguous.")


def swing(state):
    return vqc.models.runge_kutta(lambda x: State(x.speed[None], -x.position[0]), state, 0.01)


def test_runge_kutta_steps_any_pytree():
    last = vqc.models.free_run(swing, State(np.ones(1), 0.0), 1, 100)
    np.testing.assert_allclose([last.position[0, 0], last.speed[0]], [np.cos(1), -np.sin(1)])
    with pytest.raises(vqc.InputError, match="The tendency must be like the state"):
        vqc.models.runge_kutta(lambda x: x.speed, last, 0.1)
    with pytest.raises(vqc.InputError, match="must return a state like"):
        vqc.models.free_run(lambda x: State(x.speed, x.speed), State(np.ones(1), 0.0), 1)


def test_a_smoother_of_such_states_is_kalmans(rng):
    rows = rng.normal(size=(5, 2))
    cost = vqc.Background(State(np.zeros(1), 0.0), vqc.Ensemble(State(rows[:, :1], rows[:, 1])))
    seen = vqc.Observations([2.0], lambda x: x.position, vqc.Diagonal(1.0))
    found = vqc.analyse(cost + vqc.Window(swing, {100: seen}), vqc.EnsembleTransform(1.0)).state
    B, H = np.cov(rows.T), np.array([np.cos(1), np.sin(1)])
    np.testing.assert_allclose([found.position[0], found.speed], 2 * B @ H / (H @ B @ H + 1))
