"""Start-up under SLURM and MPI, whose environments are mocked; and what processes send."""

import io
import os
import pickle
from unittest import mock

import jax
import numpy as np
import pandas as pd
import pytest

import vqc
from vqc._core.notes import Note
from vqc._core.parallel.encoding import decoded, encoded
from vqc.cli import cluster
from vqc.errors import InputError
from vqc.io.selection import NothingSelected

SLURM = {
    "SLURM_JOB_ID": "4097",
    "SLURM_STEP_NODELIST": "localhost",
    "SLURM_NTASKS": "7",
    "SLURM_PROCID": "5",
    "SLURM_NODEID": "2",
    "SLURM_LOCALID": "1",
    "SLURM_STEP_TASKS_PER_NODE": "2(x3),1",
}
MPI = {
    "OMPI_MCA_orte_hnp_uri": "4096.0;tcp://127.0.0.1:5000",
    "OMPI_COMM_WORLD_SIZE": "7",
    "OMPI_COMM_WORLD_RANK": "5",
    "OMPI_COMM_WORLD_LOCAL_RANK": "1",
    "OMPI_COMM_WORLD_LOCAL_SIZE": "2",
}
ALONE = {"SLURM_LOCALID": "0", "SLURM_STEP_TASKS_PER_NODE": "1(x7)"}


@pytest.fixture
def joined(monkeypatch):
    """Runs JAX's own start-up with no socket, and gives what it would have done."""
    from jax._src import distributed

    def join(environment, told=None):
        runtime, settings = mock.MagicMock(), {}
        monkeypatch.setattr(os, "environ", dict(environment))
        monkeypatch.setattr(distributed, "_jax", runtime)
        monkeypatch.setattr(distributed, "global_state", distributed.State())
        monkeypatch.setattr(distributed.xla_bridge, "backends_are_initialized", lambda: False)
        monkeypatch.setattr(distributed.config, "update", settings.__setitem__)
        monkeypatch.setattr("vqc._core.parallel.processes.from_all", lambda _: None)
        monkeypatch.setattr(jax.config, "update", settings.__setitem__)
        cluster.join(told)
        return runtime, settings.get("jax_cuda_visible_devices"), dict(os.environ)

    yield join
    monkeypatch.undo()


@pytest.mark.parametrize(
    "environment, visible, own, share",
    [
        (SLURM | ALONE, "0,1,2,3", "0,1,2,3", None),
        (SLURM, "4,5,6,7", "1,3", None),
        (MPI, "0,1,2,3", "1,3", None),
        (SLURM, "0", "0", "0.375"),
        (MPI, "0", "0", "0.375"),
        (SLURM | {"SLURM_GPUS_PER_TASK": "1"}, "1", None, None),
        (SLURM | {"SLURM_TRES_PER_TASK": "cpu=4"}, "0,1", "1", None),
        (SLURM | {"JAX_LOCAL_DEVICE_IDS": "2,3"}, "0,1,2,3", "2,3", None),
        (SLURM, "", None, None),
    ],
)
def test_each_process_takes_its_share_of_the_gpus(environment, visible, own, share, joined):
    runtime, taken, after = joined(environment | {"CUDA_VISIBLE_DEVICES": visible})
    assert (taken, after.get("XLA_CLIENT_MEM_FRACTION")) == (own, share)
    address, rank = runtime.get_distributed_runtime_client.call_args.args
    assert address in ("localhost:61441", "127.0.0.1:61441") and rank == 5


@pytest.mark.parametrize(
    "environment, told, address",
    [
        (SLURM | {"SLURM_PROCID": "0"}, None, "localhost:61441"),
        (MPI | {"OMPI_COMM_WORLD_RANK": "0"}, None, "127.0.0.1:61441"),
        ({}, ("127.0.0.1:7531", 7, 0), "127.0.0.1:7531"),
    ],
)
def test_the_coordinator_listens_on_its_own_address_alone(environment, told, address, joined):
    runtime = joined(environment, told)[0]
    assert runtime.get_distributed_runtime_service.call_args.args == (address, 7)


def test_with_no_job_it_says_what_to_do(joined):
    with pytest.raises(InputError, match="srun or mpirun"):
        joined({})


def test_what_processes_send_arrives_whole():
    keys = [None, "007", 7, 2.5, True, pd.Timestamp("2024-03-18 12:00"), np.float32(1.5)]
    table = pd.DataFrame({"key": pd.Series(keys, dtype=object), "n": range(7)}).iloc[::-1]
    rest = {"a": (np.nan, -np.inf, 2**70, np.True_), 3: [np.eye(2, dtype="f4"), "é"]}
    sent = table, rest, vqc.models.Lorenz96(size=8), NothingSelected("none")
    got = decoded(encoded(sent))
    pd.testing.assert_frame_equal(got[0], table)
    assert list(map(type, got[0]["key"])) == list(map(type, table["key"]))
    assert repr(got[1:]) == repr(sent[1:])
    note = decoded(encoded(Note("gaps", "There are 2 gaps.", count=2)))
    assert (note, note.kind, note.facts) == ("There are 2 gaps.", "gaps", {"count": 2})


@pytest.mark.parametrize(
    "outline",
    [
        '["array", 0]',
        '["ours", "os", "mkdir", ["tuple", "made"]]',
        '["ours", "vqc.io.outputs", "Path", ["tuple", "made"]]',
        '["ours", "vqc.io.outputs", "drafted", ["tuple", "made"]]',
    ],
)
def test_a_message_can_hold_no_pickle_and_name_no_function(outline):
    import vqc.io.outputs  # noqa: F401

    pickled = np.array([{"a": 1}], object)
    np.savez(file := io.BytesIO(), pickled, outline=np.frombuffer(outline.encode(), np.uint8))
    for message in (file.getvalue(), pickle.dumps([1])):
        with pytest.raises(ValueError, match=r"pickle|none of vqc's records"):
            decoded(message)
