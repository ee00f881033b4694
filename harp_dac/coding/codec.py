"""Run a model on audio of any length, in overlapping chunks.

The result is that of one pass over the whole signal, up to rounding. `ChunkedCodec` does the
chunking, and `ModelCodec` runs a DAC through the inference copies that `PreparedParts` caches.
`input_gain` gives the factor that brings audio to the loudness of training.
"""

import math
import threading
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import TypeVar, cast

import dac
import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn

from harp_dac.coding.batching import run_ragged
from harp_dac.data.audio.loudness import Meter, joint_loudness
from harp_dac.data.audio.streams import Block, Window, windows
from harp_dac.kernels.inference.layers import Chain
from harp_dac.kernels.inference.prepare import UnknownLayer, copy_of, frozen, streamable
from harp_dac.kernels.precision import full_precision
from harp_dac.method.groups import StageGroups
from harp_dac.method.measures import count_codes
from harp_dac.support.errors import UserError

CHUNK_SECONDS = 10.0
TRAINING_LOUDNESS = -16.0  # LUFS, as in DAC's configs and `dac encode`

Codes = NDArray[np.int64]
_DIVERGED = (
    "the {}'s output is not finite. These weights have probably diverged in training: use an "
    "earlier checkpoint."
)


_Prepared = TypeVar("_Prepared")


class ChunkedCodec(ABC):
    """An encoder and decoder, as evaluation calls them. Subclass it for a codec that is not a DAC.

    Attributes:
        groups: the sample rate, hop, codebook size and tiers.
        context: the number of input samples on either side that an output sample depends on.
        alignment: a chunk must begin at a multiple of this many samples.
    """

    groups: StageGroups
    context = 0
    alignment = 1

    @abstractmethod
    def code(self, audio: Block, tiers: Sequence[int]) -> tuple[Block, NDArray[np.int64]]:
        """Encode `audio` [1, samples], and decode it from each number of stages in `tiers`.

        Returns:
            The decodes [tiers, samples], and the codes [stages, frames].
        """

    def stream(
        self,
        blocks: Iterable[Block],
        gain: float,
        tiers: Sequence[int],
        code_counts: NDArray[np.int64] | None = None,
        chunk_seconds: float = CHUNK_SECONDS,
    ) -> Iterator[Block]:
        """Yield the decodes that `code` would give for a whole signal, computed chunk by chunk.

        Args:
            blocks: the signal in pieces [1, samples], at the model's rate.
            gain: a factor that is applied before encoding, and undone after decoding.
            tiers: the numbers of stages to decode from.
            code_counts: [stages, codebook size]. If given, each code's uses are added to it.
            chunk_seconds: the length of each chunk, in seconds. It bounds memory, and changes
                results only through rounding.

        Yields:
            Consecutive pieces [tiers, samples].
        """
        for window in self.windows(blocks, chunk_seconds):
            decoded, codes = self.code(window.audio * np.float32(gain), tiers)
            if code_counts is not None:
                own = torch.from_numpy(codes[None, :, window.own_frames(self.groups.hop_length)])
                code_counts += count_codes(own, self.groups.codebook_size).numpy()
            yield decoded[:, window.start : window.start + window.length] / np.float32(gain)

    def windows(self, blocks: Iterable[NDArray], seconds: float, hop: int = 1) -> Iterator[Window]:
        """Cut a signal into chunks, each with enough context on either side to be coded alone.

        Args:
            blocks: the signal in consecutive pieces, which are audio [channels, samples] or codes
                [channels * codebooks, frames].
            seconds: the length of a chunk without its context.
            hop: the number of samples for each position on the last axis. It is 1 for audio, and
                the model's hop for codes.
        """
        size, context = (
            math.ceil(samples / self.alignment) * self.alignment // hop
            for samples in (seconds * self.groups.sample_rate, self.context)
        )
        return windows(blocks, size, context)


def input_gain(blocks: Iterable[Block], rate: int, channels: int = 1) -> float:
    """Return the one gain that `dac encode` would give all the channels of a recording.

    It brings the recording to -16 LUFS, as in training, but never past full scale. `blocks` is the
    signal in pieces [channels, samples], at `rate` Hz.
    """
    meters = [Meter(rate) for _ in range(channels)]
    peak = 1e-12
    for block in blocks:
        peak = max(peak, float(np.abs(block[:channels]).max(initial=0)))
        for meter, samples in zip(meters, block, strict=False):
            meter.add(samples)
    return min(10 ** ((TRAINING_LOUDNESS - joint_loudness(meters)) / 20), 1 / peak)


