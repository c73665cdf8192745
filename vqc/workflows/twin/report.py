"""What runs report at each time, and the Dataset that holds it."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from vqc._core.notes import Note
from vqc.cycling.cycles import Cycles
from vqc.cycling.restart import Restart
from vqc.io.libraries import pd, xr
from vqc.minimisers.status import Status
from vqc.workflows.twin.config import Setting
from vqc.workflows.twin.plan import Plan

_LONG_NAMES = {
    "step": "model steps since the first guess",
    "rmse_analysis": "RMS error of the analysis",
    "rmse_forecast": "RMS error of the forecast from the analysis before",
    "rms_omb": "RMS of the observations minus that forecast",
    "consistency": "2J/N",
    "status": "how the minimisation ended",
    "spread": "RMS sd of the ensemble",
    "rmse_smoother": "RMS error of the estimate from the last window to hold the time",
    "crps": "continuous ranked probability score of the analysed ensemble",
    "inflation": "factor on the members' perturbations",
    "lost": "whether the innovations show that the filter had diverged",
    "rank": "members below the truth",
    "rank_counts": "how often the truth had this rank, over the times scored",
    "hits": "gross errors rejected",
    "false_alarms": "good observations rejected",
    "gross": "gross errors among the observations",
    "good": "observations with no gross error",
    "scored": "whether the time is past the burn-in",
    "diverged": "whether the error passed the truth's own sd for a spell, or the filter was lost",
    "climate_sd": "RMS departure of the truth from its mean",
    "forecast": "forecast from the analysis before",
    "smoothed": "estimate from the last window to hold the time",
    "chi_square": "2J/N of the cycle that ends here",
    "log_evidence": "log probability of the observations of the cycle that ends here",
    "omb": "observation minus forecast",
    "lag": "cycles apart",
    "autocorrelation": "correlation of the innovations at one place",
    "autocorrelation_se": "its standard error, if they are white",
}
_STATUSES = (
    *(Status.RUNNING, Status.CONVERGED, Status.ITERATION_LIMIT, Status.STALLED),
    *(Status.NOT_FINITE, Status.NOT_A_MINIMUM, Status.NO_DATA, Status.COLLAPSED),
)


class RunReport(NamedTuple):
    """What one run adds to the Dataset.

    Attributes:
        steps: The model step of each observation time.
        series: Values at each time. A cycle's stand at its last time.
        totals: Values for the whole run.
        arrays: The states and the observations, as xarray's (dimensions, values, attributes). Only
            one run's are kept.
        times: The table's time at each step, for a user's own observations.
        summary: What such a run found. A twin's summary comes from the whole Dataset.
        ranks: An ensemble's rank histogram.
        breakdown: When and why a twin's run broke down.
    """

    steps: np.ndarray
    series: dict[str, np.ndarray]
    totals: dict[str, Any]
    arrays: dict[str, tuple[Any, ...]]
    times: np.ndarray | None = None
    summary: dict[str, Any] | None = None
    ranks: np.ndarray | None = None
    breakdown: str | None = None
    restart: Restart | None = None


def by_time(plan: Plan, cycles: Cycles, values: Any) -> np.ndarray:
    """Put each cycle's value at its last time, with NaN at the others."""
    series = np.full(len(cycles.omb), np.nan)
    series[plan.last_times(len(series), len(cycles.status))] = values
    return series


def common_series(plan: Plan, cycles: Cycles, fit: str) -> dict[str, np.ndarray]:
    """Return the series that need no truth. `fit` is the name for 2J/N."""
    cost = np.sum([*cycles.terms.values()], axis=0)
    by_cycle = {
        fit: 2 * cost / np.where(cycles.count, cycles.count, np.nan),
        "log_evidence": cycles.log_evidence,
        "status": cycles.status,
    }
    series = {name: by_time(plan, cycles, x) for name, x in by_cycle.items() if x is not None}
    series["scored"] = np.arange(len(cycles.omb)) >= plan.burn_in
    if plan.is_ensemble:
        series["lost"] = cycles.diverged & series["scored"]
    return series


def dimension(key: str) -> str:
    return key.replace(".", "_")


