"""A run keeps the table of its rows, so that none changes sides when the run is resumed.

The folder `tables/` gets a file whenever the rows are others than in the last one. Each is gzipped
JSON Lines, with a row's absolute `path`, its `split`, and the number of its `source`.
"""

import gzip
import hashlib
import os
from array import array
from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import islice
from json.encoder import encode_basestring_ascii
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from harp_dac.data.sources.collection import Collection, Reason
from harp_dac.data.sources.items import is_numbered
from harp_dac.data.sources.readers.roles import Split
from harp_dac.data.sources.run_tables import SIDES, TABLES, list_tables, read_rows
from harp_dac.support.outputs import replacing

_SAMPLED_ROWS = 5000
_LINES_AT_ONCE = 2**14


def save_table(run: Path, collections: Sequence[Collection], is_new_run: bool) -> None:
    """Add the table of `collections` to the run's, unless it is the last that the run had."""
    if is_new_run:  # An attempt that saved no checkpoint has trained nothing that remains.
        for path in list_tables(run):
            path.unlink()
    earlier, digest = list_tables(run), _digest(collections)
    if earlier and digest in earlier[-1].name:
        return
    ends = {int(split): f', "split": "{name}", "source": ' for name, split in SIDES.items()}
    lines = (
        f'{{"path": {encode_basestring_ascii(name)}{ends[split]}{source}}}\n'
        for source, collection in enumerate(collections)
        for name, split in zip(_absolute(collection), collection.splits.data, strict=True)
        if split in ends
    )
    with (
        replacing(run / TABLES / f"{len(earlier):04}-{digest}.jsonl.gz") as file,
        gzip.GzipFile("", "wb", 1, file) as packed,
    ):
        while piece := "".join(islice(lines, _LINES_AT_ONCE)):
            packed.write(piece.encode())


def keep_sides(run: Path, collections: Sequence[Collection]) -> None:
    """Put each row that the run has had before back on its side, even if it has moved."""
    tables = list_tables(run)
    if not tables or _digest(collections) in tables[-1].name:
        return
    earlier = _Sides(tables)
    moves = earlier.find_moves(collections)
    for number, collection in enumerate(collections):
        before = earlier.of(_absolute(collection))
        for now, then in moves.get(number, []):
            names = (
                then + name[len(now) :] if name.startswith(now) else ""
                for name in _absolute(collection)
            )
            before = np.where(before > 0, before, earlier.of(names))
        _restore(collection, before)


def _restore(collection: Collection, before: NDArray[np.uint8]) -> None:
    splits, ranks = collection.splits, collection.ranks
    was_trained, was_held = before == Split.TRAIN, before >= Split.VAL
    is_used = splits > Split.UNSTATED
    if ranks is not None:  # A new row of a speaker or a folder goes where that one's rows are.
        for side, is_there in (Split.TRAIN, was_trained), (Split.VAL, before == Split.VAL):
            goes = (before == 0) & np.isin(ranks, ranks[is_there]) & (splits != side)
            collection.assign(goes, side, Reason.KEPT)
    # What was trained on cannot validate. If it is now stated to be held out, it is in no split.
    is_stated = (splits >= Split.VAL) & (collection.reasons != Reason.HASH)
    collection.assign(was_trained & is_stated, Split.OTHER, Reason.KEPT)
    is_loose = (splits == Split.VAL) | np.isin(collection.reasons, (Reason.BESIDE, Reason.UNLISTED))
    collection.assign(was_trained & is_loose, Split.TRAIN, Reason.KEPT)
    for side in (Split.VAL, Split.TEST):
        collection.assign(
            was_held & is_used & (before == side) & (splits != side), side, Reason.KEPT
        )


class _Sides:
    """The side of each row of a run's `tables`, by its name's hash. The earliest counts."""

    def __init__(self, tables: list[Path]):
        hashes, sides = array("q"), array("B")
        # For each table's source: its first and its last name, between which all others sort.
        bounds: dict[tuple[Path, int], tuple[str, str]] = {}
        for table in tables:
            for name, side, source in read_rows(table):
                key = table, source
                sides.append(side)
                hashes.append(hash(name))
                lowest, highest = bounds.get(key, (name, name))
                bounds[key] = min(lowest, name), max(highest, name)
        self._hashes, first = np.unique(np.array(hashes), return_index=True)
        self._sides = np.array(sides)[first]
        self._roots = {
            os.path.join(os.path.commonpath(list(map(os.path.dirname, own))), "")
            for own in bounds.values()
        }

    def of(self, names: Iterator[str] | list[str]) -> NDArray[np.uint8]:
        """Return the `Split` that each of `names` had, or 0."""
        hashes = np.fromiter(map(hash, names), np.int64)
        places = self._hashes.searchsorted(hashes).clip(max=len(self._hashes) - 1)
        return np.where(self._hashes[places] == hashes, self._sides[places], 0).astype(np.uint8)

    def find_moves(self, collections: Sequence[Collection]) -> dict[int, list[tuple[str, str]]]:
        """Return, by a collection's number, the folders in it that hold what an earlier one held.

        Each earlier folder is found again under the prefix at which most rows fit, of a sample.
        """
        moves: dict[int, list[tuple[str, str]]] = {}
        votes: dict[str, Counter[tuple[int, str]]] = {
            root: Counter() for root in sorted(self._roots)
        }
        for number, collection in enumerate(collections):
            stride = max(len(collection.files) // _SAMPLED_ROWS, 1)
            rows = islice(
                zip(_absolute(collection), collection.splits.data, strict=True), 0, None, stride
            )
            cuts = [
                (name, split, at + 1)
                for name, split in rows
                for at, c in enumerate(name)
                if c == "/"
            ]
            for root, own in votes.items():
                sides = self.of([root + name[at:] for name, _, at in cuts])
                for (name, split, at), side in zip(cuts, sides.tolist(), strict=True):
                    if side:  # Namesakes are told apart by their sides, and by not having moved.
                        own[number, name[:at]] += 1 + (side == split) + (name[:at] == root)
        for root, own in votes.items():
            for (number, prefix), _ in own.most_common(1):
                if prefix != root:
                    moves.setdefault(number, []).append((prefix, root))
        return moves


def _absolute(collection: Collection) -> Iterator[str]:
    if is_numbered(collection):  # Only the numbers count, since its location may change.
        source = collection.files.source.partition(":")[0]
        return (f"{source}:#{name.rpartition('#')[2]}" for name in collection.files)
    return (
        name
        if name.startswith("/") and "/." not in name and "//" not in name
        else os.path.abspath(name)
        for name in collection.files
    )


def _digest(collections: Sequence[Collection]) -> str:
    digest = hashlib.sha256(os.getcwdb())
    for collection in collections:
        digest.update(collection.files.digest() + collection.splits.tobytes())
    return digest.hexdigest()[:16]
