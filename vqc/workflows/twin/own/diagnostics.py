"""What a run on a user's observations found, and what its innovations say of its statistics."""

from __future__ import annotations

from typing import Any

import numpy as np

from vqc._core.notes import Note, Notes
from vqc.cycling.cycles import Cycles, Fault, divergence
from vqc.cycling.innovations import Whiteness, whiteness
from vqc.io.libraries import pd
from vqc.minimisers.status import Status
from vqc.workflows.twin.own.clock import text
from vqc.workflows.twin.own.observed import ObservedTable
from vqc.workflows.twin.plan import Plan
from vqc.workflows.twin.report import RunReport, axes_of, common_series, estimates_of, status_notes

_LAGS = 5
_SIGNIFICANT = 0.01
_NOTABLE = 0.2  # a misfit of χ², or a correlation, that is worth acting on


def report_on_a_table(plan: Plan, table: ObservedTable, cycles: Cycles) -> RunReport:
    steps, assumed = np.asarray(table.observed.steps), plan.assimilation
    rows = table.rows.copy()
    rows["obs_sd"] = assumed.obs_sd_factor * rows["obs_sd"].fillna(float(assumed.obs_sd))
    for name in ("omb", "oma", "p_gross"):
        rows[name] = getattr(cycles, name)[rows["row"], rows["slot"]]
    series = common_series(plan, cycles, "chi_square")
    arrays = _states(plan, cycles, table.spacing) | _observations(plan, table, rows)

    sound, failure = _failure(table, cycles)
    ends = plan.last_times(len(steps), len(cycles.status))
    kept, lost = (ends >= plan.burn_in) & (ends < sound), cycles.status == Status.NOT_FINITE
    if not failure and lost.mean() > 0.5:
        failure = f"Most cycles failed. {Status.NOT_FINITE.advice}"
    summary: dict[str, Any] = {"observations": len(rows), "times": len(steps)}
    summary |= {"log_evidence": None, "chi_square": None}
    notes = status_notes(np.asarray(cycles.status)[ends < sound])
    if cycles.log_evidence is not None and kept.any():
        summary["log_evidence"] = float(cycles.log_evidence[kept].sum())
    elif assumed.posterior and cycles.log_evidence is None and assumed.window > 1:
        cause = "There is no log_evidence, because the windows overlap."
        notes.append(Note("no_evidence", f'{cause} To get it, set assimilation.use = "newest".'))
    if count := int(cycles.count[kept & ~lost].sum()):
        cost = sum(each[kept & ~lost].sum() for each in cycles.terms.values())
        used = rows[rows["row"].between(plan.burn_in, sound - 1)]
        statistics, white = _innovations(used, assumed.shift)
        summary |= {"chi_square": float(2 * cost / count), **statistics}
        notes += _advice(summary, count, plan.quality.method == "none")
        if white is not None:
            arrays["lag"] = "lag", np.arange(1, _LAGS + 1)
            arrays["autocorrelation"] = "lag", white.correlations
            arrays["autocorrelation_se"] = "lag", white.errors
    if (spells := series.get("lost")) is not None:
        summary["diverged"] = bool(spells.any())
        if spells.any():
            since = text(table.clock.at(steps[spells][0]))
            notes.append(divergence(f"time {since}", spells.mean()))
    summary["unconverged_cycles"] = int(np.sum(~cycles.converged))
    if sound:
        summary |= estimates_of(plan.estimate, {name: x[1][:sound] for name, x in arrays.items()})
    summary |= {"failure": failure, "notes": notes}
    return RunReport(steps, series, {}, arrays, table.clock.at(steps), summary)


def _failure(table: ObservedTable, cycles: Cycles) -> tuple[int, str | None]:
    """Count the times before the run broke down, and say why it did."""
    faults = np.asarray(cycles._faults)
    if not faults.any():
        return len(faults), None
    row = int(np.flatnonzero(faults)[0])
    steps = np.asarray(cycles._first_step).item(), *table.observed.steps
    when = (f"time {text(table.clock.at(step))}" for step in steps[row : row + 2])
    return row, f"{Fault(faults[row]).explained(*when)} The results before that are kept."


