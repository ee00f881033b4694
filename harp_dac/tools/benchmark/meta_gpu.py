"""This module makes torch take the same path on meta tensors as it takes on a GPU's."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from unittest import mock

import torch
from torch import Tensor
from torch._prims_common import suggest_memory_format
from torch.overrides import TorchFunctionMode

_CONVOLUTIONS = (torch.conv1d, torch.conv2d, torch.conv_transpose1d, torch.conv_transpose2d)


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
