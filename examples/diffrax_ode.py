"""Predators and prey, solved by diffrax. Only the prey are counted, at irregular times."""

import diffrax, jax, jax.numpy as jnp, numpy as np, vqc

jax.config.update("jax_enable_x64", True)
rng = np.random.default_rng(0)
times = np.append(0, np.sort(rng.uniform(0, 10, 30)))


def tendency(t, x, rates):
    return jnp.array([rates[0] - x[1], x[0] - rates[1]]) * x


def advance(x, rates, span):  # one step lasts from one count to the next
    term, solver = diffrax.ODETerm(tendency), diffrax.Tsit5()
    return diffrax.diffeqsolve(term, solver, 0, span, span / 8, x, rates, max_steps=9).ys[0]


model = vqc.models.Augmented(vqc.models.Forced(advance, span=np.diff(times)))
truth = {"state": jnp.array([2.0, 1.0]), "rates": jnp.array([1.1, 0.9])}
counts = vqc.models.free_run(model, truth, 30)["state"][:, 0] + rng.normal(0, 0.05, 30)

guess = {"state": [1.8, 1.2], "rates": [1.0, 1.0]}
prey = vqc.Observations(counts, lambda x: x["state"][0], vqc.Diagonal(0.05**2))
cost = vqc.Background(guess, vqc.Diagonal(0.3**2)) + vqc.Window(model, [(range(1, 31), prey)])
analysis = vqc.analyse(cost)
sd = vqc.Posterior(cost, analysis.state).sd()
print(analysis.message, "Rates:", analysis.state["rates"], "±", sd["rates"])
