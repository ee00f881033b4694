"""Read the files of a `transformers.DacModel` as a stock DAC, without that library.

The two define the same layers under other names. `DacModel` also stores each convolution's weight
whole, where DAC's weight norm stores a length `weight_g` and a direction `weight_v`.
"""

import errno
import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple, cast

import dac
import safetensors
import safetensors.torch
import torch
from torch import Tensor

from harp_dac.support.errors import UserError
from harp_dac.support.outputs import read_json

CONFIG_FILE = "config.json"
TENSORS_FILE = "model.safetensors"
NOTES_KEY = "harp_dac"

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


class StockForm(NamedTuple):
    """A `transformers.DacModel`, converted to a state dict and arguments for `dac.DAC`."""

    tensors: dict[str, Tensor]
    kwargs: dict[str, object]
    notes: dict[str, object]  # the `Weights.notes` that our export put in the config, if any


def read_dacmodel(path: Path) -> StockForm:
    """Read the safetensors file at `path`, and the config.json beside it.

    Raises:
        UserError: if either is missing or damaged, or belongs to another kind of model.
    """
    config_path = path.with_name(CONFIG_FILE)
    if not config_path.is_file():
        raise UserError(f"{path}: its {CONFIG_FILE}, which has the sample rate, must lie beside it")
    config = read_config(config_path, str(config_path))
    settings = _settings(config, config_path)
    stored, _ = read_safetensors(path)
    tensors = with_stock_names({name: tensor.float() for name, tensor in stored.items()})
    kwargs: dict[str, object] = {**settings}
    kwargs["quantizer_dropout"] = config.get("quantizer_dropout", 0.0)
    notes = config.get(NOTES_KEY)
    return StockForm(tensors, kwargs, notes if isinstance(notes, dict) else {})


def read_safetensors(path: Path) -> tuple[dict[str, Tensor], dict[str, str]]:
    """Return the tensors and the metadata of a safetensors file, or raise a `UserError`."""
    try:
        with safetensors.safe_open(path, "pt") as file:
            metadata = file.metadata() or {}
        return safetensors.torch.load_file(path), metadata
    except (safetensors.SafetensorError, OSError):
        is_readable = os.access(path, os.R_OK)
        cause = "it is damaged, cut off, or not a safetensors file"
        raise UserError(f"{path}: {cause if is_readable else os.strerror(errno.EACCES)}") from None


def is_dacmodel(config: object) -> bool:
    """Return whether the content of a config.json describes a `DacModel` and nothing around it."""
    return (
        isinstance(config, dict)
        and config.get("model_type") == "dac"
        and config.get("architectures") in (None, ["DacModel"])
    )


def read_config(path: Path, name: str) -> dict[str, object]:
    """Return the JSON config at `path`, after checking that it describes a DAC.

    Raises:
        UserError: if it does not. The message calls the model `name`.
    """
    config = read_json(path)
    if not isinstance(config, dict):
        raise UserError(f"{name}: not the config of a transformers model")
    if config.get("model_type") != "dac":
        raise UserError(f"{name}: its model_type is {config.get('model_type')!r}, not 'dac'")
    return config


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


def _settings(config: dict[str, object], path: Path) -> dict[str, int | list[int] | None]:
    """Return the arguments of `dac.DAC` that `config` describes."""
    settings = {}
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
        settings[argument] = cast(int | list[int] | None, value)
    if settings["decoder_rates"] is None:
        settings["decoder_rates"] = _as_list(settings["encoder_rates"])[::-1]
    return settings


def _as_list(value: object) -> list:
    return value if isinstance(value, list) else [value]
