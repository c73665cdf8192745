"""A restart's file: what comes back, and what is refused."""

import json
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import vqc
from vqc._core.records import replace
from vqc.io import read_restart, write_restart

STORED = Path(__file__).parents[1] / "stored" / "1-restart"
ONE = vqc.Diagonal(1.0)


class Pair(NamedTuple):
    u: jax.Array
    v: jax.Array


def still(x):
    return x


def doubled(x):
    return 2 * x


def test_a_stored_kalman_filter_goes_on_within_its_window():
    """It has seen 2x = 8 three times, the last in an open window. Five give a precision of 21."""
    kalman = vqc.Cycling(still, ONE, ONE, doubled, window=2, propagate=True)
    later = kalman.run(read_restart(STORED / "kalman.npz"), [[8.0], [8.0]], posterior=True)
    assert later.times.tolist() == [4, 5]
    np.testing.assert_allclose(later.analysis[:, 0], [64 / 17, 80 / 21])
    np.testing.assert_allclose(later.analysis_sd[:, 0], [17**-0.5, 21**-0.5])
    # Under the prior N(0, 1), n such values have a covariance of I + 4.
    logs = [-(n * np.log(2 * np.pi) + np.log(1 + 4 * n) + 64 * n / (1 + 4 * n)) / 2 for n in (3, 5)]
    assert later.log_evidence.sum() == pytest.approx(logs[1] - logs[0])


@pytest.mark.slow
def test_a_stored_smoother_goes_on_with_all_that_it_carried():
    """It has seen x = 8, 8, 8, by each kind of built-in operator, R and penalty."""
    restart = read_restart(STORED / "smoother.npz")
    smoother = vqc.EnsembleCycling(
        still, ONE, window=3, shift=1, use="once", model_error=1e-8 * ONE
    )
    later = smoother.run(restart, {1: vqc.Observations([np.nan], [0], ONE)})
    assert restart.arrays.keys() <= later.restart.arrays.keys()  # or one would start afresh
    assert later.count.tolist() == [14] and later.times.tolist() == [4]
    np.testing.assert_allclose(later.analysis["x"][0], restart.state["x"], atol=0.05)


@pytest.fixture
def restart():
    return read_restart(STORED / "kalman.npz")


def test_plain_containers_come_back_and_a_class_needs_an_example(restart, tmp_path):
    path, one = tmp_path / "restart.npz", np.ones(1, np.float32)
    restart = replace(restart, _open=replace(restart._open, reports=()))
    state = {"b": [one, (2 * one, None)], "a/c": {3: 3 * one}}
    write_restart(replace(restart, state=state), path)
    found = read_restart(path).state
    assert found == state and found["b"][0].dtype == np.float32
    write_restart(replace(restart, state=Pair(one, 2 * one)), path)
    assert read_restart(path, like=Pair(jnp.zeros(1), jnp.zeros(1))).state.v == 2
    with pytest.raises(vqc.InputError, match=r"class Pair.*like="):
        read_restart(path)
    with pytest.raises(vqc.InputError, match="but `like` has"):
        read_restart(path, like={"u": one, "w": one})


def test_other_files_are_refused(restart, tmp_path):
    content, path = (STORED / "kalman.npz").read_bytes(), tmp_path / "restart.npz"
    arrays = dict(np.load(STORED / "kalman.npz"))
    newer = json.dumps(json.loads(str(arrays["vqc_restart"])) | {"format_version": 2})
    writers = [
        ("damaged or cut short", lambda: path.write_bytes(content[: len(content) // 2])),
        ("damaged or cut short", lambda: path.write_bytes(content.replace(b"NUMPY", b"NUMPI"))),
        ("not a restart", lambda: path.write_text("time,value\n1,2\n")),
        ("not a restart", lambda: np.savez(path, x=np.ones(3))),
        ("version 2.*Upgrade", lambda: np.savez(path, **arrays | {"vqc_restart": newer})),
    ]
    for words, write in writers:
        write()
        with pytest.raises(vqc.InputError, match=f"restart.npz: .*{words}"):
            read_restart(path)
    with pytest.raises(vqc.InputError, match=r"\.npz"):
        write_restart(restart, tmp_path / "restart.nc")
    with pytest.raises(vqc.InputError, match="a run's `restart`"):
        write_restart(restart.state, path)
