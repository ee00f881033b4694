"""Exporting to ONNX, against the stock model in ONNX Runtime."""

import json
import sys

import numpy as np
import onnxruntime
import pytest
import torch
import transformers
from codecs_for_tests import ODD, lively_dac, saved, stock, stock_decode, white
from converting import run
from helpers import train_here
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.nn.functional import normalize

import harp_dac
from harp_dac import UserError
from harp_dac.coding.weights import onnx


@torch.no_grad()
def assert_nearest_entries(model, audio, codes):
    """Each code is the stock model's, or ties with it to within float32's rounding."""
    residual = model.encoder(model.preprocess(torch.from_numpy(audio), None))
    assert codes.shape == (len(audio), model.n_codebooks, residual.shape[2])
    for stage, own in zip(model.quantizer.quantizers, torch.tensor(codes).unbind(1), strict=True):
        cosines = normalize(stage.codebook.weight) @ normalize(stage.in_proj(residual))
        assert (cosines.amax(1) - cosines.gather(1, own[:, None])[:, 0]).max() < 1e-6
        residual = residual - stage.out_proj(stage.decode_code(own))


def sessions(folder):
    return [onnxruntime.InferenceSession(folder / f"{n}.onnx") for n in ("encoder", "decoder")]


@pytest.mark.slow
@pytest.mark.parametrize("shape", [{}, ODD | {"codebook_dim": [4, 2, 3] * 3}], ids=["even", "odd"])
def test_onnx_runtime_gives_the_stock_codes_and_audio_at_any_shape(tmp_path, shape):
    model = lively_dac(**shape)
    run("export", saved(model, tmp_path / "w.pth"), "--output", tmp_path / "out", "--onnx")
    encoder, decoder = sessions(tmp_path / "out")
    assert json.loads(decoder.get_modelmeta().custom_metadata_map["tiers"]) == [3, 5, 7, 9]

    @settings(max_examples=12)
    @given(st.integers(1, 3), st.integers(1, 3000), st.integers(1, 9))
    def compare(batch, length, n_quantizers):
        audio = white(batch, 1, length)
        (codes,) = encoder.run(["codes"], {"audio": audio})
        assert_nearest_entries(model, audio, codes)
        (decoded,) = decoder.run(["audio"], {"codes": codes[:, :n_quantizers]})
        expected = stock_decode(model, codes[:, :n_quantizers])[:, None]
        np.testing.assert_allclose(decoded, expected, atol=1e-5)

    compare()
    for code in (16, -1, -100, 2**62):
        with pytest.raises(Exception, match="out of data bounds"):
            decoder.run(None, {"codes": np.full((1, 1, 3), code)})


def test_onnx_needs_its_extra_and_writes_nothing_that_it_cannot_reproduce(tmp_path, monkeypatch):
    words = "export", saved(lively_dac(), tmp_path / "w.pth"), "--output", tmp_path / "o", "--onnx"
    monkeypatch.setattr(onnx, "weight_of", lambda layer, right=onnx.weight_of: -right(layer))
    with pytest.raises(UserError, match="nothing was written"):
        run(*words)
    monkeypatch.setitem(sys.modules, "onnxruntime", None)
    with pytest.raises(UserError, match=r"pip install '\.\[onnx\]'"):
        run(*words)
    assert not (tmp_path / "o").exists()


OWN_ARCHITECTURE = """
import dac, harp_dac, torch

@harp_dac.register_architecture("clipped")
def Clipped(is_smooth: bool = False, **dac_keys):
    model = dac.DAC(**dac_keys)
    model.decoder.model[-1] = torch.nn.Softsign() if is_smooth else torch.nn.Hardtanh(-0.02, 0.02)
    return model
"""


@pytest.mark.slow
def test_a_users_architecture_is_exported(own_code, collection, tmp_path, monkeypatch):
    (tmp_path / "clipped.py").write_text(OWN_ARCHITECTURE)
    code = str(tmp_path / "clipped.py")
    keys = {"imports": [code], "architecture": "clipped", "num_iters": 1}
    model = train_here(keys=keys, data=collection, save_path=tmp_path / "run").generator.eval()
    words = "export", tmp_path / "run", "--imports", code, "--output"
    run(*words, tmp_path / "plain")
    run(*words, tmp_path / "onnx", "--onnx")
    card = (tmp_path / "plain/README.md").read_text()
    assert "`clipped`" in card and "Band-split" not in card and code not in card
    codes = np.random.default_rng(0).integers(16, size=(1, 9, 20))
    expected = stock_decode(model, codes)
    assert np.abs(expected).max() == np.float32(0.02)
    codec = harp_dac.Tokenizer(tmp_path / "plain", "cpu")
    np.testing.assert_allclose(codec.decode(codes), expected, atol=1e-5)
    (decoded,) = sessions(tmp_path / "onnx")[1].run(None, {"codes": codes})
    np.testing.assert_allclose(decoded[0], expected, atol=1e-5)

    with pytest.raises(UserError, match="only for a DAC, and its architecture is clipped"):
        run(*words, tmp_path / "hf", "--transformers")
    content = torch.load(tmp_path / "plain/weights.pth", weights_only=True)
    content["metadata"]["clipped_kwargs"]["is_smooth"] = True
    torch.save(content, tmp_path / "smooth.pth")
    with pytest.raises(UserError, match="--onnx cannot write it, since it has a Softsign"):
        run("export", tmp_path / "smooth.pth", "--output", tmp_path / "smooth", "--onnx")


def test_the_export_for_transformers_js_has_that_librarys_names(tmp_path):
    model, samples, output = lively_dac(), white(1500), tmp_path / "js"
    run("export", saved(model, tmp_path / "w.pth"), "--transformers_js", "--output", output)
    encoder, decoder = (
        onnxruntime.InferenceSession(output / f"onnx/{part}_model.onnx")
        for part in ("encoder", "decoder")
    )
    (codes,) = encoder.run(["audio_codes"], {"input_values": samples[None, None]})
    (audio,) = decoder.run(["audio_values"], {"audio_codes": codes})
    expected_codes, expected = stock(model, samples)
    assert np.array_equal(codes[0], expected_codes)
    np.testing.assert_allclose(audio[0, 0], expected, atol=1e-5)
    assert transformers.DacConfig.from_pretrained(output).downsampling_ratios == [8, 8]
    assert transformers.AutoFeatureExtractor.from_pretrained(output).hop_length == 64
