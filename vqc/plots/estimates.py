"""The core's estimates: fits to histograms, tuned parameters, and diagnosed errors."""

import math
from typing import Any

import jax
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from vqc._core.records import arrays_by_name
from vqc.errors import InputError
from vqc.histograms.barwell.fit import HistogramFit
from vqc.histograms.binning import centred_within
from vqc.histograms.result import ShapeFit
from vqc.plots.histograms import draw_fit
from vqc.plots.observation_errors import matrix_panel
from vqc.plots.parts import colour_bar, literal, panels, require_single, whole_ticks
from vqc.plots.shapes import shape_fits
from vqc.tuning.desroziers import Desroziers
from vqc.tuning.result import Estimates
from vqc.tuning.separation import is_examined
from vqc.workflows.histograms.shapes import ShapeFits
from vqc.workflows.histograms.table import shape_columns

_MOST_PANELS = 12
_MOST_BARS = 40  # fits that are shown one by one
_MOST_CURVES = 10


def shape_fit(result: ShapeFit, counts: Any = None, variances: Any = None) -> Figure:
    """With the counts, the figure of `vqc fit --shape`. Without, the shapes and the estimates."""
    fit = _in_a_row(result)
    if counts is not None:
        bins = tuple(x.shape[-1] - 1 for x in fit._edges)
        counts = _rows_like(counts, "counts", result, bins)
        variances = None if variances is None else _rows_like(variances, "variances", result, bins)
        if (used := _bins_fitted(fit, fit._curves.mask)) is not None:
            counts = np.where(used, counts, np.float32(np.nan))
        table = pd.DataFrame(shape_columns(fit))
        table.insert(0, "histogram", table.index, allow_duplicates=True)
        table.attrs = {"settings": {"by": ["histogram"] * (len(table) > 1)}, "units": {}}
        edges = fit._spread(fit._edges)
        return shape_fits(ShapeFits(table, counts, variances, edges, {"Fit": fit}, {}))
    values, errors = arrays_by_name(fit.parameters), arrays_by_name(fit.standard_errors)
    names = fit.names[: _MOST_PANELS - 1] if len(fit.status) > 1 else ()
    figure, (first, *others) = panels(1 + len(names))
    good = np.asarray(fit.converged)
    _fitted_shapes(first, fit[np.argsort(~good, kind="stable")[:_MOST_CURVES]])
    for axes, name in zip(others, names, strict=True):
        _over_batch(axes, name, values[name], errors[name], good)
    figure.suptitle(fit._ending()["status"])
    return figure


def histogram_fit(result: HistogramFit, counts: Any = None, edges: Any = None) -> Figure:
    """With the counts and the edges, the first fits. Without, the estimates."""
    fit = jax.device_get(_in_a_row(result))
    if (counts is None) != (edges is None):
        raise InputError("To draw the histograms, give both `counts` and `edges`.")
    if counts is None:
        figure, axes = panels(3)
        for panel, name in zip(axes, ("mean", "sd", "rho"), strict=True):
            _over_batch(panel, name, getattr(fit, name), getattr(fit, f"{name}_se"), fit.converged)
    else:
        counts = _rows_like(counts, "counts", result, (np.shape(edges)[-1] - 1,))
        edges = np.broadcast_to(edges, (*np.shape(result.status), counts.shape[1] + 1))
        figure, axes = panels(min(len(counts), _MOST_PANELS), across=4)
        for row, (panel, index) in enumerate(zip(axes, np.ndindex(edges.shape[:-1]), strict=False)):
            draw_fit(panel, counts[row], edges[index], fit[row])
            panel.set(title=f"Histogram {row}" * (len(counts) > 1), ylabel="Counts")
    figure.suptitle(fit._ending()["status"])
    return figure


def _bins_fitted(fit: ShapeFit, mask: Any = None) -> Any:
    """By the mask, and the range that all the histograms share. None if there are neither."""
    used = mask
    for axis, pair in enumerate(fit._curves.limits or ()):
        if all(end is not None for end in pair):
            within = centred_within(np.asarray(fit._edges[axis]), pair)
            if len(fit._edges) > 1:
                within = np.expand_dims(within, -1 - axis)
            used = within if used is None else within & np.asarray(used)
    return used


def _in_a_row(fit: Any) -> Any:
    """Give a batch of fits one axis."""
    if not np.size(fit.status):
        raise InputError("There is no histogram to draw.")
    shape = np.shape(fit.status)
    if len(shape) == 1:
        return fit
    return fit[np.nonzero(np.ones(shape, bool))] if shape else jax.device_get(fit)[None]


def _rows_like(array: Any, name: str, fit: Any, bins: tuple[int, ...]) -> np.ndarray:
    if np.shape(array) != (shape := np.shape(fit.status) + bins):
        raise InputError(f"`{name}` must be an array of shape {shape}, not {np.shape(array)}.")
    if isinstance(array, np.ma.MaskedArray):
        array = np.ma.filled(array.astype(float), np.nan)
    return np.reshape(np.asarray(array), (-1, *bins))


def _fitted_shapes(axes: Axes, fit: ShapeFit) -> None:
    expected, edges = np.asarray(fit.expected_counts()), [np.asarray(x) for x in fit._edges]
    if (used := _bins_fitted(fit)) is not None:
        expected = np.where(used, expected, np.nan)
    if len(edges) > 1:
        colour_bar(axes, axes.pcolormesh(edges[0][0], edges[1][0], expected[0].T), "Counts")
        axes.set(xlabel="x", ylabel="y", title="The first fitted shape")
        return
    widths, means = np.diff(edges[0]), fit._curves.rule.holds_means
    axes.plot(
        (edges[0][:, :-1] + widths / 2).T, (expected / (1 if means else widths)).T, linewidth=1
    )
    title = f"{len(expected)} fitted shapes" if len(expected) > 1 else "The fitted shape"
    axes.set(xlabel="x", ylabel="Mean" if means else "Counts per unit", title=title)


def _over_batch(axes: Axes, name: str, values: Any, errors: Any, good: np.ndarray) -> None:
    """Of the converged fits: each with its standard error, or their distribution."""
    if good.sum() > 1 and np.ptp(values[good]) == 0:  # a shared parameter
        text = f"{literal(name)}\n{values[good][0]:.5g} ± {errors[good][0]:.2g}"
        axes.text(0.5, 0.5, text, ha="center", va="center", transform=axes.transAxes)
        axes.set_axis_off()
        return
    if len(values) > _MOST_BARS:
        axes.locator_params("x", nbins=4)
        axes.hist(values[good], min(60, math.isqrt(len(values)) + 5), color="0.6")
        axes.set(xlabel=literal(name), ylabel="Histograms")
        return
    axes.errorbar(np.flatnonzero(good), values[good], errors[good], fmt="o", markersize=4)
    axes.set(xlabel="Histogram", ylabel=literal(name))
    whole_ticks(axes)


def tuning(result: Estimates) -> Figure:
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
