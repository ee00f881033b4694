"""harp-dac trains the Descript Audio Codec (DAC), with or without HARP.

HARP is a training objective that orders groups of RVQ stages by frequency. To use it in a loop of
your own, see `StageGroups`, `GroupQuantizer` and `HarpLoss`. To add a part to our trainer, see the
`register_*` decorators and `harp_dac.protocols`. To code audio, see `Tokenizer`.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from harp_dac._compat import hook

hook.install()  # This comes first, so that it sees every other module being imported.

from harp_dac.plugins.registry import (
    register_architecture,
    register_callback,
    register_discriminator,
    register_loss,
    register_source,
    register_target,
    register_transform,
)
from harp_dac.support.errors import UserError

if TYPE_CHECKING:
    from harp_dac.coding._streaming import StreamingDecoder, StreamingEncoder
    from harp_dac.coding.tokenizer import Tokenizer
    from harp_dac.coding.tokens import Tokens
    from harp_dac.harp_loss import HarpLoss
    from harp_dac.method.band_loss import Increment
    from harp_dac.method.groups import StageGroups
    from harp_dac.method.quantizer import GroupQuantizer
    from harp_dac.plugins.batch import Batch

__version__ = "0.1.0"
__all__ = [
    "Batch",
    "GroupQuantizer",
    "HarpLoss",
    "Increment",
    "StageGroups",
    "StreamingDecoder",
    "StreamingEncoder",
    "Tokenizer",
    "Tokens",
    "UserError",
    "register_architecture",
    "register_callback",
    "register_discriminator",
    "register_loss",
    "register_source",
    "register_target",
    "register_transform",
]

# These names are imported on first use, so that a command's --help does not wait for torch.
_HOMES = {
    "Batch": "plugins.batch",
    "GroupQuantizer": "method.quantizer",
    "HarpLoss": "harp_loss",
    "Increment": "method.band_loss",
    "StageGroups": "method.groups",
    "StreamingDecoder": "coding._streaming",
    "StreamingEncoder": "coding._streaming",
    "Tokenizer": "coding.tokenizer",
    "Tokens": "coding.tokens",
}


def _import_on_first_use(name: str) -> object:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"harp_dac.{_HOMES[name]}"), name)


if not TYPE_CHECKING:  # Otherwise mypy would accept any name from this module.
    __getattr__ = _import_on_first_use
