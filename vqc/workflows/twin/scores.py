"""A twin's scores against its truth: at each time, and then over its runs."""

from __future__ import annotations

import itertools
from collections.abc import Iterable
from typing import Any

import numpy as np
import scipy

from vqc._core.notes import Note
from vqc.cycling.cycles import Cycles, divergence
from vqc.cycling.innovations import spell_of
from vqc.io.libraries import pd, xr
from vqc.minimisers.status import Status
from vqc.models import Twin
from vqc.workflows.twin.config import Setting, prefix_of
from vqc.workflows.twin.plan import Plan
from vqc.workflows.twin.report import (
    RunReport,
    axes_of,
    best_setting,
    by_time,
    common_series,
    estimates_of,
    run_means,
    runs_of,
    status_notes,
)

_MOST_BREAKDOWNS = 3  # that get a note
_BLOCKS = 10  # of a run's times, whose means are taken to be independent
_AVERAGED = "consistency", "iterations", "spread", "inflation", "crps", "rmse_smoother", "estimate_"
_IN_A_SWEEP = "rmse_analysis", "rmse_forecast", "rmse_smoother", "spread_over_error", "crps"
_OF_QUALITY_CONTROL = "hit_rate", "false_alarm_rate"


def report_on_a_twin(plan: Plan, twin: Twin, cycles: Cycles, with_states: bool) -> RunReport:
    times = len(twin.observations)
    analysis, forecast = plan.own_part(cycles.analysis), plan.own_part(cycles.forecast)

    def rms(values: Any) -> np.ndarray:
        return np.sqrt(np.mean(values.reshape(times, -1) ** 2, axis=1))

    present, rejected = ~np.isnan(twin.observations), np.asarray(cycles.p_gross) > 0.5
    if plan.quality.method == "oracle":
        rejected = np.asarray(twin.gross)
    series: dict[str, Any] = common_series(plan, cycles, "consistency") | {
        "rmse_analysis": rms(analysis - twin.truth),
        "rmse_forecast": rms(forecast - twin.truth),
        "rms_omb": np.sqrt(np.nansum(cycles.omb**2, 1) / np.sum(~np.isnan(cycles.omb), 1)),
        **{f"cost_{name}": by_time(plan, cycles, cost) for name, cost in cycles.terms.items()},
        "iterations": by_time(plan, cycles, cycles.iterations),
        "gross": twin.gross.sum(axis=1),
        "good": (present & ~twin.gross).sum(axis=1),
        "hits": (rejected & twin.gross).sum(axis=1),
        "false_alarms": (rejected & ~twin.gross).sum(axis=1),
    }
    ranks = None
    if plan.is_ensemble:
        # Only a window's newest time has not seen later observations.
        series["scored"] &= ~np.isnan(series["status"])
        series["spread"] = rms(plan.own_part(cycles.analysis_sd))
        series |= {"inflation": by_time(plan, cycles, cycles.inflation), "crps": cycles.crps}
        if cycles.smoothed is not None:
            series["rmse_smoother"] = rms(plan.own_part(cycles.smoothed) - twin.truth)
        ranks = np.asarray(cycles.ranks)[series["scored"] & np.isfinite(series["crps"])].sum(axis=0)
    elif cycles.spread is not None:
        series["spread"] = by_time(plan, cycles, cycles.spread)
    for name in plan.estimate:
        series[f"estimate_{name}"] = cycles.analysis[name].reshape(times, -1).mean(axis=1)
        if cycles.analysis_sd is not None:  # for a list, of each entry on average
            series[f"estimate_{name}_sd"] = rms(cycles.analysis_sd[name])
    if np.mean(cycles.status == Status.NOT_FINITE) > 0.5:  # what is left is a free forecast
        series["rmse_analysis"] = np.full(times, np.nan)

    climate_sd = np.sqrt(np.mean((twin.truth - twin.truth.mean(axis=0)) ** 2))
    totals = {"climate_sd": climate_sd, "diverged": _has_diverged(plan, series, climate_sd)}
    states = {"truth": twin.truth, "analysis": analysis, "forecast": forecast}
    arrays = {name: (["step", *axes_of(x.ndim - 1)], x) for name, x in states.items()}
    arrays["observations"] = ["step", "observation"], twin.observations
    steps, kept = np.asarray(cycles.times, int), dict(arrays) if with_states else {}
    return RunReport(steps, series, totals, kept, ranks=ranks, breakdown=cycles._breakdown())


