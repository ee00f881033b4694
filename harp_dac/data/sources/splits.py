"""Decide which files are for training, for validation, and left out for testing.

`roles` tells what a collection's names say. Where nothing is named for validation, a fraction of
the files is held out instead.
"""

import glob
import hashlib
import os
import re
import shlex
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache
from itertools import groupby, islice
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from harp_dac.data.audio import decoding
from harp_dac.data.sources.filelist import FileList
from harp_dac.data.sources.roles import Places, is_table, lists_by_role, role_of, roles_of_files
from harp_dac.support.errors import UserError
from harp_dac.support.text import size_text

if TYPE_CHECKING:
    from harp_dac.data.sources.listing import Finder

HELD_OUT_SHARE = 0.05
"""The fraction of the data that is held out if no folder is named for validation."""

# This many folders side by side are taken for songs or speakers. Fewer are taken for kinds of
# sound, which must not be held out whole.
_MIN_SIBLING_FOLDERS = 8
_STEM_NAMES = {"mixture", "vocals", "drums", "bass", "accompaniment"}
_MAX_PROBED_FILES = 1000
_MAX_FOLDERS_IN_NOTE = 6
_MEASURED_FILES = 1000
_CONTAINER = re.compile(r".*\.(tar|parquet|pq)(?=/)", re.DOTALL)
_NOTES = {
    "train": "Training on {}.",
    "val": "Validating on {}.",
    "test": "Left out as test data: {}. To train on it, name it.",
    "other": "Left out, as the training set does not hold it: {}.",
}


class TooFewFiles(UserError):
    """A source cannot be divided into training and validation files."""


@dataclass
class _Parts:
    """What the names in a folder say about its audio.

    Attributes:
        files: The files of each role that has any. Those without a role are in "train".
        places: The folders, tables or lists that gave each role.
        is_guess: Whether "other" is only what lies beside something called train.
    """

    files: dict[str, FileList]
    places: Places
    is_guess: bool = True


def split(finder: "Finder", source: str) -> tuple[FileList, FileList]:
    """Return the training and the validation files of `source`, and leave out its test folders.

    Neither list is empty. `source` is a folder, or anything else that `finder` can list. The
    finder's `notes` receive what was chosen.

    Raises:
        UserError: If the source holds only test folders or too few files to divide, or if most of
            its audio lies beside a folder that is called train.
    """
    name, _, location = source.partition(":")
    if name in ("common_voice", "lhotse", "parquet") and os.path.isdir(location):
        source = location
    return _split_by_names_or_hash(finder, source)


def without_tests(finder: "Finder", files: FileList) -> FileList:
    """Leave the test folders out of a folder that was named as training data.

    `finder.notes` receives what was left out. If the source of `files` is not a folder, they are
    returned unchanged.

    Raises:
        UserError: If no file remains.
    """
    if not os.path.isdir(files.source):
        return files
    roles, places = roles_of_files(files)
    stated = _stated_parts(finder, files, roles, places)
    if stated and "train" in stated.files:
        _report(finder, stated, files.source, ["train", "test", "other"])
        return stated.files["train"]
    if not places["test"]:
        return files
    _report(finder, _Parts({"test": files.where(roles == "test")}, places), files.source, ["test"])
    remaining = files.where(roles != "test")
    if len(remaining) == 0:
        raise _only_tests(files.source)
    return remaining


def validation_part(finder: "Finder", files: FileList) -> FileList:
    """Return the validation set that a folder's tables or lists state, or else all its `files`."""
    if not os.path.isdir(files.source):
        return files
    stated = _stated_parts(finder, files, *roles_of_files(files))
    if not (stated and "val" in stated.files):
        return files
    _report(finder, stated, files.source, ["val"])
    return stated.files["val"]


def readable_lists(finder: "Finder", folder: str) -> Places:
    """Return the lists in `folder` that are named for a split, and that name existing audio."""

    def names_audio(path: str) -> bool:
        files = finder.try_listing(path, [path]) or ()
        return any(os.path.exists(decoding.file_of(name)) for name in islice(files, 100))

    named = lists_by_role(folder) if finder.wants_audio else {}
    readable = {role: list(filter(names_audio, paths)) for role, paths in named.items()}
    return {role: paths for role, paths in readable.items() if paths}


def _split_by_names_or_hash(finder: "Finder", source: str) -> tuple[FileList, FileList]:
    """Divide `source` by its folders' names, or else hold out a fraction that a hash chooses."""
    if os.path.isdir(source):
        train, val = _split_by_names(finder, source)
        if val:
            return train, val
        files = train
    else:
        files = finder.list_source(source)
    unit_of = _hold_out_units(files)
    train, val = _hold_out(files, unit_of)
    is_by_folder = val[0].startswith(unit_of(val[0]) + "/")
    how = "by folder" if is_by_folder else "file by file"
    finder.notes.append(f"Validating on {len(val)} of {len(files)} files, held out {how}.")
    return train, val


