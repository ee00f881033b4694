"""A system's failure never improves its score, and never ends the evaluation."""

import json

import numpy as np
import pesq
import pytest
from estimating import rows, scored
from evaluating import means
from hypothesis import example, given, settings
from hypothesis import strategies as st
from speech import RATE, SENTENCES, noise, spoken, write

from harp_dac import evaluate as command
from harp_dac.evaluation.metrics import perceptual, signal
from harp_dac.evaluation.metrics.kad import Embedding
from harp_dac.evaluation.results import scoring, stored
from harp_dac.evaluation.results.summary import Results
from harp_dac.evaluation.run import evaluate
from harp_dac.evaluation.systems.base import System
from harp_dac.evaluation.systems.references import Reference
from harp_dac.report.tables import METRICS

pytestmark = pytest.mark.usefixtures("here")


class Changed(System):
    """A system whose decode is `change(samples)`."""

    source = "a test"

    def __init__(self, name, change):
        self.name = name
        self.change = change

    def tiers(self):
        return [{"tier": 1, "n_quantizers": None, "kbps": None}]

    def fingerprint(self, reference):
        return self.name

    def decode(self, reference, rate, span=None):
        yield self.change(np.concatenate(list(reference.read(rate)), 1)[0])[None].astype("f4")


def levels(samples, rate):
    """An embedding in which silence resembles a pause: each tenth of a second's level."""
    return [[np.log10(part.var() + 1e-9)] for part in np.array_split(samples, 10)]


@pytest.fixture(scope="module")
def measure(tmp_path_factory):
    """A function that gives every metric's means over three files, for two systems.

    The second system is the first one on all files but that of `index`, where it is `damaged`.
    """
    folder = tmp_path_factory.mktemp("speech")
    references = []
    for number, text in enumerate(SENTENCES):
        samples = spoken(text)[: RATE + 4000]
        path = write(folder / f"{number}.wav", samples + 1e-4 * noise(len(samples), 9))
        references.append(Reference(path, f"{number}.wav"))
    chosen = scoring.Settings(
        RATE, tuple(perceptual.PERCEPTUAL_METRICS), Embedding("levels", levels)
    )

    def measure(working, damaged, index):
        results = Results([working, damaged], references)
        for number, reference in enumerate(references):
            scores = scoring.cached_scores(working, reference, chosen, folder / "cache")
            results.add(working, reference, scores)
            if number == index:
                scores = scoring.score_file(damaged, reference, chosen)
            results.add(damaged, reference, scores)
        return [row["metrics"] for row in results.by_domain(chosen, "reference")["all"]["scores"]]

    yield measure
    chosen.worker.close()


CODECS = {
    "good": lambda x: x + 1e-3 * noise(len(x)),
    "noisy": lambda x: x + 2e-2 * noise(len(x)),
    # It keeps the spectrum but not the phase, so that its band SNRs are below silence's 0 dB.
    "inverted": lambda x: -0.7 * x,
}


@pytest.mark.slow
@settings(max_examples=8)
@given(st.sampled_from(list(CODECS)), st.integers(0, 2), st.floats(0, 0.7), st.floats(0.3, 1))
@example("good", 0, 0, 1)
@example("noisy", 1, 0, 1)
@example("noisy", 2, 0.2, 1)
@example("inverted", 0, 0, 1)
def test_silencing_part_or_all_of_an_estimate_improves_no_mean(measure, codec, index, start, share):
    def silenced(samples):
        place = np.arange(len(samples)) / len(samples)
        return CODECS[codec](samples) * ((place < start) | (place >= start + share))

    before, after = measure(Changed(codec, CODECS[codec]), Changed("silenced", silenced), index)
    assert before.keys() >= METRICS.keys() - {"wer"}
    for name in before.keys() - {"snr_treble", "snr_above"}:  # There is no treble at 16 kHz.
        higher_is_better = name not in METRICS or METRICS[name].higher_is_better
        sign = 1 if higher_is_better else -1
        assert after[name]["n"] == before[name]["n"] == 3, name
        assert sign * after[name]["mean"] <= sign * before[name]["mean"], name


