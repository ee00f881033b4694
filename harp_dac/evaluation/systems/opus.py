"""Opus as a system, for comparison.

libopus runs at variable bitrate, in mono and with frames of 20 ms.
"""

import functools
import sys
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain
from typing import cast

import av
import numpy as np
from numpy.typing import NDArray

from harp_dac.coding.codec import input_gain
from harp_dac.data.audio.base import as_float
from harp_dac.data.audio.streams import Block, Stacked, cut, fitted, resampled
from harp_dac.evaluation.systems.base import DecodeStream, System
from harp_dac.evaluation.systems.references import Reference, TimeSpan
from harp_dac.report.schema import Tier

_RATE = 48000
_LOWEST_KBPS = 0.5  # libopus accepts no less.


class Opus(System):
    """The Opus codec as a system, to score beside the models.

    Args:
        asked_kbps: The bitrates to ask libopus for. Each becomes a tier, but those that give
            the same decodes become one.

    Attributes:
        asked: Those bitrates, in rising order.
        kbps: The tiers' bitrates. They equal `asked` until `evaluate` sets the measured ones.
    """

    def __init__(self, asked_kbps: Sequence[float]):
        # libopus has a lowest bitrate, and moves in steps above it. A second of noise shows both.
        noise = np.random.default_rng(0).normal(0, 0.1, (1, _RATE)).astype(np.float32)
        alike: dict[bytes, list[float]] = {}
        for kbps in [_LOWEST_KBPS, *sorted(set(asked_kbps))]:
            decode = b"".join(block.tobytes() for block in _coded([noise], kbps, np.zeros(1)))
            alike.setdefault(decode, []).append(kbps)
        (_, *lowest), *others = alike.values()
        if lowest:
            _warn(lowest, "Opus cannot go lower than its lowest bitrate, which is scored once")
        for same in (own for own in others if own[1:]):
            _warn(same, "Opus codes these alike, so they are scored once")
        self.asked = self.kbps = [same[-1] for same in [lowest, *others] if same]
        rates = ", ".join(f"{kbps:g}" for kbps in self.asked)
        self.name = "Opus"
        self.source = f"libopus in PyAV {av.__version__}, asked for {rates} kbps"

    def tiers(self) -> list[Tier]:
        """Return a tier for each bitrate."""
        return [
            {"tier": tier, "n_quantizers": None, "kbps": kbps}
            for tier, kbps in enumerate(self.kbps, 1)
        ]

    def fingerprint(self, reference: Reference) -> str:
        """Return the library's version and the asked bitrates."""
        return self.source

    def own_rate(self, reference: Reference) -> int:
        return _RATE

    def decode(
        self,
        reference: Reference,
        rate: int,
        span: TimeSpan | None = None,
        bits: NDArray | None = None,
    ) -> Iterator[Block]:
        """Encode and decode a reference at every bitrate, at the loudness that a model is given.

        Args:
            reference: The original audio.
            rate: The sample rate of the result, in Hz.
            span: The start and length in seconds of the part to code; by default, all of it.
            bits: Counters [tiers], to which the packets' bits are added as the result is read.

        Returns:
            Blocks [tiers, samples] at the reference's level, without the delay that libopus states.
            Its speech modes are a few samples off that, which `evaluate` undoes.
        """
        gain = np.float32(input_gain(reference.read(_RATE, span), _RATE))
        length = sum(block.shape[1] for block in reference.read(_RATE, span))
        bits = np.zeros(len(self.asked)) if bits is None else bits

        def levelled() -> Iterator[Block]:
            return (gain * block for block in reference.read(_RATE, span))

        tiers: list[Iterable[Block]] = []
        for index, kbps in enumerate(self.asked):
            decode = _coded(levelled(), kbps, bits[index : index + 1])
            tiers.append(fitted(decode, 1, length))
        stacked = functools.reduce(Stacked, tiers)
        return resampled((block / gain for block in stacked), _RATE, rate)

    def begin_decoding(self, reference: Reference, rate: int) -> DecodeStream:
        """Return the decode of `reference` at `rate` Hz, as a stream that measures its bitrate."""
        bits = np.zeros(len(self.asked))
        return DecodeStream(self.decode(reference, rate, bits=bits), {"bits": bits})

    def decode_scores(self, arrays: dict[str, NDArray], seconds: float) -> dict[str, list[float]]:
        return {"kbps": (arrays["bits"] / seconds / 1000).tolist()}

    def record_bitrates(
        self, scores: Sequence[dict[str, list[float]]], seconds: Sequence[float]
    ) -> None:
        """Set `kbps` to the mean of each file's "kbps" in `scores`, weighted by its `seconds`."""
        rates = [file["kbps"] for file in scores]
        self.kbps = np.average(rates, axis=0, weights=seconds).tolist()


def _warn(asked: Sequence[float], message: str) -> None:
    print(f"--opus {' '.join(f'{kbps:g}' for kbps in asked)}: {message}.", file=sys.stderr)


def _coded(blocks: Iterable[Block], kbps: float, bits: NDArray) -> Iterator[Block]:
    """Encode and decode blocks [1, samples], and add the packets' sizes to `bits` [1].

    The decode's first samples, the encoder's stated delay, are dropped.
    """
    encoder = cast(av.AudioCodecContext, av.CodecContext.create("libopus", "w"))
    encoder.sample_rate = _RATE
    encoder.layout = "mono"
    encoder.format = "flt"
    encoder.bit_rate = round(1000 * kbps)
    encoder.open()
    # Given no header, the decoder keeps the samples by which the encoder looks ahead.
    decoder = cast(av.AudioCodecContext, av.CodecContext.create("libopus", "r"))
    decoder.sample_rate = _RATE
    decoder.layout = "mono"
    header = encoder.extradata
    assert header is not None
    delay = int.from_bytes(header[10:12], "little")  # This is the header's "pre-skip" field.

    def frames() -> Iterator[av.AudioFrame]:
        for block in filter(np.size, blocks):
            frame = av.AudioFrame.from_ndarray(np.ascontiguousarray(block), "flt", "mono")
            frame.sample_rate = _RATE
            yield frame

    def decodes() -> Iterator[Block]:
        for frame in chain(frames(), [None]):  # None flushes the encoder.
            parts = []
            for packet in encoder.encode(frame):
                bits[:] += 8 * packet.size
                parts += [part.to_ndarray() for part in decoder.decode(av.Packet(bytes(packet)))]
            if parts:
                yield as_float(np.concatenate(parts, 1))

    return cut(decodes(), delay, sys.maxsize)
