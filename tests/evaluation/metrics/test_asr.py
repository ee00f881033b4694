"""The word error rate and its transcripts, on a real Whisper."""

import csv
import json
from unittest import mock

import jiwer
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from speech import RATE, SENTENCES, WHISPER, from_hub, noise, spoken, write

from harp_dac.evaluation.metrics import asr
from harp_dac.evaluation.metrics.asr import Passage, Recogniser, compare_words, word_error_rates
from harp_dac.evaluation.results.statistics import describe
from harp_dac.evaluation.run import evaluate
from harp_dac.evaluation.systems.loading import load_systems
from harp_dac.evaluation.systems.references import find_references
from harp_dac.report.page import write_report
from harp_dac.support.errors import UserError

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("here")]


@pytest.fixture(scope="module")
def whisper():
    return from_hub(Recogniser, WHISPER)


def test_wer_is_errors_over_all_words_and_transcripts_stay_text(here, whisper):
    hostile = "=<img src=x onerror=alert(1)> Please OPEN the door!"
    # Only file 1 has a transcript, and files 2 and 3 have no words. The system "fails" keeps file 0
    # and silences the others.
    sounds = [spoken(SENTENCES[2]), spoken(SENTENCES[1]), 0.05 * noise(RATE), np.zeros(RATE)]
    with open("list.jsonl", "w") as manifest:
        for number, sound in enumerate(sounds):
            row = {"audio_filepath": write(here / f"ref/{number}.wav", sound)}
            print(json.dumps(row | {"text": hostile if number == 1 else ""}), file=manifest)
            write(here / f"fails/{number}.wav", sound * (number == 0))
    systems = load_systems(estimates=["ref", "fails"])
    with mock.patch.object(whisper, "passages", side_effect=whisper.passages) as spy:
        for _ in range(2):
            summary = evaluate("list.jsonl", systems, "out", (), examples=0, recogniser=whisper)
    assert spy.call_count == 4  # Each reference is transcribed once, for both systems and runs.

    with open("out/metrics.csv") as table:
        rows = [row for row in csv.DictReader(table) if row["system"] == "ref"]
    assert [row["text_source"] for row in rows] == ["model", "given", "", ""]
    assert rows[1]["text"] == f"'{hostile}"
    said = [whisper.normalise(text, "en") for text in (SENTENCES[2], SENTENCES[1])]
    assert [whisper.normalise(row["heard"], "en") for row in rows[:2]] == said
    expected = [said[0], "please open the door"]
    domain = summary["domains"]["all"]
    copy, fails = (score["metrics"]["wer"] for score in domain["scores"])
    assert copy["mean"] == pytest.approx(jiwer.wer(expected, said)) == pytest.approx(1 / 12)
    assert fails["mean"] == pytest.approx(jiwer.wer(expected, [said[0], ""]))
    assert (fails["n"], fails["undefined"]) == (2, 2)
    assert domain["differences"][0]["metrics"]["wer"]["mean"] == pytest.approx(3 / 12)
    assert {"transformers", "jiwer"} <= summary["versions"].keys()
    page = write_report(here / "out").read_text()
    assert "=&lt;img src=x" in page and "<img src=x" not in page
    assert "the given transcripts of 1 file and the model&#39;s transcripts" in page


def test_silencing_part_or_all_of_a_decode_never_lowers_its_wer(whisper):
    clean = spoken(SENTENCES[0])
    noisy = clean + 0.01 * noise(len(clean))
    place = np.arange(len(clean)) / len(clean)
    decodes = [noisy * (place < kept) for kept in (1, 0.6, 0.3, 0)]
    passages = [Passage(0, len(clean), "en", "", True)]
    found = compare_words(whisper, SENTENCES[0], passages, clean, decodes, RATE)
    rates = word_error_rates(found, 4)
    assert rates == sorted(rates) and rates[0] < rates[2] and rates[3] == 1
    # A decode on which the model repeats itself is no worse than silence.
    assert word_error_rates(found | {"errors": [3 * found["words"]]}, 1) == [1]


