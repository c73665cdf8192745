"""A note has a kind and facts for code, and is plain text wherever it is written."""

import copy
import json
import pickle
import tomllib

import pandas as pd
import pytest
import xarray as xr

from vqc import io, workflows
from vqc._core.notes import Note

SENTENCE = 'Left out 3 row(s) of "Zürich".'
NOTE = Note("rows_left_out", SENTENCE, count=3, kind="station")


@pytest.mark.parametrize(
    "again", [copy.copy, copy.deepcopy, lambda note: pickle.loads(pickle.dumps(note))]
)
def test_a_copy_keeps_the_kind_and_the_facts(again):
    note = again(NOTE)
    assert (note, note.kind) == (SENTENCE, "rows_left_out")
    assert note.facts == {"count": 3, "kind": "station"}


def test_a_reworded_note_keeps_the_kind_and_the_facts():
    note = NOTE.reworded(f"In the tuning: {NOTE}")
    assert (note, note.kind, note.facts) == (f"In the tuning: {SENTENCE}", NOTE.kind, NOTE.facts)


def test_a_note_is_shown_as_its_sentence():
    assert repr([NOTE]) == repr([SENTENCE])
    assert json.dumps({"notes": [NOTE]}) == json.dumps({"notes": [SENTENCE]})


def test_netcdf_attributes_hold_the_sentence(tmp_path):
    attributes = {"one": NOTE, "several": [NOTE, NOTE]}
    io.write_dataset(xr.Dataset({"t": ("x", [1.0])}, attrs=attributes), tmp_path / "a.nc")
    found = xr.load_dataset(tmp_path / "a.nc").attrs
    assert (found["one"], found["several"]) == (SENTENCE, [SENTENCE, SENTENCE])


def test_toml_holds_the_sentence(tmp_path):
    statistics = {"kernel": "soar", "obs_sd": 1, "scale": [{"length_scale": 1, "sd": 1}]}
    workflows.StationCovariance(**statistics, record={"notes": [NOTE]}).write(tmp_path / "c.toml")
    assert tomllib.loads((tmp_path / "c.toml").read_text("utf-8"))["record"] == {
        "notes": [SENTENCE]
    }


def test_a_table_s_notes_have_kinds_and_survive_pandas_own_files(tmp_path):
    (tmp_path / "a.csv").write_text("1,2\n3,-999\n5,6\n")
    table = io.read_table(tmp_path / "a.csv")
    notes = workflows.describe_table(table)["notes"]
    assert [note.kind for note in notes] == ["no_header", "fill_values"]
    assert notes[1].facts == {"name": "column2", "code": "-999", "count": 1}
    table.to_parquet(tmp_path / "a.parquet")
    assert pd.read_parquet(tmp_path / "a.parquet").attrs["notes"] == [notes[0]]


@pytest.mark.parametrize("recorded", [SENTENCE, [SENTENCE]])
def test_a_data_frame_s_own_sentences_are_passed_on_whole(recorded):
    table = pd.DataFrame({"omb": [5.0, -5.0] * 20, "oma": [1.8, -1.8] * 20})
    table.attrs["notes"] = recorded
    (note,) = workflows.diagnose_errors(table).summary["notes"]
    assert (note, note.kind) == (SENTENCE, "recorded")
