"""Work that cannot fit is refused before it takes the memory."""

import gzip
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from vqc.io.source import opened

CAP = 3 * 2**30
# Each line of standard input is a command. The last line out is the peak of memory, in kB.
CAPPED = f"""
import re, resource, sys, vqc.cli, vqc.cli.progress
resource.setrlimit(resource.RLIMIT_DATA, ({CAP}, {CAP}))
vqc.cli.progress.FIRST_LINE = 1e6
for line in sys.stdin:
    try:
        vqc.cli.run(line.split())
    except SystemExit as end:
        print(end.code)
print(re.search(r"VmHWM:\\s+(\\d+)", open("/proc/self/status").read())[1])
"""
RUN = "run lorenz96-4dvar --set "
REFUSED = {
    RUN + "observations.times=2000000000": "the limit is 1,073,741,824",
    RUN + "observations.times=20000000": "Reduce observations.times",
    RUN + "ensemble.members=50000000": "Reduce ensemble.members",
    "run lorenz96-etkf --set ensemble.members=50000000": "Reduce ensemble.members",
    "run lorenz96-etkf --set ensemble.members=50000": "Reduce ensemble.members",
    RUN + "model.size=2000000000 --set observations.every=2": "Reduce the model's size",
    RUN + "model.spin_up=100000000000": "model.spin_up",
    RUN + "background.climate_steps=900000000": "Reduce background.climate_steps",
    RUN + "assimilation.max_iterations=100000000000": "assimilation.max_iterations",
    RUN + "seeds=2000000000": "the limit is 100,000",
    RUN + "seeds=90000": "Reduce seeds",
    RUN + "seed=" + "[" * 5000 + "]" * 5000: "nested too deep",
    RUN + "a." * 5000 + "b=1": "nested too deep",
    "run lists.toml": "lists.toml: tables or lists are nested too deep",
    "run tables.toml": "nested too deep",
    "run keys.toml": "nested too deep",
    "run digits.toml": "too many digits",
    "run sweep.toml": "the limit is 100,000",
    "analyse in.csv --value t --grid 9 -o out.nc --covariance lists.toml": "nested too deep",
    "demo --stations 2000000000": "Reduce --stations",
    "table large.csv.gz": "more than the limit of 4 GiB",
}


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="It reads the peak from /proc.")
def test_each_is_refused_in_one_line_under_a_cap_on_memory(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    texts = {
        "lists": "a = " + "[" * 10**5 + "]" * 10**5,
        "tables": "a = " + "{b = " * 100 + "1" + "}" * 100,
        "keys": "a" + ".a" * 10**6 + " = 1",
        "digits": "seed = " + "9" * 10**4,
        "sweep": '[model]\nname = "lorenz96"\n[sweep.model]\n'
        + "".join(f"{key} = {list(range(1, 2000))}\n" for key in ("size", "dt", "forcing")),
    }
    for name, text in texts.items():
        Path(f"{name}.toml").write_text(text)
    # It shrinks a hundredfold, as real data may, so only the limit itself stops it.
    member = gzip.compress(np.random.default_rng(0).bytes(2**17) + bytes(2**24), 1)
    Path("large.csv.gz").write_bytes(260 * member)

    run = subprocess.run(
        [sys.executable, "-c", CAPPED],
        input="\n".join(REFUSED),
        capture_output=True,
        text=True,
        env=os.environ | {"VQC_CACHE_MB": "0"},
    )
    *statuses, peak = run.stdout.split()
    assert statuses == ["2"] * len(REFUSED), run.stderr[-3000:]
    for expected, said in zip(REFUSED.values(), run.stderr.splitlines(), strict=True):
        assert expected in said
    assert int(peak) < 1_000_000


def test_a_large_packed_file_within_the_limit_is_read_whole(tmp_path):
    """Past 128 MiB, it is measured first and then read again."""
    part = b"a,b\n" + np.random.default_rng(0).bytes(2**17) + bytes(2**24)
    (tmp_path / "in.csv.gz").write_bytes(9 * gzip.compress(part, 1))
    with opened(tmp_path / "in.csv.gz") as source:
        assert source.read() == 9 * part


@pytest.mark.parametrize(
    "error", [MemoryError(), RuntimeError("RESOURCE_EXHAUSTED: Out of memory allocating 8 bytes.")]
)
def test_running_out_anyway_names_what_to_reduce(error, vqc_command, monkeypatch):
    def exhausted(*_, **__):
        raise error

    monkeypatch.setattr("vqc.workflows.run_twin", exhausted)
    run = vqc_command("run lorenz96-4dvar")
    assert run.status == 1 and "ran out of memory. Reduce observations.times" in run.err
