import json
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
import xarray as xr
from pandas.testing import assert_frame_equal

from tests import samples
from vqc import InputError, io
from vqc.io.outputs import together


@pytest.mark.parametrize("name", ["out.csv", "out.tsv", "out.csv.gz", "out.nc"])
@pytest.mark.parametrize("write", [samples.text, samples.gsi, samples.old_ioda])
def test_a_table_comes_back_as_it_went(write, name, tmp_path):
    table = io.read_table(write(tmp_path / "in"))
    io.write_table(table, tmp_path / name)
    back = io.read_table(tmp_path / name)
    assert_frame_equal(back[table.columns], table, check_dtype=False)
    assert table.attrs["units"].items() <= back.attrs["units"].items()


def test_outputs_record_their_settings_and_version(tmp_path):
    table = io.read_table(samples.gsi(tmp_path / "in"))
    for name in ("out.nc", "out.csv"):
        io.write_table(table, tmp_path / name, {"answer": 42})
    dataset = xr.load_dataset(tmp_path / "out.nc")
    assert dataset.attrs["Conventions"].startswith("CF-")
    assert dataset["lat"].attrs["units"] == "degrees_north"
    assert json.loads(dataset.attrs["vqc_settings"]) == {"answer": 42}
    record = json.loads((tmp_path / "out.csv.json").read_text())
    assert record["vqc_settings"] == {"answer": 42}
    assert record["vqc_format_version"] == dataset.attrs["vqc_format_version"] == 1
    dataset.assign_attrs(vqc_format_version=99).to_netcdf(tmp_path / "future.nc")
    with pytest.raises(InputError, match="Upgrade vqc"):
        io.read_table(tmp_path / "future.nc")


def test_a_formula_stays_text_and_reads_back(tmp_path):
    names = ["=1+1", "@SUM(A1)", "-a", "'=x", "'s-Hertogenbosch", "-5"]
    table = pd.DataFrame({"station": names, "=t": -1.5})
    io.write_table(table, tmp_path / "out.csv")
    header, *rows = (tmp_path / "out.csv").read_text().splitlines()
    assert (header, rows[0], rows[-1]) == ("station,'=t", "'=1+1,-1.5", "-5,-1.5")
    assert not any(row[0] in "=@-" for row in rows[:-1])
    assert_frame_equal(io.read_table(tmp_path / "out.csv"), table)


def test_an_input_is_never_overwritten_even_through_a_link(tmp_path):
    path = samples.text(tmp_path / "in.csv")
    (tmp_path / "link.csv").symlink_to(path)
    with pytest.raises(InputError, match="is an input"):
        io.write_table(io.read_table(path), tmp_path / "link.csv")
    assert path.read_text(encoding="utf-8") == samples.CLEAN


def test_a_failure_leaves_every_output_as_it_was(tmp_path):
    (tmp_path / "a.csv").write_text("old")
    with pytest.raises(KeyboardInterrupt), together():
        io.write_table(pd.DataFrame({"x": [1]}), tmp_path / "a.csv")
        io.write_table(pd.DataFrame({"x": [1]}), tmp_path / "b.nc")
        raise KeyboardInterrupt
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("a.csv", "old")]


@pytest.mark.parametrize("failing", ["a.nc", "b.nc", "c.nc"])
def test_a_failed_rename_puts_the_earlier_outputs_back(failing, tmp_path, monkeypatch):
    def replace(draft, path, original=Path.replace):
        if path.name == failing:
            raise PermissionError(13, "Permission denied")
        return original(draft, path)

    old = {"a.nc": "first", "c.nc": "third"}
    for name, text in old.items():
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(Path, "replace", replace)
    with pytest.raises(InputError, match=f"{failing} cannot be written"), together():
        for name in ("a.nc", "b.nc", "c.nc"):
            io.write_table(pd.DataFrame({"x": [1]}), tmp_path / name)
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == old


@pytest.mark.parametrize("theirs", ['{"title": "my notes"}', "", "[1]", "not JSON"])
def test_a_sidecar_replaces_only_one_of_vqc_s(theirs, tmp_path):
    table, path = pd.DataFrame({"x": [1]}), tmp_path / "a.csv"
    io.write_table(table, path)
    io.write_table(table, path, {"second": True})
    assert "second" in (tmp_path / "a.csv.json").read_text()
    (tmp_path / "a.csv.json").write_text(theirs)
    with pytest.raises(InputError, match=r"a.csv.json, which vqc did not write"):
        io.write_table(table + 1, path)
    assert ((tmp_path / "a.csv.json").read_text(), path.read_text()) == (theirs, "x\n1\n")


def test_the_draft_of_a_killed_process_goes_when_its_file_is_written(tmp_path):
    code = "import os, sys; from vqc.io.outputs import drafted\n"
    code += "with drafted(sys.argv[1]) as draft: draft.write_text('half'); os._exit(9)"
    subprocess.run([sys.executable, "-c", code, tmp_path / "a.csv"], check=False)
    assert len(list(tmp_path.iterdir())) == 1
    io.write_table(pd.DataFrame({"x": [1]}), tmp_path / "a.csv")
    assert sorted(path.name for path in tmp_path.iterdir()) == ["a.csv", "a.csv.json"]
