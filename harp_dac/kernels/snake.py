"""DAC's Snake activation, x + sin(alpha x)^2 / alpha, saving only its input for backward."""

import functools
import math
from typing import Any

import torch
from torch import Tensor

from harp_dac.kernels.compiling import compiler_failure, run_compiled

_ROW = 512  # numbers in a row, so that narrow layers still fill the vector units
_CPU_BLOCK = 2**17  # numbers a thread, so that a chain of operations stays in its cache
_SUMMED_AT_ONCE = range(64, 8, -1)  # rows. Inductor would unroll fewer, and compile each count.


def lean_snake(x: Tensor, alpha: Tensor, compile: bool = False) -> Tensor:
    """For `x` [B, C, T] and `alpha` [1, C, 1]. Fastest with the channels innermost in memory."""
    batch, channels, length = x.shape
    order = (2, 0, 1) if x.permute(2, 0, 1).is_contiguous() else (0, 2, 1)
    x, alpha = x.permute(order), alpha.flatten()
    rows = _rows_summed_at_once(batch * length) if compile and channels > 1 else None
    if rows and not compiler_failure():
        result = _FusedSnake.apply(x.contiguous().view(rows, -1, channels), alpha)
    else:
        frames = math.gcd(batch * length, 2 ** max(0, (_ROW // channels).bit_length() - 1))
        result = _Snake.apply(x.reshape(-1, frames * channels), alpha.repeat(frames))
    return result.view(x.shape).movedim((0, 1, 2), order)


@functools.cache
def _rows_summed_at_once(count: int) -> int | None:
    """Summed whole, alpha's gradient would get a kernel of its own, and read everything again."""
    return next((rows for rows in _SUMMED_AT_ONCE if count % rows == 0 and count > rows), None)


class _FusedSnake(torch.autograd.Function):
    """For `x` [rows, blocks, channels]."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, alpha: Tensor) -> Tensor:
        ctx.save_for_backward(x, alpha)
        return run_compiled(_fused_value, x.detach(), alpha.detach())

    @staticmethod
    def backward(ctx: Any, *gradients: Any) -> tuple[Tensor, Tensor]:
        tensors = (tensor.detach() for tensor in (*ctx.saved_tensors, gradients[0].contiguous()))
        of_x, of_alpha = run_compiled(_fused_gradients, *tensors)
        return of_x, of_alpha.sum(0)


def _fused_value(x: Tensor, alpha: Tensor) -> Tensor:
    return x + (x * alpha).sin().square() / (alpha + 1e-9)


def _fused_gradients(x: Tensor, alpha: Tensor, gradient: Tensor) -> tuple[Tensor, Tensor]:
    """Of x, and of alpha for each block."""
    angle, inverse = x * alpha, (alpha + 1e-9).reciprocal()
    slope = (2 * angle).sin() * inverse
    of_alpha = gradient * (slope * x - (angle.sin() * inverse).square())
    return (gradient * (1 + slope * alpha)).to(x.dtype), of_alpha.sum(0)


class _Snake(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor, alpha: Tensor) -> Tensor:
        ctx.save_for_backward(x, alpha)
        x, alpha = x.detach(), alpha.detach()
        result = torch.empty_like(x, dtype=torch.result_type(x, alpha))
        inverse = (alpha + 1e-9).reciprocal()
        for blocks in _blocks(x, result):
            _value(alpha, inverse, *blocks)
        return result

    @staticmethod
    def backward(ctx: Any, *gradients: Any) -> tuple[Tensor, Tensor]:
        x, alpha = (tensor.detach() for tensor in ctx.saved_tensors)
        of_x, of_alpha = torch.empty_like(x, dtype=gradients[0].dtype), torch.zeros_like(alpha)
        inverse = (alpha + 1e-9).reciprocal()
        for blocks in _blocks(x, gradients[0].contiguous(), of_x):
            of_alpha += _gradients(alpha, inverse, *blocks)
        return of_x, of_alpha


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


def _blocks(*tensors: Tensor) -> list[tuple[Tensor, ...]]:
    if not tensors[0].is_cpu:
        return [tensors]
    rows = max(1, _CPU_BLOCK * torch.get_num_threads() // tensors[0].shape[1])
    return list(zip(*(tensor.split(rows) for tensor in tensors), strict=True))
