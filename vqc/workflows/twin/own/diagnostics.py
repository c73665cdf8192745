"""What a run on a user's observations found, and what its innovations say of its statistics."""

from __future__ import annotations

from typing import Any

import numpy as np

from vqc.cycling.cycles import Cycles, Fault, divergence
from vqc.cycling.innovations import whiteness
from vqc.io.libraries import pd, xr
from vqc.minimisers.status import Status
from vqc.workflows.twin.build import Plan, last_times
from vqc.workflows.twin.own.clock import text
from vqc.workflows.twin.own.observed import Table
from vqc.workflows.twin.report import axes_of, estimates_of, status_flags, status_notes

_LAGS = 5
_SIGNIFICANT = 0.01
_NOTABLE = 0.2  # a misfit of χ², or a correlation, that is worth acting on
_LONG_NAMES = {
    "step": "model steps since the first guess",
    "forecast": "forecast from the analysis before",
    "smoothed": "estimate from the last window to hold the time",
    "lost": "whether the innovations show that the filter had diverged",
    "chi_square": "2J/N of the cycle that ends here",
    "log_evidence": "log probability of the observations of the cycle that ends here",
    "scored": "whether the time is past the burn-in",
    "status": "how the minimisation ended",
    "omb": "observation minus forecast",
    "lag": "cycles apart",
    "autocorrelation": "correlation of the innovations at one place",
    "autocorrelation_se": "its standard error, if they are white",
}


def diagnosed(plan: Plan, table: Table, cycles: Cycles) -> tuple[xr.Dataset, dict[str, Any]]:
    steps, assumed = np.asarray(table.observed.steps), plan["assimilation"]
    rows = table.rows.copy()
    rows["obs_sd"] = assumed["obs_sd_factor"] * rows["obs_sd"].fillna(float(assumed["obs_sd"]))
    for name in ("omb", "oma", "p_gross"):
        rows[name] = getattr(cycles, name)[rows["row"], rows["slot"]]
    sound, failure = _failure(table, cycles)
    ends = last_times(plan, len(steps), len(cycles.status))
    kept, lost = (ends >= plan["burn_in"]) & (ends < sound), cycles.status == Status.NOT_FINITE
    if not failure and lost.mean() > 0.5:
        failure = f"Most cycles failed. {Status.NOT_FINITE.advice}"

    dataset = _dataset(plan, table, cycles, rows, ends)
    summary: dict[str, Any] = {"observations": len(rows), "times": len(steps)}
    summary |= {"log_evidence": None, "chi_square": None}
    notes = status_notes(np.asarray(cycles.status)[ends < sound])
    if cycles.log_evidence is not None and kept.any():
        summary["log_evidence"] = float(cycles.log_evidence[kept].sum())
    elif assumed["posterior"] and cycles.log_evidence is None and assumed["window"] > 1:
        notes.append(
            "There is no log_evidence, because the windows overlap. To get it, set "
            'assimilation.use = "newest".'
        )
    if count := int(cycles.count[kept & ~lost].sum()):
        summary["chi_square"] = float(2 * _costs(cycles)[kept & ~lost].sum() / count)
        used = rows[rows["row"].between(plan["burn_in"], sound - 1)]
        summary |= _innovations(used, assumed["shift"] or assumed["window"], dataset)
        notes += _advice(summary, count, plan["quality"]["method"] == "none")
    if cycles.omb_sd is not None:
        spells = cycles.diverged & dataset["scored"].values
        dataset["lost"], summary["diverged"] = ("time", spells), bool(spells.any())
        if spells.any():
            notes.append(
                divergence(f"time {text(table.clock.at(steps[spells][0]))}", spells.mean())
            )
    summary["unconverged_cycles"] = int(np.sum(~cycles.converged))
    if sound:
        summary |= estimates_of(dataset.isel(time=slice(sound)), plan["estimate"], "time")
    for name in _LONG_NAMES.keys() & dataset.variables.keys():
        dataset[name].attrs["long_name"] = _LONG_NAMES[name]
    return dataset, summary | {"failure": failure, "notes": notes}


def _costs(cycles: Cycles) -> np.ndarray:
    return np.sum([*cycles.terms.values()], axis=0)


def _failure(table: Table, cycles: Cycles) -> tuple[int, str | None]:
    """How many times came before the run broke down, and why it did."""
    faults = np.asarray(cycles._faults)
    if not faults.any():
        return len(faults), None
    row = int(np.flatnonzero(faults)[0])
    steps = np.asarray(cycles._first_step).item(), *table.observed.steps
    when = (f"time {text(table.clock.at(step))}" for step in steps[row : row + 2])
    return row, f"{Fault(faults[row]).explained(*when)} The results before that are kept."


