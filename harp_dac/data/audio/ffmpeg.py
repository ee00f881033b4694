"""Read audio through FFmpeg's libraries, which PyAV provides.

Neither the length in a header nor a timestamp can be trusted, so `survey` decodes a stream once and
counts its samples. A short stream is then held in memory. A long one gets an index, which divides
it into *cells*: runs of packets that last 1.5 seconds or less. `Indexed` reads an excerpt by
decoding only the cells that it overlaps.

Each cell is decoded by a fresh decoder, which first decodes and discards some earlier packets: the
*pre-roll*. AAC, WMA and others synthesise noise from a random state that no seek restores. Starting
each cell from the same packet every time is the only way to make an excerpt equal the same slice of
the whole.
"""

import itertools
import re
import zlib
from array import array
from collections.abc import Iterable, Iterator
from contextlib import suppress
from typing import NamedTuple, cast

import av
import numpy as np
from av import AudioCodecContext, AudioFrame, Packet
from av.container import InputContainer
from numpy.typing import NDArray

from harp_dac.data.audio.base import (
    HeldAudio,
    Samples,
    Sliced,
    UnreadableAudio,
    as_float,
    is_reading_excerpts,
    pieces_between,
    with_channels,
)
from harp_dac.data.audio.byte_range import ByteRange
from harp_dac.support.cache import Arrays

HELD_SECONDS = 30
"""A stream of up to this many seconds is decoded whole, and needs no index."""

_PRE_ROLL_SECONDS = 0.4
_CELL_SECONDS = 1.5
_PARSED_BYTES = 2**12
# After a pre-roll, these decoders give the same samples wherever they began. Several cells can
# therefore share one pre-roll, and so the cells can be short.
_REPEATABLE_DECODERS = ("alac", "flac", "mp3float", "tta", "vorbis", "wavpack")
_REPEATABLE_CELL_SECONDS = 0.25
# They need only the end of a pre-roll. An MP3 frame's samples overlap those of earlier frames,
# and its data begins up to 511 bytes earlier, not counting those frames' headers.
_OVERLAPPING_PACKETS = 2
_RESERVOIR_BYTES = 511
_MAX_HEADER_BYTES = 38
_LEAST_PRE_ROLL_BYTES = 2560  # This holds a reservoir at the lowest bitrate.
# A fresh decoder of these kinds can be made from the stream's parameters. For any other, the file
# is opened again.
_COPYABLE_DECODERS = ("aac", "flac", "mp3float", "opus", "vorbis")

# These are the container formats that may be opened, by how one seeks in them. Playlists and the
# like are left out, and no protocol is allowed, so a file's content cannot open anything else.
_SEEK_BY_BYTE = "aac ac3 amr dts eac3 flac loas mp3 ogg".split()
_SEEK_BY_TIME = (
    "aiff ape asf au avi caf flv matroska mov mpc mpc8 mpegts tak tta w64 wav wv".split()
)
_OPTIONS = {
    "format_whitelist": ",".join(_SEEK_BY_BYTE + _SEEK_BY_TIME),
    "protocol_whitelist": "none",
}
# FFmpeg knows these by frames that it finds anywhere in a file, and not by how the file begins.
_FOUND_BY_SCANNING = "aac ac3 dts eac3 flac loas mp3 mpegts".split()
_SAMPLE_TYPES = {"u8": "u1", "s16": "i2", "s32": "i4", "s64": "i8", "flt": "f4", "dbl": "f8"}
_STATING_LENGTH = "ape asf flac mov tak tta wv".split()
_XING_FRAMES = re.compile(rb"(?:Xing|Info)\0\0\0[\x01\x03\x05\x07\x0b\x0f](....)", re.DOTALL)
_NO_TIMESTAMP = -(2**63)


class RateChange(Exception):
    """The sample rate changes within a file, because another stream was appended to it.

    Attributes:
        position: The byte at which the other stream begins.
    """

    def __init__(self, position: int):
        self.position = position


class _Cell(NamedTuple):
    """An index's entry for a short run of packets: where it lies, and how to seek it.

    Packets are numbered from 0 within the stream.
    """

    first_sample: int
    first_packet: int
    pre_roll_packet: int
    # These two identify the pre-roll's first packet after a seek, when its number is not known.
    pre_roll_position: int
    pre_roll_checksum: int
    # A seek aims at this byte or timestamp, a little before that packet.
    seek_position: int
    seek_timestamp: int


