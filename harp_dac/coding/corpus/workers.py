"""Spread the files of the `encode` and `decode` commands over processes and GPUs."""

import math
import multiprocessing
import os
import signal
from collections.abc import Generator, Iterator
from concurrent.futures import ProcessPoolExecutor, as_completed
from concurrent.futures.process import BrokenProcessPool
from dataclasses import dataclass
from multiprocessing.queues import SimpleQueue

import torch

from harp_dac.coding.corpus.tasks import Decoding, Encoding, Outcome, Task, do_tasks
from harp_dac.coding.tokenizer import Tokenizer
from harp_dac.plugins.imports import import_code
from harp_dac.support.devices import count_gpus, out_of_memory, try_kernel
from harp_dac.support.errors import UserError
from harp_dac.support.processes import die_with, keep_freed_memory

_MOST_TASKS_AT_ONCE = 64  # that a process is handed
_ADVICE = "Lower --chunk_seconds, or --nproc."


class _Worker:
    """The device and the model that a worker process keeps from one list of tasks to the next."""

    device = "cpu"
    tokenizer: Tokenizer | None = None


@dataclass(frozen=True)
class Workers:
    """Encodes or decodes files for the `encode` and `decode` commands, in one or more processes.

    Each process loads its own copy of the model. If only one is needed, it is the caller's own.

    Attributes:
        weights: the path of the model's file.
        device: `auto`, `cpu` or `cuda`.
        nproc: the number of processes. None means one for each GPU, or one if no GPU is used.
        chunk_seconds: the length of the chunks in which a long file is coded, in seconds.
        imports: the user's modules or files, which each new process imports. They may register
            the model's architecture.
    """

    weights: str
    device: str
    nproc: int | None
    chunk_seconds: float
    imports: list[str]

    def do(self, work: Encoding | Decoding, tasks: list[Task]) -> Generator[Outcome, None, None]:
        """Encode or decode the file of each task, as `work` says, and yield outcomes in any order.

        Closing the generator ends the processes.

        Raises:
            UserError: if a process runs out of memory or dies.
        """
        gpus = count_gpus(self.device)
        count = min(self.nproc or max(gpus, 1), len(tasks))
        devices = [f"cuda:{rank % gpus}" if gpus else "cpu" for rank in range(count)]
        if count == 1:
            with out_of_memory(_ADVICE):
                yield from do_tasks(self.tokenizer(devices[0]), work, tasks)
        elif count:
            yield from self._in_processes(devices, work, tasks)

    def tokenizer(self, device: str) -> Tokenizer:
        """Check that `device` works, and return a `Tokenizer` on it.

        This also makes the whole process keep freed RAM for reuse, which saves page faults.
        """
        try_kernel(torch.device(device))
        keep_freed_memory()
        return Tokenizer(self.weights, device, self.chunk_seconds)

    def _in_processes(
        self, devices: list[str], work: Encoding | Decoding, tasks: list[Task]
    ) -> Iterator[Outcome]:
        spawn = multiprocessing.get_context("spawn")
        free = spawn.SimpleQueue()
        for device in devices:
            free.put(device)
        threads = max(1, torch.get_num_threads() // len(devices))
        size = min(_MOST_TASKS_AT_ONCE, math.ceil(len(tasks) / (4 * len(devices))))
        os.environ.setdefault("PYTHONWARNINGS", "ignore::FutureWarning")  # from DAC's imports
        others = set(multiprocessing.active_children())
        pool = ProcessPoolExecutor(len(devices), spawn, _start, (self, free, threads, os.getpid()))
        try:
            shares = (tasks[first : first + size] for first in range(0, len(tasks), size))
            for future in as_completed(pool.submit(_do, self, work, share) for share in shares):
                yield from future.result()
        except BrokenProcessPool:
            raise UserError(f"a process died. Was it out of memory? {_ADVICE}") from None
        finally:
            for process in set(multiprocessing.active_children()) - others:
                process.kill()
            pool.shutdown(cancel_futures=True)


def _start(workers: Workers, free: "SimpleQueue[str]", threads: int, parent: int) -> None:
    """Set up a worker process, which takes one of the `free` devices."""
    die_with(parent)
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    torch.set_num_threads(threads)
    import_code(workers.imports)
    _Worker.device = free.get()


def _do(workers: Workers, work: Encoding | Decoding, tasks: list[Task]) -> list[Outcome]:
    with out_of_memory(_ADVICE):
        if _Worker.tokenizer is None:
            _Worker.tokenizer = workers.tokenizer(_Worker.device)
        return list(do_tasks(_Worker.tokenizer, work, tasks))
