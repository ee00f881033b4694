"""Read and build `transformers`' Mimi and EnCodec, and keep the licence that they came with."""

import inspect
import re
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from types import ModuleType
from typing import Any

import yaml
from torch import Tensor, nn

from harp_dac.coding.weights.dacmodel import CONFIG_FILE, NOTES_KEY, PARAMETRIZED_NAMES
from harp_dac.plugins.registry import register_architecture
from harp_dac.support.errors import UserError
from harp_dac.support.outputs import read_json

CARD_FILE = "README.md"
CLASSES = {"mimi": "MimiModel", "encodec": "EncodecModel"}
"""The library's class for each architecture. That is also its config's `model_type`."""
_OLDER_SETTINGS = ("frame_rate", "rope_theta", "rope_scaling")
_DROPPED = (NOTES_KEY, "_name_or_path", "auto_map", "torch_dtype")
_LONGEST_CARD = 2**16  # characters


def import_transformers(purpose: str) -> ModuleType:
    try:
        import transformers
    except ImportError:
        raise UserError(
            f"{purpose} needs an extra: in the checkout, pip install '.[transformers]'"
        ) from None
    return transformers


@register_architecture("mimi")
def _mimi(**kwargs: Any) -> Any:
    return _build("mimi", kwargs)


@register_architecture("encodec")
def _encodec(**kwargs: Any) -> Any:
    return _build("encodec", kwargs)


def _build(architecture: str, kwargs: Mapping[str, Any]) -> nn.Module:
    if "config" not in kwargs:
        raise UserError(f"architecture {architecture} is only fine-tuned. Give --init_from.")
    model_class = getattr(import_transformers(CLASSES[architecture]), CLASSES[architecture])
    # Other keys, such as attn_implementation, can name code on the Hub.
    known = {*inspect.get_annotations(model_class.config_class), *_OLDER_SETTINGS}
    settings = {name: value for name, value in kwargs["config"].items() if name in known}
    try:
        return model_class(model_class.config_class(**settings))
    except Exception as error:  # The library checks a config with errors of its own.
        raise ValueError(" ".join(str(error).split())) from None


def stored_name(name: str) -> str:
    """Return the name that a tensor has on the Hub. The modules' own names change with versions."""
    name = re.sub(r"^(en|de)coder\.\1coder_seanet\.", r"\1coder.", name)
    name = re.sub(r"^(en|de)coder\.(?=\1coder_transformer\.|downsample\.|upsample\.)", "", name)
    for newer, stock in PARAMETRIZED_NAMES.items():
        name = name.replace(newer, stock)
    return name


def read_config(path: Path, architecture: str) -> dict[str, Any]:
    """Return the codec's part of the config.json beside the weights at `path`."""
    beside = path.with_name(CONFIG_FILE)
    config = read_json(beside) if beside.is_file() else {}
    for part in [config, *config.values()] if isinstance(config, dict) else []:
        if isinstance(part, dict) and part.get("model_type") == architecture:
            return part
    raise UserError(
        f"{path}: it holds a {CLASSES[architecture]}, whose {CONFIG_FILE} must lie beside it"
    )


def arguments_in(config: Mapping[str, Any], tensors: Mapping[str, Tensor]) -> dict[str, Any]:
    """Return the `Weights.kwargs` of a model with this `config` and these `tensors`."""
    codebooks = [x for name, x in tensors.items() if name.endswith((".embed", ".embed_sum"))]
    return {
        "sample_rate": config.get("sampling_rate", 24000),
        "n_codebooks": len(codebooks),
        "codebook_size": len(codebooks[0]),
        "config": {k: v for k, v in config.items() if k not in _DROPPED},
    }


def read_origin(path: Path) -> dict[str, str]:
    """Return the Hub's `name` for the weights at `path`, their `card`, and its licence's keys."""
    origin = {}
    if cached := re.search(r"/models--([^/]+)/snapshots/", path.as_posix()):
        origin["name"] = cached[1].replace("--", "/")
    if (beside := path.with_name(CARD_FILE)).is_file():
        text = beside.read_text("utf-8-sig", "replace")[:_LONGEST_CARD]
        front = re.match(r"---\n(.*?)\n---\n", text, re.DOTALL)
        origin["card"] = text[front.end() if front else 0 :].strip()
        with suppress(yaml.YAMLError, AttributeError):
            keys = yaml.safe_load(front[1]).items() if front else ()
            origin |= {k: v for k, v in keys if str(k).startswith("license") and isinstance(v, str)}
    return origin
