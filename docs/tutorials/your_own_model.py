# %% [markdown]
# # 4D-Var and the IEnKS on your own model
#
# A chaotic model forgets where it started, so observations must keep putting it back on track.
# Here we write such a model, observe part of it, and follow it in two ways: by 4D-Var, and by the
# iterative ensemble Kalman smoother (IEnKS). It assumes [the first tutorial](first_analysis.py).

# %%
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import vqc

jax.config.update("jax_enable_x64", True)

# %% [markdown]
# ## The model
#
# A model is a function from a state to the next. 4D-Var needs it written with `jax.numpy`; the
# ensemble methods also take NumPy or Fortran, in a `vqc.models.BlackBox`. Ours is Lorenz's (1984)
# sketch of the atmosphere: a westerly wind $x$, and a wave whose two phases are $y$ and $z$.
#
# $$\frac{dx}{dt} = -y^2 - z^2 - (x - F)/4, \quad \frac{dy}{dt} = xy - 4xz - y + 1, \quad
# \frac{dz}{dt} = 4xy + xz - z$$
#
# 4D-Var needs the model's adjoint, which is the part that takes months in Fortran. JAX derives it.
# `vqc.check_gradient` tests it, and is worth running on any new model.


# %%
def step(state, heating=8.0):
    def tendency(state):
        x, y, z = state
        wind = -(y**2) - z**2 - (x - heating) / 4
        return jnp.array([wind, x * y - 4 * x * z - y + 1, 4 * x * y + x * z - z])

    return vqc.models.runge_kutta(tendency, state, dt=0.05)


start = vqc.models.free_run(step, jnp.ones(3), times=1, interval=500)[0]  # on the attractor
print(vqc.check_gradient(step, start).message)

# %% [markdown]
# ## A twin experiment
#
# To test a method, we run the model to make a *truth*, and add noise to make observations. The
# method sees only those. We observe $y$ alone, every fourth step, and start from a wrong guess.

# %%
R, observed = vqc.Diagonal(0.2**2), [1]
twin = vqc.models.simulate(
    jax.random.key(0), step, start, R, times=400, interval=4, operator=observed
)
steps = 4 * np.arange(1, 401)
guess = start + jnp.array([0.2, -0.3, 0.3])

plt.figure(figsize=(10, 3), layout="constrained")
plt.plot(steps, twin.truth[:, 1], "k", linewidth=1, label="Truth")
plt.plot(steps, twin.observations, "k.", markersize=3, label="Observations")
plt.plot(steps, vqc.models.free_run(step, guess, 400, 4)[:, 1], "C1", label="From the guess")
plt.gca().set(xlabel="Step", ylabel="y", xlim=(0, 400))
plt.legend(ncols=3, loc="lower center", bbox_to_anchor=(0.5, 1))
plt.show()

# %% [markdown]
# ## One window of 4D-Var
#
# 4D-Var looks for the starting state whose run best fits the observations of a whole *window* of
# time. With $M_t$ for the model's run to step $t$,
#
# $$J(\mathbf{x}) = J_b(\mathbf{x}) + \frac{1}{2} \sum_t (\mathbf{y}_t - H(M_t(\mathbf{x})))^T
# \mathbf{R}^{-1} (\mathbf{y}_t - H(M_t(\mathbf{x})))$$
#
# `vqc.Window` is that sum. It takes the place of `vqc.Observations`, and nothing else changes.

# %%
first_eight = vqc.Observations(twin.observations[:8], observed, R)
window = vqc.Window(step, [(steps[:8], first_eight)])
analysis = vqc.analyse(vqc.Background(guess, vqc.Diagonal(0.3**2)) + window)
print(analysis.message)

figure, panels = plt.subplots(1, 3, figsize=(10, 3), layout="constrained")
runs = {"Truth": (start, "k"), "Guess": (guess, "C1"), "Analysis": (analysis.state, "C0")}
for label, (state, colour) in runs.items():
    for axes, name, series in zip(panels, "xyz", window.trajectory(state).T, strict=True):
        axes.plot(series, colour, label=label)
        axes.set(title=name, xlabel="Step")
panels[1].plot(steps[:8], twin.observations[:8], "k.")
panels[0].legend()
plt.show()

