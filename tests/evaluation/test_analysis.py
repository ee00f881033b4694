"""The measures of frequency order and the harmonic probe, on filters with known answers."""

import math

import numpy as np
import pytest
import soundfile
from known_signals import RATE, TONES, KnownCodec, tones

from harp_dac import StageGroups
from harp_dac.evaluation.analysis import _measure
from harp_dac.evaluation.metrics.signal import BANDS
from harp_dac.evaluation.probe import Probe
from harp_dac.evaluation.systems.checkpoint import Checkpoint
from harp_dac.evaluation.systems.references import Reference


class Filter(KnownCodec):
    """Tier n has the frequency response `response(hz, n)`."""

    groups = StageGroups([1] * 4)
    context = RATE

    def __init__(self, response):
        self.response = response

    def code(self, audio, tiers):
        spectrum = np.fft.rfft(audio[0])
        hz = np.fft.rfftfreq(audio.shape[1], 1 / RATE)
        decodes = [np.fft.irfft(spectrum * self.response(hz, n), audio.shape[1]) for n in tiers]
        return np.array(decodes, "f4"), np.zeros((4, 1), int)


def increments_of(codec, tmp_path):
    soundfile.write(tmp_path / "a.wav", tones(), RATE, "FLOAT")
    system, reference = (
        Checkpoint("x", "", codec, "", {}),
        Reference(str(tmp_path / "a.wav"), "a.wav"),
    )
    return _measure(system, reference, RATE)[0]["groups"]


def test_an_ideal_band_splitter_measures_as_ordered(tmp_path):
    found = increments_of(Filter(lambda hz, n: hz < StageGroups().band_edges[n]), tmp_path)
    on_mel_axis = (81 * np.log1p(np.array(TONES) / 700) / np.log1p(22050 / 700) - 1) / 80
    assert found["centroid"] == pytest.approx(on_mel_axis, abs=0.003)
    assert max(found["spread"]) < 0.015
    np.testing.assert_allclose([found[f"share_{band}"] for band in BANDS], np.eye(4), atol=1e-4)
    assert found["level_db"] == pytest.approx([-6.02] * 4, abs=0.01)


def test_an_identity_adds_everything_first_and_passes_the_probe(tmp_path):
    identity = Filter(lambda hz, n: 1)
    found = increments_of(identity, tmp_path)
    assert found["level_db"] == pytest.approx([0, -120, -120, -120], abs=1e-3)
    assert np.isnan(found["centroid"][1:]).all()
    for result in Probe(tones=3, seconds=0.3).run(identity).values():
        assert result["phase_coherence"]["mean"] == pytest.approx(1, abs=1e-6)
        assert result["amplitude_rmse_db"]["mean"] == pytest.approx(0, abs=1e-3)


def test_the_probe_finds_a_known_phase_and_level_error():
    # Of 21 partials of 100 Hz, the upper 11 are turned by one radian and lowered by 6 dB.
    codec = Filter(lambda hz, n: np.where(hz > 1050, 10 ** (-6 / 20) * np.exp(1j), 1))
    for result in Probe(2, 100, 100, seconds=0.5).run(codec).values():
        assert result["phase_coherence"]["mean"] == pytest.approx(
            abs(10 + 11 * np.exp(1j)) / 21, abs=1e-4
        )
        assert result["amplitude_rmse_db"]["mean"] == pytest.approx(
            6 * math.sqrt(11 / 21), abs=1e-3
        )
