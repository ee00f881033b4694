"""DAC's family: `dac.DAC`, any model with its interface, and `transformers.DacModel`."""

import math
from typing import Any

from torch import Tensor, nn

from harp_dac.families.base import DAC_LOUDNESS, BaseCodec, Bypassed
from harp_dac.families.stages import Branch, Stages
from harp_dac.kernels.inference.layers import Chain
from harp_dac.kernels.inference.prepare import frozen, streamable


class DacCodec(BaseCodec):
    """A `dac.DAC`, or another `protocols.Codec`."""

    loudness = DAC_LOUDNESS
    pads_audio = True

    def __init__(self, model: Any):
        super().__init__(model)
        self.sample_rate = int(model.sample_rate)
        self.hop_length = int(model.hop_length)
        self.n_codebooks = model.n_codebooks
        self.codebook_size = model.codebook_size
        self.latent_dim = model.latent_dim

    def pad(self, audio: Tensor) -> Tensor:
        return self.model.preprocess(audio, None)

    def read_stages(self, for_inference: bool = False) -> Stages:
        quantizer = frozen(self.model.quantizer) if for_inference else self.model.quantizer
        return Stages(Branch(quantizer.quantizers))

    def bypassed(self, uses_diveq: bool) -> Bypassed:
        return _bypassed_in_dac(self.model, with_stages=uses_diveq)

    def _streamable(self, network: nn.Module) -> Chain:
        return streamable(network)


class DacModelCodec(BaseCodec):
    """A live `transformers.DacModel`. One that is read from a file becomes a `dac.DAC`."""

    loudness = DAC_LOUDNESS

    def __init__(self, model: Any):
        super().__init__(model)
        config = model.config
        self.sample_rate = config.sampling_rate
        self.hop_length = math.prod(config.downsampling_ratios)  # `config.hop_length` may be stale.
        self.n_codebooks = config.n_codebooks
        self.codebook_size = config.codebook_size
        self.latent_dim = config.hidden_size

    def read_stages(self, for_inference: bool = False) -> Stages:
        return Stages(Branch([_DacModelStage(stage) for stage in self.model.quantizer.quantizers]))

    def own_fields(self, out: dict[str, Tensor]) -> dict[str, Tensor]:
        config = self.model.config
        loss = config.commitment_loss_weight * out["vq/commitment_loss"]
        loss = loss + config.codebook_loss_weight * out["vq/codebook_loss"]
        return {
            "loss": loss.expand(len(out["audio"])),
            "audio_values": out["audio"][:, 0],
            "quantized_representation": out["z"],
            "audio_codes": out["codes"],
            "projected_latents": out["latents"],
        }

    def notes_place(self) -> dict[str, Any]:
        return vars(self.model.config)

    def bypassed(self, uses_diveq: bool) -> Bypassed:
        return _bypassed_in_dac(self.model, with_stages=True)


def _bypassed_in_dac(model: Any, with_stages: bool) -> Bypassed:
    """`with_stages` says that a stage's output or its losses are computed anew."""
    stages = model.quantizer.quantizers if with_stages else []
    return [
        ("model", model, ("forward", "preprocess", "encode", "decode")),
        ("quantizer", model.quantizer, ("forward",)),
        *((f"stage {index}", stage, ("forward",)) for index, stage in enumerate(stages)),
    ]


class _DacModelStage:
    """A stage of a `transformers.DacModel` as a `protocols.Stage`.

    Its own losses are means over the batch, from which no example can be dropped.
    """

    def __init__(self, stage: Any):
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
