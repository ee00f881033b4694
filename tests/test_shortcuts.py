"""These tests compare our faster replacements for parts of audiotools with the originals."""

import pytest
import torch
from audiotools import AudioSignal
from audiotools.data import transforms
from helpers import noise
from hypothesis import given, settings
from hypothesis import strategies as st

from harp_dac.data.loader import _Excerpt
from harp_dac.kernels.spectrograms import LossSignal


@settings(max_examples=20)
@given(
    st.sampled_from([32, 64, 200, 256]), st.integers(300, 900), st.sampled_from([None, "sqrt_hann"])
)
def test_the_mel_spectrogram_and_its_gradient_are_audiotools(window, length, window_type):
    audio = noise(2, length)
    audio[1] = 0  # where a magnitude has no derivative
    results = []
    for kind in (LossSignal, AudioSignal):
        leaf = audio.clone().requires_grad_()
        mel = kind(leaf, 44100).mel_spectrogram(
            5, window_length=window, hop_length=window // 4, window_type=window_type
        )
        weights = torch.randn(mel.shape, generator=torch.Generator().manual_seed(0))
        results.append((mel, torch.autograd.grad((mel * weights).sum(), leaf)))
    torch.testing.assert_close(*results, rtol=1e-4, atol=1e-7)


@pytest.mark.parametrize("length", [4000, 16384, 44100])
@pytest.mark.parametrize("level", [0, 1e-2, 1])
def test_an_excerpts_loudness_is_audiotools(length, level):
    audio = level * noise(1, length) * torch.linspace(0, 1, length)
    ours = _Excerpt(audio.clone(), 44100).normalize(-16)
    theirs = AudioSignal(audio.clone(), 44100).normalize(-16)
    torch.testing.assert_close(ours.audio_data, theirs.audio_data, rtol=1e-3, atol=1e-7)


def test_a_transform_may_return_a_plain_signal_for_an_excerpt():
    silence = transforms.Silence(prob=1.0)
    excerpt = _Excerpt(noise(1), 44100)
    assert not silence(excerpt, **silence.batch_instantiate([0])).audio_data.any()
