"""Notes: what a job assumed, repaired or doubts."""

from typing import Self


class Note(str):
    """A sentence for people, with a kind and facts for code, which never reads the sentence.

    It is a string, so it prints, compares and is written to files as its sentence. The facts are
    those that code needs, such as the name that tells two notes of one kind apart.

    >>> from vqc._core.notes import Note
    >>> note = Note("rows_left_out", "Left out 3 row(s) with no value.", count=3)
    >>> print(note.kind, note.facts, [note])
    rows_left_out {'count': 3} ['Left out 3 row(s) with no value.']
    """

    kind: str
    facts: dict[str, object]

    def __new__(cls, kind: str, sentence: str, /, **facts: object) -> Self:
        note = super().__new__(cls, sentence)
        note.kind, note.facts = kind, facts
        return note

    def __getnewargs__(self) -> tuple[str, str]:  # type: ignore[override]
        return self.kind, str(self)

    def reworded(self, sentence: str) -> Self:
        """The same kind and facts, in another sentence."""
        return type(self)(self.kind, sentence, **self.facts)


class Notes(list[Note]):
    """The notes that a job gathers as it goes."""

    def add(self, kind: str, sentence: str, /, **facts: object) -> None:
        self.append(Note(kind, sentence, **facts))
