"""Weights in from `transformers` and the Hub, and out to ONNX, against those libraries."""

import json
import shutil
import sys
import tarfile

import dac
import huggingface_hub
import numpy as np
import onnxruntime
import pytest
import safetensors.torch
import torch
import transformers
from codecs_for_tests import ODD, call, lively_dac, saved, stock_decode, white
from helpers import ROOT, train_here
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.nn.functional import normalize

import harp_dac
from harp_dac import Tokenizer, UserError, convert, encode
from harp_dac.coding.weights import onnx
from harp_dac.coding.weights.loading import find_weights


def run(*words):
    convert.main([str(word) for word in words])


def edit_config(folder, **changes):
    config = json.loads((folder / "config.json").read_text())
    (folder / "config.json").write_text(json.dumps(config | changes))


@pytest.fixture(scope="module")
def theirs():
    """As transformers builds it, with no two layers alike and one row of zeros."""
    torch.manual_seed(0)
    sizes = {"encoder_hidden_size": 2, "decoder_hidden_size": 16, "codebook_size": 16}
    config = transformers.DacConfig(
        downsampling_ratios=[2, 5, 8], n_codebooks=4, sampling_rate=24000, **sizes
    )
    model = transformers.DacModel(config).eval().requires_grad_(False)
    for name, parameter in model.named_parameters():
        parameter += (0.01 if name.endswith("bias") else 0.15) * torch.randn_like(parameter)
    model.decoder.conv1.weight[0] = 0
    return model


@pytest.fixture
def folder(theirs, tmp_path):
    theirs.save_pretrained(tmp_path / "hf")
    edit_config(tmp_path / "hf", hop_length=512)  # wrong, as in some published configs
    edit_config(tmp_path / "hf", sampling_rate="24000")
    return tmp_path / "hf"


def assert_codes_like(theirs, codec):
    audio = white(1, 4000)
    expected = theirs.encode(torch.from_numpy(audio)[None]).audio_codes
    assert len(expected.unique()) > 8
    tokens = codec.encode(audio, keep_level=True)
    np.testing.assert_array_equal(tokens.codes, expected)
    assert (tokens.header.rate, tokens.header.hop) == (24000, 80)
    decoded = theirs.decode(audio_codes=expected).audio_values
    np.testing.assert_allclose(codec.decode(tokens)[:, : decoded.shape[1]], decoded, atol=1e-4)


