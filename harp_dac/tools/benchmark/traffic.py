"""Count the memory traffic, FLOPs and waits that torch code would cost on a GPU.

The code can run on meta tensors, so no GPU is needed. `meta_as_gpu` gives those tensors a GPU's
optimiser kernels and autocast, and `laid_out_by_cudnn` gives them cuDNN's memory layouts.

An *operation* is one call of a torch operator that touches memory. It reads each input once and
writes each output once, and nothing is taken to stay in a cache.
"""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any
from unittest import mock

import torch
from torch import Tensor
from torch._ops import OpOverload
from torch._prims_common import suggest_memory_format
from torch.optim.optimizer import register_optimizer_step_pre_hook
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map_only
from torch.utils.flop_counter import flop_registry

_FREE = ("empty", "new_empty", "_unsafe_view", "lift_fresh", "promote_types")
_READS_NOTHING = ("zeros_like", "ones_like", "full_like", "new_zeros", "new_ones", "new_full")
_OVERWRITES = ("copy_", "fill_", "zero_", "_foreach_copy_", "_foreach_zero_")
_READS_PART = ("index", "index_select", "embedding")
_GIVES_THE_HOST_A_VALUE = ("_local_scalar_dense", "nonzero", "equal", "masked_select")

# An operator's arguments, by their names in its schema. They can be of any type.
_Arguments = dict[str, Any]

_CONVOLUTIONS = (torch.conv1d, torch.conv2d, torch.conv_transpose1d, torch.conv_transpose2d)


@dataclass
class Traffic:
    """The cost of some torch code on a GPU, as `counting` adds it up.

    Attributes:
        operations: the number of operations, by operator.
        bytes: the bytes read from and written to the device's memory, by operator.
        conversion_bytes: the further bytes that cuDNN would move, if it converted every tensor
            of a convolution that does not have its channels innermost.
        copies: the number of copies from the host to the device.
        copied_bytes: their total size.
        summed_bytes: the size of the gradients, which several processes would all-reduce.
        waits: the number of times that the host waits for the device.
        flops: the floating-point operations of convolutions and matrix products.
    """

    operations: Counter[str] = field(default_factory=Counter)
    bytes: Counter[str] = field(default_factory=Counter)
    conversion_bytes: int = 0
    copies: int = 0
    copied_bytes: int = 0
    summed_bytes: int = 0
    waits: int = 0
    flops: int = 0

    def add(self, name: str, size: int) -> None:
        """Count one operation of the operator `name`, which moves `size` bytes."""
        self.operations[name] += 1
        self.bytes[name] += size


@contextmanager
def counting(traffic: Traffic) -> Iterator[None]:
    """Within this context, add to `traffic` the cost of every operation on GPU or meta tensors.

    Meta tensors take a GPU's path through the optimisers, convolutions and autocast.
    """

    def note_gradients(optimizer: torch.optim.Optimizer, *_: object) -> None:
        gradients = (p.grad for group in optimizer.param_groups for p in group["params"])
        traffic.summed_bytes += sum(g.nbytes for g in gradients if g is not None)

    with (
        meta_as_gpu(),
        register_optimizer_step_pre_hook(note_gradients),
        _LiteralCounter(traffic),
        _OperatorCounter(traffic),
    ):
        yield


class _LiteralCounter(TorchFunctionMode):
    """Counts `torch.tensor(..., device=...)`, whose copy from the host may show as no operator."""

    def __init__(self, traffic: Traffic):
        super().__init__()
        self.traffic = traffic

    def __torch_function__(
        self,
        function: Callable[..., object],
        types: object,
        args: Sequence[object] = (),
        kwargs: dict[str, object] | None = None,
    ) -> object:
        copies = self.traffic.copies
        result = function(*args, **kwargs or {})
        if function in (torch.tensor, Tensor.new_tensor) and self.traffic.copies == copies:
            for tensor in _on_device(result):
                _count_upload(self.traffic, tensor, non_blocking=False)
        return result


