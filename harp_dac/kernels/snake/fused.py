"""Run Snake as one GPU kernel for the forward pass, and one for the backward pass.

The kernels also add the bias and the residual that precede the activation. They are registered as
torch operators. So profilers and the benchmark's counter see them as they see torch's own, and meta
tensors can follow the GPU's path.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from harp_dac.kernels.autograd import Context, is_gradient_wanted

TILE_NUMBERS = 2048
TILE_CHANNELS = 32  # at most. It divides all of DAC's widths.
WARPS = 8


class Activated(NamedTuple):
    """The results of `fused_snake`, each of the shape of its input."""

    out: Tensor
    total: Tensor | None  # x + bias + residual, if it was asked for or there is a residual


def fused_snake(
    x: Tensor,
    alpha: Tensor,
    bias: Tensor | None = None,
    residual: Tensor | None = None,
    keep_total: bool = False,
    dtype: torch.dtype | None = None,
) -> Activated:
    """Compute Snake of `x + bias + residual` in one GPU kernel, with float32 arithmetic.

    Call this only if `choice.can_fuse(x)` is true, since it has no fallback.

    Args:
        x: [..., channels]. It is copied unless it is contiguous.
        alpha: [channels].
        bias: [channels].
        residual: of the shape of `x`.
        keep_total: whether to return the sum as well, for a residual connection that starts here.
        dtype: the dtype of the activation. The default is that of `x`.

    Returns:
        The activation, and the sum if `keep_total` is set or there is a `residual`.

    Raises:
        ValueError: if the shapes do not fit.
    """
    # A kernel would read past the end of a tensor that is too small.
    for tensor, shape in [(alpha, x.shape[-1:]), (bias, x.shape[-1:]), (residual, x.shape)]:
        if tensor is not None and tensor.shape != shape:
            raise ValueError(f"Snake needs the shape {list(shape)}, but got {list(tensor.shape)}")
    if residual is not None:
        keep_total = True  # the backward pass then needs one saved tensor and not two
    inputs = (None if t is None else t.contiguous() for t in (x, alpha, bias, residual))
    return Activated(*_FusedSnake.apply(*inputs, keep_total, dtype or x.dtype))


def tile_shape(channels: int) -> tuple[int, int]:
    """Return the shape of the tile of a signal [rows, channels] that one Triton program handles.

    Both of its sides are powers of two.
    """
    tile_channels = min(TILE_CHANNELS, 2 ** math.ceil(math.log2(channels)))
    return TILE_NUMBERS // tile_channels, tile_channels


class _FusedSnake(torch.autograd.Function):
    """Snake as one Triton kernel each way. A bias and a residual can be added to its input."""

    @staticmethod
    def forward(
        ctx: Context,
        x: Tensor,
        alpha: Tensor,
        bias: Tensor | None,
        residual: Tensor | None,
        keep_total: bool,
        dtype: torch.dtype,
    ) -> tuple[Tensor, Tensor | None]:
        out = torch.empty_like(x, dtype=dtype)
        total = None
        if keep_total:
            total_dtype = x.dtype if residual is None else torch.result_type(x, residual)
            total = torch.empty_like(x, dtype=total_dtype)
            ctx.save_for_backward(total, alpha)
        else:
            ctx.save_for_backward(x, alpha, bias)
        ctx.set_materialize_grads(False)
        torch.ops.harp_dac.snake(x, alpha, bias, residual, out=out, total=total)
        return out, total

    @staticmethod
    @once_differentiable
    def backward(
        ctx: Context, of_out: Tensor | None, of_total: Tensor | None
    ) -> tuple[Tensor | None, ...]:
        x, alpha, *saved_bias = ctx.saved_tensors
        bias = saved_bias[0] if saved_bias else None
        of_out = torch.zeros_like(x) if of_out is None else of_out.contiguous()
        if of_total is not None:
            of_total = of_total.contiguous()
        wants_sums = is_gradient_wanted(ctx, 1) or is_gradient_wanted(ctx, 2)
        of_x, sums = fused_gradients(x, alpha, bias, of_out, of_total, wants_sums)

        of_alpha, of_bias = (None, None) if sums is None else sums
        gradients = (of_x, of_alpha, of_bias, of_x, None, None)
        pairs = zip(gradients, ctx.needs_input_grad, strict=True)
        return tuple(gradient if is_needed else None for gradient, is_needed in pairs)


def fused_gradients(
    x: Tensor,
    alpha: Tensor,
    bias: Tensor | None,
    of_out: Tensor,
    of_total: Tensor | None,
    wants_sums: bool,
) -> tuple[Tensor, Tensor | None]:
    """Compute the gradients of Snake of `x + bias`, with the backward GPU kernel.

    Args:
        x: [..., channels]. It and the gradients must be contiguous.
        alpha: [channels].
        bias: [channels].
        of_out: the gradient of Snake of `x + bias`.
        of_total: the gradient that reaches `x + bias` by a residual connection.
        wants_sums: whether to compute the gradients of `alpha` and `bias`.

    Returns:
        The gradient of `x`, and those of `alpha` and `bias` as [2, channels] or None.
    """
    channels = len(alpha)
    of_x = torch.empty_like(x)
    sums = None
    if wants_sums:
        rows_of_tiles = math.ceil(x.numel() // channels / tile_shape(channels)[0])
        sums = x.new_empty(rows_of_tiles, 2, channels, dtype=torch.float32)
    torch.ops.harp_dac.snake_backward(x, alpha, bias, of_out, of_total, of_x=of_x, sums=sums)
    return of_x, None if sums is None else sums.sum(0)


def _launch(name: str, x: Tensor, *others: Tensor | None) -> None:
    """Run the Triton kernel `name` on the tiles of `x` [..., channels]."""
    # Triton is slow to import, and may be missing.
    from harp_dac.kernels.snake import triton_kernels

    channels = x.shape[-1]
    rows = x.numel() // channels
    tile_rows, tile_channels = tile_shape(channels)
    programs = math.ceil(rows / tile_rows) * math.ceil(channels / tile_channels)
    kernel = getattr(triton_kernels, name)[(programs,)]
    with torch.cuda.device_of(x):  # Triton launches on the current device, whatever its inputs'
        kernel(x, *others, rows, channels, tile_rows, tile_channels, num_warps=WARPS)


def _launch_forward(*inputs: Tensor, out: Tensor, total: Tensor | None) -> None:
    _launch("forward", *inputs, out, total)


def _launch_backward(*inputs: Tensor, of_x: Tensor, sums: Tensor | None) -> None:
    _launch("backward", *inputs, of_x, sums)


def _launch_nothing(*inputs: Tensor, **outputs: Tensor) -> None:
    """Do nothing, since meta tensors hold no values."""


_operators = torch.library.Library("harp_dac", "FRAGMENT")
_operators.define(
    "snake(Tensor x, Tensor alpha, Tensor? bias, Tensor? residual, "
    "*, Tensor(a!) out, Tensor(b!)? total) -> ()"
)
_operators.define(
    "snake_backward(Tensor x, Tensor alpha, Tensor? bias, Tensor of_out, Tensor? of_total, "
    "*, Tensor(a!) of_x, Tensor(b!)? sums) -> ()"
)
_operators.impl("snake", _launch_forward, "CompositeExplicitAutograd")
_operators.impl("snake_backward", _launch_backward, "CompositeExplicitAutograd")
_operators.impl("snake", _launch_nothing, "Meta")
_operators.impl("snake_backward", _launch_nothing, "Meta")
