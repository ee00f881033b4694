"""Choose the device that `--device` asks for, and explain a device's failures."""

import os
import re
import subprocess
from collections.abc import Iterator
from contextlib import contextmanager

import torch

from harp_dac.support.errors import UserError

_OUT_OF_MEMORY = re.compile("out of memory|can't allocate memory|STATUS_ALLOC_FAILED|bad_alloc")
# The oldest driver for each major version of CUDA.
_DRIVERS = {"11": 450, "12": 525, "13": 580}
# This build also has kernels for Volta and older, which those for CUDA 13 lack.
_OLDER_BUILD = (
    "pip install --force-reinstall torch torchaudio --index-url "
    "https://download.pytorch.org/whl/cu126"
)


def choose_device(name: str) -> torch.device:
    """Return the device that `name` asks for: `cpu`, `cuda`, or `auto` for a GPU if there is one.

    Raises:
        UserError: if `cuda` finds no GPU, or the machine has one that torch cannot use.
    """
    device = torch.device("cuda" if count_gpus(name) else "cpu")
    try_kernel(device)
    return device


def count_gpus(name: str) -> int:
    """Return the number of GPUs to use for `name` (`auto`, `cpu` or `cuda`), or 0 for the CPU.

    This takes no memory on any GPU, so a launcher may call it.

    Raises:
        UserError: if `cuda` finds no GPU, or the machine has one that torch does not see.
    """
    if name == "cpu":
        return 0
    if torch.cuda.is_available():
        return torch.cuda.device_count()
    if sign := _sign_of_a_gpu():
        raise _unusable(f"torch sees none ({sign})")
    if name == "cuda":
        raise UserError("device is cuda, but torch sees no GPU. Add --device cpu to go on without.")
    return 0


def try_kernel(device: torch.device) -> None:
    """Check that `device` works, by running one small kernel on it.

    A GPU that torch lists can still fail, if torch has no kernels for it or another job holds it.

    Raises:
        UserError: if the kernel fails. The message gives the likely remedy.
    """
    try:
        torch.ones(1, device=device).add_(1).item()
    except RuntimeError as error:
        raise _unusable(f"{device} fails: {str(error).strip().splitlines()[0]}") from None


def driver_version() -> str | None:
    """Return the version of the NVIDIA driver, or None if `nvidia-smi` gives none."""
    found = re.search(r", ([\d.]+)$", _ask_driver(), re.MULTILINE)
    return found[1] if found else None


def lacks_memory(error: Exception) -> bool:
    """Return whether `error` means that memory ran out.

    NCCL, cuDNN, cuBLAS and the CPU's allocator say so only in the text of a `RuntimeError`.
    """
    is_typed = isinstance(error, torch.OutOfMemoryError | MemoryError)
    return is_typed or bool(_OUT_OF_MEMORY.search(str(error)))


@contextmanager
def out_of_memory(advice: str) -> Iterator[None]:
    """Within this context, turn a lack of memory into a `UserError` that ends with `advice`."""
    try:
        yield
    except (RuntimeError, MemoryError) as error:
        if lacks_memory(error):
            raise UserError(f"out of memory. {advice}") from None
        raise


def _sign_of_a_gpu() -> str | None:
    """Return the evidence, from outside torch, that this process was given a GPU, or None."""
    if os.environ.get("CUDA_VISIBLE_DEVICES") in ("", "-1", "NoDevFiles"):
        return None
    answer = _ask_driver()
    if re.search(r", [\d.]+$|version mismatch", answer, re.MULTILINE):
        return f"nvidia-smi: {answer.splitlines()[0]}"
    for name in ("SLURM_JOB_GPUS", "SLURM_STEP_GPUS"):
        if os.environ.get(name):
            return f"{name} is {os.environ[name]}"
    return None


def _ask_driver() -> str:
    query = ["nvidia-smi", "--query-gpu=name,driver_version", "--format=csv,noheader"]
    try:
        done = subprocess.run(query, capture_output=True, text=True, errors="replace", timeout=60)
    except (OSError, subprocess.TimeoutExpired):
        return ""
    return (done.stdout + done.stderr).strip()


def _unusable(cause: str) -> UserError:
    """Return the error for a GPU that cannot be used because of `cause`, with the likely remedy."""
    driver = driver_version()
    cuda = torch.version.cuda
    needed = _DRIVERS.get((cuda or "").partition(".")[0], 0)
    if cuda is None and not torch.version.hip:
        fix = f"This torch has no CUDA. Install a build with it: {_OLDER_BUILD}"
    elif driver and int(driver.partition(".")[0]) < needed:
        fix = f"CUDA {cuda} needs driver {needed}. Update it, or use older CUDA: {_OLDER_BUILD}"
    elif "no kernel image" in cause:
        fix = f"This build has no kernels for it. For a V100 or older: {_OLDER_BUILD}"
    else:
        fix = (
            "Check that nvidia-smi works (reboot after a driver update), that no other job "
            "holds the GPU, and CUDA_VISIBLE_DEVICES"
        )
    return UserError(
        f"there is a GPU, but {cause}. Driver {driver or 'not found'}, torch {torch.__version__}. "
        f"{fix}; or to go on without the GPU, add --device cpu."
    )
