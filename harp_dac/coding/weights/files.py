"""The files that hold tensors: torch's, safetensors', and the shards of either."""

import errno
import os
from collections.abc import Mapping
from pathlib import Path

import safetensors
import safetensors.torch
from torch import Tensor

from harp_dac.coding.weights import finding
from harp_dac.plugins.registry import ARCHITECTURES
from harp_dac.support.errors import UserError
from harp_dac.support.outputs import read_json, replacing

STOCK_FILE = "weights.pth"
TENSORS_FILE = "model.safetensors"
_INDEX = ".index.json"


def weights_names() -> list[str]:
    """Return where a folder or a Hub repository may hold its weights, in order of preference."""
    others = sorted(set(ARCHITECTURES) - {"dac"})
    folders = ["latest/dac/", "dac/", *(f"latest/{name}/" for name in others), ""]
    folders += [*(f"{name}/" for name in others), "best/dac/"]
    return [
        *(folder + STOCK_FILE for folder in folders),
        *(name + end for name in (TENSORS_FILE, "pytorch_model.bin") for end in ("", _INDEX)),
    ]


def is_index(path: Path) -> bool:
    """Return whether `path` lists the shards of a model, as `save_pretrained` writes it."""
    return path.name.endswith(_INDEX)


def files_of(path: Path) -> list[Path]:
    """Return the file `path`, or if it is an index, the shards that hold a codec's tensors.

    Raises:
        UserError: if the index is damaged.
    """
    if not is_index(path):
        return [path]
    index = read_json(path)
    shards = index.get("weight_map") if isinstance(index, dict) else None
    if not isinstance(shards, dict) or any(
        name != Path(str(name)).name for name in shards.values()
    ):
        raise UserError(f"{path}: it has no weight_map that names files beside it")
    return sorted({path.parent / shards[key] for key in finding.keys_of_codecs(shards)})


def read_safetensors(path: Path) -> tuple[dict[str, Tensor], dict[str, str]]:
    """Return the tensors and the metadata of a safetensors file, or raise a `UserError`."""
    try:
        with safetensors.safe_open(path, "pt") as file:
            metadata = file.metadata() or {}
        return safetensors.torch.load_file(path), metadata
    except (safetensors.SafetensorError, OSError):
        cause = "it is damaged, cut off, or not a safetensors file"
        if not os.access(path, os.R_OK):
            cause = os.strerror(errno.EACCES if path.exists() else errno.ENOENT)
        raise UserError(f"{path}: {cause}") from None


def write_safetensors(path: Path, tensors: Mapping[str, Tensor], metadata: dict[str, str]) -> None:
    separate = {name: tensor.contiguous().clone() for name, tensor in tensors.items()}
    with replacing(path) as file:
        file.write(safetensors.torch.save(separate, {"format": "pt"} | metadata))
