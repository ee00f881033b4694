"""A system's delay, polarity, level and sample rate decide nothing, and its failures never help."""

import numpy as np
import pytest
import soxr
from hypothesis import example, given, settings
from hypothesis import strategies as st
from scipy import signal
from speech import noise, write

from harp_dac.evaluation.matching.alignment import agree_on_alignment, measure_offset
from harp_dac.evaluation.matching.bandwidth import filled_rate, power_spectra
from harp_dac.evaluation.run import evaluate
from harp_dac.evaluation.systems.loading import load_systems
from harp_dac.report.answer import main_table, problem_lines

RATE = 16000
TOLERANCES = {"si_sdr": 0.05, "mel_distance": 0.01, "stft_distance": 0.01}
"""How far a delay, an inversion or a gain may move a mean. docs/evaluation.md states these."""
UPSAMPLED_TOLERANCES = {"si_sdr": 0.2, "mel_distance": 0.03, "stft_distance": 0.03}


def sounds(seed=0, count=3, length=8000):
    return [0.1 * noise(length, 10 * seed + n) for n in range(count)]


def coded(references, error):
    return [own + 0.1 * error * noise(len(own), 900 + n) for n, own in enumerate(references)]


def compare(folder, references, rate=RATE, options=None, **systems):
    """Each system is its decodes, or a pair of those and their rate. None is a missing decode."""
    for name, given_audio in {"ref": references, **systems}.items():
        audio, own_rate = given_audio if isinstance(given_audio, tuple) else (given_audio, rate)
        for number, samples in enumerate(audio):
            if samples is not None:
                write(folder / name / f"{number}.wav", samples, own_rate)
    loaded = load_systems(estimates=[str(folder / name) for name in systems])
    return evaluate(folder / "ref", loaded, folder / "out", (), examples=0, **options or {})


def means(summary, metric):
    return [score["metrics"][metric]["mean"] for score in summary["domains"]["all"]["scores"]]


def shifted(samples, delay):
    return np.r_[np.zeros(delay), samples] if delay > 0 else samples[-delay:]


UPSAMPLERS = {
    None: lambda x: x,
    44100: lambda x: soxr.resample(x, RATE, 44100),
    48000: lambda x: signal.resample_poly(x, 3, 1),
}


@settings(max_examples=8)
@given(
    st.integers(0, 9),
    st.integers(-100, 2000),
    st.sampled_from([-1, 1]),
    st.floats(-40, 12),
    st.sampled_from(list(UPSAMPLERS)),
)
@example(0, 48, -1, -12, 44100)
@example(1, -100, 1, 0, 48000)
def test_an_offset_or_upsampling_changes_no_ranking_and_hardly_a_score(
    tmp_path_factory, seed, delay, sign, level, rate
):
    references = sounds(seed)
    good = coded(references, 0.1)
    changed = [UPSAMPLERS[rate](sign * 10 ** (level / 20) * shifted(own, delay)) for own in good]
    systems = {"good": good, "changed": (changed, rate or RATE), "poor": coded(references, 0.12)}
    summary = compare(tmp_path_factory.mktemp("offset"), references, **systems)
    for metric, tolerance in (UPSAMPLED_TOLERANCES if rate else TOLERANCES).items():
        before, after, poor = means(summary, metric)
        assert after == pytest.approx(before, abs=tolerance), metric
        assert (after < poor) == (before < poor) == (metric != "si_sdr")
    (found,) = summary["systems"][1]["signals"]
    assert found["delay_ms"] == pytest.approx(1000 * delay / RATE, abs=0.002)
    assert found["level_db"] == pytest.approx(level, abs=0.1) and found["inverted"] == (sign < 0)


