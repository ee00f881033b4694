"""Recognise a model's family."""

from torch import nn

from harp_dac.families.adapters import AdaptedCodec
from harp_dac.families.base import BaseCodec
from harp_dac.families.dacs import DacCodec, DacModelCodec
from harp_dac.families.protocols import ResidualCodec, implements
from harp_dac.families.seanets import EncodecCodec, MimiCodec, find_unsupported

# Classes go by name: `transformers` is slow to import, and a DAC from DAC's `package.pth` is of
# that file's own class.
_FAMILIES: dict[str, type[BaseCodec]] = {
    "DAC": DacCodec,
    "DacModel": DacModelCodec,
    "MimiModel": MimiCodec,
    "EncodecModel": EncodecCodec,
}


def codec_of(model: object) -> BaseCodec:
    """Return the view of `model` that its family has.

    Raises:
        TypeError: If it is of no family, and no adapter either.
        ValueError: If it is a model that its family does not support.
    """
    if isinstance(model, nn.Module):
        if implements(model, ResidualCodec):
            return AdaptedCodec(model)
        for stock in reversed(type(model).__mro__):
            if stock.__name__ in _FAMILIES:
                return _FAMILIES[stock.__name__](model)
        if problem := find_unsupported(vars(model)):
            raise ValueError(problem)
        if hasattr(model, "preprocess") and hasattr(
            getattr(model, "quantizer", None), "quantizers"
        ):
            return DacCodec(model)
    needed = [name for name in vars(ResidualCodec) if not name.startswith("_")]
    missing = [name for name in needed if not hasattr(model, name)] or ["the base class nn.Module"]
    raise TypeError(
        "a codec must be a dac.DAC, one of transformers' DacModel, MimiModel and EncodecModel, or "
        f"a harp_dac.protocols.ResidualCodec. To be the last, {type(model).__name__} lacks "
        f"{', '.join(missing)}. Give the model without DistributedDataParallel, torch.compile or "
        "FSDP around it, and see docs/codecs.md for adapters."
    )
