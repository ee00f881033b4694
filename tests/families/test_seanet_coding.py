"""Coding with Mimi and EnCodec, against `transformers` itself."""

import copy
import json

import numpy as np
import pytest
import safetensors.torch
import soundfile
import torch
from helpers import tiny_dac
from seanets import RATE, assert_close, encodec, mimi, own_codes, own_decode, sound

from harp_dac import (
    Harp,
    Tokenizer,
    UserError,
    analyze,
    bench,
    convert,
    decode,
    encode,
    evaluate,
    listen,
)

VARIANTS = {
    "mimi": mimi,
    "mimi that reflects and looks ahead": lambda: mimi(
        pad_mode="reflect", use_causal_conv=False, use_conv_shortcut=True, num_residual_layers=2
    ),
    "encodec": encodec,
    "encodec as at 32 kHz": lambda: encodec(use_causal_conv=False, use_conv_shortcut=False),
    "encodec that trims both ends": lambda: encodec(trim_right_ratio=0.5, pad_mode="constant"),
}
FAMILIES = pytest.mark.parametrize("build", [mimi, encodec])


@pytest.fixture(scope="module", params=VARIANTS)
def pair(request, tmp_path_factory):
    model = VARIANTS[request.param]()
    folder = tmp_path_factory.mktemp("model")
    model.save_pretrained(folder)
    return model, Tokenizer(folder, "cpu", chunk_seconds=0.03)


def test_any_length_gets_the_librarys_codes_and_audio_in_chunks_and_in_batches(pair):
    model, codec = pair
    lengths = [1, 3, 19, 40, 41, 2003, *np.random.default_rng(0).integers(180, 240, 6)]
    clips = [sound(length, seed) for seed, length in enumerate(lengths)]
    tokens = codec.encode(clips)
    for clip, own, audio in zip(clips, tokens, codec.decode(tokens), strict=True):
        np.testing.assert_array_equal(own.codes[0], own_codes(model, clip))
        assert_close(audio[0], own_decode(model, own.codes[0])[: len(clip)])
    assert len(np.unique(tokens[5].codes[0, -1])) > 3
    assert codec.groups.tiers == (2, 4, 6, 8)
    lowest = tokens[5].codes[0, :2]
    assert_close(codec.decode(tokens[5], tier=1)[0], own_decode(model, lowest)[:2003])
    assert_close(codec.decode(lowest[:1])[0], own_decode(model, lowest[:1]))


@pytest.mark.parametrize("seed", range(3))
def test_streams_equal_one_pass_however_they_are_cut(pair, seed):
    model, codec = pair
    rng = np.random.default_rng(seed)
    audio = sound(rng.integers(600, 900), seed)
    stream = codec.streaming_encoder()
    pieces = np.split(audio, np.sort(rng.integers(0, len(audio), 30)))
    codes = np.concatenate([*map(stream.push, pieces), stream.finish()], 2)[0]
    np.testing.assert_array_equal(codes, own_codes(model, audio))
    stream = codec.streaming_decoder()
    pieces = np.split(codes, np.sort(rng.integers(0, codes.shape[1], 12)), 1)
    found = np.concatenate([*map(stream.push, pieces), stream.finish()], 1)[0]
    assert_close(found, own_decode(model, codes))


def test_mimis_streams_wait_for_nothing_and_keep_one_window():
    codec = Tokenizer(mimi(), "cpu")
    encoder, decoder = codec.streaming_encoder(), codec.streaming_decoder()
    assert encoder.lookahead == decoder.lookahead == 0
    for seed in range(12):
        assert decoder.push(encoder.push(sound(40, seed))).shape == (1, 40)
    for stream in (encoder, decoder):
        (cache,) = (own.memory for own in stream._state.histories.values() if own.memory)
        assert max(layer.keys.shape[2] for layer in cache.layers) <= 6


@FAMILIES
def test_a_live_model_is_copied_and_has_its_folders_fingerprint(build, tmp_path):
    model = build().train()
    codec = Tokenizer(Harp(model, sizes=[1, 7]), "cpu")
    assert model.training and codec.groups.tiers == (1, 8)
    model.save_pretrained(tmp_path, max_shard_size="20KB")
    stored = Tokenizer(tmp_path, "cpu")
    assert (stored.fingerprint, stored.groups) == (codec.fingerprint, codec.groups)
    expected = own_codes(model.eval(), sound(900))
    model.load_state_dict(build(seed=1).state_dict())
    np.testing.assert_array_equal(codec.encode(sound(900)).codes[0], expected)
    with pytest.raises(UserError, match="another model made it"):
        Tokenizer(model, "cpu").decode(codec.encode(sound(900)))


def test_a_hook_is_run_and_the_recording_is_then_coded_in_one_pass():
    model = mimi()
    model.encoder.downsample.register_forward_hook(lambda _, __, z: z.cumsum(2))
    codec = Tokenizer(model, "cpu", chunk_seconds=0.03)
    np.testing.assert_array_equal(codec.encode(sound(900)).codes[0], own_codes(model, sound(900)))
    with pytest.raises(UserError, match="cannot stream"):
        codec.streaming_encoder()


