"""Joining the processes that Slurm, Open MPI or the user started."""

import argparse
import os
import re
import zlib
from collections.abc import Mapping
from typing import NamedTuple

from eaugjax._base.errors import InputError

_PORTS = range(61440, 65536)  # above those that the kernel hands out
_LOST_AFTER = 15  # seconds without a sign of life from a process, which then ends them all


class Membership(NamedTuple):
    """The arguments of ``jax.distributed.initialize``. None for devices means all that are seen."""

    coordinator_address: str
    num_processes: int
    process_id: int
    local_device_ids: list[int] | None
    coordinator_bind_address: str


class _Launch(NamedTuple):
    """What a launcher tells each process."""

    count: int  # type: ignore[assignment]
    rank: int
    local_count: int
    local_rank: int
    first_host: str | None
    job: str


def _first_node(nodes: str) -> str:
    """The first of a list such as ``gpu[03-05,07],cpu1``."""
    first = re.match(r"(?:[^,\[]|\[[^\]]*\])+", nodes)
    return re.sub(r"\[(\d+)[^\]]*\]", r"\1", nodes if first is None else first[0])


def _tasks_on_each_node(counts: str) -> int:
    """From a list such as ``2(x3),2``."""
    each = {int(run.partition("(")[0]) for run in counts.split(",")}
    if len(each) > 1:
        raise InputError(
            f"The nodes have unequal numbers of tasks ({counts}). Give srun --ntasks-per-node."
        )
    return each.pop()


def _from_slurm(env: Mapping[str, str]) -> _Launch:
    count = int(env["SLURM_NTASKS"])
    counts = env.get("SLURM_STEP_TASKS_PER_NODE", env.get("SLURM_TASKS_PER_NODE"))
    if counts is None:
        counts = str(max(count // int(env.get("SLURM_STEP_NUM_NODES", "1")), 1))
    return _Launch(
        count=count,
        rank=int(env["SLURM_PROCID"]),
        local_count=_tasks_on_each_node(counts),
        local_rank=int(env.get("SLURM_LOCALID", "0")),
        first_host=_first_node(env["SLURM_STEP_NODELIST"]),
        job=f"{env['SLURM_JOB_ID']}.{env.get('SLURM_STEP_ID', '')}",
    )


def _from_open_mpi(env: Mapping[str, str]) -> _Launch:
    """Rank 0 is taken to be on the host of mpirun, which versions 4 and 5 name differently."""
    job = env.get("PMIX_NAMESPACE", env.get("OMPI_MCA_orte_hnp_uri", ""))
    host = re.search(r"tcp://([^,:]+)", env.get("OMPI_MCA_orte_hnp_uri", ""))
    if host is None:
        host = re.search(r"tcp6://(\[[^\],]+\])", env.get("OMPI_MCA_orte_hnp_uri", ""))
    if host is None:
        host = re.fullmatch(r"[a-z]+-(.+)-\d+@\d+", job)
    return _Launch(
        count=int(env["OMPI_COMM_WORLD_SIZE"]),
        rank=int(env["OMPI_COMM_WORLD_RANK"]),
        local_count=int(env["OMPI_COMM_WORLD_LOCAL_SIZE"]),
        local_rank=int(env["OMPI_COMM_WORLD_LOCAL_RANK"]),
        first_host=None if host is None else host[1],
        job=job,
    )


def _own_devices(launch: _Launch, env: Mapping[str, str]) -> list[int] | None:
    """A lone task takes all its node's GPUs, and so does one that was shown only its own."""
    bound = "SLURM_GPUS_PER_TASK" in env or "gpu" in env.get("SLURM_TRES_PER_TASK", "")
    if launch.local_count == 1 or bound:
        return None
    if "CUDA_VISIBLE_DEVICES" not in env:
        return [launch.local_rank]
    visible = len(env["CUDA_VISIBLE_DEVICES"].split(","))
    each = visible // launch.local_count
    if visible == 1:
        return None
    if each == 0:
        raise InputError(
            f"{launch.local_count} tasks would share {visible} GPUs, which NCCL does not allow. "
            "Start one task for each GPU, or one for each node."
        )
    return list(range(launch.local_rank * each, (launch.local_rank + 1) * each))


def membership(arguments: argparse.Namespace, env: Mapping[str, str]) -> Membership | None:
    """None if this process runs alone. Flags take precedence over what a launcher says."""
    address = arguments.coordinator
    count = arguments.num_processes
    rank = arguments.process_id
    devices = None
    if arguments.cluster is not None:
        try:
            launch = (_from_open_mpi if arguments.cluster == "mpi" else _from_slurm)(env)
        except InputError:
            raise
        except (KeyError, ValueError, IndexError) as error:
            raise InputError(
                f"--cluster {arguments.cluster}: start the command with srun or mpirun "
                f"(the environment lacks or garbles {error})."
            ) from None
        host = "127.0.0.1" if launch.local_count == launch.count else launch.first_host
        if address is None and host is not None:
            own_port = _PORTS[zlib.crc32(launch.job.encode()) % len(_PORTS)]
            port = env.get("JAX_COORDINATOR_PORT", own_port)
            address = env.get("JAX_COORDINATOR_ADDRESS", f"{host}:{port}")
        count = launch.count if count is None else count
        rank = launch.rank if rank is None else rank
        devices = _own_devices(launch, env)
    elif (address, count, rank) == (None, None, None):
        return None
    if None in (address, count, rank) or ":" not in address or not 0 <= rank < count:
        raise InputError(
            "Give --coordinator HOST:PORT, --num-processes N and "
            "--process-id from 0 to N - 1 together."
        )
    bind = env.get("JAX_COORDINATOR_BIND_ADDRESS", address)
    return Membership(address, count, rank, devices, bind)


def join_cluster(arguments: argparse.Namespace) -> None:
    member = membership(arguments, os.environ) if "cluster" in arguments else None
    if member is not None:
        if member.num_processes > 1:  # each may see the others' GPUs, and must not claim them
            os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
        import jax

        jax.distributed.initialize(
            **member._asdict(),
            cluster_detection_method="deactivate",
            heartbeat_timeout_seconds=_LOST_AFTER,
        )
