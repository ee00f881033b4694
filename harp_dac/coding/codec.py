"""A model as a codec for audio of any length, in chunks that don't change the result."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from harp_dac.coding.ragged import run_ragged
from harp_dac.data.loudness import Meter
from harp_dac.data.streams import Block, Window, windows
from harp_dac.kernels.fastpath import faster_codec, weights_computed_once
from harp_dac.kernels.precision import tf32
from harp_dac.method.groups import StageGroups
from harp_dac.method.measures import count_codes

CHUNK_SECONDS = 10.0
TRAINING_LOUDNESS = -16.0  # LUFS, as in DAC's configs and `dac encode`

Codes = NDArray[np.int64]


class Codec(ABC):
    """Subclass this to measure something that is not a DAC."""

    groups: StageGroups
    context = 0  # samples on either side that an output sample depends on
    alignment = 1  # a chunk must start at a multiple of this

    @abstractmethod
    def code(self, audio: Block, tiers: Sequence[int]) -> tuple[Block, NDArray[np.int64]]:
        """For `audio` [1, samples]: the decode from each number of stages, and the codes."""

    def stream(
        self,
        blocks: Iterable[Block],
        gain: float,
        tiers: Sequence[int],
        code_counts: NDArray[np.int64] | None = None,
        chunk_seconds: float = CHUNK_SECONDS,
    ) -> Iterator[Block]:
        """What `code` gives for the whole, coded at `gain`. Adds to `code_counts`."""
        for window in self.windows(blocks, chunk_seconds):
            decoded, codes = self.code(window.audio * np.float32(gain), tiers)
            if code_counts is not None:
                own = torch.from_numpy(codes[None, :, window.own_frames(self.groups.hop_length)])
                code_counts += count_codes(own, self.groups.codebook_size).numpy()
            yield decoded[:, window.start : window.start + window.length] / np.float32(gain)

    def windows(self, blocks: Iterable[NDArray], seconds: float, hop: int = 1) -> Iterator[Window]:
        """Chunks with their context: of samples, or of frames if given the `hop`."""
        size, context = (
            math.ceil(samples / self.alignment) * self.alignment // hop
            for samples in (seconds * self.groups.sample_rate, self.context)
        )
        return windows(blocks, size, context)


def input_gain(blocks: Iterable[Block], rate: int) -> float:
    return input_gains(blocks, rate, 1)[0]


def input_gains(blocks: Iterable[Block], rate: int, channels: int) -> list[float]:
    """For each channel, as `dac encode` scales: to the loudness of training, but not past full
    scale."""
    meters, peaks = [Meter(rate) for _ in range(channels)], np.full(channels, 1e-12)
    for block in blocks:
        peaks = np.maximum(peaks, np.abs(block[:channels]).max(1, initial=0))
        for meter, samples in zip(meters, block, strict=False):
            meter.add(samples)
    return [
        min(10 ** ((TRAINING_LOUDNESS - meter.loudness()) / 20), 1 / float(peak))
        for meter, peak in zip(meters, peaks, strict=True)
    ]


class ModelCodec(Codec):
    def __init__(self, model: Any, groups: StageGroups, device: torch.device):
        self.model, self.groups, self.device = model.to(device).eval(), groups, device
        self.alignment = int(getattr(model, "alignment", groups.hop_length))
        self.context = int(model.delay) + 2 * groups.hop_length
        self._is_running = False

    @contextmanager
    def running(self) -> Iterator[None]:
        """Each call does this; around several, it saves normalising the weights again."""
        if self._is_running:
            yield
            return
        model, self._is_running = self.model, True
        try:
            with (
                torch.inference_mode(),
                weights_computed_once(model),
                faster_codec(model),
                tf32(False),
            ):
                yield
        finally:
            self._is_running = False

    def code(self, audio: Block, tiers: Sequence[int]) -> tuple[Block, Codes]:
        with self.running():
            (codes,) = self.encode([audio[0]], self.groups.n_codebooks)
            decodes = [self.decode([codes[:count]])[0][: audio.shape[1]] for count in tiers]
        return np.stack(decodes), codes

    def encode(self, clips: Sequence[Block], n_quantizers: int) -> list[Codes]:
        """Each mono clip's codes [stages, frames], as if it were coded alone."""
        with self.running():
            audio = [
                self.model.preprocess(self._tensor(clip)[None, None], None)[0] for clip in clips
            ]
            latents = run_ragged(self.model.encoder, audio, 1 / self.groups.sample_rate)
            # A stage takes each frame alone.
            residual, codes = torch.cat(latents, 1)[None], []
            for stage in self.model.quantizer.quantizers[:n_quantizers]:
                output, _, _, code, _ = stage(residual)
                residual = residual - output
                codes.append(code)
        parts = torch.cat(codes).cpu().split([latent.shape[1] for latent in latents], 1)
        return [part.numpy() for part in parts]

    def decode(self, codes: Sequence[Codes]) -> list[Block]:
        """Each clip's samples: a hop for each frame."""
        stages, hop = self.model.quantizer.quantizers, self.groups.hop_length
        with self.running():
            latents = [
                sum(
                    stage.out_proj(stage.decode_code(row[None]))[0]
                    for stage, row in zip(stages, self._tensor(own).long(), strict=False)
                )
                for own in codes
            ]
            audio = run_ragged(self.model.decoder, latents, 1 / self.groups.frame_rate)
        decodes = [np.zeros(own.shape[1] * hop, np.float32) for own in codes]
        for decode, samples in zip(decodes, audio, strict=True):
            decode[: samples.shape[1]] = samples[0].cpu().numpy()  # odd strides end early
        return decodes

    def _tensor(self, array: NDArray) -> torch.Tensor:
        return torch.tensor(np.ascontiguousarray(array), device=self.device)
