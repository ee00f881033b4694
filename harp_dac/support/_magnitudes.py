"""This module computes STFT magnitudes with a backward pass that is fast on a CPU.

For a narrow model, DAC's seven-scale mel loss costs as much as the networks do. Most of that is
torch's complex `abs`, and the backward pass of `torch.stft`.
"""

import torch
from torch import Tensor, nn
from torch.autograd.function import FunctionCtx


def stft_magnitudes(audio: Tensor, window: Tensor, hop: int) -> Tensor:
    """Return what `torch.stft(...).abs()` gives, with frames before frequencies.

    Args:
        audio: The signals [batch, channels, samples].
        window: The window function [samples]. Its length must be even, and a multiple of `hop`.
        hop: The number of samples between frames.

    Returns:
        The magnitudes [batch, channels, frames, frequencies].
    """
    padded = nn.functional.pad(audio, (len(window) // 2,) * 2, "reflect")
    return _Magnitudes.apply(padded, window.to(audio.dtype), hop)


class _Context(FunctionCtx):
    """This declares, for the type checker, what the forward pass keeps for the backward pass."""

    saved_tensors: tuple[Tensor, ...]
    hop: int
    length: int


class _Magnitudes(torch.autograd.Function):
    """The forward and backward passes of `stft_magnitudes`, on audio that is already padded."""

    @staticmethod
    def forward(ctx: _Context, audio: Tensor, window: Tensor, hop: int) -> Tensor:
        spectrum = torch.fft.rfft(audio.unfold(-1, len(window), hop) * window)
        squares = torch.view_as_real(spectrum).square()
        magnitudes = (squares[..., 0] + squares[..., 1]).sqrt_()
        ctx.save_for_backward(spectrum, magnitudes, window)
        ctx.hop = hop
        ctx.length = audio.shape[-1]
        return magnitudes

    @staticmethod
    def backward(ctx: _Context, *gradients: Tensor) -> tuple[Tensor, None, None]:
        spectrum, magnitudes, window = ctx.saved_tensors
        # As in torch, a bin that is exactly zero passes no gradient.
        scale = gradients[0] / magnitudes.clamp(min=1e-20)
        # The inverse FFT serves as the adjoint. It counts every bin twice except the first and the
        # last, so those are doubled here, and the whole is halved below.
        scale[..., 0] *= 2
        scale[..., -1] *= 2
        frames = torch.fft.irfft(spectrum * scale, norm="forward") * (window / 2)

        # Overlap-add the frames. The nth hop-long parts of all frames lie side by side in the
        # audio, so they are added in one operation.
        n_frames = frames.shape[-2]
        audio_gradient = frames.new_zeros(*frames.shape[:-2], ctx.length)
        for index, part in enumerate(frames.split(ctx.hop, -1)):
            covered = audio_gradient[..., index * ctx.hop :][..., : n_frames * ctx.hop]
            covered.unflatten(-1, (n_frames, ctx.hop)).add_(part)
        return audio_gradient, None, None
