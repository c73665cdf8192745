"""The scores of twin runs at each time, as a Dataset."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from vqc.cycling.cycles import Cycles
from vqc.cycling.innovations import spell_of
from vqc.cycling.restart import Restart
from vqc.io.libraries import pd, xr
from vqc.minimisers.status import Status
from vqc.models import Twin
from vqc.workflows.twin.build import Plan, is_ensemble, last_times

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
}


class Report(NamedTuple):
    steps: np.ndarray
    series: dict[str, np.ndarray]  # a cycle's values stand at its last time
    totals: dict[str, Any]
    states: dict[str, Any]
    ranks: np.ndarray | None = None
    breakdown: str | None = None
    restart: Restart | None = None


def report_of(plan: Plan, twin: Twin, cycles: Cycles, with_states: bool) -> Report:
    times = len(twin.observations)

    def own_part(states: Any) -> np.ndarray:
        return states["state"] if plan["estimate"] else states

    analysis, forecast = own_part(cycles.analysis), own_part(cycles.forecast)
    ends = last_times(plan, times, len(cycles.status))

    def by_time(values: Any) -> np.ndarray:
        spread = np.full(times, np.nan)
        spread[ends] = values
        return spread

    def rms(values: np.ndarray) -> np.ndarray:
        return np.sqrt(np.mean(values.reshape(times, -1) ** 2, axis=1))

    present, rejected = ~np.isnan(twin.observations), np.asarray(cycles.p_gross) > 0.5
    if plan["quality"]["method"] == "oracle":
        rejected = np.asarray(twin.gross)
    with np.errstate(all="ignore"):  # a run may have blown up, and a window may be empty
        squares = np.nansum(cycles.omb**2, axis=1) / np.sum(~np.isnan(cycles.omb), axis=1)
        series = {
            "rmse_analysis": rms(analysis - twin.truth),
            "rmse_forecast": rms(forecast - twin.truth),
            "rms_omb": np.sqrt(squares),
            **{f"cost_{name}": by_time(cost) for name, cost in cycles.terms.items()},
            "consistency": by_time(2 * sum(cycles.terms.values()) / cycles.count),
            "iterations": by_time(cycles.iterations),
            "status": by_time(cycles.status),
            "gross": twin.gross.sum(axis=1),
            "good": (present & ~twin.gross).sum(axis=1),
            "hits": (rejected & twin.gross).sum(axis=1),
            "false_alarms": (rejected & ~twin.gross).sum(axis=1),
            "scored": np.arange(times) >= plan["burn_in"],
        }
    ranks = None
    if is_ensemble(plan):
        # Only a window's newest time has not seen later observations.
        series["scored"] &= np.isin(np.arange(times), ends)
        series["spread"] = rms(own_part(cycles.analysis_sd))
        series |= {"inflation": by_time(cycles.inflation), "crps": cycles.crps}
        series["lost"] = cycles.diverged & (np.arange(times) >= plan["burn_in"])
        if cycles.smoothed is not None:
            with np.errstate(all="ignore"):
                series["rmse_smoother"] = rms(own_part(cycles.smoothed) - twin.truth)
        ranks = np.asarray(cycles.ranks)[series["scored"] & np.isfinite(series["crps"])].sum(axis=0)
    elif cycles.spread is not None:
        series["spread"] = by_time(cycles.spread)
    for name in plan["estimate"]:
        series[f"estimate_{name}"] = cycles.analysis[name].reshape(times, -1).mean(axis=1)
        if cycles.analysis_sd is not None:  # for a list, of each entry on average
            series[f"estimate_{name}_sd"] = rms(cycles.analysis_sd[name])
    if cycles.log_evidence is not None:
        series["log_evidence"] = by_time(cycles.log_evidence)

    if np.mean(cycles.status == Status.NOT_FINITE) > 0.5:  # what is left is a free forecast
        series["rmse_analysis"] = np.full(times, np.nan)
    errors = series["rmse_analysis"][plan["burn_in"] :]
    climate_sd = np.sqrt(np.mean((twin.truth - twin.truth.mean(axis=0)) ** 2))
    spell = min(len(errors), spell_of(times))
    # A short run has not shown its climate, so the error must pass the observations' sd too.
    limit = max(climate_sd, plan["observations"]["sd"])
    lost = not np.convolve(errors, np.ones(spell) / spell, "valid").max() <= limit
    lost &= plan["assimilation"]["method"] != "climatology"
    lost |= bool(np.any(series.get("lost", False)))
    states = {"truth": twin.truth, "analysis": analysis, "forecast": forecast}
    return Report(
        np.asarray(cycles.times, int),
        series,
        {"diverged": lost, "climate_sd": climate_sd},
        states | {"observations": twin.observations} if with_states else {},
        ranks,
        cycles._breakdown(),
    )


def dimension(key: str) -> str:
    return key.replace(".", "_")


def assembled(
    reports: list[Report], settings: list[dict[str, Any]], seeds: list[int]
) -> xr.Dataset:
    """With a dimension for each key swept. The states are the best setting's, at the first seed."""
    steps = np.unique(np.concatenate([report.steps for report in reports]))
    axes = {dimension(key): pd.unique(np.array([s[key] for s in settings])) for key in settings[0]}
    axes["seed"] = np.array(seeds)
    shape = [len(values) for values in axes.values()]
    dataset = xr.Dataset(coords=axes | {"step": steps})
    for name in dict.fromkeys(name for report in reports for name in report.series):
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

    shown = reports[best_setting(dataset) * len(seeds)]
    for name, values in shown.states.items():
        grid = axes_of(values.ndim - 1)
        dimensions = ["step", *(["observation"] if name == "observations" else grid)]
        dataset[name] = xr.DataArray(values, {"step": shown.steps}, dimensions)
    for name in _LONG_NAMES.keys() & dataset.variables.keys():
        dataset[name].attrs["long_name"] = _LONG_NAMES[name]
    dataset["status"].attrs |= status_flags()
    return dataset


