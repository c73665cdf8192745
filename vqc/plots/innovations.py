"""A run on a user's own observations."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure

from vqc.plots.parts import colour_bar, literal

_TIMES_SHOWN = 200
_RUNAWAY = 20  # times the size of the early states and the observations


def observed_run(dataset: xr.Dataset, summary: dict[str, Any]) -> Figure:
    """The analysis where it is most observed; the whole state or the estimates; and two checks."""
    figure = Figure(figsize=(11, 7), layout="constrained")
    (series, whole), (fit, lags) = figure.subplots(2, 2)
    dataset = _before_any_failure(dataset) if summary["failure"] else dataset
    recent = dataset.isel(time=slice(-_TIMES_SHOWN, None))
    _series(series, recent)
    if dataset.sizes["time"] > _TIMES_SHOWN:
        series.set_title(f"{series.get_title()}, at the last {_TIMES_SHOWN} times")
    if estimated := [row["name"] for row in summary.get("estimates", [])]:
        _estimates(whole, dataset, estimated)
    elif dataset["analysis"][0].size > 5:
        _field(whole, recent)
    else:
        _innovations(whole, recent)
    _fit(fit, dataset, summary)
    _lags(lags, dataset, summary)
    if summary["failure"]:
        figure.suptitle(literal(summary["failure"].partition(". ")[0]), color="tab:red")
    return figure


def _before_any_failure(dataset: xr.Dataset) -> xr.Dataset:
    """The last states of a model that blows up would flatten all the rest."""
    sizes = np.abs(dataset["forecast"].values.reshape(dataset.sizes["time"], -1)).max(axis=1)
    usual = np.fmax(sizes[0], np.abs(dataset["value"].values).max())
    sound = np.isfinite(sizes) & (sizes <= _RUNAWAY * usual)
    return dataset.isel(time=slice(max(int(np.cumprod(sound).sum()), 1)))


def _over_time(axes: Axes, dataset: xr.Dataset) -> None:
    axes.set_xlabel("Time")
    if dataset["time"].dtype.kind == "M":
        axes.xaxis.set_major_locator(locator := AutoDateLocator(minticks=3, maxticks=8))
        axes.xaxis.set_major_formatter(ConciseDateFormatter(locator))


def _band(axes: Axes, time: Any, middle: np.ndarray, sd: Any, label: str) -> None:
    (line,) = axes.plot(time, middle, lw=1.2, label=label)
    if sd is not None:
        style: Any = {"color": line.get_color(), "alpha": 0.25, "lw": 0}
        axes.fill_between(time, middle - 2 * sd, middle + 2 * sd, **style)


def _points(dataset: xr.Dataset) -> np.ndarray | None:
    """The entry of the flat state that is nearest each observation, if it is observed directly."""
    state = dataset["analysis"][0]
    if dataset["value"].attrs.get("observed_through"):
        return None
    if "observation_index" in dataset:
        return dataset["observation_index"].values.astype(int)
    if "observation_x" not in dataset:
        return np.zeros(dataset.sizes["observation"], int)
    spacing = float(state["x"][1]) if state.sizes["x"] > 1 else 1
    nearest = [
        (dataset[f"observation_{a}"].values / spacing).round().astype(int) for a in state.dims
    ]
    return np.ravel_multi_index(nearest, state.shape, mode="wrap")


def _series(axes: Axes, dataset: xr.Dataset) -> None:
    time, points = dataset["time"].values, _points(dataset)
    shown = np.isin(dataset["observation_time"].values, time)
    point = 0 if points is None or not shown.any() else np.bincount(points[shown]).argmax()

    def own(name: str) -> Any:
        return dataset[name].values.reshape(len(time), -1)[:, point] if name in dataset else None

    _band(axes, time, own("analysis"), own("analysis_sd"), "analysis ± 2 sd")
    limits = axes.get_ylim()
    axes.plot(time, own("forecast"), color="tab:orange", lw=0.7, label="forecast", scaley=False)
    axes.set_ylim(limits)
    if points is not None:
        seen = dataset.isel(observation=shown & (points == point))
        times, values = seen["observation_time"].values, seen["value"].values
        rejected, margin = seen["p_gross"].values > 0.5, (limits[1] - limits[0]) / 20
        kept = values[~rejected]
        limits = (kept - margin).min(initial=limits[0]), (kept + margin).max(initial=limits[1])
        label = "observed nearby" if "observation_x" in dataset else "observed"
        axes.plot(times[~rejected], kept, "k.", ms=4, label=label)
        if rejected.any():  # a wild one is shown at the edge
            at = np.clip(values[rejected], *limits)
            axes.plot(times[rejected], at, "rx", label="rejected", clip_on=False)
        axes.set_ylim(limits)
    axes.legend(
        ncols=4, fontsize="small", loc="upper center", bbox_to_anchor=(0.5, -0.16), frameon=False
    )
    state = dataset["analysis"][0]
    if "observation_x" in dataset:
        place = zip(state.dims, np.unravel_index(point, state.shape), strict=True)
        where = ", ".join(f"{axis} = {float(state[axis][i]):g}" for axis, i in [*place][::-1])
        axes.set_title(f"The state at {where}")
    else:
        axes.set_title(f"Entry {point} of the state" if state.size > 1 else "The state")
    _over_time(axes, dataset)


def _estimates(axes: Axes, dataset: xr.Dataset, names: list[str]) -> None:
    for name in names:
        values, sd = (dataset.get(f"estimate_{name}{end}") for end in ("", "_sd"))
        first: Any = (slice(None), *[0] * (dataset[f"estimate_{name}"].ndim - 1))
        label = literal(name + "[0]" * (len(first) - 1))
        spread = None if sd is None else sd.values[first]
        _band(axes, dataset["time"].values, np.asarray(values)[first], spread, label)
    axes.legend(fontsize="small")
    axes.set_title("Estimated with the state, ± 2 sd")
    _over_time(axes, dataset)


def _field(axes: Axes, dataset: xr.Dataset) -> None:
    analysis = dataset["analysis"]
    if analysis.ndim == 3:
        image = axes.pcolormesh(analysis["x"], analysis["y"], analysis[-1])
        axes.set(xlabel="x", ylabel="y", aspect="equal", title="The last analysis")
    else:
        rows = analysis.values.reshape(len(analysis), -1).T
        image = axes.pcolormesh(
            dataset["time"].values, np.arange(len(rows)), rows, shading="nearest"
        )
        axes.set(ylabel="Entry of the state", title="The analyses")
        _over_time(axes, dataset)
    colour_bar(axes, image)


def _innovations(axes: Axes, dataset: xr.Dataset) -> None:
    seen = dataset.isel(
        observation=np.isin(dataset["observation_time"].values, dataset["time"].values[1:])
    )
    axes.plot(seen["observation_time"], seen["omb"], ".", ms=4)
    axes.axhline(0, color="0.2", ls=":")
    axes.set_title("Observation − forecast")
    _over_time(axes, dataset)


def _fit(axes: Axes, dataset: xr.Dataset, summary: dict[str, Any]) -> None:
    fit = dataset["chi_square"].where(np.isfinite(dataset["chi_square"]), drop=True)
    span = max(len(fit) // 10, 1)
    axes.plot(fit["time"], fit, ".", ms=3, color="0.6", label="each cycle")
    if len(fit):
        mean = fit.rolling(time=span, center=True, min_periods=1).mean()
        waits = np.diff(fit["step"].values)
        gaps = np.flatnonzero(waits > 4 * np.median(waits)) + 1 if waits.size else waits
        time = np.insert(fit["time"].values, gaps, fit["time"].values[gaps])
        axes.plot(time, np.insert(mean.values, gaps, np.nan), label=f"mean of {span}")
    axes.axhline(1, color="0.2", ls=":")
    highest = max(float(fit.max()) if len(fit) else 0, 2)
    axes.set_yscale("symlog", linthresh=2, linscale=2)
    powers = np.unique(np.linspace(1, max(np.log10(highest), 1), 3).astype(int))
    ticks = [0, 0.5, 1, 1.5, 2, *10.0**powers]
    axes.set_yticks(ticks, [f"{tick:g}" for tick in ticks])
    axes.set_ylabel("2J/N, logarithmic above 2")
    overall = "" if summary["chi_square"] is None else f" is {summary['chi_square']:.3g};"
    axes.set(ylim=(0, 1.2 * highest), title=f"χ² for each observation{overall} it should average 1")
    axes.legend(fontsize="small")
    _over_time(axes, dataset)


def _lags(axes: Axes, dataset: xr.Dataset, summary: dict[str, Any]) -> None:
    if "lag" not in dataset.dims or dataset["autocorrelation"].isnull().all():
        axes.text(0.5, 0.5, "Too few places are observed again to judge whiteness", ha="center")
        axes.set_axis_off()
        return
    lag, reach = dataset["lag"].values, 2 * dataset["autocorrelation_se"].values
    axes.use_sticky_edges = False
    axes.bar(lag, 2 * reach, 0.9, -reach, color="0.88", label="± 2 se, if white")
    axes.bar(lag, dataset["autocorrelation"], 0.4)
    axes.axhline(0, color="0.2", lw=0.7)
    axes.legend(fontsize="small")
    title = f"The innovations' whiteness: p = {summary['whiteness_p_value']:.2g}"
    axes.set(xlabel="Cycles apart", ylabel="Correlation", xticks=lag, title=title)