def _dataset(
    plan: Plan, table: Table, cycles: Cycles, rows: pd.DataFrame, ends: np.ndarray
) -> xr.Dataset:
    steps = np.asarray(table.observed.steps)
    dataset = xr.Dataset(coords={"time": table.clock.at(steps), "step": ("time", steps)})
    for name in ("analysis", "analysis_sd", "forecast", "smoothed"):
        if (states := getattr(cycles, name)) is None:
            continue
        own = states["state"] if plan["estimate"] else states
        dataset[name] = (["time", *axes_of(own.ndim - 1)], own)
        for key in plan["estimate"] if name.startswith("analysis") else ():
            axes = [f"{key}_{axis}" for axis in axes_of(states[key].ndim - 1)]
            dataset[name.replace("analysis", f"estimate_{key}")] = (["time", *axes], states[key])
    for axis in dataset["analysis"].dims[1:]:
        spacing = plan["observations"]["spacing"] if "x" in rows else 1
        dataset[axis] = spacing * np.arange(dataset.sizes[axis])

    fit = 2 * _costs(cycles) / np.where(cycles.count, cycles.count, np.nan)
    by_cycle = {"chi_square": fit, "log_evidence": cycles.log_evidence, "status": cycles.status}
    for name, values in by_cycle.items():
        if values is not None:
            dataset[name] = ("time", np.full(len(steps), np.nan))
            dataset[name][ends] = values
    dataset["status"].attrs |= status_flags()
    dataset["scored"] = ("time", np.arange(len(steps)) >= plan["burn_in"])
    dataset["observation_time"] = ("observation", table.clock.at(rows["step"].to_numpy()))
    for name in rows.columns.difference(["step", "row", "slot", "point"], sort=False):
        placed = name in ("index", "x", "y", "z")
        dataset[f"observation_{name}" if placed else name] = ("observation", rows[name].to_numpy())
    if plan["observations"]["operator"] is not None:
        dataset["value"].attrs["observed_through"] = "an operator"
    for name in ("value", "obs_sd", "omb", "oma") if table.unit else ():
        dataset[name].attrs["units"] = table.unit
    return dataset


def _innovations(rows: pd.DataFrame, shift: int, dataset: xr.Dataset) -> dict[str, Any]:
    """Desroziers's estimates and the whiteness, which is also put in the dataset."""
    good = rows[~(rows["p_gross"] > 0.5) & np.isfinite(rows["omb"] + rows["oma"])]
    # The first guess may be vague, and its innovations would then swamp the rest.
    good = good[good["row"] >= shift] if good["row"].max() >= shift else good
    if good.empty:
        return {"rejected": len(rows)}
    omb, oma, sd = (good[name].to_numpy() for name in ("omb", "oma", "obs_sd"))

    def root(values: np.ndarray) -> float:
        return float(np.sqrt(mean)) if (mean := values.mean()) >= 0 else np.nan

    white = whiteness(omb / sd, good["row"].to_numpy(), good["point"].to_numpy(), shift, _LAGS)
    dataset.coords["lag"] = np.arange(1, _LAGS + 1)
    dataset["autocorrelation"], dataset["autocorrelation_se"] = ("lag", white[0]), ("lag", white[1])
    return {
        "mean_omb": float(omb.mean()),
        "rms_omb": root(omb**2),
        "rms_oma": root(oma**2),
        "assumed_obs_sd": root(sd**2),
        "desroziers_obs_sd": root(sd**2) * root(oma * omb / sd**2),
        "desroziers_background_sd": root((omb - oma) * omb),
        "lag_1_correlation": float(white.correlations[0]),
        "whiteness_p_value": white.p_value,
        "rejected": int(np.sum(rows["p_gross"] > 0.5)),
    }


def _advice(summary: dict[str, Any], count: int, gaussian: bool) -> list[str]:
    notes, fit = [], summary["chi_square"]
    # Gross errors add to the cost of any other penalty, so only a large misfit then tells.
    far = gaussian or not 1 / 2 < fit < 3
    if far and abs(fit - 1) > max(_NOTABLE, 3 * np.sqrt(2 / count)):
        notes.append(
            f"χ² is {fit:.3g} for each observation, not 1: the errors assumed are too "
            f"{'small' if fit > 1 else 'large'}, so the analyses' sds are not to be trusted. List "
            "the sds and scales under tune, to learn them."
        )
    correlation = summary.get("lag_1_correlation", 0)
    if summary.get("whiteness_p_value", 1) < _SIGNIFICANT and abs(correlation) > _NOTABLE / 2:
        cause = "is biased, or is trusted too much" if correlation > 0 else "is trusted too little"
        notes.append(
            f"The innovations are correlated in time, by {correlation:.2f}: the model {cause}."
        )
    return notes
