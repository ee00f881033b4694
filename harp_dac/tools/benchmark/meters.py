"""Measure the time, FLOPs and memory of one arm's training step."""

import resource
import sys
import time
from collections import Counter
from collections.abc import Callable
from pathlib import Path
from typing import TypedDict

import torch
from torch import Tensor
from torch.utils.flop_counter import FlopCounterMode

from harp_dac.tools.benchmark.arms import Workload, build_step

_GPU_WARM_UPS = 4  # Triton compiles, cuDNN searches, and TorchScript profiles and then fuses


class Measurement(TypedDict):
    """One process's measurement of an arm: each step's time, and a step's FLOPs and memory."""

    seconds: list[float]
    flops: int
    memory: int
    activations: int


def measure_arm(arm: str, load: Workload, round_index: int, steps: int) -> Measurement:
    """Warm up the step of `build_step(arm, load, round_index)`, and then time `steps` of them.

    Call this in a new process, since it changes cuDNN's settings and reads the peak memory of the
    whole process.

    Returns:
        Each step's `seconds`, and the `flops` and saved `activations` of `count_work`. `memory` is
        the allocator's peak on a GPU, and the growth of the resident set on a CPU, in bytes.
    """
    is_cuda = load.device == "cuda"
    torch.backends.cudnn.benchmark = True
    before = 0 if is_cuda else peak_resident_bytes()
    step = build_step(arm, load, round_index)
    if is_cuda:
        for _ in range(_GPU_WARM_UPS):
            step()
    flops, saved = count_work(step)  # on a CPU, this is also the warm-up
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
    """Run `step`, and return its FLOPs and the most bytes that autograd saved at one time."""
    holders: Counter[int] = Counter()  # the saved tensors that share each storage
    held = peak = 0

    class Saved:
        def __init__(self, tensor: Tensor):
            nonlocal held, peak
            self.tensor = tensor.detach()  # an output would otherwise keep its own graph alive
            storage = tensor.untyped_storage()
            self.address = storage.data_ptr()
            self.size = storage.nbytes()
            if not holders[self.address]:
                held += self.size
            holders[self.address] += 1
            peak = max(peak, held)

        def __del__(self) -> None:
            nonlocal held
            holders[self.address] -= 1
            if not holders[self.address]:
                held -= self.size

    counter = FlopCounterMode(display=False)
    # Its module tracker hangs hooks on the graph, which hold on to tensors.
    counter.mod_tracker = _NoModules()  # type: ignore[assignment]
    with counter, torch.autograd.graph.saved_tensors_hooks(Saved, lambda saved: saved.tensor):
        step()
    return counter.get_total_flops(), peak


class _NoModules:
    """A stand-in for the FLOP counter's module tracker, which tracks nothing."""

    parents = frozenset({"Global"})

    def __enter__(self) -> None: ...

    def __exit__(self, *_: object) -> None: ...


def peak_resident_bytes() -> int:
    """Return the peak resident memory of this process so far, in bytes."""
    status = Path("/proc/self/status")
    if status.exists():  # getrusage would include the peak of the process that started us
        return 1024 * int(status.read_text().split("VmHWM:")[1].split()[0])
    unit = 1 if sys.platform == "darwin" else 1024
    return unit * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
