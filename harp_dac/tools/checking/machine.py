"""Check the software, the devices, the links between them, and the disk."""

import io
import os
import platform
import shutil
import socket
import time
from pathlib import Path

import torch

from harp_dac.support.devices import driver_version
from harp_dac.support.errors import UserError
from harp_dac.support.text import size_text
from harp_dac.training.distributed.buckets import BUCKET_BYTES
from harp_dac.training.distributed.world import World
from harp_dac.training.step.state import TrainState


def software(world: World) -> str:
    """Return the versions of Python and torch, and of the GPU's libraries if `world` uses one."""
    text = f"Python {platform.python_version()}, torch {torch.__version__}"
    if world.device.type != "cuda":
        return f"{text}, no GPU in use"
    cudnn = torch.backends.cudnn.version()
    return f"{text}, CUDA {torch.version.cuda}, cuDNN {cudnn}, driver {driver_version()}"


def devices(world: World) -> str:
    """Return the kinds of device that the processes of `world` use, and how many of each."""
    name = f"CPU with {torch.get_num_threads()} thread(s)"
    if world.device.type == "cuda":
        card = torch.cuda.get_device_properties(world.device)
        name = f"{card.name} with {size_text(card.total_memory)}"
    found = world.gather(f"{name} on {socket.gethostname()}")
    return ", ".join(f"{found.count(name)} x {name}" for name in dict.fromkeys(found))


def all_reduce(world: World) -> str:
    """Test an all-reduce of one gradient bucket's size, and return a line that gives its time.

    Raises:
        UserError: if the sum is wrong.
    """
    if world.size == 1:
        return "one process: nothing to sum"
    for _ in range(2):  # the first sum makes the connections
        values = torch.full((BUCKET_BYTES // 4,), world.rank + 1.0, device=world.device)
        started = time.perf_counter()
        world.start_sum(values)()
        is_wrong = bool((values != world.size * (world.size + 1) / 2).any())
        seconds = time.perf_counter() - started
    if world.any(is_wrong):
        raise UserError("the sum over the processes is wrong. Try NCCL_P2P_DISABLE=1.")
    return f"right on {world.size} processes; {size_text(BUCKET_BYTES)} in {1000 * seconds:.0f} ms"


class _Counter(io.RawIOBase):
    """A file that keeps only the number of bytes written to it."""

    count = 0

    def write(self, data: bytes) -> int:  # type: ignore[override]
        self.count += len(data)
        return len(data)


def disk(state: TrainState, first_step: int) -> str:
    """Return a line that compares the disk space the run's checkpoints need with the free space.

    Args:
        state: The run's state. It must have taken a step, so that the optimisers' moments count
            towards a checkpoint's size.
        first_step: The step at which the run would begin, which is 0 unless it resumes.

    Raises:
        UserError: if the folder cannot be written, or the checkpoints will not fit.
    """
    run = state.config.run
    size = _Counter()
    for content in state.checkpoint_files().values():
        torch.save(content, size)  # type: ignore[arg-type]
    kept = sum(first_step < step <= run.num_iters for step in set(run.save_iters))
    # One is being written at any time. A new run has yet to write `latest`, `best` and any `start`.
    count = kept + (1 if first_step else 3 + bool(run.init_from))
    folder = Path(run.save_path).absolute()
    place = next(path for path in (folder, *folder.parents) if path.exists())
    if not (place.is_dir() and os.access(place, os.W_OK | os.X_OK)):
        raise UserError(f"{place} is not a folder that you can write to. Change save_path.")
    free = shutil.disk_usage(place).free
    text = (
        f"{count} checkpoint(s) of {size_text(size.count)} need {size_text(count * size.count)}; "
        f"{place} has {size_text(free)} free"
    )
    if count * size.count > free:
        raise UserError(f"{text}. Shorten save_iters, or change save_path.")
    return text