class _OperatorCounter(TorchDispatchMode):
    """While it is active, every call of a torch operator is added to `traffic`."""

    def __init__(self, traffic: Traffic):
        super().__init__()
        self.traffic = traffic

    def __torch_dispatch__(
        self,
        operator: OpOverload,
        types: object,
        args: Sequence[object] = (),
        kwargs: dict[str, object] | None = None,
    ) -> object:
        kwargs = kwargs or {}
        # In inference mode, torch has not yet split composite operators into those that run.
        if operator.has_kernel_for_dispatch_key(torch.DispatchKey.CompositeImplicitAutograd):
            with self:
                return operator.decompose(*args, **kwargs)

        name = operator.overloadpacket.__name__
        names = (argument.name for argument in operator._schema.arguments)
        given: _Arguments = dict(zip(names, args, strict=False)) | kwargs
        inputs = _on_device(given)
        result = _made_up_result(name, given) if any(t.is_meta for t in inputs) else None
        if result is None:
            result = operator(*args, **kwargs)
        outputs = _on_device(result)

        is_view = operator.is_view or torch.Tag.inplace_view in operator.tags
        if not (inputs or outputs) or is_view or name.startswith(_FREE):
            return result
        if formula := flop_registry.get(operator.overloadpacket):
            self.traffic.flops += formula(*args, **kwargs, out_val=result)
        if name in ("convolution", "convolution_backward"):
            return self._count_convolution(name, given, result)
        self._count_other(operator, given, outputs)
        return result

    def _count_convolution(self, name: str, given: _Arguments, result: object) -> object:
        """Count a convolution as cuDNN runs it, and return `result` in cuDNN's layout."""
        x = given["input"]
        weight = given["weight"]
        result = tree_map_only(Tensor, lambda own: laid_out_by_cudnn(own, x, weight), result)
        tensors = _on_device([given.get("grad_output"), x, weight, result])
        self.traffic.add(name, sum(map(_size, tensors)))
        self.traffic.conversion_bytes += sum(map(_conversion_size, tensors))
        # torch adds the bias, and sums its gradient, in kernels of its own.
        if name == "convolution" and given["bias"] is not None:
            self.traffic.add("bias", 2 * _size(tensors[-1]))
        elif name == "convolution_backward" and given["output_mask"][2]:
            self.traffic.add("bias_backward", _size(given["grad_output"]))
        return result

    def _count_other(self, operator: OpOverload, given: _Arguments, outputs: list[Tensor]) -> None:
        name = operator.overloadpacket.__name__
        if name in ("_to_copy", "copy_"):
            source = given["src" if name == "copy_" else "self"]
            if source.is_cpu:
                _count_upload(self.traffic, source, given.get("non_blocking", False))
                return
            if not outputs:  # it goes to the host
                self.traffic.waits += 1
        elif name in _GIVES_THE_HOST_A_VALUE:
            self.traffic.waits += 1
        if name != "_local_scalar_dense":
            self.traffic.add(name, _moved_bytes(operator, given, outputs))


def _made_up_result(name: str, given: _Arguments) -> object:
    """Return a result for an operator that meta tensors cannot run, and None for any other."""
    if name == "_local_scalar_dense":
        return 1
    if name == "_to_copy" and given.get("device") == torch.device("cpu"):
        return torch.zeros(given["self"].shape, dtype=given["self"].dtype, device="cpu")
    if name == "_weight_norm_interface_backward":  # torch 2.9 lacks it
        return torch.empty_like(given["saved_v"]), torch.empty_like(given["saved_g"])
    return None


