"""The core's analyses: of one cost, of a run of cycles, of a field, and of many profiles."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from vqc._core.labels import entry_names
from vqc._core.records import PyTree, arrays_by_name, as_state, rows_of
from vqc._core.summaries import rms
from vqc.analysis.result import Analysis
from vqc.analysis.retrieval import Retrievals
from vqc.cycling.cycles import Cycles
from vqc.fields.analysis import FieldAnalysis
from vqc.minimisers.minimise import Result
from vqc.plots.parts import colour_bar, convergence, literal, panels, require_single, whole_ticks

_MOST_ARRAYS = 3  # of a state's
_MOST_LINES = 5
_MOST_MARKED = 60  # points on a line
_MOST_TIMES = 100  # of the states, and of the points on a curve of errors
_BELOW: dict[str, Any] = {"fontsize": "small", "ncols": 3, "frameon": False, "columnspacing": 1}
_BELOW |= {"loc": "upper center", "bbox_to_anchor": (0.5, -0.2)}
_GRID = 80  # points along each side of a field's map


def minimum(result: Result, *more: Callable[[Axes], None]) -> Figure:
    """The state, `more` panels, and the convergence if its history was kept."""
    require_single(result)
    arrays = arrays_by_name(result.state, "state")
    numbers = {name: x for name, x in arrays.items() if x.size == 1}
    larger = [name for name in arrays if name not in numbers][:_MOST_ARRAYS]
    drawings: list[Any] = [partial(_array, array=arrays[name], name=name) for name in larger]
    drawings += [partial(_bars, values=numbers, label="Estimate")] * bool(numbers) + list(more)
    if (history := result.history) is not None:
        cost, norm = (x[: int(result.iterations) + 1] for x in vars(history).values())
        drawings.append(partial(convergence, cost=cost, gradient_norm=norm, title="Convergence"))
    figure, axes = panels(len(drawings))
    for panel, draw in zip(axes, drawings, strict=True):
        draw(panel)
    if not result.converged:
        figure.suptitle(f"Not converged: {result._ending()['status']}")
    return figure


def analysis(result: Analysis) -> Figure:
    """As `minimum`, with each observation's departures and each term's cost."""
    departures = [partial(_departures, result=result)] * bool(result.observations)
    return minimum(result, *departures, partial(_bars, values=result.terms, label="Cost"))


def _array(axes: Axes, array: np.ndarray, name: str) -> None:
    if (array := array.squeeze()).ndim == 1:
        axes.plot(array, marker="." if len(array) <= _MOST_MARKED else None)
        axes.set_xlabel("Index")
        whole_ticks(axes)
    else:
        image = axes.imshow(array.reshape(-1, array.shape[-1]), origin="lower", aspect="auto")
        colour_bar(axes, image)
    axes.set_title(literal(name))


def _bars(axes: Axes, values: dict[str, Any], label: str) -> None:
    lengths = np.array([np.asarray(x).item() for x in values.values()], float)
    bars = axes.barh(list(map(literal, values)), np.nan_to_num(lengths, posinf=0), color="0.6")
    axes.bar_label(bars, [f"{x:.4g}" for x in lengths], padding=2)
    axes.set(xlabel=label, xmargin=0.25)
    axes.invert_yaxis()


def _departures(axes: Axes, result: Analysis | FieldAnalysis) -> None:
    omb, oma, rejected = np.ravel(result.omb), np.ravel(result.oma), np.ravel(result.p_gross) > 0.5
    axes.axhline(0, color="0.8", linewidth=1)
    size = 5 if len(omb) <= _MOST_MARKED else 2
    axes.plot(omb, "o", color="C1", fillstyle="none", markersize=size + 1, label="O−B")
    axes.plot(oma, "o", color="C0", markersize=size, label="O−A")
    if rejected.any():
        axes.plot(np.flatnonzero(rejected), omb[rejected], "kx", markersize=9, label="Rejected")
    axes.set(xlabel="Observation", title="Departures")
    whole_ticks(axes)
    axes.legend(fontsize="small")


def cycles(result: Cycles, truth: PyTree = None) -> Figure:
    """The last analyses, the RMS departures and errors, and each cycle's 2J/N."""
    require_single(result, own_axes=1)
    steps = np.arange(len(result.omb)) + 1 if result.times is None else np.asarray(result.times)
    states = arrays_by_name(result.analysis, "state")
    errors = None if truth is None else np.hstack(result._errors(truth))
    true = arrays_by_name(as_state(truth, "The truth"), "state")
    shown = sorted(states, key=lambda name: -states[name].size)[:_MOST_ARRAYS]
    figure, (*first, sizes, fit) = panels(len(shown) + 2)
    sds = arrays_by_name(result.analysis_sd, "state")
    for axes, name in zip(first, shown, strict=True):
        series = steps, states[name], sds.get(name), true.get(name)
        last = slice(-_MOST_TIMES if states[name][0].size > 1 else None, None)
        _through_time(axes, name, *rows_of(series, last))
        if len(steps[last]) < len(steps):
            axes.set_xlabel(f"Step (the last {_MOST_TIMES} times)")
    good, lost = np.asarray(result.p_gross) <= 0.5, int(np.sum(np.asarray(result.p_gross) > 0.5))
    curves = {"O−B": np.where(good, result.omb, np.nan), "O−A": np.where(good, result.oma, np.nan)}
    if errors is not None:
        curves["Analysis − truth"] = errors
    spells = np.array_split(np.arange(len(steps)), min(len(steps), _MOST_TIMES))
    ends = [steps[rows[-1]] for rows in spells]
    for (label, values), colour in zip(curves.items(), ("C4", "C9", "k"), strict=False):
        sizes.plot(ends, [rms(values[rows]) for rows in spells], colour, linewidth=1, label=label)
    sizes.set(
        xlabel="Step",
        title="Root mean square" + f"; {lost:,} rejected" * (lost > 0),
        ylim=(0, None),
    )
    sizes.legend(**_BELOW)
    fit.plot(np.where(np.asarray(result.count) > 0, result.consistency, np.nan), ".", markersize=3)
    fit.axhline(1, color="0.2", linestyle=":")
    title = f"2J/N: {result._mean_consistency:.2f} over all cycles"
    fit.set(xlabel="Cycle", title=title, ylim=(0, None))
    return figure


