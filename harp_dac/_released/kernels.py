"""These names were released in `harp_dac.kernels.compiling`, when Snake used `torch.compile`."""

import functools
import sys
from collections.abc import Callable
from typing import TypeVar

import torch
from torch import Tensor

Result = TypeVar("Result")

_failures: list[str] = []


def run_compiled(kernel: Callable[..., Result], *tensors: Tensor) -> Result:
    """Return `kernel(*tensors)` through `torch.compile`, which compiles once for all sizes above 1.

    If that fails, one warning is printed, and this and all later calls run eagerly. The kernel must
    not change its inputs.
    """
    if not _failures:
        from torch.fx.experimental import _config

        try:
            # Else two sizes that are equal at first would be taken to be equal always.
            unlike = _config.patch(use_duck_shape=False)  # type: ignore[attr-defined]
            with unlike, torch.autocast(tensors[0].device.type, enabled=False):
                return _compiled(kernel)(*tensors)
        except torch.OutOfMemoryError:
            raise
        except Exception as error:  # Dynamo, Inductor, Triton and the C compiler have their own
            _failures.append(next(iter(str(error).strip().splitlines()), repr(error)))
            print(
                f"warning: torch.compile does not work here, so the kernel runs eagerly. "
                f"It needs a C compiler and Python's headers. ({_failures[0]})",
                file=sys.stderr,
            )
    return kernel(*tensors)


def compiler_failure() -> str | None:
    """Return why `run_compiled` has stopped compiling, or None if it has not."""
    return _failures[0] if _failures else None


@functools.cache
def _compiled(kernel: Callable) -> Callable:
    return torch.compile(kernel, dynamic=True, fullgraph=True)