def _has_diverged(plan: Plan, series: dict[str, np.ndarray], climate_sd: float) -> bool:
    errors = series["rmse_analysis"][plan.burn_in :]
    spell = min(len(errors), spell_of(len(series["rmse_analysis"])))
    # A short run has not shown its climate, so the error must pass the observations' sd too.
    limit = max(climate_sd, plan.observations.sd)
    far = not np.convolve(errors, np.ones(spell) / spell, "valid").max() <= limit
    far &= plan.assimilation.method != "climatology"
    return far or bool(np.any(series.get("lost", False)))


def summarise(
    dataset: xr.Dataset, settings: list[Setting], reports: list[RunReport], estimated: Iterable[str]
) -> dict[str, Any]:
    """Give the best setting's scores, with a row for each setting, and notes on them all."""
    runs = [runs_of(dataset, number) for number in range(len(settings))]
    best, scores = best_setting(dataset), [_scores(run) for run in runs]
    summary = scores[best] | estimates_of(estimated, runs[best].isel(seed=0))
    notes = [note for run, s in zip(runs, settings, strict=True) for note in _notes(run, s)]
    if len(settings) > 1:
        names = [x for x in _IN_A_SWEEP + _OF_QUALITY_CONTROL if any(x in own for own in scores)]
        rows = [s | _row(own, names) for s, own in zip(settings, scores, strict=True)]
        failed = np.isnan(summary["rmse_analysis"]) or summary["diverged"] == summary["seeds"]
        summary = {"best": None if failed else settings[best], **summary, "sweep": rows}
        if failed:
            notes.append(Note("no_best", "No setting is best: in each, runs failed or diverged."))
    pairs = itertools.product(settings, dataset["seed"].values)
    broken = [
        Note("breakdown", f"{prefix_of(setting)}Seed {seed}: {report.breakdown}")
        for (setting, seed), report in zip(pairs, reports, strict=True)
        if report.breakdown
    ]
    notes += broken[:_MOST_BREAKDOWNS]
    if (others := len(broken) - _MOST_BREAKDOWNS) > 0:
        notes.append(Note("breakdown", f"{others:,} more run(s) broke down."))
    return summary | {"notes": notes}


def score_table(dataset: xr.Dataset, summary: dict[str, Any]) -> xr.Dataset:
    """Make a row for each setting, to be written with the record of `dataset`."""
    rows = pd.DataFrame(
        summary.get("sweep") or [_row(summary, [n for n in _IN_A_SWEEP if n in summary])]
    )
    rows = rows.astype(
        {
            name: float if name in ("margin", *_OF_QUALITY_CONTROL) else str
            for name in rows
            if rows[name].dtype == object
        }
    )
    table = xr.Dataset.from_dataframe(rows.rename_axis("setting")).assign_attrs(dataset.attrs)
    table.encoding = dataset.encoding
    return table


def _row(scores: dict[str, Any], names: Iterable[str]) -> dict[str, Any]:
    """Make a setting's row. `margin` is half the wider 95% interval of `rmse_analysis`."""
    intervals = [scores[f"interval_over_{axis}"] for axis in ("time", "seeds")]
    margin = max(((high - low) / 2 for low, high in filter(None, intervals)), default=None)
    row = {"rmse_analysis": None, "margin": margin} | {name: scores.get(name) for name in names}
    return row | {"diverged": scores["diverged"]}


