"""Writing a matrix, for the commands that make one."""

from pathlib import Path
from typing import Annotated, Any

from vqc.cli.options import option
from vqc.errors import InputError

TotalChannels = Annotated[
    int | None, option("N", "All the instrument's channels, for the header of GSI's Rcov.")
]


def save_matrix(
    matrix: Any, path: Path, format: str | None, total: int | None, notes: list[str]
) -> None:
    from vqc.io.matrices.files import matrix_format, write_matrix

    if total is not None:
        if total < len(matrix):
            raise InputError(f"--total-channels is {total}, but the matrix has {len(matrix)}.")
        matrix.attrs["total_channels"] = total
    write_matrix(matrix, path, format=format)
    if matrix_format(path, format) == "rcov" and "total_channels" not in matrix.attrs:
        notes.append(
            f"The header of {path} takes the highest channel as the instrument's number of "
            "channels. If it has another, say --total-channels."
        )
