"""What every command shares: devices, precision, the cache and signals."""

import json
import signal
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest

ENDLESS = """
import jax, vqc.cli, vqc.io, vqc.workflows

def endless(*_):
    loop = jax.jit(lambda x: jax.lax.while_loop(lambda x: x < 2, jax.numpy.cos, x))
    spin = loop.lower(0.0).compile()
    vqc.io.write_table(vqc.io.read_table("in.csv"), "out.csv")
    print("spinning", flush=True)
    spin(0.0).block_until_ready()

vqc.workflows.demo = endless
vqc.cli.main()
"""


def stations(count, seed=0):
    rng = np.random.default_rng(seed)
    table = pd.DataFrame({"lat": rng.uniform(50, 55, count), "lon": rng.uniform(0, 8, count)})
    return table.assign(t=280 + 2 * np.sin(table["lon"]) + 0.3 * rng.normal(size=count))


@pytest.mark.parametrize(
    "options, message",
    [
        pytest.param(
            "--device gpu",
            "JAX sees no GPU",
            marks=pytest.mark.skipif(jax.default_backend() == "gpu", reason="There is a GPU."),
        ),
        ("--device tpu", "cpu or gpu"),
        ("--precision 16", "32 or 64"),
        ("--processes 2", "go together"),
        ("--coordinator nowhere --processes 2 --process-id 0", "HOST:PORT"),
        ("--coordinator 127.0.0.1:7531 --processes 2 --process-id 2", "from 0 to 1"),
    ],
)
def test_hardware_that_is_not_there_is_a_clear_error(options, message, vqc_command):
    run = vqc_command(f"fit in.csv -o out.csv {options}")
    assert (run.status, run.err.count("\n")) == (2, 1) and message in run.err


@pytest.mark.slow
@pytest.mark.parametrize(
    "line, column",
    [
        ("analyse in.csv --value t --at in.csv", "analysis"),
        ("fit in.csv --value t", "mean"),
    ],
)
def test_32_bits_are_recorded_and_come_close(line, column, vqc_command):
    stations(200).to_csv("in.csv", index=False)
    for bits in (32, 64):
        assert vqc_command(f"{line} -o {bits}.csv --precision {bits}").status == 0
    single, double = (pd.read_csv(f"{bits}.csv")[column] for bits in (32, 64))
    assert 0 < np.abs(single - double).max() < 0.02
    assert json.loads(Path("32.csv.json").read_text())["vqc_settings"]["precision"] == 32


@pytest.mark.slow
def test_a_file_of_similar_size_finds_its_large_programs_in_the_cache(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    stored = []
    for count in (530, 541):
        stations(count, count).to_csv(tmp_path / "in.csv", index=False)
        line = "-m vqc analyse in.csv --value t --at in.csv -o out.csv"
        subprocess.run([sys.executable, *line.split()], cwd=tmp_path, check=True)
        stored.append(sum(path.stat().st_size for path in (tmp_path / "cache/vqc").iterdir()))
    assert stored[1] - stored[0] < 0.1 * stored[0]


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_stops_a_compiled_loop_and_leaves_no_file(number, tmp_path):
    (tmp_path / "in.csv").write_text("a,b\n1,2\n")
    heed = "import signal; signal.signal(signal.SIGINT, signal.default_int_handler)\n"
    command = [sys.executable, "-c", heed + ENDLESS, "demo"]
    with subprocess.Popen(
        command, cwd=tmp_path, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True
    ) as process:
        try:
            assert process.stdout.readline() == "spinning\n"
            assert len(list(tmp_path.iterdir())) > 1
            if number == signal.SIGINT:
                process.stderr.close()  # as when Ctrl-C ends `tee` first
            process.send_signal(number)
            assert process.wait(60) == 128 + number
        finally:
            process.kill()
    assert [path.name for path in tmp_path.iterdir()] == ["in.csv"]