def test_a_recording_of_over_30_s_is_heard_to_its_end(whisper):
    first = spoken(SENTENCES[1])
    last = spoken(SENTENCES[2])
    # The second sentence lies across the 30 s mark.
    sound = np.concatenate([np.pad(first, (0, 29 * RATE - len(first))), last, np.zeros(RATE, "f4")])
    passages = whisper.passages(sound, RATE)
    assert [whisper.normalise(passage.text, "en") for passage in passages] == [
        whisper.normalise(SENTENCES[n], "en") for n in (1, 2)
    ]


@given(st.integers(1, 200 * 100), st.integers(0, 99))
def test_cuts_cover_a_recording_in_stretches_of_at_most_30_s(length, seed):
    with mock.patch.object(asr, "_RATE", 100):
        starts, ends = np.array(list(asr._cuts(noise(length, seed)))).T
    assert [*starts, length] == [0, *ends]
    assert (ends - starts).max() <= 30 * 100
    assert (ends - starts).min() >= min(length, 5 * 100)


def test_other_languages_are_detected_and_keep_their_own_words(whisper):
    sound = spoken("Guten Morgen, ich wohne in Berlin und ich habe zwei Kinder.", "de")
    (passage,) = whisper.passages(sound, RATE)
    assert passage.language == "de" and "ich" in passage.text.lower()
    assert whisper.normalise("Mr. Grey's colour: twenty-one!", "en") == "mister gray is color 21"
    assert whisper.normalise("Schön, die Tür: one!", "de") == "schön die tür one"
    assert whisper.normalise("你好。世界", "zh") == "你 好 世 界"
    assert Recogniser(WHISPER, "cpu", "German").language == "de"
    with pytest.raises(UserError, match="Did you mean german"):
        Recogniser(WHISPER, "cpu", "germn")


def test_transcripts_come_from_kaldi_nemo_and_libritts(here):
    def transcripts(source):
        return [reference.transcript() for reference in find_references(source)[0]]

    paths = [write(here / f"audio/{name}.wav", noise(RATE)) for name in ("a", "b")]
    (here / "audio/a.normalized.txt").write_text("Beside it.\r\n", "utf-8-sig")
    assert transcripts("audio") == ["Beside it.", None]
    (here / "nemo").write_text(
        "".join(json.dumps({"audio_filepath": p, "text": f"«{p[-5]}»"}) + "\n" for p in paths)
    )
    assert transcripts("nemo") == ["«a»", "«b»"]
    (here / "wav.scp").write_text(f"x {paths[0]}\ny {paths[1]}\n")
    (here / "text").write_text("y \x1b[32mSECOND  ONE\0\nu2 two\nu1 one\nx\n")
    assert transcripts("wav.scp") == ["Beside it.", "SECOND ONE"]
    (here / "segments").write_text("u1 x 0 0.5\nu2 x 0.5 1\nu3 x 0.7 1\n")
    assert transcripts("wav.scp") == ["one", "two", None]
    (here / "text").write_bytes("u1 schön\n".encode("cp1252"))
    with pytest.raises(UserError, match="text: it is not UTF-8"):
        transcripts("wav.scp")


def test_a_weighted_interval_is_the_bootstrap_of_the_ratio():
    rng = np.random.default_rng(0)
    words = rng.integers(1, 60, 40)
    errors = rng.binomial(words, 3 / (words + 3))
    draws = rng.integers(40, size=(20000, 40))
    expected = np.percentile(errors[draws].sum(1) / words[draws].sum(1), [2.5, 97.5])
    found = describe([*(errors / words), np.nan], [*words, 0])
    assert found["mean"] == pytest.approx(errors.sum() / words.sum())
    assert [found["low"], found["high"]] == pytest.approx(expected, abs=0.003)
