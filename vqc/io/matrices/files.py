"""Covariance matrices with their channel labels."""

from __future__ import annotations

import io
import logging
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Literal, get_args

import numpy as np

from vqc._core.notes import Note, Notes
from vqc.errors import InputError
from vqc.io import cells, netcdf
from vqc.io.columns import listed
from vqc.io.libraries import pd, xr
from vqc.io.matrices.rcov import read_rcov, write_rcov
from vqc.io.outputs import drafted
from vqc.io.source import PathLike, damage_reported, opened
from vqc.io.text.decoding import as_utf8
from vqc.io.text.layout import SPACES, is_text, sniffed, split, trimmed
from vqc.io.text.reader import GUARDED
from vqc.io.writers import write_netcdf, write_table

MatrixFormat = Literal["rcov", "jedi", "netcdf", "csv", "npy"]

_BY_EXTENSION = {".nc": "netcdf", ".nc4": "netcdf", ".csv": "csv", ".npy": "npy", ".rcov": "rcov"}
_JEDI_NAMES = ("obserror_covariances", "obserror_correlations")
_RCOV_ATTRIBUTES = ("total_channels", "bytes_per_value")


def read_matrix(path: PathLike) -> pd.DataFrame:
    """Read a square matrix from a GSI Rcov, JEDI or labelled netCDF, CSV or .npy file.

    Its index and columns are the labels, such as channel numbers; or 1, 2, ... if the file has
    none. `attrs` holds the `format`, the `kind` ("covariance" or "correlation") and `notes`.

    >>> import numpy as np, vqc
    >>> np.save("example.npy", [[2.0, 0.5], [0.5, 1.0]])
    >>> print(vqc.io.read_matrix("example.npy"))
         1    2
    1  2.0  0.5
    2  0.5  1.0
    """
    with opened(path) as source:
        if source.kind == "rcov":
            matrix = read_rcov(source)
        elif source.kind == "netcdf":
            with netcdf.open_netcdf(source) as dataset:
                matrix = _from_netcdf(dataset)
        elif source.kind == "npy":
            with damage_reported(".npy"):
                matrix = _labelled(np.load(io.BytesIO(source.read())), None, "npy")
        elif source.kind == "text":
            matrix = _from_text(source.read())
        else:
            raise InputError("this is no matrix: use Rcov, netCDF, CSV or .npy.")
        _check(matrix)
        _refuse_fill_values(matrix)
    matrix.attrs = {"path": str(path), "kind": "covariance", "notes": []} | matrix.attrs
    return matrix


def write_matrix(
    matrix: Any,
    path: PathLike,
    *,
    format: str | None = None,
    settings: Mapping[str, Any] | None = None,
    total_channels: int | None = None,
) -> None:
    """Write a square matrix, such as an observation-error covariance, with its labels.

    A warning is logged if GSI or JEDI may not take the file as it is meant.

    Args:
        matrix: A DataFrame; or an array, which gets the labels 1, 2, ...
        path: The file. It appears whole or not at all.
        format: "rcov", "jedi", "netcdf", "csv" or "npy". By default the name picks it: .nc, .csv,
            .npy, or `Rcov...` or .rcov. A .npy file has no room for labels, nor Rcov for settings.
        settings: What to record of how it was made. By default, `matrix.attrs["settings"]`.
        total_channels: For Rcov, the instrument's count of channels in GSI's satinfo, such as 616
            for IASI. By default, that of the file that the matrix came from.

    >>> import pandas as pd, vqc
    >>> R = pd.DataFrame([[2.0, 0.5], [0.5, 1.0]], index=[16, 38], columns=[16, 38])
    >>> vqc.io.write_matrix(R, "example.nc")
    >>> print(vqc.io.read_matrix("example.nc").loc[16, 38])
    0.5
    """
    for caution in save_matrix(matrix, path, format, total_channels, settings):
        logging.getLogger("vqc").warning(caution)


