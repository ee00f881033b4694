"""Turn the tensors and config of a `transformers.DacModel` into a DAC's, without that library.

The two define the same layers under other names. `DacModel` also stores each convolution's weight
whole, where DAC's weight norm stores a length `weight_g` and a direction `weight_v`.
"""

import re
from collections.abc import Mapping
from pathlib import Path

import dac
import torch
from torch import Tensor

from harp_dac.support.errors import UserError

CONFIG_FILE = "config.json"
NOTES_KEY = "harp_dac"  # where a config or a file's metadata holds `Weights.notes`

# Each of DacConfig's keys, with `dac.DAC`'s name for it and DacConfig's default. `hop_length` is
# left out on purpose: no layer reads it, and some configs keep 512 beside strides that make 320.
_SETTINGS: dict[str, tuple[str, int | list[int] | None]] = {
    "encoder_hidden_size": ("encoder_dim", 64),
    "downsampling_ratios": ("encoder_rates", [2, 4, 8, 8]),
    "hidden_size": ("latent_dim", None),
    "decoder_hidden_size": ("decoder_dim", 1536),
    "upsampling_ratios": ("decoder_rates", None),
    "n_codebooks": ("n_codebooks", 9),
    "codebook_size": ("codebook_size", 1024),
    "codebook_dim": ("codebook_dim", 8),
    "sampling_rate": ("sample_rate", 16000),
}
# The names that torch's newer weight norm gives, as in `DacModel.apply_weight_norm`.
PARAMETRIZED_NAMES = {
    "parametrizations.weight.original0": "weight_g",
    "parametrizations.weight.original1": "weight_v",
}


def is_dacmodel(config: object) -> bool:
    """Return whether the content of a config.json describes a `DacModel` and nothing around it."""
    return (
        isinstance(config, dict)
        and config.get("model_type") == "dac"
        and config.get("architectures") in (None, ["DacModel"])
    )


def config_of(model: dac.DAC) -> dict[str, object]:
    """Return the sizes of `model` under the keys of a `DacConfig`."""
    return {key: getattr(model, argument) for key, (argument, _) in _SETTINGS.items()}


def layer_names(encoder_blocks: int, decoder_blocks: int) -> dict[str, str]:
    """Map DAC's name for each layer to `DacModel`'s. Both name the quantizer's layers alike."""
    names = {}

    def add_unit(stock: str, theirs: str) -> None:
        for index, layer in enumerate(("snake1", "conv1", "snake2", "conv2")):
            names[f"{stock}.block.{index}"] = f"{theirs}.{layer}"

    units = ["res_unit1", "res_unit2", "res_unit3"]
    for stock, theirs, blocks, parts in (
        ("encoder.block", "encoder", encoder_blocks, [*units, "snake1", "conv1"]),
        ("decoder.model", "decoder", decoder_blocks, ["snake1", "conv_t1", *units]),
    ):
        names[f"{stock}.0"] = f"{theirs}.conv1"
        names[f"{stock}.{blocks + 1}"] = f"{theirs}.snake1"
        names[f"{stock}.{blocks + 2}"] = f"{theirs}.conv2"
        for block in range(blocks):
            for index, part in enumerate(parts):
                stock_part = f"{stock}.{block + 1}.block.{index}"
                their_part = f"{theirs}.block.{block}.{part}"
                if part in units:
                    add_unit(stock_part, their_part)
                else:
                    names[stock_part] = their_part
    return names


def with_stock_names(tensors: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """Rename the tensors of either weight norm or of none, and those of a `DacModel`."""
    blocks = [
        sum(bool(re.fullmatch(rf"{part}\.block\.\d+\.snake1\.alpha", name)) for name in tensors)
        for part in ("encoder", "decoder")
    ]
    stock_names = {theirs: stock for stock, theirs in layer_names(*blocks).items()}
    renamed = {}
    for name, tensor in tensors.items():
        for theirs, stock in PARAMETRIZED_NAMES.items():
            name = name.replace(theirs, stock)
        layer, dot, field = name.rpartition(".")
        renamed[stock_names.get(layer, layer) + dot + field] = tensor
    return with_weight_norm(renamed)


def with_weight_norm(tensors: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """Return `tensors`, with each convolution's `weight` split into `weight_g` and `weight_v`."""
    split = {}
    for name, tensor in tensors.items():
        if name.endswith(".weight") and tensor.dim() == 3 and f"{name}_v" not in tensors:
            # Summed in float64, so that the result and the fingerprint are alike on any machine.
            length = tensor.double().square().sum((1, 2), keepdim=True).sqrt().float()
            split[f"{name}_g"] = length
            split[f"{name}_v"] = torch.where(length > 0, tensor.float(), 1.0)  # zeros have none
        else:
            split[name] = tensor
    return split


def arguments_in(config: dict[str, object], path: Path) -> dict[str, object]:
    """Return the arguments of `dac.DAC` that `config`, from the file `path`, describes."""
    settings = {"quantizer_dropout": config.get("quantizer_dropout", 0.0)}
    for key, (argument, default) in _SETTINGS.items():
        value = config.get(key, default)
        if key == "sampling_rate" and str(value).removesuffix(".0").isdecimal():
            value = int(float(str(value)))  # no layer reads it, so it may be text or a float
        is_list = key.endswith("_ratios")
        numbers = _as_list(value)
        is_valid = bool(numbers) and all(type(number) is int and number > 0 for number in numbers)
        is_derived = value is None and default is None
        if not is_derived and not (is_valid and isinstance(value, list) == is_list):
            wanted = "a list of positive integers" if is_list else "a positive integer"
            raise UserError(f"{path}: {key} must be {wanted}, got {value!r}")
        settings[argument] = value
    if settings["decoder_rates"] is None:
        settings["decoder_rates"] = _as_list(settings["encoder_rates"])[::-1]
    return settings


def _as_list(value: object) -> list:
    return value if isinstance(value, list) else [value]
