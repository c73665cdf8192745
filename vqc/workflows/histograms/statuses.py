"""The status column of a table of fits, and the advice that goes with it."""

import numpy as np
import pandas as pd

from vqc.minimisers.status import PublicStatus


def status_names(codes: np.ndarray, kind: type[PublicStatus]) -> np.ndarray:
    return pd.Series(codes).map({each.value: each.name.lower() for each in kind}).to_numpy()


def tally(table: pd.DataFrame, kind: type[PublicStatus], notes: list[str]) -> dict[str, int]:
    """How many fits have each status. Each kind of failure adds a note."""
    counts = {str(name): int(count) for name, count in table["status"].value_counts().items()}
    for name, count in counts.items():
        if name != "converged":
            notes.append(f"{count:,} {name}: {kind[name.upper()].advice}")
    return counts
