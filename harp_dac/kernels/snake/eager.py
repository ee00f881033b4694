"""Snake in torch's own operators, for CPUs and wherever the fused kernel fails."""

import math

import torch
from torch import Tensor

from harp_dac.kernels.autograd import Context

_ROW = 512  # numbers in a row, so that narrow layers still fill the vector units
_CPU_BLOCK = 2**17  # numbers for each thread, so that a chain of operations stays in its cache


def eager_snake(x: Tensor, alpha: Tensor) -> Tensor:
    """Return Snake of `x` [..., channels] for `alpha` [channels], in the wider of their dtypes."""
    channels = x.shape[-1]
    most_frames = 2 ** max(0, (_ROW // channels).bit_length() - 1)
    frames = math.gcd(x.numel() // channels, most_frames)  # that share a row
    return _EagerSnake.apply(x.reshape(-1, frames * channels), alpha.repeat(frames)).view(x.shape)


class _EagerSnake(torch.autograd.Function):
    """Snake of `x` [rows, columns], with an `alpha` for each column."""

    @staticmethod
    def forward(ctx: Context, x: Tensor, alpha: Tensor) -> Tensor:
        ctx.save_for_backward(x, alpha)
        x = x.detach()
        alpha = alpha.detach()
        result = torch.empty_like(x, dtype=torch.result_type(x, alpha))
        inverse = (alpha + 1e-9).reciprocal()
        for blocks in _blocks(x, result):
            _value(alpha, inverse, *blocks)
        return result

    @staticmethod
    def backward(ctx: Context, *gradients: Tensor) -> tuple[Tensor, Tensor]:
        x, alpha = (tensor.detach() for tensor in ctx.saved_tensors)
        (of_result,) = gradients
        of_x = torch.empty_like(x, dtype=of_result.dtype)
        of_alpha = torch.zeros_like(alpha)
        inverse = (alpha + 1e-9).reciprocal()
        for blocks in _blocks(x, of_result.contiguous(), of_x):
            of_alpha += _gradients(alpha, inverse, *blocks)
        return of_x, of_alpha


def value_and_gradients(
    x: Tensor, alpha: Tensor, gradient: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Return Snake of `x` [rows, columns], and the gradients of `x` and `alpha`.

    It needs no autograd, so the fused kernel can be compared with it in inference mode too.
    """
    value = torch.empty_like(x)
    of_x = torch.empty_like(x)
    inverse = (alpha + 1e-9).reciprocal()
    _value(alpha, inverse, x, value)
    return value, of_x, _gradients(alpha, inverse, x, gradient, of_x)


def _value(alpha: Tensor, inverse: Tensor, x: Tensor, out: Tensor) -> None:
    torch.addcmul(x, (x * alpha).sin_().square_(), inverse, out=out)


def _gradients(alpha: Tensor, inverse: Tensor, x: Tensor, gradient: Tensor, out: Tensor) -> Tensor:
    """Write the gradient of x to `out`, and return that of alpha."""
    angle = x * alpha
    sine = angle.sin()
    scaled = sine * gradient
    slope = angle.cos_().mul_(scaled)  # gradient * sin(2 alpha x) / 2
    torch.addcmul(gradient, slope, 2 * alpha * inverse, out=out)
    return slope.mul_(x).addcmul_(sine.mul_(scaled), inverse, value=-0.5).sum(0) * (2 * inverse)


def _blocks(*tensors: Tensor) -> list[tuple[Tensor, ...]]:
    """Split tensors of one shape into runs of rows that fit a CPU's cache."""
    if not tensors[0].is_cpu:
        return [tensors]
    rows = max(1, _CPU_BLOCK * torch.get_num_threads() // tensors[0].shape[1])
    return list(zip(*(tensor.split(rows) for tensor in tensors), strict=True))