def test_what_is_not_supported_is_named(here):
    encodec(chunk_length_s=1.0, overlap=0.01, normalize=True).save_pretrained("48khz")
    snac = tiny_dac().state_dict() | {"decoder.model.2.block.2.linear.weight_v": torch.ones(1, 1)}
    (here / "snac").mkdir()
    torch.save(snac, "snac/pytorch_model.bin")
    torch.save(snac, "bare.pth")
    (here / "snac/config.json").write_text(json.dumps({"vq_strides": [4, 2, 1]}))
    mimi().save_pretrained("other")
    config = json.loads((here / "other/config.json").read_text())
    safetensors.torch.save_file(mimi().state_dict(), "alone.safetensors")
    for source, message in {
        "48khz": "as at 48 kHz, is not supported",
        "snac": "SNAC is not supported",
        "bare.pth": "SNAC is not supported",
        "alone.safetensors": "MimiModel, whose config.json must lie beside it",
    }.items():
        with pytest.raises(UserError, match=message):
            Tokenizer(source, "cpu")
    for keys, message in [({"hidden_size": "wide"}, "no mimi"), ({"num_filters": 8}, "not fit")]:
        (here / "other/config.json").write_text(json.dumps(config | keys))
        with pytest.raises(UserError, match=message):
            Tokenizer("other", "cpu")
    # That key could name code on the Hub, which is never fetched.
    (here / "other/config.json").write_text(json.dumps(config | {"attn_implementation": "a/b"}))
    assert Tokenizer("other", "cpu").codec.model.config._attn_implementation == "sdpa"
    with pytest.raises(ValueError, match="as at 48 kHz, is not supported"):
        Harp(encodec(normalize=True))
    for words in ["reshape other --n_codebooks 2", "export other --onnx"]:
        with pytest.raises(UserError, match="is only for a DAC, and its architecture is mimi"):
            convert.main([*words.split(), "--output", "new"])


@pytest.mark.slow
def test_the_commands_take_both_families_beside_a_dac(here):
    models = {"mimi": mimi(), "encodec": encodec()}
    for name, model in models.items():
        model.save_pretrained(name)
    tiny_dac(sample_rate=RATE).save("dac.pth", package=False)
    (here / "audio").mkdir()
    for seed in range(2):
        soundfile.write(f"audio/{seed}.wav", 0.1 * sound(RATE + 7, seed), RATE, "FLOAT")

    for _ in range(2):  # Without its record, the second must recognise the first one's files.
        encode.main("audio --weights mimi --output tokens".split())
        (here / "tokens/.origins.jsonl").unlink()
    decode.main("tokens --weights mimi --output back".split())
    codes = own_codes(models["mimi"], 0.1 * sound(RATE + 7))
    expected = own_decode(models["mimi"], codes)[: RATE + 7]
    assert_close(soundfile.read("back/0.wav")[0], expected)

    shared = "--reference audio --weights mimi encodec dac.pth --output".split()
    evaluate.main([*shared, "scores", "--examples", "0"])
    systems = json.loads((here / "scores/summary.json").read_text())["systems"]
    rates = {own["name"]: [tier["kbps"] for tier in own["tiers"]] for own in systems}
    assert rates["mimi"] == [1.6, 3.2, 4.8, 6.4] and rates["encodec"] == [3.2, 6.4, 9.6, 12.8]
    analyze.main([*shared, "order", "--tones", "1"])
    for own in json.loads((here / "order/analysis.json").read_text())["systems"][:2]:
        assert len(own["tokens"]) == 8 and "probe" in own
    listen.main(["prepare", *shared, "test"])
    assert list((here / "test").rglob("*.wav"))


@FAMILIES
def test_harp_trains_on_the_models_own_audio_and_codes(build):
    model = build().train()
    before = copy.deepcopy(model.quantizer.state_dict())
    audio = torch.tensor(np.stack([sound(1103, seed) for seed in range(2)]))[:, None]
    harp = Harp(model, dropout=0.0)
    out = harp(audio)
    for clip, codes, decoded in zip(audio, out["codes"], out.audio_values.detach(), strict=True):
        np.testing.assert_array_equal(codes, own_codes(model, clip[0]))
        assert_close(decoded[0].numpy(), own_decode(model, codes)[:1103])
    out["band/loss"].backward()
    for part in (model.encoder, model.decoder, harp.band_loss):
        assert all(parameter.grad is not None for parameter in part.parameters())
        assert any(parameter.grad.any() for parameter in part.parameters())
    torch.testing.assert_close(model.quantizer.state_dict(), before, rtol=0, atol=0)
    assert harp.eval()(audio, n_quantizers=2).audio_codes.shape[-2] == 2


def test_all_of_encodecs_stages_together_pass_the_gradient_once():
    model = encodec().train()
    latents = []
    model.encoder.register_forward_hook(lambda _, __, z: latents.append(z))
    z = Harp(model, dropout=0.0)(torch.tensor(sound(1100))[None, None])["z"]
    weights = torch.randn_like(z)
    torch.testing.assert_close(torch.autograd.grad(z, latents, weights)[0], weights)


def test_mimis_cached_codebooks_never_go_stale():
    harp, other = Harp(mimi()), mimi(seed=1)
    audio = torch.tensor(sound(1100))[None, None]
    harp(audio)
    harp.model.load_state_dict(other.state_dict())
    np.testing.assert_array_equal(harp(audio).audio_codes[0], own_codes(other, audio[0, 0]))
    np.testing.assert_array_equal(harp.train()(audio)["codes"][0], own_codes(other, audio[0, 0]))


@FAMILIES
def test_the_benchmark_compares_with_the_library(build, here):
    build().save_pretrained("model")
    bench.main("--coding --weights model --duration 0.1 --rounds 1 --output b.json".split())
    results = json.loads((here / "b.json").read_text())
    for name in ("tokenizer", "streaming"):
        assert results[name]["equal_codes"] == 1 and 80 < results[name]["agreement_db"] < 200


@FAMILIES
def test_the_callers_precision_changes_nothing(build):
    codec = Tokenizer(build(), "cpu")
    expected = codec.latents(sound(4000))
    with torch.backends.mkldnn.flags(True, fp32_precision="bf16"), torch.autocast("cpu"):
        np.testing.assert_array_equal(codec.latents(sound(4000)), expected)
