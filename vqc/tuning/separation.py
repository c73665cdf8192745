"""Naming the combinations of parameters that a tuning cannot separate."""

import numpy as np
import scipy

from vqc._core.notes import Note
from vqc.minimisers.parameters import Space

MOST_EXAMINED = 20  # parameters
_MOST_NAMED = 4  # combinations
_INVOLVED = 0.1  # of the largest move in a combination


def is_examined(space: Space) -> bool:
    """Whether to look for such combinations: among a few parameters, but not in a network."""
    return len(space.names) <= MOST_EXAMINED and not space.has_network


def combinations(space: Space, directions: np.ndarray, what: str, least: int = 1) -> list[Note]:
    """A note for each of the columns, which are moves of the coordinates that change nothing.

    They are first recombined, so that each involves as few parameters as it can. Those
    with fewer than `least` are left out.
    """
    if not directions.size:
        return []
    leading = scipy.linalg.qr(directions.T, pivoting=True)[2][: directions.shape[1]]
    notes = []
    for move in np.linalg.solve(directions[np.sort(leading)].T, directions.T):
        move = move / move[np.abs(move).argmax()] / 100
        involved = np.flatnonzero(np.abs(move) > _INVOLVED / 100)
        move *= np.sign(move[involved[0]])  # or rounding would choose which of a tie goes up
        names = [space.names[i] for i in involved]
        if len(names) < least:
            continue
        if len(names) == 1:
            notes.append(unidentified(names[0], what))
            continue
        changes = [
            f"{space.names[i]} by "
            + (f"{100 * move[i]:+.2g}%" if space.logs[i] else f"{move[i] * space.scale[i]:+.2g}")
            for i in involved
        ]
        finding = (
            f"{_listed(names)} cannot be separated by {what}: to change {_listed(changes)} makes "
            "next to no difference."
        )
        remedy = "Fix one of them, or give it a prior."
        notes.append(Note("unidentified", f"{finding} {remedy}", names=names, finding=finding))
    if (more := len(notes) - _MOST_NAMED) > 1:
        rest = f"{more} more combinations are not identified by {what}."
        return [*notes[:_MOST_NAMED], Note("more_unidentified", rest)]
    return notes


def unidentified(name: str, what: str) -> Note:
    finding = f"{name} is not identified by {what}."
    sentence = f"{finding} Fix it, or give it a prior."
    return Note("unidentified", sentence, names=[name], finding=finding)


def _listed(words: list[str]) -> str:
    return f"{', '.join(words[:-1])} and {words[-1]}"
