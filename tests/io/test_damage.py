"""Whatever is done to a file, reading it gives a table or an InputError that names it."""

import numpy as np
import pytest

from tests import samples
from vqc import InputError, io

TRIALS = 40


def matrix_writer(format):
    def write(path):
        io.write_matrix(np.eye(3) + 1, path, format=format)
        return path

    write.__name__ = f"matrix_{format}"
    return write


MATRICES = [samples.rcov, *map(matrix_writer, ("netcdf", "jedi", "npy"))]
CASES = [(write, io.read_table) for write in samples.TABLES]
CASES += [(write, io.read_matrix) for write in MATRICES]


def outcome(read, path, content):
    path.write_bytes(content)
    try:
        return len(read(path))
    except InputError as error:
        assert str(error).startswith(str(path))
        assert "\n" not in str(error)
        return None


@pytest.mark.parametrize(("write", "read"), CASES)
def test_a_truncated_file_is_never_taken_for_whole(write, read, tmp_path, rng):
    content = write(tmp_path / "whole").read_bytes()
    lengths = [*rng.integers(len(content), size=TRIALS), len(content) - 2]
    rows = [outcome(read, tmp_path / f"cut{i}", content[:n]) for i, n in enumerate(lengths)]
    # Only plain text can be cut and leave no sign.
    if write is samples.dart_text:  # a cut inside the last number leaves only a note
        rows = [row for row, n in zip(rows, lengths, strict=True) if n < len(content) - 2]
    assert None in rows if write is samples.text else set(rows) == {None}


@pytest.mark.parametrize(("write", "read"), CASES)
def test_a_corrupted_file_gives_a_table_or_a_clear_error(write, read, tmp_path, rng):
    content = np.frombuffer(write(tmp_path / "whole").read_bytes(), np.uint8)
    rows = []
    for trial in range(TRIALS):
        damaged, count = content.copy(), rng.integers(1, 6)
        damaged[rng.integers(len(content), size=count)] = rng.integers(256, size=count)
        rows.append(outcome(read, tmp_path / f"damaged{trial}", damaged.tobytes()))
    assert None in rows
