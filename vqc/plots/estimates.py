"""The core's estimates: tuned parameters, and diagnosed errors."""

import numpy as np
from matplotlib.figure import Figure

from vqc.plots.observation_errors import matrix_panel
from vqc.plots.parts import literal, panels, require_single, whole_ticks
from vqc.tuning.desroziers import Desroziers
from vqc.tuning.result import TunedEstimates
from vqc.tuning.separation import is_examined


def tuning(result: TunedEstimates) -> Figure:
    """Each parameter's start, estimate and 95% interval, and the estimates' correlations."""
    require_single(result)
    space = result._space
    start, found = (np.asarray(space.natural(x)) for x in (space.start, result._x))
    if not is_examined(space):
        figure, (axes,) = panels(1)
        axes.plot(start, found, ".")
        axes.set(xlabel="Start", ylabel="Estimate", title=f"{len(found):,} parameters")
        return figure
    table = result.to_pandas().loc[list(result.names)]
    figure = Figure(figsize=(10, max(3.8, 0.8 * len(table))), layout="constrained")
    left, right = figure.subfigures(1, 2, width_ratios=(1.3, 1), squeeze=False)[0]
    column = left.subplots(len(table), squeeze=False)[:, 0]
    for axes, first, (name, row) in zip(column, start, table.iterrows(), strict=True):
        axes.plot(first, 0, "o", color="0.5", fillstyle="none", label="Start")
        ends = row["interval_low"], row["interval_high"]
        axes.plot(ends, (0, 0), "C0|-", linewidth=2, markersize=12, label="95% interval")
        axes.plot(row["estimate"], 0, "C0o", label="Estimate")
        axes.set_yticks([0], [literal(name)])
    left.legend(*column[0].get_legend_handles_labels(), loc="outside upper center", ncols=3)
    matrix_panel(
        square := right.subplots(), np.asarray(result.correlation), result.names, "Correlations", 1
    )
    square.set_aspect("auto")  # or the layout cuts off the colour bar
    if not result.converged:
        figure.suptitle(f"Not converged: {result._ending()['status']}")
    return figure


def diagnosis(result: Desroziers) -> Figure:
    """The diagnosed sds and, with several channels, their correlations."""
    channels = np.arange(len(result.counts))
    figure, axes = panels(1 + (len(channels) > 1))
    axes[0].errorbar(channels, result.sd, result._sd_error, fmt="o", label="Observations")
    axes[0].plot(channels, result.background_sd, "s", fillstyle="none", label="Background")
    axes[0].set(xlabel="Channel", ylabel="sd", ylim=(0, None))
    axes[0].legend()
    whole_ticks(axes[0])
    if len(channels) > 1:
        matrix_panel(axes[1], result.correlation, channels, "Correlations", 1)
    return figure