SPOILERS = {
    "dropped": lambda x: None,
    "silent": lambda x: 0 * x,
    "cut": lambda x: x[: len(x) // 2],
    "noise": lambda x: 0.1 * noise(len(x), 77),
    "late": lambda x: shifted(x, 30),
    "inverted": lambda x: -x,
    "quiet": lambda x: x / 10,
    "dull": lambda x: soxr.resample(soxr.resample(x, RATE, 8000), 8000, RATE),
}


@pytest.mark.parametrize(("seed", "spoiler"), list(enumerate(SPOILERS)))
def test_dropping_or_spoiling_the_hardest_decode_improves_no_score(tmp_path, seed, spoiler):
    references = sounds(seed)
    whole = coded(references[:2], 0.1) + coded(references[2:], 0.5)
    spoilt = [*whole[:2], SPOILERS[spoiler](whole[2])]
    summary = compare(tmp_path, references, options={"missing": "fail"}, whole=whole, spoilt=spoilt)
    assert summary["sample_rate"] == RATE
    for metric in TOLERANCES:
        before, after = means(summary, metric)
        assert (before - after if metric == "si_sdr" else after - before) >= -1e-3, metric
    if spoiler not in ("noise", "dull"):
        assert {(row["file"], row["system"]) for row in summary["problems"]} == {
            ("2.wav", "spoilt")
        }


def test_files_that_do_not_agree_are_not_fitted_one_by_one(tmp_path):
    references = sounds(count=4)
    erratic = [shifted(own, 20 * n + 20) / 3**n for n, own in enumerate(references)]
    summary = compare(tmp_path, references, erratic=erratic)
    (found,) = summary["systems"][0]["signals"]
    assert (found["delay_ms"], found["level_db"]) == (0, 0) and means(summary, "si_sdr")[0] < -20
    lines = problem_lines(summary["problems"], "problems.csv")
    assert "1.250 ms late; this is not undone (and 3 files more like it)" in lines[0]


def test_as_is_undoes_nothing_and_shares_no_cached_score(tmp_path):
    references = sounds()
    quiet = [own / 10 for own in references]
    assert means(compare(tmp_path, references, quiet=quiet), "mel_distance")[0] < 1e-3
    loaded = load_systems(estimates=[str(tmp_path / "quiet")])
    summary = evaluate(tmp_path / "ref", loaded, tmp_path / "out", (), examples=0, as_is=True)
    # A tenth of the level is 1 in log10 at each of seven scales.
    assert means(summary, "mel_distance") == pytest.approx([7], abs=0.05)
    assert "20.0 dB too quiet; this is left as it is" in summary["problems"][0]["problem"]


@pytest.mark.parametrize("stored_rate", [16000, 48000])
def test_systems_are_compared_in_the_band_that_they_share(tmp_path, stored_rate):
    references = sounds(length=16000)
    narrow = [soxr.resample(own, 32000, 16000) for own in coded(references, 0.1)]
    narrow = [soxr.resample(own, 16000, stored_rate) for own in narrow]
    systems = {"narrow": (narrow, stored_rate), "wide": coded(references, 0.2)}
    summary = compare(tmp_path, references, 32000, **systems)
    assert summary["sample_rate"] == 16000
    assert means(summary, "si_sdr") == pytest.approx([20, 13.98], abs=0.2)
    assert means(summary, "snr_above") == pytest.approx([0, 13.98], abs=0.3)
    assert [row[-2].text for row in main_table(summary).rows] == ["8", "16"]
    overridden = compare(tmp_path, references, 32000, {"sample_rate": 32000}, **systems)
    assert means(overridden, "si_sdr")[0] < 1


def test_a_dull_treble_is_no_narrower_band(tmp_path):
    references = sounds(length=16000)
    dull = [signal.filtfilt(*signal.butter(1, 0.2), own) for own in references]
    assert compare(tmp_path, references, 32000, dull=dull)["sample_rate"] == 32000


def alignment_of(pairs):
    offsets = [
        measure_offset(own.astype("f4"), decode[: len(own)].astype("f4"), rate, rate)
        for own, decode, rate in pairs
    ]
    return agree_on_alignment(offsets)


@pytest.mark.parametrize("delays", [(132, 144), (1105, 1105)], ids=["time", "samples"])
def test_a_delay_holds_across_sample_rates(delays):
    rates = (44100, 48000)
    found = alignment_of(
        (own, shifted(own, delay), rate)
        for own in sounds()
        for delay, rate in zip(delays, rates, strict=True)
    )
    assert tuple(map(found.delay, rates)) == delays


def test_a_vocoders_delay_and_level_are_found_without_its_waveform():
    envelopes = [np.repeat(abs(noise(100, n)), 160) for n in range(3)]
    found = alignment_of(
        (own * noise(16000, 5), shifted(own * noise(16000, 6), 320) / 2, RATE) for own in envelopes
    )
    assert found.delay(RATE) == pytest.approx(320, abs=16) and found.polarity == 1
    assert found.level == pytest.approx(-6.02, abs=0.3)


def test_a_codec_that_keeps_only_the_bass_is_not_taken_for_a_quiet_one():
    bass = signal.butter(8, 0.25, output="sos")
    found = alignment_of((own, signal.sosfiltfilt(bass, own), RATE) for own in sounds())
    assert found.level == pytest.approx(0, abs=0.05)


def test_steady_tones_are_aligned_although_they_fit_at_each_period():
    tones = [0.1 * np.sin(2 * np.pi * hz * np.arange(8000) / RATE) for hz in (200, 330, 470)]
    pairs = zip(tones, coded(tones, 0.1), strict=True)
    found = alignment_of((own, shifted(decode, 48) / -4, RATE) for own, decode in pairs)
    assert (found.delay(RATE), found.polarity) == (48, -1)
    assert found.level == pytest.approx(-12.04, abs=0.05)


def test_a_quiet_copy_whose_treble_sinks_below_16_bits_keeps_its_band():
    brown = signal.lfilter([0.1], [1, -0.9], 0.1 * noise(32000)).astype("f4")
    for gain in (1, 1e-2, 3e-3, 1e-3):
        assert filled_rate([power_spectra(np.stack([brown, gain * brown]), 32000)]) is None
