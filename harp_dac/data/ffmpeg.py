"""Reading through FFmpeg's libraries, trusting neither a header's length nor a timestamp.

A stream is decoded once to count its samples. A short one is then held whole. A long one gets an
index of cells, and each cell is decoded afresh after a run-in. AAC, WMA and others draw noise
from a state that no seek restores: only so can every excerpt equal its slice of the whole.
"""

import itertools
import zlib
from array import array
from collections.abc import Iterable, Iterator
from contextlib import suppress
from typing import Any

import av
import numpy as np
from av.audio.frame import format_dtypes
from numpy.typing import NDArray

from harp_dac.data.audio import (
    HeldAudio,
    Samples,
    Sliced,
    UnreadableAudio,
    as_float,
    pieces_between,
    with_channels,
)
from harp_dac.data.span import Span
from harp_dac.support.cache import Arrays

HELD_SECONDS = 30
_CELL_SECONDS, _SHORT_CELL_SECONDS, _RUN_IN_SECONDS = 1.5, 0.25, 0.4
# After a run-in these give the same samples wherever they began, so cells can be taken in a row.
_REPEATABLE = ("alac", "flac", "mp3float", "tta", "vorbis", "wavpack")
# Playlists and the like are left out, and no protocol is allowed: content opens nothing else.
_BY_BYTES = "aac ac3 amr dts eac3 flac loas mp3 ogg".split()
_BY_TIME = "aiff ape asf au avi caf flv matroska mov mpc mpc8 mpegts tak tta w64 wav wv".split()
_OPTIONS = {"format_whitelist": ",".join(_BY_BYTES + _BY_TIME), "protocol_whitelist": "none"}
_NEED_ONLY_EXTRADATA = ("aac", "flac", "mp3float", "opus", "vorbis")
_NO_TIME = -(2**63)


class RateChange(Exception):
    """Another stream begins at this byte."""

    def __init__(self, position: int):
        self.position = position


def survey(span: Span) -> HeldAudio | Arrays:
    """The samples of a short stream, or the index of a long one."""
    table, held, rate, channels, total = array("q"), [], 0, 0, 0
    with _open(span) as container:
        stream = container.streams.audio[0]
        for packet in _packets(container):
            table.extend(
                [*_identity(packet), _NO_TIME if packet.pts is None else packet.pts, total]
            )
            for frame in _decoded(stream.codec_context, packet):
                rate, channels = rate or frame.sample_rate, channels or frame.layout.nb_channels
                if frame.sample_rate != rate:
                    if container.format.name in _BY_BYTES and (packet.pos or 0) > 0:
                        raise RateChange(packet.pos)
                    raise UnreadableAudio("its sample rate changes part of the way through")
                total += frame.samples
                if total <= HELD_SECONDS * rate:
                    held.append(frame)
        is_repeatable = stream.codec_context.name in _REPEATABLE
        if not total:
            raise UnreadableAudio("the file holds no samples")
        if total <= HELD_SECONDS * rate:
            return HeldAudio(_samples(held, channels).T, rate)
    packets = np.frombuffer(table, np.int64).reshape(-1, 4)
    cells = _cells(packets, rate, total, _SHORT_CELL_SECONDS if is_repeatable else _CELL_SECONDS)
    shape = np.array([total, rate, channels])
    return {"shape": shape, "cells": cells, "is_repeatable": np.array(is_repeatable)}


def _cells(packets: NDArray, rate: int, total: int, seconds: float) -> NDArray:
    """For each cell: its first sample and packet, then its run-in's first packet: the number,
    position and checksum, and the position and time from which to look for it."""
    positions, _, times, samples = packets.T
    firsts = np.unique(samples.searchsorted(np.arange(0, total, int(seconds * rate))))
    firsts = firsts[firsts < len(samples)]
    firsts = firsts[samples[firsts] < total]
    # Packets of one page or block share its position, so only the first can be told by it.
    leaders = np.flatnonzero((np.diff(positions, prepend=-2) != 0) & (positions >= 0))
    leaders = np.union1d(leaders, [0])
    wanted = samples[firsts] - _RUN_IN_SECONDS * rate
    places = (samples[leaders].searchsorted(wanted, "right") - 1).clip(0)
    run_ins, earlier = leaders[places], leaders[(places - 2).clip(0)]
    columns = samples[firsts], firsts, run_ins, *packets[run_ins, :2].T
    return np.stack([*columns, positions[earlier], times[earlier]], 1)


