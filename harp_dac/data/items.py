"""A source's items with names for what is made of them: outputs mirror the source's tree."""

import os
from collections import Counter
from dataclasses import dataclass, field

from harp_dac.data.audio import Opener
from harp_dac.data.decoding import open_audio, recording_of
from harp_dac.data.filelist import FileList


@dataclass(frozen=True)
class Item:
    path: str
    relative: str
    open: Opener = field(default=open_audio, compare=False)


def items_of(files: FileList) -> list[Item]:
    """Each once. A recording's only segment is named as the recording."""
    paths = list(dict.fromkeys(files))
    if paths[0].startswith(f"{files.source}#") and files.open is not open_audio:
        return [Item(path, path.rpartition("#")[2], files.open) for path in paths]
    by_place = {os.path.abspath(path): path for path in paths}
    root = os.path.abspath(files.source)
    if not (os.path.isdir(root) and all(p.startswith(os.path.join(root, "")) for p in by_place)):
        root = os.path.commonpath([os.path.dirname(place) for place in by_place])
    start, counts = len(os.path.join(root, "")), Counter(map(recording_of, by_place))
    return [
        Item(path, (recording if counts[recording] == 1 else place)[start:])
        for place, path in by_place.items()
        for recording in [recording_of(place)]
    ]
