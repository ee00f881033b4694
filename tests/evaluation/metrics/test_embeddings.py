"""KAD and its embeddings, on real pretrained models."""

import json
import math
from unittest import mock

import huggingface_hub
import numpy as np
import pytest
import torch
import transformers
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.distance import cdist, pdist
from speech import RATE, SENTENCES, WHISPER, from_hub, noise, spoken, write

from harp_dac import evaluate as command
from harp_dac.evaluation.metrics import kad
from harp_dac.evaluation.metrics.asr import Recogniser
from harp_dac.evaluation.metrics.kad import Embedding, load_embedding
from harp_dac.evaluation.run import evaluate
from harp_dac.evaluation.systems.loading import load_systems
from harp_dac.evaluation.systems.opus import Opus
from harp_dac.report.page import write_report
from harp_dac.support.errors import UserError

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("here")]
WAV2VEC2 = "facebook/wav2vec2-base-960h"


@pytest.fixture(scope="module")
def wav2vec2():
    return from_hub(load_embedding, WAV2VEC2)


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
        summary = evaluate(
            "ref", systems, "out", (), embedding, "evaluated", examples=0, as_is=True
        )
    assert sorted(seen) == sorted([0.1, 0.2, 0.3, 0] * 3)
    assert summary["domains"]["all"]["scores"][2]["kad"]["value"] == 200
    tiers = load_systems(estimates=["x=a", "x=b"], bitrates={"x": [1, 2]})
    joined = evaluate("ref", tiers, "out", (), embedding, "evaluated", examples=0, as_is=True)
    apart, together = (
        [s["kad"] for s in own["domains"]["all"]["scores"]] for own in (summary, joined)
    )
    assert together == apart[:2] and len(seen) == 12


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("--kad hf://nobody/nothing", "--kad hf://nobody/nothing: cannot load .*give its folder"),
        ("--asr hf://nobody/nothing", "--asr hf://nobody/nothing: cannot load a Whisper model"),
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
