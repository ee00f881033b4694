"""DAC's Snake activation, x + sin(alpha x)^2 / alpha, saving only its input for backward.

`apply_snake` chooses between the fused kernel and the eager form. The kernel is used on a device
only after it has given the eager form's results there.
"""

import sys
import threading

import torch
from torch import Tensor

from harp_dac.kernels.snake.eager import eager_snake, value_and_gradients
from harp_dac.kernels.snake.fused import fused_gradients, fused_snake

# The formats that the kernels take, and the relative error that rounding to each may cause.
_TOLERANCES = {torch.float32: 1e-5, torch.float16: 2e-3, torch.bfloat16: 2e-2}
_PROBE_SHAPE = (150, 48)  # several tiles each way, of which the last are not full

_lock = threading.Lock()
_verified: set[tuple[torch.device, torch.dtype]] = set()
_failures: dict[str, str] = {}  # the cause, by type of device


def apply_snake(x: Tensor, alpha: Tensor, compile: bool = False) -> Tensor:
    """Apply Snake. It is fastest if `x` has its channels innermost in memory.

    Args:
        x: [batch, channels, time].
        alpha: [1, channels, 1].
        compile: whether to use the fused kernel, which needs a GPU. Where that does not work,
            one warning is printed and the eager form runs.

    Returns:
        [batch, channels, time]. The fused kernel keeps the number format of `x`. The eager form
        promotes it to that of `alpha`, as DAC's does.
    """
    order = (2, 0, 1) if x.permute(2, 0, 1).is_contiguous() else (0, 2, 1)
    x = x.permute(order)
    if compile and can_fuse(x):
        result = fused_snake(x, alpha.flatten()).out
    else:
        result = eager_snake(x, alpha.flatten())
    return result.movedim((0, 1, 2), order)


def can_fuse(like: Tensor) -> bool:
    """Return whether the fused Snake kernels work on the device of `like`, and in its dtype.

    The first call for each device and dtype compares them with the eager Snake, and so waits for
    the device. If they fail or differ, it prints one warning, and they stay off for that type of
    device.
    """
    if like.dtype not in _TOLERANCES:
        return False
    if like.is_meta:
        return True
    device = like.device
    with _lock:
        if device.type not in _failures and (device, like.dtype) not in _verified:
            if cause := _find_fault(device, like.dtype):
                _failures[device.type] = cause
                print(f"warning: Snake is not fused, and runs eagerly: {cause}", file=sys.stderr)
            else:
                _verified.add((device, like.dtype))
        return device.type not in _failures


def fusing_failure(device: torch.device) -> str | None:
    """Return why `can_fuse` has turned the kernels off for `device`, or None if it has not."""
    return _failures.get(device.type)


def _find_fault(device: torch.device, dtype: torch.dtype) -> str | None:
    """Try the kernels, and return what is wrong with them, or None."""
    try:
        with torch.no_grad():
            error = _largest_error(device, dtype)
    except torch.OutOfMemoryError:
        raise
    except Exception as failure:  # Triton, its assembler and the C compiler each have their own
        if device.type != "cuda":
            return "the kernel needs a GPU."
        cause = (str(failure).strip() or repr(failure)).splitlines()[-1]
        return f"Triton does not work here. It needs a C compiler and Python's headers. ({cause})"
    if not error <= _TOLERANCES[dtype]:
        return f"on {device} in {dtype}, the kernel is off the eager Snake by {error:.2g}."
    return None


def _largest_error(device: torch.device, dtype: torch.dtype) -> float:
    """Return the largest relative error of the fused Snake's outputs and gradients on test noise.

    The reference is the eager Snake. Both are run without and with a residual.
    """
    generator = torch.Generator().manual_seed(0)
    signals = torch.randn(4, *_PROBE_SHAPE, generator=generator, device="cpu").to(device, dtype)
    x, residual, of_out, of_total = signals
    alpha = torch.linspace(0.1, 5, x.shape[1], dtype=torch.float32, device=device)
    bias = alpha.cos()

    out, _ = fused_snake(x, alpha, bias)
    of_x, sums = fused_gradients(x, alpha, bias, of_out, None, wants_sums=True)
    assert sums is not None
    found = [out, of_x, sums[0]]
    expected = list(value_and_gradients(x + bias, alpha, of_out.float()))

    out, total = fused_snake(x, alpha, bias, residual)
    assert total is not None
    of_x, sums = fused_gradients(total, alpha, None, of_out, of_total, wants_sums=True)
    assert sums is not None
    found += [total, out, of_x, *sums]
    out, of_x, of_alpha = value_and_gradients(total.float(), alpha, of_out.float())
    of_x += of_total
    expected += [x + bias + residual, out, of_x, of_alpha, of_x.sum(0)]

    errors = [(a - b).norm() / b.norm() for a, b in zip(found, expected, strict=True)]
    return float(torch.stack(errors).max())
