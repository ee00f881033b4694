"""This module works around faults of argbind and audiotools, and names the versions affected."""

import functools
import inspect
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import argbind
import torch
from argbind.argbind import PARSE_FUNCS
from audiotools import AudioSignal
from torch import Tensor

from harp_dac.support._magnitudes import stft_magnitudes


@contextmanager
def argbind_scope(values: Mapping[str, object], scope: str) -> Iterator[None]:
    """Enter `argbind.scope(values, scope)`, and leave it even after an error.

    argbind 0.3.9 would leave the scope in force.
    """
    entered = argbind.scope(values, scope)
    entered.__enter__()
    try:
        yield
    finally:
        entered.__exit__(None, None, None)


def scoped_arguments(
    values: Mapping[str, object], prefix: str | None, defaults: Mapping[str, object], scope: str
) -> dict[str, object]:
    """Return the arguments that argbind would give to a function, without binding that function.

    argbind 0.3.9 patches a bound class for the whole process, and registers it by its bare name.
    So a stand-in with the same signature is bound, and argbind's registry is left as it was.

    Args:
        values: The values of the config's keys, by name.
        prefix: The prefix of the function's keys, or None if they have none.
        defaults: The default of each of the function's arguments.
        scope: The argbind scope in which it would be called, such as "train", or "" for none.

    Returns:
        The value of each argument in `defaults`.
    """

    def stand_in(**arguments: object) -> dict[str, object]:
        return {**defaults, **arguments}

    name = prefix or "train"
    parameters = [
        inspect.Parameter(argument, inspect.Parameter.KEYWORD_ONLY, default=default)
        for argument, default in defaults.items()
    ]
    stand_in.__qualname__ = name
    stand_in.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    displaced = PARSE_FUNCS.pop(name, None)
    bound = argbind.bind(stand_in, without_prefix=prefix is None)
    del PARSE_FUNCS[name]
    if displaced is not None:
        PARSE_FUNCS[name] = displaced
    with argbind_scope(values, scope):
        return bound()


class LossSignal(AudioSignal):
    """This `AudioSignal` gives DAC's losses the same mel spectrograms, only faster.

    It keeps its mel filters on the device. audiotools 0.7.2 copies them from the host at every
    call, which waits for the GPU. On a CPU it also uses an STFT with a faster backward pass.
    """

    def mel_spectrogram(
        self, n_mels: int = 80, mel_fmin: float = 0.0, mel_fmax: float | None = None, **stft: Any
    ) -> Tensor:
        """Return the mel spectrogram of the STFT's magnitudes, as audiotools does.

        Args:
            n_mels: The number of mel bins.
            mel_fmin: The lowest frequency, in Hz.
            mel_fmax: The highest frequency, in Hz. By default it is the Nyquist frequency.
            **stft: The arguments of `AudioSignal.stft`.

        Returns:
            The mel spectrogram [batch, channels, n_mels, frames].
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
