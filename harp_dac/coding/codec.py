"""Run a model of any family on audio of any length, in chunks.

The result is that of one pass over the whole signal, up to rounding. Chunks overlap if the model
has a short context, as DAC has, and otherwise carry its layers' state.
"""

import math
import sys
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from itertools import islice, tee
from typing import TypeVar, cast

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn

from harp_dac.coding.batching import run_ragged
from harp_dac.data.audio.loudness import Meter, joint_loudness
from harp_dac.data.audio.streams import Block, Window, windows
from harp_dac.families.base import DAC_LOUDNESS, Network
from harp_dac.families.detection import codec_of
from harp_dac.families.stages import Stages
from harp_dac.kernels.inference.layers import Chain, State
from harp_dac.kernels.inference.prepare import copy_of
from harp_dac.kernels.precision import full_precision
from harp_dac.method.groups import StageGroups
from harp_dac.method.measures import count_codes
from harp_dac.support.errors import UserError

CHUNK_SECONDS = 10.0

Codes = NDArray[np.int64]
_DIVERGED = (
    "the {}'s output is not finite. These weights have probably diverged in training: use an "
    "earlier checkpoint."
)

_Prepared = TypeVar("_Prepared")


def input_gain(
    blocks: Iterable[Block], rate: int, channels: int = 1, loudness: float | None = DAC_LOUDNESS
) -> float:
    """Return the one gain that brings all the channels of a recording to `loudness`, in LUFS.

    As in `dac encode`, it never goes past full scale. `blocks` is the signal in pieces [channels,
    samples], at `rate` Hz. If `loudness` is None, the gain is 1 and nothing is read.
    """
    if loudness is None:
        return 1.0
    meters = [Meter(rate) for _ in range(channels)]
    peak = 1e-12
    for block in blocks:
        peak = max(peak, float(np.abs(block[:channels]).max(initial=0)))
        for meter, samples in zip(meters, block, strict=False):
            meter.add(samples)
    return min(10 ** ((loudness - joint_loudness(meters)) / 20), 1 / peak)