def save_matrix(
    matrix: Any,
    path: PathLike,
    format: str | None,
    total_channels: int | None,
    settings: Mapping[str, Any] | None = None,
) -> list[Note]:
    """Write a matrix as `write_matrix` does, and return the warnings in place of logging them."""
    if not isinstance(matrix, pd.DataFrame):
        matrix = _labelled(np.asarray(matrix), None, "")
    _check(matrix)
    chosen = matrix_format(path, format)
    if total_channels is not None:
        if total_channels < len(matrix):
            raise InputError(
                f"`total_channels` is {total_channels}, but the matrix has {len(matrix)}."
            )
        matrix = matrix.copy()
        matrix.attrs["total_channels"] = total_channels
    settings = matrix.attrs.get("settings") if settings is None else settings
    inputs = [matrix.attrs.get("path"), *matrix.attrs.get("inputs", [])]
    if chosen == "csv":
        table = matrix.rename_axis(index="channel", columns=None).reset_index()
        table.attrs = {"inputs": inputs}
        write_table(table, path, settings)
    elif chosen in ("netcdf", "jedi"):
        dataset = _as_jedi(matrix) if chosen == "jedi" else _as_labelled(matrix)
        dataset.attrs = {k: v for k, v in matrix.attrs.items() if k in _RCOV_ATTRIBUTES}
        write_netcdf(dataset, path, settings or {}, inputs)
    elif chosen == "rcov":
        with drafted(path, inputs) as draft:
            write_rcov(matrix, draft)
    else:
        with drafted(path, inputs) as draft, draft.open("wb") as file:
            np.save(file, matrix.to_numpy())
    return _cautions(matrix, chosen, path)


def _cautions(matrix: pd.DataFrame, format: str, path: PathLike) -> Notes:
    notes = Notes()
    if format == "rcov" and "total_channels" not in matrix.attrs:
        notes.add(
            "total_channels_assumed",
            f"GSI may misread {path}: its header takes the highest channel, {matrix.index.max()}, "
            "as the total. Give `total_channels` the instrument's count in satinfo, such as 616 "
            "for IASI.",
        )
    if format == "jedi" and matrix.attrs.get("kind") != "correlation":
        sds = listed((f"{sd:.4g}" for sd in np.sqrt(np.abs(np.diag(matrix)))), 12)
        notes.add(
            "correlations_only",
            f"JEDI keeps only the correlations of {path}, so put the sds in ObsError: {sds}.",
        )
    return notes


def matrix_format(path: PathLike, given: str | None) -> str:
    name = Path(path).name.lower()
    by_name = _BY_EXTENSION.get(Path(name).suffix, "rcov" if name.startswith("rcov") else None)
    if given is not None and given not in get_args(MatrixFormat):
        raise InputError(f"the format {given!r} is not one of {listed(get_args(MatrixFormat))}.")
    if not (chosen := given or by_name):
        raise InputError(
            f"{path}: the name picks the format. End it with {listed(_BY_EXTENSION)}, or start "
            "it with Rcov."
        )
    return chosen


def _labelled(values: np.ndarray, labels: Any, format: str) -> pd.DataFrame:
    if values.ndim != 2 or values.shape[0] != values.shape[1] or values.dtype.kind not in "fiu":
        raise InputError(f"it must be a square matrix, not {values.dtype} of shape {values.shape}.")
    labels = list(range(1, len(values) + 1) if labels is None else labels)
    if len(labels) != len(values):
        raise InputError(f"it has {len(labels)} labels for {len(values)} rows.")
    if all(re.fullmatch(r"(0|[1-9]\d{0,9})(\.0*)?", str(label)) for label in labels):
        labels = [int(float(label)) for label in labels]
    matrix = pd.DataFrame(values.astype(np.float64), labels, labels)
    matrix.attrs["format"] = format
    return matrix


def _check(matrix: pd.DataFrame) -> None:
    if matrix.empty or not matrix.index.equals(matrix.columns):
        raise InputError("the matrix needs rows and columns with the same labels, in one order.")
    if matrix.index.has_duplicates:
        raise InputError(f"label {matrix.index[matrix.index.duplicated()][0]} occurs twice.")
    if (bad := np.argwhere(~np.isfinite(matrix.to_numpy(float)))).size:
        row, column = matrix.index[bad[0]]
        raise InputError(f"the entry for {row} and {column} is missing or infinite.")


def _refuse_fill_values(matrix: pd.DataFrame) -> None:
    values = matrix.to_numpy()
    sd = np.sqrt(np.maximum(np.diag(values), 0))
    impossible = np.abs(values) > 1.01 * np.outer(sd, sd)
    coded = np.isin(values, cells.fill_values(values.ravel(), ""))
    if (bad := np.argwhere(impossible & coded)).size:
        row, column = matrix.index[bad[0]]
        raise InputError(
            f"the entry for {row} and {column} is {values[*bad[0]]:g}, which stands for missing."
        )


