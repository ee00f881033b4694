"""Do the work of `encode` and `decode` on one device, with one task for each file.

Long files are coded in chunks, and short ones are gathered into batches.
"""

import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path

import numpy as np
import soundfile

from harp_dac.coding.batching import code_in_pools
from harp_dac.coding.corpus.damage import SOFTWARE
from harp_dac.coding.corpus.origins import Origin, holds_decode_of, holds_tokens_of
from harp_dac.coding.formats import arrays, packed
from harp_dac.coding.formats.tokens import BadTokens, Header, Tokens, TokenStream
from harp_dac.coding.tokenizer import Tokenizer
from harp_dac.data.audio.base import AudioFile, Mixed, UnreadableAudio
from harp_dac.data.audio.streams import Block
from harp_dac.data.sources.items import Item
from harp_dac.support.errors import UserError
from harp_dac.support.outputs import replacing

_POOLED_SECONDS = {"cpu": 20.0, "cuda": 300.0}  # of short files to gather, over all channels
_MOST_POOLED = 256  # files
_LARGEST_WAV = 2**32 - 2**12


@dataclass(frozen=True)
class Task:
    """One input file to encode or decode, and the output file to write for it.

    Attributes:
        item: the input.
        target: the file to write.
        may_replace: whether the target existed when the job began. Otherwise a file that another
            job has written since then is left alone.
        is_taken: whether the target is whole. It may have been made from another input.
        earlier: what the existing target was made from, if that was recorded.
        needs_row: whether the target is a `.npy` array without a row in the folder's index.jsonl.
            The row holds its header, so the array must be written even if it exists.
    """

    item: Item
    target: Path
    may_replace: bool = False
    is_taken: bool = False
    earlier: Origin | None = None
    needs_row: bool = False


@dataclass
class Outcome:
    """The outcome of encoding or decoding one file.

    Attributes:
        task: the input and the target.
        problem: why it failed, or None.
        row: the row to add to the folder's index.jsonl, if tokens were written.
        origin: what the target was made from, unless there was a problem.
        is_kept: whether the target was left alone, because it had been made from this input.
    """

    task: Task
    problem: str | None = None
    row: dict[str, object] = field(default_factory=dict)
    origin: Origin | None = None
    is_kept: bool = False


@dataclass(frozen=True)
class Encoding:
    """The options of the `encode` command, and its steps from audio files to token files.

    Attributes:
        n_quantizers: the number of codebooks to keep, or None for all.
        keep_level: whether to code the audio without bringing it to -16 LUFS.
        mono: whether to mix the channels first.
    """

    n_quantizers: int | None
    keep_level: bool
    mono: bool = False

    def begin(self, tokenizer: Tokenizer, task: Task) -> Outcome | tuple[Header, Block]:
        """Encode and write the input of `task` if it is longer than a chunk, or else only read it.

        Returns:
            `Outcome` for a long file. For a short one, its header and audio, which `together`
            encodes in a batch with others.
        """
        with self._opened(task.item) as file:
            if file.frames > tokenizer.chunk_seconds * file.rate:
                stream = tokenizer.encode_stream(file, self.n_quantizers, self.keep_level)
                return self._write(task, stream)
            header, audio = tokenizer.levelled(file, self.n_quantizers, self.keep_level)
            return header, np.concatenate(list(audio), 1)

    def together(self, tokenizer: Tokenizer, tasks: list[Task], clips: list) -> Iterator[Outcome]:
        """Encode and write the `clips` that `begin` returned for `tasks`, and yield outcomes."""
        return map(self._write, tasks, tokenizer.encode_together(clips))

    @contextmanager
    def _opened(self, item: Item) -> Iterator[AudioFile]:
        with item.open_whole() as file:
            yield Mixed(file) if self.mono else file

    def _origin(self, tokenizer: Tokenizer, task: Task) -> Origin:
        return Origin.of(task.item)

    def _matches(self, tokenizer: Tokenizer, task: Task) -> bool:
        with self._opened(task.item) as file:
            return holds_tokens_of(task.target, tokenizer, file, self.n_quantizers, self.keep_level)

    @staticmethod
    def _write(task: Task, tokens: TokenStream) -> Outcome:
        is_new = not task.may_replace
        try:
            if task.target.suffix == arrays.ENDING:
                return Outcome(task, row=arrays.write_array(task.target, tokens, is_new))
            packed.write_packed(task.target, tokens, is_new)
        except FileExistsError:
            return _overtaken(task)
        return Outcome(task, row=arrays.row_of(tokens.header))


