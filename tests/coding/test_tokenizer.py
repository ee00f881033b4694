"""`Tokenizer` in someone else's program: threads, settings, batches and unusual arguments."""

import copy
import os
import pickle
import re
import warnings
from concurrent.futures import ThreadPoolExecutor
from unittest import mock

import awkward
import numpy as np
import pytest
import soundfile
import torch
from audiotools import AudioSignal
from codecs_for_tests import ODD, lively_dac, saved, stock, stock_decode, white
from helpers import ROOT, TINY
from hypothesis import given, settings
from hypothesis import strategies as st

from harp_dac import Tokenizer, Tokens, UserError, convert
from harp_dac.coding.formats.packed import write_packed
from harp_dac.coding.formats.tokens import TokenStream
from harp_dac.coding.weights.loading import Weights, build_codec


@pytest.fixture(scope="module")
def model():
    return lively_dac(**ODD)


@pytest.fixture(scope="module")
def weights(model, tmp_path_factory):
    return saved(model, tmp_path_factory.mktemp("model") / "w.pth")


@pytest.fixture(scope="module")
def codec(weights):
    return Tokenizer(weights, "cpu", chunk_seconds=0.2)


@pytest.fixture(scope="module")
def band_split(tmp_path_factory):
    """The weights of a model that is not built like DAC."""
    path = tmp_path_factory.mktemp("bscodec") / "w.pth"
    kwargs = {name[4:]: value for name, value in TINY.items() if name.startswith("DAC.")}
    torch.manual_seed(0)
    tensors = build_codec("bscodec", kwargs, [1, 2]).state_dict()
    Weights(path, tensors, kwargs | {"n_codebooks": 3}, {"group_sizes": [1, 2]}, "bscodec").save(
        path
    )
    return path


@pytest.mark.slow
@pytest.mark.parametrize("which", ["weights", "band_split"])
def test_threads_share_a_tokenizer_and_leave_its_model_as_it_was(request, which):
    def condition(model):
        return [
            (dict(vars(layer)), dict(layer._forward_pre_hooks), dict(layer._forward_hooks))
            for layer in model.modules()
        ]

    def round_trip(codec, seed):
        return codec.decode(codec.encode([white(2000, seed=seed), white(1900)]))[0]

    shared, alone = (Tokenizer(request.getfixturevalue(which), "cpu") for _ in range(2))
    before = condition(shared.codec.model)
    with ThreadPoolExecutor(4) as pool:
        for seed, audio in enumerate(pool.map(round_trip, [shared] * 8, range(8))):
            np.testing.assert_array_equal(audio, round_trip(alone, seed))
    for now, then in zip(condition(shared.codec.model), before, strict=True):
        assert now[1:] == then[1:] and now[0].keys() == then[0].keys()
        assert all(now[0][name] is value for name, value in then[0].items())


def test_the_model_holds_its_real_weights_and_later_changes_to_it_count(model, weights):
    codec = Tokenizer(weights, "cpu")
    codes, expected = stock(model, white(800))
    own = codec.codec.model
    torch.testing.assert_close(own.decoder.model[0].weight, model.decoder.model[0].weight)
    codec.decode(codes)
    with torch.no_grad():
        own.decoder.model[0].weight_g.mul_(2)
    changed = stock_decode(own, codes[None])
    assert np.abs(changed - expected).max() > 1e-3
    np.testing.assert_allclose(codec.decode(codes)[:, : len(expected)], changed, atol=1e-5)
    own.decoder.register_forward_hook(lambda _, __, audio: -audio)
    np.testing.assert_allclose(codec.decode(codes)[:, : len(expected)], -changed, atol=1e-5)
    with pytest.raises(UserError, match="cannot stream"):
        codec.streaming_decoder()


