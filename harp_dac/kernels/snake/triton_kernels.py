"""The Triton kernels of Snake's forward and backward passes, which `fused` launches.

Signals are contiguous [rows, channels], in any floating-point format, and the arithmetic is in
float32. Each program takes one tile. Triton leaves out the code for an argument that is None.
It does not specialise on `rows`, so no batch size or length causes another compilation.
"""

# Triton reads a parameter's annotation as its type in the kernel, so only constants have one.
# mypy: allow-untyped-defs

import triton
import triton.language as tl


@triton.jit
def _tile(rows, channels, TILE_ROWS: tl.constexpr, TILE_CHANNELS: tl.constexpr):
    """Locate this program's tile within a signal [rows, channels].

    Returns:
        The tile's index along the rows, the indices of its channels, its elements' offsets, and
        the mask of those that lie within the signal.
    """
    # Neighbouring programs take neighbouring channels, and so neighbouring memory.
    tiles_across = (channels + TILE_CHANNELS - 1) // TILE_CHANNELS
    tile_row = (tl.program_id(0) // tiles_across).to(tl.int64)
    row = tile_row * TILE_ROWS + tl.arange(0, TILE_ROWS)
    channel = (tl.program_id(0) % tiles_across) * TILE_CHANNELS + tl.arange(0, TILE_CHANNELS)
    offsets = row[:, None] * channels + channel[None, :]
    mask = (row[:, None] < rows) & (channel[None, :] < channels)
    return tile_row, channel, offsets, mask


@triton.jit(do_not_specialize=["rows"])
def forward(
    x_pointer,
    alpha_pointer,
    bias_pointer,
    residual_pointer,
    out_pointer,
    total_pointer,
    rows,
    channels,
    TILE_ROWS: tl.constexpr,
    TILE_CHANNELS: tl.constexpr,
):
    """Write total = x + bias + residual, and out = snake(total)."""
    _, channel, offsets, mask = _tile(rows, channels, TILE_ROWS, TILE_CHANNELS)
    alpha = tl.load(alpha_pointer + channel, channel < channels, 1.0).to(tl.float32)[None, :]
    x = tl.load(x_pointer + offsets, mask, 0.0).to(tl.float32)
    if bias_pointer is not None:
        x += tl.load(bias_pointer + channel, channel < channels, 0.0).to(tl.float32)[None, :]
    if residual_pointer is not None:
        x += tl.load(residual_pointer + offsets, mask, 0.0).to(tl.float32)
    if total_pointer is not None:
        total = x.to(total_pointer.dtype.element_ty)
        tl.store(total_pointer + offsets, total, mask)
        x = total.to(tl.float32)  # the backward pass will see the rounded value too
    sine = tl.sin(alpha * x)
    tl.store(out_pointer + offsets, x + sine * sine * (1 / (alpha + 1e-9)), mask)


@triton.jit(do_not_specialize=["rows"])
def backward(
    x_pointer,
    alpha_pointer,
    bias_pointer,
    of_out_pointer,
    of_total_pointer,
    of_x_pointer,
    sums_pointer,
    rows,
    channels,
    TILE_ROWS: tl.constexpr,
    TILE_CHANNELS: tl.constexpr,
):
    """Write the gradient of x, given those of snake(x + bias) and of x + bias.

    `sums` [rows of tiles, 2, channels] gets each tile's share of the gradients of alpha and the
    bias. Atomic additions would save adding them up afterwards, but would not be repeatable.
    """
    tile_row, channel, offsets, mask = _tile(rows, channels, TILE_ROWS, TILE_CHANNELS)
    alpha = tl.load(alpha_pointer + channel, channel < channels, 1.0).to(tl.float32)[None, :]
    x = tl.load(x_pointer + offsets, mask, 0.0).to(tl.float32)
    if bias_pointer is not None:
        x += tl.load(bias_pointer + channel, channel < channels, 0.0).to(tl.float32)[None, :]
    of_out = tl.load(of_out_pointer + offsets, mask, 0.0).to(tl.float32)

    scaled_sine = tl.sin(alpha * x) * (1 / (alpha + 1e-9))
    slope = 2 * scaled_sine * tl.cos(alpha * x)  # sin(2 alpha x) / alpha
    of_x = of_out * (1 + slope * alpha)
    if of_total_pointer is not None:
        of_x += tl.load(of_total_pointer + offsets, mask, 0.0).to(tl.float32)
    tl.store(of_x_pointer + offsets, of_x, mask)
    if sums_pointer is not None:
        sums = sums_pointer + tile_row * 2 * channels + channel
        of_alpha = of_out * (slope * x - scaled_sine * scaled_sine)
        tl.store(sums, tl.sum(of_alpha, 0), channel < channels)
        tl.store(sums + channels, tl.sum(of_x, 0), channel < channels)
