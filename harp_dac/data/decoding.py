"""Reading audio files as mono float32, through libsndfile or ffmpeg."""

import functools
import itertools
import json
import os
import shutil
import stat
import subprocess
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager

import numpy as np
import soundfile
from numpy.typing import ArrayLike, NDArray

Samples = NDArray[np.float32]

_OTHER_NAMES = "aif aifc bwf iff mat mp1 mp2 mpc oga opus sf snd sph svx 8svx wave"
SOUNDFILE_EXTENSIONS = frozenset(
    f".{name.lower()}" for name in [*soundfile.available_formats(), *_OTHER_NAMES.split()]
)
FFMPEG_EXTENSIONS = frozenset(
    f".{name}" for name in "m4a m4b mp4 aac ac3 amr ape mka webm wma wv".split()
)
AUDIO_EXTENSIONS = SOUNDFILE_EXTENSIONS | FFMPEG_EXTENSIONS
NEEDS_FFMPEG = "needs ffmpeg, which is not on the PATH"

# Lossy frames lean on earlier ones, so the first samples after a seek are wrong.
_RUN_IN = 8192
_FFMPEG_SECONDS = 120
# Far above any real recording; the energy of larger values overflows float32.
_MAX_AMPLITUDE = 1e10


class UnreadableAudio(Exception):
    """The message is the cause, without the file's name."""


class AudioFile(ABC):
    rate: int
    frames: int  # as the header says; a cut-off file holds fewer

    @abstractmethod
    def read(self, start: int, count: int) -> Samples:
        """Up to `count` mono samples from `start`, decoding little else."""

    @abstractmethod
    def blocks(self, size: int) -> Iterator[NDArray[np.float32]]:
        """The whole file in order, as [samples, channels]."""


Opener = Callable[[str], AbstractContextManager[AudioFile]]


class HeldAudio(AudioFile):
    """Samples in memory: [samples], or [channels, samples] as torch holds audio."""

    def __init__(self, samples: ArrayLike, rate: int):
        array = np.atleast_2d(samples)
        full_scale = -np.iinfo(array.dtype).min if array.dtype.kind == "i" else 1
        self._samples, self._gain = array.T, np.float32(1 / full_scale)
        self.rate, self.frames = int(rate), len(self._samples)

    def read(self, start: int, count: int) -> Samples:
        return to_mono(self._slice(start, count))

    def blocks(self, size: int) -> Iterator[NDArray[np.float32]]:
        return (self._slice(start, size) for start in range(0, self.frames, size))

    def _slice(self, start: int, count: int) -> NDArray[np.float32]:
        return _checked(self._samples[start : start + count].astype(np.float32) * self._gain)


@functools.cache
def has_ffmpeg() -> bool:
    return bool(shutil.which("ffmpeg") and shutil.which("ffprobe"))


def extension(path: str) -> str:
    return os.path.splitext(path)[1].lower()


@contextmanager
def open_audio(path: str) -> Iterator[AudioFile]:
    """Open `path` by its content. Any fault in opening or reading is `UnreadableAudio`."""
    with _as_unreadable():
        status = os.stat(path)
        if not stat.S_ISREG(status.st_mode):
            raise UnreadableAudio("not a regular file")
        if status.st_size == 0:
            raise UnreadableAudio("the file is empty")
        with open(path, "rb") as stream:
            head = stream.read(12)
        if head.startswith(b"\x00\x05\x16\x07"):
            raise UnreadableAudio("macOS metadata (AppleDouble), not audio")
        if extension(path) == ".raw":
            raise UnreadableAudio("headerless audio: its rate and sample format are unknown")
        file: _Libsndfile | _Ffmpeg
        if head[4:8] == b"ftyp" or extension(path) in FFMPEG_EXTENSIONS:
            file = _Ffmpeg(path)
        else:
            file = _Libsndfile(path)
    try:
        if file.frames <= 0:
            raise UnreadableAudio("the file holds no samples")
        yield file
    finally:
        if isinstance(file, _Libsndfile):
            file.close()


def probe(path: str, opener: Opener = open_audio) -> str | None:
    """Why the start of `path` cannot be read, or None."""
    try:
        with opener(path) as file:
            return None if len(file.read(0, 8192)) else "the file holds no samples"
    except UnreadableAudio as cause:
        return str(cause)


def to_mono(samples: NDArray[np.float32]) -> Samples:
    # A product, because numpy's mean over a short last axis is many times slower.
    return samples @ np.full(samples.shape[1], 1 / samples.shape[1], np.float32)


def _checked(samples: NDArray[np.float32]) -> NDArray[np.float32]:
    if samples.size and not np.abs(samples).max() < _MAX_AMPLITUDE:
        raise UnreadableAudio("the samples include NaN, infinite or absurdly large values")
    return samples


@contextmanager
def _as_unreadable() -> Iterator[None]:
    # libmpg123 writes remarks straight to the process's stderr, which would flood the log.
    saved, null = os.dup(2), os.open(os.devnull, os.O_WRONLY)
    os.dup2(null, 2)
    try:
        yield
    except soundfile.LibsndfileError as error:
        # libsndfile says this of any ".mp3" that is not one, though the file is there.
        missing = "does not exist" in error.error_string
        cause = "format not recognised" if missing else error.error_string.rstrip(".")
        raise UnreadableAudio(f"cannot be decoded: {cause}") from None
    except OSError as error:
        raise UnreadableAudio(error.strerror or str(error)) from None
    except (ValueError, subprocess.TimeoutExpired) as error:
        raise UnreadableAudio(f"cannot be decoded: {error}") from None
    finally:
        os.dup2(saved, 2)
        os.close(saved)
        os.close(null)