# %% [markdown]
# Neither $x$ nor $z$ was observed, yet both are corrected, because the model ties them to $y$.
#
# ## Cycling
#
# One long window would not work: chaos fills its cost with false minima. So we *cycle*. We analyse
# a short window, forecast to the next, and use that forecast as the new background. Here `window`
# counts observation times.


# %%
def error(cycles):
    """The RMS error against the truth, once the first guess has been forgotten."""
    return float(cycles.rmse(twin.truth, burn_in=50))


def four_d_var(variance):
    B = vqc.Diagonal(variance)
    cycling = vqc.Cycling(step, B, R, operator=observed, interval=4, window=4)
    return cycling.run(guess, twin.observations)


variational = {variance: four_d_var(variance) for variance in (0.003, 0.01, 0.03, 0.1, 1.0)}
for variance, cycles in variational.items():
    print(f"B = {variance:<5}  error {error(cycles):.3f}")

# %% [markdown]
# The whole run was compiled once, for all five values. The score depends on $\mathbf{B}$, and no
# fixed $\mathbf{B}$ is right, because a forecast's error depends on the weather of the day.
#
# ## The IEnKS
#
# An ensemble method runs several copies of the model, and takes $\mathbf{B}$ from their spread. The
# IEnKS minimises the same cost as 4D-Var, but with that $\mathbf{B}$, and needs no adjoint. The
# covariance that we give is now only that of the first guess. Each window moves on by one time.

# %%
ienks = vqc.EnsembleCycling(
    step, vqc.Diagonal(0.3**2), R, operator=observed, interval=4, window=4, shift=1, members=10
)
ensemble = ienks.run(guess, twin.observations)
print(ensemble)
print(f"error {error(ensemble):.3f}")
ensemble.plot(truth=twin.truth)
plt.show()

# %% [markdown]
# With nothing tuned, it beats each of those 4D-Vars. It also says how wrong it expects to be, and
# that is about right:

# %%
expected = float(jnp.sqrt(jnp.mean(ensemble.analysis_sd[50:] ** 2, axis=1)).mean())
print(f"expected error {expected:.3f}, true error {error(ensemble):.3f}")

# %% [markdown]
# Without a truth you would look at $2J/N$, twice the cost for each observation, which should
# average 1, and at `ensemble.diverged`.
#
# ## A parameter as well
#
# Suppose that we did not know the heating $F$, and guessed 7. `vqc.models.Augmented` makes it a
# part of the state that never changes. Nothing observes it, but it shapes what is observed.

# %%
both = {"state": guess, "heating": 7.0}
spreads = {"state": vqc.Diagonal(0.3**2), "heating": vqc.Diagonal(1.0)}
learner = vqc.EnsembleCycling(
    vqc.models.Augmented(step),
    spreads,
    R,
    operator=lambda both: both["state"][1:2],
    interval=4,
    window=4,
    shift=1,
    members=20,
)
learnt = learner.run(both, twin.observations)
heating, sd = learnt.analysis["heating"], learnt.analysis_sd["heating"]

plt.figure(figsize=(7, 3), layout="constrained")
plt.fill_between(steps, heating - 2 * sd, heating + 2 * sd, alpha=0.2, label="± 2 sds")
plt.plot(steps, heating, label="Estimate")
plt.axhline(8, color="k", linestyle=":", label="Truth")
plt.gca().set(xlabel="Step", ylabel="Heating")
plt.legend()
plt.show()

# %% [markdown]
# ## Next
#
# - Observe $x$ in place of $y$, or every twelfth step. Which method fails first?
# - [4D-Var](../guides/4d-var.md) covers weak constraints, moving observers and ODE solvers.
# - [Ensemble methods](../guides/ensembles.md) covers localisation, which larger models need.
# - [`vqc run`](../guides/twin-experiments.md) runs such experiments from a config, over many seeds.

# %% tags=["remove-cell"]
# What the text says, checked whenever this is run.
misses = [abs(window.trajectory(x) - window.trajectory(start)) for x in (analysis.state, guess)]
assert analysis.converged and (misses[0].mean(axis=0) < misses[1].mean(axis=0) / 2).all()
assert error(ensemble) < min(map(error, variational.values())) < 0.3
assert 0.6 < expected / error(ensemble) < 1.6 and not ensemble.diverged.any()
assert abs(heating[-1] - 8) < 3 * sd[-1] < 1
