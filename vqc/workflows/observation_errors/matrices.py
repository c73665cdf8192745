"""Tidy rows gathered into profiles, and diagnosed as a labelled matrix."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
import pandas as pd

from vqc._core.notes import Notes
from vqc.errors import InputError
from vqc.io import columns, roles
from vqc.io.columns import as_list
from vqc.tuning.desroziers import THIN, Desroziers, desroziers

_MOST_LABELS = 5000


@dataclass(frozen=True)
class ErrorMatrix:
    """One group's R, labelled; a row for each of its `channels`; and all the rest, in `sums`."""

    key: dict[str, Any]
    covariance: pd.DataFrame
    channels: pd.DataFrame
    sums: Desroziers

    def describe(self) -> dict[str, Any]:
        least, greatest = np.linalg.eigvalsh(self.covariance)[[0, -1]]
        parts = (self.sums.antisymmetric, self.sums.covariance)
        odd, even = (np.sqrt(np.nansum(part**2)) for part in parts)
        return self.key | {
            "size": len(self.covariance),
            "condition": float(greatest / least) if least > 0 else None,
            "asymmetry": float(odd / even) if even else None,
        }


class ProfileSums:
    """Desroziers's sums over the tables so far. Each table may bring new labels."""

    def __init__(self) -> None:
        self.labels = pd.Index([], dtype=object)
        self.sums: Any = 0
        self.assigned = pd.DataFrame(columns=["sum", "count"], dtype=float)

    def add(
        self, table: pd.DataFrame, label: str, profile: str | Sequence[str], screen: float | None
    ) -> int:
        """Add a table's profiles. Returns how many rows had no label or no profile."""
        names = _profile_columns(table, label, profile)
        rows = table[table[label].notna() & table[names].notna().any(axis=1)]
        if rows.empty:
            raise InputError(f"no row has both a {label} and a {names[0]}.")
        self.labels = self.labels.append(pd.Index(rows[label].unique(), dtype=object)).unique()
        if len(self.labels) > _MOST_LABELS:
            raise InputError(f"{label} has over {_MOST_LABELS:,} values. Choose some with `where`.")
        places = rows.groupby(names, dropna=False).ngroup(), self.labels.get_indexer(rows[label])
        if (twice := (places[0] * len(self.labels) + places[1]).duplicated()).any():
            raise InputError(
                f"{columns.place(rows, twice.idxmax())}: {label} {rows[label][twice.idxmax()]} "
                f"occurs twice with the same {columns.listed(names)}. Separate them with `by`, or "
                "name the columns that mark a profile with `profile`."
            )
        wide = np.full((2, places[0].max() + 1, len(self.labels)), np.nan)
        wide[:, places[0], places[1]] = rows[["omb", "oma"]].to_numpy().T
        self.sums = _widened(self.sums, len(self.labels)) + desroziers(*wide, screen=screen)
        squares = (rows["obs_sd"] ** 2).groupby(places[1]).agg(["sum", "count"])
        self.assigned = self.assigned.add(squares, fill_value=0)
        return len(table) - len(rows)

    def finished(
        self, key: dict[str, Any], label: str, attrs: dict[str, Any], notes: Notes
    ) -> ErrorMatrix:
        about = "".join(f"{name} {value}: " for name, value in key.items())
        labels = self.labels.infer_objects()
        order = np.argsort(labels.astype(str) if labels.dtype == object else labels)
        estimable = self.sums.counts.diagonal()[order] > 1
        if not estimable.any():
            raise InputError(f"{about}no {label} has two values. Choose other rows with `where`.")
        if not estimable.all():
            lone = columns.listed(labels[order[~estimable]], 10)
            notes.add(
                "lone_labels", f"{about}Left out, with fewer than two values: {label} {lone}."
            )
        order = order[estimable]
        sums = jax.tree.map(
            lambda x: x[order] if x.ndim == 1 else x[..., order, :][..., order], self.sums
        )
        labels = labels[order]
        if thin := np.triu(sums.thin_pairs, 1).sum():
            unseen = np.triu(sums.counts < 2, 1).sum()
            notes.add(
                "thin_pairs",
                f"{about}{thin:,} pair(s) share fewer than {THIN} profiles."
                + f" The {unseen:,} that share fewer than two are given as 0." * bool(unseen)
                + " Is `profile` right?" * bool(unseen == thin),
            )
        matrix = pd.DataFrame(np.nan_to_num(sums.covariance), labels, labels)
        matrix.attrs = attrs | {"kind": "covariance"}
        if np.linalg.eigvalsh(matrix)[0] <= 0:
            notes.add(
                "not_definite", f"{about}The matrix is not positive definite. Use vqc recondition."
            )
        channels = {
            label: labels,
            "n": sums.counts.diagonal(),
            "obs_sd": sums.sd,
            "background_sd": sums.background_sd,
            "assigned_sd": np.sqrt(self.assigned["sum"] / self.assigned["count"])[order].to_numpy(),
            "obs_sd_se": sums._sd_error,
        }
        return ErrorMatrix(key, matrix, pd.DataFrame(channels), sums)


def _profile_columns(table: pd.DataFrame, label: str, given: str | Sequence[str]) -> list[str]:
    if given:
        return [roles.find(table, name) for name in as_list(given)]
    # A sonde drifts, so where there are stations their places are no guide.
    for names in (["profile"], ["station", "time"], ["lat", "lon", "time"], ["time"]):
        if names[0] in table and names[0] != label and table[names[0]].notna().any():
            return [name for name in names if name in table and name != label]
    raise InputError(
        "no column tells the profiles apart, by saying which rows were observed together. Name "
        f"it with `profile`, or ask for a row for each with `by={label!r}`."
    )


def _widened(sums: Any, size: int) -> Any:
    def pad(x: np.ndarray) -> np.ndarray:
        return np.pad(x, [(0, 0)] * (x.ndim == 3) + [(0, size - x.shape[-1])] * min(x.ndim, 2))

    return jax.tree.map(pad, sums) if sums else 0