def survey(data: ByteRange) -> HeldAudio | Arrays:
    """Decode the first audio stream in the bytes `data` once, from beginning to end.

    Returns:
        The audio itself if it lasts up to `HELD_SECONDS`, and otherwise an index for `Indexed`.
        For reading excerpts, a short stream is indexed too if that gives the same samples.

    Raises:
        RateChange: If a stream with another sample rate follows, and can be read by itself.
        UnreadableAudio: If there are no samples, or the rate changes in any other way.
    """
    packet_table = array("q")
    held = []
    rate = 0
    channels = 0
    total = 0
    with _open_container(data) as container:
        decoder = _decoder_of(container)
        for packet in _packets(container):
            timestamp = _NO_TIMESTAMP if packet.pts is None else packet.pts
            packet_table.extend([*_position_and_checksum(packet), timestamp, total])
            for frame in _decode_packet(decoder, packet):
                if not rate:
                    rate = frame.sample_rate
                if not channels:
                    channels = frame.layout.nb_channels
                if frame.sample_rate != rate:
                    position = packet.pos or 0
                    if container.format.name in _SEEK_BY_BYTE and position > 0:
                        raise RateChange(position)
                    raise UnreadableAudio("its sample rate changes part of the way through")
                total += frame.samples
                if total <= HELD_SECONDS * rate:
                    held.append(frame)
        is_repeatable = decoder.name in _REPEATABLE_DECODERS
        if not total:
            raise UnreadableAudio("the file holds no samples")
        format_name = container.format.name.partition(",")[0]
        stated = _stated_seconds(container, data, packet_table[0])
        if total <= HELD_SECONDS * rate and not (is_repeatable and is_reading_excerpts.get()):
            audio = HeldAudio(_to_samples(held, channels).T, rate)
            audio.stated_seconds = stated
            return audio
    packets = np.frombuffer(packet_table, np.int64).reshape(-1, 4)
    return {
        "shape": np.array([total, rate, channels]),
        "cells": _divide_into_cells(packets, rate, total, is_repeatable),
        "is_repeatable": np.array(is_repeatable),
        "stated_seconds": np.array(stated),
        "format": np.array(format_name),
    }


def _stated_seconds(container: InputContainer, data: ByteRange, first_packet: int) -> float:
    """Return the length that the header states, or 0 if FFmpeg would only estimate one."""
    stream = container.streams.audio[0]
    if container.format.name == "mp3":
        # FFmpeg ignores a Xing header's count of frames if the file is much too short for it.
        xing = _XING_FRAMES.search(data.read(max(first_packet - 2048, 0), min(first_packet, 2048)))
        frame_samples = 1152 if stream.rate >= 32000 else 576
        return int.from_bytes(xing[1]) * frame_samples / stream.rate if xing else 0
    if container.format.name.partition(",")[0] in _STATING_LENGTH and stream.time_base:
        return float((stream.duration or 0) * stream.time_base)
    return 0


def _divide_into_cells(packets: NDArray, rate: int, total: int, is_repeatable: bool) -> NDArray:
    """Divide a stream's packets into short runs, and return the index that locates them.

    Args:
        packets: [packets, 4]: each one's position in bytes, checksum, timestamp and first sample.
        rate: The sample rate in Hz.
        total: The number of samples in the stream.
        is_repeatable: Whether its decoder is one of `_REPEATABLE_DECODERS`.

    Returns:
        [cells, 7], with the fields of `_Cell` as its columns.
    """
    positions, checksums, timestamps, first_samples = packets.T
    seconds = _REPEATABLE_CELL_SECONDS if is_repeatable else _CELL_SECONDS
    firsts = np.unique(first_samples.searchsorted(np.arange(0, total, int(seconds * rate))))
    firsts = firsts[firsts < len(first_samples)]
    firsts = firsts[first_samples[firsts] < total]

    # The packets of one Ogg page or Matroska block share its position. Only the first of them can
    # be recognised by that, so a pre-roll must begin with such a packet.
    findable = np.flatnonzero((np.diff(positions, prepend=-2) != 0) & (positions >= 0))
    findable = np.union1d(findable, [0])
    latest_starts = first_samples[firsts] - _PRE_ROLL_SECONDS * rate
    chosen = (first_samples[findable].searchsorted(latest_starts, "right") - 1).clip(0)
    if is_repeatable:
        by_bytes = positions[findable].searchsorted(positions[firsts] - _LEAST_PRE_ROLL_BYTES)
        chosen = np.where(positions[firsts] < 0, chosen, np.minimum(chosen, by_bytes))
    pre_rolls = findable[chosen]
    seek_targets = findable[(chosen - 2).clip(0)]
    columns = [
        first_samples[firsts],
        firsts,
        pre_rolls,
        positions[pre_rolls],
        checksums[pre_rolls],
        positions[seek_targets],
        timestamps[seek_targets],
    ]
    return np.stack(columns, axis=1)