def test_silence_is_no_nearer_to_a_reference_whose_bands_are_mostly_empty(here):
    tone = 0.1 * np.hanning(RATE) * np.sin(np.arange(RATE) / 8)
    write(here / "ref/a.wav", tone)
    write(here / "hiss/a.wav", tone + 1e-3 * noise(RATE))
    write(here / "zeros/a.wav", 0 * tone)
    summary = scored("hiss", "zeros")
    for name, worst in {"mel_distance": 35, "stft_distance": 20}.items():
        assert means(summary, name)[0] < means(summary, name)[1] == worst


def test_a_decoder_that_dies_gets_the_floor_for_those_segments(here, monkeypatch):
    monkeypatch.setattr(signal, "SEGMENT_SECONDS", 2)
    size = signal.segment_size(RATE)
    clean = np.tile(spoken(SENTENCES[0])[:size], 2)
    noisy = clean + 1e-3 * noise(2 * size)
    write(here / "ref/a.wav", clean)
    write(here / "dies/a.wav", noisy * (np.arange(2 * size) < size))
    write(here / "stops/a.wav", noisy[:size])
    summary = scored("dies", "stops", metrics=["pesq"])
    first_half = pesq.pesq(RATE, clean[:size], noisy[:size], "wb")
    assert means(summary, "pesq") == pytest.approx([(first_half + 1) / 2] * 2, abs=1e-3)
    assert "silent decode: 50%" in summary["problems"][0]["problem"]


def test_a_damaged_decode_is_scored_as_silence_and_counted(here, capsys):
    sound = 0.1 * noise(RATE)
    for folder in ("ref", "zeros", "nan", "empty", "cut", "huge"):
        write(here / folder / "a.wav", sound)
        write(here / folder / "b.wav", sound)
        write(here / folder / "quiet.wav", 0 * sound)
    write(here / "zeros/b.wav", 0 * sound)
    write(here / "nan/b.wav", np.nan * sound)
    write(here / "huge/b.wav", 1e30 * np.sign(sound))
    (here / "empty/b.wav").write_bytes(b"")
    write(here / "cut/b.wav", sound[:0])
    command.main("--reference ref --estimate zeros nan empty cut huge --output out".split())
    summary = json.loads((here / "out/summary.json").read_text())
    # Each system is perfect on a.wav and has the worst score on b.wav. quiet.wav has no score.
    assert means(summary, "si_sdr") == pytest.approx([(120 - 120) / 2] * 5)
    assert means(summary, "stoi") == pytest.approx([0.5] * 5)
    assert [problem["file"] for problem in summary["problems"]] == ["b.wav"] * 5
    console = capsys.readouterr().out
    assert "nan falls silent in 1 file" in console
    tables = [(here / "out" / name).read_text() for name in ("table.md", "table.tex")]
    for text in [console, *tables]:
        assert "Means over 3 files" in text and text.count("(2 files)") == 3


def test_a_model_that_gives_nan_keeps_the_file_in_its_mean(here):
    write(here / "ref/a.wav", 0.1 * noise(RATE))
    system = Changed("nan", lambda x: np.where(np.arange(RATE) < RATE // 2, x, np.nan))
    summary = evaluate("ref", [system], "out", (), examples=1)
    assert means(summary, "si_sdr") == [pytest.approx((0 - 120) / 2, abs=0.2)]
    assert "NaN" in summary["problems"][0]["problem"]


def test_a_dropped_last_frame_and_muted_pauses_are_no_failure(here):
    sound = np.concatenate([1e-5 * noise(RATE // 2), 0.1 * noise(RATE)])
    write(here / "ref/a.wav", sound)
    write(here / "e/a.wav", (sound * (np.arange(len(sound)) >= RATE // 2))[:-320])
    assert means(scored("e"), "si_sdr")[0] > 80 and rows()[0]["silent_share"] == "0"


def test_a_score_cached_under_older_rules_is_computed_again(here, monkeypatch):
    write(here / "ref/a.wav", 0.1 * noise(RATE))
    with monkeypatch.context() as patch:
        patch.setattr(stored, "RULES", 2)
        evaluate("ref", [Changed("x", lambda x: x)], "out", (), examples=0)
    summary = evaluate("ref", [Changed("x", lambda x: 0 * x)], "out", (), examples=0)
    assert means(summary, "si_sdr") == [-120]
