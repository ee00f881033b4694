"""The measures of tokens, on codes whose answers are known in closed form."""

import json
from types import SimpleNamespace

import numpy as np
import pytest
import torch
import transformers
from codecs_for_tests import lively_dac, saved, stock
from scipy import stats
from speech import RATE, SENTENCES, from_hub, spoken, write

from harp_dac import StageGroups, UserError, analyze
from harp_dac.coding.codec import ModelCodec, input_gain
from harp_dac.evaluation.metrics import speech
from harp_dac.evaluation.metrics.codes import held_out_bits, information, survivals

WAV2VEC2 = "facebook/wav2vec2-base-960h"


def noisy_copy(codes, size, keep, rng):
    """Each code stays with the probability `keep`, and is otherwise drawn anew."""
    return np.where(rng.random(codes.shape) < keep, codes, rng.integers(size, size=codes.shape))


def bits_of_a_copy(size, keep):
    other = (1 - keep) / size
    return stats.entropy([keep + other] + [other] * (size - 1), base=2)


def chain(length, size, keep, rng):
    """A Markov chain, in which each code is a noisy copy of the one before."""
    is_new = rng.random(length) >= keep
    return rng.integers(size, size=length + 1)[is_new.cumsum()]


def test_the_bits_of_a_markov_chain_and_of_a_noisy_copy_are_their_conditional_entropies():
    rng = np.random.default_rng(0)
    files = []
    for _ in range(20):
        first, second = chain(5000, 16, 0.8, rng), rng.integers(16, size=5000)
        files.append(np.stack([first, second, noisy_copy(second, 16, 0.5, rng)]))
    found = held_out_bits(files, 16)
    assert found["bits_alone"] == pytest.approx([4, 4, 4], abs=0.01)
    assert found["bits_after_frame"] == pytest.approx([bits_of_a_copy(16, 0.8), 4, 4], abs=0.03)
    expected = [np.nan, 4, bits_of_a_copy(16, 0.5)]
    assert found["bits_after_stage"] == pytest.approx(expected, abs=0.03, nan_ok=True)


def test_neither_sparse_counts_nor_a_files_own_habits_look_predictable():
    rng = np.random.default_rng(0)
    sparse = held_out_bits(list(rng.integers(1024, size=(6, 2, 300))), 1024)
    assert [bits[1] for bits in sparse.values()] == pytest.approx([10] * 3, abs=0.01)
    constant = held_out_bits([np.full((2, 500), code) for code in range(6)], 1024)
    assert [bits[1] for bits in constant.values()] == pytest.approx([10] * 3, abs=0.01)
    assert np.isnan(list(held_out_bits([np.zeros((2, 9), int)], 4).values())).all()


def test_the_information_is_a_noisy_channels_and_chance_gives_none():
    rng = np.random.default_rng(0)
    labels = [chain(4000, 8, 0.9, rng) for _ in range(20)]
    files = [
        np.stack([own, noisy_copy(own, 8, 0.6, rng), chain(4000, 1024, 0.9, rng), own * 0 + number])
        for number, own in enumerate(labels)
    ]
    expected = [3, 3 - bits_of_a_copy(8, 0.6), 0, 0]
    assert information(files, labels) == pytest.approx(expected, abs=0.04)


class SignCodec(torch.nn.Module):
    """Its stages hold a frame's sign, whether it exceeds 0.5, and the sign of the frame before."""

    sample_rate, hop_length, n_codebooks, delay, loudness = 1000, 20, 3, 20, None

    def encoder(self, audio):
        frames = audio[..., ::20]
        return torch.cat([frames, torch.nn.functional.pad(frames, (1, -1))], 1)

    def quantize(self, z):
        return [(z, codes.long(), 0) for codes in (z[:, 0] > 0, z[:, 0].abs() > 0.5, z[:, 1] > 0)]

    def embed(self, codes):
        return 2.0 * codes[:, :1] - 1

    def decoder(self, z):
        return z.repeat_interleave(20, 2)


