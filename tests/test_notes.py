"""A note has a kind and facts for code, and is plain text wherever it is written."""

import copy
import json
import pickle

import pytest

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
