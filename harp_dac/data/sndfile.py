"""Reading through libsndfile, which is the faster reader where it is right."""

import os
import re

import numpy as np
import soundfile

from harp_dac.data.audio import Samples, Sliced
from harp_dac.data.mp3 import true_length
from harp_dac.data.span import Span

# An MP3 frame leans on up to 511 bytes of earlier ones: many frames, at a low bitrate.
_MP3_RUN_IN = 2**14
_SKIPPED_AT_ONCE = 2**18
_OGG_PAGE, _VORBIS_BLOCK = 2**16, 2**12  # at most, in bytes and in samples
_PAGES_END = re.compile(b"OggS\0.(.{8})", re.DOTALL)


class _Sequential(soundfile.SoundFile):
    def seekable(self) -> bool:
        # soundfile otherwise seeks after every read, which is slow and resets an MP3 decoder.
        return False


class Libsndfile(Sliced):
    def __init__(self, span: Span, frames: int | None = None, lead: int = 0):
        self.lead = lead  # silent samples that libsndfile drops at the start
        self._span = span
        self._file = self._open()
        self.rate, self.frames = self._file.samplerate, frames or self._file.frames
        self.channels, self.subtype = self._file.channels, self._file.subtype
        self.format = self._file.format

    def close(self) -> None:
        self._file.close()

    def is_right(self) -> bool:
        """Whether it reads all that there is, to the sample. This settles `frames`."""
        if self.format == "MP3":
            self.frames, self.lead = true_length(self._span, self.frames, self.rate) or (0, 0)
            return self.subtype == "MPEG_LAYER_III" and self.frames > 0
        if self.format not in ("FLAC", "OGG"):
            return "MPEG" not in self.subtype
        if self.subtype == "OPUS" or not 0 < self.frames < 2**36:
            return False
        if self.format == "OGG":  # its length comes from its last page
            return True
        try:
            return len(self.slice(self.frames - 1, self.frames)) == 1
        except soundfile.LibsndfileError:
            return False

    def slice(self, start: int, end: int) -> Samples:
        if lead := self.lead:
            own = self._read(max(start - lead, 0), max(end - lead, 0))
            return np.pad(own, ((max(min(lead, end) - start, 0), 0), (0, 0)))
        return self._read(start, end)

    def _read(self, start: int, end: int) -> Samples:
        if start != self._position:
            self._go_to(start)
        samples = self._file.read(end - start, "float32", always_2d=True)
        self._position += len(samples)
        return samples

    def _open(self) -> _Sequential:
        self._position, span = 0, self._span
        if not span.is_whole_file:
            return _Sequential(span.reader())
        return _Sequential(os.open(span.file[0], os.O_RDONLY))

    def _go_to(self, start: int) -> None:
        can_seek = soundfile.SoundFile.seekable(self._file)  # GSM in WAV, for one, cannot
        # Once Vorbis has been read, a seek can land on wrong samples.
        if self._position and (self.format == "OGG" or (start < self._position and not can_seek)):
            self._file.close()
            self._file = self._open()
        if can_seek:
            self._position = self._file.seek(max(self._safe_place(start), 0))
        while self._position < start:
            count = min(start - self._position, _SKIPPED_AT_ONCE)
            self._file.read(out=np.empty((count, self.channels), np.float32))
            self._position += count

    def _safe_place(self, start: int) -> int:
        if self.format == "OGG":  # a seek into the last page lands on wrong samples
            return min(start, self.frames - _last_pages_samples(self._span) - _VORBIS_BLOCK)
        return start - _MP3_RUN_IN * (self.format == "MP3")


def _last_pages_samples(span: Span) -> int:
    tail = span.read(max(span.size - 3 * _OGG_PAGE, 0), 3 * _OGG_PAGE)
    ends = [int.from_bytes(end, "little", signed=True) for end in _PAGES_END.findall(tail)]
    ends = [end for end in ends if end >= 0]
    return ends[-1] - ends[-2] if len(ends) > 1 and ends[-1] >= ends[-2] else 255 * _VORBIS_BLOCK