class Stages:
    """An inference copy of a residual vector quantizer's stages. It treats each frame alone."""

    def __init__(self, quantizer: nn.Module):
        self._stages = list(cast(nn.ModuleList, frozen(quantizer).quantizers))

    def codes_of(self, latents: Tensor, n_quantizers: int) -> Tensor:
        """Quantize `latents` [batch, channels, frames] into codes [batch, n_quantizers, frames]."""
        residual = latents
        codes = []
        for stage in self._stages[:n_quantizers]:
            output, _, _, code, _ = stage(residual)
            residual = residual - output
            codes.append(code)
        # NaN is nearest to some entry too, and so is a vector whose length overflows.
        if not residual.square().sum(1).isfinite().all():
            raise UserError(_DIVERGED.format("encoder"))
        return torch.stack(codes, 1)

    def latents_of(self, codes: Tensor) -> Tensor:
        """Turn `codes` [batch, codebooks, frames] into latents [batch, channels, frames]."""
        outputs = (
            stage.out_proj(stage.decode_code(row))  # type: ignore[operator]
            for stage, row in zip(self._stages, codes.long().unbind(1), strict=False)
        )
        return sum(outputs, start=next(outputs))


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

    def network(self, name: str, module: nn.Module) -> Chain | nn.Module:
        """Return the inference copy of the encoder or decoder `module`, cached under `name`.

        It is a `Chain`, which can stream, if `module` has only DAC's kinds of layer. Otherwise it
        is a torch module with weight norm already applied.
        """
        return self._get(name, module, _fastest_form)

    def stages(self, quantizer: nn.Module) -> Stages:
        return self._get("quantizer", quantizer, Stages)

    def _get(
        self, name: str, module: nn.Module, prepare: Callable[[nn.Module], _Prepared]
    ) -> _Prepared:
        stamp = _stamp(module)
        with self._lock:
            if name not in self._parts or self._parts[name][0] != stamp:
                self._parts[name] = stamp, prepare(module)
            return cast(_Prepared, self._parts[name][1])


class ModelCodec(ChunkedCodec):
    """Runs a DAC, or a model with DAC's interface, as a codec that any number of threads can call.

    `model` is moved to `device` and put in eval mode, but is never run itself. Inference copies of
    its encoder, quantizer and decoder are made on first use, and again whenever its weights or
    hooks have changed.
    """

    def __init__(self, model: dac.DAC, groups: StageGroups, device: torch.device):
        self.model = model.to(device).eval()
        self.groups = groups
        self.device = device
        self.alignment = int(getattr(model, "alignment", groups.hop_length))
        self.context = int(model.delay) + 2 * groups.hop_length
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

    def code(self, audio: Block, tiers: Sequence[int]) -> tuple[Block, Codes]:
        """Encode `audio` [1, samples], and decode it at each of `tiers`, as the base class says."""
        (codes,) = self.encode([audio[0]], self.groups.n_codebooks)
        # Evaluation names each file whose decode is not finite, and goes on.
        decodes = [self._decode([codes[:count]])[0][: audio.shape[1]] for count in tiers]
        return np.stack(decodes), codes

    def encode(self, clips: Sequence[Block], n_quantizers: int) -> list[Codes]:
        """Return the codes [n_quantizers, frames] of each of the mono `clips` [samples].

        The clips must be at the model's rate and level, and may differ in length. They share
        batches, but each gets the codes that it would get alone, up to rounding.
        """
        with self.running():
            latents = self.latents(clips)
            # The quantizer treats each frame alone, so all clips can be joined along time.
            codes = self.prepared_stages().codes_of(torch.cat(latents, 1)[None], n_quantizers)[0]
            parts = codes.cpu().split([latent.shape[1] for latent in latents], 1)
            return [part.numpy() for part in parts]

    def latents(self, clips: Sequence[Block]) -> list[Tensor]:
        """Return the encoder's output [D, frames] on the device, for `clips` as in `encode`."""
        with self.running():
            audio = [
                self.model.preprocess(self.to_tensor(clip)[None, None], None)[0] for clip in clips
            ]
            return run_ragged(self.prepared_network("encoder"), audio, 1 / self.groups.sample_rate)

    def decode(self, codes: Sequence[Codes]) -> list[Block]:
        """Decode each clip's `codes` [codebooks, frames] into mono audio [frames * hop].

        Raises:
            UserError: if the audio is not finite.
        """
        return list(map(finite, self._decode(codes)))

    def _decode(self, codes: Sequence[Codes]) -> list[Block]:
        with self.running():
            stages = self.prepared_stages()
            latents = [stages.latents_of(self.to_tensor(own)[None])[0] for own in codes]
            audio = run_ragged(
                self.prepared_network("decoder"), latents, 1 / self.groups.frame_rate
            )
        decodes = [np.zeros(own.shape[1] * self.groups.hop_length, np.float32) for own in codes]
        for decode, samples in zip(decodes, audio, strict=True):
            decode[: samples.shape[1]] = samples[0].cpu().numpy()  # odd strides end early
        return decodes

    def prepared_network(self, name: str) -> Chain | nn.Module:
        """Return the `encoder` or the `decoder`, prepared for inference."""
        return self._prepared.network(name, getattr(self.model, name))

    def prepared_stages(self) -> Stages:
        return self._prepared.stages(self.model.quantizer)

    def to_tensor(self, array: NDArray) -> torch.Tensor:
        return torch.tensor(np.ascontiguousarray(array), device=self.device)


def finite(audio: Block, part: str = "decoder") -> Block:
    """Return the output of a model's `part`, or raise a `UserError` if any is NaN or infinite."""
    if not np.isfinite(audio).all():
        raise UserError(_DIVERGED.format(part))
    return audio


def _fastest_form(network: nn.Module) -> Chain | nn.Module:
    try:
        return streamable(network)
    except UnknownLayer:
        return frozen(network)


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
