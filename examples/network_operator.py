"""An instrument whose response is known only from a calibration, learnt by an equinox network."""

import equinox as eqx, jax, jax.numpy as jnp, numpy as np, optax, vqc

jax.config.update("jax_enable_x64", True)
model, R = vqc.models.Lorenz63(), vqc.Diagonal(0.05**2)


def instrument(x):
    return jnp.tanh(jnp.array([x[0] + x[1], x[2] - 25]) / 20)


def response(network, x):
    return network((x - jnp.array([0, 0, 25])) / 10)


def misfit(network, states, readings):
    return jnp.mean((jax.vmap(response, (None, 0))(network, states) - readings) ** 2)


start, key = np.array([-5.0, -7.0, 20.0]), jax.random.key(0)
twin = vqc.models.simulate(key, model, start, R, times=600, interval=10, operator=instrument)
truth, readings = np.asarray(twin.truth), np.asarray(twin.observations)

untrained = eqx.nn.MLP(3, 2, 16, 1, jnp.tanh, key=jax.random.key(1))
adam = vqc.Optax(optax.adam(0.01), max_iterations=1500)
network = vqc.minimise(misfit, untrained, truth[:400], readings[:400], minimiser=adam).state

operator = jax.tree_util.Partial(response, network)
cycling = vqc.Cycling(model, vqc.Diagonal(0.5), R, operator, interval=10, window=2)
cycles = cycling.run(truth[399] + 2, readings[400:])
error = np.std(np.asarray(cycles.analysis) - truth[400:])
print(cycles.message, f"RMS error {error:.2f}, in a climate of {truth.std(axis=0).mean():.2f}")