def test_a_library_call_leaves_descriptors_generators_and_filters_alone(weights, tmp_path):
    path = awkward.write(tmp_path / "a.mp3", white(3000))
    generator, filters = torch.get_rng_state(), list(warnings.filters)
    with mock.patch.object(os, "dup2") as dup2:
        Tokenizer(weights, "cpu").encode(path)
        with ThreadPoolExecutor(3) as pool:
            list(pool.map(lambda _: Tokenizer(weights, "cpu").encode(path), range(3)))
    assert not dup2.called and warnings.filters == filters
    assert torch.equal(torch.get_rng_state(), generator)


@pytest.mark.parametrize("which", ["weights", "band_split"])
def test_the_callers_autocast_and_defaults_change_nothing(request, which):
    path = request.getfixturevalue(which)
    plain = Tokenizer(path, "cpu")
    expected = plain.encode(white(4000))
    try:
        torch.set_default_dtype(torch.float64)
        with torch.autocast("cpu", torch.bfloat16), torch.device("meta"), torch.inference_mode():
            codec = Tokenizer(path, "cpu")
            tokens = codec.encode(white(4000))
            audio = codec.decode(tokens)
            assert torch.is_autocast_enabled("cpu")
    finally:
        torch.set_default_dtype(torch.float32)
    np.testing.assert_array_equal(tokens.codes, expected.codes)
    np.testing.assert_array_equal(audio, plain.decode(expected))


def test_coding_runs_without_the_rounding_that_the_caller_allows(weights):
    codec, seen = Tokenizer(weights, "cpu"), []
    matmul = torch.backends.mkldnn.matmul
    codec.codec.model.encoder.register_forward_hook(lambda *_: seen.append(matmul.fp32_precision))
    matmul.fp32_precision = "bf16"
    try:
        codec.encode(white(100))
        assert seen == ["ieee"] and matmul.fp32_precision == "bf16"
    finally:
        matmul.fp32_precision = "none"