class PreparedParts:
    """A thread-safe cache of the inference copies of one model's encoder, quantizer and decoder.

    Each copy is made on first use, and again if the original's layers, hooks or weights change.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._parts: dict[str, tuple[list[object], object]] = {}

    def __reduce__(self) -> tuple[type, tuple[()]]:
        # A copy, or another process, prepares its own.
        return PreparedParts, ()

    def get(self, model: nn.Module, name: str, prepare: Callable[[], _Prepared]) -> _Prepared:
        stamp = _stamp(model._modules.get(name) or model)
        with self._lock:
            if name not in self._parts or self._parts[name][0] != stamp:
                self._parts[name] = stamp, prepare()
            return cast(_Prepared, self._parts[name][1])


class ModelCodec:
    """Runs a model for inference, for any number of threads.

    `model` is moved to `device` and put in eval mode, but is never run itself. Inference copies of
    its encoder, quantizer and decoder are made on first use, and again whenever its weights or
    hooks have changed. Audio is at the model's rate and level.
    """

    def __init__(self, model: nn.Module, groups: StageGroups, device: torch.device):
        self.model = model.to(device).eval()
        self.family = codec_of(model)
        self.groups = groups
        self.device = device
        self._prepared = PreparedParts()

    def __deepcopy__(self, memo: dict[int, object]) -> "ModelCodec":
        return type(self)(copy_of(self.model), self.groups, self.device)

    @contextmanager
    def running(self) -> Iterator[None]:
        """Enter inference mode and full float32, whatever the caller has set.

        The other methods enter this context themselves.
        """
        with torch.inference_mode(), full_precision(self.device):
            yield

    def input_gain(self, blocks: Iterable[Block], channels: int = 1) -> float:
        """Return the gain that brings a recording's `blocks` to the model's level."""
        return input_gain(blocks, self.groups.sample_rate, channels, self.family.loudness)

    def encode(self, clips: Sequence[Block], n_quantizers: int) -> list[Codes]:
        """Return the codes [n_quantizers, frames] of each of the mono `clips` [samples].

        The clips may differ in length. They share batches, but each gets the codes that it would
        get alone, up to rounding.
        """
        latents = self.latents(clips)
        if not self.family.quantizes_frames_alone:
            return [self.quantize(own[None], n_quantizers)[0] for own in latents]
        (codes,) = self.quantize(torch.cat(latents, 1)[None], n_quantizers)
        return np.split(codes, np.cumsum([own.shape[1] for own in latents[:-1]], dtype=int), 1)

    def latents(self, clips: Sequence[Block]) -> list[Tensor]:
        """Return the encoder's output [D, frames] on the device, for `clips` as in `encode`."""
        with self.running():
            audio = [self.family.pad(self.to_tensor(clip)[None, None])[0] for clip in clips]
            return run_ragged(self.prepared_network("encoder"), audio, 1 / self.groups.sample_rate)

    def quantize(self, latents: Tensor, n_quantizers: int, stages: Stages | None = None) -> Codes:
        """Turn `latents` [B, D, frames] into codes [B, n_quantizers, frames].

        A stream gives the `stages` that it began with.
        """
        with self.running():
            codes = []
            for result in islice((stages or self.prepared_stages()).run(latents), n_quantizers):
                codes.append(result.codes)
            # NaN is nearest to some entry too, and so is a vector whose length overflows.
            if not all(x.square().sum(1).isfinite().all() for x in (latents, result.projected)):
                raise UserError(_DIVERGED.format("encoder"))
            return torch.stack(codes, 1).long().cpu().numpy()

    def embed(self, codes: NDArray) -> Tensor:
        """Turn `codes` [B, codebooks, frames] into the decoder's input [B, D, frames]."""
        with self.running():
            return self.prepared_stages().embed(self.to_tensor(codes))

    def decode(self, codes: Sequence[Codes]) -> list[Block]:
        """Decode each clip's `codes` [codebooks, frames] into mono audio [frames * hop]."""
        with self.running():
            stages = self.prepared_stages()
            latents = [stages.embed(self.to_tensor(own)[None])[0] for own in codes]
            audio = run_ragged(
                self.prepared_network("decoder"), latents, 1 / self.groups.frame_rate
            )
        decodes = [np.zeros(own.shape[1] * self.groups.hop_length, np.float32) for own in codes]
        for decode, samples in zip(decodes, audio, strict=True):
            own = samples[0, : len(decode)].cpu().numpy()
            decode[: len(own)] = own  # odd strides end early
        return decodes

    def latent_stream(
        self, blocks: Iterable[Block], seconds: float = CHUNK_SECONDS
    ) -> Iterator[Tensor]:
        """Turn a signal's pieces [channels, samples] into pieces of latents [channels, D, frames].

        `seconds` is the length of a chunk. It bounds memory, and changes results only by rounding.
        """
        carrier = self._carrier("encoder")
        for window in self._windows(blocks, seconds, 1, carrier):
            if carrier:
                yield from carrier(self.family.pad(self.to_tensor(window.audio)[:, None]), window)
            else:
                latents = torch.stack(self.latents(list(window.audio)))
                yield latents[..., window.own_frames(self.groups.hop_length)]

    def encode_stream(
        self, blocks: Iterable[Block], n_quantizers: int, seconds: float = CHUNK_SECONDS
    ) -> Iterator[Codes]:
        """Yield the codes [channels, n_quantizers, frames] of the pieces of `latent_stream`."""
        return (self.quantize(own, n_quantizers) for own in self.latent_stream(blocks, seconds))

    def decode_stream(
        self, blocks: Iterable[NDArray], seconds: float = CHUNK_SECONDS
    ) -> Iterator[Block]:
        """Turn pieces of codes [channels, codebooks, frames] into audio [channels, samples]."""
        hop = self.groups.hop_length
        carrier = self._carrier("decoder")
        for window in self._windows(blocks, seconds, hop, carrier):
            codes = cast(Codes, window.audio)
            if carrier:
                yield from (x[:, 0].cpu().numpy() for x in carrier(self.embed(codes), window))
            else:
                audio = np.stack(self.decode(list(codes)))
                yield audio[:, window.start * hop :][:, : window.length * hop]

    def stream(
        self,
        blocks: Iterable[Block],
        gain: float,
        tiers: Sequence[int],
        code_counts: NDArray[np.int64] | None = None,
        seconds: float = CHUNK_SECONDS,
    ) -> Iterator[Block]:
        """Encode a signal's pieces [1, samples] once, and yield its decodes [tiers, samples].

        Args:
            blocks: the signal.
            gain: a factor that is applied before encoding, and undone after decoding.
            tiers: the numbers of stages to decode from.
            code_counts: [stages, codebook size]. If given, each code's uses are added to it.
            seconds: the length of a chunk.
        """
        owed = 0  # samples

        def levelled() -> Iterator[Block]:
            nonlocal owed
            for block in blocks:
                owed += block.shape[1]
                yield block * np.float32(gain)

        def counted() -> Iterator[Codes]:
            for codes in self.encode_stream(levelled(), self.groups.n_codebooks, seconds):
                if code_counts is not None:
                    size = code_counts.shape[1]
                    code_counts[:] += count_codes(torch.from_numpy(codes), size).numpy()
                yield codes

        def decoded(pieces: Iterable[Codes], count: int) -> Iterator[Block]:
            return self.decode_stream((codes[:, :count] for codes in pieces), seconds)

        for pieces in zip(*map(decoded, tee(counted(), len(tiers)), tiers), strict=True):
            decodes = np.concatenate(pieces)[:, :owed]
            owed -= decodes.shape[1]
            yield decodes / np.float32(gain)

    def prepared_network(self, name: str) -> Network:
        """Return the `encoder` or the `decoder`, prepared for inference."""
        return self._prepared.get(self.model, name, lambda: self.family.prepare(name))

    def prepared_stages(self) -> Stages:
        return self._prepared.get(self.model, "quantizer", lambda: self.family.read_stages(True))

    def to_tensor(self, array: NDArray) -> torch.Tensor:
        return torch.tensor(np.ascontiguousarray(array), device=self.device)

    def _carrier(self, name: str) -> Callable[[Tensor, Window], list[Tensor]] | None:
        """Return a function that runs a signal's chunks in turn, or None if they are run alone."""
        with self.running():
            network = self.prepared_network(name)
        if self.family.context is not None or not isinstance(network, Chain):
            return None
        state = State()

        def run(chunk: Tensor, window: Window) -> list[Tensor]:
            state.is_ending = window.is_last
            with self.running():
                outputs = list(network.run([chunk.mT.contiguous()], state))
                return [torch.cat(outputs, 1).mT] if outputs else []

        return run

    def _windows(
        self, blocks: Iterable[NDArray], seconds: float, hop: int, carrier: object
    ) -> Iterator[Window]:
        """Cut a signal into chunks. `hop` is the number of samples for each step of the signal."""
        alignment, context = self.family.alignment, self.family.context
        if context is None and not carrier:  # Only one pass is sure to be right.
            return windows(blocks, sys.maxsize, 0)
        size, context = (
            math.ceil(samples / alignment) * alignment // hop
            for samples in (seconds * self.groups.sample_rate, 0 if carrier else context or 0)
        )
        return windows(blocks, size, context)


def finite(audio: Block, part: str = "decoder") -> Block:
    """Return the output of a model's `part`, or raise a `UserError` if any is NaN or infinite."""
    if not np.isfinite(audio).all():
        raise UserError(_DIVERGED.format(part))
    return audio


def _stamp(module: nn.Module) -> list[object]:
    """Return a value that changes when `module` gets a new layer or hook, or a weight is written.

    A write that bypasses torch's version counter, such as one through `.data`, is not noticed.
    """
    stamp: list[object] = []
    for part in module.modules():
        stamp += [id(part), *part._forward_pre_hooks, *part._forward_hooks]
        for tensor in (*part._parameters.values(), *part._buffers.values()):
            if tensor is not None:
                stamp += [tensor.data_ptr(), 0 if tensor.is_inference() else tensor._version]
    return stamp