@dataclass(frozen=True)
class Decoding:
    """The options of the `decode` command, and its steps from token files to WAV files.

    If `n_quantizers` is None, all the codebooks that a file holds are used.
    """

    n_quantizers: int | None

    def begin(self, tokenizer: Tokenizer, task: Task) -> Outcome | tuple[Header, Tokens]:
        """Decode and write the input of `task` if it is longer than a chunk, or else only read it.

        Returns:
            `Outcome` for a long file. For a short one, its header and tokens, which `together`
            decodes in a batch with others.
        """
        tokens = self._read(tokenizer, task)
        if tokens.header.length > tokenizer.chunk_seconds * tokens.header.rate:
            return self._write(task, tokens.header, tokenizer.decode_stream(tokens))
        return tokens.header, tokens.whole()

    def together(self, tokenizer: Tokenizer, tasks: list[Task], clips: list) -> Iterator[Outcome]:
        """Decode and write the `clips` that `begin` returned for `tasks`, and yield outcomes."""
        headers, tokens = zip(*clips, strict=True)
        return map(self._write, tasks, headers, tokenizer.decode_together(tokens))

    def _origin(self, tokenizer: Tokenizer, task: Task) -> Origin:
        origin = Origin.of(task.item)
        # An array's header lies in its index, and one sound at two levels has the same codes.
        header = self._read(tokenizer, task).header
        recording = zlib.crc32(repr((header.rate, header.length, header.gains)).encode())
        return replace(origin, digest=f"{origin.digest}-{recording:08x}")

    def _matches(self, tokenizer: Tokenizer, task: Task) -> bool:
        return holds_decode_of(task.target, tokenizer, self._read(tokenizer, task))

    def _read(self, tokenizer: Tokenizer, task: Task) -> TokenStream:
        try:
            return tokenizer.read(Path(task.item.path)).cut(self.n_quantizers)
        except OSError as error:
            raise BadTokens(error.strerror) from None

    @staticmethod
    def _write(task: Task, header: Header, blocks: Iterator[Block]) -> Outcome:
        kind = "WAV" if 4 * header.length * header.channels < _LARGEST_WAV else "RF64"
        layout = header.rate, header.channels, "FLOAT", None, kind
        try:
            with (
                replacing(task.target, not task.may_replace) as file,
                soundfile.SoundFile(file.fileno(), "w", *layout, closefd=False) as wave,
            ):
                wave.software = SOFTWARE
                for block in blocks:
                    wave.write(block.T)
        except FileExistsError:
            return _overtaken(task)
        except soundfile.LibsndfileError:
            raise UserError(f"{task.target}: it could not be written. Is the disk full?") from None
        return Outcome(task)


def _overtaken(task: Task) -> Outcome:
    return Outcome(task, f"another job has just written {task.target}. Run this one again.")


def do_tasks(
    tokenizer: Tokenizer, work: Encoding | Decoding, tasks: Sequence[Task]
) -> Iterator[Outcome]:
    """Do `work` on each of `tasks` with `tokenizer`, and yield each outcome when it is ready.

    Short files wait for a batch, so the outcomes are not in the order of `tasks`. An input that
    cannot be read gives an outcome with a `problem`, and raises nothing.
    """
    origins: dict[Path, Origin] = {}  # by target

    def begin(task: Task) -> Outcome | tuple[Header, Block | Tokens]:
        try:
            origin = origins[task.target] = work._origin(tokenizer, task)
            return _settle(tokenizer, work, task, origin) or work.begin(tokenizer, task)
        except (UnreadableAudio, BadTokens) as cause:
            return Outcome(task, str(cause))

    together = partial(work.together, tokenizer)
    seconds = _POOLED_SECONDS[tokenizer.codec.device.type]
    for task, outcome in code_in_pools(tasks, begin, together, seconds, _MOST_POOLED):
        yield outcome if outcome.problem else replace(outcome, origin=origins[task.target])


def _settle(
    tokenizer: Tokenizer, work: Encoding | Decoding, task: Task, origin: Origin
) -> Outcome | None:
    """Decide what to do about a task whose target may exist, given its input's present `origin`.

    Returns:
        None if the target is to be written. Otherwise the outcome: the target is kept if it was
        made from this input, and is reported as a problem if it was made from another.
    """
    if not task.is_taken:
        return None
    earlier = task.earlier
    if earlier and earlier.digest == origin.digest:
        is_own = True
    elif earlier and earlier.place == origin.place:
        return None  # the input has been edited
    elif earlier and earlier.digest:
        is_own = False
    else:
        is_own = work._matches(tokenizer, task)
    if is_own:
        return None if task.needs_row else Outcome(task, is_kept=True)
    other = earlier.place if earlier else "other content"
    advice = "Choose another --output, or delete that file."
    return Outcome(task, f"{task.target} exists, and was made from {other}. {advice}")