class _Sequential(soundfile.SoundFile):
    def seekable(self) -> bool:
        # soundfile otherwise seeks after every read, which is slow and resets an MP3 decoder.
        return False


class _Libsndfile(AudioFile):
    def __init__(self, path: str):
        self._path = os.fsencode(path)
        self._file = _Sequential(self._path)
        self._can_seek = soundfile.SoundFile.seekable(self._file)
        self.rate, self.frames = self._file.samplerate, self._file.frames

    def close(self) -> None:
        self._file.close()

    def read(self, start: int, count: int) -> Samples:
        # A file that cannot seek, such as GSM in WAV, is read from its start.
        run_in = min(start, _RUN_IN * (self._file.format == "MP3")) if self._can_seek else start
        with _as_unreadable():
            try:
                if self._can_seek:
                    self._file.seek(start - run_in)
                else:
                    self._reopen()
                samples = self._file.read(run_in + count, "float32", always_2d=True)
            except soundfile.LibsndfileError:
                self._reopen()
                if other := self._second_reader():
                    return other.read(start, count)
                if start == 0:
                    raise
                return np.zeros(0, np.float32)  # FLAC fails where others just end: it is cut off
        return to_mono(_checked(samples[run_in:]))

    def _reopen(self) -> None:
        self._file.close()
        self._file = _Sequential(self._path)

    def _second_reader(self) -> "_Ffmpeg | None":
        """libsndfile gives up on Opus pages whose positions are a little off, as ffmpeg's own
        encoder can write them."""
        if self._file.subtype != "OPUS" or not has_ffmpeg():
            return None
        other = _Ffmpeg(os.fsdecode(self._path))
        other.rate = self.rate
        return other

    def blocks(self, size: int) -> Iterator[NDArray[np.float32]]:
        with _as_unreadable():
            file = _Sequential(self._path)
        with file:
            for index in itertools.count():
                with _as_unreadable():
                    try:
                        samples = file.read(size, "float32", always_2d=True)
                    except soundfile.LibsndfileError:
                        other = self._second_reader()
                        if index == 0 and not other:
                            raise
                        break
                if not len(samples):
                    return
                yield _checked(samples)
        if other:  # else the file is cut off
            yield from itertools.islice(other.blocks(size), index, None)


class _Ffmpeg(AudioFile):
    def __init__(self, path: str):
        if not has_ffmpeg():
            raise UnreadableAudio(NEEDS_FFMPEG)
        # The prefix and the whitelist keep a file's name or content from acting as a URL.
        self._input = ["-protocol_whitelist", "file", "-i", f"file:{path}"]
        entries = "stream=sample_rate,channels,duration:format=duration"
        query = ["-select_streams", "a:0", "-show_entries", entries, "-of", "json"]
        info = json.loads(self._run(["ffprobe", "-v", "error", *query, *self._input]))
        try:
            stream = info["streams"][0]
            self.rate, self._channels = int(stream["sample_rate"]), int(stream["channels"])
            self.frames = round(self.rate * float({**info["format"], **stream}["duration"]))
        except LookupError:
            raise UnreadableAudio("the file holds no audio stream of known length") from None

    def read(self, start: int, count: int) -> Samples:
        run_in = min(start, _RUN_IN)
        seek = ["-ss", f"{(start - run_in) / self.rate:.6f}"] if start > run_in else []
        limit = ["-t", f"{(run_in + count + 1) / self.rate:.6f}"]
        with _as_unreadable():
            samples = self._samples(self._run(self._decode(seek, limit)))
        return to_mono(samples[run_in : run_in + count])

    def blocks(self, size: int) -> Iterator[NDArray[np.float32]]:
        command = self._decode([], [])
        with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as child:
            assert child.stdout
            while data := child.stdout.read(4 * self._channels * size):
                yield self._samples(data)
        if child.returncode:
            raise UnreadableAudio("cannot be decoded: ffmpeg failed part of the way through")

    def _decode(self, before: list[str], after: list[str]) -> list[str]:
        layout = ["-ac", str(self._channels), "-ar", str(self.rate), "-f", "f32le", "-"]
        source = [*before, *self._input, "-map", "0:a:0"]
        return ["ffmpeg", "-nostdin", "-v", "error", *source, *after, *layout]

    def _samples(self, data: bytes) -> NDArray[np.float32]:
        return _checked(np.frombuffer(data, "<f4").reshape(-1, self._channels).copy())

    @staticmethod
    def _run(command: list[str]) -> bytes:
        done = subprocess.run(command, capture_output=True, timeout=_FFMPEG_SECONDS)
        if done.returncode:
            last_line = done.stderr.decode(errors="replace").strip().rpartition("\n")[2]
            raise UnreadableAudio(f"cannot be decoded: {last_line.rpartition(': ')[2]}")
        return done.stdout
