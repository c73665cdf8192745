"""Test problems, with answers worked out in NumPy."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import vqc


def gaussian_draws(rng, covariance, *count):
    """The same on every machine. NumPy's own draws depend on which eigenvectors LAPACK picks."""
    values, vectors = np.linalg.eigh(covariance)
    root = vectors * np.sqrt(np.maximum(values, 0)) @ vectors.T
    return rng.normal(size=(*count, len(root))) @ root


def random_covariance(rng, size):
    factor = rng.normal(size=(size, size + 3))
    return factor @ factor.T / size + 0.1 * np.eye(size)


class Linear(NamedTuple):
    x_b: np.ndarray
    B: np.ndarray
    y: np.ndarray
    H: np.ndarray
    R: np.ndarray

    @classmethod
    def random(cls, seed, states=12, observations=7):
        rng = np.random.default_rng(seed)
        return cls(
            rng.normal(size=states),
            random_covariance(rng, states),
            3 * rng.normal(size=observations),
            rng.normal(size=(observations, states)),
            random_covariance(rng, observations),
        )

    @property
    def cost(self):
        background = vqc.Background(self.x_b, vqc.Dense(self.B))
        return background + vqc.Observations(self.y, self.H, vqc.Dense(self.R))

    @property
    def gain(self):
        return self.B @ self.H.T @ np.linalg.inv(self.H @ self.B @ self.H.T + self.R)

    @property
    def analysis(self):
        return self.x_b + self.gain @ (self.y - self.H @ self.x_b)

    @property
    def posterior(self):
        return self.B - self.gain @ self.H @ self.B


def three_ship_reports():
    """Figure 4 of Lorenc (1992)."""
    return vqc.Background([0.0], vqc.Diagonal(2.25)) + vqc.Observations(
        [-9.0, -9.0, -6.0], np.ones((3, 1)), vqc.Diagonal(1.0), vqc.GrossError(0.04, 0.043)
    )


def central_differences(function, x, step=2e-4):
    """Fourth order, so that the step can be far above the function's own noise."""

    def change(h):
        return function(x + h) - function(x - h)

    return np.array([(8 * change(h) - change(2 * h)) / (12 * step) for h in step * np.eye(len(x))])


def one_of(*functions):
    """Join functions so that they share a compilation. Gives it and each one's number."""

    def chosen(x, number, *args):
        return jax.lax.switch(number, functions, x, *args)

    return chosen, *np.arange(len(functions))


def value_and_jacobians(function):
    """Compile a function's value and its Jacobian by each mode, with one solve among them."""

    @jax.jit
    def all_three(x):
        value, tangent = jax.linearize(function, x)
        return value, jax.jacfwd(tangent)(x), jax.jacrev(tangent)(x)

    return all_three


def squared_distances(a, b):
    return ((a[:, None] - b[None]) ** 2).sum(-1)


def rms(values):
    return float(np.sqrt(np.mean(np.square(values))))


class Filtered(NamedTuple):
    log_evidence: float
    means: list
    covariances: list


def kalman_filter(M, mean, P, Q, seen):
    """From step 0, for `{step: (y, H, R)}` with NaN for gaps. It can be differentiated."""
    total, means, covariances = 0.0, [], []
    for t in range(max(seen) + 1):
        if t:
            mean, P = M @ mean, M @ P @ M.T + Q
        if t in seen:
            y, H, R = seen[t]
            kept = np.flatnonzero(~np.isnan(y))
            y, H, R = y[kept], H[kept], R[kept][:, kept]
            S = H @ P @ H.T + R
            total += jax.scipy.stats.multivariate_normal.logpdf(y, H @ mean, S)
            K = jnp.linalg.solve(S, H @ P).T
            mean, P = mean + K @ (y - H @ mean), P - K @ H @ P
            means.append(mean)
            covariances.append(P)
    return Filtered(total, means, covariances)


def stations(count, rng):
    """A smooth field, with noise and a few gross errors."""
    lat, lon = rng.uniform(45, 55, count), rng.uniform(0, 15, count)
    field = sum(np.cos(a * lat + b * lon + 6 * c) for a, b, c in rng.normal(size=(30, 3))) / 2
    errors = 0.4 * rng.normal(size=count) + 9 * (rng.random(count) < 0.02)
    return pd.DataFrame({"lat": lat, "lon": lon, "t": field + errors})
