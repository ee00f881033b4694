"""Open audio by its name, and choose the decoder by the file's content.

A name is a file's path, `SHARD.tar/MEMBER` for a file within a tar archive, or `TABLE.parquet/ROW`
(`TABLE.parquet/COLUMN/ROW` for a later column of audio). It may end in `#t=START,END`, which
selects a segment in seconds, and then in `&c=CHANNEL`.

Choosing the decoder can take a pass over the whole file, so the result is cached as the file's
*plan*. A plan is a dict of arrays, of one of three kinds:

- `plain` marks a file that libsndfile reads.
- `cells` is part of the index of a file that FFmpeg reads: see `ffmpeg`.
- `links` lists the streams of a file that consists of several, one after another.
"""

import math
import os
import re
import stat
from collections import OrderedDict
from collections.abc import Collection, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from itertools import pairwise

import av
import numpy as np
import soundfile

from harp_dac.data.audio import containers, ffmpeg, parquet
from harp_dac.data.audio.base import (
    HIGHEST_RATE,
    LOWEST_RATE,
    AudioFile,
    HeldAudio,
    Joined,
    Opener,
    Samples,
    Segment,
    Sliced,
    UnreadableAudio,
    check_length,
)
from harp_dac.data.audio.byte_range import ByteRange
from harp_dac.data.audio.shards import file_around, find_member, is_tar
from harp_dac.data.audio.sndfile import Libsndfile, open_exactly
from harp_dac.support import cache
from harp_dac.support.errors import UserError
from harp_dac.support.stuck import reading

_OTHER_ENDINGS = """
    aif aifc bwf iff mat mp1 mp2 mpc oga opus sf snd sph svx 8svx wave
    m4a m4b mp4 aac ac3 amr ape mka webm wma wv eac3 mpp spx tak tta weba
"""
AUDIO_EXTENSIONS = frozenset(
    f".{name.lower()}" for name in [*soundfile.available_formats(), *_OTHER_ENDINGS.split()]
)
"""The extensions by which audio is found in a folder, in lower case and with their dots."""

_SEGMENT = re.compile(r"(.*)#t=(\d+(?:\.\d+)?),(\d+(?:\.\d+)?)?(?:&c=(\d{1,4}))?", re.DOTALL)
_ROW_OF_A_TABLE = re.compile(r"\.(parquet|pq)(/\d+){1,2}$", re.IGNORECASE)
# A file that begins with one of these four-byte marks may hold several streams, and the pattern
# finds the header of each. FLAC within Ogg or Matroska has FLAC's mark too, but not at byte 0.
_STREAM_HEADERS = {
    b"OggS": re.compile(b"OggS\0\x02\0{8}...." + b"\0{4}", re.DOTALL),
    b"fLaC": re.compile(b"fLaC[\0\x80]\0\0\x22"),
}
_APPLEDOUBLE_MARK = b"\x00\x05\x16\x07"
_SCAN_BYTES = 2**20  # One read scans this much. Scanning a larger file is worth caching on disk.
_MAX_PLANS_IN_MEMORY = 256
_plans: OrderedDict[tuple, cache.Arrays] = OrderedDict()


def extension(path: str) -> str:
    """Return the extension of `path` in lower case and with its dot, or "" if it has none."""
    stem, dot, ending = path.rpartition("/")[2].rpartition(".")  # faster than os.path.splitext
    return dot + ending.lower() if stem.strip(".") else ""


def segment_name(name: str, start: float, end: float, channel: int | None = None) -> str:
    """Return `name#t=START,END`, which names a segment in seconds. An infinite `end` is omitted.

    A `channel`, which counts from 0, adds `&c=CHANNEL`.
    """

    def written(seconds: float) -> str:
        return f"{seconds:.6f}".rstrip("0").rstrip(".") if seconds < math.inf else ""

    return f"{name}#t={written(start)},{written(end)}" + (
        "" if channel is None else f"&c={channel}"
    )


def recording_of(name: str) -> str:
    """Return `name` without any `#t=START,END`, which gives the name of the whole recording."""
    if "#t=" not in name:  # This spares most names the slower pattern.
        return name
    segment = _SEGMENT.fullmatch(name)
    return segment[1] if segment else name


def parse_name(name: str) -> tuple[str, float, float, int | None]:
    """Return the recording, the start, the end and the channel that `segment_name` has joined."""
    segment = _SEGMENT.fullmatch(name) if "#t=" in name else None
    if not segment:
        return name, 0, math.inf, None
    recording, start, end, channel = segment.groups()
    return recording, float(start), float(end or "inf"), int(channel) if channel else None


def file_of(name: str) -> str:
    """Return the file on disk that holds the audio `name`: itself, an archive or a table."""
    if os.path.lexists(name):
        return name
    recording = recording_of(name)
    if os.path.lexists(recording):
        return recording
    return file_around(recording) or recording


def is_audio_name(name: str, extensions: Collection[str]) -> bool:
    """Return whether `name` is that of a table's row, or of a file or segment of `extensions`."""
    recording = recording_of(name)
    return extension(recording) in extensions or bool(_ROW_OF_A_TABLE.search(recording))


