"""Several devices, and several processes, give what one gives."""

import json
import os
import subprocess
import sys
import time
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
import xarray as xr

pytestmark = pytest.mark.slow
ROOT = Path(__file__).parents[2]
# The coordinator's port is not authenticated, so it gets a network with nothing but loopback.
ISOLATED = ["unshare", "--user", "--map-root-user", "--net", "--uts"]
LOOPBACK = {"0100007F", "0000000000000000FFFF00000100007F", "0" * 24 + "01000000"}
HOLD_NETWORK = """
import fcntl, socket, struct, sys
socket.sethostname("localhost")
fcntl.ioctl(socket.socket(), 0x8914, struct.pack("16sH22x", b"lo", 1))  # SIOCSIFFLAGS: up
print("ready", flush=True)
sys.stdin.read()
"""


def test_two_devices_share_each_kind_of_batch(tmp_path):
    for count in "12":
        settings = os.environ | {"JAX_PLATFORMS": "cpu", "JAX_NUM_CPU_DEVICES": count}
        command = [sys.executable, "-m", "tests.devices.batches", tmp_path / count]
        subprocess.run(command, env=settings, cwd=ROOT, check=True)
    with np.load(tmp_path / "1.npz") as one, np.load(tmp_path / "2.npz") as two:
        for name, tolerance in {
            "histograms": 1e-12,
            "retrievals": 1e-8,
            "likelihood": 1e-6,
            "seeds": 1e-6,
        }.items():
            assert (one[f"{name} devices"], two[f"{name} devices"]) == (1, 2)
            np.testing.assert_allclose(two[name], one[name], rtol=tolerance, atol=tolerance)


@pytest.fixture
def start_pair(tmp_path):
    """Starts a command as two processes, each in its own folder."""
    try:
        subprocess.run([*ISOLATED, "true"], check=True, capture_output=True)
    except (OSError, subprocess.CalledProcessError):
        pytest.skip("This system gives no private network namespace.")
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    holder = subprocess.Popen(
        [*ISOLATED, sys.executable, "-c", HOLD_NETWORK], stdin=subprocess.PIPE, **pipes
    )
    started = [holder]
    inside = [
        "nsenter",
        "--target",
        str(holder.pid),
        "--user",
        "--net",
        "--uts",
        "--preserve-credentials",
    ]
    settings = {k: v for k, v in os.environ.items() if not k.lower().endswith("_proxy")}
    settings |= {"PYTHONPATH": str(ROOT), "XDG_CACHE_HOME": str(tmp_path), "JAX_PLATFORMS": "cpu"}

    def start(line, environments=({}, {})):
        for rank in "01":
            (tmp_path / rank).mkdir(exist_ok=True)
            meet = f" --coordinator 127.0.0.1:7531 --processes 2 --process-id {rank}"
            command = [*inside, sys.executable, "-m", "vqc", *(line + meet).split()]
            own = settings | environments[int(rank)]
            started.append(subprocess.Popen(command, cwd=tmp_path / rank, env=own, **pipes))
        return started[-2:]

    try:
        assert holder.stdout.readline() == "ready\n"
        yield start
    finally:
        for process in started:
            with process:
                process.kill()


def listening(pid):
    """The addresses with a listening socket in this process's network."""
    tables = [Path(f"/proc/{pid}/net/{name}") for name in ("tcp", "tcp6")]
    rows = [x.split() for path in tables if path.exists() for x in path.read_text().splitlines()]
    return {row[1].split(":")[0] for row in rows if row[3] == "0A"}


def finished(pair):
    outputs = [process.communicate(timeout=200) for process in pair]
    return [process.returncode for process in pair], *zip(*outputs, strict=True)


