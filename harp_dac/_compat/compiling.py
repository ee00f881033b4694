"""The released functions that ran and measured Snake under `torch.compile`."""

import functools
import sys
from collections.abc import Callable
from typing import TypeVar
from unittest import mock

import torch
from torch import Tensor

Result = TypeVar("Result")

_failures: list[str] = []
# Inductor splits a reduction by the size of the GPU. This is an A100.
_GPU = {"multi_processor_count": 108, "cc": 80, "major": 8, "warp_size": 32}
_GPU |= {"regs_per_multiprocessor": 65536, "max_threads_per_multi_processor": 2048}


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
def inductor_kernels(kernel: Callable, *inputs: tuple[torch.Size, torch.dtype]) -> list[int]:
    """Return the bytes read and written by each GPU kernel that Inductor makes of `kernel`.

    The function `kernel` is lowered for an A100, with the shape and dtype of each argument given in
    `inputs`. Nothing is run, so no GPU is needed.
    """
    from torch._inductor.debug import DebugContext
    from torch._inductor.decomposition import select_decomp_table
    from torch._inductor.graph import GraphLowering
    from torch._inductor.runtime.hints import DeviceProperties
    from torch._inductor.virtualized import V
    from torch._subclasses import FakeTensorMode
    from torch.fx.experimental.proxy_tensor import make_fx
    from torch.fx.experimental.symbolic_shapes import ShapeEnv

    shapes = ShapeEnv()
    mode, gpu = FakeTensorMode(shape_env=shapes), DeviceProperties("cuda", 0, **_GPU)
    with mode:
        tensors = [torch.empty(shape, dtype=dtype, device="cuda") for shape, dtype in inputs]
    with (
        mock.patch.object(DeviceProperties, "create", lambda _: gpu),
        mock.patch("torch._inductor.scheduler.has_triton", lambda: True),
        mock.patch("torch.cuda.get_device_capability", lambda *_: (gpu.major, 0)),
    ):
        traced = make_fx(kernel, select_decomp_table(), tracing_mode="fake")(*tensors)
        graph = GraphLowering(traced, tensors, shape_env=shapes, is_inference=True)
        with V.set_fake_mode(mode), V.set_graph_handler(graph), V.set_debug_handler(DebugContext()):
            graph.run(*tensors)
            graph._update_scheduler()
            return [node.get_read_write_buffers_sizes() for node in graph.scheduler.nodes]


@functools.cache
def _compiled(kernel: Callable) -> Callable:
    return torch.compile(kernel, dynamic=True, fullgraph=True)
