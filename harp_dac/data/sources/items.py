"""Give each input a relative name, so that outputs can mirror the inputs' folders."""

import os
from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass, field

from harp_dac.data.audio.base import Opener
from harp_dac.data.audio.decoding import open_audio, recording_of
from harp_dac.data.sources.filelist import FileList


@dataclass(frozen=True)
class Item:
    """One input of a command such as `encode` or `evaluate`.

    Attributes:
        path: The name by which it is opened.
        relative: Its name below the source's folder. Outputs are named after this.
        open: The function that opens `path`.
    """

    path: str
    relative: str
    open: Opener = field(default=open_audio, compare=False)


def items_of(files: FileList) -> list[Item]:
    """Return an `Item` for each distinct name in `files`, with the name that its output will have.

    `files` must not be empty. A segment keeps its `#t=START,END` in the relative name only if its
    recording is listed more than once. The items of a registered source that supplies samples are
    named by their index.
    """
    paths = list(dict.fromkeys(files))
    if paths[0].startswith(f"{files.source}#") and files.open is not open_audio:
        return [Item(path, path.rpartition("#")[2], files.open) for path in paths]

    by_absolute_path = {os.path.abspath(path): path for path in paths}
    prefix = os.path.join(_root_folder(files.source, by_absolute_path), "")
    times_listed = Counter(map(recording_of, by_absolute_path))
    items = []
    for absolute, path in by_absolute_path.items():
        recording = recording_of(absolute)
        name = recording if times_listed[recording] == 1 else absolute
        items.append(Item(path, name[len(prefix) :]))
    return items


def _root_folder(source: str, paths: Collection[str]) -> str:
    """Return `source` if it is a folder that holds all `paths`, or else the deepest that does."""
    root = os.path.abspath(source)
    prefix = os.path.join(root, "")
    if os.path.isdir(root) and all(path.startswith(prefix) for path in paths):
        return root
    return os.path.commonpath([os.path.dirname(path) for path in paths])
