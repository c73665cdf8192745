"""The figure of a station analysis."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from vqc.io.metadata import Metadata
from vqc.plots.maps import Map
from vqc.plots.parts import colour_bar, convergence, literal
from vqc.workflows.frames import Frame
from vqc.workflows.stations.analysis import StationAnalysis
from vqc.workflows.stations.demonstration import Demo
from vqc.workflows.stations.reports.timeline import as_hours


def station_analysis(result: StationAnalysis) -> Figure:
    """Draw the result of `vqc.workflows.analyse_stations`.

    It shows the field, its sd, which stations were accepted and rejected, and the convergence. Of
    several times it shows that of the largest possible event, or else the last.

    >>> import pandas as pd, vqc
    >>> stations = pd.DataFrame({"lat": [50, 51, 52], "lon": [7, 9, 8], "t": [9.0, 11.0, 10.0]})
    >>> errors = {"length_scale": 100, "background_sd": 2, "obs_sd": 0.5}
    >>> result = vqc.workflows.analyse_stations(stations, "t", grid=10, **errors)
    >>> vqc.plots.station_analysis(result).savefig("map.png")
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
    (middle, spread), (stations, descent) = figure.subplots(2, 2)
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
    in_stages = settings["qc"] in ("varqc", "huber")
    if in_stages or variational:
        title = ", through each stage of the quality control" if in_stages else " of the analysis"
        history = result.history
        convergence(descent, history["cost"], history["gradient_norm"], f"Convergence{title}")
    else:
        descent.set_axis_off()
    return figure


def demo(result: Demo) -> Figure:
    """Draw the analysis of the simulated stations."""
    return station_analysis(result.analysis)


def _at_one_time(
    field: Any, points: Any, judged: pd.DataFrame, times: dict[str, Any]
) -> tuple[Any, Any, pd.DataFrame, Any]:
    def hours(table: pd.DataFrame) -> np.ndarray:
        return as_hours(table[Metadata(table).time])

    table = judged if points is None or points.empty else points
    labels = table[Metadata(table).time] if field is None else field["time"].to_series()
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
