"""Recognise the codecs that `Harp` takes, and give a `transformers.DacModel` the form of a DAC."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal, cast

from torch import Tensor, nn
from torch.utils._pytree import register_pytree_node

from harp_dac.kernels.training.fastpath import foreign_layer
from harp_dac.method.groups import StageGroups, group_sizes
from harp_dac.method.protocols import Codec, Quantizer, ResidualCodec, implements

if TYPE_CHECKING:
    from transformers import DacConfig
    from transformers.models.dac.modeling_dac import DacVectorQuantize

Kind = Literal["DAC", "DacModel", "ResidualCodec"]


def kind_of(model: nn.Module) -> Kind:
    """Return the kind of `model`.

    Raises:
        TypeError: If it is of no kind that `Harp` takes.
    """
    if isinstance(model, nn.Module) and implements(model, ResidualCodec):
        return "ResidualCodec"
    # Classes go by name, since a DAC from DAC's `package.pth` is of that file's own class.
    for stock in reversed(type(model).__mro__):
        if stock.__name__ in ("DAC", "DacModel"):
            return cast(Kind, stock.__name__)
    needed = [name for name in vars(ResidualCodec) if not name.startswith("_")]
    missing = [name for name in needed if not hasattr(model, name)] or ["the base class nn.Module"]
    raise TypeError(
        "Harp takes a dac.DAC, a transformers.DacModel or a harp_dac.protocols.ResidualCodec. "
        f"To be the last, {type(model).__name__} lacks {', '.join(missing)}. Wrap the model before "
        "DistributedDataParallel or torch.compile, do not use FSDP, and see docs/own-loop.md for "
        "adapters."
    )


def groups_of(model: nn.Module, kind: Kind, sizes: Sequence[int] | None) -> StageGroups:
    if kind == "DAC":
        return StageGroups.for_model(cast(Codec, model), sizes)
    if kind == "DacModel":
        config = cast("DacConfig", model.config)
        hop = math.prod(config.downsampling_ratios)  # `config.hop_length` may be stale.
        sizes = group_sizes(config.n_codebooks, sizes)
        return StageGroups(sizes, config.sampling_rate, hop, config.codebook_size)
    codec = cast(ResidualCodec, model)
    entries = getattr(model, "codebook_size", 0)
    sizes = group_sizes(codec.n_codebooks, sizes)
    return StageGroups(sizes, int(codec.sample_rate), int(codec.hop_length), entries)


def require_dacs_layers(model: nn.Module, kind: Kind) -> None:
    """Raise `ValueError` if the option `fast_layers` cannot be right for `model`."""
    if kind == "DacModel":
        raise ValueError("fast_layers needs a dac.DAC, and does not know a DacModel's layers")
    for name in ("encoder", "decoder"):
        if found := foreign_layer(getattr(model, name)):
            advice = " Load weights.pth, and not package.pth." if "torch_package" in found else ""
            raise ValueError(
                "fast_layers needs DAC's own layers, without activation checkpointing or "
                f"torch.compile within them, but the {name} has {found}.{advice}"
            )


def quantizer_of(model: nn.Module, kind: Kind) -> Quantizer:
    """Return the quantizer of a `dac.DAC`, or a view of that of a `transformers.DacModel`."""
    quantizer = cast(Quantizer, model.quantizer)
    if kind == "DAC":
        return quantizer
    stages = [_TransformersStage(cast("DacVectorQuantize", s)) for s in quantizer.quantizers]
    return cast(Quantizer, _Stages(stages, stages[0].codebook.num_embeddings))


def with_transformers_fields(out: dict[str, Tensor], model: nn.Module) -> dict[str, Tensor]:
    """Return DAC's dict `out` with the fields of the output of the `DacModel` `model` added."""
    config = cast("DacConfig", model.config)
    loss = config.commitment_loss_weight * out["vq/commitment_loss"]
    loss = loss + config.codebook_loss_weight * out["vq/codebook_loss"]
    return _Fields(
        out,
        loss=loss.expand(len(out["audio"])),
        audio_values=out["audio"][:, 0],
        quantized_representation=out["z"],
        audio_codes=out["codes"],
        projected_latents=out["latents"],
    )


class _Fields(dict[str, Tensor]):
    """A dict whose items are attributes too, as those of a `transformers` model's output are."""

    def __getattr__(self, name: str) -> Tensor:
        if name not in self:
            raise AttributeError(name)
        return self[name]


# `DistributedDataParallel` must find the tensors, or it sums no gradient under `static_graph`.
register_pytree_node(
    _Fields,
    lambda fields: (list(fields.values()), list(fields)),
    lambda values, names: _Fields(zip(names, values, strict=True)),
)


class _TransformersStage:
    """A stage of a `transformers.DacModel` as a `protocols.Stage`.

    Its own losses are means over the batch, from which no example can be dropped.
    """

    def __init__(self, stage: "DacVectorQuantize"):
        self._stage = stage
        self.codebook = stage.codebook
        self.out_proj = stage.out_proj

    @property
    def training(self) -> bool:
        return self._stage.training

    def __call__(self, residual: Tensor) -> tuple[Tensor, ...]:
        output, _, _, codes, projected = self._stage(residual)
        entries = self.decode_code(codes)
        commitment_loss = (projected - entries.detach()).square().mean((1, 2))
        codebook_loss = (entries - projected.detach()).square().mean((1, 2))
        return output, commitment_loss, codebook_loss, codes, projected

    def decode_code(self, codes: Tensor) -> Tensor:
        return self.codebook(codes).mT


@dataclass
class _Stages:
    quantizers: list[_TransformersStage]
    codebook_size: int
