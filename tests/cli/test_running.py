"""What every command shares: devices, precision, imports, timings, progress and signals."""

import json
import signal
import subprocess
import sys
import time
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest

import vqc
from vqc.cli.runtime import working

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
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, signal.SIGHUP])
def test_a_signal_stops_a_compiled_loop_and_leaves_no_file(number, tmp_path):
    (tmp_path / "in.csv").write_text("a,b\n1,2\n")
    heed = "import signal; signal.signal(signal.SIGINT, signal.default_int_handler)\n"
    heed += "signal.signal(signal.SIGHUP, signal.SIG_DFL)\n"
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


@pytest.mark.slow
@pytest.mark.parametrize(
    "line, unused",
    [
        ("table in.csv -o out.csv", "jax scipy xarray"),
        ("desroziers in.csv -o out.csv", "scipy.stats optax matplotlib"),
        ("analyse in.csv --value none --at in.csv -o out.csv", "xarray scipy.stats optax netCDF4"),
    ],
)
def test_a_command_imports_only_what_it_uses(line, unused, tmp_path):
    stations(40).assign(omb=1.0, oma=0.5).to_csv(tmp_path / "in.csv", index=False)
    code = (
        "import sys, vqc.cli\ntry: vqc.cli.main()\n"
        "finally: print(*(name for name, x in sys.modules.items() if type(x) is type(sys)))"
    )  # a module that waits for its first use has a type of its own
    run = subprocess.run(
        [sys.executable, "-c", code, *line.split()], cwd=tmp_path, capture_output=True, text=True
    )
    assert "pandas" in (loaded := run.stdout.split())
    assert not set(unused.split()) & set(loaded)


def timings(run):
    lines = [line.split() for line in run.err.splitlines() if line.endswith(" s")]
    seconds = {name: float(value) for name, value, _ in lines}
    assert 2 * seconds["total"] == pytest.approx(sum(seconds.values()), abs=0.05)
    return {name for name, own in seconds.items() if own}


def test_timings_name_the_parts_that_took_time(vqc_command, monkeypatch):
    Path("in.csv").write_text("a,b\n" + "1.5,2\n" * 300_000)
    parts = timings(run := vqc_command("table in.csv --timings --json"))
    assert json.loads(run.out)["rows"] == 300_000
    assert "reading" in parts and not parts & {"tracing", "compiling", "drawing"}

    def compiles(*_):
        jax.jit(lambda x: [jax.lax.sin(x + k) for k in np.arange(300.0)])(np.ones(3))
        raise vqc.InputError("That is all.")

    monkeypatch.setattr("vqc.workflows.demo", compiles)
    parts = timings(vqc_command("demo --timings"))
    assert parts >= {"tracing", "compiling"} and not parts & {"reading", "drawing"}


def test_a_long_run_shows_its_progress_in_a_log_and_a_short_one_does_not(capsys, monkeypatch):
    with working("Reading") as report:
        report("Fitting", 1, 4)
    assert not capsys.readouterr().err
    monkeypatch.setattr("vqc.cli.progress.FIRST_LINE", 0.01)
    with working("Reading") as report:
        report("Fitting", 1, 4)
        while "Fitting" not in (said := capsys.readouterr().err):
            time.sleep(0.01)
    assert "Fitting: 25% (" in said and "\x1b" not in said and "\r" not in said