def dataset_of(reports: list[RunReport], settings: list[Setting], seeds: list[int]) -> xr.Dataset:
    """Gather the reports of each seed of each setting in turn.

    A twin's Dataset lies along `step`, with a dimension for each key swept and one for the seeds.
    Its states are the best setting's, at the first seed. A table's has one run, along `time`.
    """
    if (shown := reports[0]).times is None:
        dataset = _stacked(reports, settings, seeds)
        shown = reports[best_setting(dataset) * len(seeds)]
        labels: dict[str, Any] = {"step": shown.steps}
    else:
        dataset = xr.Dataset({name: ("time", values) for name, values in shown.series.items()})
        labels = {"time": shown.times, "step": ("time", shown.steps)}
    dataset = xr.merge([xr.Dataset(coords=labels).assign(shown.arrays), dataset], join="outer")
    for name in _LONG_NAMES.keys() & dataset.variables.keys():
        dataset[name].attrs["long_name"] = _LONG_NAMES[name]
    dataset["status"].attrs |= {
        "flag_values": [float(status) for status in _STATUSES],
        "flag_meanings": " ".join(status.name.lower() for status in _STATUSES),
    }
    return dataset


def _stacked(reports: list[RunReport], settings: list[Setting], seeds: list[int]) -> xr.Dataset:
    """Stack the runs' series and totals by setting and seed. NaN fills what a run lacks."""
    steps = np.unique(np.concatenate([report.steps for report in reports]))
    axes = {dimension(key): pd.unique(np.array([s[key] for s in settings])) for key in settings[0]}
    axes["seed"] = np.array(seeds)
    shape = [len(values) for values in axes.values()]
    dataset = xr.Dataset(coords=axes | {"step": steps})
    for name in dict.fromkeys(name for report in reports for name in sorted(report.series)):
        table = np.full((len(reports), len(steps)), np.nan)
        for row, report in zip(table, reports, strict=True):
            row[np.searchsorted(steps, report.steps)] = report.series.get(name, np.nan)
        dataset[name] = ([*axes, "step"], table.reshape(*shape, -1))
    dataset["scored"] = dataset["scored"] == 1
    for name in reports[0].totals:
        dataset[name] = (list(axes), np.reshape([report.totals[name] for report in reports], shape))
    if width := max(0 if report.ranks is None else len(report.ranks) for report in reports):
        table = np.full((len(reports), width), np.nan)
        for row, report in zip(table, reports, strict=True):
            if report.ranks is not None:
                row[: len(report.ranks)] = report.ranks
        dataset["rank_counts"] = ([*axes, "rank"], table.reshape(*shape, width))
        dataset["rank"] = np.arange(width)
    return dataset


def axes_of(count: int) -> list[str]:
    return [f"axis_{i}" if i > 2 else "xyz"[i] for i in reversed(range(count))]


def status_notes(statuses: np.ndarray) -> list[Note]:
    found = zip(*np.unique(statuses[statuses > 0], return_counts=True), strict=True)
    return [
        Note("not_converged", f"In {count} cycle(s): {Status(int(code)).advice}")
        for code, count in found
    ]


def estimates_of(names: Iterable[str], series: Any) -> dict[str, Any]:
    """List each estimated parameter at the last time that has it, with its posterior sd.

    Args:
        series: A mapping to arrays, whose first axis is the time.
    """

    def last(name: str) -> Any:
        known = [row for row in np.asarray(series.get(name, [])) if not np.isnan(row).all()]
        return known[-1].tolist() if known else None

    rows = [
        {"name": name, "value": last(f"estimate_{name}"), "sd": last(f"estimate_{name}_sd")}
        for name in names
    ]
    return {"estimates": rows} if rows else {}


def run_means(dataset: xr.Dataset, name: str) -> xr.DataArray:
    """Average over the times scored. A run that blew up has NaN."""
    scored = dataset["scored"]
    return dataset[name].where(scored, 0).sum("step", skipna=False) / scored.sum("step")


def best_setting(dataset: xr.Dataset) -> int:
    errors = run_means(dataset, "rmse_analysis").mean("seed", skipna=False)
    return int(np.argmin(errors.fillna(np.inf).values))


def runs_of(dataset: xr.Dataset, setting: int) -> xr.Dataset:
    """Select the runs of the setting with this number."""
    axes = dataset["diverged"].dims[:-1]
    place = np.unravel_index(setting, dataset["diverged"].shape[:-1]) if axes else ()
    return dataset.isel(dict(zip(axes, place, strict=True)))