@contextmanager
def open_audio(path: str) -> Iterator[AudioFile]:
    """Open audio in any supported format, and close it when the context ends.

    `path` is a file, `SHARD.tar/MEMBER` or `TABLE.parquet/ROW`. If `#t=START,END` follows, only
    that segment is opened.

    Raises:
        UnreadableAudio: For any failure, whether in opening the audio or in reading it later.
    """
    with ExitStack() as stack:
        with as_unreadable():
            recording = path if os.path.lexists(path) else recording_of(path)
            data = stack.enter_context(open_bytes(recording))
            _refuse_other_content(data)
            audio = _open_decoder(data, stack)
            _check_length_and_rate(audio)
            if recording != path:
                audio = Segment(audio, *parse_name(path)[1:])
                _check_length_and_rate(audio)
        yield _Guarded(audio)


def probe(path: str, opener: Opener = open_audio) -> str | None:
    """Return why the beginning of `path` cannot be read with `opener`, or None if it can."""
    try:
        with reading(path), opener(path) as file:
            check_length(file)
            return None if len(file.read(0, 8192)) else "the file holds no samples"
    except UnreadableAudio as cause:
        return str(cause)


def check_rate(rate: int) -> None:
    """Raise `UnreadableAudio` if no real recording has the sample rate `rate`, in Hz."""
    if not LOWEST_RATE <= rate <= HIGHEST_RATE:
        raise UnreadableAudio(
            f"its sample rate is {rate} Hz, outside {LOWEST_RATE} to {HIGHEST_RATE} Hz"
        )


def _check_length_and_rate(audio: AudioFile) -> None:
    if audio.frames <= 0:
        raise UnreadableAudio("the file holds no samples")
    check_rate(audio.rate)


@contextmanager
def open_bytes(name: str) -> Iterator[ByteRange]:
    """Open the stored bytes of a file, of a tar archive's member, or of a table's row."""
    path = name if os.path.lexists(name) else file_around(name) or name
    status = os.stat(path)
    if not stat.S_ISREG(status.st_mode):
        raise UnreadableAudio("not a regular file")
    identity = (os.path.abspath(path), status.st_size, status.st_mtime_ns)
    data = ByteRange(os.open(path, os.O_RDONLY), 0, status.st_size, identity)
    try:
        inner = name[len(path) + 1 :]
        column, _, row = inner.rpartition("/")
        if (column + row).isdecimal() and data.read(
            max(data.size - 4, 0), 4
        ) == containers.PARQUET.mark:
            with parquet.open_row(identity, int(column or 0), int(row)) as cell:
                yield cell
        elif not inner:
            yield replace(data, ending=extension(name))
        elif member := find_member(name):
            _, start, size = member
            yield replace(data.part(start, size), ending=extension(name))
        else:
            raise UnreadableAudio(f"{os.path.basename(path)} holds no such file")
    finally:
        os.close(data.descriptor)


def _refuse_other_content(data: ByteRange) -> None:
    """Raise `UnreadableAudio` unless `data` may be one recording that a decoder can read."""
    head = data.read(0, containers.HEAD_BYTES)
    if not head:
        raise UnreadableAudio("the file is empty")
    if head.startswith(_APPLEDOUBLE_MARK):
        raise UnreadableAudio("macOS metadata (AppleDouble), not audio")
    if data.ending == ".raw":
        raise UnreadableAudio("headerless audio: its rate and sample format are unknown")
    # A tar archive begins with its first member's name, which may be anything.
    if is_tar(head) or not containers.begins_as_audio(head):
        if container := containers.container_with(head):
            raise UnreadableAudio(container.cause)
        is_claimed = data.ending in AUDIO_EXTENSIONS or containers.begins_with_a_frame(head)
        if not is_claimed and ffmpeg.is_found_by_scanning(data):
            raise UnreadableAudio(
                "it contains audio, but is neither named as a recording nor begins as one. If it "
                "is one, give it its extension"
            )


def _open_decoder(data: ByteRange, stack: ExitStack) -> Sliced:
    """Open the audio in `data` with the decoder that suits it, and let `stack` close that.

    The choice is cached as the file's plan, which the module's docstring describes.
    """
    plan = _plans.get(data.key)
    audio = None
    if plan is None:
        plan, audio = _make_plan(data, stack)
    if isinstance(audio, HeldAudio):  # A short file that FFmpeg decodes whole has no plan.
        return audio
    _plans[data.key] = plan
    if len(_plans) > _MAX_PLANS_IN_MEMORY:
        _plans.popitem(last=False)
    if audio is not None:
        return audio
    if "links" in plan:
        return _open_joined(data, plan["links"].tolist(), stack)
    reader = ffmpeg.Indexed(data, plan) if "cells" in plan else Libsndfile(data)
    stack.callback(reader.close)
    return reader


