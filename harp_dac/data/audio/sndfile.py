"""Read WAV, FLAC, AIFF and their relatives with libsndfile, which seeks in them exactly.

It reads Vorbis too, although that needs care, since PyAV is slow on such short packets.
"""

import io
import os
import re
from contextlib import suppress

import soundfile

from harp_dac.data.audio.base import READ_SIZE, Samples, Sliced
from harp_dac.data.audio.byte_range import ByteRange
from harp_dac.data.audio.containers import begins_with_a_frame

_BUFFER_BYTES = 2**15
_CORRECTED_SIZE = re.compile(r": (\d+) \(should be (\d+)\)")
_UNKNOWN_SIZE = 0x7F000000  # A program that writes to a pipe states a size above this.
_MAX_PLAUSIBLE_FRAMES = 2**36
_OGG_TAIL_BYTES = 2**17  # This holds the headers of a file's last two pages.
_MAX_VORBIS_PACKET_SAMPLES = 2**12
_END_OF_OGG_PAGE = re.compile(b"OggS\0.(.{7}\0)", re.DOTALL)  # in samples, as an int64


class _SequentialFile(soundfile.SoundFile):
    """A `SoundFile` that does not seek after every read, which is slow in FLAC."""

    def seekable(self) -> bool:
        return False


class Libsndfile(Sliced):
    """The recording in the bytes `data`.

    Raises:
        soundfile.LibsndfileError: If libsndfile cannot open it.
    """

    _file: _SequentialFile
    _position: int

    def __init__(self, data: ByteRange):
        self._data = data
        self._open()
        self.rate = self._file.samplerate
        self.frames = self._file.frames
        self.channels = self._file.channels
        # libsndfile takes a cut file's true length, and tells what its header says only in a log.
        for stated, found in _CORRECTED_SIZE.findall(self._file.extra_info)[-1:]:
            if 0 < int(found) < int(stated) < _UNKNOWN_SIZE:
                self.stated_seconds = self.frames / self.rate * int(stated) / int(found)

    def close(self) -> None:
        self._file.close()

    def is_whole(self) -> bool:
        """Return whether the file has its stated length, which a cut or piped FLAC file has not."""
        is_estimated = self._file.subtype.startswith(("MPEG", "OPUS"))
        if is_estimated or self.frames >= _MAX_PLAUSIBLE_FRAMES:
            return False
        if self._file.format != "FLAC":
            return True
        with suppress(soundfile.LibsndfileError):
            return len(self.slice(self.frames - 1, self.frames)) == 1
        return False

    def slice(self, start: int, end: int) -> Samples:
        if start != self._position:
            self._seek(start)
        samples = self._file.read(end - start, "float32", always_2d=True)
        self._position = start + len(samples)
        return samples

    def _open(self) -> None:
        self._position = 0
        if self._data.is_whole_file:
            self._file = _SequentialFile(os.open(self._data.file[0], os.O_RDONLY))
        else:
            self._file = _SequentialFile(io.BufferedReader(self._data.reader(), _BUFFER_BYTES))

    def _seek(self, start: int) -> None:
        can_seek = soundfile.SoundFile.seekable(self._file)  # GSM in WAV, for example, cannot.
        is_vorbis = self._file.format == "OGG"
        # In Vorbis, a seek lands on the wrong samples after a read, and in the last page.
        if self._position and (is_vorbis or (start < self._position and not can_seek)):
            self.close()
            self._open()
        if can_seek:
            self._position = self._file.seek(
                min(start, self._before_last_page()) if is_vorbis else start
            )
        for position in range(self._position, start, READ_SIZE):
            self._file.read(min(start - position, READ_SIZE), "float32")

    def _before_last_page(self) -> int:
        tail = self._data.read(max(self._data.size - _OGG_TAIL_BYTES, 0), _OGG_TAIL_BYTES)
        ends = [int.from_bytes(end, "little") for end in _END_OF_OGG_PAGE.findall(tail)]
        last_page = ends[-1] - ends[-2] if len(ends) > 1 and ends[-1] >= ends[-2] else self.frames
        return max(self.frames - last_page - _MAX_VORBIS_PACKET_SAMPLES, 0)


def open_exactly(data: ByteRange) -> Libsndfile | None:
    """Open `data` if libsndfile reads all of it exactly. It only guesses an MP3's length."""
    if begins_with_a_frame(data.read(0, 4)):
        return None
    with suppress(soundfile.LibsndfileError):
        audio = Libsndfile(data)
        if audio.is_whole():
            return audio
        audio.close()
    return None
