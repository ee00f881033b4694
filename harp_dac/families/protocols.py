"""The two forms in which users give a codec. `harp_dac.protocols` offers these contracts."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from typing import TYPE_CHECKING, Protocol, TypeGuard, TypeVar

if TYPE_CHECKING:
    from dac.nn.quantize import VectorQuantize
    from torch import Tensor, nn


_Contract = TypeVar("_Contract")


class Stage(Protocol):
    """One stage of a residual quantizer, with the interface of DAC's `VectorQuantize`.

    In its shapes, d is the number of dimensions of a codebook entry.
    """

    @property
    def training(self) -> bool:
        """Whether it is in training mode. Every module has this attribute."""

    @property
    def codebook(self) -> nn.Embedding:
        """The codebook, as an embedding whose `weight` is [entries, d]."""

    def __call__(self, residual: Tensor, /) -> tuple[Tensor, ...]:
        """Quantize `residual` [B, D, frames].

        Returns:
            The quantized residual [B, D, frames], the commitment loss [B], the codebook loss [B],
            the codes [B, frames], and the projected residual [B, d, frames].
        """

    def decode_code(self, codes: Tensor, /) -> Tensor:
        """Return the entries [B, d, frames] of `codes` [B, frames]."""

    def out_proj(self, entries: Tensor, /) -> Tensor:
        """Project `entries` [B, d, frames] to the latent [B, D, frames]."""


class StageOnChannels(Protocol):
    """A `Stage` that wraps one of DAC's, and gives it only some of the latent's channels."""

    @property
    def stage(self) -> VectorQuantize:
        """The wrapped stage, which is the one to fit when codebooks are initialised from data."""

    @property
    def channels(self) -> slice:
        """The channels of the latent that the wrapped stage reads and writes."""


class Quantizer(Protocol):
    """A residual quantizer, with the interface of DAC's `ResidualVectorQuantize`."""

    @property
    def quantizers(self) -> nn.ModuleList:
        """The stages in order, each of which is a `Stage`."""

    @property
    def codebook_size(self) -> int:
        """The number of entries in each codebook."""


class DecoderWithParts(Protocol):
    """A decoder whose output is a sum of signals, which losses can read as `Batch.parts`."""

    def parts(self, z: Tensor, /) -> Tensor:
        """Return the signals [parts, B, 1, samples] that sum to the decode of `z`."""


class Codec(Protocol):
    """A `torch.nn.Module` with the interface of `dac.DAC`, for `register_architecture`."""

    @property
    def encoder(self) -> nn.Module:
        """The network from audio [B, 1, samples] to latents [B, D, frames]."""

    @property
    def quantizer(self) -> Quantizer:
        """The residual quantizer."""

    @property
    def decoder(self) -> nn.Module:
        """The network from latents [B, D, frames] to audio [B, 1, samples]."""

    @property
    def sample_rate(self) -> int:
        """The audio's sample rate, in Hz."""

    @property
    def hop_length(self) -> int:
        """The number of samples in one frame."""

    @property
    def latent_dim(self) -> int:
        """The number D of channels in the latent."""

    @property
    def n_codebooks(self) -> int:
        """The number of quantizer stages."""

    @property
    def codebook_size(self) -> int:
        """The number of entries in each codebook."""

    @property
    def delay(self) -> int:
        """The number of samples of context that the model needs on each side of a chunk."""

    def preprocess(self, audio: Tensor, sample_rate: int | None, /) -> Tensor:
        """Pad `audio` [B, 1, samples] at its end to a whole number of frames.

        `sample_rate` is the audio's rate in Hz, and None stands for the model's own. Nothing is
        resampled: `dac.DAC` only asserts that the two rates agree. The trainer passes None.
        """

    def parameters(self) -> Iterator[nn.Parameter]:
        """Return the model's parameters. Every module has this method."""


class ResidualCodec(Protocol):
    """An adapter: a `torch.nn.Module` with any residual quantizer, for `Harp` and every command.

    It may have more members, and the commands need the first two:

    - `codebook_size`: The number of entries in each codebook.
    - `embed(codes)`: The sum of the outputs of the first n stages, for their codes [B, n, frames].
    - `forward(audio)`: What `Harp` calls in eval mode. It must return the audio or the codes that
        the members below give with all stages.
    - `delay`: The samples of context that a chunk needs on each side. Without it, a recording is
        coded in one pass.
    - `loudness`: The level in LUFS to which audio is brought for coding, or None to leave it as it
        is. The default is -16, as in our configs.
    """

    @property
    def encoder(self) -> Callable[[Tensor], Tensor]:
        """The network from audio [B, channels, samples] to latents [B, D, frames]."""

    @property
    def decoder(self) -> Callable[[Tensor], Tensor]:
        """The network from the sum of some stages' outputs to audio [B, channels, samples]."""

    @property
    def sample_rate(self) -> int:
        """The audio's sample rate, in Hz."""

    @property
    def hop_length(self) -> int:
        """The samples in one frame of the slowest stage. Audio is padded to a multiple of it."""

    @property
    def n_codebooks(self) -> int:
        """The number of stages."""

    def quantize(self, z: Tensor, /) -> Iterable[tuple[Tensor, Tensor, Tensor]]:
        """Run every stage on the encoder's output `z` [B, D, frames], without dropout.

        It is called once for each batch, in float32, and may update codebooks that are buffers.
        The first training call also runs it in eval mode.

        Returns:
            Three tensors for each stage. The first is what the stage adds to the decoder's input
            [B, any width, frames], through which gradients must pass to `z`. A slower stage may
            give fewer frames, which are then repeated. The second is its codes [B, frames]. The
            third is its loss: a scalar, or one for each example [B], so that examples which have
            dropped the stage can be left out. A stage without a loss may give 0.
        """


def implements(part: object, protocol: Callable[..., _Contract]) -> TypeGuard[_Contract]:
    """Return whether `part` has every public method and property that `protocol` defines.

    From Python 3.12 on, `isinstance` would miss those that a wrapper forwards, as the result of
    `torch.compile` does.
    """
    return all(hasattr(part, name) for name in vars(protocol) if not name.startswith("_"))
