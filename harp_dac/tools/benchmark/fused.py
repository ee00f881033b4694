"""Find what DAC's own Snake costs on a GPU, where TorchScript fuses it.

A *pass* is one read or one write of a tensor as large as Snake's input.
"""

import functools
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from unittest import mock

import dac
import torch
from torch import Tensor
from torch._ops import OpOverload
from torch.utils._python_dispatch import TorchDispatchMode

from harp_dac.kernels.autograd import Context
from harp_dac.tools.benchmark.traffic import Traffic

_PROBE_SHAPE = [2, 3, 50]
_PROFILED_CALLS = 6  # TorchScript profiles the first calls, and then optimises
_INFERENCE_PASSES = [2]  # the fewest possible: one kernel, which reads once and writes once


@contextmanager
def fused_snakes(traffic: Traffic) -> Iterator[None]:
    """Within this context, DAC's Snake computes nothing and adds its kernels' cost to `traffic`.

    Our own Snake is a torch operator, which `counting` sees like any other.
    """
    forward_passes, backward_passes = scripted_passes()

    class CountedSnake(torch.autograd.Function):
        @staticmethod
        def forward(ctx: Context, x: Tensor, alpha: Tensor, is_training: bool) -> Tensor:
            ctx.save_for_backward(alpha)
            for passes in forward_passes if is_training else _INFERENCE_PASSES:
                traffic.add("snake", passes * x.nbytes)
            return torch.empty_like(x)

        @staticmethod
        def backward(ctx: Context, *gradients: Tensor) -> tuple[Tensor, Tensor, None]:
            for passes in backward_passes:
                traffic.add("snake_backward", passes * gradients[0].nbytes)
            return torch.empty_like(gradients[0]), torch.empty_like(ctx.saved_tensors[0]), None

    def snake(x: Tensor, alpha: Tensor) -> Tensor:
        return CountedSnake.apply(x, alpha, torch.is_grad_enabled())

    with mock.patch.object(dac.nn.layers, "snake", snake):
        yield


@functools.cache
def scripted_passes() -> tuple[list[int], list[int]]:
    """Count the memory passes of the kernels into which TorchScript fuses DAC's Snake in training.

    The result is the number of passes of each forward kernel, and that of each backward kernel.
    """
    scripted = dac.nn.layers.snake
    x = torch.ones(_PROBE_SHAPE, requires_grad=True)
    alpha = torch.ones(1, _PROBE_SHAPE[1], 1, requires_grad=True)
    with _fusing_on_the_cpu(scripted):
        for _ in range(_PROFILED_CALLS):
            scripted(x, alpha).backward(x.detach())
        (plan,) = scripted.get_debug_state().execution_plans.values()
        (forward_state,) = plan.code.differentiable_op_executor_states()
        (backward_state,) = plan.code.grad_executor_states()
        forward = _fused_passes(next(iter(forward_state.execution_plans.values())).graph)
        backward = _fused_passes(next(iter(backward_state.execution_plans.values())).graph)
        output = scripted(x, alpha)
        with _UnfusedPasses(backward):
            torch.autograd.grad(output, (x, alpha), x.detach())
    return forward, backward


@contextmanager
def _fusing_on_the_cpu(scripted: torch.jit.ScriptFunction) -> Iterator[None]:
    """Within this context, TorchScript fuses the same operators on a CPU as it would on a GPU."""
    could_fuse = torch._C._jit_can_fuse_on_cpu()
    needed_llvm = torch._C._jit_get_te_must_use_llvm_cpu()  # type: ignore[attr-defined]
    torch._C._jit_override_can_fuse_on_cpu(True)
    torch._C._jit_set_te_must_use_llvm_cpu(False)
    scripted._debug_flush_compilation_cache()  # type: ignore[attr-defined]
    try:
        yield
    finally:
        scripted._debug_flush_compilation_cache()  # type: ignore[attr-defined]
        torch._C._jit_override_can_fuse_on_cpu(could_fuse)
        torch._C._jit_set_te_must_use_llvm_cpu(needed_llvm)


class _UnfusedPasses(TorchDispatchMode):
    """A dispatch mode that counts the operators which TorchScript leaves out of its fused kernels.

    For each, it appends to `passes` the number of full-size tensors that it reads or writes.
    """

    def __init__(self, passes: list[int]):
        super().__init__()
        self.passes = passes

    def __torch_dispatch__(
        self,
        operator: OpOverload,
        types: object,
        args: Sequence[object] = (),
        kwargs: dict[str, object] | None = None,
    ) -> object:
        result = operator(*args, **kwargs or {})
        tensors = [value for value in (*args, result) if isinstance(value, Tensor)]
        passes = sum(list(tensor.shape) == _PROBE_SHAPE for tensor in tensors)
        if passes and not operator.is_view and "empty" not in str(operator):
            self.passes.append(passes)
        return result


def _fused_passes(graph: torch.Graph) -> list[int]:
    """Return how many full-size tensors each fused kernel of `graph` reads or writes."""
    passes = []
    for group in graph.findAllNodes("prim::TensorExprGroup"):  # type: ignore[attr-defined]
        values = [*group.g("Subgraph").inputs(), *group.outputs()]
        passes.append(sum(value.type().sizes() == _PROBE_SHAPE for value in values))
    return passes
