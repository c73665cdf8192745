# %% [markdown]
# # A million histograms with your own shape
#
# In fluorescence-lifetime imaging, a laser flashes, and each pixel of a camera counts the photons
# that come back in each interval of time. How fast they fade tells what the pixel is looking at. So
# one picture is a million histograms, each with a curve to fit. We fit one, then all, and then find
# the fits that should not be believed. This tutorial stands alone, and needs about 1 GB of memory.

# %%
import time

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import vqc
from vqc.tuning import Positive

jax.config.update("jax_enable_x64", True)

# %% [markdown]
# ## The shape
#
# Write the shape for *one* histogram, with `jax.numpy`: the expected counts for each unit of time,
# given a dictionary of parameters. vqc integrates it over each bin. Ours rises with the detector's
# response, in 0.3 ns, and then decays onto a floor of stray light.
#
# $$f(t) = h \, (1 - e^{-t/0.3}) \, e^{-t/\tau} + b$$


# %%
def pulse(p, t):
    return p["height"] * (1 - jnp.exp(-t / 0.3)) * jnp.exp(-t / p["lifetime"]) + p["floor"]


# %% [markdown]
# ## The picture
#
# We simulate 1,000 × 1,000 pixels of 32 bins. Like real data, they hold two surprises: a few pixels
# are dead, and one spot also has a second, faster dye, which our shape knows nothing of.

# %%
rng = np.random.default_rng(0)
edges = np.linspace(0, 12, 33)  # ns
y, x = np.mgrid[-1:1:1000j, -1:1:1000j]
lifetime = 2 + 0.6 * np.sin(9 * np.hypot(x, 1.3 * y) + 2 * np.sin(3 * x))
height = 150 + 650 * np.exp(-(x**2 + y**2) / 0.6)
spot = np.hypot(x - 0.35, y + 0.3) < 0.12


def photons(height, lifetime, t):
    """The integral of the pulse from t on, without its floor."""
    quick = 1 / (1 / lifetime + 1 / 0.3)
    return height * (lifetime * np.exp(-t / lifetime) - quick * np.exp(-t / quick))


counts, later = np.empty((1000, 1000, 32), np.int16), 0
for k, t in enumerate(edges):
    earlier, later = later, photons(height, lifetime, t) + spot * photons(4000, 0.4, t) - 20 * t
    if k:
        counts[..., k - 1] = rng.poisson(earlier - later)
dead = rng.random((1000, 1000)) < 1e-4
counts[dead] = 0

# %% [markdown]
# ## One fit
#
# `vqc.fit` maximises the Poisson likelihood, which is right even for bins with few counts, where
# least squares is biased. The start need only be rough. `Positive` keeps a parameter above zero.

# %%
start = {"height": Positive(500.0), "lifetime": Positive(1.0), "floor": Positive(10.0)}
one = vqc.fit(pulse, start, counts[500, 500], edges)
print(one)
one.plot(counts[500, 500])
plt.show()

# %% [markdown]
# The *pulls*, below, are the counts minus the fit, in sds. Most should be within the grey band.
#
# ## All of them
#
# It is the same call. The last axis of `counts` holds the bins, and any axes before it are the
# batch. A starting value may be an array, with one for each histogram.

# %%
start["height"] = Positive(4.0 * counts.max(axis=-1) + 1)
began = time.perf_counter()
fit = vqc.fit(pulse, start, counts, edges)
print(f"{time.perf_counter() - began:.0f} s, with compiling")
print(fit)

# %% [markdown]
# The dead pixels did not stop the rest: each has its own status. The results have the picture's
# shape, so they are maps.

# %%
found, errors = fit.parameters["lifetime"], fit.standard_errors["lifetime"]
maps = {
    "Lifetime (ns)": (found, (1.2, 2.8)),
    "Its standard error (ns)": (errors, (0, 0.3)),
    "Deviance for each degree of freedom": (fit.deviance / fit.degrees_of_freedom, (0, 4)),
}
figure, panels = plt.subplots(1, 3, figsize=(12, 3.5), layout="constrained")
for axes, (title, (values, limits)) in zip(panels, maps.items(), strict=True):
    figure.colorbar(axes.imshow(values, clim=limits))
    axes.set(title=title, xticks=[], yticks=[])
plt.show()

# %% [markdown]
# ## Which fits to believe
#
# The spot's fits converged, and their errors are small, but their lifetimes are wrong. "Converged"
# means only that the best parameters *of this shape* were found. Whether the shape suits the data
# is told by the *deviance*, the Poisson likelihood's χ², and by its `p_value`. Among a million good
# fits, one or two will have a p-value as low as one in a million, so we set the bar there.

# %%
suspect = fit.p_value < 1e-6
print(f"{suspect.sum():,} suspect fits, {(suspect & spot).sum():,} of them in the spot")
fit[suspect][:3].plot(counts[suspect][:3])
plt.show()

# %% [markdown]
# The pulls show what is missing: a faster decay. So we give those pixels a richer shape. Each has
# too few photons to measure two lifetimes well. But the second dye is the same everywhere, so we
# let them *share* its lifetime, as one parameter for all.


# %%
def two_dyes(p, t):
    second = {"height": p["fast_height"], "lifetime": p["fast_lifetime"], "floor": 0.0}
    return pulse(p, t) + pulse(second, t)


start = {"height": Positive(500.0), "lifetime": Positive(2.0), "floor": Positive(10.0)}
start |= {"fast_height": Positive(2000.0), "fast_lifetime": Positive(0.6)}
refit = vqc.fit(two_dyes, start, counts[suspect], edges, shared="fast_lifetime")
print(refit)

# %% [markdown]
# ## Are the errors right?
#
# We simulated the picture, so we can check. Each error over its standard error should be a standard
# Gaussian, and 95% should be within 1.96.

# %%
sound = fit.converged & ~spot
scaled = ((found - lifetime) / errors)[sound]
coverage = np.mean(abs(scaled) < 1.96)

z = np.linspace(-5, 5, 101)
plt.hist(scaled, z, density=True, color="0.8", label="The fits")
plt.plot(z, np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi), label="A standard Gaussian")
plt.gca().set(xlabel="Error in lifetime, in standard errors", title=f"{coverage:.1%} within 1.96")
plt.legend()
plt.show()

# %% [markdown]
# The slight skew comes from the dim pixels, whose likelihoods are not quite Gaussian. For those,
# `intervals=0.95` gives profile-likelihood intervals. Last, the results as a table:

# %%
print(fit[500, :3].to_pandas()[["lifetime", "lifetime_se", "p_value", "status"]])

# %% [markdown]
# ## Next
#
# - Make the response time a parameter, shared by one row of pixels. Is 0.3 ns recovered?
# - [Fitting any shape](../guides/shapes.md) covers ready shapes, weights, two axes, and more
#   histograms than the memory holds.

# %% tags=["remove-cell"]
# What the text says, checked whenever this is run.
assert (fit.converged == ~dead).all() and 0.94 < coverage < 0.96
assert (suspect & ~spot).sum() < 20 and suspect[spot].mean() > 0.5
assert refit.converged.mean() > 0.99 and abs(refit.parameters["fast_lifetime"][0] - 0.4) < 0.02