def test_the_shares_that_survive_are_those_of_a_codec_with_known_habits():
    audio = np.repeat(np.random.default_rng(0).uniform(-1, 1, 20003), 20)[None]
    codec = ModelCodec(SignCodec(), StageGroups([1, 1, 1], 1000, 20), torch.device("cpu"))
    codes, kept = survivals(codec, lambda: np.array_split(audio, 7, 1))
    np.testing.assert_array_equal(codes[2, 1:], audio[0, :-20:20] > 0)
    lost_to_gain = 0.5 * 10 ** (3 / 20) - 0.5
    expected = [[1, 0.5, 1], [1, 1 - lost_to_gain, 1], [1, 1, 1 - 0.5 / 10]]
    np.testing.assert_allclose(kept.mean(2), expected, atol=0.01)


@pytest.fixture(scope="module")
def labeller():
    return from_hub(speech.load_labeller, WAV2VEC2)


def test_the_labels_are_those_of_transformers_own_pipeline_and_spell_the_words(
    labeller, monkeypatch
):
    samples = spoken(SENTENCES[0])
    processor = transformers.Wav2Vec2Processor.from_pretrained(WAV2VEC2)
    inputs = processor(samples, sampling_rate=RATE, return_tensors="pt").input_values
    with torch.no_grad():
        expected = labeller.network(inputs).logits[0].argmax(1).numpy()
    np.testing.assert_array_equal(labeller.labels([samples[None]]), expected)
    assert "THE" in processor.decode(expected).split()

    monkeypatch.setattr(speech, "_FRAMES_AT_ONCE", 60)
    in_pieces = labeller.labels([samples[None]])
    assert in_pieces.shape == expected.shape and (in_pieces == expected).mean() > 0.9


def test_a_frame_of_ours_is_placed_where_the_speech_model_hears_it():
    # Its frame n reads the samples from 320 n to 320 n + 400.
    model = SimpleNamespace(rate=16000, hop=320, window=400)
    assert speech.SpeechModel.frames_at(model, 3, 40) == pytest.approx([0, 1.25, 2.5])


@pytest.mark.slow
def test_analyze_reports_each_stages_tokens_over_seeds(labeller, tmp_path, capsys):
    assert (labeller.rate, labeller.hop, labeller.window) == (16000, 320, 400)
    clips = [spoken(text)[:24000] for text in SENTENCES[:2]]
    for number, clip in enumerate(clips):
        write(tmp_path / f"in/{number}.wav", clip)
    models = [lively_dac(seed, sample_rate=RATE) for seed in (0, 1)]
    weights = [f"mine={saved(model, tmp_path / f'{n}.pth')}" for n, model in enumerate(models)]
    words = ["--reference", str(tmp_path / "in"), "--output", str(tmp_path / "out"), "--tones", "0"]
    analyze.main([*words, "--examples", "0", "--weights", *weights, "--speech_model", WAV2VEC2])

    shares = []
    for model in models:
        levelled = [clip * np.float32(input_gain([clip[None]], RATE)) for clip in clips]
        first = [stock(model, clip) for clip in levelled]
        shares.append(np.mean([stock(model, audio)[0] == codes for codes, audio in first], (0, 2)))
    (pool,) = json.loads((tmp_path / "out/analysis.json").read_text())["pooled"]
    found = [stage["kept_after_recoding"] for stage in pool["tokens"]]
    assert [own["mean"] for own in found] == pytest.approx(np.mean(shares, 0), abs=0.005)
    assert [own["seed_sd"] for own in found] == pytest.approx(np.std(shares, 0, ddof=1), abs=0.005)
    assert "Bits about speech" in capsys.readouterr().out
    assert "Bits about speech" in (tmp_path / "out/report.html").read_text()

    transformers.WhisperConfig().save_pretrained(tmp_path / "other")
    with pytest.raises(UserError, match=r"--speech_model .*other: .* it is a whisper"):
        analyze.main([*words, "--weights", *weights, "--speech_model", str(tmp_path / "other")])
