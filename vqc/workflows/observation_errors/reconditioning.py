"""A labelled matrix made fit for use, and what that changed."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from vqc._core.notes import Notes
from vqc._core.records import record
from vqc.covariance.factors import correlation_eigenvalues
from vqc.covariance.recondition import Method, correlation_of, recondition, with_unit_diagonal
from vqc.errors import InputError
from vqc.io.columns import listed
from vqc.io.libraries import xr
from vqc.io.matrices.files import read_matrix
from vqc.io.source import PathLike
from vqc.workflows.arithmetic import computing, precision
from vqc.workflows.results import JobResult, provenance
from vqc.workflows.tables import about, file_name


@record
class Reconditioning(JobResult):
    """The result of `recondition_matrix`.

    Attributes:
        matrix: The new matrix, with its labels.
        original: The symmetric part of the one given.
        summary: The condition numbers before and after, and `notes` on any repair.
    """

    matrix: pd.DataFrame
    original: pd.DataFrame
    summary: dict[str, Any]

    _figure = "vqc.plots.observation_errors:reconditioning"

    def to_xarray(self) -> xr.Dataset:
        """`matrix` and `original`, along `channel` and `other_channel`."""
        dims = "channel", "other_channel"
        arrays = {name: (dims, np.array(getattr(self, name))) for name in ("matrix", "original")}
        return xr.Dataset(arrays, dict.fromkeys(dims, self.matrix.index.to_numpy()))

    def _table(self) -> pd.DataFrame:
        return self.matrix


def recondition_matrix(
    matrix: pd.DataFrame | PathLike,
    condition: float | None = None,
    method: Method = "ridge",
    *,
    inflation: float = 1.0,
) -> Reconditioning:
    """Apply `vqc.recondition` to a labelled matrix or its file. This is `vqc recondition`.

    A netCDF file whose variable is named as correlations, as JEDI's is, keeps its unit diagonal.
    Any other matrix is taken as a covariance. It always computes in 64 bits.

    >>> import pandas as pd, vqc
    >>> R = pd.DataFrame([[1.0, 0.9], [0.9, 1.0]], index=[16, 38], columns=[16, 38])
    >>> print(vqc.workflows.recondition_matrix(R, condition=4).matrix.round(2))
         16   38
    16  1.5  0.9
    38  0.9  1.5
    """
    given = matrix if isinstance(matrix, pd.DataFrame) else read_matrix(matrix)
    values, notes = given.to_numpy(float), Notes(given.attrs.get("notes", []))
    correlations = given.attrs.get("kind") == "correlation"
    # In 32 bits, rounding the entries can move the least eigenvalues by more than their size.
    with precision(64), computing(values.size) as device, about(given, "matrix"):
        if correlations and inflation != 1:
            raise InputError("it holds correlations, which cannot be inflated.")
        after = np.asarray(recondition(values, condition, method, inflation=inflation))
        after = with_unit_diagonal(after, condition, method) if correlations else after
    before = (values + values.T) / 2
    if not np.allclose(values, before, rtol=0, atol=1e-6 * np.abs(values).max()):
        notes.add("not_symmetric", "The matrix is not symmetric, so its symmetric part was taken.")
    old, new = np.linalg.eigvalsh(before), np.linalg.eigvalsh(after)
    spectrum = (
        correlation_eigenvalues(before) if condition is None else old
    )  # as `recondition` does
    if broken := int(np.sum(spectrum <= len(old) * np.finfo(float).eps * spectrum[-1])):
        notes.add(
            "eigenvalues_repaired",
            f"{broken} eigenvalue(s) were not positive, the least {old[0]:.3g}. Repaired.",
        )
    elif condition is not None and old[-1] / old[0] <= condition:
        notes.add("well_conditioned", f"Its condition number was under {condition:g} already.")
    if (dead := np.diag(before) <= 0).any():
        notes.add(
            "no_variance",
            f"There was no positive variance for {listed(given.index[dead], 10)}. The one given "
            "now is no estimate, and may carry far too much weight: remove or replace it.",
        )
    with np.errstate(invalid="ignore", divide="ignore"):
        ratios = np.sqrt(np.diag(after) / np.diag(before))
    changes = np.abs(correlation_of(after) - correlation_of(before))[np.triu_indices(len(old), 1)]
    summary = {
        "size": len(old),
        "method": method if condition else "repair",
        "condition_before": None if broken else _condition(old),
        "condition_after": _condition(new),
        "sd_ratio": _spread(ratios),
        "correlation_change": _spread(changes),
        "device": device,
        "notes": list(notes),
    }
    result, original = (pd.DataFrame(x, given.index, given.columns) for x in (after, before))
    settings = {"file": file_name(matrix), "condition": condition, "method": method}
    result.attrs = given.attrs | provenance(settings | {"inflation": inflation}, matrix)
    if new[-1] > 1e6 * new[0]:
        result.attrs["bytes_per_value"] = 8  # four would round the least eigenvalue away
    return Reconditioning(result, original, summary)


def _condition(eigenvalues: np.ndarray) -> float | None:
    """The condition number, or None if rounding has lost the least eigenvalue."""
    return float(eigenvalues[-1] / eigenvalues[0]) if eigenvalues[0] > 0 else None


def _spread(values: np.ndarray) -> dict[str, float]:
    known = values[np.isfinite(values)]
    quantiles = np.quantile(known, [0, 0.5, 1]).round(12).tolist() if known.size else []
    return dict(zip(("least", "median", "most"), quantiles, strict=False))
