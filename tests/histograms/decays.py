"""The model and the bins that most tests of `vqc.fit` share, so that it compiles once."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import xlogy

import vqc
from vqc import Status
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


def fit_decay(counts, start=START, edges=EDGES, **options):
    """Fit with a start for each histogram, so that calls with one and without share programs."""
    batch = np.shape(counts)[:-1]
    own = {k: replace(x, value=np.full(batch or (1,), x.value)) for k, x in start.items()}
    fit = vqc.fit(decay, own, counts if batch else counts[None], edges, **options)
    return fit if batch else fit[0]


def level(p, x):
    return p["level"]


def poisson(expected, counts):
    return np.sum(expected - counts + xlogy(counts, counts / expected))


def table(tree):
    return np.stack(jax.tree.leaves(tree), axis=-1)


def names(fit):
    return [Status(status).name for status in fit.status.ravel().tolist()]
