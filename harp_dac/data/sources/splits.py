"""Decide which files are for training, for validation, and left out for testing.

A folder's *role* is "train", "val" or "test", and is told from its name. Where no folder is for
validation, a fraction of the files is held out instead.
"""

import hashlib
import os
import re
from collections import Counter, defaultdict
from collections.abc import Callable
from functools import cache
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from harp_dac.data.audio import decoding
from harp_dac.data.sources.filelist import FileList
from harp_dac.support.errors import UserError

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

_ROLE_WORDS = {
    "train": "train|training",
    "val": "val|valid|validation|dev|devel|development",
    "test": "test|testing|eval|evaluation",
}
# The word may come first, as in train-clean-100 and dev93, or last, as in nsynth-valid and
# FSD50K.eval_audio. An album called "Test Pressing" does not match.
_ROLE_PATTERNS = {
    role: re.compile(
        rf"({words})(\d+|set|[-_.]\S*)?|\S+[-_.]({words})([-_.](audio|segments|set|data|\d+))?"
    )
    for role, words in _ROLE_WORDS.items()
}
_NOTES = {
    "train": "Training on {}.",
    "val": "Validating on {}.",
    "test": "Left out as test data: {}. To train on such a folder, name it.",
    None: "Left out, as there is a train folder: {}.",
}

_FoldersByRole = dict[str | None, list[str]]


def role_of(folder: str) -> str | None:
    """Return "train", "val" or "test" for the name of a `folder` or shard, or None for others."""
    name = folder.lower().removesuffix(".tar")
    for role, pattern in _ROLE_PATTERNS.items():
        if pattern.fullmatch(name):
            return role
    return None


def split(finder: "Finder", source: str) -> tuple[FileList, FileList]:
    """Return the training and the validation files of `source`, and leave out its test folders.

    Neither list is empty. `source` is a folder, or anything else that `finder` can list. The
    finder's `notes` receive what was chosen.

    Raises:
        UserError: If the source holds only test folders, or too few files to divide.
    """
    return finder.rules.split(finder, source)


def without_tests(finder: "Finder", files: FileList) -> FileList:
    """Leave the test folders out of a folder that was named as training data.

    `finder.notes` receives what was left out. If the source of `files` is not a folder, they are
    returned unchanged.

    Raises:
        UserError: If no file remains.
    """
    if not finder.rules.leaves_out_test_folders or not os.path.isdir(files.source):
        return files
    roles, folders = _roles_of_files(files)
    if not folders["test"]:
        return files
    _add_notes(finder, {"test": folders["test"]})
    remaining = files.where(roles != "test")
    _require_files(remaining)
    return remaining


def split_by_train_and_val(finder: "Finder", source: str) -> tuple[FileList, FileList]:
    """Return the training and validation files of `source` by the first release's rules.

    They know only the folders `train` and `val`. Without `val`, individual files are held out.
    """
    train_folder = os.path.join(source, "train")
    val_folder = os.path.join(source, "val")
    files = finder.list_source(train_folder if os.path.isdir(train_folder) else source)
    if not os.path.isdir(val_folder):
        return _hold_out(files, unit_of=lambda name: name)
    train = files.where(np.array([not name.startswith(val_folder + os.sep) for name in files]))
    if len(train) == 0:
        raise UserError(f"{source}: no audio files outside val/")
    return train, finder.list_source(val_folder)


def split_by_names_or_hash(finder: "Finder", source: str) -> tuple[FileList, FileList]:
    """Divide `source` by its folders' names, or else hold out a fraction that a hash chooses."""
    if os.path.isdir(source):
        train, val = _split_by_names(finder, source)
        if train and val:
            return train, val
        # If there is only a validation set, it is for training: FSD50K calls that its dev set.
        files = train or val or finder.list_source(source)
    else:
        files = finder.list_source(source)
    unit_of = _hold_out_units(files)
    train, val = _hold_out(files, unit_of)
    is_by_folder = val[0].startswith(unit_of(val[0]) + "/")
    how = "by folder" if is_by_folder else "file by file"
    finder.notes.append(f"Validating on {len(val)} of {len(files)} files, held out {how}.")
    return train, val


def _split_by_names(finder: "Finder", source: str) -> tuple[FileList | None, FileList | None]:
    """Return the files that folder names mark for training and for validation, if any."""
    top_folders: _FoldersByRole = defaultdict(list)
    for name in sorted(os.listdir(source)):
        path = os.path.join(source, name)
        if os.path.isdir(path):
            top_folders[role_of(name)].append(path)

    # Beside a folder that is called exactly `train`, folders without a role are left out.
    training_names = [os.path.basename(path).lower() for path in top_folders["train"]]
    if "train" in training_names or "training" in training_names:
        _add_notes(finder, top_folders)
        return (
            _list_folders(finder, source, top_folders["train"]),
            _list_folders(finder, source, top_folders["val"]),
        )

    files = finder.list_source(source)
    roles, folders = _roles_of_files(files)
    if not (folders["val"] or folders["test"]):
        return files, None
    train = files.where((roles != "val") & (roles != "test"))
    val = files.where(roles == "val")
    if len(train) == 0:  # The caller will train on the validation folders, so the notes say so.
        _require_files(val)
        folders["train"] = folders.pop("val")
    _add_notes(finder, folders)
    return train, val


def _list_folders(finder: "Finder", parent: str, folders: list[str]) -> FileList | None:
    if not folders:
        return None
    title = folders[0] if len(folders) == 1 else parent
    return finder.list_sources(title, folders)


def _roles_of_files(files: FileList) -> tuple[NDArray[np.str_], _FoldersByRole]:
    """Return "train", "val", "test" or "" for each file, and the folders that gave each such role.

    A file has the role of the topmost folder below the source whose name shows one.
    """
    folders: _FoldersByRole = defaultdict(list)
    root = os.path.join(files.source, "")

    @cache
    def role_within(folder: str) -> str:
        if not folder.startswith(root):
            return ""
        parent, _, name = folder.rpartition("/")
        inherited = role_within(parent)
        if inherited:
            return inherited
        role = role_of(name)
        if role is None:
            return ""
        folders[role].append(folder)
        return role

    roles = np.fromiter((role_within(_parent(name)) for name in files), "U5", len(files))
    return roles, folders


def _add_notes(finder: "Finder", folders: _FoldersByRole) -> None:
    for role, template in _NOTES.items():
        paths = folders.get(role)
        if not paths:
            continue
        named = ", ".join(paths[:_MAX_FOLDERS_IN_NOTE])
        if len(paths) > _MAX_FOLDERS_IN_NOTE:
            named += f" and {len(paths) - _MAX_FOLDERS_IN_NOTE} more"
        finder.notes.append(template.format(named))


def _require_files(files: FileList) -> None:
    if len(files) == 0:
        raise UserError(f"{files.source}: it holds only test folders. To train on one, name it.")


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
        raise UserError(f"{files.source}: one file cannot serve both training and validation")
    return files.where(~held), files.where(held)


def _first_readable(files: FileList, order: NDArray[np.intp]) -> int:
    """Return the first index in `order` whose file can be read, or else the very first."""
    for index in order[:_MAX_PROBED_FILES].tolist():
        if not decoding.probe(files[index], files.open):
            return index
    return int(order[0])


def _parent(path: str) -> str:
    return path.rpartition("/")[0]
