"""`transformers`' Mimi and EnCodec, whose codebooks are buffers that training leaves fixed."""

import math
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from harp_dac.families.base import BaseCodec, Bypassed
from harp_dac.families.stages import Branch, Stages
from harp_dac.kernels.inference.layers import Chain
from harp_dac.kernels.inference.products import Product
from harp_dac.kernels.inference.seanet import streamable_seanet
from harp_dac.kernels.precision import at_least_float32, without_autocast


def find_unsupported(config: Mapping[str, object]) -> str | None:
    """Return why our tokens cannot hold the codes of the model with this config, if they cannot."""
    is_encodec = config.get("model_type") == "encodec"
    if "vq_strides" in config:
        return (
            "SNAC is not supported, since its stages have different frame rates. Harp can train "
            "it through an adapter (docs/codecs.md)."
        )
    if is_encodec and (config.get("chunk_length_s") or config.get("normalize")):
        return (
            "EnCodec with chunks or with normalize, as at 48 kHz, is not supported, since it keeps "
            "a scale beside each chunk's codes"
        )
    if config.get("model_type") in ("mimi", "encodec") and config.get("audio_channels", 1) != 1:
        return "a Mimi or EnCodec that codes several channels together is not supported"
    return None


class _SeanetCodec(BaseCodec):
    def __init__(self, model: Any, hop_length: int):
        super().__init__(model)
        config = model.config
        if problem := find_unsupported(config.to_dict()):
            raise ValueError(problem)
        self.sample_rate = config.sampling_rate
        self.hop_length = hop_length
        self.n_codebooks = config.num_quantizers
        self.codebook_size = config.codebook_size
        self.latent_dim = config.hidden_size

    def decoder(self, z: Tensor) -> Tensor:
        # Half precision would round the waveform, and bury a quiet increment in noise.
        *_, last = (layer for layer in self.model.decoder.modules() if isinstance(layer, nn.Conv1d))
        if "forward" in vars(last):
            return super().decoder(z)
        last.forward = partial(_in_float32, last.forward)  # type: ignore[method-assign, assignment]
        try:
            return super().decoder(z)
        finally:
            del last.forward

    def own_fields(self, out: dict[str, Tensor]) -> dict[str, Tensor]:
        return {"audio_values": out["audio"], "audio_codes": out["codes"]}

    def notes_place(self) -> dict[str, Any]:
        return vars(self.model.config)

    def bypassed(self, uses_diveq: bool) -> Bypassed:
        methods = ("forward", "encode", "decode")
        return [("model", self.model, methods), ("quantizer", self.model.quantizer, methods[1:])]

    def _streamable(self, network: nn.Module) -> Chain:
        return streamable_seanet(network)


class MimiCodec(_SeanetCodec):
    """A `transformers.MimiModel`."""

    def __init__(self, model: Any):
        config = model.config
        if model.encoder is None or model.decoder is None:
            raise ValueError("this MimiModel lacks its encoder or its decoder")
        super().__init__(model, math.prod(config.upsampling_ratios) * config.latent_stride)

    def read_stages(self, for_inference: bool = False) -> Stages:
        branches = []
        for half in self.model.quantizer.children():  # the semantic one, and the acoustic one
            # The library caches this quotient, and keeps it when the buffers are loaded or moved.
            entries = [
                book.embed_sum / book.cluster_usage.clamp(min=book.epsilon)[:, None]
                for book in (layer.codebook for layer in half.layers)
            ]
            stages = [_FixedStage(own, 1 / self.n_codebooks) for own in entries]
            projections = [half.input_proj, half.output_proj] if half.input_proj else []
            branches.append(Branch(stages, *projections))
        return Stages(*branches, are_fixed=True)

    def forward(self, audio: Tensor, n_quantizers: int | None, **options: object) -> Any:
        for module in self.model.quantizer.modules():
            if hasattr(module, "_embed"):
                module._embed = None
        return super().forward(audio, n_quantizers, **options)

    def _choose_stages(self, count: int) -> dict[str, object]:
        return {"num_quantizers": count}

    def _call(self, network: Callable[[Tensor], Any], x: Tensor) -> Tensor:
        return network(x)[0]


class EncodecCodec(_SeanetCodec):
    """A `transformers.EncodecModel` without chunks."""

    def __init__(self, model: Any):
        super().__init__(model, model.config.hop_length)

    def read_stages(self, for_inference: bool = False) -> Stages:
        layers = self.model.quantizer.layers
        stages = [_FixedStage(layer.codebook.embed, 1 / len(layers)) for layer in layers]
        return Stages(Branch(stages), are_fixed=True)

    def own_fields(self, out: dict[str, Tensor]) -> dict[str, Tensor]:
        return super().own_fields(out) | {"audio_codes": out["codes"][None]}  # one chunk

    def _choose_stages(self, count: int) -> dict[str, object]:
        stages_at = self.model.quantizer.get_num_quantizers_for_bandwidth
        offered = {stages_at(kbps): kbps for kbps in self.model.config.target_bandwidths}
        if count not in offered:
            raise ValueError(f"this EncodecModel's bandwidths allow n_quantizers in {[*offered]}")
        return {"bandwidth": offered[count]}


def _in_float32(layer: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
    with without_autocast(x):
        return layer(at_least_float32(x))


class _FixedStage:
    """A `protocols.Stage` that chooses the nearest of its `entries` [entries, d].

    Its straight-through gradient and its commitment loss count by its `share` of the quantizer. All
    stages together thus pass the gradient once, as in these codecs' own training, and yet each
    group's band loss reaches the encoder.
    """

    training = False

    def __init__(self, entries: Tensor, share: float):
        self.codebook = nn.Embedding.from_pretrained(at_least_float32(entries))
        self._share = share
        self._nearness = Product(self.codebook.weight, -self.codebook.weight.square().sum(1) / 2)

    def __call__(self, residual: Tensor) -> tuple[Tensor, ...]:
        with torch.no_grad():
            codes = self._nearness(residual.mT.contiguous()).argmax(2)
        entries = self.decode_code(codes)
        loss = self._share * (residual - entries).square().mean((1, 2))
        output = entries + self._share * (residual - residual.detach())
        return output, loss, torch.zeros_like(loss), codes, residual

    def decode_code(self, codes: Tensor) -> Tensor:
        return self.codebook(codes).mT

    def out_proj(self, entries: Tensor) -> Tensor:
        return entries
