"""Coding in chunks and batches, against `model.encode` and `model.decode` on whole signals."""

import re
import tracemalloc
from unittest import mock

import awkward
import numpy as np
import pytest
import torch
from audiotools import AudioSignal
from codecs_for_tests import stock, white
from helpers import ROOT, tiny_dac, tiny_state
from hypothesis import given, settings
from hypothesis import strategies as st

from harp_dac import StageGroups, Tokenizer
from harp_dac.coding import batching
from harp_dac.coding.codec import ModelCodec
from harp_dac.coding.corpus import tasks
from harp_dac.data.sources.items import Item


@settings(max_examples=12)
@given(st.integers(0, 1), st.integers(1, 30000), st.floats(0.1, 1))
def test_codes_and_audio_are_those_of_the_whole_signal(models, which, length, chunk):
    (model, weights), audio = models[which], white(2, length) * np.float32([[1], [0.05]])
    tokenizer = Tokenizer(weights, "cpu", chunk)
    tokens = tokenizer.encode(audio)
    decoded = tokenizer.decode(tokens)
    assert decoded.shape == audio.shape
    levelled = (
        AudioSignal(audio[None].copy(), model.sample_rate).normalize(-16).ensure_max_of_audio()
    )
    stocks_gain = levelled.audio_data[0, 0, 0].item() / audio[0, 0]
    for channel, gain in enumerate(tokens.header.gains):
        assert gain == pytest.approx(stocks_gain, rel=0.01)
        codes, expected = stock(model, np.float32(gain) * audio[channel])
        np.testing.assert_array_equal(tokens.codes[channel], codes)
        common = min(length, len(expected))
        np.testing.assert_allclose(gain * decoded[channel, :common], expected[:common], atol=1e-5)


@pytest.mark.parametrize("which", [0, 1])
def test_short_clips_share_a_batch_and_keep_their_results(models, which):
    model, weights = models[which]
    codec = Tokenizer(weights, "cpu").codec
    clips = [white(4000)[n:] for n in (0, 90, 333, 500, 3999)]
    with mock.patch.object(batching, "run_whole", side_effect=batching.run_whole) as run_whole:
        codes = codec.encode(clips, 9)
        decodes = codec.decode(codes)
    for clip, own, audio in zip(clips, codes, decodes, strict=True):
        expected_codes, expected = stock(model, clip)
        np.testing.assert_array_equal(own, expected_codes)
        np.testing.assert_allclose(audio[: len(expected)], expected, atol=1e-5)
    assert [len(call.args[1]) for call in run_whole.call_args_list] == [4, 1, 4, 1]


@pytest.mark.slow
def test_memory_does_not_grow_with_a_files_length(models, tmp_path):
    tokenizer, peaks = Tokenizer(models[1][1], "cpu", 2), []
    for seconds in (20, 80):
        path = awkward.write(tmp_path / "a.wav", np.tile(awkward.SOUND, seconds // 2), 16000)
        tracemalloc.start()
        for work, source, target in [
            (tasks.Encoding(None, False), path, tmp_path / "a.hdac"),
            (tasks.Decoding(None), tmp_path / "a.hdac", tmp_path / "b.wav"),
        ]:
            (done,) = tasks.do_tasks(
                tokenizer, work, [tasks.Task(Item(str(source), ""), target, True)]
            )
            assert done.problem is None
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.2 * peaks[0]


def test_the_readmes_three_lines(weights, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    awkward.write(tmp_path / "in.wav", white(999), channels=2)
    (example,) = re.findall(
        r"```python\n(import harp_dac\n.*?)```", (ROOT / "README.md").read_text(), re.DOTALL
    )
    scope = {}
    exec(example.replace("runs/harp44k", weights), scope)
    assert scope["audio"].shape == (2, 999)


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
