"""Decide which rows are trained, validated and evaluated on.

What the user names comes first, then what the collection states, and then the words in its names.
`listing` has recorded those two. Last comes the hash, which this module applies.
"""

import hashlib
import os
from array import array
from collections import Counter
from collections.abc import Callable, Sequence
from functools import lru_cache
from itertools import compress

import numpy as np
from numpy.typing import NDArray

from harp_dac.data.audio.decoding import probe, recording_of
from harp_dac.data.sources.collection import Collection, Mask, Reason, common_folder
from harp_dac.data.sources.filelist import FileList
from harp_dac.data.sources.overlap import AudioSet
from harp_dac.data.sources.readers.roles import Split
from harp_dac.data.sources.stated import training_folders
from harp_dac.support.errors import UserError

HELD_OUT_SHARE = 0.05
"""The fraction of the data that is held out if nothing is named for validation."""

# This many folders side by side are taken for songs or speakers. Fewer are taken for kinds of
# sound, which must not be held out whole.
_MIN_SIBLING_FOLDERS = 8
_STEM_NAMES = ("mixture.", "vocals.", "drums.", "bass.", "accompaniment.")
_MAX_PROBED_FILES = 1000


class TooFewFiles(UserError):
    """A source cannot be divided into training and validation files."""


class NoTrainingRows(UserError):
    """A source keeps all its rows from training."""


def divide(collection: Collection) -> None:
    """Give a collection both a training and a validation set.

    Raises:
        UserError: If it has doubts, or has no rows to train on, or too few to divide.
    """
    take_for_training(collection)
    if not collection.has(Split.VAL):
        _hold_out(collection)


def take_for_training(collection: Collection) -> None:
    """Train on whatever a collection does not keep apart."""
    for doubt in collection.doubts:
        raise UserError(doubt)
    collection.assign(collection.splits == Split.UNSTATED, Split.TRAIN, Reason.REST)
    if not collection.has(Split.TRAIN):  # FSD50K calls its training set dev.
        for reason in (Reason.NAME, Reason.LIST):
            is_dev = (collection.splits == Split.VAL) & (collection.reasons == reason)
            collection.splits[is_dev] = Split.TRAIN
            collection.places[Split.TRAIN, reason] = collection.places[Split.VAL, reason]
    _require_training(collection)


def take_for_validation(collection: Collection) -> None:
    """Validate on a collection's own validation set, or else on what trains least elsewhere."""
    preferred = Split.VAL, Split.UNSTATED, Split.TEST, Split.TRAIN, Split.OTHER
    split = next(filter(collection.has, preferred))
    is_taken = collection.splits == split
    if split != Split.VAL:
        collection.assign(is_taken, Split.VAL, Reason.USER)
    collection.splits[~is_taken] = Split.UNSTATED


def keep_apart(collections: Sequence[Collection], validating: Sequence[Collection]) -> None:
    """Stop training on audio that is held out in its own collection, or in one of `validating`."""
    links = {name: real for own in collections for name, real in own.reading.links.items()}
    for collection in collections:
        if collection.has(Split.TRAIN):
            _keep_apart(collection, [own for own in validating if own is not collection], links)
            _require_training(collection)


def _keep_apart(collection: Collection, others: list[Collection], links: dict[str, str]) -> None:
    # Where only the hash has held rows out, no folder is looked up: there may be millions.
    is_stated = others or (collection.reasons[collection.splits >= Split.VAL] != Reason.HASH).any()
    held = AudioSet(links, os.path.realpath if is_stated or links else os.path.abspath)
    for own in [collection, *others]:
        is_held = own.splits >= Split.VAL if own is collection else own.splits == Split.VAL
        for name in compress(own.files, is_held.tobytes()):
            held.add(name)
    is_shared = collection.splits == Split.TRAIN
    training = compress(collection.files, is_shared.tobytes())
    is_shared[is_shared] = np.fromiter(map(held.__contains__, training), bool)
    collection.assign(is_shared, Split.OTHER, Reason.OVERLAP)


def choose_rows(collection: Collection, split: str | None) -> tuple[Mask, str | None]:
    """Return the rows to evaluate on, and a sentence about them unless they are simply all.

    `split` is "train", "val", "test" or "all". By default it is the first that the collection has
    of test and val, or else all.
    """
    if split is None:
        split = next((str(own) for own in (Split.TEST, Split.VAL) if collection.has(own)), None)
    if split in (None, "all"):
        return np.ones(len(collection.files), bool), None
    wanted = Split[split.upper()]
    if wanted == collection.own_role and not collection.splits.any():
        return np.ones(len(collection.files), bool), None
    if wanted == Split.TRAIN or (wanted == Split.VAL and not collection.has(wanted)):
        divide(collection)
        keep_apart([collection], [])
    if not collection.has(wanted):
        raise UserError(f"--split {split}: {collection.files.source} has no such rows")
    rows = next(collection.describe(wanted))
    sentence = f"Using the {split} split; --split chooses another, or all. {rows}"
    return collection.splits == wanted, sentence


def stated_splits(collection: Collection) -> NDArray[np.uint8]:
    """Return each row's split as far as the source states or names any, without the hash."""
    rest = Split.TRAIN if collection.splits.any() else collection.own_role
    collection.assign(collection.splits == Split.UNSTATED, rest, Reason.REST)
    if collection.has(Split.TRAIN) and collection.splits.max() >= Split.VAL:
        _keep_apart(collection, [], collection.reading.links)
    return collection.splits