def test_a_dacmodel_is_read_without_transformers(theirs, folder, tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setitem(sys.modules, "transformers", None)
        run("import", folder, "--output", tmp_path / "w.pth")
        sources = [folder, folder / "model.safetensors", tmp_path / "w.pth"]
        codecs = [Tokenizer(source, "cpu") for source in sources]
    for codec in codecs:
        assert_codes_like(theirs, codec)
    assert dac.DAC.load(tmp_path / "w.pth", strict=True).hop_length == 80


@pytest.mark.parametrize("form", ["weight norm", "half", "other shapes"])
def test_other_forms_that_transformers_writes_are_read(theirs, tmp_path, form):
    config = theirs.config.to_dict()
    if form == "other shapes":
        config |= {"hidden_size": 12, "upsampling_ratios": [4, 4, 5]}
    torch.manual_seed(1)
    model = transformers.DacModel(transformers.DacConfig(**config)).eval().requires_grad_(False)
    for name, parameter in model.named_parameters():
        parameter += (0.01 if name.endswith("bias") else 0.15) * torch.randn_like(parameter)
    if form == "weight norm":
        model.apply_weight_norm()
    model.to(torch.float16 if form == "half" else torch.float32).save_pretrained(tmp_path)
    assert_codes_like(model.float().requires_grad_(False), Tokenizer(tmp_path, "cpu"))


@pytest.fixture
def hub(tmp_path, monkeypatch):
    """Puts a folder's files in an offline Hub cache, as links to blobs like a real one."""
    monkeypatch.setattr(huggingface_hub.constants, "HF_HUB_CACHE", str(tmp_path / "hub"))
    monkeypatch.setattr(huggingface_hub.constants, "HF_HUB_OFFLINE", True)
    monkeypatch.chdir(tmp_path)

    def add(name, files):
        home, commit = tmp_path / "hub" / f"models--{name.replace('/', '--')}", "a" * 40
        for part in ("blobs", "refs", f"snapshots/{commit}"):
            (home / part).mkdir(parents=True)
        (home / "refs/main").write_text(commit)
        for number, path in enumerate(files):
            shutil.copy(path, home / f"blobs/{number}")
            (home / f"snapshots/{commit}/{path.name}").symlink_to(f"../../blobs/{number}")

    return add


@pytest.mark.slow
def test_a_hub_name_serves_wherever_weights_are_taken(theirs, folder, hub, collection, tmp_path):
    hub("descript/dac_24khz", folder.iterdir())
    codec = Tokenizer("descript/dac_24khz", "cpu")
    assert_codes_like(theirs, codec)
    source = min(collection.rglob("*.wav"))
    call(encode, source, "hf://descript/dac_24khz@main", "t")
    assert codec.load(f"t/{source.name}.hdac").header.model_rate == 24000
    run("import", "descript/dac_24khz", "--output", "weights.pth")
    hub("someone/stock", [tmp_path / "weights.pth"])
    assert Tokenizer("someone/stock", "cpu").fingerprint == codec.fingerprint

    keys = {"freeze": ["encoder", "quantizer"], "AdamW.lr": 1e-12, "num_iters": 1}
    keys |= {"init_from": "descript/dac_24khz", "data": collection, "save_path": "run"}
    shape = {"DAC.encoder_rates": [2, 5, 8], "DAC.decoder_rates": [8, 5, 2], "DAC.codebook_dim": 8}
    train_here("dac44k", keys | shape | {"AudioDataset.duration": 0.06})
    assert_codes_like(theirs, Tokenizer("run", "cpu"))


def test_a_wrong_name_or_path_gets_its_cause(hub, folder, tmp_path):
    edit_config(folder, model_type="encodec")
    hub("someone/other", folder.iterdir())
    for source, message in [
        ("someone/other", "someone/other: its model_type is 'encodec'"),
        ("someone/none", "no such file or folder, and the Hugging Face Hub gave no model"),
        ("hf/typo", "no such file, folder or released model"),  # hf is a folder here
        ("runs/weights.pth", "no such file, folder or released model"),
    ]:
        with pytest.raises(UserError, match=message):
            find_weights(source)


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda f: (f / "config.json").unlink(), "config.json, which has the sample rate"),
        (lambda f: (f / "config.json").write_text("{"), "not valid JSON"),
        (lambda f: edit_config(f, architectures=["DACModel"]), "not transformers' DacModel"),
        (lambda f: edit_config(f, downsampling_ratios=8), "downsampling_ratios must be a list"),
        (lambda f: edit_config(f, n_codebooks=5), "quantizers.4.* is missing"),
        (lambda f: edit_config(f, harp_dac={"group_sizes": [9]}), "add up to 9"),
        (lambda f: (f / "model.safetensors").write_bytes(b"x" * 99), "damaged"),
    ],
)
def test_a_damaged_dacmodel_gets_its_cause(folder, damage, message):
    damage(folder)
    with pytest.raises(UserError, match=message):
        Tokenizer(folder, "cpu")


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
    with pytest.raises(Exception, match="out of data bounds"):
        decoder.run(None, {"codes": np.full((1, 1, 3), 16)})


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

    with pytest.raises(UserError, match="architecture is clipped, and transformers has only"):
        run(*words, tmp_path / "hf", "--transformers")
    content = torch.load(tmp_path / "plain/weights.pth", weights_only=True)
    content["metadata"]["clipped_kwargs"]["is_smooth"] = True
    torch.save(content, tmp_path / "smooth.pth")
    with pytest.raises(UserError, match="--onnx cannot write it, since it has a Softsign"):
        run("export", tmp_path / "smooth.pth", "--output", tmp_path / "smooth", "--onnx")
