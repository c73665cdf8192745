"""Covariances against distance, and the course of a tuning."""

import jax
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from vqc.plots.parts import with_unit
from vqc.tuning.hollingsworth import HollingsworthLonnberg
from vqc.workflows.stations.tuning import StationTuning


def hollingsworth_lonnberg(binned: HollingsworthLonnberg) -> Figure:
    """The binned covariances, the kernel fitted to them, and the gap at zero separation."""
    figure = Figure(figsize=(6, 4.5), layout="constrained")
    _covariances(axes := figure.subplots(), binned)
    axes.legend()
    return figure


def station_tuning(result: StationTuning) -> Figure:
    """Hollingsworth and Lönnberg's plot, the tuned variogram, and each parameter's path."""
    figure = Figure(figsize=(14, 4.5), layout="constrained")
    left, middle, right = figure.subplots(1, 3)
    model, tuning, binned = result.covariance, result.tuning, result.binned
    squared = model.units and f"{model.units}, squared"
    if binned:
        _covariances(left, binned)
        left.set(xlabel="Distance (km)", ylabel=with_unit("Covariance", squared))
        left.legend()
        middle.plot(binned.distance, binned.semivariance, "ko", markersize=4, label="Pairs")
    reach = binned.distance[-1] if binned else 3 * model.scale[0].length_scale
    line = np.linspace(0, reach, 300)[:, None] * np.eye(4)[0]
    with jax.enable_x64(True):
        curve = np.asarray(model.background_kernel().matrix(line[:1], line))[0]
    middle.plot(line[:, 0], model.departure_sd**2 - curve, "C3", label="Tuned, at equal heights")
    middle.set(
        xlabel="Distance (km)",
        ylabel=with_unit("Semivariance", squared),
        xlim=(0, None),
        ylim=(0, None),
    )
    middle.legend()
    right.semilogy(tuning.path / tuning.path[-1])
    right.set(xlabel="Iteration", ylabel="Share of the final value")
    right.legend(result.summary["standard_errors"], fontsize="small")
    return figure


def _covariances(axes: Axes, binned: HollingsworthLonnberg) -> None:
    distance = np.linspace(0, binned.distance[-1], 300)
    axes.axhline(0, color="0.8", linewidth=1)
    axes.plot(binned.distance, binned.covariance, "ko", markersize=4, label="Pairs of departures")
    axes.plot(0, binned.variance, "ks", clip_on=False, label="Their variance")
    with jax.enable_x64(True):
        curve = np.asarray(binned.kernel.matrix(distance[:1], distance))[0]
    axes.plot(distance, curve, "C0--", label="Hollingsworth-Lönnberg")
    axes.set(xlabel="Distance", ylabel="Covariance", xlim=(0, None))
