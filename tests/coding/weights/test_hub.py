"""Names on the Hugging Face Hub, against a stand-in for its download that uses no network."""

import errno
import json
import shutil
from pathlib import Path
from unittest.mock import MagicMock

import huggingface_hub
import pytest
import safetensors.torch
import torch
from codecs_for_tests import lively_dac, saved
from huggingface_hub import errors

from harp_dac import Tokenizer, UserError
from harp_dac.coding.weights.loading import find_weights, read_weights
from harp_dac.evaluation.metrics.pretrained import Pretrained

COMMIT = "a" * 40


@pytest.fixture
def asked(here, monkeypatch):
    """Serves the folder `served` as every repository, and lists each file that is asked for."""
    monkeypatch.setattr(huggingface_hub.constants, "HF_HUB_CACHE", str(here / "cache"))
    monkeypatch.setattr(huggingface_hub.constants, "HF_HUB_OFFLINE", True)
    (here / "served").mkdir()
    names = []

    def download(repository, name, revision):
        names.append(name)
        if not (here / "served" / name).is_file():
            raise FileNotFoundError(name)
        home = here / "cache" / f"models--{repository.replace('/', '--')}"
        target = home / "snapshots" / COMMIT / name
        for folder in target.parent, home / "refs":
            folder.mkdir(parents=True, exist_ok=True)
        (home / "refs/main").write_text(COMMIT)
        return str(shutil.copy(here / "served" / name, target))

    monkeypatch.setattr(huggingface_hub, "hf_hub_download", download)
    return names


def fail_with(error, monkeypatch):
    monkeypatch.setattr(huggingface_hub, "hf_hub_download", MagicMock(side_effect=error))


def publish(model, name):
    """Write `model` to `served` in the layout whose main file is `name`."""
    path = Path("served", name)
    path.parent.mkdir(parents=True, exist_ok=True)
    config = {"model_type": "tts", "codec": {"sampling_rate": model.sample_rate}}
    Path("served/config.json").write_text(json.dumps(config))
    state = [(f"codec.{key}", tensor) for key, tensor in model.state_dict().items()]
    save = safetensors.torch.save_file if "safetensors" in name else torch.save
    if name.endswith(".pth"):
        saved(model, path)
    elif name.endswith(".json"):
        parts = {"1": state[::2], "2": state[1::2], "other": [("lm.weight", torch.ones(1))]}
        shards = {f"{part}-{path.stem.removesuffix('.index')}": x for part, x in parts.items()}
        for shard, tensors in shards.items():
            save(dict(tensors), path.with_name(shard))
        places = {key: shard for shard, tensors in shards.items() for key, _ in tensors}
        path.write_text(json.dumps({"weight_map": places}))
    else:
        save(dict(state), path)


@pytest.mark.parametrize(
    "name",
    [
        "weights.pth",
        "latest/dac/weights.pth",
        "model.safetensors",
        "pytorch_model.bin",
        "model.safetensors.index.json",
        "pytorch_model.bin.index.json",
    ],
)
def test_what_loads_as_a_folder_loads_by_name_and_then_offline(asked, name, monkeypatch):
    model = lively_dac(sample_rate=24000)
    publish(model, name)
    found = [read_weights(find_weights(source)) for source in ("served", "hf://owner/name")]
    assert not any(file.startswith("other") for file in asked)
    fail_with(errors.LocalEntryNotFoundError("offline"), monkeypatch)
    found.append(read_weights(find_weights("owner/name")))
    for weights in found:
        torch.testing.assert_close(weights.tensors, dict(model.state_dict()), rtol=0, atol=0)
        assert weights.kwargs["sample_rate"] == 24000 and weights.digest() == found[0].digest()


def test_a_missing_shard_or_model_is_named(asked):
    with pytest.raises(UserError, match=r"hf://a/b: the repository has no weights\.pth"):
        Tokenizer("hf://a/b")
    publish(lively_dac(), "model.safetensors.index.json")
    Path("served/2-model.safetensors").unlink()
    for source in "served", "hf://a/b":
        with pytest.raises(UserError, match=r"2-model\.safetensors(: No such file|$)"):
            Tokenizer(source)


@pytest.mark.parametrize(
    "source", ["runs/harp44k", "checkpoints/best", "descript/weights.pth", "facebook/typo", "./a/b"]
)
def test_a_mistyped_path_is_never_sent(asked, source):
    publish(lively_dac(), "weights.pth")
    Path("facebook").mkdir()
    with pytest.raises(UserError, match="no such file, folder or released model"):
        Tokenizer(source)
    with pytest.raises(UserError, match="no such folder"):
        Pretrained("--asr", source, "a model", "cpu")
    assert not asked


@pytest.mark.parametrize(
    ("error", "message"),
    [
        (errors.GatedRepoError("403", response=MagicMock()), "the repository is gated"),
        (errors.RepositoryNotFoundError("401", response=MagicMock()), "has no such repository"),
        (errors.RevisionNotFoundError("404", response=MagicMock()), "has no such revision"),
        (errors.HfHubHTTPError("429 Too Many", response=MagicMock()), "failed: 429 Too Many"),
        (OSError(errno.ENOSPC, "full"), "no space is left for the download"),
        (RuntimeError("IO Error: No space left on device"), "no space is left for the download"),
        (errors.LocalEntryNotFoundError("offline"), "cannot be reached"),
    ],
)
def test_each_failure_of_the_hub_has_its_message(asked, error, message, monkeypatch):
    fail_with(error, monkeypatch)
    with pytest.raises(UserError, match=f"^descript/dac_44khz: .*{message}"):
        Tokenizer("descript/dac_44khz")
