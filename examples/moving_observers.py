"""A tracer on a 32 × 32 grid, seen by drifters that move, come and go, and report irregularly."""

import jax, jax.numpy as jnp, numpy as np, vqc
from jax.scipy.ndimage import map_coordinates

jax.config.update("jax_enable_x64", True)
rng = np.random.default_rng(0)


def step(c, t):  # advection by a wind that changes with time, and diffusion
    around = sum(jnp.roll(c, shift, axis) for shift in (1, -1) for axis in (0, 1))
    wind = 0.3 + 0.2 * jnp.sin(t / 10)
    return c - wind * (c - jnp.roll(c, 1, 1)) + 0.01 * (around - 4 * c)


def sample(c, place):
    return map_coordinates(c, list(place), order=1, mode="wrap")


B = vqc.Spectral(vqc.kernels.Gaussian(4.0), (32, 32), periodic=True)
start = B.sample(jax.random.key(0)).reshape(32, 32)
truth = np.asarray(vqc.models.free_run(step, start, 150))
drifters, R, observations = rng.uniform(0, 32, (30, 2)), vqc.Diagonal(0.1**2), {}
everywhere = jax.jit(jax.vmap(sample, (None, 0)))
for t in np.cumsum(rng.integers(1, 4, 50)):
    drifters = (drifters + rng.normal(0, 1, drifters.shape)) % 32
    values = np.asarray(everywhere(truth[t - 1], drifters)) + rng.normal(0, 0.1, 30)
    heard = rng.random(30) < 0.5
    observations[t] = vqc.Observations(values[heard], sample, R, at=drifters[heard])

cycles = vqc.Cycling(step, 0.01 * B, window=5).run(np.zeros((32, 32)), observations)
errors = np.asarray(cycles.analysis) - truth[np.asarray(cycles.times) - 1]
print(cycles.message, f"RMS error {errors[-10:].std():.3f}, in a field of {truth[-1].std():.3f}")
