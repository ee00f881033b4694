"""Name the output of each row, and find the outputs that a changed table has made into doubles."""

import json
import os
import re
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from functools import cached_property
from itertools import groupby
from pathlib import Path

from harp_dac.coding.corpus.origins import JOURNAL, Origin, Origins, place_of
from harp_dac.coding.formats import arrays, journal
from harp_dac.data.audio.base import UnreadableAudio
from harp_dac.data.audio.decoding import recording_of
from harp_dac.data.sources.collection import Collection
from harp_dac.data.sources.items import Item, is_numbered, output_name
from harp_dac.data.sources.readers.columns import key_of
from harp_dac.support.on_disk import Lookup


def share_of(collection: Collection, shard: tuple[int, int]) -> Iterator[tuple[int, Item]]:
    """Yield the position and the item of each row that belongs to the job I of N in `shard`.

    A second row for the same audio gets `#2` after its name. One that says nothing new is dropped.
    """
    index, count = shard
    files = collection.files
    groups = groupby(enumerate(files.records()), lambda row: row[1][0])
    for number, (name, group) in enumerate(groups):
        if number % count != index % count:
            continue
        distinct = {labels: position for position, (_, labels) in group}
        for ordinal, (labels, position) in enumerate(distinct.items(), 1):
            relative = output_name(collection, name) + (f"#{ordinal}" if ordinal > 1 else "")
            yield position, Item(name, relative, files.open, labels=json.loads(labels or "{}"))


def wave_names(items: list[Item]) -> list[str]:
    """Name each item's decode: a.wav.hdac gives a.wav, and a.flac.hdac gives a.flac.wav.

    Items whose decodes would have the same name keep their whole names instead.
    """
    stems = [os.path.splitext(item.relative)[0] for item in items]
    names = [stem if stem.lower().endswith(".wav") else f"{stem}.wav" for stem in stems]
    while len(set(names)) < len(set(items)):
        counts = Counter(names)
        pairs = zip(items, names, strict=True)
        longer = [name if counts[name] == 1 else f"{item.relative}.wav" for item, name in pairs]
        if longer == names:
            break
        names = longer
    return names


class EarlierOutputs:
    """What the folder `output` already holds of `collection`, perhaps under other names.

    `has_origins` is false for a folder of a release that may have recorded none.
    """

    def __init__(self, collection: Collection, output: Path, has_origins: bool):
        self._has_origins = has_origins
        self._collection = collection
        self._output = output

    def rename(self, items: list[Item], names: list[str]) -> list[str]:
        """Return `names`, but keep the name of an output that was made from the same audio.

        That one has more or fewer of the audio's folders, since it came from another source or from
        an earlier release.
        """
        if is_numbered(self._collection):
            return names
        others = {
            n: own
            for n, pair in enumerate(zip(items, names, strict=True))
            if (own := self._others(*pair))
        }
        origins = Origins(self._output, {name for own in others.values() for name in own})
        names = list(names)
        taken = set(names)
        for number, candidates in others.items():
            for name in candidates:
                origin = origins.of(self._output / name)
                if origin and origin.place == place_of(items[number]):
                    is_own = True
                else:
                    is_own = name not in taken and self._has_moved(origin, items[number])
                if is_own:
                    names[number] = name
                    taken.add(name)
                    break
        return names

    def _others(self, item: Item, name: str) -> list[str]:
        if os.path.lexists(self._output / name):
            return []
        folders = os.path.dirname(os.path.abspath(item.path)).split("/")[1:]
        base = os.path.basename(name)
        segment = item.path.removeprefix(recording_of(item.path))
        return [
            other
            for depth in range(len(folders) + 1)
            for own in dict.fromkeys([base, base.replace(segment, "")])
            if os.path.isfile(self._output / (other := "/".join([*folders[depth:], own])))
        ]

    def _has_moved(self, origin: Origin | None, item: Item) -> bool:
        if origin is None:  # Its content will be compared.
            return not self._has_origins
        if self._rows.get(recording_of(origin.place)):
            return False
        with suppress(UnreadableAudio):
            return origin.digest == Origin.of(item).digest
        return False

    def doubles(self) -> set[str]:
        """Return the outputs whose rows the collection now has under other names.

        That is a Parquet row past its table's end, a further row for the same audio that is gone,
        or a segment whose key or text has moved to other times.
        """
        origins = self._output / JOURNAL
        if not origins.exists():
            return set()
        tables = {os.path.abspath(path): n for path, n in self._collection.reading.tables.items()}
        source = os.path.abspath(self._collection.files.source)
        stale: dict[str, str] = {}  # the audio's place, by the output's name
        for _, line in journal.last_by_path(journal.lines(origins)):
            row = json.loads(line)
            place, path = row.get("origin", {}).get("place", ""), self._output / row["path"]
            # Another list's segments of the same recording are no doubles.
            is_from_here = row.get("listed_in") == source or os.path.dirname(place) in tables
            is_ours = is_from_here and self._is_stale(row["path"], place, tables) and path.is_file()
            if is_ours and row.get("size") in (None, path.stat().st_size):
                stale[row["path"]] = place
        index = arrays.read_index(self._output, stale)
        return {name for name, place in stale.items() if self._is_restated(place, index.get(name))}

    def _is_stale(self, name: str, place: str, tables: dict[str, int]) -> bool:
        """Return whether the collection has the recording or table of `place`, but not that row."""
        table, _, row = recording_of(place).rpartition("/")
        if table in tables and int(row) >= tables[table]:
            return True
        if "#" not in name or not (rows := self._rows.get(recording_of(place))):
            return False
        ordinal = re.search(r"#(\d+)\.\w+$", name)
        return len({own for own in rows if own.startswith(f"{place}\0")}) < int(
            ordinal[1] if ordinal else 1
        )

    def _is_restated(self, place: str, line: bytes | None) -> bool:
        old = json.loads(line or "{}")
        rows = [own.split("\0") for own in self._rows.get(recording_of(place))]
        labels = [json.loads(own or "{}") for _, own in rows]
        return (
            not rows
            or any(name == place for name, _ in rows)
            or any(old.get("key") and key_of(own) == old["key"] for own in labels)
            or any(
                old.get("text") and own.get("text") == old["text"] and not key_of(own)
                for own in labels
            )
        )

    @cached_property
    def _rows(self) -> Lookup:
        """The absolute name and the labels of the collection's rows, by their recording."""
        rows = (
            (os.path.abspath(name), labels) for name, labels in self._collection.files.records()
        )
        return Lookup((recording_of(name), f"{name}\0{labels}") for name, labels in rows)
