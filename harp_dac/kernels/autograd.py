"""A type for the `ctx` of torch's autograd functions, and tests of the present backward pass."""

from typing import Protocol

import torch
from torch import Tensor


class Context(Protocol):
    """The `ctx` of an autograd function. torch's own type for it lacks most of these."""

    saved_tensors: tuple[Tensor, ...]
    needs_input_grad: tuple[bool, ...]
    next_functions: tuple[tuple[torch.autograd.graph.Node, int], ...]

    def save_for_backward(self, *tensors: Tensor | None) -> None: ...

    def set_materialize_grads(self, value: bool) -> None: ...


def is_gradient_wanted(ctx: Context, index: int) -> bool:
    """Return whether the present backward pass will use the gradient of input `index`.

    `needs_input_grad` alone stays true for a weight in a pass that asks only for the gradient of
    the signal. All the inputs before `index` must be tensors.
    """
    if not ctx.needs_input_grad[index]:
        return False
    try:
        return torch._C._will_engine_execute_node(ctx.next_functions[index][0])
    except RuntimeError:  # it is a leaf that `autograd.grad` was asked for
        return True


def is_in_backward() -> bool:
    """Return whether a backward pass is running, as it is when checkpointing repeats a call."""
    return torch._C._current_graph_task_id() != -1