def _through_time(
    axes: Axes, name: str, steps: np.ndarray, values: Any, sd: Any, truth: Any
) -> None:
    labels, flat = entry_names(name, values.shape[1:]), values.reshape(len(steps), -1)
    if len(labels) > _MOST_LINES:
        image = axes.pcolormesh(steps, np.arange(len(labels)), flat.T, rasterized=True)
        colour_bar(axes, image)
        axes.set(xlabel="Step", ylabel="Variable", title=literal(f"Analysis: {name}"))
        return
    for label, index in labels.items():
        (line,) = axes.plot(steps, middle := values[:, *index], linewidth=1, label=literal(label))
        if sd is not None:
            low, high = middle - 2 * sd[:, *index], middle + 2 * sd[:, *index]
            axes.fill_between(steps, low, high, color=line.get_color(), alpha=0.25, linewidth=0)
    if truth is not None:
        axes.plot(steps, truth.reshape(flat.shape), "k:", linewidth=0.8)[0].set_label("Truth")
    axes.set(xlabel="Step", title="Analysis" + " ± 2 sds" * (sd is not None))
    axes.legend(**_BELOW)


def field(result: FieldAnalysis) -> Figure:
    """The increment and its sd along a line or on a plane, and the departures."""
    points, omb = np.asarray(result.points), np.asarray(result.omb)
    rejected, coordinates = np.asarray(result.p_gross) > 0.5, points.shape[1]
    figure, axes = panels({1: 2, 2: 3}.get(coordinates, 1))
    _departures(axes[-1], result)
    if coordinates == 1:
        x = np.linspace(points.min(), points.max(), 400, dtype=points.dtype)
        increment, sd = result.increment(x), result.sd(x)
        axes[0].fill_between(x, increment - 2 * sd, increment + 2 * sd, alpha=0.25, linewidth=0)
        axes[0].plot(x, increment)
        axes[0].plot(points[~rejected, 0], omb[~rejected], "k.")
        axes[0].plot(points[rejected, 0], omb[rejected], "kx")
        axes[0].set(xlabel="x", title="Increment ± 2 sds")
    elif coordinates == 2:
        x, y = np.linspace(points.min(axis=0), points.max(axis=0), _GRID, dtype=points.dtype).T
        grid = np.stack(np.meshgrid(x, y), axis=-1).reshape(-1, 2)
        maps = {"Increment": result.increment(grid), "Its sd": result.sd(grid)}
        for panel, (title, values) in zip(axes, maps.items(), strict=False):
            colour_bar(panel, panel.pcolormesh(x, y, values.reshape(_GRID, -1), rasterized=True))
            panel.plot(*points[~rejected].T, "k.", markersize=2)
            panel.plot(*points[rejected].T, "rx")
            panel.set(xlabel="x", ylabel="y", title=title)
    return figure


def retrievals(result: Retrievals) -> Figure:
    """The retrieved states' range, their sds, and how well the profiles fit."""
    require_single(result, own_axes=1)
    good = np.asarray(result.converged)
    figure, (states, sds, fit) = panels(3)
    for axes, values, title in ((states, result.state, "State"), (sds, result.sd, "Its sd")):
        if good.any():
            low, middle, high = np.percentile(np.asarray(values)[good], [5, 50, 95], axis=0)
            axes.fill_between(np.arange(len(low)), low, high, alpha=0.25, linewidth=0)
            axes.plot(middle, marker="." if len(middle) <= _MOST_MARKED else None)
        axes.set(xlabel="Index", title=f"{title}: median, and 5 to 95%")
    fit.hist(np.asarray(result.chi_square)[good] / np.asarray(result.channels)[good], 30)
    fit.axvline(1, color="0.2", linestyle=":")
    fit.set(xlabel="χ² for each channel", ylabel="Profiles")
    figure.suptitle(f"{good.sum():,} of {good.size:,} profiles converged")
    return figure
