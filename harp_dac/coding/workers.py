"""Sharing tasks among processes: by default, one for each visible GPU."""

import multiprocessing
import os
import signal
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor, as_completed
from concurrent.futures.process import BrokenProcessPool
from dataclasses import dataclass
from typing import Any

import torch

from harp_dac.coding.tasks import Decoding, Done, Encoding, Task, do_tasks
from harp_dac.coding.tokenizer import Tokenizer
from harp_dac.plugins.imports import import_code
from harp_dac.support.devices import count_gpus, out_of_memory, try_kernel
from harp_dac.support.errors import UserError
from harp_dac.support.processes import die_with, keep_freed_memory

_LARGEST_LOT = 64
_ADVICE = "Lower --chunk_seconds, or --nproc."
_own: dict[str, Any] = {}  # of a worker


@dataclass(frozen=True)
class Workers:
    weights: str
    device: str
    nproc: int | None
    chunk_seconds: float
    imports: list[str]

    def do(self, work: Encoding | Decoding, tasks: list[Task]) -> Iterator[Done]:
        gpus = count_gpus(self.device)
        count = min(self.nproc or max(gpus, 1), len(tasks))
        devices = [f"cuda:{rank % gpus}" if gpus else "cpu" for rank in range(count)]
        if count == 1:
            with out_of_memory(_ADVICE):
                yield from do_tasks(self.tokenizer(devices[0]), work, tasks)
        elif count:
            yield from self._in_processes(devices, work, tasks)

    def tokenizer(self, device: str) -> Tokenizer:
        try_kernel(torch.device(device))
        keep_freed_memory()
        return Tokenizer(self.weights, device, self.chunk_seconds)

    def _in_processes(self, devices: list[str], work: Any, tasks: list[Task]) -> Iterator[Done]:
        spawn = multiprocessing.get_context("spawn")
        free = spawn.SimpleQueue()
        for device in devices:
            free.put(device)
        threads = max(1, torch.get_num_threads() // len(devices))
        size = min(_LARGEST_LOT, -(-len(tasks) // (4 * len(devices))))
        os.environ.setdefault("PYTHONWARNINGS", "ignore::FutureWarning")  # from DAC's imports
        others = set(multiprocessing.active_children())
        pool = ProcessPoolExecutor(len(devices), spawn, _start, (self, free, threads, os.getpid()))
        try:
            lots = (tasks[first : first + size] for first in range(0, len(tasks), size))
            for future in as_completed(pool.submit(_do, self, work, lot) for lot in lots):
                yield from future.result()
        except BrokenProcessPool:
            raise UserError(f"a process died. Was it out of memory? {_ADVICE}") from None
        finally:
            for process in set(multiprocessing.active_children()) - others:
                process.kill()
            pool.shutdown(cancel_futures=True)


def _start(workers: Workers, free: Any, threads: int, parent: int) -> None:
    die_with(parent)
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    torch.set_num_threads(threads)
    import_code(workers.imports)
    _own["device"] = free.get()


def _do(workers: Workers, work: Any, tasks: list[Task]) -> list[Done]:
    with out_of_memory(_ADVICE):
        if "tokenizer" not in _own:
            _own["tokenizer"] = workers.tokenizer(_own["device"])
        return list(do_tasks(_own["tokenizer"], work, tasks))
