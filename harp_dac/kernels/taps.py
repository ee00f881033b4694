"""This module computes a convolution along time on a CPU, as one matrix product for each tap.

A *tap* is one position of the kernel. With time outermost in memory, a tap's input and output are
runs of whole rows, so nothing is unfolded and no padding is multiplied. oneDNN's convolutions are
slower, above all for the weights' gradients.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Protocol

import torch
from torch import Tensor

from harp_dac.kernels._autograd import Context, is_gradient_wanted


@dataclass(frozen=True)
class Geometry:
    """The stride, padding and dilation of a convolution along time, which may be transposed.

    Of its input and output, the *coarse* side has the lower frame rate, and the other is *fine*.
    Through each tap, coarse frame `i` is joined to fine frame
    `i * stride + tap * dilation - padding`.

    Attributes:
        stride: the number of fine frames for each coarse one.
        padding: the number of zeros at each end of the fine side.
        dilation: the distance between taps.
        transposed: whether the input is the coarse side.
    """

    stride: int
    padding: int
    dilation: int
    transposed: bool

    def output_length(self, length: int, taps: int) -> int:
        """Return the number of output frames for `length` input frames and a kernel of `taps`."""
        span = self.dilation * (taps - 1) + 1
        if self.transposed:
            return (length - 1) * self.stride - 2 * self.padding + span
        return (length + 2 * self.padding - span) // self.stride + 1

    def pairs(self, x: Tensor, y: Tensor, taps: int) -> Iterator[tuple[int, Tensor, Tensor]]:
        """Yield each tap with the frames of the input `x` and of the output `y` that it joins.

        Time is the first axis of both, and the frames are views.
        """
        coarse, fine = (x, y) if self.transposed else (y, x)
        for tap in range(taps):
            shift = tap * self.dilation - self.padding
            first = max(0, -(shift // self.stride))
            end = min(len(coarse), (len(fine) - 1 - shift) // self.stride + 1)
            if first < end:
                own = coarse[first:end]
                met = fine[first * self.stride + shift :: self.stride][: end - first]
                yield (tap, own, met) if self.transposed else (tap, met, own)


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
