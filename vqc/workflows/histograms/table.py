"""A table of fits: its keys and provenance, its status column, and the advice on failures."""

from typing import Any

import numpy as np
import pandas as pd

from vqc.minimisers.status import PublicStatus
from vqc.workflows.histograms.sources import Histograms
from vqc.workflows.tables import TableLike, file_name, provenance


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


def status_names(codes: np.ndarray, kind: type[PublicStatus]) -> np.ndarray:
    return pd.Series(codes).map({each.value: each.name.lower() for each in kind}).to_numpy()


def tally(table: pd.DataFrame, kind: type[PublicStatus], notes: list[str]) -> dict[str, int]:
    """How many fits have each status. Each kind of failure adds a note."""
    counts = {str(name): int(count) for name, count in table["status"].value_counts().items()}
    for name, count in counts.items():
        if name != "converged":
            notes.append(f"{count:,} {name}: {kind[name.upper()].advice}")
    return counts
