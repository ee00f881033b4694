"""`Collection`: a source's rows, with the split of each and the reason for it."""

import os
import sys
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from enum import IntEnum

import numpy as np
from numpy.typing import NDArray

from harp_dac.data.sources.filelist import FileList
from harp_dac.data.sources.readers.roles import Split
from harp_dac.data.sources.readers.rows import Reading
from harp_dac.support.outputs import Skipped
from harp_dac.support.text import printable

Mask = NDArray[np.bool_]
_NAMED_PLACES = 6


class Reason(IntEnum):
    """Why a row is in its split."""

    REST = 0
    USER = 1
    COLUMN = 2
    LIST = 3
    NAME = 4
    HASH = 5
    UNLISTED = 6
    BESIDE = 7
    OVERLAP = 8
    KEPT = 9


_REASONS = {
    Reason.REST: "as nothing keeps them apart",
    Reason.USER: "by the config",
    Reason.COLUMN: "by the column",
    Reason.LIST: "by the list",
    Reason.NAME: "by the name of",
    Reason.HASH: "held out",
    Reason.UNLISTED: "as they are missing from",
    Reason.BESIDE: "as they lie beside",
    Reason.OVERLAP: "as their audio is also for validation or testing",
    Reason.KEPT: "by the run's table",
}
_USES = {
    Split.TRAIN: "For training",
    Split.VAL: "For validation",
    Split.TEST: "For testing, and not trained on",
    Split.OTHER: "In no split, and not trained on",
}


@dataclass
class Collection:
    """All that a source holds.

    Attributes:
        files: The rows, in order of name.
        reading: The settings with which they were read, and what that came across.
        root: The folder that the user named, or that holds the list or begins the pattern.
        is_folder: Whether the source is that folder.
        own_role: The split that the source's own name stands for, which the user has thus chosen.
        splits: Each row's `Split` [rows].
        reasons: Each row's `Reason` [rows].
        places: Some of the folders, lists or columns behind each split and reason.
        left_out: What may hold audio and was passed over, with one entry for each cause.
        doubts: Why a training set cannot safely be taken from it, each with a remedy.
        ranks: For the rows that a hash has divided, their hash from 0 to 1 [rows], or else NaN.
    """

    files: FileList
    reading: Reading
    root: str
    is_folder: bool
    own_role: Split
    splits: NDArray[np.uint8]
    reasons: NDArray[np.uint8]
    places: dict[tuple[int, int], list[str]] = field(default_factory=lambda: defaultdict(list))
    left_out: list[Skipped] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)
    ranks: NDArray[np.float64] | None = None

    @property
    def remarks(self) -> list[str]:
        """Sentences that say what was left out or not read."""
        return [*(f"{entry.path}: {entry.cause}." for entry in self.left_out), *self.reading.notes]

    def print_remarks(self) -> None:
        for remark in self.remarks:
            print(printable(remark), file=sys.stderr)

    def has(self, split: Split) -> bool:
        return bool((self.splits == split).any())

    def part(self, split: Split) -> FileList:
        return self.files.where(self.splits == split)

    def assign(self, rows: Mask | int, split: int, reason: Reason, place: str = "") -> None:
        self.splits[rows] = split
        self.reasons[rows] = reason
        self.add_place(split, reason, place)

    def add_place(self, split: int, reason: Reason, place: str) -> None:
        places = self.places[split, reason]
        if place and len(places) <= _NAMED_PLACES and place not in places:
            places.append(place)

    def describe(self, *splits: Split) -> Iterator[str]:
        """Yield a sentence on the rows of each of `splits`, by default of all, and why they are."""
        for split in splits or _USES:
            counts = np.bincount(self.reasons[self.splits == split])
            parts = []
            for reason in map(Reason, np.flatnonzero(counts).tolist()):
                places = some_of(self.places[split, reason])
                parts.append(f"{counts[reason]} {_REASONS[reason]} {places}".strip())
            if parts:
                share = f"{counts.sum()} of {len(self.files)} rows of {self.files.source}"
                yield f"{_USES[split]}: {share} ({'; '.join(parts)})."


def some_of(places: list[str]) -> str:
    return ", ".join(places[:_NAMED_PLACES]) + (" and more" if len(places) > _NAMED_PLACES else "")


def common_folder(files: FileList) -> str:
    """Return the deepest folder that holds all `files`, as an absolute path with a final slash."""
    first, last = files[0], files[-1]
    # What the first and the last name begin with, all do, unless they are spelt in several ways.
    is_plain = first.startswith("/") == last.startswith("/") and not first.startswith(".")
    folders = {os.path.dirname(name) for name in ((first, last) if is_plain else files)}
    return os.path.join(os.path.commonpath(list(map(os.path.abspath, folders))), "")
