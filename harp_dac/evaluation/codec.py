"""A checkpoint as something that turns audio into its decode at every tier."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from harp_dac.data.loudness import stream_loudness
from harp_dac.evaluation.streams import Block, windows
from harp_dac.kernels.fastpath import faster_codec, weights_computed_once
from harp_dac.kernels.precision import tf32
from harp_dac.method.groups import StageGroups
from harp_dac.method.measures import count_codes

CHUNK_SECONDS = 10.0
TRAINING_LOUDNESS = -16.0  # LUFS, as in DAC's configs and `dac encode`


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
        size, context = (
            math.ceil(samples / self.alignment) * self.alignment
            for samples in (chunk_seconds * self.groups.sample_rate, self.context)
        )
        for window in windows(blocks, size, context):
            decoded, codes = self.code(window.audio * np.float32(gain), tiers)
            if code_counts is not None:
                own = torch.from_numpy(codes[None, :, window.own_frames(self.groups.hop_length)])
                code_counts += count_codes(own, self.groups.codebook_size).numpy()
            yield decoded[:, window.start : window.start + window.length] / np.float32(gain)


def input_gain(blocks: Iterable[Block], rate: int) -> float:
    """What `dac encode` scales by: to the loudness of training, but not past full scale."""
    peak = 1e-12

    def watched() -> Iterator[NDArray[np.float32]]:
        nonlocal peak
        for block in blocks:
            peak = max(peak, float(np.abs(block).max(initial=0)))
            yield block[0]

    return min(10 ** ((TRAINING_LOUDNESS - stream_loudness(watched(), rate)) / 20), 1 / peak)


class ModelCodec(Codec):
    def __init__(self, model: Any, groups: StageGroups, device: torch.device):
        self.model, self.groups, self.device = model.to(device).eval(), groups, device
        self.alignment = int(getattr(model, "alignment", groups.hop_length))
        self.context = int(model.delay) + 2 * groups.hop_length

    @torch.no_grad()
    def code(self, audio: Block, tiers: Sequence[int]) -> tuple[Block, NDArray[np.int64]]:
        model, length = self.model, audio.shape[1]
        decoded, codes = np.zeros((len(tiers), length), np.float32), []
        with weights_computed_once(model), faster_codec(model), tf32(False):
            residual = model.encoder(
                model.preprocess(torch.from_numpy(audio)[None].to(self.device), None)
            )
            z = torch.zeros_like(residual)
            for count, stage in enumerate(
                model.quantizer.quantizers[: self.groups.n_codebooks], start=1
            ):
                output, _, _, code, _ = stage(residual)
                z, residual = z + output, residual - output
                codes.append(code[0])
                if count in tiers:
                    samples = model.decoder(z)[0, 0, :length].cpu().numpy()
                    decoded[tiers.index(count), : len(samples)] = samples  # odd strides end early
        return decoded, torch.stack(codes).cpu().numpy()
