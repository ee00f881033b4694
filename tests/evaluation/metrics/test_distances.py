"""SI-SDR, spectral distances, time offsets and KAD, against other packages and known answers."""

import math

import numpy as np
import pytest
import torch
from audiotools import AudioSignal
from dac.nn.loss import MelSpectrogramLoss, MultiScaleSTFTLoss
from hypothesis import given
from hypothesis import strategies as st
from known_signals import RATE, tones, white
from torchmetrics.functional.audio import scale_invariant_signal_distortion_ratio

from harp_dac.data.audio.streams import windows
from harp_dac.evaluation.metrics import perceptual
from harp_dac.evaluation.metrics.kad import kad
from harp_dac.evaluation.metrics.signal import BANDS, CONTEXT, SignalScores
from harp_dac.method.measures import si_sdr


def scores(reference, estimate, size=2**20):
    gathered = SignalScores(RATE)
    for window in windows([np.stack([reference, estimate])], size, CONTEXT):
        gathered.add(window)
    return {name: values[0] for name, values in gathered.results().items()}


@given(st.integers(0, 999), st.floats(-3, 3).filter(lambda g: abs(g) > 0.01), st.floats(-1, 1))
def test_si_sdr_is_torchmetrics(seed, gain, offset):
    reference = torch.from_numpy(white(500, seed)).double()
    estimate = gain * reference + 0.3 * torch.from_numpy(white(500, seed + 1)) + offset
    expected = scale_invariant_signal_distortion_ratio(estimate, reference, zero_mean=True)
    assert si_sdr(estimate, reference).item() == pytest.approx(expected.item(), abs=1e-6)


@pytest.mark.parametrize("size", [4096, 2**20])
def test_distances_are_dacs_whatever_the_windows(size):
    reference = white(20001) * np.linspace(0, 1, 20001, dtype="f4")
    estimate = 0.7 * reference + 0.2 * white(20001, 1)
    sizes = [32, 64, 128, 256, 512, 1024, 2048]
    mel = MelSpectrogramLoss(
        [5 * s // 32 for s in sizes],
        sizes,
        pow=1.0,
        mag_weight=0,
        mel_fmin=[0] * 7,
        mel_fmax=[None] * 7,
    )
    found = scores(reference, estimate, size)
    signals = [AudioSignal(x, RATE) for x in (estimate, reference)]
    assert found["mel_distance"] == pytest.approx(mel(*signals).item(), rel=1e-5)
    assert found["stft_distance"] == pytest.approx(MultiScaleSTFTLoss()(*signals).item(), rel=1e-5)
    with torch.autocast("cpu", torch.bfloat16):
        assert found == pytest.approx(scores(reference, estimate), rel=1e-5)


def test_band_snrs_of_known_errors():
    found = scores(tones(), tones([1.1, 1.01, 0.5, 0]))
    assert [found[f"snr_{band}"] for band in BANDS] == pytest.approx([20, 40, 6.02, 0], abs=0.05)
    assert math.isnan(scores(tones([1, 0, 0, 0]), tones())["snr_treble"])


def test_silence_is_undefined_as_a_reference_and_worst_as_an_estimate():
    assert math.isnan(scores(0 * tones(), tones())["si_sdr"])
    assert scores(tones(), 0 * tones())["si_sdr"] == -120
    for name in perceptual.PERCEPTUAL_METRICS:
        assert math.isnan(perceptual.score(name, 0 * tones(), tones(), RATE))
        assert math.isnan(perceptual.score(name, white(300), white(300), RATE))
    assert math.isnan(perceptual.score("stoi", white(12000), white(12000), RATE))


@pytest.mark.parametrize("bandwidth", ["reference", "evaluated"])
def test_kad_is_the_unbiased_mmd(bandwidth):
    rng = np.random.default_rng(0)
    x = rng.standard_normal((7, 3))
    y = 2 * rng.standard_normal((6, 3)) + 1
    points = x if bandwidth == "reference" else y
    sigma = np.median([np.linalg.norm(a - b) for i, a in enumerate(points) for b in points[:i]])

    def mean_kernel(first, second):
        pairs = [
            (a, b)
            for i, a in enumerate(first)
            for j, b in enumerate(second)
            if first is not second or i != j
        ]
        return np.mean([np.exp(-np.sum((a - b) ** 2) / (2 * sigma**2)) for a, b in pairs])

    assert kad(x, y, bandwidth) == pytest.approx(
        100 * (mean_kernel(x, x) + mean_kernel(y, y) - 2 * mean_kernel(x, y))
    )
    assert kad(x, x) < 0 and math.isnan(kad(x[:1], y))
