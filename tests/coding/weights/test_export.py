"""Exporting weights with a model card, as a stock DAC or for `transformers`."""

import tarfile

import dac
import numpy as np
import pytest
import safetensors.torch
import soundfile
import torch
import transformers
from codecs_for_tests import lively_dac, saved, stock, white
from converting import run
from helpers import ROOT, noise, tiny_dac, train_here

from harp_dac import Tokenizer, UserError, convert


def test_export_gives_the_weights_and_a_card_without_local_paths(collection, tmp_path):
    state = train_here(data=collection, save_path=tmp_path / "run", num_iters=1)
    run("export", tmp_path / "run", "--output", tmp_path / "out")
    exported = dac.DAC.load(tmp_path / "out/weights.pth", strict=True)
    torch.testing.assert_close(exported.state_dict(), state.generator.state_dict())
    card = (tmp_path / "out/README.md").read_text()
    assert f"| 4 | 9 | 24.81 | {state.progress.history['si_sdr/tier_4'][-1]:.2f} |" in card
    assert "band/loss: 5.0" in card and str(tmp_path) not in card and str(collection) not in card


@pytest.mark.parametrize(("rate", "strides"), [(44100, [2, 4, 8, 8]), (24000, [2, 4, 5, 8])])
def test_transformers_gives_the_same_codes_and_audio(tmp_path, rate, strides):
    model = tiny_dac(
        sample_rate=rate, encoder_rates=strides, decoder_rates=strides[::-1], decoder_dim=32
    ).eval()
    for parameter in model.parameters():  # so that no two Snakes or biases are alike
        parameter.data += 0.1 * torch.randn_like(parameter)
    model.save(tmp_path / "w.pth", package=False)
    run("export", tmp_path / "w.pth", "--output", tmp_path / "hf", "--transformers")
    theirs = transformers.AutoModel.from_pretrained(tmp_path / "hf")
    features = transformers.AutoFeatureExtractor.from_pretrained(tmp_path / "hf")
    audio = noise(1, 9000)
    inputs = features(audio.flatten().numpy(), sampling_rate=rate, return_tensors="pt")
    for n in (3, 9):
        expected = model(audio, n_quantizers=n)
        codes = theirs.encode(inputs["input_values"], n).audio_codes
        assert torch.equal(codes, expected["codes"])
        decoded = theirs.decode(audio_codes=codes).audio_values[:, :9000]
        torch.testing.assert_close(decoded, expected["audio"][0], atol=1e-4, rtol=0)


@pytest.mark.slow
def test_a_runs_tokens_decode_after_export_and_import_until_the_quantizer_changes(tmp_path):
    with tarfile.open(ROOT / "tests/released/55b1f12.tar.xz") as archive:
        archive.extractall(tmp_path, filter="data")
    path = tmp_path / "packed/stereo.wav.hdac"
    original = Tokenizer(tmp_path / "run", "cpu")
    expected = original.decode(original.load(path))
    run("export", tmp_path / "run", "--output", tmp_path / "hf", "--transformers")
    transformers.DacModel.from_pretrained(tmp_path / "hf").save_pretrained(tmp_path / "resaved")
    run("import", tmp_path / "resaved", "--output", tmp_path / "w.pth")
    run("export", tmp_path / "w.pth", "--output", tmp_path / "again", "--transformers")
    for name in ("hf", "w.pth", "again"):
        codec = Tokenizer(tmp_path / name, "cpu")
        np.testing.assert_allclose(codec.decode(codec.load(path)), expected, atol=1e-5)
        assert original.decode(codec.encode(white(500))).shape == (1, 500)

    tensors = safetensors.torch.load_file(tmp_path / "hf/model.safetensors")
    tensors["quantizer.quantizers.8.out_proj.weight"] *= 1.01
    safetensors.torch.save_file(tensors, tmp_path / "resaved/model.safetensors")
    with pytest.raises(UserError, match="another model made it"):
        Tokenizer(tmp_path / "resaved", "cpu").load(path)


@pytest.mark.slow
def test_an_export_keeps_its_tiers_and_an_average_gets_its_own_scores(collection, tmp_path):
    keys = {"weight_average": 0.9, "AdamW.lr": 0.02, "StageGroups.sizes": [1, 8], "num_iters": 2}
    history = train_here(keys=keys, data=collection, save_path=tmp_path / "run").progress.history
    source = tmp_path / "run/latest/average/weights.pth"
    run("export", source, "--output", tmp_path / "hf", "--transformers")
    assert Tokenizer(tmp_path / "hf", "cpu").groups.tiers == (1, 9)
    last = {name: values[-1] for name, values in history.items()}
    plain, averaged = (
        f"| {last[f'{prefix}si_sdr/tier_2']:.2f} | {last[f'{prefix}mel/tier_2']:.2f} |"
        for prefix in ("", "average/")
    )
    card = (tmp_path / "hf/README.md").read_text()
    assert averaged in card and plain not in card


def test_transformers_is_refused_a_codebook_size_that_it_cannot_hold(tmp_path):
    weights = saved(lively_dac(codebook_size=1000), tmp_path / "w.pth")
    with pytest.raises(UserError, match="codebook_size must be a power of 2, and it is 1000"):
        run("export", weights, "--output", tmp_path / "hf", "--transformers")
    assert not (tmp_path / "hf").exists()


@pytest.mark.slow
def test_mixed_codebook_dimensions_export_stream_and_reshape(tmp_path):
    import onnxruntime

    model, audio = lively_dac(n_codebooks=3, codebook_dim=[2, 12, 5]), white(1280)
    weights = saved(model, tmp_path / "w.pth")
    codes, decoded = stock(model, audio)
    run("export", weights, "--output", tmp_path / "hf", "--transformers")
    theirs = transformers.DacModel.from_pretrained(tmp_path / "hf").eval()
    found = theirs(torch.from_numpy(audio)[None, None])
    assert np.array_equal(found.audio_codes[0], codes)
    np.testing.assert_allclose(found.audio_values.detach().flatten(), decoded, atol=1e-5)
    codec = Tokenizer(weights, "cpu")
    assert Tokenizer(tmp_path / "hf", "cpu").fingerprint == codec.fingerprint

    run("export", weights, "--output", tmp_path / "onnx", "--onnx")
    session = onnxruntime.InferenceSession(tmp_path / "onnx/encoder.onnx")
    assert np.array_equal(session.run(None, {"audio": audio[None, None]})[0][0], codes)
    stream = codec.streaming_encoder()
    assert np.array_equal(np.concatenate([stream.push(audio), stream.finish()], 2)[0], codes)
    run("reshape", weights, "--halve_frame_rate", "--output", tmp_path / "slow.pth")
    slow = Tokenizer(tmp_path / "slow.pth", "cpu")
    np.testing.assert_allclose(
        slow.decode(slow.encode(audio, keep_level=True))[0], decoded, atol=1e-4
    )


@pytest.mark.slow
def test_the_cards_example_for_transformers_gives_our_codes(here):
    torch.manual_seed(0)
    dac.DAC(encoder_dim=4, decoder_dim=32, codebook_size=64).save("w.pth", package=False)
    convert.main("export w.pth --transformers --output this/folder".split())
    soundfile.write(
        "in.wav", 0.01 * np.random.default_rng(0).normal(size=(30000, 2)), 48000, "FLOAT"
    )
    card = (here / "this/folder/README.md").read_text().partition("## Tiers")[0]
    scope = {}
    exec("\n".join(line[4:] for line in card.splitlines() if line.startswith("    ")), scope)
    assert (scope["codes"].numpy() == Tokenizer("w.pth").encode("in.wav").codes).mean() > 0.98
