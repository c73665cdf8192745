"""GRIB and BUFR files, read by vqc and by ECMWF's own cfgrib and pdbufr."""

import contextlib
import io
import statistics
import subprocess
import sys
from pathlib import Path

from experiments.benchmarks.timing import describe_machine, once, parser

_TIME = "2019-03-16T12:00"
# For each suffix, the imports and the call: ours, then the peer's. Neither keeps an index file.
_READS = {
    ".grib": [
        ("from vqc.io import read_grid", f"read_grid(path, select={{'time': '{_TIME}'}})"),
        (
            "import cfgrib",
            f"cfgrib.open_dataset(path, indexpath='')['t2m'].sel(time='{_TIME}').load()",
        ),
    ],
    ".bufr": [
        ("from vqc.io import read_table", "read_table(path)"),
        ("import pdbufr", "pdbufr.read_bufr(path, flat=True)"),
    ],
}


def call(path: Path, imports: str, read: str) -> float:
    names = {"path": str(path)}
    exec(imports, names)
    with contextlib.redirect_stderr(io.StringIO()):  # pdbufr remarks on mixed templates
        return once(lambda: eval(read, names))[0]


def process(path: Path, imports: str, read: str) -> float:
    program = [sys.executable, "-c", f"path = {str(path)!r}; {imports}; {read}"]
    return once(lambda: subprocess.run(program, check=True, capture_output=True))[0]


def compare(path: Path) -> str:
    results = []
    for name, measure, repeats in (("the call", call, 7), ("the whole process", process, 3)):
        runs = [[measure(path, *each) for each in _READS[path.suffix]] for _ in range(repeats)]
        ours, peer = (statistics.median(times) for times in zip(*runs, strict=True))
        results.append(f"{name} {ours:.3f} s, {ours / peer:.2f}× the peer's {peer:.3f} s")
    return "; ".join(results)


if __name__ == "__main__":
    options = parser(__doc__)
    options.add_argument("folder", type=Path, help="With ERA5's March 2019, and BUFR files.")
    folder = options.parse_args().folder
    describe_machine("eccodes", "cfgrib", "pdbufr")
    for path in sorted(path for path in folder.iterdir() if path.suffix in _READS):
        print(f"{path.name}: {compare(path)}", flush=True)
