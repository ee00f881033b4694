"""HARP: train the Descript Audio Codec with frequency-ordered groups of RVQ stages."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from harp_dac.method.groups import StageGroups
    from harp_dac.method.loss import HarpLoss
    from harp_dac.method.quantizer import GroupQuantizer

__version__ = "0.1.0"
__all__ = ["GroupQuantizer", "HarpLoss", "StageGroups"]

_HOMES = {"GroupQuantizer": "quantizer", "HarpLoss": "loss", "StageGroups": "groups"}


def __getattr__(name: str) -> Any:
    # Imported on first use, so that a command's --help does not wait for torch.
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"harp_dac.method.{_HOMES[name]}"), name)
