"""These names were released in `harp_dac.benchmark`, and nothing there uses them any more."""

import functools
from collections.abc import Callable
from unittest import mock

import torch

# Inductor splits a reduction by the size of the GPU. This is an A100.
_GPU = {"multi_processor_count": 108, "cc": 80, "major": 8, "warp_size": 32}
_GPU |= {"regs_per_multiprocessor": 65536, "max_threads_per_multi_processor": 2048}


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
