"""The figure of a wind analysis."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from vqc.io.metadata import Metadata
from vqc.plots.parts import colour_bar, literal
from vqc.spatial.sphere import around
from vqc.workflows.winds.analysis import WindAnalysis

_MOST_ARROWS, _MOST_ROUTES = 300, 30


def wind_analysis(result: WindAnalysis) -> Figure:
    """Draw the result of `vqc.workflows.analyse_winds`.

    It shows the tracks, the departures by height, and the winds at the points or the flight times.

    >>> import pandas as pd, vqc
    >>> at = pd.DataFrame({"time": "2024-01-01", "lat": 52, "lon": [4, 5], "altitude_m": 9000})
    >>> reports = at.assign(u=20.0, v=0.0, aircraft=["A", "B"])
    >>> scales = [{"sd": 5, "length_scale": 200, "vertical_scale": 1000}]
    >>> covariance = vqc.workflows.WindCovariance(obs_sd=1, scale=scales)
    >>> result = vqc.workflows.analyse_winds(reports, at=at, covariance=covariance)
    >>> vqc.plots.wind_analysis(result).savefig("winds.png")
    """
    figure = Figure(figsize=(16, 5.5), layout="constrained")
    tracks, departures, answer = figure.subplots(1, 3, width_ratios=(4, 3, 4))
    averages = result.averages
    centre = np.degrees(np.angle(np.exp(1j * np.radians(averages["lon"])).mean()))
    averages = averages.assign(
        lon=around(averages["lon"], centre), km=averages["altitude_m"] / 1000
    )
    good, bad = averages[averages["p_gross"] <= 0.5], averages[averages["p_gross"] > 0.5]
    dots = {"s": np.clip(15_000 / len(averages), 2, 25), "linewidths": 0, "rasterized": True}
    colour_bar(tracks, tracks.scatter(good["lon"], good["lat"], c=good["km"], **dots), "km")
    tracks.plot(bad["lon"], bad["lat"], "rx", markersize=4, label=f"{len(bad):,} rejected")
    _frame(tracks, f"{len(averages):,} averages along the tracks")
    tracks.legend(loc="upper left")
    rising = averages.sort_values("km")
    for name, colour in ("u", "C0"), ("v", "C1"):
        departures.scatter(good[f"{name}_omb"], good["km"], c=colour, alpha=0.4, **dots)
        departures.plot(rising[f"{name}_profile"], rising["km"], colour, label=name)
    departures.set(xlabel="m/s", ylabel="Altitude (km)")
    departures.set_title("Mean wind (lines); observation minus background")
    departures.legend()
    if result.points is not None:
        _arrows(answer, result.points.dropna(subset="u_analysis"), centre)
    elif result.routes is not None:
        _flight_times(answer, result.routes[:_MOST_ROUTES])
    else:
        answer.set_axis_off()
    return figure


def _frame(axes: Axes, title: str) -> None:
    axes.set(xlabel="Longitude (°E)", ylabel="Latitude (°N)", title=title)


def _arrows(axes: Axes, points: pd.DataFrame, centre: float) -> None:
    lat, lon = (Metadata(points).coordinates[name] for name in ("lat", "lon"))
    shown = points.sample(min(len(points), _MOST_ARROWS), random_state=0)
    u, v, sd = shown["u_analysis"], shown["v_analysis"], np.hypot(shown["u_sd"], shown["v_sd"])
    typical = float(f"{max(np.hypot(u, v).median(), 1):.1g}")
    arrows = axes.quiver(
        around(shown[lon], centre), shown[lat], u, v, sd, scale=20 * typical, cmap="copper_r"
    )
    axes.quiverkey(arrows, 0.9, 1.03, typical, f"{typical:g} m/s", labelpos="W")
    colour_bar(axes, arrows, "sd of the vector (m/s)")
    axes.margins(0.1)
    _frame(axes, "Analysis")


def _flight_times(axes: Axes, routes: pd.DataFrame) -> None:
    rows, change = np.arange(len(routes)), routes["time"] - routes["background_time"]
    axes.errorbar(
        0 * rows,
        rows - 0.1,
        xerr=routes["background_time_sd"],
        fmt="o",
        color="0.6",
        label="Background",
    )
    axes.errorbar(change, rows + 0.1, xerr=routes["time_sd"], fmt="o", label="Analysis")
    axes.set_yticks(rows, [literal(name) for name in routes["route"]])
    axes.set(xlabel="Seconds from the background's time, ± 1 sd", title="Flight times")
    axes.set_ylim(len(routes) - 0.4, -0.6)
    axes.legend()
