"""The worst of many fits of a shape, with their pulls."""

import math
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy.special import xlogy

from vqc.histograms.binning import centred_outside, centred_within
from vqc.plots.parts import colour_bar, literal, with_unit
from vqc.workflows.arithmetic import computing
from vqc.workflows.histograms.shapes import ShapeFits

_MOST_PANELS, _MOST_FAILURES = 6, 3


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
    rows, many = _worst(table), len(table) > _MOST_PANELS
    across = min(3, len(rows))
    down = math.ceil(len(rows) / across)
    figure = Figure(
        figsize=(max(6.5, 4.4 * across), 3.7 * down + 2.4 * many + 0.5), layout="constrained"
    )
    grid = figure.add_gridspec(down + many, across, height_ratios=[2.2] * many + [3.7] * down)
    if many:
        _summarise([figure.add_subplot(grid[0, k]) for k in range(3)], table)
    with computing(width=0):
        curves = {name: fit[rows].expected_counts() for name, fit in result.fits.items()}
    settings = table.attrs["settings"]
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
            label = with_unit(settings.get("value", ""), table.attrs["units"].get("mean"))
            axes = _draw_curves(figure, cell, edges[0], counts, own, pulls, label, means)
        axes.set_title(_title(table, row), fontsize="medium")
    labelled = max(figure.axes, key=lambda axes: len(axes.get_legend_handles_labels()[0]))
    if len(result.edges) == 1:
        figure.legend(*labelled.get_legend_handles_labels(), loc="outside lower center", ncols=4)
    if many:
        figure.suptitle(f"The worst {len(rows)} of {len(table):,} fits")
    return figure


def _worst(table: pd.DataFrame) -> np.ndarray:
    if len(table) <= _MOST_PANELS:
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
    return pd.unique(np.concatenate([rows[:_MOST_PANELS] for rows in ranked]))[:_MOST_PANELS]


def _pulls(counts: np.ndarray, variances: np.ndarray | None, expected: np.ndarray) -> np.ndarray:
    """For plain counts, signed roots of the deviance, which are near Gaussian even for few."""
    with np.errstate(all="ignore"):
        if variances is not None:
            return (counts - expected) / np.sqrt(np.where(variances > 0, variances, np.nan))
        deviance = 2 * (expected - counts + xlogy(counts, counts / expected))
        return np.sign(counts - expected) * np.sqrt(np.maximum(deviance, 0))


def _title(table: pd.DataFrame, row: int) -> str:
    keys = ", ".join(
        f"{key} {table[key][row]}" for key in table.attrs["settings"].get("by", [])[:3]
    )
    status = table["status"][row]
    verdict = (
        f"p = {table['p_value'][row]:.2g}" if status == "converged" else status.replace("_", " ")
    )
    best = (
        f"{table['best'][row]}, "
        if table.attrs["settings"].get("compare") and status == "converged"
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


def _summarise(panels: list[Any], table: pd.DataFrame) -> None:
    good, compared = table[table["status"] == "converged"], table.attrs["settings"].get("compare")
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
