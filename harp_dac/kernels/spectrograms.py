"""Compute audiotools' spectrograms for DAC's losses, at less cost."""

import functools
from collections.abc import Mapping
from typing import Any

import torch
from audiotools import AudioSignal
from torch import Tensor, nn
from torch.autograd.function import FunctionCtx


class LossSignal(AudioSignal):
    """An `AudioSignal` that gives DAC's losses the same mel spectrograms, only faster.

    It keeps its mel filters on the device. audiotools 0.7.2 copies them from the host at every
    call, which waits for the GPU. On a CPU it also uses an STFT with a faster backward pass.
    """

    def mel_spectrogram(
        self, n_mels: int = 80, mel_fmin: float = 0.0, mel_fmax: float | None = None, **stft: Any
    ) -> Tensor:
        """Return audiotools' mel spectrogram of magnitudes [batch, channels, n_mels, frames].

        `mel_fmin` and `mel_fmax` are in Hz, and the latter defaults to the Nyquist frequency.
        `stft` holds the arguments of `AudioSignal.stft`.
        """
        if self._suits_fast_stft(stft):
            window_type = stft["window_type"] or self.stft_params.window_type
            window = self.get_window(window_type, stft["window_length"], self.device)
            magnitudes = stft_magnitudes(self.audio_data, window, stft["hop_length"])
        else:
            magnitudes = self.stft(**stft).abs().transpose(2, 3)
        n_fft = 2 * (magnitudes.shape[3] - 1)
        filters = _mel_filters(self.sample_rate, n_fft, n_mels, mel_fmin, mel_fmax, self.device)
        return (magnitudes @ filters.T).transpose(2, 3)

    def stft(self, *args: object, **kwargs: object) -> Tensor:
        """Return the complex STFT [batch, channels, frequencies, frames] of `AudioSignal.stft`."""
        self._stft_data = None  # Otherwise audiotools warns whenever the window changes.
        return super().stft(*args, **kwargs)

    def _suits_fast_stft(self, stft: Mapping[str, object]) -> bool:
        """Return whether the audio is on a CPU, and `stft` is as DAC's mel loss passes it."""
        if stft.keys() != {"window_length", "hop_length", "window_type"}:
            return False
        hop = stft["hop_length"]
        if not (isinstance(hop, int) and hop > 0 and stft["window_length"] == 4 * hop):
            return False
        return self.audio_data.is_cpu and not self.stft_params.match_stride


@functools.cache
def _mel_filters(
    rate: int, n_fft: int, n_mels: int, low: float, high: float | None, device: torch.device
) -> Tensor:
    return torch.from_numpy(AudioSignal.get_mel_filters(rate, n_fft, n_mels, low, high)).to(device)


def stft_magnitudes(audio: Tensor, window: Tensor, hop: int) -> Tensor:
    """Return what `torch.stft(...).abs()` gives, but as [batch, channels, frames, frequencies].

    `audio` is [batch, channels, samples]. The length of `window` must be even, and a multiple of
    `hop`, which is in samples.
    """
    padded = nn.functional.pad(audio, (len(window) // 2,) * 2, "reflect")
    return _Magnitudes.apply(padded, window.to(audio.dtype), hop)


class _Context(FunctionCtx):
    """What the forward pass keeps for the backward pass, declared for the type checker."""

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
