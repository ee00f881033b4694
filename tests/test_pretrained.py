"""KAD and the word error rate, on real pretrained models."""

import csv
import json
import math
from unittest import mock

import huggingface_hub
import jiwer
import numpy as np
import pytest
import torch
import transformers
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.distance import cdist, pdist
from speech import RATE, SENTENCES, from_hub, noise, spoken, write

from harp_dac import evaluate as command
from harp_dac.evaluation.metrics import asr, kad
from harp_dac.evaluation.metrics.asr import Passage, Recogniser, compare_words, word_error_rates
from harp_dac.evaluation.metrics.kad import Embedding, load_embedding
from harp_dac.evaluation.results.statistics import describe
from harp_dac.evaluation.run import evaluate
from harp_dac.evaluation.systems.loading import load_systems
from harp_dac.evaluation.systems.opus import Opus
from harp_dac.evaluation.systems.references import find_references
from harp_dac.report.page import write_report
from harp_dac.support.errors import UserError

pytestmark = pytest.mark.slow

WAV2VEC2 = "facebook/wav2vec2-base-960h"
WHISPER = "openai/whisper-tiny"


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.fixture(scope="module")
def wav2vec2():
    return from_hub(load_embedding, WAV2VEC2)


@pytest.fixture(scope="module")
def whisper():
    return from_hub(Recogniser, WHISPER)


def as_16_bit(samples):
    return np.round(samples * 2**15) / 2**15


def test_kad_rises_with_noise_and_with_a_falling_bitrate(here, wav2vec2):
    for number, text in enumerate(SENTENCES):
        clean = spoken(text)[: 2 * RATE]
        for folder, level in {"ref": 0, "little": 0.01, "much": 0.1}.items():
            write(here / folder / f"{number}.wav", clean + level * noise(len(clean)))
    systems = [*load_systems(estimates=["ref", "little", "much"]), Opus([4, 32])]
    summary = evaluate("ref", systems, "out", (), wav2vec2, examples=0)
    scores = summary["domains"]["all"]["scores"]
    copy, little, much, opus_4, opus_32 = (score["kad"]["value"] for score in scores)
    assert copy < little < much and copy < opus_32 < opus_4
    assert summary["domains"]["all"]["differences"][1]["metrics"]["kad"]["mean"] == pytest.approx(
        much - copy
    )
    assert f"{much:.3f}" in write_report(here / "out").read_text()


def test_wav2vec2s_rows_are_kadtks_and_the_caller_is_left_alone(wav2vec2):
    clip = as_16_bit(spoken(SENTENCES[0])[:40000])
    model = transformers.Wav2Vec2Model.from_pretrained(WAV2VEC2)
    normalised = (clip - clip.mean()) / np.sqrt(clip.var() + 1e-7)
    with torch.no_grad():
        frames = model(torch.tensor(normalised)[None], output_hidden_states=True).hidden_states[12]
    assert frames.shape == (1, 124, 768)  # So a second has int(124 / 2.5) = 49 frames.
    expected = frames[0, :98].reshape(2, 49, 768).mean(1)

    rng_state = torch.get_rng_state()
    verbosity = transformers.logging.get_verbosity()
    with torch.autocast("cpu", torch.bfloat16):
        np.testing.assert_allclose(wav2vec2.rows(clip, RATE), expected, atol=2e-3)
    assert torch.equal(torch.get_rng_state(), rng_state)
    assert transformers.logging.get_verbosity() == verbosity
    for length, rate in [(9, RATE), (8000, 44100), (8000, 44101)]:  # kadtk takes none of these.
        assert np.shape(wav2vec2.rows(clip[:length], rate)) == (1, 768)


