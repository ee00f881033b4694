"""Keep decodes on disk from their survey until they are scored, so that each is made only once."""

import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO, NamedTuple

import numpy as np
from numpy.typing import NDArray

from harp_dac.data.audio.base import READ_SIZE, UnreadableAudio
from harp_dac.data.audio.streams import Block
from harp_dac.evaluation.results import stored
from harp_dac.evaluation.systems.base import System, zero_invalid_samples
from harp_dac.evaluation.systems.references import Reference
from harp_dac.support.outputs import replacing


class Decode(NamedTuple):
    """A system's decode of one mono signal, which can be read more than once.

    Attributes:
        path: A file of float32 [samples, tiers], in which invalid samples are zeros.
        rate: The system's own sample rate for this signal, in Hz.
        arrays: Those of the `DecodeStream`.
        problems: A sentence for each kind of fault.
        is_unreadable: Whether reading failed, which may be for a temporary reason.
    """

    path: Path
    rate: int
    n_tiers: int
    arrays: dict[str, NDArray]
    problems: list[str]
    is_unreadable: bool

    def read(self) -> Iterator[Block]:
        with self.path.open("rb") as file:
            while data := file.read(4 * self.n_tiers * READ_SIZE):
                yield np.frombuffer(data, np.float32).reshape(-1, self.n_tiers).T.copy()

    def length(self) -> int:
        return self.path.stat().st_size // (4 * self.n_tiers)


class DecodeFolder:
    """A folder in which decodes wait. They take at most half of the disk's free space."""

    def __init__(self, path: Path):
        self.path = path
        path.mkdir(parents=True, exist_ok=True)
        self._least_free = shutil.disk_usage(path).free // 2

    @contextmanager
    def open(self, system: System, signal: Reference, keep: bool = False) -> Iterator[Decode]:
        """Yield the waiting decode, or a new one. With `keep`, it waits for the next call."""
        key = (*stored.decode_key(system, signal), signal.channel)
        path = stored.path_of(self.path, key).with_suffix(".f32")
        rate = signal.own_rate()
        with suppress(UnreadableAudio):  # The decode then fails too, and says why.
            rate = system.own_rate(signal) or rate
        if path.exists() and (found := stored.load(self.path, key)):
            decode = Decode(path, rate, len(system.tiers()), found.arrays, found.value, False)
        else:
            with replacing(path) as file:
                decode = Decode(
                    path, rate, len(system.tiers()), *_write(system, signal, rate, file)
                )
        yield decode
        # Another program's decodes are on disk already.
        keep = keep and not system.audio_sources() and not decode.is_unreadable
        if keep and shutil.disk_usage(self.path).free > self._least_free:
            stored.save(self.path, key, decode.problems, decode.arrays)
        else:
            path.unlink()


def _write(
    system: System, signal: Reference, rate: int, file: BinaryIO
) -> tuple[dict[str, NDArray], list[str], bool]:
    problems = []
    try:
        stream = system.begin_decoding(signal, rate)
        for block in stream.blocks:
            valid = zero_invalid_samples(block)
            if valid is not block:
                problems = ["NaN or infinite samples: they are scored as silence"]
            file.write(valid.T.astype(np.float32).tobytes())
    except UnreadableAudio as cause:
        return {}, [*problems, f"unreadable decode: it is scored as silence; {cause}"], True
    return stream.arrays, problems, False
