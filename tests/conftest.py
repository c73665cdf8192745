import contextlib
import os
from pathlib import Path
from typing import NamedTuple

os.environ["TF_CPP_MIN_LOG_LEVEL"] = "3"  # or XLA remarks on each program that it loads

import jax
import numpy as np
import pytest

from experiments.benchmarks.lowered import shaped_for_an_accelerator
from tests import compiling
from vqc import cli
from vqc._core.parallel.threads import one_blas_thread

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
compiling.compile_quickly()
compiling.share_compilations()


def pytest_collection_modifyitems(items):
    items.sort(key=lambda item: not item.get_closest_marker("longest"))


@pytest.hookimpl(tryfirst=True)
def pytest_runtest_protocol(item):
    compiling.choose_optimisation(item)
    if item.get_closest_marker("slow"):
        compiling.release_memory_maps()


@pytest.fixture(scope="session", autouse=True)
def _one_blas_thread():
    """The workers already fill the cores, and waiting threads would only spin."""
    with one_blas_thread(), pytest.MonkeyPatch.context() as patch:
        patch.setenv("OPENBLAS_NUM_THREADS", "1")  # for the processes that tests start
        yield


@pytest.fixture(scope="module", autouse=True)
def _room_for_programs():
    compiling.release_memory_maps()


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture(scope="session")
def real_data():
    folder = os.environ.get("VQC_REAL_DATA")
    if not folder:
        pytest.skip("Set VQC_REAL_DATA to the folder of real observation files.")
    return Path(folder)


@pytest.fixture
def compilations():
    """`with compilations() as seen:` collects each program that is compiled, or loaded ready."""

    @contextlib.contextmanager
    def watch():
        seen = []

        def listen(event, duration, fun_name="", **_):
            if event.endswith("backend_compile_duration"):
                seen.append(fun_name)

        jax.monitoring.register_event_duration_secs_listener(listen)
        try:
            yield seen
        finally:
            jax.monitoring.unregister_event_duration_listener(listen)

    return watch


class Run(NamedTuple):
    status: int
    out: str
    err: str


@pytest.fixture
def vqc_command(capsys, tmp_path, monkeypatch):
    """Runs a command line in an empty folder, in this process."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("vqc.cli.hardware.persistent_cache", contextlib.nullcontext)
    monkeypatch.setattr("vqc.cli.progress.FIRST_LINE", 1e6)

    def run(line):
        with pytest.raises(SystemExit) as exit:
            cli.run(line.split())
        return Run(exit.value.code, *capsys.readouterr())

    return run


@pytest.fixture(params=["a CPU", "an accelerator"])
def shaped_for(request):
    """Runs the test with the sizes and loops of each."""
    with shaped_for_an_accelerator() if request.param != "a CPU" else contextlib.nullcontext():
        yield
