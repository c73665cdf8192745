"""The cache of compiled programs is private and bounded, and no fault in it harms a run."""

import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

from vqc import InputError
from vqc.cli.cache import persistent_cache, private_folder, trim

# After each statement on standard input, it prints 2 * factor, and whether that program was kept.
JOB = """
import contextlib, sys, vqc.cli
with contextlib.suppress(SystemExit), contextlib.redirect_stdout(None):
    vqc.cli.main()  # for the settings that it makes before JAX loads
import jax, numpy as np
from vqc.cli.cache import persistent_cache

hits = []
jax.monitoring.register_event_listener(lambda event, **_: "cache_hits" in event and hits.append(1))
for line in sys.stdin:
    hits.clear()
    with persistent_cache():
        exec(line)
        doubled = jax.jit(lambda x: factor * x)(np.float32(2))
    print(float(doubled), bool(hits), flush=True)
"""


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.delenv("JAX_COMPILATION_CACHE_DIR", raising=False)
    monkeypatch.setenv("TF_CPP_MIN_LOG_LEVEL", "1")  # as a parent that uses JAX leaves it
    return tmp_path / "vqc"


@pytest.fixture
def start(folder):
    """Starts a process, and returns a function that has it run a statement and then the job."""
    processes = []

    def start(**variables):
        pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
        command, variables = [sys.executable, "-c", JOB, "--version"], os.environ | variables
        processes.append(process := subprocess.Popen(command, env=variables, text=True, **pipes))

        def run(statement="factor = 3"):
            print(statement, file=process.stdin, flush=True)
            return process.stdout.readline().strip()

        return run

    yield start
    for process in processes:
        assert process.communicate() == ("", "") and process.returncode == 0


def test_a_program_is_kept_and_a_damaged_one_is_replaced_in_silence(folder, start):
    run = start(JAX_COMPILATION_CACHE_MAX_SIZE="1000")  # which by itself would need filelock
    assert [run(), run()] == ["6.0 False", "6.0 True"]
    (entry,) = folder.iterdir()
    whole = entry.read_bytes()
    for damaged in (b"", whole[: len(whole) // 2], bytes(len(whole))):
        entry.write_bytes(damaged)
        assert [run(), run()] == ["6.0 False", "6.0 True"]
    assert run("factor = 4") == "8.0 False"


@pytest.mark.skipif(sys.platform != "linux", reason="A limit on files' sizes fills the disk.")
def test_a_full_disk_or_a_lost_folder_costs_only_the_entry(folder, start):
    run, limit = start(), "import resource as r; r.setrlimit(r.RLIMIT_FSIZE, ({}, -1)); factor = 3"
    assert run(limit.format(100)) == "6.0 False" and not list(folder.iterdir())
    assert [run(limit.format(-1)), run()] == ["6.0 False", "6.0 True"]
    assert run(f"import shutil; shutil.rmtree({str(folder)!r})") == "6.0 False"
    assert [run(), run()] == ["6.0 False", "6.0 True"]


def test_a_home_that_cannot_hold_the_folder_gives_no_cache(folder):
    folder.write_text("a file in its place")
    assert private_folder() is None


@pytest.mark.slow
def test_commands_at_once_share_it(start):
    def sweep(run):
        return [run(f"factor = {factor}").split()[0] for factor in range(2, 22)]

    with ThreadPoolExecutor() as pool:
        for printed in pool.map(sweep, [start(), start()]):
            assert list(map(float, printed)) == list(range(4, 44, 2))
    assert start()() == "6.0 True"


@pytest.mark.slow
def test_the_variables_choose_the_folder_and_its_size(folder, start, tmp_path):
    run = start(VQC_CACHE_MB="0")
    assert [run(), run()] == ["6.0 False"] * 2 and not folder.exists()
    (chosen := tmp_path / "chosen").mkdir(mode=0o755)
    (chosen / "jit_mine-0-cache").write_bytes(bytes(9000))
    run = start(JAX_COMPILATION_CACHE_DIR=str(chosen))
    assert [run(), run()] == ["6.0 False", "6.0 True"] and not folder.exists()
    run("import os; os.environ['VQC_CACHE_MB'] = '1e-6'")
    run()
    assert [path.name for path in chosen.rglob("*-cache")] == ["jit_mine-0-cache"]


@pytest.mark.parametrize("size", ["1G", "-1", "nan"])
def test_a_size_that_is_no_number_is_refused(size, monkeypatch):
    monkeypatch.setenv("VQC_CACHE_MB", size)
    with pytest.raises(InputError, match="VQC_CACHE_MB"), persistent_cache():
        pass


def test_it_is_made_private(folder):
    folder.mkdir(mode=0o755)
    assert private_folder() == folder and folder.stat().st_mode & 0o777 == 0o700


@pytest.mark.parametrize("mode", [0o770, 0o707, 0o1777])
def test_a_folder_that_others_can_write_is_not_used(mode, folder):
    folder.mkdir()
    folder.chmod(mode)
    for chosen in ("", str(folder)):
        with pytest.warns(UserWarning, match="Others can write"):
            assert private_folder(chosen) is None


def test_another_user_s_folder_is_not_used(folder, monkeypatch):
    folder.mkdir(mode=0o700)
    monkeypatch.setattr(os, "geteuid", lambda: folder.stat().st_uid + 1)
    with pytest.warns(UserWarning, match="Others can write"):
        assert private_folder() is None


def test_past_its_limit_what_was_used_longest_ago_goes(tmp_path):
    for name, read, written in (("a", 9, 1), ("b", 2, 2), ("c", 3, 3), ("d", 0, 4)):
        (tmp_path / name).write_bytes(bytes(1000))
        os.utime(tmp_path / name, (read, written))
    trim(tmp_path, 3500)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["a", "c", "d"]