def _split_by_names(finder: "Finder", source: str) -> tuple[FileList, FileList | None]:
    """Return the files that names mark for training, and those for validation if any are."""
    parts = _parts_beside_train(finder, source)
    if parts is None:
        files = finder.list_source(source)
        roles, places = roles_of_files(files)
        parts = _stated_parts(finder, files, roles, places)
        if parts is None and not (places["val"] or places["test"]):
            return files, None
        parts = parts or _parts_by_role(files, roles, places)
    # If there is only a validation set, it is for training: FSD50K calls that its dev set.
    if "train" not in parts.files:
        if "val" not in parts.files:
            raise _only_tests(source)
        parts.files["train"] = parts.files.pop("val")
        parts.places["train"] = parts.places.pop("val")
    _report(finder, parts, source, list(_NOTES))
    return parts.files["train"], parts.files.get("val")


def _parts_beside_train(finder: "Finder", source: str) -> _Parts | None:
    """Divide a folder that has one called exactly `train`, beside which nothing else trains."""
    places: Places = defaultdict(list)
    unread = []
    for name in sorted(os.listdir(source)):
        path = os.path.join(source, name)
        if os.path.isdir(path):
            places[role_of(name) or "other"].append(path)
        elif finder.is_wanted(name) or finder.is_table(name) or name.endswith(".tar"):
            places["other"].append(path)
        else:
            unread.append(path)
    if not {"train", "training"} & {os.path.basename(path).lower() for path in places["train"]}:
        return None
    beside = places.pop("other", [])
    for path in beside:
        if finder.try_listing(path, [path]):
            places["other"].append(path)
        else:
            unread += glob.glob(os.path.join(glob.escape(path), "*"))
    for path in unread:
        finder.pass_over(path)
    return _parts_at(finder, source, places)


def _stated_parts(
    finder: "Finder", files: FileList, roles: NDArray[np.str_], places: Places
) -> _Parts | None:
    """Return the parts of a folder's `files` if its tables or lists state them, or else None."""
    tables = [
        place for role in ("train", "val", "test") for place in places[role] if is_table(place)
    ]
    if tables:
        parts = _parts_by_role(files, roles, places)
        parts.is_guess = any(map(is_table, places["other"]))
        return parts
    lists = {} if any(places.values()) else readable_lists(finder, files.source)
    if "train" not in lists:
        return None
    parts = _parts_at(finder, files.source, lists)

    def recording(name: str) -> str:
        return os.path.abspath(decoding.recording_of(name))

    listed = {recording(name) for part in parts.files.values() for name in part}
    if unlisted := files.where(np.array([recording(name) not in listed for name in files])):
        parts.files["other"] = unlisted
        parts.places["other"] = [f"the other audio of {files.source}"]
    return parts


def _parts_by_role(files: FileList, roles: NDArray[np.str_], places: Places) -> _Parts:
    masks = {role: roles == role for role in _NOTES}
    masks["train"] |= roles == ""
    return _Parts({role: files.where(mask) for role, mask in masks.items() if mask.any()}, places)


def _parts_at(finder: "Finder", parent: str, places: Places) -> _Parts:
    """List the `places` of each role. Only those that will be used may fail, or are reported on."""
    parts = _Parts({}, places)
    for role, paths in places.items():
        listing = finder.list_sources if role in ("train", "val") else finder.try_listing
        if paths and (files := listing(paths[0] if len(paths) == 1 else parent, paths)):
            parts.files[role] = files
    return parts


def _report(finder: "Finder", parts: _Parts, source: str, roles: list[str]) -> None:
    """Add a note on each of `roles`, and refuse if a guess would leave out most of the audio."""
    size_of = cache(lambda role: _stored_bytes(parts.files[role]))
    for role in roles:
        if not (parts.places.get(role) and role in parts.files):
            continue
        named = _some_of(parts.places[role])
        if role in ("test", "other"):
            named += f" ({len(parts.files[role])} files, {size_text(size_of(role))})"
        note = _NOTES[role].format(named)
        if role == "other" and parts.is_guess:
            pattern = shlex.quote(os.path.join(glob.escape(source), "**"))
            remedy = f"To train on all the audio, give the pattern {pattern}."
            note += f" {remedy}"
            if 2 * size_of(role) > sum(map(size_of, parts.files)) and not finder.is_resuming:
                raise UserError(
                    f"{source}: most of its audio would be left out, because only "
                    f"{_some_of(parts.places['train'])} is named for training. The rest is "
                    f"{named}. {remedy} To train on a part of it, name that part."
                )
        finder.notes.append(note)