def _states(plan: Plan, cycles: Cycles, spacing: float) -> dict[str, tuple[Any, ...]]:
    """Label the states, whose grid points are so far apart."""
    arrays: dict[str, tuple[Any, ...]] = {}
    for name in ("analysis", "analysis_sd", "forecast", "smoothed"):
        if (states := getattr(cycles, name)) is None:
            continue
        own = plan.own_part(states)
        arrays[name] = ["time", *axes_of(own.ndim - 1)], own
        for key in plan.estimate if name.startswith("analysis") else ():
            axes = [f"{key}_{axis}" for axis in axes_of(states[key].ndim - 1)]
            arrays[name.replace("analysis", f"estimate_{key}")] = ["time", *axes], states[key]
    shape = plan.own_part(cycles.analysis).shape[1:]
    for axis, length in zip(axes_of(len(shape)), shape, strict=True):
        arrays[axis] = axis, spacing * np.arange(length)
    return arrays


def _observations(plan: Plan, table: ObservedTable, rows: pd.DataFrame) -> dict[str, Any]:
    """Label each row's place, value and departures."""
    columns = {"observation_time": table.clock.at(rows["step"].to_numpy())}
    for name in rows.columns.difference(["step", "row", "slot", "point"], sort=False):
        placed = name in ("index", "x", "y", "z")
        columns[f"observation_{name}" if placed else name] = rows[name].to_numpy()
    attrs: dict[str, dict[str, str]] = {name: {} for name in columns}
    if plan.observations.operator is not None:
        attrs["value"]["observed_through"] = "an operator"
    for name in ("value", "obs_sd", "omb", "oma") if table.unit else ():
        attrs[name]["units"] = str(table.unit)
    return {name: ("observation", values, attrs[name]) for name, values in columns.items()}


def _innovations(rows: pd.DataFrame, shift: int) -> tuple[dict[str, Any], Whiteness | None]:
    """Return the departures' statistics, with Desroziers's estimates; and their whiteness."""
    good = rows[~(rows["p_gross"] > 0.5) & np.isfinite(rows["omb"] + rows["oma"])]
    # The first guess may be vague, and its innovations would then swamp the rest.
    good = good[good["row"] >= shift] if good["row"].max() >= shift else good
    if good.empty:
        return {"rejected": len(rows)}, None
    omb, oma, sd = (good[name].to_numpy() for name in ("omb", "oma", "obs_sd"))

    def root(values: np.ndarray) -> float:
        return float(np.sqrt(mean)) if (mean := values.mean()) >= 0 else np.nan

    white = whiteness(omb / sd, good["row"].to_numpy(), good["point"].to_numpy(), shift, _LAGS)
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
    }, white


def _advice(summary: dict[str, Any], count: int, gaussian: bool) -> list[Note]:
    notes, fit = Notes(), summary["chi_square"]
    # Gross errors add to the cost of any other penalty, so only a large misfit then tells.
    far = gaussian or not 1 / 2 < fit < 3
    if far and abs(fit - 1) > max(_NOTABLE, 3 * np.sqrt(2 / count)):
        notes.add(
            "misfit",
            f"χ² is {fit:.3g} for each observation, not 1: the errors assumed are too "
            f"{'small' if fit > 1 else 'large'}, so the analyses' sds are not to be trusted. List "
            "the sds and scales under tune, to learn them.",
        )
    correlation = summary.get("lag_1_correlation", 0)
    if summary.get("whiteness_p_value", 1) < _SIGNIFICANT and abs(correlation) > _NOTABLE / 2:
        cause = "is biased, or is trusted too much" if correlation > 0 else "is trusted too little"
        notes.add(
            "correlated_innovations",
            f"The innovations are correlated in time, by {correlation:.2f}: the model {cause}.",
        )
    return notes