def _make_plan(data: ByteRange, stack: ExitStack) -> tuple[cache.Arrays, Sliced | None]:
    """Choose the decoder for `data`, or load the choice from the cache on disk.

    Returns:
        The plan, as the module's docstring describes it, and the audio if choosing has opened it.
    """
    key = ("audio 3", av.__version__, *data.key)  # The number is the version of the plans' format.
    is_slow_to_scan = data.size > _SCAN_BYTES and data.read(0, 4) in _STREAM_HEADERS
    if is_slow_to_scan and (cached := cache.load(key)):
        return cached, None

    audio = None
    starts = _stream_starts(data)
    if len(starts) > 1:
        plan = _plan_of_streams(data, starts)
    elif audio := open_exactly(data):
        stack.callback(audio.close)
        plan = {"plain": np.array(True)}
    else:
        return _survey(data, key)
    if is_slow_to_scan:
        cache.save(key, plan)
    return plan, audio


def _survey(data: ByteRange, key: tuple) -> tuple[cache.Arrays, HeldAudio | None]:
    """Have FFmpeg decode the whole file, unless the plan that this gives is cached under `key`."""
    if cached := cache.load(key):
        return cached, None
    try:
        surveyed = ffmpeg.survey(data)
    except ffmpeg.RateChange as change:
        surveyed = _plan_of_streams(data, [0, change.position])
    if isinstance(surveyed, HeldAudio):
        return {}, surveyed
    cache.save(key, surveyed)
    return surveyed, None


def _stream_starts(data: ByteRange) -> list[int]:
    """Return the first byte of each stream in an Ogg or FLAC file, and nothing for others."""
    header = _STREAM_HEADERS.get(data.read(0, 4))
    if header is None:
        return []
    starts = [0]
    for offset in range(0, data.size, _SCAN_BYTES):
        block = data.read(offset, _SCAN_BYTES + 32)  # The overlap catches a header on the border.
        for match in header.finditer(block):
            start = offset + match.start()
            # Streams that play at the same time, as in a film, begin on adjacent short pages.
            is_simultaneous = start <= starts[-1] + 256
            if match.start() < _SCAN_BYTES and not is_simultaneous:
                starts.append(start)
    return starts


def _plan_of_streams(data: ByteRange, starts: list[int]) -> cache.Arrays:
    """Return the `links` plan of a file whose concatenated streams begin at the bytes `starts`.

    It has a row for each readable stream: its first byte, size, frames, rate and channels.
    """
    links: list[list[int]] = []
    for start, end in pairwise([*starts, data.size]):
        with ExitStack() as stack:
            try:
                audio = _open_decoder(data.part(start, end - start), stack)
                _check_length_and_rate(audio)
            except UnreadableAudio:
                if not links:  # Only the first stream must be readable.
                    raise
                continue
            links.append([start, end - start, audio.frames, audio.rate, audio.channels])
    return {"links": np.array(links)}


def _open_joined(data: ByteRange, links: list[list[int]], stack: ExitStack) -> Joined:
    """Present a file's concatenated streams as one recording, with only one open at a time.

    `links` holds the rows from `_plan_of_streams`.
    """
    current: dict[int, Sliced] = {}
    stream_stack = stack.enter_context(ExitStack())

    def open_stream(index: int) -> Sliced:
        if index not in current:
            stream_stack.close()
            current.clear()
            start, size = links[index][:2]
            current[index] = _open_decoder(data.part(start, size), stream_stack)
        return current[index]

    return Joined([link[2:] for link in links], open_stream)


class _Guarded(Sliced):
    """A wrapper that raises `UnreadableAudio` for a decoder's errors, and for a short read."""

    def __init__(self, audio: Sliced):
        self._audio = audio
        self.rate = audio.rate
        self.frames = audio.frames
        self.channels = audio.channels
        self.stated_seconds = audio.stated_seconds

    def slice(self, start: int, end: int) -> Samples:
        with as_unreadable():
            samples = self._audio.slice(start, end)
        if len(samples) < end - start:
            raise UnreadableAudio(f"it is damaged at {(start + len(samples)) / self.rate:.1f} s")
        return samples


@contextmanager
def as_unreadable() -> Iterator[None]:
    """Turn whatever goes wrong in reading one file into `UnreadableAudio`.

    A `UserError` passes, since it says that something other than the file is wrong.
    """
    try:
        yield
    except soundfile.LibsndfileError as error:
        raise UnreadableAudio(f"cannot be decoded: {error.error_string.rstrip('.')}") from None
    except OSError as error:
        raise UnreadableAudio(error.strerror or str(error)) from None
    except (ValueError, av.FFmpegError) as error:
        raise UnreadableAudio(f"cannot be decoded: {error}") from None
    except RecursionError:  # Each change of rate nests one more `Joined`.
        raise UnreadableAudio("its sample rate changes too often") from None
    except (UnreadableAudio, UserError):
        raise
    except Exception as error:
        raise UnreadableAudio(f"cannot be decoded: {type(error).__name__}: {error}") from error


def file_stamp(path: str) -> str:
    """Return a file's path, size and date as one string. Raise `UnreadableAudio` if it is gone."""
    try:
        status = os.stat(file_of(path))
    except (OSError, ValueError) as error:
        raise UnreadableAudio(getattr(error, "strerror", error)) from None
    return f"{os.path.abspath(path)!r}:{status.st_size}:{status.st_mtime_ns}"
