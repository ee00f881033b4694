"""What a GPU pays for a step, counted on meta tensors.

An operation is one call of a torch operator that touches memory. It reads each input once and
writes each output once, and nothing is taken to stay in a cache.
"""

from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any
from unittest import mock

import torch
from torch import Tensor
from torch._prims_common import suggest_memory_format
from torch.optim.optimizer import register_optimizer_step_pre_hook
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

_FREE = ("empty", "new_empty", "_unsafe_view", "lift_fresh", "promote_types")
_READS_NOTHING = ("zeros_like", "ones_like", "full_like", "new_zeros", "new_ones", "new_full")
_OVERWRITES = ("copy_", "fill_", "zero_", "_foreach_copy_", "_foreach_zero_")
_READS_PART = ("index", "index_select", "embedding")
_GIVES_THE_HOST_A_VALUE = ("_local_scalar_dense", "nonzero", "equal", "masked_select")


@dataclass
class Traffic:
    operations: Counter[str] = field(default_factory=Counter)  # by operator
    bytes: Counter[str] = field(default_factory=Counter)
    conversion_bytes: int = 0  # if cuDNN converts whatever has not its channels innermost
    copies: int = 0  # from the host to the device
    copied_bytes: int = 0
    summed_bytes: int = 0  # the gradients, which several processes would all-reduce
    waits: int = 0  # of the host for the device

    def add(self, name: str, size: int) -> None:
        self.operations[name] += 1
        self.bytes[name] += size


@contextmanager
def counting(traffic: Traffic) -> Iterator[None]:
    """Within, torch's optimisers and convolutions treat meta tensors as they do a GPU's."""

    def note_gradients(optimizer: torch.optim.Optimizer, *_: Any) -> None:
        gradients = (p.grad for group in optimizer.param_groups for p in group["params"])
        traffic.summed_bytes += sum(g.nbytes for g in gradients if g is not None)

    with (
        mock.patch("torch.optim.optimizer._get_foreach_kernels_supported_devices", _meta),
        mock.patch("torch.utils._foreach_utils._get_foreach_kernels_supported_devices", _meta),
        mock.patch("torch.optim.optimizer._get_fused_kernels_supported_devices", _meta),
        register_optimizer_step_pre_hook(note_gradients),
        _Literals(traffic),
        _Operators(traffic),
    ):
        yield


def _meta() -> list[str]:
    return ["meta"]


class _Literals(TorchFunctionMode):
    """`torch.tensor(..., device=...)` copies from the host, and no operator shows it."""

    def __init__(self, traffic: Traffic):
        super().__init__()
        self.traffic = traffic

    def __torch_function__(self, function: Any, _: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = function(*args, **kwargs or {})
        if function in (torch.tensor, Tensor.new_tensor) and result.is_meta:
            _copy_to_device(self.traffic, result, non_blocking=False)
        return result


class _Operators(TorchDispatchMode):
    def __init__(self, traffic: Traffic):
        super().__init__()
        self.traffic = traffic

    def __torch_dispatch__(self, operator: Any, _: Any, args: Any = (), kwargs: Any = None) -> Any:
        name, kwargs, traffic = operator.overloadpacket.__name__, kwargs or {}, self.traffic
        inputs = _on_device((args, kwargs))
        if inputs and name in _GIVES_THE_HOST_A_VALUE:
            traffic.waits += 1
            if name == "_local_scalar_dense":
                return 1
        if name == "_weight_norm_interface_backward":  # torch 2.9 lacks it for meta tensors
            result: Any = torch.empty_like(args[1]), torch.empty_like(args[2])
        else:
            result = operator(*args, **kwargs)
        if name.startswith("convolution"):
            result = _as_cudnn_lays_out(name, args, result)
            inputs = inputs[:3]
            traffic.conversion_bytes += sum(map(_conversion, [*inputs, *_on_device(result)]))
        outputs = _on_device(result)

        is_view = operator.is_view or torch.Tag.inplace_view in operator.tags
        source = args[name == "copy_"] if name in ("_to_copy", "copy_") else None
        if source is not None and source.is_cpu and outputs:
            _copy_to_device(traffic, source, kwargs.get("non_blocking") or any(args[2:]))
        elif (inputs or outputs) and not (is_view or name.startswith(_FREE)):
            traffic.add(name, _moved(operator, args, kwargs, inputs, outputs))
        return result


def _moved(operator: Any, args: Any, kwargs: Any, inputs: list, outputs: list) -> int:
    name = operator.overloadpacket.__name__
    given = dict(zip((a.name for a in operator._schema.arguments), args, strict=False)) | kwargs
    changed = [a for a in operator._schema.arguments if a.alias_info and a.alias_info.is_write]
    written = _on_device([given.get(argument.name) for argument in changed]) or outputs
    unread = _on_device([given.get(a.name) for a in changed if a.is_out or name in _OVERWRITES])
    if name in _READS_NOTHING:
        inputs = []
    elif name in _READS_PART:
        inputs = [*outputs, *inputs[1:]]
    read = {id(tensor): tensor for tensor in inputs}
    return sum(map(_size, [*read.values(), *written])) - sum(map(_size, unread))


def _as_cudnn_lays_out(name: str, args: Any, result: Any) -> Any:
    """Its results have their channels innermost if its input or weight has."""
    x, weight = args[:2] if name == "convolution" else args[1:3]
    innermost = torch.channels_last in map(suggest_memory_format, (x, weight))

    def laid_out(tensor: Tensor | None) -> Tensor | None:
        if tensor is None or tensor.dim() != 4:
            return tensor
        layout = torch.channels_last if innermost else torch.contiguous_format
        return torch.empty_like(tensor, memory_format=layout)

    return laid_out(result) if name == "convolution" else tuple(map(laid_out, result))


def _conversion(tensor: Tensor) -> int:
    return 0 if tensor.dim() < 3 or tensor.movedim(1, -1).is_contiguous() else 2 * _size(tensor)


def _copy_to_device(traffic: Traffic, tensor: Tensor, non_blocking: bool) -> None:
    traffic.copies += 1
    traffic.copied_bytes += tensor.nbytes
    traffic.waits += not non_blocking


def _on_device(tree: Any) -> list[Tensor]:
    return [leaf for leaf in tree_leaves(tree) if isinstance(leaf, Tensor) and leaf.is_meta]


def _size(tensor: Tensor) -> int:
    """Without the repeats of a broadcast, or of overlapping windows."""
    sides = zip(tensor.shape, tensor.stride(), strict=True)
    span = 1 + sum((size - 1) * stride for size, stride in sides)
    return min(span, tensor.numel()) * tensor.element_size() if tensor.numel() else 0
