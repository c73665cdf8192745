"""GSI's Rcov files: the sizes, the channels and the matrix, as three Fortran records.

GSI reads them in `src/gsi/correlated_obsmod.F90`. It searches the channels in rising order, and
takes the header's total to be the instrument's count in satinfo.
"""

from __future__ import annotations

from pathlib import Path

import numpy as np

from vqc.errors import InputError
from vqc.io.formats.fortran import open_records
from vqc.io.libraries import pd
from vqc.io.source import Source


def read_rcov(source: Source) -> pd.DataFrame:
    with open_records(source) as records:
        try:
            header, labels, matrix = records.read(), records.read(), records.read()
        except EOFError:
            raise InputError("a record claims more than the file holds. It is cut short.") from None
        if not records.finished:
            raise InputError(f"it goes on past the matrix, at byte {records.file.tell()}.")
    count, *total, width = np.frombuffer(header, f"{records.order}i4").tolist()
    if width not in (4, 8) or (len(labels), len(matrix)) != (4 * count, width * count**2):
        raise InputError(
            f"its header claims {count} channels of {width} bytes, but its records hold "
            f"{len(labels)} and {len(matrix)} bytes. It is damaged, or no Rcov file."
        )
    channels = np.frombuffer(labels, f"{records.order}i4").astype(np.int64)
    with np.errstate(invalid="ignore"):
        values = np.frombuffer(matrix, f"{records.order}f{width}").astype(np.float64)
    table = pd.DataFrame(values.reshape(count, count).T, channels, channels)
    table.attrs = {"format": "rcov", "total_channels": [*total, 0][0], "bytes_per_value": width}
    return table


def write_rcov(matrix: pd.DataFrame, path: Path) -> None:
    from scipy.io import FortranFile

    if matrix.index.dtype.kind not in "iu":
        raise InputError("An Rcov file needs channel numbers, and this matrix has other labels.")
    matrix = matrix.sort_index().sort_index(axis=1)
    width = int(matrix.attrs.get("bytes_per_value", 8))
    total = matrix.attrs.get("total_channels", max(len(matrix), matrix.index.max()))
    header = [len(matrix), total, width] if total else [len(matrix), width]
    with FortranFile(path, "w", header_dtype="<u4") as file:
        for part, dtype in ((header, "<i4"), (matrix.index, "<i4"), (matrix, f"<f{width}")):
            file.write_record(np.asarray(part, dtype).ravel(order="F"))