def test_two_processes_each_read_their_own_files_and_fit_as_one(start_pair, vqc_command, rng):
    for number, name in enumerate("abc"):
        keys = rng.integers(number, number + 3, 9000)
        table = pd.DataFrame({"channel": keys, "omb": keys + rng.standard_t(4, 9000)})
        Path(str(number % 2)).mkdir(exist_ok=True)
        for folder in (".", number % 2):  # neither process can see the other's files
            table.to_csv(f"{folder}/{name}.csv", index=False)
    line = "fit a.csv b.csv c.csv --by channel -o fits.csv --json"
    alone = vqc_command(line)
    statuses, out, err = finished(start_pair(line))
    assert statuses == [0, 0], err
    assert json.loads(out[0]) == json.loads(alone.out) and not out[1]
    pd.testing.assert_frame_equal(pd.read_csv("0/fits.csv"), pd.read_csv("fits.csv"), rtol=1e-12)
    assert not Path("1/fits.csv").exists()

    shaped = line.replace("fits.csv", "shapes.csv --shape gaussian+flat")
    assert vqc_command(shaped).status == 0 and finished(start_pair(shaped))[0] == [0, 0]
    pd.testing.assert_frame_equal(*map(pd.read_csv, ("0/shapes.csv", "shapes.csv")), rtol=1e-9)

    statuses, _, err = finished(start_pair("fit a.csv gone.csv -o none.csv"))
    assert statuses == [2, 2] and all("gone.csv: no such file" in text for text in err)


def test_two_processes_sweep_as_one(start_pair, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    line = "run lorenz63-3dvar --set observations.times=30 --set burn_in=5 -o s.nc"
    line += " --set sweep.background.scale=[0.05,0.1,0.2]"
    # Not in this process: its compiler settings round otherwise, and the model is chaotic.
    settings = os.environ | {"PYTHONPATH": str(ROOT), "XDG_CACHE_HOME": str(Path("c").resolve())}
    subprocess.run([sys.executable, "-m", "vqc", *line.split()], env=settings, check=True)
    statuses, _, err = finished(start_pair(line))
    assert statuses == [0, 0], err
    xr.testing.assert_equal(xr.load_dataset("0/s.nc"), xr.load_dataset("s.nc"))


def certificates(folder, name):
    """The settings for a certificate that is its own authority."""
    key, certificate = (str(folder / f"{name}.{part}") for part in ("key", "pem"))
    request = "openssl req -x509 -newkey rsa:2048 -nodes -subj /CN=vqc -days 1"
    names = ["-addext", "subjectAltName=IP:127.0.0.1", "-keyout", key, "-out", certificate]
    subprocess.run([*request.split(), *names], check=True, capture_output=True)
    files = {"KEY": key, "CERT": certificate, "CA": certificate}
    return {f"JAX_MTLS_{part}_FILE": file for part, file in files.items()}


@pytest.mark.skipif("jax_mtls_ca_file" not in jax.config.values, reason="JAX has no mutual TLS.")
def test_with_mutual_tls_only_a_trusted_process_joins(start_pair, tmp_path, rng):
    pd.DataFrame({"omb": rng.normal(size=2000)}).to_csv(tmp_path / "a.csv", index=False)
    ours, line = certificates(tmp_path, "ours"), "fit ../a.csv -o fits.csv"
    began = time.monotonic()
    statuses, _, err = finished(start_pair(line, [ours, ours]))
    assert statuses == [0, 0], err
    (tmp_path / "0/fits.csv").unlink()
    # It trusts the coordinator, which does not trust it.
    stranger = certificates(tmp_path, "theirs") | {"JAX_MTLS_CA_FILE": ours["JAX_MTLS_CA_FILE"]}
    patience = time.monotonic() - began + 3
    with pytest.raises(subprocess.TimeoutExpired):
        start_pair(line, [ours, stranger])[0].wait(patience)
    assert not (tmp_path / "0/fits.csv").exists()


def test_a_lost_process_ends_the_run_with_no_output(start_pair, tmp_path):
    for rank in "01":
        (tmp_path / rank).mkdir()
    (tmp_path / "0/a.csv").write_text("omb\n1\n2\n")
    os.mkfifo(tmp_path / "1/b.csv")
    leader, other = start_pair("fit a.csv b.csv -o fits.csv")
    with (tmp_path / "1/b.csv").open("w"):  # returns once the other has joined, and is reading
        time.sleep(0.5)
        assert listening(leader.pid) and listening(leader.pid) <= LOOPBACK
        other.kill()
    assert "Another process was lost" in leader.communicate(timeout=100)[1]
    assert leader.returncode == 1
    assert os.listdir(tmp_path / "0") == ["a.csv"]  # noqa: PTH208