def _scores(runs: xr.Dataset) -> dict[str, Any]:
    errors = run_means(runs, "rmse_analysis").values

    def scored(name: str) -> np.ndarray:
        values = runs[name].values[runs["scored"].values]
        return values[~np.isnan(values)]

    def mean(name: str, power: int = 1) -> float:
        return float((values**power).mean()) if (values := scored(name)).size else np.nan

    scores = {
        "rmse_analysis": float(errors.mean()),
        "rmse_analysis_sd": float(errors.std(ddof=1)) if len(errors) > 1 else None,
        "interval_over_time": _interval(errors.mean(), _block_means(runs)),
        "interval_over_seeds": _interval(errors.mean(), errors[None]),
        "rmse_forecast": float(run_means(runs, "rmse_forecast").values.mean()),
        "climate_sd": float(runs["climate_sd"].mean()),
        "seeds": len(errors),
        "diverged": int(runs["diverged"].sum()),
        "unconverged_cycles": int((runs["status"] > 0).sum()),
    }
    for name in map(str, runs):
        if name.startswith(_AVERAGED) and (scored(name).size or name in _AVERAGED[:2]):
            scores[name] = mean(name)
    if "spread" in scores and mean("rmse_analysis", 2) > 0:
        scores["spread_over_error"] = (mean("spread", 2) / mean("rmse_analysis", 2)) ** 0.5
    if "rank_counts" in runs and (counts := runs["rank_counts"].dropna("rank")).sum():
        scores["diverged_by_innovations"] = int((runs["lost"] == 1).any("step").sum())
        scores["rank_histogram"] = (counts.sum("seed") / counts.sum()).values.tolist()
    if mean("gross") or mean("false_alarms"):
        scores["hit_rate"] = mean("hits") / mean("gross") if mean("gross") else None
        scores["false_alarm_rate"] = mean("false_alarms") / mean("good") if mean("good") else None
    return scores


def _block_means(runs: xr.Dataset) -> np.ndarray:
    """Average each seed's errors in blocks of times, since successive ones are correlated."""
    errors = runs["rmse_analysis"].values[:, runs["scored"].values[0]]
    if errors.shape[1] < 2 * _BLOCKS:
        return errors[:, :0]
    return np.stack([block.mean(axis=1) for block in np.array_split(errors, _BLOCKS, 1)], axis=1)


def _interval(mean: float, samples: np.ndarray) -> list[float] | None:
    """Student's 95% interval, from the scatter within each row."""
    if samples.shape[1] < 2 or not np.isfinite(samples).all():
        return None
    error = np.sqrt(samples.var(axis=1, ddof=1).mean() / samples.size)
    reach = scipy.special.stdtrit(samples.size - len(samples), 0.975) * error
    return [float(mean - reach), float(mean + reach)]


def _notes(runs: xr.Dataset, setting: Setting) -> list[Note]:
    notes = []
    lost = runs["diverged"].values
    if lost.any():
        seeds = ", ".join(map(str, runs["seed"].values[lost][:10])) + ", ..." * int(lost.sum() > 10)
        rest = run_means(runs, "rmse_analysis").values[~lost]
        finding = f"{lost.sum()} of {lost.size} run(s) diverged (seed {seeds})"
        others = f"; the others' rmse_analysis is {rest.mean():.4g}" if rest.size else ""
        notes.append(Note("diverged", f"{finding}. The scores include them{others}."))
    if "lost" in runs and (spells := runs["lost"].values == 1).any():
        first = int(np.argmax(spells.any(axis=1)))
        since = f"step {runs['step'].values[spells[first]][0]} of seed {runs['seed'].values[first]}"
        notes.append(divergence(since, spells[first].sum() / runs["lost"][first].count().item()))
    notes += status_notes(runs["status"].values)
    return [note.reworded(prefix_of(setting) + note) for note in notes]
