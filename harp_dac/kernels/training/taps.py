"""This module computes a convolution along time on a CPU, as one matrix product for each tap.

A *tap* is one position of the kernel. With time outermost in memory, a tap's input and output are
runs of whole rows, so nothing is unfolded and no padding is multiplied. oneDNN's convolutions are
slower, above all for the weights' gradients.
"""

from typing import Protocol

import torch
from torch import Tensor

from harp_dac.kernels.autograd import Context, is_gradient_wanted
from harp_dac.kernels.stock import Geometry


def convolve(x: Tensor, weight: Tensor, bias: Tensor, geometry: Geometry) -> Tensor:
    """Convolve along time, as one matrix product for each kernel position. It is differentiable.

    Args:
        x: [time, batch, inputs].
        weight: [taps, inputs, outputs].
        bias: [outputs].
        geometry: the stride, padding and dilation, and whether the convolution is transposed.

    Returns:
        [time, batch, outputs].
    """
    return _Convolution.apply(x.contiguous(), weight, bias, geometry)


class _Context(Context, Protocol):
    """This declares, for the type checker, what the forward pass keeps for the backward pass."""

    geometry: Geometry


class _Convolution(torch.autograd.Function):
    """The forward and backward passes of `convolve`."""

    @staticmethod
    def forward(
        ctx: _Context, x: Tensor, weight: Tensor, bias: Tensor, geometry: Geometry
    ) -> Tensor:
        ctx.save_for_backward(x, weight)
        ctx.geometry = geometry
        y = bias.expand(geometry.output_length(len(x), len(weight)), x.shape[1], -1).clone()
        for tap, source, target in geometry.pairs(x, y, len(weight)):
            _add_product(target, source, weight[tap])
        return y

    @staticmethod
    def backward(ctx: _Context, *gradients: Tensor) -> tuple[Tensor | None, ...]:
        x, weight = ctx.saved_tensors
        of_y = gradients[0].contiguous()
        of_x = of_weight = of_bias = None
        if is_gradient_wanted(ctx, 0):
            of_x = torch.zeros_like(x)
            for tap, target, source in ctx.geometry.pairs(of_x, of_y, len(weight)):
                _add_product(target, source, weight[tap].T)
        if is_gradient_wanted(ctx, 1):
            pairs = list(ctx.geometry.pairs(x, of_y, len(weight)))
            of_weight = torch.empty_like(weight)
            if len(pairs) < len(weight):  # on a short input, some taps meet only padding
                of_weight.zero_()
            for tap, inputs, outputs in pairs:
                torch.mm(inputs.flatten(0, 1).T, outputs.flatten(0, 1), out=of_weight[tap])
        if is_gradient_wanted(ctx, 2):
            of_bias = of_y.flatten(0, 1).sum(0)
        return of_x, of_weight, of_bias, None


def _add_product(target: Tensor, source: Tensor, matrix: Tensor) -> None:
    rows = source.flatten(0, 1)
    if target.is_contiguous():
        flat = target.view(len(rows), -1)
        torch.addmm(flat, rows, matrix, out=flat)
    else:
        target += (rows @ matrix).view(target.shape)
