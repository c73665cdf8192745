"""Covariances against distance, and the course of a tuning."""

from typing import Any

import jax
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from vqc.kernels.anisotropic import Anisotropic
from vqc.kernels.stationary import BY_NAME, Gaussian
from vqc.plots.parts import with_unit
from vqc.tuning.hollingsworth import HollingsworthLonnberg
from vqc.workflows.stations.covariance import StationCovariance
from vqc.workflows.stations.learning.statistics import readable
from vqc.workflows.stations.tuning import StationTuning


def hollingsworth_lonnberg(binned: HollingsworthLonnberg) -> Figure:
    """Draw the result of `vqc.tuning.hollingsworth_lonnberg`.

    It shows the binned covariances, the kernel fitted to them, and the gap at zero separation,
    which is the observations' variance.

    >>> import jax, jax.numpy as jnp, vqc
    >>> points = jnp.arange(100.0)
    >>> C = vqc.Scattered(vqc.kernels.Gaussian(5.0), points) + vqc.Diagonal(0.25)
    >>> binned = vqc.tuning.hollingsworth_lonnberg(points, C.sample(jax.random.key(0), 50))
    >>> vqc.plots.hollingsworth_lonnberg(binned).savefig("covariances.png")
    """
    figure = Figure(figsize=(6, 4.5), layout="constrained")
    _covariances(axes := figure.subplots(), binned)
    axes.legend()
    return figure


def station_tuning(result: StationTuning) -> Figure:
    """Draw the result of `vqc.workflows.tune_stations`.

    It shows the covariance against distance, the tuned variogram, and each parameter's path.

    >>> import numpy as np, pandas as pd, vqc
    >>> x, y, noise = np.random.default_rng(0).uniform(0, 10, (3, 45))
    >>> stations = pd.DataFrame({"x": x, "y": y, "t": np.sin(x / 2) + np.cos(y / 2) + noise / 20})
    >>> vqc.plots.station_tuning(vqc.workflows.tune_stations(stations, "t")).savefig("tuning.png")
    """
    figure = Figure(figsize=(14, 4.5), layout="constrained")
    left, middle, right = figure.subplots(1, 3)
    model, tuning, binned = result.covariance, result.tuning, result.binned
    squared = model.units and f"{model.units}, squared"
    distance = with_unit("Distance", None if model.surface == "unscaled plane" else "km")
    if binned:
        _covariances(left, binned)
        left.set(xlabel=distance, ylabel=with_unit("Covariance", squared))
        left.legend()
        middle.plot(binned.distance, binned.semivariance, "ko", markersize=4, label="Pairs")
    reach = binned.distance[-1] if binned else 3 * model.scale[0].length_scale
    line = np.linspace(0, reach, 300)
    middle.plot(line, _semivariance(model, line), "C3", label="Tuned, at equal heights")
    middle.set(
        xlabel=distance,
        ylabel=with_unit("Semivariance", squared),
        xlim=(0, None),
        ylim=(0, None),
    )
    middle.legend()
    for name, path in zip(map(readable, tuning.names), np.transpose(tuning.path), strict=True):
        if name in result.summary["standard_errors"]:
            right.semilogy(path / path[-1], label=name)
    right.set(xlabel="Iteration", ylabel="Share of the final value")
    right.legend(fontsize="small")
    return figure


def _semivariance(model: StationCovariance, distance: np.ndarray) -> np.ndarray:
    """Between two stations at one time, averaged over the directions and the map."""
    factors = np.array(model.variation.factors if model.variation else 1.0)
    bearings = np.linspace(0, np.pi, 12, endpoint=False)
    total = np.mean(factors**2) * model.obs_sd**2 + (model.station_sd or 0) ** 2 + 0 * distance
    for scale in model.scale:
        stretch = Anisotropic(Gaussian(1.0, axes=(0, 1, 2)), scale.ratio or 1.0, 0.0)
        with jax.enable_x64(True):
            steps: Any = np.column_stack([np.cos(bearings), np.sin(bearings), 0 * bearings])
            apart = np.outer(distance, np.linalg.norm(stretch.scaled(steps), axis=1))
            kernel = BY_NAME[model.kernel](scale.length_scale, scale.sd)
            alike = np.asarray(kernel.matrix(np.zeros(1), apart.ravel())).reshape(apart.shape)
        total += np.mean(factors**2) * (scale.sd**2 - alike.mean(axis=1))
    return total


def _covariances(axes: Axes, binned: HollingsworthLonnberg) -> None:
    distance = np.linspace(0, binned.distance[-1], 300)
    axes.axhline(0, color="0.8", linewidth=1)
    axes.plot(binned.distance, binned.covariance, "ko", markersize=4, label="Pairs of departures")
    axes.plot(0, binned.variance, "ks", clip_on=False, label="Their variance")
    with jax.enable_x64(True):
        curve = np.asarray(binned.kernel.matrix(distance[:1], distance))[0]
    axes.plot(distance, curve, "C0--", label="Hollingsworth-Lönnberg")
    axes.set(xlabel="Distance", ylabel="Covariance", xlim=(0, None))
