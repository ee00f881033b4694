"""harp-dac trains the Descript Audio Codec (DAC), with or without HARP.

HARP is a training objective that orders groups of RVQ stages by frequency. To use it in a loop of
your own, wrap your codec in `Harp`. To add a part to our trainer, see the `register_*` decorators
and `harp_dac.protocols`. To code audio, see `Tokenizer`.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from harp_dac.plugins import registry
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
from harp_dac.support.versions import __version__ as __version__

if TYPE_CHECKING:
    from harp_dac.coding.dataset import TokenDataset
    from harp_dac.coding.formats.tokens import Tokens
    from harp_dac.coding.streaming import StreamingDecoder, StreamingEncoder
    from harp_dac.coding.tokenizer import Tokenizer
    from harp_dac.harp_loss import HarpLoss
    from harp_dac.method.band_loss import Increment
    from harp_dac.method.batch import Batch
    from harp_dac.method.groups import StageGroups
    from harp_dac.method.quantizer import GroupQuantizer
    from harp_dac.wrapping.harp import Harp

__all__ = [
    "Batch",
    "GroupQuantizer",
    "Harp",
    "HarpLoss",
    "Increment",
    "StageGroups",
    "StreamingDecoder",
    "StreamingEncoder",
    "TokenDataset",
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

# Our own parts are registered as a user's are. Losses are computed in this order.
registry.LOSSES.built_in = [
    "harp_dac.training.step.losses",
    "harp_dac.training.step.adversary",
    "harp_dac.training.step.harp_parts",
    "harp_dac.variants.si_sdr",
    "harp_dac.variants.consistency",
    "harp_dac.training.step.semantic",
]
registry.DISCRIMINATORS.built_in = ["harp_dac.training.step.adversary"]
registry.TARGETS.built_in = ["harp_dac.training.step.harp_parts"]
registry.TRANSFORMS.built_in = ["harp_dac.data.transforms"]
registry.SOURCES.built_in = [
    f"harp_dac.data.sources.readers.{name}"
    for name in ("text_lists", "json_lists", "kaldi", "lhotse", "parquet_tables", "shards")
]
registry.ARCHITECTURES.built_in = [
    "harp_dac.coding.weights.loading",
    "harp_dac.coding.weights.seanets",
    "harp_dac.variants.bscodec",
]

# These names are imported on first use, so that a command's --help does not wait for torch.
_HOMES = {
    "Batch": "harp_dac.method.batch",
    "GroupQuantizer": "harp_dac.method.quantizer",
    "Harp": "harp_dac.wrapping.harp",
    "HarpLoss": "harp_dac.harp_loss",
    "Increment": "harp_dac.method.band_loss",
    "StageGroups": "harp_dac.method.groups",
    "StreamingDecoder": "harp_dac.coding.streaming",
    "StreamingEncoder": "harp_dac.coding.streaming",
    "TokenDataset": "harp_dac.coding.dataset",
    "Tokenizer": "harp_dac.coding.tokenizer",
    "Tokens": "harp_dac.coding.formats.tokens",
}


def _import_on_first_use(name: str) -> object:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(_HOMES[name]), name)


if not TYPE_CHECKING:  # Otherwise mypy would accept any name from this module.
    __getattr__ = _import_on_first_use