def _moved_bytes(operator: OpOverload, given: _Arguments, outputs: list[Tensor]) -> int:
    """Return the bytes that one call reads and writes."""
    name = operator.overloadpacket.__name__
    read = []
    written = []
    for argument in operator._schema.arguments:
        tensors = _on_device(given.get(argument.name))
        is_written = argument.alias_info is not None and argument.alias_info.is_write
        if is_written:
            written += tensors
        if not (is_written and (argument.is_out or name in _OVERWRITES)):
            read += tensors
    if name in _READS_NOTHING:
        read = []
    elif name in _READS_PART:  # of the first input, it reads only as much as it writes
        read = [*outputs, *read[1:]]
    distinct = {id(tensor): tensor for tensor in read}.values()
    return sum(map(_size, [*distinct, *(written or outputs)]))


def _conversion_size(tensor: Tensor) -> int:
    """Return the bytes read and written to make `tensor` channels-last, or 0 if none are needed."""
    return 0 if tensor.dim() < 3 or tensor.movedim(1, -1).is_contiguous() else 2 * _size(tensor)


def _count_upload(traffic: Traffic, tensor: Tensor, non_blocking: bool) -> None:
    traffic.copies += 1
    traffic.copied_bytes += tensor.nbytes
    if not non_blocking:
        traffic.waits += 1


def _on_device(tree: object) -> list[Tensor]:
    return [leaf for leaf in tree_leaves(tree) if isinstance(leaf, Tensor) and not leaf.is_cpu]


def _size(tensor: Tensor) -> int:
    """Return the bytes of `tensor`, without the repeats of a broadcast or overlapping windows."""
    if not tensor.numel():
        return 0
    sides = zip(tensor.shape, tensor.stride(), strict=True)
    span = 1 + sum((size - 1) * stride for size, stride in sides)
    return min(span, tensor.numel()) * tensor.element_size()


@contextmanager
def meta_as_gpu() -> Iterator[None]:
    """Within this context, meta tensors get a GPU's optimiser kernels and its autocast."""
    real_autocast = torch.autocast

    def devices() -> list[str]:
        return ["meta", "cuda"]

    def autocast(
        device_type: str, dtype: torch.dtype | None = None, enabled: bool = True
    ) -> torch.autocast:
        # The meta device has no autocast, so the CPU's holds the setting for `_Autocast`.
        return real_autocast("cpu" if device_type == "meta" else device_type, dtype, enabled)

    with (
        mock.patch("torch.optim.optimizer._get_foreach_kernels_supported_devices", devices),
        mock.patch("torch.utils._foreach_utils._get_foreach_kernels_supported_devices", devices),
        mock.patch("torch.optim.optimizer._get_fused_kernels_supported_devices", devices),
        mock.patch("torch.amp.is_autocast_available", return_value=True),
        mock.patch("torch.autocast", autocast),
        _Autocast(),
    ):
        yield


def laid_out_by_cudnn(result: Tensor, x: Tensor, weight: Tensor) -> Tensor:
    """Return a convolution's meta `result` in the memory layout that cuDNN would give it.

    That is channels-last if the input `x` or the `weight` is, and otherwise contiguous. A result
    that is not a 4-D meta tensor is returned as it is.
    """
    if result.dim() != 4 or not result.is_meta:
        return result
    is_innermost = torch.channels_last in map(suggest_memory_format, (x, weight))
    layout = torch.channels_last if is_innermost else torch.contiguous_format
    return torch.empty_like(result, memory_format=layout)


class _Autocast(TorchFunctionMode):
    """A stand-in for autocast on meta tensors, which casts the inputs of convolutions.

    Real autocast changes no other operator in our networks.
    """

    def __torch_function__(
        self,
        function: Callable[..., object],
        types: object,
        args: Sequence[object] = (),
        kwargs: dict[str, object] | None = None,
    ) -> object:
        if function in _CONVOLUTIONS and torch.is_autocast_enabled("cpu"):
            dtype = torch.get_autocast_dtype("cpu")
            args = [x.to(dtype) if isinstance(x, Tensor) and x.is_meta else x for x in args]
        return function(*args, **kwargs or {})
