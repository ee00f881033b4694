"""Streaming encoders and decoders, against the stock model on whole signals."""

import functools
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from codecs_for_tests import lively_dac, saved, stock, stock_decode, white
from helpers import flop_counter
from hypothesis import example, given, settings
from hypothesis import strategies as st

from harp_dac import Tokenizer, UserError

STRIDES = [(8, 8), (2, 5, 8), (3, 3), (7, 2), (2, 4, 8, 8)]


@pytest.fixture(scope="module")
def pair(tmp_path_factory):
    """The stock model and the tokenizer for some strides."""

    @functools.cache
    def make(strides):
        model = lively_dac(encoder_rates=list(strides), decoder_rates=list(strides[::-1]))
        path = tmp_path_factory.mktemp("model") / "w.pth"
        return model, Tokenizer(saved(model, path), "cpu", chunk_seconds=0.05)

    return make


def divided(signal, cuts):
    return np.split(signal, sorted(round(cut * signal.shape[-1]) for cut in cuts), -1)


cuts = st.lists(st.floats(0, 1), max_size=6)


@pytest.mark.slow
@settings(max_examples=30)
@given(st.sampled_from(STRIDES), st.integers(1, 2), st.integers(1, 9), st.integers(1, 50), cuts)
@example((2, 5, 8), 1, 9, 30, list(np.arange(30) / 30))
def test_however_codes_are_divided_the_audio_is_that_of_the_whole(
    pair, strides, channels, codebooks, frames, cuts
):
    model, codec = pair(strides)
    hop = int(model.hop_length)
    codes = np.random.default_rng(frames).integers(16, size=(channels, codebooks, frames))
    stream, parts, pushed = codec.streaming_decoder(), [], 0
    for piece in divided(codes, cuts):
        parts.append(stream.push(piece))
        pushed += piece.shape[2]
        assert sum(part.shape[1] for part in parts) == max(0, pushed * hop - stream.lookahead)
    audio = np.concatenate([*parts, stream.finish()], 1)
    expected = stock_decode(model, codes)
    expected = np.pad(expected, ((0, 0), (0, frames * hop - expected.shape[1])))
    np.testing.assert_allclose(audio, expected, atol=1e-5)


@pytest.mark.slow
@settings(max_examples=30)
@given(st.sampled_from(STRIDES), st.integers(1, 2), st.integers(1, 9000), cuts)
@example((3, 3), 1, 300, list(np.arange(100, 200) / 300))
def test_however_audio_is_divided_the_codes_are_those_of_the_whole(
    pair, strides, channels, length, cuts
):
    model, codec = pair(strides)
    audio = white(channels, length)
    stream, parts, pushed = codec.streaming_encoder(tier=3), [], 0
    for piece in divided(audio, cuts):
        parts.append(stream.push(piece))
        pushed += piece.shape[1]
        frames = (pushed - stream.lookahead) // model.hop_length
        assert sum(part.shape[2] for part in parts) == max(0, frames)
    codes = np.concatenate([*parts, stream.finish()], 2)
    np.testing.assert_array_equal(codes, [stock(model, row)[0][:7] for row in audio])
    assert codes.shape[2] < 10 or len(np.unique(codes[0, 0])) > 1  # they depend on the audio


@pytest.mark.parametrize("strides", STRIDES[1:])
def test_a_stream_holds_back_just_what_later_input_can_change(pair, strides):
    """NaN marks exactly the outputs that an input reaches."""
    model, codec = pair(strides)
    hop, known = int(model.hop_length), 40
    latents = torch.zeros(1, model.latent_dim, 2 * known)
    latents[..., known:] = torch.nan
    with torch.no_grad():
        final = int(model.decoder(latents).isfinite().sum())
        assert codec.streaming_decoder().lookahead == known * hop - final
        needed = known * hop + codec.streaming_encoder().lookahead
        for length, frames in [(needed, known), (needed - 1, known - 1)]:
            audio = torch.zeros(1, 1, 3 * known * hop)
            audio[..., length:] = torch.nan
            assert int(model.encoder(audio)[0, 0].isfinite().sum()) == frames


def test_a_stream_computes_nothing_twice_and_its_state_does_not_grow(pair):
    _, codec = pair((2, 5, 8))
    codes = np.zeros((1, 9, 60), int)

    def work_and_sizes(pieces):
        stream, sizes = codec.streaming_decoder(), []
        with flop_counter() as counter:
            for piece in np.split(codes, pieces, 2):
                stream.push(piece)
                held = [x for history in stream._state.histories.values() for x in history.waiting]
                sizes.append(sum(x.untyped_storage().nbytes() for x in held))
            stream.finish()
        return counter.get_total_flops(), sizes

    (at_once, (size,)), (in_pieces, sizes) = work_and_sizes(1), work_and_sizes(4)
    assert in_pieces == at_once > 0 and sizes[1:] == [size] * 3


def test_streams_in_threads_share_a_tokenizer(pair):
    model, codec = pair((8, 8))
    signals = list(np.random.default_rng(0).integers(16, size=(6, 1, 9, 40)))

    def decoded(codes):
        stream = codec.streaming_decoder()
        return np.concatenate([*map(stream.push, np.split(codes, 8, 2)), stream.finish()], 1)

    with ThreadPoolExecutor(3) as pool:
        for codes, audio in zip(signals, pool.map(decoded, signals), strict=True):
            np.testing.assert_allclose(audio, stock_decode(model, codes), atol=1e-5)


def test_a_refused_push_loses_nothing_and_a_finished_stream_says_so(pair):
    model, codec = pair((8, 8))
    codes = np.random.default_rng(0).integers(16, size=(1, 9, 30))
    stream = codec.streaming_decoder(tier=2)
    first = stream.push(torch.from_numpy(codes[0, :, :20]))
    for wrong, message in [
        (codes + 16, "is out of range"),
        (codes[:, :3], "holds 3 codebooks, fewer than 5"),
        (codes.repeat(2, 0), "has 1 channel.*got 2"),
        (codes[0, :, 0], r"give \[channels, codebooks, frames\]"),
    ]:
        with pytest.raises(UserError, match=message):
            stream.push(wrong)
    audio = np.concatenate([first, stream.push(codes[..., 20:]), stream.finish()], 1)
    np.testing.assert_allclose(audio, stock_decode(model, codes[:, :5]), atol=1e-5)
    with pytest.raises(UserError, match="has finished"):
        stream.push(codes)
    assert codec.streaming_decoder().finish().shape == (1, 0)
    assert codec.streaming_encoder().finish().shape == (1, 9, 0)
    with pytest.raises(UserError, match="NaN"):
        codec.streaming_encoder().push(np.full(9, np.nan))