def _require_training(collection: Collection) -> None:
    if not collection.has(Split.TRAIN):
        raise NoTrainingRows(
            f"{collection.files.source}: nothing in it is for training. "
            f"{' '.join(collection.describe())} To train on a test folder or list, name it."
        )


def _hold_out(collection: Collection) -> None:
    """Hold out about 5% of the training rows, by a hash of their speaker or their name."""
    is_training = collection.splits == Split.TRAIN
    files = collection.files.where(is_training)
    relative = _relative_names(collection, files)
    speakers = Counter(filter(None, files.label_values("speaker")))
    lengths = _unit_lengths(files)
    # The segments of a single recording have to be divided, as there is nothing else.
    is_single_recording = recording_of(files[0]) == recording_of(files[-1])

    def rank(unit: str) -> float:
        """Map a unit, which is held out whole, to a number that is uniform from 0 to 1."""
        return int.from_bytes(hashlib.sha256(os.fsencode(unit)).digest()[:8], "big") / 2**64

    @lru_cache(1)
    def rank_of_name(name: str) -> float:
        return rank(relative(name))

    # The main speaker is needed for training.
    by_speaker = {
        speaker: 1 if 2 * count > len(files) else rank(f"speaker {speaker!a}")
        for speaker, count in speakers.items()
        if len(speakers) > 1
    }
    rows = zip(files, files.label_values("speaker"), lengths.data, strict=True)
    ranks = np.fromiter(
        (
            by_speaker.get(speaker)
            or rank_of_name(name[:length] or (name if is_single_recording else recording_of(name)))
            for name, speaker, length in rows
        ),
        float,
    )
    held = ranks < HELD_OUT_SHARE
    # In a small collection, that may hold out no readable file, or every file. So the first
    # readable unit is always held out, and the last unit never is if nothing else would train.
    held |= ranks == ranks[_first_readable(files, ranks)]
    if held.all():
        held &= ranks != ranks.max()
    if not held.any():
        raise TooFewFiles(f"{files.source}: one file cannot serve both training and validation")
    collection.ranks = np.full(len(is_training), np.nan)
    collection.ranks[is_training] = ranks
    is_training[is_training] = held
    how = (
        "by speaker"
        if len(speakers) > 1
        else "by folder"
        if lengths[held].any()
        else "file by file"
    )
    collection.assign(is_training, Split.VAL, Reason.HASH, how)


def _relative_names(collection: Collection, files: FileList) -> Callable[[str], str]:
    """Return a function that makes a name independent of where the collection lies."""
    folders = training_folders(collection)
    prefix = os.path.join(folders[0] if len(folders) == 1 else collection.root, "")
    if all(
        n.startswith(prefix) and not n.startswith(("/", ".."), len(prefix))
        for n in (files[0], files[-1])
    ):
        return lambda name: name.removeprefix(prefix)
    root, common = os.path.join(os.path.abspath(collection.root), ""), common_folder(files)
    top = root if common.startswith(root) else common
    return lambda name: (name if name.startswith(top) else os.path.abspath(name)).removeprefix(top)


def _unit_lengths(files: FileList) -> NDArray[np.int32]:
    """Return for each row the length of the folder's path with which it is held out, or else 0.

    Related files must stay on one side, or validation would hear what was trained on. That folder
    is the topmost that is one of many, as a speaker's is, or that holds a song's stems.
    """
    # For each folder: its first row, the row after its last, its path's length, and its parent.
    starts, ends, lengths, parents = (array("i", [0]) for _ in range(4))
    stem_folders = set()
    open_folders = [("", 0)]  # Each is a path with its final slash, and the folder's number.
    for row, name in enumerate(files):
        while not name.startswith(open_folders[-1][0]):
            ends[open_folders.pop()[1]] = row
        while (slash := name.find("/", len(open_folders[-1][0]))) >= 0:
            parents.append(open_folders[-1][1])
            open_folders.append((name[: slash + 1], len(starts)))
            starts.append(row)
            ends.append(len(files))
            lengths.append(slash)
        if name.startswith(_STEM_NAMES, len(open_folders[-1][0])):
            stem_folders.add(open_folders[-1][1])

    first, last, length, parent = map(np.array, (starts, ends, lengths, parents))
    siblings = np.bincount(parent[1:], minlength=1)[parent]
    is_unit = (siblings >= _MIN_SIBLING_FOLDERS) & (last - first <= len(files) / 4)
    is_unit[list(stem_folders)] |= len(stem_folders) > 1
    is_unit[0] = False
    units = np.flatnonzero(is_unit)
    # Folders are numbered from the top down, so one that begins within an earlier unit lies in it.
    units = units[first[units] >= np.maximum.accumulate(np.append(0, last[units]))[:-1]]
    steps = np.zeros(len(files) + 1, np.int32)
    steps[first[units]] += length[units]
    steps[last[units]] -= length[units]
    return steps.cumsum(dtype=np.int32)[:-1]


def _first_readable(files: FileList, ranks: NDArray[np.float64]) -> int:
    """Return the row of the lowest rank whose file can be read, or else that of the very lowest."""
    lowest = np.argpartition(ranks, min(_MAX_PROBED_FILES, len(ranks)) - 1)[:_MAX_PROBED_FILES]
    order = lowest[np.argsort(ranks[lowest])].tolist()
    return next((row for row in order if not probe(files[row], files.open)), order[0])