def _from_netcdf(dataset: Any) -> pd.DataFrame:
    variables = dataset.variables
    square = [n for n, v in variables.items() if v.ndim == 2 and v.shape[0] == v.shape[1]]
    jedi = [name for name in _JEDI_NAMES if name in variables]
    names = jedi or [n for n in square if n == "covariance"] or square
    if len(names) != 1:
        raise InputError(f"it must hold one square matrix, but holds {listed(names) or 'none'}.")
    variable = variables[names[0]]
    holders = ["channels", "variables"] if jedi else [*variable.dimensions, "channel", "channels"]
    found = [netcdf.values(variables[name]) for name in holders if name in variables]
    if not jedi and len(found) > 1 and not np.array_equal(found[0], found[1]):
        raise InputError("its rows and its columns have different labels.")
    labels = found[0].tolist() if found else None
    matrix = _labelled(netcdf.values(variable), labels, "jedi" if jedi else "netcdf")
    for name in _RCOV_ATTRIBUTES:
        if (value := netcdf.attribute(dataset, name)) is not None:
            matrix.attrs[name] = int(value)
    if "correlation" in names[0]:
        if np.allclose(np.diag(matrix), 1, atol=1e-4):
            matrix.attrs["kind"] = "correlation"
        else:
            sentence = f"{names[0]} has no unit diagonal, so it holds covariances."
            matrix.attrs["notes"] = [Note("not_correlations", sentence)]
    return matrix


def _from_text(data: bytes) -> pd.DataFrame:
    lines = as_utf8(data, None, Notes()).decode().split("\n")
    separator = next(iter(sniffed([line.strip(" \t") + "\n" for line in lines])), SPACES)
    rows = [row for row in split(lines, separator) if not row.comment]
    while rows and not any(map(cells.is_number, rows[-1].cells)):  # text below
        rows.pop()
    width = len(trimmed(rows[-1].cells)) if rows else 0
    while len(rows) > 1 and len(trimmed(rows[0].cells)) < width - 1:  # titles above
        rows.pop(0)
    grid = [trimmed(row.cells) for row in rows]
    first = grid[0] if grid else []
    # Labels on both sides leave a corner that is blank, a word, or not written at all.
    corner = len(first) == width - 1 or (bool(first) and (not first[0] or is_text(first[0])))
    own_labels = len(grid) == width and corner
    labels = first[1 - width :] if own_labels else first if len(grid) == width + 1 else None
    body = rows[labels is not None :]
    if not body or len(body) != width - own_labels:
        raise InputError(f"it has {len(rows)} rows of {width} cells, which is no square matrix.")
    for row in body:
        if len(trimmed(row.cells)) != width:
            raise InputError(f"line {row.line} has {len(trimmed(row.cells))} cells, not {width}.")
    side = [row.cells[0] for row in body]
    if own_labels and labels and side != labels and all(map(cells.is_number, side + labels)):
        side, labels = (
            [f"{x:.15g}" for x in cells.parse_numbers(pd.Series(own))] for own in (side, labels)
        )
    if own_labels and side != labels:
        raise InputError("its rows and its columns have different labels.")
    text = [cell for row in body for cell in row.cells[own_labels:width]]
    commas = any("," in cell for cell in text)
    try:
        values = np.array([float(c.replace(",", ".") if commas else c) for c in text])
    except ValueError as error:
        bad = next((i for i, cell in enumerate(text) if not cells.is_number(cell)), 0)
        raise InputError(f"line {body[bad // len(body)].line}: {error}.") from None
    labels = labels and [re.sub(GUARDED, "", label) for label in labels]
    return _labelled(values.reshape(len(body), -1), labels, "csv")


def _labels(matrix: pd.DataFrame) -> np.ndarray:
    numbered = matrix.index.dtype.kind in "iu"
    return (
        matrix.index.to_numpy(np.int32) if numbered else matrix.index.astype(str).to_numpy(object)
    )


def _as_labelled(matrix: pd.DataFrame) -> xr.Dataset:
    axes = ("channel", "other_channel")
    name = matrix.attrs.get("kind", "covariance")
    return xr.Dataset({name: (axes, matrix.to_numpy())}, dict.fromkeys(axes, _labels(matrix)))


def _as_jedi(matrix: pd.DataFrame) -> xr.Dataset:
    holder = "channels" if matrix.index.dtype.kind in "iu" else "variables"
    name = _JEDI_NAMES[matrix.attrs.get("kind") == "correlation"]
    # JEDI reads the shape alone, and xarray cannot name one dimension twice.
    axes = (f"n{holder}", f"n{holder}_column")
    return xr.Dataset({name: (axes, matrix.to_numpy()), holder: (axes[0], _labels(matrix))})
