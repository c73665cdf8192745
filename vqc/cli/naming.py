"""Names for the outputs of a command that writes one for each group."""

import itertools
import re
from pathlib import Path

_LONGEST = 100  # characters


class Names:
    """Each is fit for a file's name, and unlike the others even where case is ignored."""

    def __init__(self) -> None:
        self._taken: set[str] = set()

    def new(self, label: str) -> str:
        word = re.sub(r"[^\w.+-]", "_", label)[:_LONGEST]
        options = itertools.chain([word], (f"{word}-{n}" for n in itertools.count(2)))
        name = next(each for each in options if each.casefold() not in self._taken)
        self._taken.add(name.casefold())
        return name


def named(path: Path, name: str) -> Path:
    """out.csv.gz becomes out-NAME.csv.gz."""
    packing = path.suffix if path.suffix.lower() == ".gz" else ""
    plain = path.with_suffix("") if packing else path
    return path.with_name(f"{plain.stem}-{name}{plain.suffix}{packing}")
