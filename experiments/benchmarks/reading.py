"""A clean CSV, read by vqc and by pandas.read_csv, at two sizes."""

import statistics
import tempfile
import tracemalloc
from pathlib import Path

import numpy as np
import pandas as pd

from experiments.benchmarks.timing import describe_machine, once, parser
from vqc.io import read_table


def write(path: Path, rows: int, names: bool) -> None:
    rng = np.random.default_rng(0)
    table = pd.DataFrame(
        {
            "station": rng.integers(10_000, 30_000, rows),
            "lat": rng.uniform(-90, 90, rows).round(4),
            "lon": rng.uniform(-180, 180, rows).round(4),
            "elevation": rng.integers(0, 3000, rows),
            "value": rng.normal(280, 10, rows).round(2),
        }
    )
    if names:
        table["station"] = "S" + table["station"].astype(str)
        table["time"] = [f"2024-03-18T{hour:02d}:00:00Z" for hour in rng.integers(24, size=rows)]
    table.to_csv(path, index=False)


def measure(path: Path) -> str:
    runs = [
        [once(lambda r=read: r(path))[0] for read in (pd.read_csv, read_table)] for _ in range(7)
    ]
    peer, ours = (statistics.median(times) for times in zip(*runs, strict=True))
    tracemalloc.start()
    read_table(path)
    peak = tracemalloc.get_traced_memory()[1] / 1e6
    tracemalloc.stop()
    return f"{ours:.3f} s, {ours / peer:.2f}× pandas's {peer:.3f} s; {peak:.0f} MB at the peak"


if __name__ == "__main__":
    parser(__doc__).parse_args()
    describe_machine("pandas")
    with tempfile.TemporaryDirectory() as folder:
        for names, kind in ((False, "numbers only"), (True, "with names and times")):
            for rows in (100_000, 1_000_000):
                write(path := Path(folder) / "table.csv", rows, names)
                print(f"{rows:,} rows, {kind}: {measure(path)}")
