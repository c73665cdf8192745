"""Start-up under SLURM and MPI, whose environments are mocked; and what processes send."""

import inspect
import io
import os
import pickle
import sys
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

INITIALIZE = jax.distributed.initialize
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
    """Returns the arguments that JAX's start-up would get, and the environment. No socket opens."""
    signature = inspect.signature(jax.distributed.initialize)

    def join(environment, told=None, trusted=True):
        monkeypatch.setattr(os, "environ", dict(environment))
        monkeypatch.setattr(jax.distributed, "initialize", initialize := mock.Mock())
        cluster.join(told, trusted)
        call = initialize.call_args
        return signature.bind(*call.args, **call.kwargs).arguments, dict(os.environ)

    yield join
    monkeypatch.undo()


@pytest.mark.parametrize(
    "environment, visible, own, share",
    [
        (SLURM | ALONE, "0,1,2,3", [0, 1, 2, 3], None),
        (SLURM, "4,5,6,7", [1, 3], None),
        (MPI, "0,1,2,3", [1, 3], None),
        (SLURM, "0", [0], "0.375"),
        (MPI, "0", [0], "0.375"),
        (SLURM | {"SLURM_GPUS_PER_TASK": "1"}, "1", None, None),
        (SLURM | {"SLURM_TRES_PER_TASK": "cpu=4"}, "0,1", [1], None),
        (SLURM | {"JAX_LOCAL_DEVICE_IDS": "2,3"}, "0,1,2,3", None, None),  # JAX reads that itself
        (SLURM, "", None, None),
    ],
)
def test_each_process_takes_its_share_of_the_gpus(environment, visible, own, share, joined):
    given, after = joined(environment | {"CUDA_VISIBLE_DEVICES": visible})
    assert (given["local_device_ids"], after.get("XLA_CLIENT_MEM_FRACTION")) == (own, share)


@pytest.mark.parametrize(
    "environment, told, address",
    [
        (SLURM, None, "localhost:61441"),
        (SLURM | {"SLURM_STEP_NODELIST": "node[03-07,11],other"}, None, "node03:61441"),
        (SLURM | {"SLURM_STEP_NODELIST": "rack[2]-n[8,9]"}, None, "rack2-n8:61441"),
        (SLURM | {"JAX_COORDINATOR_PORT": "7531"}, None, "localhost:7531"),
        (SLURM | {"JAX_COORDINATOR_ADDRESS": "head:7531"}, None, "head:7531"),
        (SLURM | MPI, None, "127.0.0.1:61441"),
        (MPI | {"OMPI_MCA_orte_hnp_uri": "4096.0;tcp6://[::1,::2]:5000"}, None, "[::1]:61441"),
        ({}, ("127.0.0.1:7531", 7, 5), "127.0.0.1:7531"),
    ],
)
def test_the_coordinator_is_found_and_listens_on_that_address(environment, told, address, joined):
    given, _ = joined(environment, told)
    assert given["coordinator_address"] == given["coordinator_bind_address"] == address
    assert (given["num_processes"], given["process_id"]) == (7, 5)


NODES = SLURM | {"SLURM_STEP_NODELIST": "node[03-07]"}
TLS = {f"JAX_MTLS_{name}_FILE": __file__ for name in ("CERT", "KEY", "CA")}


@pytest.mark.parametrize(
    "environment, told",
    [
        (NODES, None),
        ({}, ("192.0.2.1:7531", 2, 1)),
        ({}, ("0.0.0.0:7531", 2, 0)),
        ({}, ("localhost.example:7531", 2, 0)),
        ({"JAX_COORDINATOR_BIND_ADDRESS": "[::]:7531"}, ("127.0.0.1:7531", 2, 0)),
    ],
)
def test_a_coordinator_off_loopback_needs_tls_or_the_user_s_word(environment, told, joined):
    with pytest.raises(InputError, match=r"could join this job.*JAX_MTLS.*--trust-network"):
        joined(environment, told, trusted=False)
    assert not jax.distributed.initialize.called
    assert joined(environment, told, trusted=True)


def test_a_job_on_one_machine_meets_on_loopback(joined):
    one = NODES | {"SLURM_STEP_TASKS_PER_NODE": "7", "SLURM_NODEID": "0"}
    assert joined(one, trusted=False)[0]["coordinator_address"] == "127.0.0.1:61441"
    assert joined({}, ("[::1]:7531", 2, 0), trusted=False)


def test_certificates_are_never_ignored(joined):
    with pytest.raises(InputError, match="needs JAX_MTLS_KEY_FILE and JAX_MTLS_CA_FILE"):
        joined(NODES | {"JAX_MTLS_CERT_FILE": __file__})
    if "mtls_cert_file" in inspect.signature(INITIALIZE).parameters:
        assert joined(NODES | TLS, trusted=False)
    else:
        with pytest.raises(InputError, match="has no mutual TLS"):
            joined(NODES | TLS)


def test_open_mpi_5_is_asked_through_mpi4py(joined, monkeypatch):
    environment = {name: value for name, value in MPI.items() if "orte" not in name}
    monkeypatch.setitem(sys.modules, "mpi4py", mpi4py := mock.Mock())
    mpi4py.MPI.COMM_WORLD.bcast.return_value = "head", 4098
    assert joined(environment)[0]["coordinator_address"] == "head:61442"
    monkeypatch.setitem(sys.modules, "mpi4py", None)
    with pytest.raises(InputError, match=r"mpi4py.*--coordinator"):
        joined(environment)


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
