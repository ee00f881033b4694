"""Multiply by a fixed matrix, which is nearly all the work of coding."""

import functools

import torch
from torch import Tensor, nn

_TYPICAL_ROWS = 256


class Product:
    """The function `x @ weight.T + bias`, for a `weight` [outputs, inputs] that never changes.

    A CPU computes it with oneDNN. Torch's usual library, MKL, leaves AVX-512 unused on AMD's CPUs,
    and rearranges the weight at every call.
    """

    def __init__(self, weight: Tensor, bias: Tensor | None = None):
        self._weight = weight
        self._bias = bias
        is_float32_on_a_cpu = weight.is_cpu and weight.dtype == torch.float32
        self._uses_onednn = is_float32_on_a_cpu and torch.backends.mkldnn.is_available()

    @functools.cached_property
    def _packed(self) -> Tensor:
        return torch.ops.mkldnn._reorder_linear_weight(self._weight.contiguous(), _TYPICAL_ROWS)

    def __call__(self, x: Tensor) -> Tensor:
        if not self._uses_onednn:
            return nn.functional.linear(x, self._weight, self._bias)
        return torch.ops.mkldnn._linear_pointwise(x, self._packed, self._bias, "none", [], "")
