"""DAC's Snake activation, x + sin(alpha x)^2 / alpha, saving only its input for backward."""

import functools
import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

_ROW = 512  # numbers in a row, so that narrow layers still fill the vector units
_CPU_BLOCK = 2**17  # numbers a thread, so that a chain of operations stays in its cache


def lean_snake(x: Tensor, alpha: Tensor, compile: bool = False) -> Tensor:
    """For `x` [B, C, T] and `alpha` [1, C, 1]. Fastest with the channels innermost in memory."""
    batch, channels, length = x.shape
    order = (2, 0, 1) if x.permute(2, 0, 1).is_contiguous() else (0, 2, 1)
    x = x.permute(order)
    frames = math.gcd(batch * length, 2 ** max(0, (_ROW // channels).bit_length() - 1))
    result = _Snake.apply(x.reshape(-1, frames * channels), alpha.flatten().repeat(frames), compile)
    return result.view(x.shape).movedim((0, 1, 2), order)


class _Snake(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor, alpha: Tensor, compile: bool) -> Tensor:
        ctx.save_for_backward(x, alpha)
        ctx.compile = compile
        x, alpha = x.detach(), alpha.detach()
        result = torch.empty_like(x, dtype=torch.result_type(x, alpha))
        kernel, inverse = _compiled(_value) if compile else _value, (alpha + 1e-9).reciprocal()
        for blocks in _blocks(compile, x, result):
            kernel(alpha, inverse, *blocks)
        return result

    @staticmethod
    def backward(ctx: Any, *gradients: Any) -> tuple[Tensor, Tensor, None]:
        x, alpha = (tensor.detach() for tensor in ctx.saved_tensors)
        of_x, of_alpha = torch.empty_like(x, dtype=gradients[0].dtype), torch.zeros_like(alpha)
        kernel = _compiled(_gradients) if ctx.compile else _gradients
        inverse = (alpha + 1e-9).reciprocal()
        for blocks in _blocks(ctx.compile, x, gradients[0].contiguous(), of_x):
            of_alpha += kernel(alpha, inverse, *blocks)
        return of_x, of_alpha, None


def _value(alpha: Tensor, inverse: Tensor, x: Tensor, out: Tensor) -> None:
    torch.addcmul(x, (x * alpha).sin_().square_(), inverse, out=out)


def _gradients(alpha: Tensor, inverse: Tensor, x: Tensor, gradient: Tensor, out: Tensor) -> Tensor:
    """Write the gradient of x to `out`, and return alpha's."""
    angle = x * alpha
    sine = angle.sin()
    scaled = sine * gradient
    slope = angle.cos_().mul_(scaled)  # gradient * sin(2 alpha x) / 2
    torch.addcmul(gradient, slope, 2 * alpha * inverse, out=out)
    return slope.mul_(x).addcmul_(sine.mul_(scaled), inverse, value=-0.5).sum(0) * (2 * inverse)


def _blocks(compile: bool, *tensors: Tensor) -> list[tuple[Tensor, ...]]:
    if compile or tensors[0].device.type != "cpu":
        return [tensors]
    rows = max(1, _CPU_BLOCK * torch.get_num_threads() // tensors[0].shape[1])
    return list(zip(*(tensor.split(rows) for tensor in tensors), strict=True))


@functools.cache
def _compiled(kernel: Callable) -> Callable:
    return torch.compile(kernel, dynamic=True)
