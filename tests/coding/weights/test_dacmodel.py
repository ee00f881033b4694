"""Reading a `transformers.DacModel` from a folder or the Hub, against that library."""

import json
import shutil
import sys

import dac
import huggingface_hub
import numpy as np
import pytest
import torch
import transformers
from codecs_for_tests import call, white
from converting import run
from helpers import train_here

from harp_dac import Tokenizer, UserError, encode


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


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda f: (f / "config.json").unlink(), "config.json, which has the sample rate"),
        (lambda f: (f / "config.json").write_text("{"), "not valid JSON"),
        (lambda f: edit_config(f, downsampling_ratios=8), "downsampling_ratios must be a list"),
        (
            lambda f: edit_config(f, n_codebooks=5),
            "n_codebooks is said to be 5, but the tensors show 4",
        ),
        (lambda f: edit_config(f, harp_dac={"group_sizes": [9]}), "add up to 9"),
        (lambda f: (f / "model.safetensors").write_bytes(b"x" * 99), "damaged"),
    ],
)
def test_a_damaged_dacmodel_gets_its_cause(folder, damage, message):
    damage(folder)
    with pytest.raises(UserError, match=message):
        Tokenizer(folder, "cpu")
