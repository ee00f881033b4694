"""The data source `shard`: a WebDataset tar archive, with its `.json` and `.txt` members."""

import os
from collections import Counter
from collections.abc import Iterator

from harp_dac.data.audio.base import UnreadableAudio
from harp_dac.data.audio.decoding import as_unreadable
from harp_dac.data.audio.shards import Index, index_of
from harp_dac.data.sources.readers.columns import Entry, Fields, rows_of
from harp_dac.data.sources.readers.json_lists import parse_object
from harp_dac.data.sources.readers.lines import LONGEST_LINE
from harp_dac.data.sources.readers.rows import Reading, Row
from harp_dac.plugins.registry import register_source
from harp_dac.support.errors import UserError
from harp_dac.support.text import not_utf8


@register_source("shard")
def shard_rows(location: str, reading: Reading) -> Iterator[Row]:
    """List the wanted members of the tar file `location`, as `location/MEMBER`."""
    try:
        with as_unreadable():
            index = index_of(location)
    except UnreadableAudio as cause:
        reading.error(location, str(cause))
        return
    if index.damage:
        reading.error(location, index.damage)
    for name in filter(reading.is_wanted, index.unread):
        reading.warn(
            f"{location}/{name}",
            "it is a link or a sparse file, or its name is unsafe. `tar --dereference "
            "--hard-dereference` stores the files that links lead to",
        )
    yield from rows_of(_entries(location, index, reading), reading)


def _entries(location: str, index: Index, reading: Reading) -> Iterator[Entry]:
    names = index.names()
    beside = {name.lower(): name for name in names if name.lower().endswith((".json", ".txt"))}
    counts = Counter(map(_sample_of, filter(reading.is_wanted, names)))
    with open(location, "rb") as file:

        def member(name: str, ending: str) -> tuple[str, str] | None:
            """Return the text and the name of the member that labels `name`, if there is one."""
            stem = _sample_of(name) if counts[_sample_of(name)] == 1 else name
            own = beside.get(f"{os.path.splitext(name)[0]}{ending}".lower()) or beside.get(
                f"{stem}{ending}".lower()
            )
            if own is None:
                return None
            start, size = index.find(own) or (0, 0)
            if size > LONGEST_LINE:
                raise UserError(f"{location}/{own} is too long for a label")
            try:
                return os.pread(file.fileno(), size, start).decode("utf-8-sig").strip(), own
            except UnicodeDecodeError:
                raise not_utf8(f"{location}/{own}") from None

        for name in names:
            path = f"{location}/{name}"
            if not reading.is_wanted(name):
                reading.warn_if_audio(path)
                continue
            fields: Fields = {}
            try:
                if (found := member(name, ".json")) and found[0]:
                    fields = parse_object(found[0], f"{location}/{found[1]}")
                if reading.keeps_labels and (found := member(name, ".txt")):
                    fields.setdefault("text", found[0])
            except UserError as error:
                reading.error(path, str(error))
                continue
            yield Entry(path, path, fields)


def _sample_of(name: str) -> str:
    """Return WebDataset's key of a member, which ends at the first dot of its base name."""
    folder, slash, base = name.rpartition("/")
    return folder + slash + base.partition(".")[0]
