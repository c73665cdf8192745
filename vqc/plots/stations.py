"""The figure of a station analysis."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from vqc.plots.maps import Map
from vqc.plots.parts import colour_bar, literal
from vqc.workflows.frames import Frame
from vqc.workflows.stations.analysis import StationAnalysis
from vqc.workflows.stations.timeline import as_hours


def station_analysis(result: StationAnalysis) -> Figure:
    """The field, its sd, the stations with the verdicts on them, and the convergence.

    Of several times it shows that of the largest possible event, or else the last.
    """
    settings, field = result.summary["settings"], result.field
    unit = literal(settings.get("units", ""))
    judged = result.report.dropna(subset="p_gross")
    points = None if result.points is None else result.points.dropna(subset="analysis")
    frame, tables = Frame.of_settings(settings), [t for t in (judged, points) if t is not None]
    region = Map(frame, settings["bounds"]) if field is not None else Map.around(frame, *tables)
    variational = settings["method"] == "variational"
    scheme = "Analysis" if variational else f"{settings['method'].capitalize()} analysis"
    title = f"{scheme} of {literal(settings['value'])}"
    if "times" in result.summary:
        field, points, judged, when = _at_one_time(field, points, judged, result.summary["times"])
        title += f" at {literal(when)}"
    figure = Figure(figsize=(12, 10), layout="constrained")
    figure.suptitle(title)
    (middle, spread), (stations, convergence) = figure.subplots(2, 2)
    circular = result.summary.get("transform") == "direction"
    for axes, name, title, style in (
        (middle, "analysis", "Analysis", {"cmap": "twilight" if circular else "viridis"}),
        (spread, "analysis_sd", "Its sd", {"cmap": "magma_r"}),
    ):
        if field is not None:
            y, x = (field[axis] for axis in field[name].dims)
            image = axes.pcolormesh(x, y, field[name], rasterized=True, **style)
        elif points is not None:
            image = region.dots(axes, points, c=points[name], **style)
        else:
            axes.set_axis_off()
            continue
        if circular and name == "analysis":
            image.set_clim(0, 2 * np.pi if unit.startswith("rad") else 360)
        colour_bar(axes, image, unit)
        region.finish(axes, title)
    colour_bar(stations, _verdicts(stations, judged, region), unit, extend="both")
    if settings["qc"] in ("varqc", "huber"):
        _convergence(
            convergence, result.history, "Convergence, through each stage of the quality control"
        )
    elif variational:
        _convergence(convergence, result.history, "Convergence of the analysis")
    else:
        convergence.set_axis_off()
    return figure


def _at_one_time(
    field: Any, points: Any, judged: pd.DataFrame, times: dict[str, Any]
) -> tuple[Any, Any, pd.DataFrame, Any]:
    def hours(table: pd.DataFrame) -> np.ndarray:
        return as_hours(table[table.attrs["time"]])

    table = judged if points is None or points.empty else points
    labels = table[table.attrs["time"]] if field is None else field["time"].to_series()
    offered, events = as_hours(labels), np.empty(0)
    if "event" in judged:
        events = hours(judged)[judged["event"].fillna(0).to_numpy() == 1]
    index = np.abs(offered - (np.median(events) if len(events) else np.nanmax(offered))).argmin()

    def near(table: pd.DataFrame) -> pd.DataFrame:
        return table[np.abs(hours(table) - offered[index]) <= times["step"] / 2]

    field = None if field is None else field.isel(time=index)
    return field, None if points is None else near(points), near(judged), labels.iloc[index]


def _verdicts(axes: Axes, judged: pd.DataFrame, region: Map) -> Any:
    rejected, biased = (judged["status"] == name for name in ("rejected", "biased station"))
    accepted = judged[~(rejected | biased)]
    limit = (accepted["omb"].abs().quantile(0.98) if len(accepted) else 0) or 1
    image = region.dots(axes, accepted, c=accepted["omb"], cmap="coolwarm", vmin=-limit, vmax=limit)
    key = [Line2D([], [], linestyle="", color="black", marker=".")]
    labels = [f"{len(accepted):,} accepted"]
    in_events = judged["event"].notna() if "event" in judged else rejected & False
    for rows, words, marker, colour, area in (
        (rejected, "rejected", "x", "black", 1),
        (biased, "from a biased station", "s", "darkgreen", 2),
        (in_events, "in possible events", "o", "darkviolet", 4),
    ):
        if rows.any() or rows is rejected:
            size = np.clip(4000 / max(rows.sum(), 1), 5, 30)
            ink = {"color": colour} if marker == "x" else {"edgecolors": colour, "c": "none"}
            width = size / 40 + 0.3
            region.dots(axes, judged[rows], marker=marker, s=area * size, linewidths=width, **ink)
            key.append(Line2D([], [], linestyle="", color=colour, marker=marker, fillstyle="none"))
            labels.append(f"{rows.sum():,} {words}")
    region.finish(axes, "Stations: observation minus background")
    axes.legend(key, labels, loc="upper center", bbox_to_anchor=(0.5, 0), borderaxespad=4, ncols=2)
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
