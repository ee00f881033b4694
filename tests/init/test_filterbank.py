"""`init: filterbank`, which starts a DAC's outer layers as a fixed filterbank."""

import math

import dac
import pytest
import torch
from helpers import assert_same_tensors, noise
from hypothesis import given, settings
from hypothesis import strategies as st

from harp_dac.coding.weights.loading import build_codec
from harp_dac.init.start import start_as_filterbank
from harp_dac.init.transform import narrowest
from harp_dac.method.groups import StageGroups
from harp_dac.method.measures import si_sdr
from harp_dac.training.step.inner import FixedFilterbanks


def filterbank_dac(strides, audio=None, **kwargs):
    encoder, decoder = narrowest(strides, strides[::-1])
    torch.manual_seed(0)
    kwargs = {"n_codebooks": 4, "codebook_size": 64} | kwargs
    model = dac.DAC(2 * encoder, strides, None, 2 * decoder, strides[::-1], **kwargs).eval()
    start_as_filterbank(model, StageGroups.for_model(model), audio)
    return model


def band_of_noise(low, high, rms, length=16384, seed=0):
    hz = torch.fft.rfftfreq(length, 1 / 44100)
    audio = torch.fft.irfft(torch.fft.rfft(noise(1, length, seed)) * ((low <= hz) & (hz < high)))
    return audio * rms / audio.std()


def level_db(audio, low, high):
    length = audio.shape[-1]
    hz = torch.fft.rfftfreq(length, 1 / 44100)
    power = torch.fft.rfft(audio * torch.hann_window(length)).abs().square()
    return 10 * math.log10(power[..., (low <= hz) & (hz < high)].sum())


@settings(max_examples=15)
@given(st.lists(st.integers(2, 6), min_size=2, max_size=3), st.integers(1, 9))
def test_skipping_the_outer_layers_changes_no_sample_at_any_strides(strides, frames):
    model = filterbank_dac(strides, codebook_dim=1)  # which leaves no room for level detectors
    audio = noise(2, (frames + 1) * math.prod(strides))
    with torch.no_grad():
        z, decoded = model.encoder(audio), model.decoder(model.encoder(audio))
        with FixedFilterbanks(model).in_place():
            found = model.encoder(audio), model.decoder(z)
    assert_same_tensors(dict(enumerate(found)), {0: z, 1: decoded}, 1e-3)


def test_unquantized_it_gives_back_the_bass():
    model, bass = filterbank_dac([2, 4, 8, 8]), band_of_noise(0, 1000, 0.1)
    with torch.no_grad():
        decoded = model.decoder(model.encoder(bass))
    # The random channels add a faint noise.
    assert si_sdr(decoded[..., 2048:-2048], bass[..., 2048:-2048]) > 15


def bass_and_treble(rms, *length, seed=99):
    bands = [(0, 500), (4000, 16000)]
    return sum(band_of_noise(*band, rms, *length, seed=seed) for band in bands)


def treble_lost_db(audio, decoded):
    return level_db(audio, 4000, 16000) - level_db(decoded, 4000, 16000)


@pytest.mark.parametrize("rms", [1e-3, 1e-2, 1e-1])
def test_unquantized_it_gives_back_the_trebles_level(rms):
    model, audio = filterbank_dac([2, 4, 8, 8]), bass_and_treble(rms)
    with torch.no_grad():
        decoded = model.decoder(model.encoder(audio))
    # The start fills in half of the amplitude, which is 6 dB less.
    assert treble_lost_db(audio, decoded) == pytest.approx(6, abs=4)


def test_in_quiet_frames_the_trebles_level_passes_the_first_tier():
    """Loud frames spend the same stages on the waveform."""
    levels = torch.logspace(-3.2, -0.8, 24).tolist()
    clips = [bass_and_treble(rms, 8192, seed=seed) for seed, rms in enumerate(levels)]
    model = filterbank_dac([2, 4, 8, 8], torch.cat(clips), codebook_size=256)
    for rms in (1e-3, 3e-3, 1e-2, 3e-2):
        audio = bass_and_treble(rms)
        with torch.no_grad():
            decoded = model(audio, n_quantizers=3)["audio"]
        assert treble_lost_db(audio, decoded) == pytest.approx(6, abs=4), rms


def test_a_whistle_above_the_coded_bins_keeps_a_trace_of_its_waveform():
    bass = [band_of_noise(0, 2500, 0.1, 8192, seed) for seed in range(18)]
    treble = [band_of_noise(3000, 5000, 0.03, 8192, seed) for seed in range(6)]
    model = filterbank_dac([2, 4, 8, 8], torch.cat(bass + treble), codebook_size=256)
    whistle = band_of_noise(3000, 5000, 0.03, 65536, seed=99)
    with torch.no_grad():
        decoded = model(whistle, n_quantizers=3)["audio"]
    # Unrelated noise in this band would have about -40 dB.
    assert si_sdr(decoded, whistle) > -27


def test_bscodec_codes_each_band_in_its_own_codec():
    kwargs = {"encoder_dim": 8, "decoder_dim": 128, "n_codebooks": 9, "codebook_size": 32}
    model = build_codec("bscodec", kwargs, (3, 2, 2, 2))
    groups, audio = StageGroups.for_model(model), 0.25 * noise(5, 8192)
    start_as_filterbank(model, groups, audio[1:])
    with torch.no_grad():
        parts = model.decoder.parts(model.encoder(audio[:1]))
    for part, low, high in zip(parts, groups.band_edges, groups.band_edges[1:], strict=False):
        assert level_db(part, low, high) > level_db(part, 0, 22050) - 1.5
        assert level_db(part, low, high) == pytest.approx(level_db(audio[:1], low, high), abs=7)


def test_silent_data_gives_finite_weights():
    model = filterbank_dac([4, 4, 8], torch.zeros(2, 1, 4096), codebook_dim=4)
    assert all(tensor.isfinite().all() for tensor in model.state_dict().values())
