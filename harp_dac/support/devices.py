"""The meaning of `--device`, for every command."""

import torch

from harp_dac.support.errors import UserError


def choose_device(name: str) -> torch.device:
    """`name` is auto, cpu or cuda."""
    if name != "cpu" and torch.cuda.is_available():
        return torch.device("cuda")
    if name == "cuda":
        raise UserError("device is cuda, but torch sees no GPU. Add --device cpu to go on without.")
    return torch.device("cpu")
