"""The model and the bins that most tests of `vqc.fit` share, so that it compiles once."""

import jax.numpy as jnp
import numpy as np

from vqc.tuning import Positive

EDGES = np.linspace(0, 10, 41)
T = (EDGES[1:] + EDGES[:-1]) / 2
TRUTH = {"floor": 60.0, "height": 2000.0, "lifetime": 1.5}
START = {"floor": Positive(10.0), "height": Positive(500.0), "lifetime": Positive(3.0)}


def decay_counts(floor, height, lifetime, edges=EDGES):
    return floor * np.diff(edges) - height * lifetime * np.diff(np.exp(-edges / lifetime))


MEAN = decay_counts(**TRUTH)


def decay(p, t):
    return p["height"] * jnp.exp(-t / p["lifetime"]) + p["floor"]


def level(p, x):
    return p["level"]
