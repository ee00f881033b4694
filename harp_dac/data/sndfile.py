"""This module reads audio with libsndfile, and says for which files that gives exact results.

libsndfile is faster than FFmpeg, so it is used wherever it can be trusted.
"""

import os
import re

import numpy as np
import soundfile

from harp_dac.data.audio import Samples, Sliced
from harp_dac.data.mp3 import true_length
from harp_dac.data.span import ByteRange

# An MP3 frame depends on up to 511 bytes of earlier frames, which is many frames at a low bitrate.
# So this many samples are decoded and discarded after a seek.
_MP3_PRE_ROLL = 2**14
_SAMPLES_PER_SKIP = 2**18
_MAX_PLAUSIBLE_FRAMES = 2**36
_MAX_OGG_PAGE_BYTES = 2**16
_MAX_OGG_PAGE_PACKETS = 255
_MAX_VORBIS_PACKET_SAMPLES = 2**12
# This finds an Ogg page's granule position, which is the sample at which the page ends.
_GRANULE_POSITION = re.compile(b"OggS\0.(.{8})", re.DOTALL)


class _SequentialFile(soundfile.SoundFile):
    """A `SoundFile` that does not seek between consecutive reads."""

    def seekable(self) -> bool:
        # soundfile otherwise seeks after every read, which is slow and resets an MP3 decoder.
        return False


class Libsndfile(Sliced):
    """`Libsndfile` reads a recording with libsndfile, and works around its inexact seeks.

    For a new file, call `reads_exactly` before reading. It settles `frames` and `lead`, which can
    be passed in when the same file is opened again.

    Args:
        span: The bytes of the file.
        frames: The true length in samples. By default it is what libsndfile reports.
        lead: The number of silent samples at the beginning that FFmpeg keeps and libsndfile
            drops. They are put back, so that both give the same audio.

    Attributes:
        format: libsndfile's name of the container, such as "OGG".
        subtype: Its name of the encoding, such as "VORBIS".

    Raises:
        soundfile.LibsndfileError: If libsndfile cannot open the file.
    """

    def __init__(self, span: ByteRange, frames: int | None = None, lead: int = 0):
        self.lead = lead
        self._data = span
        self._file = self._open()
        self._position = 0
        self.rate = self._file.samplerate
        self.frames = frames or self._file.frames
        self.channels = self._file.channels
        self.format = self._file.format
        self.subtype = self._file.subtype

    def close(self) -> None:
        """Close libsndfile's handle."""
        self._file.close()

    def reads_exactly(self) -> bool:
        """Return whether libsndfile can be trusted to give every sample. If not, use FFmpeg.

        For an MP3 file, this also corrects the attributes `frames` and `lead`.
        """
        if self.format == "MP3":
            length = true_length(self._data, self.frames, self.rate)
            self.frames, self.lead = (0, 0) if length is None else length
            return self.subtype == "MPEG_LAYER_III" and self.frames > 0
        if self.format not in ("FLAC", "OGG"):
            return "MPEG" not in self.subtype
        if self.subtype == "OPUS" or not 0 < self.frames < _MAX_PLAUSIBLE_FRAMES:
            return False
        if self.format == "OGG":  # Its length comes from its last page, so it is true.
            return True
        # A FLAC file that was cut off still states its full length, so try its last sample.
        try:
            return len(self.slice(self.frames - 1, self.frames)) == 1
        except soundfile.LibsndfileError:
            return False

    def slice(self, start: int, end: int) -> Samples:
        """Return the samples from `start` to `end`, as [samples, channels]."""
        if not self.lead:
            return self._read(start, end)
        decoded = self._read(max(start - self.lead, 0), max(end - self.lead, 0))
        silence = max(min(self.lead, end) - start, 0)
        return np.pad(decoded, ((silence, 0), (0, 0)))

    def _read(self, start: int, end: int) -> Samples:
        if start != self._position:
            self._go_to(start)
        samples = self._file.read(end - start, "float32", always_2d=True)
        self._position += len(samples)
        return samples

    def _open(self) -> _SequentialFile:
        if not self._data.is_whole_file:
            return _SequentialFile(self._data.reader())
        path, _, _ = self._data.file
        return _SequentialFile(os.open(path, os.O_RDONLY))

    def _go_to(self, start: int) -> None:
        """Seek as far towards `start` as is safe, and decode the rest of the way."""
        can_seek = soundfile.SoundFile.seekable(self._file)  # GSM in WAV, for example, cannot.
        must_rewind = start < self._position and not can_seek
        # Once a Vorbis file has been read from, a seek can land on the wrong samples.
        if self._position > 0 and (self.format == "OGG" or must_rewind):
            self._file.close()
            self._position = 0
            self._file = self._open()
        if can_seek:
            self._position = self._file.seek(max(self._safe_seek_target(start), 0))
        while self._position < start:
            count = min(start - self._position, _SAMPLES_PER_SKIP)
            self._file.read(out=np.empty((count, self.channels), np.float32))
            self._position += count

    def _safe_seek_target(self, start: int) -> int:
        if self.format == "OGG":  # A seek into the last page lands on the wrong samples.
            last_page = self.frames - _samples_in_last_page(self._data)
            return min(start, last_page - _MAX_VORBIS_PACKET_SAMPLES)
        if self.format == "MP3":
            return start - _MP3_PRE_ROLL
        return start


def _samples_in_last_page(data: ByteRange) -> int:
    """Return the samples in an Ogg file's last page, or the most possible if that is unclear."""
    tail_bytes = 3 * _MAX_OGG_PAGE_BYTES
    tail = data.read(max(data.size - tail_bytes, 0), tail_bytes)
    ends = [int.from_bytes(end, "little", signed=True) for end in _GRANULE_POSITION.findall(tail)]
    ends = [end for end in ends if end >= 0]  # A page in which no packet ends has -1.
    if len(ends) > 1 and ends[-1] >= ends[-2]:
        return ends[-1] - ends[-2]
    return _MAX_OGG_PAGE_PACKETS * _MAX_VORBIS_PACKET_SAMPLES
