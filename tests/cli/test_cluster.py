import argparse

import pytest

import eaugjax as ea
from eaugjax.cli.cluster import membership

SLURM = {"SLURM_JOB_ID": "7", "SLURM_STEP_NODELIST": "gpu[03-04,07],cpu1", "SLURM_NODEID": "1"}
MPI = {
    "OMPI_COMM_WORLD_RANK": "1",
    "OMPI_COMM_WORLD_LOCAL_RANK": "1",
    "OMPI_COMM_WORLD_LOCAL_SIZE": "2",
}


def join(cluster, env, coordinator=None):
    flags = {"coordinator": coordinator, "num_processes": None, "process_id": None}
    return membership(argparse.Namespace(cluster=cluster, **flags), env)


@pytest.mark.parametrize(
    ("each", "visible", "devices"),
    [(1, "0,1,2,3", None), (4, "0,1,2,3", [1]), (4, "1", None), (2, "0,1,2,3", [2, 3])],
    ids=["a task a node", "a task a GPU", "a GPU bound to each task", "two GPUs a task"],
)
def test_slurms_layouts(each, visible, devices):
    env = SLURM | {
        "SLURM_NTASKS": str(4 * each),
        "SLURM_PROCID": str(2 * each - 1),
        "SLURM_LOCALID": str(min(each - 1, 1)),
        "SLURM_STEP_TASKS_PER_NODE": f"{each}(x4)",
        "CUDA_VISIBLE_DEVICES": visible,
    }
    found = join("slurm", env)
    assert found.coordinator_address.startswith("gpu03:")
    assert found.coordinator_bind_address == found.coordinator_address
    assert (found.num_processes, found.process_id) == (4 * each, 2 * each - 1)
    assert found.local_device_ids == devices


def test_open_mpi_5():
    env = MPI | {"PMIX_NAMESPACE": "prterun-node-3-4711@1"}
    alone = join("mpi", env | {"OMPI_COMM_WORLD_SIZE": "2"})
    assert alone.coordinator_bind_address == alone.coordinator_address
    assert alone.coordinator_address.startswith("127.0.0.1:")
    spread = env | {"OMPI_COMM_WORLD_SIZE": "4", "JAX_COORDINATOR_BIND_ADDRESS": "127.0.0.2:9"}
    assert join("mpi", spread).coordinator_address.startswith("node-3:")
    assert join("mpi", spread, "head:9")[::4] == ("head:9", "127.0.0.2:9")


def test_no_launcher():
    assert join(None, {}) is None
    with pytest.raises(ea.InputError, match="srun or mpirun"):
        join("slurm", {})


def test_layouts_that_would_crash_are_refused():
    env = SLURM | {"SLURM_NTASKS": "4", "SLURM_PROCID": "3", "SLURM_LOCALID": "3"}
    env |= {"SLURM_STEP_TASKS_PER_NODE": "4", "CUDA_VISIBLE_DEVICES": "0,1"}
    with pytest.raises(ea.InputError, match="4 tasks would share 2 GPUs"):
        join("slurm", env)
    with pytest.raises(ea.InputError, match="unequal numbers of tasks"):
        join("slurm", env | {"SLURM_STEP_TASKS_PER_NODE": "2,1(x2)"})


def test_an_ipv6_launcher_and_a_chosen_port():
    env = MPI | {"OMPI_COMM_WORLD_SIZE": "4", "JAX_COORDINATOR_PORT": "7777"}
    env["OMPI_MCA_orte_hnp_uri"] = "123.0;tcp6://[2001:db8::1]:5000"
    assert join("mpi", env).coordinator_address == "[2001:db8::1]:7777"