class Indexed(Sliced):
    def __init__(self, span: Span, index: Arrays):
        self._span, self._cells = span, index["cells"]
        self.frames, self.rate, self.channels = index["shape"].tolist()
        self._starts = np.append(self._cells[:, 0], self.frames)
        self._is_repeatable = bool(index["is_repeatable"])
        self._container: Any = None
        self._last: tuple[range, Samples] | None = None

    def close(self) -> None:
        if self._container:
            self._container.close()

    def slice(self, start: int, end: int) -> Samples:
        cells = pieces_between(self._starts, start, end)
        offset = int(self._starts[cells[0]])
        runs = [cells] if self._is_repeatable else [range(n, n + 1) for n in cells]
        return np.concatenate(list(map(self._samples_of, runs)))[start - offset : end - offset]

    def _samples_of(self, cells: range) -> Samples:
        if not self._last or self._last[0] != cells:
            count = self._starts[cells.stop] - self._starts[cells.start]
            samples = self._decode(cells, self._sought(cells.start))
            # Too many are the end's padding, or else packets that only a seek's decoder keeps.
            if len(samples) < count or (len(samples) > count and cells.stop < len(self._cells)):
                samples = self._decode(cells, self._from_the_start(cells.start))
            if len(samples) < count:
                samples = np.pad(samples, ((0, count - len(samples)), (0, 0)))
            self._last = cells, samples[:count]
        return self._last[1]

    def _decode(self, cells: range, packets: Iterable[Any]) -> Samples:
        _, first, run_in = self._cells[cells.start, :3].tolist()
        count = int(self._cells[cells.stop, 1]) - run_in if cells.stop < len(self._cells) else None
        frames, known = [], self._container.streams.audio[0].codec_context
        if known.name in _NEED_ONLY_EXTRADATA:
            decoder: Any = av.CodecContext.create(known.name, "r")
            decoder.extradata, decoder.sample_rate = known.extradata, known.sample_rate
            decoder.layout = known.layout
        else:
            decoder = _open(self._span).streams.audio[0].codec_context
        for number, packet in enumerate(itertools.islice(packets, count), run_in):
            decoded = _decoded(decoder, packet)
            frames += decoded if number >= first else []
        return _samples(frames, self.channels)

    def _from_the_start(self, index: int) -> Iterator[Any]:
        self.close()
        self._container = _open(self._span)
        return itertools.islice(_packets(self._container), int(self._cells[index, 2]), None)

    def _sought(self, index: int) -> Iterator[Any]:
        """The packets from the cell's run-in on; none if a seek does not find it."""
        number, position, checksum, from_byte, from_time = self._cells[index, 2:].tolist()
        if number == 0:
            return self._from_the_start(index)
        container = self._container = self._container or _open(self._span)
        with suppress(av.FFmpegError, OverflowError):
            if container.format.name in _BY_BYTES:
                container.seek(from_byte, unsupported_byte_offset=True)
            else:
                container.seek(from_time, stream=container.streams.audio[0])
            packets = _packets(container)
            for packet in packets:
                if (found := _identity(packet)) == (position, checksum):
                    return itertools.chain([packet], packets)
                if found[0] > position:
                    break
        return iter(())


def _open(span: Span) -> Any:
    try:
        container = av.open(span.reader(), container_options=_OPTIONS, metadata_errors="ignore")
    except (av.FFmpegError, ValueError):
        raise UnreadableAudio("cannot be decoded: format not recognised") from None
    if not container.streams.audio or not container.streams.audio[0].codec_context:
        container.close()
        raise UnreadableAudio("the file holds no audio stream that can be decoded")
    return container


def _packets(container: Any) -> Iterator[Any]:
    """To the end, or to where the file is cut off. An empty one flushes the decoder."""
    try:
        yield from container.demux(container.streams.audio[0])
    except (av.FFmpegError, IndexError):  # the latter for a stream that appears on the way
        yield av.Packet()


def _identity(packet: Any) -> tuple[int, int]:
    return -1 if packet.pos is None else packet.pos, zlib.crc32(packet) if packet.size else 0


def _decoded(decoder: Any, packet: Any) -> list[Any]:
    try:
        return decoder.decode(packet)
    except av.FFmpegError:  # as FFmpeg's own command does: a tag at a joint, or a damaged frame
        return []


def _samples(frames: list[Any], channels: int) -> Samples:
    parts = [np.zeros((0, channels), np.float32)]
    kinds = itertools.groupby(frames, lambda frame: (frame.format.name, frame.layout.nb_channels))
    for (name, count), alike in kinds:
        # Many times faster than a frame's own to_ndarray.
        kind, is_planar = np.dtype(format_dtypes[name]), name.endswith("p")
        size, own = kind.itemsize * (1 if is_planar else count), list(alike)
        by_plane = zip(
            *([memoryview(p)[: size * f.samples] for p in f.planes] for f in own), strict=True
        )
        planes = np.stack([np.frombuffer(b"".join(pieces), kind) for pieces in by_plane], 1)
        samples = planes.reshape(-1, count)
        parts.append(with_channels(as_float(samples), channels))
    return np.concatenate(parts)