def axes_of(count: int) -> list[str]:
    return [f"axis_{i}" if i > 2 else "xyz"[i] for i in reversed(range(count))]


def status_flags() -> dict[str, Any]:
    return {
        "flag_values": [float(status) for status in Status],
        "flag_meanings": " ".join(status.name.lower() for status in Status),
    }


def status_notes(statuses: np.ndarray) -> list[str]:
    found = zip(*np.unique(statuses[statuses > 0], return_counts=True), strict=True)
    return [f"In {count} cycle(s): {Status(int(code)).advice}" for code, count in found]


def estimates_of(run: xr.Dataset, names: Iterable[str], time: str) -> dict[str, Any]:
    """Each estimated parameter at the last time, with its posterior sd."""

    def last(name: str) -> Any:
        return (
            run[name].dropna(time, how="all")[-1].values.tolist()
            if run.get(name) is not None and run[name].count()
            else None
        )

    rows = [
        {"name": name, "value": last(f"estimate_{name}"), "sd": last(f"estimate_{name}_sd")}
        for name in names
    ]
    return {"estimates": rows} if rows else {}


def run_means(dataset: xr.Dataset, name: str) -> xr.DataArray:
    """Over the times scored. A run that blew up has NaN."""
    scored = dataset["scored"]
    return dataset[name].where(scored, 0).sum("step", skipna=False) / scored.sum("step")


def best_setting(dataset: xr.Dataset) -> int:
    errors = run_means(dataset, "rmse_analysis").mean("seed", skipna=False)
    return int(np.argmin(errors.fillna(np.inf).values))


def runs_of(dataset: xr.Dataset, setting: int) -> xr.Dataset:
    """Those of the setting with this number."""
    axes = dataset["diverged"].dims[:-1]
    place = np.unravel_index(setting, dataset["diverged"].shape[:-1]) if axes else ()
    return dataset.isel(dict(zip(axes, place, strict=True)))


def prefix_of(setting: dict[str, Any]) -> str:
    return "".join(f"{key} = {value}: " for key, value in setting.items())
