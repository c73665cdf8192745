"""What the experiments share: their options, and how they report."""

import argparse
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import jax
import pandas as pd
from matplotlib.figure import Figure

import vqc


@dataclass(frozen=True)
class Run:
    out: Path
    quick: bool
    stations: Path | None = None
    paper: Path | None = None

    def table(self, name: str, table: pd.DataFrame) -> None:
        print(f"\n{name}\n{table.to_string(index=False, float_format='{:.4g}'.format)}")
        vqc.io.write_table(table, self.out / f"{name}.csv", {"quick": self.quick})

    def findings(self, name: str, holds: dict[str, object]) -> None:
        answers = ["yes" if each else "no" for each in holds.values()]
        self.table(name, pd.DataFrame({"finding": list(holds), "holds": answers}))

    def figure(self, name: str, figure: Figure) -> None:
        vqc.plots.save(figure, self.out / f"{name}.png")


def main(description: str | None, name: str, *parts: Callable[[Run], None], **files: str) -> None:
    """`files` are the experiment's optional inputs, each with its help."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--out", type=Path, default=Path("output") / name, metavar="DIR")
    parser.add_argument("--quick", action="store_true", help="a small version")
    for option, help in files.items():
        parser.add_argument(f"--{option}", type=Path, metavar="FILE", help=help)
    jax.config.update("jax_enable_x64", True)
    run = Run(**vars(parser.parse_args()))
    for part in parts:
        part(run)
