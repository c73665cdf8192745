"""Histograms with their fits: those of the workflows, and those of `fit` and `fit_histograms`."""

import math
from typing import Any

import jax
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.special import xlogy
from scipy.stats import norm

from vqc._core.records import arrays_by_name
from vqc.errors import InputError
from vqc.histograms.barwell.fit import HistogramFit
from vqc.histograms.binning import centred_outside, centred_within
from vqc.histograms.result import ShapeFit
from vqc.io.metadata import Metadata
from vqc.minimisers.status import Status
from vqc.plots.parts import colour_bar, literal, panels, whole_ticks, with_unit
from vqc.workflows.arithmetic import computing
from vqc.workflows.histograms.fits import GroupFits
from vqc.workflows.histograms.shapes import ShapeFits

_MOST_PANELS = 12
_MOST_GROUPS = 16  # that are drawn with no summary
_WORST, _MOST_FAILURES = 6, 3  # of the fits of a shape
_MOST_BARS = 40  # fits that are shown one by one
_MOST_CURVES = 10


def histogram_fits(result: GroupFits) -> Figure:
    """Draw the result of `vqc.workflows.fit_groups`.

    It shows each histogram, its fit, and the Gaussian with the plain mean and sd. Of many, it shows
    a summary and the fullest twelve.

    >>> import numpy as np, pandas as pd, vqc
    >>> table = pd.DataFrame({"omb": np.random.default_rng(0).standard_t(3, 2000)})
    >>> vqc.plots.histogram_fits(vqc.workflows.fit_groups(table)).savefig("fits.png")
    """
    table = result.table
    many = len(table) > _MOST_GROUPS
    shown = table.nlargest(_MOST_PANELS, "n").sort_index() if many else table
    across = min(4, math.ceil(math.sqrt(len(shown))))
    down = math.ceil(len(shown) / across) + many
    figure = Figure(figsize=(max(6, 3.3 * across), max(4, 2.6 * down)), layout="constrained")
    cells = list(figure.subplots(down, across, squeeze=False).flat)
    if many:
        _summarise_groups(cells[:4], table)
        cells = cells[4:]
    keys = Metadata(table).settings.get("by", [])
    for axes, index in zip(cells, shown.index, strict=False):
        plain = table["plain_mean"][index], table["plain_sd"][index]
        draw_fit(axes, result.counts[index], result.edges[index], result.fit[index], plain)
        title = ", ".join(f"{key} {table[key][index]}" for key in keys)
        axes.set_title(literal(title), fontsize="medium")
    for axes in cells[len(shown) :]:
        axes.set_axis_off()
    drawn = max(cells, key=lambda axes: len(axes.lines))
    figure.legend(*drawn.get_legend_handles_labels(), loc="outside upper center", ncols=3)
    value, unit = Metadata(table).settings.get("value", ""), Metadata(table).units.get("mean")
    figure.supxlabel(with_unit(value, unit))
    return figure


def draw_fit(
    axes: Axes,
    counts: np.ndarray,
    edges: np.ndarray,
    fit: Any,  # one HistogramFit, on the host
    plain: tuple[float, float] | None = None,
) -> None:
    counts, width = np.nan_to_num(counts), edges[1] - edges[0]
    axes.stairs(counts, edges, fill=True, color="0.8", label="Data")
    if plain and plain[1] > 0:
        x = np.linspace(edges[0], edges[-1], 1000)
        axes.plot(x, counts.sum() * width * norm.pdf(x, *plain), "C0--", label="Plain Gaussian")
    text = Status(int(fit.status)).name.lower().replace("_", " ")
    if np.isfinite(fit.sd):
        x = np.linspace(fit.range_min, fit.range_max, 300)
        density = (norm.pdf(x, fit.mean, fit.sd) + fit.rho / (x[-1] - x[0])) / (1 + fit.rho)
        axes.plot(x, fit.count * width * density, "C3", label="Fit")
        axes.set_xlim(max(edges[0], fit.mean - 8 * fit.sd), min(edges[-1], fit.mean + 8 * fit.sd))
        values = f"mean {fit.mean:.3g}\nsd {fit.sd:.3g}\nρ {fit.rho:.2f}"
        text = values if fit.converged else f"{values}\n{text}"
    axes.text(0.03, 0.96, text, transform=axes.transAxes, va="top", fontsize="small")


def _summarise_groups(cells: list[Axes], table: pd.DataFrame) -> None:
    good = table[table["status"] == "converged"]
    table["status"].value_counts().sort_values().plot.barh(ax=cells[0], color="0.6")
    cells[0].set(title=f"All {len(table):,} groups", ylabel="")
    for axes, name in zip(cells[1:3], ("mean", "sd"), strict=True):
        axes.scatter(good[f"plain_{name}"], good[name], s=4, color="C3", rasterized=True)
        middle = good[name].median() if len(good) else 0
        axes.axline((middle, middle), slope=1, color="0.6", linewidth=1)
        axes.set(xlabel=f"Plain {name}", ylabel=f"Fitted {name}")
    cells[3].hist(good["rho"], 30, color="0.6")
    cells[3].set(xlabel="ρ", ylabel="Groups")


