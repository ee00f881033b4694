"""Encoding or decoding some files on one device. Short ones are pooled into batches."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import soundfile

from harp_dac.coding import arrays, packed
from harp_dac.coding.tokenizer import Tokenizer
from harp_dac.coding.tokens import BadTokens, Header, TokenStream
from harp_dac.data.audio import UnreadableAudio
from harp_dac.data.items import Item
from harp_dac.data.streams import Block
from harp_dac.support.errors import UserError
from harp_dac.support.outputs import replacing

_SOFTWARE = "harp-dac"
_POOLED_SECONDS = {"cpu": 20.0, "cuda": 300.0}  # of all channels
_LARGEST_WAV = 2**32 - 2**12


@dataclass(frozen=True)
class Task:
    item: Item
    target: Path


@dataclass
class Done:
    task: Task
    problem: str | None = None
    row: dict[str, Any] = field(default_factory=dict)  # for the index


@dataclass(frozen=True)
class Encoding:
    n_quantizers: int | None
    keep_level: bool

    def begin(self, tokenizer: Tokenizer, task: Task) -> Any:
        """Finish a long file and return `Done`, or return a short one for `together`."""
        with task.item.open(task.item.path) as file:
            if file.frames > tokenizer.chunk_seconds * file.rate:
                stream = tokenizer.encode_stream(file, self.n_quantizers, self.keep_level)
                return self._write(task, stream)
            header, audio = tokenizer.levelled(file, self.n_quantizers, self.keep_level)
            return header, np.concatenate(list(audio), 1)

    def together(self, tokenizer: Tokenizer, tasks: list[Task], clips: list) -> Iterator[Done]:
        return map(self._write, tasks, tokenizer.encode_together(clips))

    @staticmethod
    def _write(task: Task, tokens: TokenStream) -> Done:
        if task.target.suffix == arrays.ENDING:
            return Done(task, row=arrays.write_array(task.target, tokens))
        packed.write_packed(task.target, tokens)
        return Done(task)


@dataclass(frozen=True)
class Decoding:
    n_quantizers: int | None

    def begin(self, tokenizer: Tokenizer, task: Task) -> Any:
        try:
            tokens = tokenizer.read(Path(task.item.path)).cut(self.n_quantizers)
        except OSError as error:
            raise BadTokens(error.strerror) from None
        if tokens.header.length > tokenizer.chunk_seconds * tokens.header.rate:
            return self._write(task, tokens.header, tokenizer.decode_stream(tokens))
        return tokens.header, tokens.whole()

    def together(self, tokenizer: Tokenizer, tasks: list[Task], clips: list) -> Iterator[Done]:
        headers, tokens = zip(*clips, strict=True)
        return map(self._write, tasks, headers, tokenizer.decode_together(tokens))

    @staticmethod
    def _write(task: Task, header: Header, blocks: Iterator[Block]) -> Done:
        kind = "WAV" if 4 * header.length * header.channels < _LARGEST_WAV else "RF64"
        layout = header.rate, header.channels, "FLOAT", None, kind
        try:
            with (
                replacing(task.target) as file,
                soundfile.SoundFile(file.fileno(), "w", *layout, closefd=False) as wave,
            ):
                wave.software = _SOFTWARE
                for block in blocks:
                    wave.write(block.T)
        except soundfile.LibsndfileError:
            raise UserError(f"{task.target}: it could not be written. Is the disk full?") from None
        return Done(task)


def is_our_decode(path: Path) -> bool:
    try:
        with path.open("rb") as file, soundfile.SoundFile(file) as wave:
            return wave.software.startswith(_SOFTWARE)
    except (OSError, soundfile.LibsndfileError):
        return False


def do_tasks(
    tokenizer: Tokenizer, work: Encoding | Decoding, tasks: Sequence[Task]
) -> Iterator[Done]:
    pooled: list[Task] = []
    clips: list[tuple[Header, Any]] = []
    budget = _POOLED_SECONDS[tokenizer.codec.device.type]
    with tokenizer.codec.running():
        for task in tasks:
            try:
                begun = work.begin(tokenizer, task)
            except (UnreadableAudio, BadTokens) as cause:
                begun = Done(task, str(cause))
            if isinstance(begun, Done):
                yield begun
            else:
                pooled.append(task)
                clips.append(begun)
            seconds = sum(h.channels * h.length / h.rate for h, _ in clips)
            if pooled and (seconds >= budget or len(pooled) >= 256 or task is tasks[-1]):
                yield from work.together(tokenizer, pooled, clips)
                pooled, clips = [], []