@pytest.mark.slow
@settings(max_examples=10)
@given(st.lists(st.tuples(st.integers(1, 2), st.integers(1, 6000)), max_size=4))
def test_a_list_gives_what_single_calls_give(codec, shapes):
    clips = [white(*shape, seed=seed) for seed, shape in enumerate(shapes)]
    clips += [torch.from_numpy(clip[0, : clip.shape[1] * 9 // 10 + 1]) for clip in clips]
    batch = codec.encode(clips, 22050, tier=3)
    given = [tokens if index % 2 else tokens.codes[:, :5] for index, tokens in enumerate(batch)]
    for clip, tokens, own, audio in zip(clips, batch, given, codec.decode(given), strict=True):
        alone = codec.encode(clip, 22050, tier=3)
        assert tokens.header == alone.header and np.array_equal(tokens.codes, alone.codes)
        np.testing.assert_allclose(audio, codec.decode(own), atol=1e-5)


def test_a_list_may_hold_files_and_names_the_clip_that_is_wrong(codec, tmp_path):
    path = awkward.write(tmp_path / "a.wav", white(900))
    assert codec.encode([path, white(50)])[0].header == codec.encode(path).header
    with pytest.raises(UserError, match=r"audio\[1\]: .*NaN"):
        codec.encode([white(50), np.full(50, np.nan)])
    with pytest.raises(UserError, match="one rate for all clips"):
        codec.encode([white(50), white(50)], [16000, 8000])
    with pytest.raises(UserError, match=r"tokens\[1\]: code 99"):
        codec.decode([np.zeros((9, 2), int), np.full((9, 2), 99)])


@pytest.mark.parametrize(
    "dtype", [torch.float64, torch.float16, torch.bfloat16, torch.float8_e4m3fn], ids=str
)
def test_tensors_of_any_float_format_are_taken(model, codec, dtype):
    audio = torch.from_numpy(white(900)).requires_grad_().to(dtype)
    codes = codec.encode(audio, keep_level=True).codes
    np.testing.assert_array_equal(codes[0], stock(model, audio.detach().float().numpy())[0])
    np.testing.assert_array_equal(codec.decode(torch.tensor(codes).to(dtype)), codec.decode(codes))


def test_codes_that_a_float_format_may_have_rounded_are_refused(tmp_path):
    codec = Tokenizer(saved(lively_dac(codebook_size=1024), tmp_path / "w.pth"), "cpu")
    with pytest.raises(UserError, match="bfloat16 rounds integers above 256"):
        codec.decode(torch.full((9, 4), 257).bfloat16())
    with pytest.raises(UserError, match="fractions"):
        codec.decode(torch.full((9, 4), 2.5))


def test_pcm_gives_the_codes_of_its_floats_or_is_refused(codec):
    pcm = (white(900) * 32767).astype("i2")
    expected = codec.encode(pcm / 32768)
    for same in (pcm, torch.from_numpy(pcm), pcm.astype("i4") << 16, (pcm / 32768).tolist()):
        found = codec.encode(same)
        assert found.header == expected.header and np.array_equal(found.codes, expected.codes)
    for widened in (pcm.tolist(), pcm.astype("i4"), torch.from_numpy(pcm).long()):
        with pytest.raises(UserError, match=r"would be silence\. Give an int16 array"):
            codec.encode(widened)


@pytest.mark.parametrize(
    ("audio", "message"),
    [
        (white(900, 2), r"shape is \[900, 2\].*audio\.T"),
        (white(3, 1, 900), "For several clips, give a list"),
        ([[0.1, 0.2], [0.1]], "For several clips, give a list"),
        (white(900).astype("c8"), "complex64"),
        (None, r"give \[channels, samples\]"),
        (white(0), "a sample or more"),
    ],
)
def test_other_audio_is_told_what_to_pass(codec, audio, message):
    with pytest.raises(UserError, match=message):
        codec.encode(audio)


def test_a_tokenizer_can_be_copied_and_pickled(weights):
    codec = Tokenizer(weights, "cpu")
    codes = codec.encode(white(900)).codes
    codec.codec.model(torch.zeros(1, 1, 80))  # which leaves weights that torch will not copy
    for twin in (copy.deepcopy(codec), pickle.loads(pickle.dumps(codec))):
        assert twin.codec.model is not codec.codec.model
        np.testing.assert_array_equal(twin.encode(white(900)).codes, codes)


@pytest.mark.parametrize(("codebooks", "frames"), [(5, 70), (5, 3), (9, 10), (2, 10)])
def test_continued_tokens_are_decoded_and_saved_as_given(model, codec, tmp_path, codebooks, frames):
    tokens = codec.encode(white(800), tier=2)
    tokens.codes = np.random.default_rng(0).integers(16, size=(1, codebooks, frames))
    expected = stock_decode(model, tokens.codes) / tokens.header.gains[0]
    audio = codec.decode(tokens)
    assert audio.shape == (1, 80 * frames)
    np.testing.assert_allclose(audio[:, : expected.shape[1]], expected, atol=1e-5)
    codec.save(tokens, tmp_path / "a.hdac")
    np.testing.assert_array_equal(codec.decode(codec.load(tmp_path / "a.hdac")), audio)

    at_44100 = Tokens(codec.encode(white(900), 44100).header, torch.from_numpy(tokens.codes))
    assert codec.decode(at_44100).shape == (1, 80 * frames * 44100 // 16000)


def test_codes_that_contradict_their_header_are_refused(codec, tmp_path):
    tokens = codec.encode(white(800))
    with pytest.raises(UserError, match="gains for 1 channel"):
        codec.decode(Tokens(tokens.header, tokens.codes.repeat(2, 0)))
    for blocks in ([tokens.codes] * 2, [tokens.codes[..., 1:]], [tokens.codes[:, 1:]]):
        with pytest.raises(UserError, match="not the header's"):
            list(codec.decode_stream(TokenStream(tokens.header, blocks)))
        with pytest.raises(UserError, match="not the header's"):
            write_packed(tmp_path / "a.hdac", TokenStream(tokens.header, blocks))
    assert not list(tmp_path.iterdir())


def test_the_documented_examples_run(weights, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    awkward.write(tmp_path / "in.wav", white(4000), channels=2)
    convert.main(["export", weights, "--output", "runs/export-onnx", "--onnx"])

    def run_examples(page, **scope):
        text = (ROOT / f"docs/{page}.md").read_text().replace("runs/harp44k", weights)
        for example in re.findall(r"```python\n(.*?)```", text, re.DOTALL):
            exec(example, scope)
        return scope

    coding = run_examples("coding")
    assert [clip.shape for clip in coding["clips"]] == [(2, 4000), (1, 500)]
    codec = coding["codec"]
    in_one_call = codec.decode(codec.encode(coding["audio"], tier=2, keep_level=True).codes)
    np.testing.assert_allclose(np.concatenate(coding["pieces"], 1), in_one_call, atol=1e-5)
    assert run_examples("convert", audio=white(2, 1, 800))["codes"].shape == (2, 9, 10)


@pytest.mark.parametrize("kind", [bytes, bytearray, memoryview, lambda data: [bytearray(data)]])
def test_raw_bytes_are_refused_with_what_to_pass(weights, kind):
    codec, data = Tokenizer(weights), kind(np.arange(900, dtype="i2").tobytes())
    for take in (codec.encode, codec.decode, codec.streaming_encoder().push):
        with pytest.raises(UserError, match=r"np\.frombuffer"):
            take(data)


def test_a_tuple_of_clips_is_taken_as_a_list(weights):
    codec, clips = Tokenizer(weights), (white(900), white(900, seed=1))
    tokens = codec.encode(clips)
    assert [t.codes.tolist() for t in tokens] == [codec.encode(c).codes.tolist() for c in clips]
    assert [audio.shape for audio in codec.decode(tuple(tokens))] == [(1, 900)] * 2


@pytest.mark.parametrize("part", ["encoder", "decoder"])
def test_weights_that_have_diverged_give_an_error_and_no_output(tmp_path, part):
    model = lively_dac()
    for name, parameter in getattr(model, part).named_parameters():
        parameter.data *= 1e9 if name.endswith("weight_g") else 1
    codec = Tokenizer(saved(model, tmp_path / "w.pth"))
    with pytest.raises(UserError, match=f"the {part}'s output is not finite"):
        codec.decode(codec.encode(white(9000)))
    with pytest.raises(UserError, match=f"the {part}'s output is not finite"):
        codec.streaming_decoder().push(codec.streaming_encoder().push(white(19000)))


@pytest.mark.parametrize("channels", [2, 5])
def test_a_recording_has_one_gain_which_is_stock_dacs(weights, channels):
    audio = white(channels, 44100) * np.geomspace(1, 0.01, channels, dtype="f4")[::-1, None]
    codec = Tokenizer(weights)
    signal = (
        AudioSignal(audio.copy(), codec.groups.sample_rate).normalize(-16).ensure_max_of_audio()
    )
    expected = signal.audio_data[0, :, 7].numpy() / audio[:, 7]
    np.testing.assert_allclose(codec.encode(audio).header.gains, expected, rtol=1e-3)


def test_audio_that_carries_its_rate_is_coded_at_that_rate(weights, tmp_path):
    codec, samples = Tokenizer(weights), white(3000)
    soundfile.write(tmp_path / "a.wav", samples, 16000, "FLOAT")
    decoded = {"array": samples, "sampling_rate": 16000}
    stored = {"bytes": (tmp_path / "a.wav").read_bytes(), "path": None}
    forms = [AudioSignal(samples, 16000), decoded, {"audio": decoded, "n": 1}, {"audio": stored}]
    expected = codec.encode(samples, 16000)
    for tokens in [*codec.encode(forms), codec.encode(forms[0])]:
        assert tokens.header == expected.header and np.array_equal(tokens.codes, expected.codes)
    with pytest.raises(UserError, match="16000 Hz, but rate is 8000"):
        codec.encode(decoded, 8000)
