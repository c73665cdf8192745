"""What a station analysis found: a verdict on each report, and a summary of them all."""

from typing import Any

import numpy as np
import pandas as pd

from vqc._core.notes import Notes
from vqc.workflows.stations.mean.departures import Departures
from vqc.workflows.stations.products.prediction import Predictor
from vqc.workflows.stations.reports.network import Network
from vqc.workflows.stations.settings import SchemeOptions

_MOST_LISTED = 10


def verdicts(predictor: Predictor) -> dict[str, np.ndarray]:
    """The report's columns, for the usable rows."""
    solution, data, transform = predictor.solution, predictor.setting.data, predictor.transform
    values, accepted = data.network.values, solution.accepted
    background = transform.value_of(data.background)
    status = np.where(accepted, np.where(solution.lonely, "no buddies", "accepted"), "rejected")
    columns = {
        "omb": transform.difference(values, background),
        "oma": transform.difference(values, predictor.at_reports),
        "p_gross": solution.p_gross,
        "weight": 1.0 * accepted if predictor.corrected else solution.weight,
        "status": status,
    }
    if solution.events.any():
        columns["event"] = solution.events
    if solution.offsets is not None:
        columns["status"] = np.where(solution.offsets.wrong & ~accepted, "biased station", status)
        columns["station_bias"] = solution.offsets.bias
    return columns


def summarise(
    predictor: Predictor, scheme: SchemeOptions, columns: dict[str, np.ndarray], notes: Notes
) -> dict[str, Any]:
    solution, data = predictor.solution, predictor.setting.data
    network, fit, accepted = data.network, solution.checked, solution.accepted
    if accepted.mean() < 0.75:
        notes.add(
            "many_rejected",
            f"{1 - accepted.mean():.0%} of the observations were rejected. If they are not that "
            "bad, raise `obs_sd` or `background_sd`, or shorten `length_scale`.",
        )

    def rms(name: str) -> float | None:
        return float(np.sqrt(np.mean(columns[name][accepted] ** 2))) if accepted.any() else None

    found = {
        "covariates": _coefficients(predictor),
        "events": _events(network, columns, scheme.keep_events, notes),
        "biased_stations": _biased(predictor, scheme, notes),
    }
    return {
        "rows": len(network.table),
        "accepted": int((accepted & ~solution.lonely).sum()),
        **({"no_buddies": int((accepted & solution.lonely).sum())} if scheme.qc == "buddy" else {}),
        "rejected": int((~accepted).sum()),
        "left_out": network.left_out,
        "units": network.unit,
        **({"times": network.timeline.described()} if network.timeline else {}),
        **describe_space(data),
        "rms_omb": rms("omb"),
        "rms_oma": rms("oma"),
        "leave_one_out": predictor.scores(),
        **{name: rows for name, rows in found.items() if rows},
        "converged": bool(fit.converged),
        "iterations": int(fit.iterations),
        "solver": fit.method if scheme.method == "variational" else scheme.method,
    }


def describe_space(data: Departures) -> dict[str, str]:
    transform = data.prior.transform
    if transform.components > 1:
        return {"transform": "direction", "analysis_is": "the direction of the mean vector"}
    linear = transform.name == "none" and not data.sides.any()
    return {"transform": transform.name, "analysis_is": "the mean" if linear else "the median"}


def note_space(data: Departures, gains: dict[str, float], notes: Notes) -> None:
    transform, column = data.prior.transform, data.network.column
    if transform.components > 1:
        notes.add(
            "direction", f"{column} is a direction. An interval runs clockwise from its low end."
        )
    elif transform.name != "none":
        inner = f"{column} + {transform.offset:g}" if transform.offset else column
        gain = gains.get(transform.name)
        why = f", whose log-likelihood beats the plain values' by {gain:g}" if gain else ""
        notes.add(
            "transformed",
            f"Analysed {transform.name}({inner}){why}. The sds and any coefficients in the "
            "settings are for the transformed values. The results are in the values' own units, "
            "and the analysis is the median.",
        )


def _coefficients(predictor: Predictor) -> list[dict[str, Any]]:
    trend, covariates = predictor.setting.trend, predictor.setting.data.covariates
    if trend is None or covariates is None:
        return []
    errors = np.sqrt(trend.covariance.diagonal()[1:])
    parts = [{}] if len(trend.coefficients) == 1 else [{"component": n} for n in ("east", "north")]
    return [
        row | part
        for own, part in zip(trend.coefficients, parts, strict=True)
        for row in covariates.described(own[1:], errors)
    ]


def _place(network: Network, rows: np.ndarray) -> dict[str, Any]:
    """The position of the first of these usable rows, as its table has it."""
    names = network.frame.columns_in(network.table) or ("lat", "lon")
    row = network.rows.iloc[rows[0]]
    return {name: float(pd.to_numeric(row[name], errors="coerce")) for name in names}


def _events(
    network: Network, columns: dict[str, np.ndarray], kept: bool, notes: Notes
) -> list[dict[str, Any]]:
    if "event" not in columns:
        return []
    numbers, listed = columns["event"], []
    for number in range(1, min(numbers.max(), _MOST_LISTED) + 1):
        rows = np.flatnonzero(numbers == number)
        rows = rows[np.argsort(-np.abs(columns["omb"][rows]))]
        peak = float(network.values[rows[0]])
        event: dict[str, Any] = {"event": number, "reports": len(rows), "peak": peak}
        if network.timeline is not None:
            event["time"] = str(network.timeline.written(np.asarray(network.sites.time)[rows])[0])
        listed.append(event | _place(network, rows))
    first = listed[0]
    where = ", ".join(f"{name} {first[name]:g}" for name in list(first)[-2:])
    remedy = "They were kept." if kept else "To keep them, pass `keep_events=True`."
    notes.add(
        "events",
        f"{np.sum(numbers > 0):,} reports that quality control rejected lie together and agree, so "
        f"may be {'a real event' if numbers.max() == 1 else f'{numbers.max():,} real events'}, "
        f"reaching {first['peak']:g} at {where}. See the report's `event` column. {remedy}",
    )
    return listed


def _biased(predictor: Predictor, scheme: SchemeOptions, notes: Notes) -> list[dict[str, Any]]:
    offsets, network = predictor.solution.offsets, predictor.setting.data.network
    if offsets is None or not offsets.wrong.any():
        return []
    stations, listed = np.asarray(network.sites.station), list[dict[str, Any]]()
    for number in np.unique(stations[offsets.wrong]):
        rows = np.flatnonzero(stations == number)
        place = _place(network, rows)
        name = network.rows["station"].iloc[rows[0]] if "station" in network.table else None
        name = ", ".join(f"{k} {v:g}" for k, v in place.items()) if pd.isna(name) else str(name)
        listed.append({"station": name, "bias": float(offsets.bias[rows[0]]), "reports": len(rows)})
    listed.sort(key=lambda row: -abs(row["bias"]))
    some = ", ".join(f"{row['station']} ({row['bias']:+.3g})" for row in listed[:3])
    some += f" and {len(listed) - 3:,} more" * (len(listed) > 3)
    fate = "kept" if scheme.qc == "none" else "rejected"
    notes.add(
        "biased_stations",
        f"{len(listed):,} station(s) are off to one side nearly all the time: {some}. Their "
        f"reports were {fate}. The report gives each station's bias.",
    )
    return listed
