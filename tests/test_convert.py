"""Imports, exports and cuts, against the libraries that read them."""

import os

import dac
import numpy as np
import pytest
import torch
import transformers
from audiotools import AudioSignal
from helpers import TINY, noise, tiny_dac, train_here

from harp_dac import convert
from harp_dac.coding.weights.loading import read_weights
from harp_dac.support.errors import UserError


def run(*words):
    convert.main([str(word) for word in words])


def lightning_checkpoint(model, dtype=torch.float32):
    """The authors' layout, with the names that torch's newer weight norm gives."""
    tensors = {}
    for name, tensor in model.state_dict().items():
        for old, index in (("weight_g", 0), ("weight_v", 1)):
            name = name.replace(old, f"parametrizations.weight.original{index}")
        tensors[f"model.dac.{name}"] = tensor.to(dtype)
    tensors["model.dac.quantizer.quantizers.0.ema_usage"] = torch.zeros(16)
    tensors["model.dac.quantizer.quantizers.0.usage_initialized"] = torch.tensor(True)
    for name, value in {"centers": [8.0, 60.0], "widths": [5.0, 5.0], "baseline": 0.3}.items():
        tensors[f"model.band_prioritizer.{name}"] = torch.tensor(value)
    kwargs = {name[4:]: value for name, value in TINY.items() if name.startswith("DAC.")}
    settings = {"dac": kwargs, "band_priority": {"stage_groups": [[0, 4], [4, 9]]}}
    return {"state_dict": tensors, "hyper_parameters": {"model": settings}}


@pytest.mark.parametrize("dtype", [torch.float32, torch.float16])
def test_import_gives_stock_weights_with_the_groups_and_bands(tmp_path, dtype):
    model = tiny_dac(seed=2)
    torch.save(lightning_checkpoint(model, dtype), tmp_path / "a.ckpt")
    run("import", tmp_path / "a.ckpt", "--output", tmp_path / "w.pth")
    expected = {name: tensor.to(dtype).float() for name, tensor in model.state_dict().items()}
    torch.testing.assert_close(
        dac.DAC.load(tmp_path / "w.pth", strict=True).state_dict(), expected, rtol=0, atol=0
    )
    notes = read_weights(tmp_path / "w.pth").notes
    assert (notes["group_sizes"], notes["bands"]["centres"]) == ([4, 5], [8, 60])
    with pytest.raises(UserError, match="exists"):
        run("import", tmp_path / "a.ckpt", "--output", tmp_path / "w.pth")


@pytest.mark.parametrize(
    ("name", "message"),
    [("model.dac.extra", "extra is unexpected"), ("other.x", "has no place"), (None, "is missing")],
)
def test_import_maps_every_key_or_fails(tmp_path, name, message):
    content = lightning_checkpoint(tiny_dac())
    if name:
        content["state_dict"][name] = torch.zeros(1)
    else:
        del content["state_dict"]["model.dac.decoder.model.0.bias"]
    torch.save(content, tmp_path / "a.ckpt")
    with pytest.raises(UserError, match=message):
        run("import", tmp_path / "a.ckpt", "--output", tmp_path / "w.pth")
    assert not (tmp_path / "w.pth").exists()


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


@pytest.mark.parametrize("seconds", [0.2, 1.3], ids=["whole", "chunked"])
def test_a_cut_file_decodes_as_a_direct_encode(tmp_path, seconds):
    model = tiny_dac()
    stereo = AudioSignal(noise(2, int(48000 * seconds)).transpose(0, 1), 48000)
    model.compress(stereo, 0.5).save(tmp_path / "full.dac")
    model.compress(stereo, 0.5, n_quantizers=5).save(tmp_path / "direct.dac")
    run("cut", tmp_path / "full.dac", "--n_quantizers", 5, "--output", tmp_path / "cut.dac")
    cut = model.decompress(tmp_path / "cut.dac")
    direct = model.decompress(tmp_path / "direct.dac")
    assert torch.equal(cut.audio_data, direct.audio_data)
    with pytest.raises(UserError, match="holds 5 codebooks"):
        run("cut", tmp_path / "cut.dac", "--n_quantizers", 7, "--output", tmp_path / "more")


def test_a_dac_file_cannot_run_code(tmp_path):
    class Trap:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "ran"),)

    with (tmp_path / "a.dac").open("wb") as file:
        np.save(file, {"codes": Trap()})
    (tmp_path / "b.dac").write_bytes(b"\x93NUMPY")
    for name, message in [("a.dac", "asks to run posix.mkdir"), ("b.dac", "damaged")]:
        with pytest.raises(UserError, match=message):
            run("cut", tmp_path / name, "--n_quantizers", 3, "--output", tmp_path / "out")
    assert not (tmp_path / "ran").exists()