def shape_fits(result: ShapeFits) -> Figure:
    """Draw the result of `vqc.workflows.fit_shapes` or `compare_penalties`.

    It shows each histogram with its fit and its pulls: the counts minus the fit, in sds. Of many,
    it shows a summary and the worst.

    >>> import numpy as np, pandas as pd, vqc
    >>> table = pd.DataFrame({"mass": np.random.default_rng(0).normal(91, 2, 1000)})
    >>> result = vqc.workflows.fit_shapes(table, "gaussian", "mass")
    >>> vqc.plots.shape_fits(result).savefig("peak.png")
    """
    table = result.table
    rows, many = _worst(table), len(table) > _WORST
    across = min(3, len(rows))
    down = math.ceil(len(rows) / across)
    figure = Figure(
        figsize=(max(6.5, 4.4 * across), 3.7 * down + 2.4 * many + 0.5), layout="constrained"
    )
    grid = figure.add_gridspec(down + many, across, height_ratios=[2.2] * many + [3.7] * down)
    if many:
        _summarise_shapes([figure.add_subplot(grid[0, k]) for k in range(3)], table)
    with computing(width=0):
        curves = {name: fit[rows].expected_counts() for name, fit in result.fits.items()}
    settings = Metadata(table).settings
    means = any(fit._curves.rule.holds_means for fit in result.fits.values())
    for k, row in enumerate(rows):
        edges = [x if x.ndim == 1 else x[row] for x in result.edges]
        counts = np.array(result.counts[row], float)
        counts[~centred_within(edges[0], settings.get("range"))] = np.nan
        if stretches := settings.get("exclude"):
            counts[~centred_outside(edges[0], stretches)] = np.nan
        variances = None if result.variances is None else result.variances[row]
        own = {name: np.where(np.isnan(counts), np.nan, x[k]) for name, x in curves.items()}
        best = own[(len(own) > 1 and table["best"][row]) or next(iter(own))]
        pulls = _pulls(counts, variances, best)
        cell = grid[many + k // across, k % across]
        if len(edges) > 1:
            axes = _draw_image(figure, cell, edges, counts, pulls)
        else:
            label = with_unit(settings.get("value", ""), Metadata(table).units.get("mean"))
            axes = _draw_curves(figure, cell, edges[0], counts, own, pulls, label, means)
        axes.set_title(_title(table, row), fontsize="medium")
    labelled = max(figure.axes, key=lambda axes: len(axes.get_legend_handles_labels()[0]))
    if len(result.edges) == 1:
        figure.legend(*labelled.get_legend_handles_labels(), loc="outside lower center", ncols=4)
    if many:
        figure.suptitle(f"The worst {len(rows)} of {len(table):,} fits")
    return figure


def _worst(table: pd.DataFrame) -> np.ndarray:
    if len(table) <= _WORST:
        return np.arange(len(table))
    good = table["status"] == "converged"
    failed = table.loc[~good & (table["status"] != "empty"), "status"]
    # One of each kind of failure before a second of any.
    failed = failed.groupby(failed).cumcount().sort_values(kind="stable").index
    # Where p-values are too small to tell apart, the deviance decides.
    order = [name for name in ("p_value", "deviance") if name in table]
    unlikely = (
        table.loc[good, order].sort_values(order, ascending=[x == "p_value" for x in order]).index
    )
    ranked = [failed[:_MOST_FAILURES], unlikely, failed[_MOST_FAILURES:], table.index]
    return pd.unique(np.concatenate([rows[:_WORST] for rows in ranked]))[:_WORST]


def _pulls(counts: np.ndarray, variances: np.ndarray | None, expected: np.ndarray) -> np.ndarray:
    """Return residuals in sds. For plain counts, the deviance's signed roots are more Gaussian."""
    with np.errstate(all="ignore"):
        if variances is not None:
            return (counts - expected) / np.sqrt(np.where(variances > 0, variances, np.nan))
        deviance = 2 * (expected - counts + xlogy(counts, counts / expected))
        return np.sign(counts - expected) * np.sqrt(np.maximum(deviance, 0))


def _title(table: pd.DataFrame, row: int) -> str:
    keys = ", ".join(
        f"{key} {table[key][row]}" for key in Metadata(table).settings.get("by", [])[:3]
    )
    status = table["status"][row]
    verdict = (
        f"p = {table['p_value'][row]:.2g}" if status == "converged" else status.replace("_", " ")
    )
    best = (
        f"{table['best'][row]}, "
        if Metadata(table).settings.get("compare") and status == "converged"
        else ""
    )
    return literal(f"{keys[:40]}: " * bool(keys) + best + verdict)


def _draw_curves(
    figure: Figure,
    cell: Any,
    edges: np.ndarray,
    counts: np.ndarray,
    curves: dict[str, Any],
    pulls: np.ndarray,
    label: str,
    holds_means: bool,
) -> Any:
    above, below = cell.subgridspec(2, 1, height_ratios=(3, 1)).subplots(sharex=True)
    present = np.flatnonzero(np.isfinite(counts))
    bins = slice(present[0], present[-1] + 1) if present.size else slice(0, 1)
    edges = edges[bins.start : bins.stop + 1]
    widths = np.diff(edges)
    scale = 1 if holds_means or np.allclose(widths, widths[0], rtol=0.02, atol=0) else 1 / widths
    above.stairs(
        np.nan_to_num(counts[bins], posinf=0) * scale, edges, fill=True, color="0.8", label="Data"
    )
    for (name, curve), colour in zip(curves.items(), ("C3", "C0", "C2"), strict=False):
        above.plot(
            edges[:-1] + widths / 2, curve[bins] * scale, colour, linewidth=1.2, label=literal(name)
        )
    if len(curves) > 1 and (top := np.nanmax(counts[bins] * scale, initial=0)) > 0:
        # Penalties differ in their tails.
        least = np.min(counts[bins] * scale, where=counts[bins] > 0, initial=top)
        above.set(yscale="log", ylim=(least / 5, 2 * top))
    above.set_ylabel(
        "Mean" if holds_means else "Counts" if np.ndim(scale) == 0 else "Counts per unit"
    )
    below.axhspan(-2, 2, color="0.92")
    below.stairs(np.nan_to_num(pulls[bins], posinf=0, neginf=0), edges, fill=True, color="0.35")
    below.set(ylabel="Pull", xlabel=label)
    return above


def _draw_image(
    figure: Figure, cell: Any, edges: list[np.ndarray], counts: np.ndarray, pulls: np.ndarray
) -> Any:
    above, below = cell.subgridspec(2, 1).subplots(sharex=True)
    colour_bar(above, above.pcolormesh(*edges, counts.T, rasterized=True), "Counts")
    reach = np.max(np.abs(pulls), where=np.isfinite(pulls), initial=3)
    image = below.pcolormesh(
        *edges, pulls.T, cmap="RdBu_r", vmin=-reach, vmax=reach, rasterized=True
    )
    colour_bar(below, image, "Pull")
    return above


def _summarise_shapes(panels: list[Any], table: pd.DataFrame) -> None:
    good, compared = table[table["status"] == "converged"], Metadata(table).settings.get("compare")
    tally = (
        table["best"].where(table["best"] != "", table["status"]) if compared else table["status"]
    )
    tally = tally.value_counts().sort_values()
    panels[0].bar_label(panels[0].barh(tally.index, tally, color="0.6"), fmt="{:,.0f}", padding=2)
    panels[0].set(xlabel="Histograms", xmargin=0.2)
    panels[1].hist(good["p_value"].dropna(), np.linspace(0, 1, 21), color="0.6")
    panels[1].axhline(len(good) / 20, color="C3", linewidth=1)
    panels[1].set(xlabel="p-value (level if the shape is right)", ylabel="Histograms")
    spread = good["sd"] if compared else good["deviance"] / good["degrees_of_freedom"]
    panels[2].hist(spread[np.isfinite(spread)], 30, color="0.6", log=len(good) > 100)
    panels[2].set(xlabel="sd" if compared else "Deviance for each degree of freedom")


def shape_fit(result: ShapeFit, counts: Any = None, variances: Any = None) -> Figure:
    """Draw the fitted shapes and the estimates or, given the counts, the worst fits."""
    fit = _in_a_row(result)
    if counts is not None:
        bins = tuple(x.shape[-1] - 1 for x in fit._edges)
        counts = _rows_like(counts, "counts", result, bins)
        variances = None if variances is None else _rows_like(variances, "variances", result, bins)
        if (used := _bins_fitted(fit, fit._curves.mask)) is not None:
            counts = np.where(used, counts, np.float32(np.nan))
        table = pd.DataFrame(fit._columns())
        table.insert(0, "histogram", table.index, allow_duplicates=True)
        Metadata(table).settings = {"by": ["histogram"] * (len(table) > 1)}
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
    """Draw the estimates or, given the counts and the edges, the first fits."""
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
    """Find the bins kept by the mask, and by a range that all share. None stands for all."""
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
    """Draw the converged fits' estimates: each with its error, or their distribution."""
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
