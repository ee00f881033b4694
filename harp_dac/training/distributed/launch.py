"""Choose the devices, launch the processes, and join them into a `World`."""

import logging
import os
import signal
import socket
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from datetime import timedelta

import torch
import torch.distributed as dist
from torch.distributed.elastic.multiprocessing import DefaultLogsSpecs, start_processes

from harp_dac.config.sections import RunSettings
from harp_dac.plugins.scripts import describe_script
from harp_dac.support.devices import count_gpus, try_kernel
from harp_dac.support.errors import STOPPED, UserError
from harp_dac.support.processes import die_with
from harp_dac.training.distributed.signals import handling_stop_signals
from harp_dac.training.distributed.world import World, cause_of

_LAUNCHED = "HARP_DAC_LAUNCHED"  # This variable gives a launched process its launcher's id.
# The others wait while rank 0 lists a large collection or saves to a slow disk.
_HOST_TIMEOUT = timedelta(hours=2)


@dataclass(frozen=True)
class Plan:
    """Where this process is to run, and with how many others.

    Attributes:
        device: Its device.
        size: The number of processes in the run, over all machines.
        rank: Its index among them.
        must_launch: Whether it has to launch those processes, and not train itself.
    """

    device: torch.device
    size: int
    rank: int = 0
    must_launch: bool = False


def plan(run: RunSettings) -> Plan:
    """Choose this process's device and rank, and decide whether it must launch the others.

    The choice follows the settings `run`, the visible GPUs and torchrun's environment variables.

    Raises:
        UserError: If there are too few GPUs, or they lack the precision that is asked for.
    """
    gpus = count_gpus(run.device)
    is_worker = "RANK" in os.environ and "WORLD_SIZE" in os.environ  # torchrun sets these.
    if is_worker:
        local_rank = int(os.environ.get("LOCAL_RANK", 0))
        size = int(os.environ["WORLD_SIZE"])
        gpus_needed = local_rank + 1
    else:
        local_rank = 0
        size = run.nproc or max(gpus, 1)
        gpus_needed = size
    if gpus and gpus_needed > gpus:
        raise UserError(f"nproc: more processes on this machine than its {gpus} visible GPU(s)")
    if gpus and run.number_format == "bf16" and torch.cuda.get_device_capability(local_rank)[0] < 8:
        raise UserError("precision: this GPU has no bf16 arithmetic. Use fp16 or fp32.")
    device = torch.device("cuda", local_rank) if gpus else torch.device("cpu")
    if is_worker:
        return Plan(device, size, int(os.environ["RANK"]))
    return Plan(device, size, must_launch=size > 1)


@contextmanager
def joined(plan: Plan, timeout_minutes: float = 10) -> Iterator[World]:
    """Set up this process's device, join the others, and yield the `World`.

    `timeout_minutes` limits the wait for the others to start, or to join an all-reduce.

    Raises:
        UserError: If the GPU cannot run a kernel, or the others cannot be reached.
    """
    if os.environ.get(_LAUNCHED):
        die_with(int(os.environ[_LAUNCHED]))
    is_cuda = plan.device.type == "cuda"
    if is_cuda:
        try_kernel(plan.device)
        torch.cuda.set_device(plan.device)
        torch.backends.cudnn.benchmark = os.environ.get("CUDNN_BENCHMARK", "1") != "0"
    if plan.size == 1:
        yield World(plan.device)
        return
    timeout = timedelta(minutes=timeout_minutes)
    with reaching_others(plan.rank):
        # `device_id` is left out, since it would bind the gloo group to the GPU as well.
        dist.init_process_group("nccl" if is_cuda else "gloo", timeout=timeout)
        host_group = dist.new_group(None, max(_HOST_TIMEOUT, timeout), "gloo")
    assert isinstance(host_group, dist.ProcessGroup)  # Every process is a member.
    world = World(plan.device, plan.rank, plan.size, host_group)
    hostname = socket.gethostname()
    world = replace(world, local_size=world.gather(hostname).count(hostname))
    yield world
    # An error skips these two lines, because they would wait for processes that may be gone.
    world.any(False)
    dist.destroy_process_group()


@contextmanager
def reaching_others(rank: int) -> Iterator[None]:
    """Turn a failure of process `rank` to connect, within the context, into a `UserError`."""
    try:
        yield
    except (RuntimeError, ValueError) as error:
        raise UserError(
            f"rank {rank} cannot join the other processes. Check that all were started, that they "
            f"reach MASTER_ADDR and MASTER_PORT, and GLOO_SOCKET_IFNAME. ({cause_of(error)})"
        ) from None


def run_processes(
    count: int, argv: list[str], command: str, advice: str, variables: dict[str, str]
) -> int:
    """Run a command on `count` processes with torchrun's process manager, and wait for them.

    torchrun itself would kill the workers 30 seconds after a signal, even if they are still saving.

    `command` is "train" or "check". `advice` is printed if a process was killed, as happens when
    memory runs out. `variables` are added to the processes' environment. The result is the exit
    status, which is 1 if any process failed.
    """
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    shared = {
        "MASTER_ADDR": "127.0.0.1",
        "MASTER_PORT": str(port),
        "WORLD_SIZE": str(count),
        "LOCAL_WORLD_SIZE": str(count),
        "OMP_NUM_THREADS": os.environ.get(
            "OMP_NUM_THREADS", str(max(1, torch.get_num_threads() // count))
        ),
        _LAUNCHED: str(os.getpid()),
        **describe_script(),
        **variables,
    }
    logging.getLogger("torch.distributed.elastic.multiprocessing.api").disabled = True
    workers = start_processes(
        name=command,
        entrypoint=sys.executable,
        args=dict.fromkeys(range(count), ("-m", f"harp_dac.{command}", *argv)),
        envs={rank: shared | {"RANK": str(rank), "LOCAL_RANK": str(rank)} for rank in range(count)},
        logs_specs=DefaultLogsSpecs(log_dir=os.devnull),
    )

    def forward(number: int) -> None:
        for pid in workers.pids().values():
            with suppress(ProcessLookupError):
                os.kill(pid, number)

    with handling_stop_signals(forward):
        result = workers.wait(period=0.2)  # When one fails, this ends the others.
    assert result is not None
    # No process exits with this status before all have done their work.
    if any(failure.exitcode == STOPPED for failure in result.failures.values()):
        return STOPPED
    for rank, failure in result.failures.items():
        if failure.exitcode < 0:
            is_killed = advice and failure.exitcode == -signal.SIGKILL
            hint = f". Was it out of memory? {advice}" if is_killed else ""
            print(f"error: rank {rank} was ended by {failure.signal_name()}{hint}", file=sys.stderr)
    return int(result.is_failed())