class Indexed(Sliced):
    """A stream of which FFmpeg decodes only the packets near each excerpt.

    `index` is what `survey` returned for the bytes `data`, and says where to seek for each excerpt.
    """

    def __init__(self, data: ByteRange, index: Arrays):
        self._data = data
        self._cells = index["cells"]
        self.frames, self.rate, self.channels = index["shape"].tolist()
        self._starts = np.append(self._cells[:, 0], self.frames)
        self._is_repeatable = bool(index["is_repeatable"])
        self.stated_seconds = float(index["stated_seconds"])
        self._format = str(index["format"])
        self._container: InputContainer | None = None
        self._last_decoded: tuple[range, Samples] | None = None

    def close(self) -> None:
        if self._container is not None:
            self._container.close()

    def slice(self, start: int, end: int) -> Samples:
        cells = pieces_between(self._starts, start, end)
        if self._is_repeatable:
            parts = [self._samples_of(cells)]
        else:
            parts = [self._samples_of(range(cell, cell + 1)) for cell in cells]
        offset = int(self._starts[cells[0]])
        return np.concatenate(parts)[start - offset : end - offset]

    def _cell(self, index: int) -> _Cell:
        return _Cell(*self._cells[index].tolist())

    def _opened(self) -> InputContainer:
        if self._container is None:
            self._container = _open_container(self._data, self._format)
        return self._container

    def _samples_of(self, cells: range) -> Samples:
        """Decode consecutive `cells`, cut or padded to the length that the index records.

        If seeking gives a wrong number, they are found again by reading from the file's beginning.
        """
        if self._last_decoded is not None and self._last_decoded[0] == cells:
            return self._last_decoded[1]
        count = self._starts[cells.stop] - self._starts[cells.start]
        samples = self._decode(cells, self._packets_by_seeking(cells.start))
        # In the last cell, extra samples are the stream's padding. Elsewhere they come from
        # packets that a decoder keeps only after a seek, so the seek's result cannot be used.
        is_last = cells.stop >= len(self._cells)
        if len(samples) < count or (len(samples) > count and not is_last):
            samples = self._decode(cells, self._packets_without_seeking(cells.start))
        if len(samples) < count:
            samples = np.pad(samples, ((0, count - len(samples)), (0, 0)))
        self._last_decoded = cells, samples[:count]
        return samples[:count]

    def _decode(self, cells: range, packets: Iterable[Packet]) -> Samples:
        """Decode `cells` from `packets`, which begin with the first cell's pre-roll."""
        first = self._cell(cells.start)
        if cells.stop < len(self._cells):
            n_packets = self._cell(cells.stop).first_packet - first.pre_roll_packet
            packets = itertools.islice(packets, n_packets)
        packets = iter(packets)
        pre_roll = list(itertools.islice(packets, first.first_packet - first.pre_roll_packet))
        decoder = self._fresh_decoder()
        for packet in _needed_end(pre_roll) if self._is_repeatable else pre_roll:
            _decode_packet(decoder, packet)
        frames = [frame for packet in packets for frame in _decode_packet(decoder, packet)]
        return _to_samples(frames, self.channels)

    def _fresh_decoder(self) -> AudioCodecContext:
        if self._format == "mp3" and self._is_repeatable:  # Its frames describe themselves.
            return cast(AudioCodecContext, av.CodecContext.create("mp3float", "r"))
        original = _decoder_of(self._opened())
        if original.name not in _COPYABLE_DECODERS:
            return _decoder_of(_open_container(self._data, self._format))
        decoder = cast(AudioCodecContext, av.CodecContext.create(original.name, "r"))
        decoder.extradata = original.extradata
        decoder.sample_rate = original.sample_rate
        decoder.layout = original.layout
        return decoder

    def _packets_without_seeking(self, index: int) -> Iterator[Packet]:
        """Return the packets from a cell's pre-roll on, by counting from the file's beginning."""
        self.close()
        self._container = _open_container(self._data, self._format)
        return itertools.islice(_packets(self._container), self._cell(index).pre_roll_packet, None)

    def _parsed_packets(self, position: int) -> Iterator[Packet]:
        """Yield an MP3 file's packets from the byte `position` on, without a container."""
        parser = self._fresh_decoder()
        for start in range(position, self._data.size, _PARSED_BYTES):
            yield from parser.parse(self._data.read(start, _PARSED_BYTES))
        yield from parser.parse(None)

    def _packets_by_seeking(self, index: int) -> Iterator[Packet]:
        """Return the packets from a cell's pre-roll on, or none if a seek does not find it."""
        cell = self._cell(index)
        if cell.pre_roll_packet == 0:
            return self._packets_without_seeking(index)
        if self._format == "mp3" and self._is_repeatable:
            return self._parsed_packets(cell.pre_roll_position)
        container = self._opened()
        with suppress(av.FFmpegError, OverflowError):
            if container.format.name in _SEEK_BY_BYTE:
                container.seek(cell.seek_position, unsupported_byte_offset=True)
            else:
                container.seek(cell.seek_timestamp, stream=container.streams.audio[0])
            packets = _packets(container)
            for packet in packets:
                position, checksum = _position_and_checksum(packet)
                if position == cell.pre_roll_position and checksum == cell.pre_roll_checksum:
                    return itertools.chain([packet], packets)
                if position > cell.pre_roll_position:
                    break
        return iter(())


