"""Hand rows to a command such as `encode` or `evaluate`, each with a relative name."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path

from harp_dac.data.audio.base import AudioFile, Opener, check_length
from harp_dac.data.audio.decoding import open_audio, recording_of
from harp_dac.data.sources.collection import Collection
from harp_dac.data.sources.readers.lines import LONGEST_LINE
from harp_dac.data.sources.readers.rows import Labels
from harp_dac.support.text import read_text

_TRANSCRIPT_ENDINGS = (".normalized.txt", ".txt", ".TXT", ".lab")


@dataclass(frozen=True)
class Item:
    """One input of a command.

    Attributes:
        path: The name by which it is opened.
        relative: Its name below the source's folder. Outputs are named after this.
        open: The function that opens `path`.
        labels: What its row says.
    """

    path: str
    relative: str
    open: Opener = field(default=open_audio, compare=False)
    labels: Labels = field(default_factory=dict, compare=False, kw_only=True)

    @contextmanager
    def open_whole(self) -> Iterator[AudioFile]:
        """Open the audio, and raise `UnreadableAudio` if much of what it should hold is missing."""
        with self.open(self.path) as file:
            check_length(file, self.labels.get("duration"))
            yield file


def is_numbered(collection: Collection) -> bool:
    """Return whether the rows are a registered source's samples, which have only their index."""
    files = collection.files
    return files.open is not open_audio and files[0].startswith(f"{files.source}#")


def output_name(collection: Collection, name: str) -> str:
    """Return the row `name` relative to the source's folder, without any steps up from that."""
    if is_numbered(collection):
        return name.rpartition("#")[2]
    parts = os.path.relpath(name, collection.root or ".").split("/")
    return "/".join(part for part in parts if part != "..")


def transcript_beside(name: str, source: str = "") -> str | None:
    """Return the text of the file that lies beside the recording `name`, unless that is `source`.

    Raises:
        UserError: If it is not UTF-8.
    """
    stem = os.path.splitext(name)[0]
    paths = [*(stem + ending for ending in _TRANSCRIPT_ENDINGS), f"{name}.txt"]
    for path in filter(os.path.isfile, paths if recording_of(name) == name else ()):
        is_source = os.path.abspath(path) == os.path.abspath(source)
        if not is_source and os.path.getsize(path) < LONGEST_LINE:
            return read_text(Path(path)).strip() or None
    return None