def test_whispers_rows_are_kadtks_from_a_folder_too(here):
    clip = as_16_bit(np.resize(spoken(SENTENCES[0]), 31 * RATE))
    from_hub(load_embedding, WHISPER)
    model = transformers.WhisperModel.from_pretrained(WHISPER)
    features = transformers.WhisperFeatureExtractor.from_pretrained(WHISPER)
    with torch.no_grad():
        mel = features(clip, sampling_rate=RATE, return_tensors="pt").input_features
        expected = model(mel, decoder_input_ids=torch.tensor([[50258, 50258]])).last_hidden_state
    model.save_pretrained("own")
    features.save_pretrained("own")
    np.testing.assert_allclose(
        load_embedding("own").rows(clip, RATE), expected[0], rtol=1e-3, atol=1e-3
    )
    with pytest.raises(UserError, match="--asr own: cannot load a Whisper model"):
        Recogniser("own")  # It has no tokenizer.


@given(st.lists(st.integers(1, 4), min_size=3, max_size=6), st.integers(0, 99))
def test_kads_values_by_file_are_the_jackknifes(counts, seed):
    rng = np.random.default_rng(seed)
    x = [rng.standard_normal((count, 3)) for count in counts]
    y = [rows + rng.standard_normal(rows.shape) for rows in x]
    distances = np.sort(pdist(np.concatenate(x)))
    sigma = distances[(len(distances) - 1) // 2]

    def mean_kernel(distances):
        return np.exp(-(distances**2) / (2 * sigma**2)).mean()

    def distance(left_out=None):
        kept = [file for file in range(len(counts)) if file != left_out]
        a = np.concatenate([x[file] for file in kept])
        b = np.concatenate([y[file] for file in kept])
        return 100 * (mean_kernel(pdist(a)) + mean_kernel(pdist(b)) - 2 * mean_kernel(cdist(a, b)))

    without = np.array([distance(n) for n in range(len(counts))])
    with mock.patch.object(kad, "_BLOCK", 5):
        value, by_file = kad.kad_by_file(kad.EmbeddingSet(x), kad.EmbeddingSet(y), "reference")
    assert value == pytest.approx(distance()) == by_file.mean()
    error = math.sqrt((len(counts) - 1) * without.var())
    assert by_file.std(ddof=1) / math.sqrt(len(counts)) == pytest.approx(error)


def test_a_reference_is_embedded_once_for_all_systems_and_runs(here):
    for folder, level in {"ref": 0.1, "a": 0.2, "b": 0.3, "zeros": 0}.items():
        for number in range(3):
            write(here / folder / f"{number}.wav", level * noise(4000, number))
    seen = []

    def level_of(samples, rate):
        seen.append(round(float(samples.std()), 1))
        return samples.std()

    embedding = Embedding("level", level_of)
    for names in (["a", "b"], ["a", "b", "zeros"]):
        systems = load_systems(estimates=names)
        summary = evaluate("ref", systems, "out", (), embedding, "evaluated", examples=0)
    assert sorted(seen) == sorted([0.1, 0.2, 0.3, 0] * 3)
    assert summary["domains"]["all"]["scores"][2]["kad"]["value"] == 200


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("--kad nobody/nothing", "--kad nobody/nothing: cannot load .*give its folder"),
        ("--asr nobody/nothing", "--asr nobody/nothing: cannot load a Whisper model"),
        ("--asr ./nowhere", "no such folder"),
        ("--kad custom", "its model_type is custom"),
        ("--asr_language de", "needs a model"),
    ],
)
def test_a_model_that_cannot_be_had_is_refused_before_scoring(
    here, monkeypatch, arguments, message
):
    monkeypatch.setattr(huggingface_hub.constants, "HF_HUB_OFFLINE", True)
    write(here / "ref/a.wav", noise(4000))
    (here / "custom").mkdir()
    config = {"model_type": "custom", "auto_map": {"AutoConfig": "code.Config"}}
    (here / "custom/config.json").write_text(json.dumps(config))
    (here / "custom/code.py").write_text("open('out', 'w')")
    with pytest.raises(UserError, match=message):
        command.main(f"--reference ref --estimate ref --output out {arguments}".split())
    assert not (here / "out").exists()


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
    (here / "audio/a.normalized.txt").write_text("Beside it.\r\n", "utf-16")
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
    with pytest.raises(UserError, match="transcript is not UTF-8"):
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
