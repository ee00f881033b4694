"""Our measure of loudness, against audiotools'."""

import numpy as np
import pytest
import torch
from audiotools import AudioSignal
from helpers import noise
from hypothesis import given
from hypothesis import strategies as st

from harp_dac.data.audio.loudness import loudness, stream_loudness
from harp_dac.data.loader import _Excerpt


@given(st.integers(300, 60000), st.sampled_from([8000, 16000, 44100]), st.integers(-90, 0))
def test_loudness_is_audiotools(length, rate, level):
    noise = np.random.default_rng(length).standard_normal(length)
    fade_in = np.linspace(0, 1, length) ** 4  # The quiet beginning falls below the meter's gates.
    samples = (10 ** (level / 20) * noise * fade_in).astype("f4")
    expected = AudioSignal(samples, rate).loudness().item()
    assert loudness(samples, rate) == pytest.approx(expected, abs=0.05)
    in_pieces = stream_loudness(np.array_split(samples, 7), rate)
    assert in_pieces == pytest.approx(loudness(samples, rate))


@pytest.mark.parametrize("length", [4000, 16384, 44100])
@pytest.mark.parametrize("level", [0, 1e-2, 1])
def test_an_excerpts_loudness_is_audiotools(length, level):
    audio = level * noise(1, length) * torch.linspace(0, 1, length)
    ours = _Excerpt(audio.clone(), 44100).normalize(-16)
    theirs = AudioSignal(audio.clone(), 44100).normalize(-16)
    torch.testing.assert_close(ours.audio_data, theirs.audio_data, rtol=1e-3, atol=1e-7)
