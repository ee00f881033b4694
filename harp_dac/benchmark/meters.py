"""Measuring one arm, in a process of its own."""

import resource
import sys
import time
from collections import Counter
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from torch.utils.flop_counter import FlopCounterMode

from harp_dac.benchmark.arms import Workload, build_step


def measure_arm(arm: str, load: Workload, round_index: int, steps: int) -> dict[str, Any]:
    is_cuda = load.device == "cuda"
    torch.backends.cudnn.benchmark = True
    before = 0 if is_cuda else peak_resident_bytes()
    step = build_step(arm, load, round_index)
    if load.compile or is_cuda:
        step()  # compiling does not mix with counting
    # The counted step is also the warm-up. A GPU needs more, for cuDNN and TorchScript.
    flops, saved = count_work(step)
    for _ in range(3 if is_cuda else 0):
        step()
    if is_cuda:
        torch.cuda.synchronize()
        torch.cuda.reset_peak_memory_stats()
    seconds = []
    for _ in range(steps):
        started = time.perf_counter()
        step()
        if is_cuda:
            torch.cuda.synchronize()
        seconds.append(time.perf_counter() - started)
    peak = torch.cuda.max_memory_allocated() if is_cuda else peak_resident_bytes() - before
    return {"seconds": seconds, "flops": flops, "memory": peak, "activations": saved}


def count_work(step: Callable[[], object]) -> tuple[int, int]:
    """A step's FLOPs, and the most bytes that autograd holds for backward at one time."""
    holders: Counter[int] = Counter()
    held = peak = 0

    class Saved:
        def __init__(self, tensor: Tensor):
            nonlocal held, peak
            self.tensor = tensor.detach()  # an output would otherwise keep its own graph alive
            storage = tensor.untyped_storage()
            self.key, self.size = storage.data_ptr(), storage.nbytes()
            holders[self.key] += 1
            held += self.size * (holders[self.key] == 1)
            peak = max(peak, held)

        def __del__(self) -> None:
            nonlocal held
            holders[self.key] -= 1
            held -= self.size * (holders[self.key] == 0)

    counter = FlopCounterMode(display=False)
    # Its module tracker hangs hooks on the graph, which hold on to tensors.
    counter.mod_tracker = _NoModules()  # type: ignore[assignment]
    with counter, torch.autograd.graph.saved_tensors_hooks(Saved, lambda saved: saved.tensor):
        step()
    return counter.get_total_flops(), peak


class _NoModules:
    parents = frozenset({"Global"})

    def __enter__(self) -> None: ...

    def __exit__(self, *_: object) -> None: ...


def peak_resident_bytes() -> int:
    status = Path("/proc/self/status")
    if status.exists():  # getrusage would include the peak of the process that started us
        return 1024 * int(status.read_text().split("VmHWM:")[1].split()[0])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (
        1 if sys.platform == "darwin" else 1024
    )
