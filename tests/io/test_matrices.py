import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

from tests import samples
from vqc import InputError, io

MATRIX = pd.DataFrame([[4.0, 1.5], [1, 9.0]], [16, 38], [16, 38])


@pytest.mark.parametrize("header", [(2, 616, 4), (2, 616, 8), (2, 4)])
@pytest.mark.parametrize("order", "<>")
def test_rcov_is_written_back_little_endian_and_otherwise_the_same(order, header, tmp_path):
    matrix = io.read_matrix(samples.rcov(tmp_path / "in", order, header))
    assert_frame_equal(matrix, MATRIX)
    io.write_matrix(matrix, tmp_path / "Rcov_out")
    expected = samples.rcov(tmp_path / "little", "<", header)
    assert (tmp_path / "Rcov_out").read_bytes() == expected.read_bytes()


@pytest.mark.parametrize("labels", [[16, 38], ["t", "=q"]])
@pytest.mark.parametrize(("name", "format"), [("r.nc", None), ("r.nc", "jedi"), ("r.csv", None)])
def test_labels_and_every_digit_survive(name, format, labels, tmp_path):
    matrix = pd.DataFrame(MATRIX.to_numpy() / 7, labels, labels)
    io.write_matrix(matrix, tmp_path / name, format=format)
    assert_frame_equal(io.read_matrix(tmp_path / name), matrix, check_exact=True)


@pytest.mark.parametrize(
    ("content", "labels"),
    [
        ("4,1.5\n1,9\n", [1, 2]),
        ("# R\n4 1.5\n1 9\n", [1, 2]),
        ("16,38\n4,1.5\n1,9\n", [16, 38]),
        (",16,38\r\n16,4,1.5\r\n38,1,9\r\n", [16, 38]),
        ("\ufeffR;;\nchannel;16;38\n16;4;1,5\n38;1;9\n", [16, 38]),
        ('"16" "38"\n"16" 4 1.5\n"38" 1 9\n', [16, 38]),
    ],
)
def test_text_matrices(content, labels, tmp_path):
    (tmp_path / "r").write_text(content, encoding="utf-8")
    assert_frame_equal(io.read_matrix(tmp_path / "r"), pd.DataFrame(MATRIX.values, labels, labels))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("1,2,3\n4,5,6\n", "no square matrix"),
        ("c,1,2\n2,1,0\n1,0,1\n", "different labels"),
        ("1,0\n0,nan\n", "missing or infinite"),
        ("1,0\n0,x\n", "line 2"),
        ("1,-999\n-999,4\n", "1 and 2 is -999, which stands for missing"),
        ("1,0\n0,-9999\n", "2 and 2 is -9999"),
    ],
)
def test_a_bad_text_matrix(content, message, tmp_path):
    (tmp_path / "r").write_text(content)
    with pytest.raises(InputError, match=message):
        io.read_matrix(tmp_path / "r")


@pytest.mark.parametrize(("diagonal", "kind"), [(1.0, "correlation"), (4.0, "covariance")])
def test_jedi_correlations_are_told_by_their_diagonal(diagonal, kind, tmp_path):
    variables = {
        "channels": (("n",), np.int32([16, 38])),
        "obserror_correlations": (("n", "n"), diagonal * np.eye(2)),
    }
    matrix = io.read_matrix(samples.netcdf(tmp_path / "r.nc", {"n": 2}, variables))
    assert (matrix.attrs["kind"], matrix.index.tolist()) == (kind, [16, 38])


def test_a_pickle_is_not_loaded(tmp_path):
    np.save(tmp_path / "r.npy", np.array([[{}, {}], [{}, {}]]))
    with pytest.raises(InputError, match="Object arrays"):
        io.read_matrix(tmp_path / "r.npy")


def test_a_possible_covariance_is_never_a_fill_value(tmp_path):
    (tmp_path / "r").write_text("9999,-999\n-999,400\n")
    assert io.read_matrix(tmp_path / "r").to_numpy().tolist() == [[9999, -999], [-999, 400]]


def test_a_label_is_the_same_however_its_number_is_written(tmp_path):
    (tmp_path / "a.csv").write_text("channel,16,38\n1.6E+01,2,0.5\n38.0,0.5,1\n")
    assert io.read_matrix(tmp_path / "a.csv").loc[16, 38] == 0.5
