"""Histograms with their fits."""

import math
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.stats import norm

from vqc.minimisers.status import Status
from vqc.plots.parts import literal, with_unit
from vqc.workflows.histograms.fits import GroupFits

_MOST_PANELS = 16
_PANELS_WITH_SUMMARY = 12


def histogram_fits(result: GroupFits) -> Figure:
    """Draw the result of `vqc.workflows.fit_groups`.

    It shows each histogram, its fit, and the Gaussian with the plain mean and sd. Of many, it shows
    a summary and the fullest twelve.

    >>> import numpy as np, pandas as pd, vqc
    >>> table = pd.DataFrame({"omb": np.random.default_rng(0).standard_t(3, 2000)})
    >>> vqc.plots.histogram_fits(vqc.workflows.fit_groups(table)).savefig("fits.png")
    """
    table = result.table
    many = len(table) > _MOST_PANELS
    shown = table.nlargest(_PANELS_WITH_SUMMARY, "n").sort_index() if many else table
    across = min(4, math.ceil(math.sqrt(len(shown))))
    down = math.ceil(len(shown) / across) + many
    figure = Figure(figsize=(max(6, 3.3 * across), max(4, 2.6 * down)), layout="constrained")
    panels = list(figure.subplots(down, across, squeeze=False).flat)
    if many:
        _summarise(panels[:4], table)
        panels = panels[4:]
    keys = table.attrs["settings"].get("by", [])
    for axes, index in zip(panels, shown.index, strict=False):
        plain = table["plain_mean"][index], table["plain_sd"][index]
        draw_fit(axes, result.counts[index], result.edges[index], result.fit[index], plain)
        title = ", ".join(f"{key} {table[key][index]}" for key in keys)
        axes.set_title(literal(title), fontsize="medium")
    for axes in panels[len(shown) :]:
        axes.set_axis_off()
    drawn = max(panels, key=lambda axes: len(axes.lines))
    figure.legend(*drawn.get_legend_handles_labels(), loc="outside upper center", ncols=3)
    value, unit = table.attrs["settings"].get("value", ""), table.attrs["units"].get("mean")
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


def _summarise(panels: list[Axes], table: pd.DataFrame) -> None:
    good = table[table["status"] == "converged"]
    table["status"].value_counts().sort_values().plot.barh(ax=panels[0], color="0.6")
    panels[0].set(title=f"All {len(table):,} groups", ylabel="")
    for axes, name in zip(panels[1:3], ("mean", "sd"), strict=True):
        axes.scatter(good[f"plain_{name}"], good[name], s=4, color="C3", rasterized=True)
        middle = good[name].median() if len(good) else 0
        axes.axline((middle, middle), slope=1, color="0.6", linewidth=1)
        axes.set(xlabel=f"Plain {name}", ylabel=f"Fitted {name}")
    panels[3].hist(good["rho"], 30, color="0.6")
    panels[3].set(xlabel="ρ", ylabel="Groups")
