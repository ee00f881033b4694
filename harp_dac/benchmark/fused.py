"""The cost of fused Snakes, from what their compilers emit. None of it needs a GPU."""

import functools
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any
from unittest import mock

import dac
import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode, _disable_current_modes

from harp_dac.benchmark.traffic import Traffic
from harp_dac.kernels import snake

# Inductor splits a reduction by the size of the GPU. This is an A100.
_GPU = {"multi_processor_count": 108, "cc": 80, "major": 8, "warp_size": 32}
_GPU |= {"regs_per_multiprocessor": 65536, "max_threads_per_multi_processor": 2048}
_PROBE = [2, 3, 50]


@contextmanager
def fused_snakes(traffic: Traffic) -> Iterator[None]:
    """Charge `traffic` for DAC's Snake and for ours, kernel by kernel."""
    forward, backward = scripted_passes()

    class Scripted(torch.autograd.Function):
        @staticmethod
        def forward(ctx: Any, x: Tensor, alpha: Tensor) -> Tensor:
            ctx.alpha = alpha
            for passes in forward:
                traffic.add("fused Snake", passes * x.nbytes)
            return torch.empty_like(x)

        @staticmethod
        def backward(ctx: Any, *gradients: Any) -> tuple[Tensor, Tensor]:
            for passes in backward:
                traffic.add("fused Snake", passes * gradients[0].nbytes)
            return torch.empty_like(gradients[0]), torch.empty_like(ctx.alpha)

    def compiled(kernel: Callable, *tensors: Tensor) -> Any:
        with _disable_current_modes():
            for size in inductor_kernels(kernel, *((t.shape, t.dtype) for t in tensors)):
                traffic.add("fused Snake", size)
            return kernel(*tensors)

    with (
        mock.patch.object(dac.nn.layers, "snake", Scripted.apply),
        mock.patch.object(snake, "run_compiled", compiled),
    ):
        yield


@functools.cache
def scripted_passes() -> tuple[list[int], list[int]]:
    """How often each kernel of DAC's scripted Snake passes over its input: forward, backward.

    TorchScript forms the same groups on a CPU as on a GPU, once it is allowed to.
    """
    scripted, jit = dac.nn.layers.snake, torch._C
    x, alpha = torch.ones(_PROBE, requires_grad=True), torch.ones(1, 3, 1, requires_grad=True)
    fuses, needs_llvm = jit._jit_can_fuse_on_cpu(), jit._jit_get_te_must_use_llvm_cpu()  # type: ignore[attr-defined]
    jit._jit_override_can_fuse_on_cpu(True)
    jit._jit_set_te_must_use_llvm_cpu(False)
    try:
        scripted._debug_flush_compilation_cache()
        for _ in range(6):  # it profiles first, and then optimises
            scripted(x, alpha).backward(x.detach())
        (plan,) = scripted.get_debug_state().execution_plans.values()
        forward, backward = (
            next(_passes(graph.graph) for graph in state.execution_plans.values())
            for (state,) in (
                plan.code.differentiable_op_executor_states(),
                plan.code.grad_executor_states(),
            )
        )
        output = scripted(x, alpha)
        with _Unfused(backward):
            torch.autograd.grad(output, (x, alpha), x.detach())
    finally:
        scripted._debug_flush_compilation_cache()
        jit._jit_override_can_fuse_on_cpu(fuses)
        jit._jit_set_te_must_use_llvm_cpu(needs_llvm)
    return forward, backward


class _Unfused(TorchDispatchMode):
    """Adds to `passes` those of the operators that TorchScript leaves outside its kernels."""

    def __init__(self, passes: list[int]):
        super().__init__()
        self.passes = passes

    def __torch_dispatch__(self, operator: Any, _: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = operator(*args, **kwargs or {})
        whole = [t for t in (*args, result) if isinstance(t, Tensor) and list(t.shape) == _PROBE]
        if whole and not operator.is_view and "empty" not in str(operator):
            self.passes.append(len(whole))
        return result


def _passes(graph: Any) -> list[int]:
    return [
        sum(v.type().sizes() == _PROBE for v in [*group.g("Subgraph").inputs(), *group.outputs()])
        for group in graph.findAllNodes("prim::TensorExprGroup")
    ]


@functools.cache
def inductor_kernels(kernel: Callable, *inputs: tuple[torch.Size, torch.dtype]) -> list[int]:
    """The bytes that each GPU kernel moves, as torch.compile schedules them for CUDA."""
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
