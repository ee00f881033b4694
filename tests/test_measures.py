"""Metrics and spectral measures against reference packages and codecs with known answers."""

import math
import os
import subprocess
import sys

import numpy as np
import pesq
import pystoi
import pytest
import soundfile
import soxr
import torch
from audiotools import AudioSignal
from dac.nn.loss import MelSpectrogramLoss, MultiScaleSTFTLoss
from helpers import tiny_dac, tiny_state
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from torchmetrics.functional.audio import scale_invariant_signal_distortion_ratio

from harp_dac import StageGroups
from harp_dac.coding.codec import ChunkedCodec, ModelCodec
from harp_dac.data.audio.streams import Stacked, windows
from harp_dac.evaluation.analysis import measure_increments
from harp_dac.evaluation.metrics import perceptual
from harp_dac.evaluation.metrics.kad import kad
from harp_dac.evaluation.metrics.signal import BANDS, CONTEXT, SignalScores, suspected_offset
from harp_dac.evaluation.probe import Probe
from harp_dac.evaluation.results.statistics import describe
from harp_dac.evaluation.systems.checkpoint import Checkpoint
from harp_dac.evaluation.systems.references import Reference
from harp_dac.method.measures import si_sdr, usage_and_entropy

RATE = 44100
TONES = (400, 2000, 7000, 15000)


def white(length, seed=0):
    return 0.1 * np.random.default_rng(seed).standard_normal(length).astype("f4")


def tones(gains=(1, 1, 1, 1)):
    time = np.arange(RATE) / RATE
    return (
        np.hanning(RATE)
        * sum(0.1 * g * np.sin(2 * np.pi * f * time) for f, g in zip(TONES, gains, strict=True))
    ).astype("f4")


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


def test_perceptual_scores_are_their_packages(collection):
    clean = soxr.resample(
        soundfile.read(collection / "val/voice/0001.wav", dtype="float32")[0], RATE, 16000
    )
    noisy = clean + 0.05 * white(len(clean))
    assert perceptual.score("stoi", clean, noisy, 16000) == pytest.approx(
        pystoi.stoi(clean, noisy, 16000), abs=1e-5
    )
    assert perceptual.score("pesq", clean, noisy, 16000) == pytest.approx(
        pesq.pesq(16000, clean, noisy, "wb"), abs=1e-3
    )
    for name in ("visqol", "visqol_speech"):
        same, worse = (
            perceptual.score(name, clean[:24000], x[:24000], 16000) for x in (clean, noisy)
        )
        assert 1 <= worse < same - 0.2 and 4.5 < same <= 5


@pytest.mark.parametrize("lag", [-312, 0, 1, 1105])
def test_a_time_offset_is_found(lag):
    reference = white(RATE)
    assert suspected_offset(reference, np.roll(reference, lag) + 0.3 * white(RATE, 1), RATE) == lag
    assert suspected_offset(reference, white(RATE, 1), RATE) == 0


def test_usage_and_entropy():
    usage, bits = usage_and_entropy(torch.tensor([[5, 5, 5, 5], [3, 3, 0, 0], [9, 0, 0, 0]]))
    assert usage.tolist() == [1, 0.5, 0.25] and bits.tolist() == pytest.approx([2, 1, 0])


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


def test_the_bootstrap_is_scipys_and_counts_what_is_undefined():
    values = np.random.default_rng(1).exponential(size=60)
    found = describe([*values, np.nan])
    expected = stats.bootstrap([values], np.mean, method="percentile", rng=0).confidence_interval
    assert (found["low"], found["high"]) == pytest.approx(tuple(expected), abs=0.03)
    assert (found["mean"], found["n"], found["undefined"]) == (values.mean(), 60, 1)
    assert describe([np.nan])["mean"] is None


@given(
    st.integers(1, 300),
    st.integers(1, 300),
    st.integers(1, 9),
    st.integers(1, 50),
    st.integers(0, 70),
)
def test_streams_lose_and_repeat_nothing(first, second, pieces, size, context):
    a = np.arange(first)[None]
    b = -np.arange(second)[None]
    both = Stacked(np.array_split(a, pieces, axis=1), np.array_split(b, 4, axis=1))
    cut = list(windows(both, size, context))
    common = min(first, second)
    assert np.array_equal(
        np.concatenate([w.own for w in cut], axis=1), [a[0, :common], b[0, :common]]
    )
    assert both.lengths == [first, second]
    assert all(w.start == min(context, w.own[0, 0]) for w in cut)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["even", "odd", "bscodec"])
def test_chunked_coding_equals_whole_and_stock(kind):
    rates = {"encoder_rates": [5, 8], "decoder_rates": [8, 5]} if kind == "odd" else {}
    model = tiny_state("bscodec44k").generator if kind == "bscodec" else tiny_dac(**rates)
    codec = ModelCodec(model, StageGroups.for_model(model), torch.device("cpu"))
    audio = white(20011)[None]
    tiers = (3, 5, 7, 9)

    def coded(chunk_seconds):
        counts = np.zeros((9, 16), int)
        blocks = list(codec.stream([audio], 1.0, tiers, counts, chunk_seconds))
        return np.concatenate(blocks, axis=1), counts

    chunked, chunked_counts = coded(0.1)
    whole, whole_counts = coded(99)
    np.testing.assert_allclose(chunked, whole, atol=1e-6)
    assert np.array_equal(chunked_counts, whole_counts)
    if kind != "bscodec":
        for decode, n in zip(whole, tiers, strict=True):
            stock = model(torch.from_numpy(audio)[None], n_quantizers=n)["audio"].detach()
            np.testing.assert_allclose(decode, stock[0, 0], atol=1e-6)


class Filter(ChunkedCodec):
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
    return measure_increments(
        Checkpoint("x", "", codec, "", {}), Reference(str(tmp_path / "a.wav"), "a.wav")
    )["groups"]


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


@pytest.mark.slow
def test_visqol_leaves_the_callers_threads_as_they_were():
    """Numba sets them only as it starts, so this needs a new process."""
    program = (
        "import numpy, torch\n"
        "import numba  # as librosa does; it then uses OpenMP\n"
        "from harp_dac.evaluation.perceptual import score\n"
        "torch.set_num_threads(1)\n"
        "print(torch.get_num_threads())\n"
        "audio = numpy.random.default_rng(0).normal(0, 0.1, 16000).astype('float32')\n"
        "print(score('visqol_speech', audio, audio, 16000) > 4, torch.get_num_threads())"
    )
    environment = os.environ | {"NUMBA_NUM_THREADS": "2"}
    output = subprocess.check_output([sys.executable, "-c", program], env=environment, text=True)
    assert output.split() == ["1", "True", "1"]
