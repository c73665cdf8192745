"""The figure of a station analysis."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from vqc.plots.parts import around, colour_bar, literal
from vqc.spatial.grid import bounds_around, width_of
from vqc.workflows.sites import Sites
from vqc.workflows.stations.analysis import StationAnalysis


def station_analysis(result: StationAnalysis) -> Figure:
    """The field, its sd, the stations with the rejected ones marked, and the convergence."""
    settings = result.summary["settings"]
    unit = literal(settings.get("units", ""))
    judged = result.report.dropna(subset="p_gross")
    shown = judged if result.points is None else result.points.dropna(subset="analysis")
    sites = _sites(judged, shown)
    bounds = settings.get("bounds") or bounds_around(*sites[:2], sites.positions, 10)[0]
    figure = Figure(figsize=(12, 10), layout="constrained")
    variational = settings["method"] == "variational"
    scheme = "Analysis" if variational else f"{settings['method'].capitalize()} analysis"
    figure.suptitle(f"{scheme} of {literal(settings['value'])}")
    (field, spread), (stations, convergence) = figure.subplots(2, 2)
    for axes, name, title, colours in (
        (field, "analysis", "Analysis", "viridis"),
        (spread, "analysis_sd", "Its sd", "magma_r"),
    ):
        if result.field is not None:
            grid = result.field[name]
            image = axes.pcolormesh(grid.lon, grid.lat, grid, cmap=colours, rasterized=True)
        elif result.points is not None:
            image = _dots(axes, shown, bounds, c=shown[name], cmap=colours)
        else:
            axes.set_axis_off()
            continue
        colour_bar(axes, image, unit)
        _frame(axes, bounds, title)
    colour_bar(stations, _verdicts(stations, judged, bounds), unit, extend="both")
    if settings["qc"] in ("varqc", "huber"):
        _convergence(
            convergence, result.history, "Convergence, through each stage of the quality control"
        )
    elif variational:
        _convergence(convergence, result.history, "Convergence of the analysis")
    else:
        convergence.set_axis_off()
    return figure


def _sites(*tables: pd.DataFrame) -> Sites:
    lat, lon = (
        np.concatenate([table[table.attrs["coordinates"][name]] for table in tables])
        for name in ("lat", "lon")
    )
    return Sites(lat, lon, np.full(len(lat), np.nan))


def _dots(axes: Axes, table: pd.DataFrame, bounds: list[float], **style: Any) -> Any:
    sites, middle = _sites(table), bounds[2] + width_of(bounds) / 2
    style = {"s": np.clip(25_000 / max(len(table), 1), 2, 40), "linewidths": 0} | style
    return axes.scatter(around(sites.lon, middle), sites.lat, rasterized=True, **style)


def _frame(axes: Axes, bounds: list[float], title: str) -> None:
    south, north, west, _ = bounds
    axes.set(xlim=(west, west + width_of(bounds)), ylim=(south, north), title=title)
    axes.set(xlabel="Longitude (°E)", ylabel="Latitude (°N)")
    shape = (north - south) / (width_of(bounds) * np.cos(np.radians((south + north) / 2)))
    axes.set_box_aspect(np.clip(shape, 0.4, 2))


def _verdicts(axes: Axes, judged: pd.DataFrame, bounds: list[float]) -> Any:
    accepted, rejected = (
        judged[judged["status"] != "rejected"],
        judged[judged["status"] == "rejected"],
    )
    limit = (accepted["omb"].abs().quantile(0.98) if len(accepted) else 0) or 1
    colours = {"c": accepted["omb"], "cmap": "coolwarm", "vmin": -limit, "vmax": limit}
    image = _dots(axes, accepted, bounds, **colours)
    size = np.clip(4000 / max(len(rejected), 1), 5, 30)
    marks = {"marker": "x", "color": "black", "s": size, "linewidths": size / 40 + 0.3}
    _dots(axes, rejected, bounds, **marks)
    _frame(axes, bounds, "Stations: observation minus background")
    key = [Line2D([], [], linestyle="", color="black", marker=marker) for marker in ".x"]
    labels = [f"{len(accepted):,} accepted", f"{len(rejected):,} rejected"]
    axes.legend(key, labels, loc="upper center", bbox_to_anchor=(0.5, -0.16), ncols=2)
    return image


def _convergence(axes: Axes, history: pd.DataFrame, title: str) -> None:
    axes.plot(history.index, history["cost"], color="C0")
    axes.set(title=title, xlabel="Iteration")
    axes.set_ylabel("Cost", color="C0")
    if (history["cost"] > 0).all() and history["cost"].max() > 10 * history["cost"].min():
        axes.set_yscale("log")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    if len(falling := history[history["gradient_norm"] > 0]):
        twin = axes.twinx()
        twin.semilogy(falling.index, falling["gradient_norm"], "--", color="C1")
        twin.set_ylabel("Norm of the gradient", color="C1")