def _some_of(places: list[str]) -> str:
    more = len(places) - _MAX_FOLDERS_IN_NOTE
    return ", ".join(places[:_MAX_FOLDERS_IN_NOTE]) + (f" and {more} more" if more > 0 else "")


def _stored_bytes(files: FileList) -> float:
    """Estimate the size of the files on disk that hold `files`, from a sample of them."""

    def on_disk() -> Iterator[str]:
        names = (m[0] if (m := _CONTAINER.match(n)) else decoding.recording_of(n) for n in files)
        return (name for name, _ in groupby(names))

    count = sum(1 for _ in on_disk())
    sample = list(islice(on_disk(), 0, None, max(count // _MEASURED_FILES, 1)))
    return (
        sum(os.path.getsize(p) for p in sample if os.path.isfile(p)) * count / max(len(sample), 1)
    )


def _only_tests(source: str) -> UserError:
    return UserError(f"{source}: it holds only test folders. To train on one, name it.")


def _hold_out_units(files: FileList) -> Callable[[str], str]:
    """Return a function that gives a file's *unit*: the name of what is held out along with it.

    Related files must stay on one side, or validation would hear what was trained on. The unit is
    the file's topmost folder that is one of many, as a speaker's is, or that holds a song's stems.
    Without such a folder, it is the file's recording, which keeps its segments together.
    """
    files_directly_in: Counter[str] = Counter()
    stem_folders = set()
    for name in files:
        folder, _, base = name.rpartition("/")
        files_directly_in[folder] += 1
        if base.partition(".")[0] in _STEM_NAMES:
            stem_folders.add(folder)
    files_below: Counter[str] = Counter()
    for folder, count in files_directly_in.items():
        while folder:
            files_below[folder] += count
            folder = _parent(folder)
    subfolders_in = Counter(_parent(folder) for folder in files_below)

    @cache
    def unit_folder(folder: str) -> str | None:
        parent = _parent(folder)
        above = unit_folder(parent) if parent else None
        if above:
            return above
        is_small = files_below[folder] <= len(files) / 4
        is_one_of_many = subfolders_in[parent] >= _MIN_SIBLING_FOLDERS and is_small
        is_one_of_several_songs = folder in stem_folders and len(stem_folders) > 1
        return folder if is_one_of_many or is_one_of_several_songs else None

    # The segments of a single recording have to be divided, as there is nothing else.
    is_single_recording = decoding.recording_of(files[0]) == decoding.recording_of(files[-1])

    def unit_of(name: str) -> str:
        folder = unit_folder(_parent(name))
        if folder:
            return folder
        return name if is_single_recording else decoding.recording_of(name)

    return unit_of


def _hold_out(files: FileList, unit_of: Callable[[str], str]) -> tuple[FileList, FileList]:
    """Hold out about 5% of `files` for validation, and return the training and the held-out files.

    Files to which `unit_of` gives the same name stay together. A hash of that name, relative to the
    source, decides. So a file stays on its side when the collection is moved or extended.
    """
    root = files.source if os.path.isdir(files.source) else os.path.dirname(files.source)
    prefix = os.path.join(root, "")

    def rank(name: str) -> float:
        """Map a file's unit to a number that is uniform between 0 and 1."""
        digest = hashlib.sha256(os.fsencode(unit_of(name).removeprefix(prefix))).digest()
        return int.from_bytes(digest[:8], "big") / 2**64

    ranks = np.fromiter(map(rank, files), float, len(files))
    held = ranks < HELD_OUT_SHARE
    # In a small collection, that may hold out no readable file, or every file. So the first
    # readable unit is always held out, and the last unit never is if nothing else would train.
    order = np.argsort(ranks)
    held |= ranks == ranks[_first_readable(files, order)]
    if held.all():
        held &= ranks != ranks[order[-1]]
    if not held.any():
        raise TooFewFiles(f"{files.source}: one file cannot serve both training and validation")
    return files.where(~held), files.where(held)


def _first_readable(files: FileList, order: NDArray[np.intp]) -> int:
    """Return the first index in `order` whose file can be read, or else the very first."""
    for index in order[:_MAX_PROBED_FILES].tolist():
        if not decoding.probe(files[index], files.open):
            return index
    return int(order[0])


def _parent(path: str) -> str:
    return path.rpartition("/")[0]