def _needed_end(pre_roll: list[Packet]) -> list[Packet]:
    start = max(len(pre_roll) - _OVERLAPPING_PACKETS, 0)
    size = 0
    while start > 0 and size < _RESERVOIR_BYTES:
        start -= 1
        size += max(pre_roll[start].size - _MAX_HEADER_BYTES, 1)
    return pre_roll[start:]


def is_found_by_scanning(data: ByteRange) -> bool:
    """Return whether FFmpeg takes `data` for audio only because it holds frames somewhere."""
    with suppress(UnreadableAudio), _open_container(data) as container:
        return container.format.name in _FOUND_BY_SCANNING
    return False


def count_streams(data: ByteRange) -> int:
    """Return the number of audio streams that play side by side in `data`."""
    with _open_container(data) as container:
        return len(container.streams.audio)


def _open_container(data: ByteRange, known_format: str | None = None) -> InputContainer:
    # Where the content is too short or unclear to tell, FFmpeg's command goes by the extension.
    named = data.ending.removeprefix(".")
    for format_name in [known_format, named] if named in _FOUND_BY_SCANNING else [known_format]:
        with suppress(av.FFmpegError, ValueError):
            container = av.open(
                data.reader(),
                "r",
                format_name,
                container_options=_OPTIONS,
                metadata_errors="ignore",
            )
            break
    else:
        raise UnreadableAudio("cannot be decoded: format not recognised")
    if not container.streams.audio or not _decoder_of(container):
        container.close()
        raise UnreadableAudio("the file holds no audio stream that can be decoded")
    return container


def _decoder_of(container: InputContainer) -> AudioCodecContext:
    return container.streams.audio[0].codec_context


def _packets(container: InputContainer) -> Iterator[Packet]:
    """Yield packets to the end, or to where the file is cut off. The last flushes the decoder."""
    try:
        yield from container.demux(container.streams.audio[0])
    except (av.FFmpegError, IndexError):  # PyAV raises IndexError if a new stream appears midway.
        yield Packet()


def _position_and_checksum(packet: Packet) -> tuple[int, int]:
    position = -1 if packet.pos is None else packet.pos
    checksum = zlib.crc32(packet) if packet.size else 0
    return position, checksum


def _decode_packet(decoder: AudioCodecContext, packet: Packet) -> list[AudioFrame]:
    try:
        return decoder.decode(packet)
    except av.FFmpegError:
        # It is a damaged frame, or a tag between joined files. FFmpeg's command skips those too.
        return []


def _to_samples(frames: list[AudioFrame], channels: int) -> Samples:
    """Join decoded frames into [samples, `channels`], even if their format changes on the way."""
    parts = [np.zeros((0, channels), np.float32)]
    runs = itertools.groupby(frames, lambda frame: (frame.format.name, frame.layout.nb_channels))
    for (format_name, own_channels), run in runs:
        samples = _join_frames(list(run), format_name, own_channels)
        parts.append(with_channels(as_float(samples), channels))
    return np.concatenate(parts)


def _join_frames(frames: list[AudioFrame], format_name: str, channels: int) -> NDArray:
    """Join frames of one format into [samples, channels], many times faster than `to_ndarray`."""
    dtype = np.dtype(_SAMPLE_TYPES[format_name.removesuffix("p")])
    # A planar format has one plane for each channel. Any other interleaves them in a single plane.
    is_planar = format_name.endswith("p")
    bytes_per_sample = dtype.itemsize if is_planar else dtype.itemsize * channels
    by_frame = [
        [memoryview(plane)[: bytes_per_sample * frame.samples] for plane in frame.planes]
        for frame in frames
    ]
    planes = [np.frombuffer(b"".join(pieces), dtype) for pieces in zip(*by_frame, strict=True)]
    return np.stack(planes, axis=1).reshape(-1, channels)
