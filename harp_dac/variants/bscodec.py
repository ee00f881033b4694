"""BSCodec, the paper's parallel baseline, which splits audio into bands and gives each a DAC.

The model keeps the bands' latents side by side in one tensor, and so has the interface of one DAC.
The same quantizer, trainer and evaluation therefore serve it. Stock `dac` cannot load it.
"""

import math
from collections.abc import Sequence

import dac
import torch
from dac.nn.quantize import VectorQuantize
from torch import Tensor, nn

from harp_dac.kernels.precision import without_autocast
from harp_dac.method.groups import StageGroups
from harp_dac.plugins.registry import register_architecture

SPLIT_WINDOW = 2048
"""The window of the STFT that splits the bands, in samples."""
SPLIT_HOP = 1024
"""The hop of that STFT, in samples."""


@register_architecture("bscodec")
class BandSplitCodec(nn.Module):
    """A codec with one DAC for each group's nominal frequency band.

    Args:
        sizes: Each band's number of codebooks.
        **dac_kwargs: The other arguments of each band's `dac.DAC`.
    """

    def __init__(self, sizes: Sequence[int], **dac_kwargs: object):
        super().__init__()
        bands = [dac.DAC(**dac_kwargs | {"n_codebooks": size}) for size in sizes]
        self.sample_rate = bands[0].sample_rate
        self.hop_length = bands[0].hop_length
        self.n_codebooks = sum(sizes)
        self.codebook_size = bands[0].codebook_size
        self.delay = bands[0].delay + SPLIT_WINDOW
        self.alignment = math.lcm(self.hop_length, SPLIT_HOP)
        self.latent_dim = sum(band.latent_dim for band in bands)
        edges = StageGroups.for_model(self, sizes).band_edges
        self.encoder = BandEncoders([band.encoder for band in bands], edges)
        self.decoder = _Decoders([band.decoder for band in bands])
        self.quantizer = _Stages(bands)

    def preprocess(self, audio: Tensor, sample_rate: int | None) -> Tensor:
        """Pad `audio` [B, 1, samples] to whole frames. `sample_rate` is not used."""
        return nn.functional.pad(audio, (0, -audio.shape[-1] % self.hop_length))


class BandEncoders(nn.Module):
    """An encoder that splits audio into bands, encodes each, and concatenates their latents."""

    masks: Tensor  # [bands, frequencies]

    def __init__(self, encoders: list[nn.Module], edges: Sequence[float]):
        super().__init__()
        self.bands = nn.ModuleList(encoders)
        hz = torch.linspace(0, edges[-1], SPLIT_WINDOW // 2 + 1)
        # This avoids torch.bucketize, which torch 2.9 cannot run on meta tensors.
        band = (hz >= hz.new_tensor(edges[1:-1])[:, None]).sum(0)
        self.register_buffer(
            "masks", band == torch.arange(len(encoders), device=hz.device)[:, None], False
        )

    def split(self, audio: Tensor) -> Tensor:
        """Split `audio` [B, 1, samples] into signals [bands, B, 1, samples] that sum to it."""
        length = audio.shape[-1]
        # Pad to whole hops, or the last samples would lie under the very tail of one window alone.
        padded = nn.functional.pad(audio[:, 0], (0, -length % SPLIT_HOP))
        window = torch.hann_window(SPLIT_WINDOW, device=audio.device, dtype=audio.dtype)
        with without_autocast(audio):
            spectrum = torch.stft(
                padded,
                SPLIT_WINDOW,
                SPLIT_HOP,
                window=window,
                pad_mode="constant",
                return_complex=True,
            )
            masked = spectrum * self.masks[:, None, :, None]
            # The overlap-add is written out, since torch.istft waits for the device.
            frames = torch.fft.irfft(masked.transpose(2, 3)) * window
            halves = frames[..., 1:, :SPLIT_HOP] + frames[..., :-1, SPLIT_HOP:]
            parts = halves / window.square().view(2, SPLIT_HOP).sum(0)
        return parts.flatten(2)[:, :, None, :length]

    def forward(self, audio: Tensor) -> Tensor:
        parts = zip(self.bands, self.split(audio), strict=True)
        return torch.cat([encoder(part) for encoder, part in parts], dim=1)


class _Decoders(nn.Module):
    """A `protocols.DecoderWithParts` that runs each band's decoder, and sums their outputs."""

    def __init__(self, decoders: list[nn.Module]):
        super().__init__()
        self.bands = nn.ModuleList(decoders)

    def parts(self, z: Tensor) -> Tensor:
        """Return each band's decode [bands, B, 1, samples] of `z` [B, D, frames]."""
        decodes = []
        for decoder, latent in zip(self.bands, z.chunk(len(self.bands), dim=1), strict=True):
            # A band whose latent is all zero was not sent, and must be silent.
            was_sent = latent.flatten(1).any(1)
            decodes.append(decoder(latent) * was_sent[:, None, None])
        return torch.stack(decodes)

    def forward(self, z: Tensor) -> Tensor:
        return self.parts(z).sum(0)


class _Stages(nn.Module):
    """The quantizer stages of all bands in one list, from the lowest band to the highest."""

    def __init__(self, bands: list[dac.DAC]):
        super().__init__()
        self.codebook_size = bands[0].codebook_size
        self.quantizers = nn.ModuleList(
            _BandStage(stage, index, len(bands))
            for index, band in enumerate(bands)
            for stage in band.quantizer.quantizers
        )


class _BandStage(nn.Module):
    """One of DAC's quantizer stages, which reads and writes only its own band's channels."""

    def __init__(self, stage: VectorQuantize, band: int, n_bands: int):
        super().__init__()
        self.stage = stage
        width = stage.in_proj.in_channels
        self.channels = slice(band * width, (band + 1) * width)
        self.padding = (0, 0, band * width, (n_bands - 1 - band) * width)

    @property
    def codebook(self) -> nn.Embedding:
        return self.stage.codebook

    def forward(self, residual: Tensor) -> tuple[Tensor, ...]:
        output, *rest = self.stage(residual[:, self.channels])
        return nn.functional.pad(output, self.padding), *rest

    def decode_code(self, codes: Tensor) -> Tensor:
        return self.stage.decode_code(codes)

    def out_proj(self, entries: Tensor) -> Tensor:
        return nn.functional.pad(self.stage.out_proj(entries), self.padding)
