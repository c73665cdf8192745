"""A table of fits: its keys and provenance, its status column, and the advice on failures."""

from typing import Any

import numpy as np
import pandas as pd

from vqc._core.records import arrays_by_name
from vqc.errors import InputError
from vqc.histograms.result import ShapeFit
from vqc.minimisers.status import Outcome, Status
from vqc.shapes.base import shape_of
from vqc.workflows.histograms.sources import Histograms
from vqc.workflows.results import provenance
from vqc.workflows.tables import TableLike, file_name


def tabulated(
    histograms: Histograms,
    results: dict[str, Any],
    settings: dict[str, Any],
    sources: list[TableLike],
) -> pd.DataFrame:
    keys = histograms.keys.rename(columns={name: f"{name}_key" for name in results})
    table = pd.concat([keys, pd.DataFrame(results)], axis=1)
    used = {"files": list(filter(None, map(file_name, sources))), "value": histograms.value}
    table.attrs = {"units": {}, **provenance(used | {"by": list(keys)} | settings, *sources)}
    return table


def status_names(codes: np.ndarray) -> np.ndarray:
    return pd.Series(codes).map({each.value: each.name.lower() for each in Status}).to_numpy()


def shape_columns(result: ShapeFit) -> dict[str, Any]:
    """Each parameter with its errors, and then how good the fit is."""

    def listed(flags: Any) -> np.ndarray:
        text = np.full(len(result.status), "", object)
        for name, flagged in arrays_by_name(flags).items():
            text[flagged] = [f"{words} {name}".lstrip() for words in text[flagged]]
        return text

    last = {
        "deviance": result.deviance,
        "degrees_of_freedom": result.degrees_of_freedom,
        "p_value": result.p_value,
        "status": status_names(result.status),
        "at_bound": listed(result.at_bound),
        "undetermined": listed(result.undetermined),
    }
    errors = {
        "se": result.standard_errors,
        "low": result.interval_low,
        "high": result.interval_high,
    }
    first: dict[str, Any] = {}
    values, order = (
        arrays_by_name(result.parameters),
        getattr(shape_of(result._curves.model), "names", ()),
    )
    for name in [*(x for x in order if x in values), *(x for x in values if x not in order)]:
        own = {name: values[name]}
        if name in result.names:
            own |= {
                f"{name}_{end}": arrays_by_name(x)[name]
                for end, x in errors.items()
                if x is not None
            }
        if clash := own.keys() & (first.keys() | last.keys()):
            raise InputError(f"The table has a column {min(clash)} already. Rename that parameter.")
        first |= own
    return first | last


def tally(table: pd.DataFrame, result: type[Outcome], notes: list[str]) -> dict[str, int]:
    """How many fits have each status. Each kind of failure adds a note."""
    counts = {str(name): int(count) for name, count in table["status"].value_counts().items()}
    for name, count in counts.items():
        if name != "converged":
            notes.append(f"{count:,} {name}: {result._advice(Status[name.upper()])}")
    return counts
