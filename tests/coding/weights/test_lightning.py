"""Importing a Lightning checkpoint of the HARP authors' code."""

import dac
import pytest
import torch
from converting import run
from helpers import TINY, tiny_dac

from harp_dac.coding.weights.loading import read_weights
from harp_dac.support.errors import UserError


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


def test_a_checkpoint_with_usage_counters_and_no_bands_is_the_authors_too(tmp_path):
    content = lightning_checkpoint(tiny_dac())
    content["state_dict"] = {n: x for n, x in content["state_dict"].items() if "band_" not in n}
    torch.save(content, tmp_path / "a.ckpt")
    run("import", tmp_path / "a.ckpt", "--output", tmp_path / "w.pth")
    assert read_weights(tmp_path / "w.pth").notes["group_sizes"] == [4, 5]
