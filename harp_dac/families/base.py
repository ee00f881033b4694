"""The interface through which training, `Harp`, coding and evaluation use any codec."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import partial
from itertools import islice
from typing import Any

import torch
from torch import Tensor, nn

from harp_dac.families.stages import Stages
from harp_dac.kernels.inference.layers import Chain
from harp_dac.kernels.inference.prepare import UnknownLayer, frozen
from harp_dac.kernels.precision import at_least_float32, without_autocast

DAC_LOUDNESS = -16.0
"""The loudness in LUFS to which DAC's configs, ours and `dac encode` bring audio."""

Network = Chain | Callable[[Tensor], Tensor]
"""An encoder or decoder that is prepared for inference. Only a `Chain` can stream."""
Bypassed = list[tuple[str, nn.Module, tuple[str, ...]]]
"""Modules that training does not call, each with its name and the methods that are left out."""


class BaseCodec(ABC):
    """A view of a `model`, which stays its library's own object, and is what is trained and saved.

    Attributes:
        codebook_size: The number of entries in each codebook, or 0 if it is not known.
        latent_dim: The number D of channels in the encoder's output.
        loudness: The level in LUFS at which it takes audio, or None if it takes any.
        pads_audio: Whether audio is padded to whole frames before the encoder.
        takes_only_mono: Whether audio must have one channel.
        quantizes_frames_alone: Whether a frame's codes are known to depend on its latent alone.
    """

    sample_rate: int
    hop_length: int
    n_codebooks: int
    codebook_size: int
    latent_dim: int
    loudness: float | None = None
    pads_audio = False
    takes_only_mono = True
    quantizes_frames_alone = True

    def __init__(self, model: nn.Module):
        self.model: Any = model

    @property
    def context(self) -> int | None:
        """The samples on either side that a chunk needs, or None if no number is known to do."""
        delay = getattr(self.model, "delay", None)
        return None if delay is None else int(delay) + 2 * self.hop_length

    @property
    def alignment(self) -> int:
        """A chunk must begin at a multiple of this many samples."""
        return int(getattr(self.model, "alignment", self.hop_length))

    def pad(self, audio: Tensor) -> Tensor:
        """Return `audio` [B, channels, samples] as the encoder must get it."""
        missing = -audio.shape[-1] % self.hop_length if self.pads_audio else 0
        return nn.functional.pad(audio, (0, missing))

    def encoder(self, audio: Tensor) -> Tensor:
        """Return the latents [B, D, frames] of `audio` [B, channels, samples], of any length."""
        return self._call(self.model.encoder, self.pad(audio))

    def decoder(self, z: Tensor) -> Tensor:
        """Return the audio [B, channels, samples] for the sum `z` of some stages' outputs."""
        return self._call(self.model.decoder, z)

    @abstractmethod
    def read_stages(self, for_inference: bool = False) -> Stages:
        """Return the quantizer as its weights now are. One `for_inference` is safe for threads."""

    def prepare(self, name: str) -> Network:
        """Return a copy of the "encoder" or the "decoder" for inference, which does not pad."""
        network = getattr(self.model, name)
        try:
            return self._streamable(network)
        except UnknownLayer:
            return partial(self._call, frozen(network))

    def quantizer_tensors(self) -> dict[str, Tensor]:
        """Return the part of the model's state dict that gives a code its meaning."""
        return self.model.quantizer.state_dict(prefix="quantizer.")

    def check(self, audio: Tensor) -> tuple[int, ...] | None:
        """Raise `ValueError` if the model contradicts its description, on `audio` [B, C, samples].

        Returns:
            Each stage's number of codes in a frame, or None if each has one.
        """
        return None

    def reconstruct(self, audio: Tensor, n_quantizers: int | None = None) -> dict[str, Tensor]:
        """Return DAC's dict for `audio`, from the model's parts. Its audio is not cut to length."""
        encoded = at_least_float32(self.encoder(audio))
        with without_autocast(encoded):
            results = list(islice(self.read_stages().run(encoded), n_quantizers))
        z = torch.stack([result.output for result in results]).sum(0)
        return {
            "audio": self.decoder(z),
            "z": z,
            "codes": stack_codes([result.codes for result in results]),
            "latents": encoded,
            "vq/commitment_loss": torch.stack([r.commitment_loss.mean() for r in results]).sum(),
            "vq/codebook_loss": torch.stack([r.codebook_loss.mean() for r in results]).sum(),
        }

    # The methods below serve `Harp`, which stands in for the model in its user's loop.

    def forward(self, audio: Tensor, n_quantizers: int | None, **options: object) -> Any:
        """Call the model itself, with the first `n_quantizers` stages unless that is None."""
        if not has_forward(self.model):
            out = self.reconstruct(audio, n_quantizers, **options)
            return out | {"audio": out["audio"][..., : audio.shape[-1]]}
        if n_quantizers is not None:
            options |= self._choose_stages(n_quantizers)
        return self.model(audio, **options)

    def own_fields(self, out: dict[str, Tensor]) -> dict[str, Tensor]:
        """Return the fields that the model's own output has, made from DAC's dict `out`."""
        return {}

    def notes_place(self) -> dict[str, Any]:
        """Return the dict that the model's own way of saving stores, where our notes can go."""
        return vars(self.model).setdefault("metadata", {})

    def bypassed(self, uses_diveq: bool) -> Bypassed:
        """Return the parts whose own code `encoder`, `read_stages` and `decoder` replace."""
        return [("model", self.model, ())]

    def _choose_stages(self, count: int) -> dict[str, object]:
        return {"n_quantizers": count}

    def _call(self, network: Callable[[Tensor], Any], x: Tensor) -> Tensor:
        return network(x)

    def _streamable(self, network: nn.Module) -> Chain:
        raise UnknownLayer("layers of its own")


def has_forward(model: nn.Module) -> bool:
    return getattr(model.forward, "__func__", None) is not nn.Module.forward


def stack_codes(codes: list[Tensor]) -> Tensor:
    """Return the stages' codes as [B, stages, frames], or as a list if their rates differ."""
    is_one_rate = all(stage.shape == codes[0].shape for stage in codes)
    return torch.stack(codes, 1) if is_one_rate else codes  # type: ignore[return-value]
