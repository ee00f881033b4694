"""Which files train, which validate, and which are left for testing."""

import hashlib
import os
import re
from collections import Counter, defaultdict
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np

from harp_dac.data import decoding
from harp_dac.data.filelist import FileList
from harp_dac.support.errors import UserError

HELD_OUT_SHARE = 0.05
_FEWEST_FOLDERS = 8  # fewer are taken for kinds of sound, not for songs or speakers
_STEMS = {"mixture", "vocals", "drums", "bass", "accompaniment"}
_WORDS = {
    "train": "train|training",
    "val": "val|valid|validation|dev|devel|development",
    "test": "test|testing|eval|evaluation",
}
# As in train-clean-100, dev93, nsynth-valid and FSD50K.eval_audio; not "Test Pressing".
_ROLES = {
    role: re.compile(
        rf"({words})(\d+|set|[-_.]\S*)?|\S+[-_.]({words})([-_.](audio|segments|set|data|\d+))?"
    )
    for role, words in _WORDS.items()
}


def role_of(folder: str) -> str | None:
    name = folder.lower().removesuffix(".tar")
    return next((role for role, pattern in _ROLES.items() if pattern.fullmatch(name)), None)


def split(finder: Any, source: str) -> tuple[FileList, FileList]:
    if finder.as_first_released:
        return _first_split(finder, source)
    train, val = _by_names(finder, source) if os.path.isdir(source) else (None, None)
    if train and val:
        return train, val
    files = train or val or finder.list_source(source)
    group_of = _groups(files)
    train, val = _hold_out(files, group_of)
    how = "by folder" if val[0].startswith(group_of(val[0]) + "/") else "file by file"
    finder.notes.append(f"Validating on {len(val)} of {len(files)} files, held out {how}.")
    return train, val


def without_tests(finder: Any, files: FileList) -> FileList:
    """For a folder that was named as training data."""
    if finder.as_first_released or not os.path.isdir(files.source):
        return files
    roles, folders = _roles(files)
    _note(finder, {"test": folders["test"]})
    return _nonempty(files.where(roles != "test")) if folders["test"] else files


def _by_names(finder: Any, source: str) -> tuple[FileList | None, FileList | None]:
    """A folder called just `train` leaves out every folder without a role."""
    folders: dict[str | None, list[str]] = defaultdict(list)
    for name in sorted(os.listdir(source)):
        if os.path.isdir(path := os.path.join(source, name)):
            folders[role_of(name)].append(path)
    if any(os.path.basename(path).lower() in ("train", "training") for path in folders["train"]):
        _note(finder, folders)
        train, val = (
            finder.list_sources(paths[0] if len(paths) == 1 else source, paths) if paths else None
            for paths in (folders["train"], folders["val"])
        )
        return train, val
    files = finder.list_source(source)
    roles, folders = _roles(files)
    if not (folders["val"] or folders["test"]):
        return files, None
    train, val = files.where((roles != "val") & (roles != "test")), files.where(roles == "val")
    if not len(train):  # as in FSD50K, whose dev set is for training
        folders["train"], folders["val"] = folders["val"], []
        _nonempty(val)
    _note(finder, folders)
    return train, val


def _roles(files: FileList) -> tuple[np.ndarray, dict[Any, list[str]]]:
    """Each file's role, from the first folder below the source that has one; and those folders."""
    folders: dict[Any, list[str]] = defaultdict(list)
    root = os.path.join(files.source, "")

    @cache
    def role(folder: str) -> str:
        if not folder.startswith(root):
            return ""
        if above := role(folder.rpartition("/")[0]):
            return above
        if own := role_of(folder.rpartition("/")[2]):
            folders[own].append(folder)
        return own or ""

    found = np.fromiter((role(name.rpartition("/")[0]) for name in files), "U5", len(files))
    return found, folders


def _note(finder: Any, folders: dict[Any, list[str]]) -> None:
    for role, text in [
        ("train", "Training on {}."),
        ("val", "Validating on {}."),
        ("test", "Left out as test data: {}. To train on such a folder, name it."),
        (None, "Left out, as there is a train folder: {}."),
    ]:
        if paths := folders.get(role):
            more = f" and {len(paths) - 6} more" if len(paths) > 6 else ""
            finder.notes.append(text.format(", ".join(paths[:6]) + more))


def _nonempty(files: FileList) -> FileList:
    if not len(files):
        raise UserError(f"{files.source}: it holds only test folders. To train on one, name it.")
    return files


def _groups(files: FileList) -> Callable[[str], str]:
    """What a file is held out with: the topmost of its folders that is one of many, or that
    holds a song's stems; else its recording alone."""
    counts: Counter[str] = Counter()
    with_stems = set()
    for name in files:
        folder, _, base = name.rpartition("/")
        counts[folder] += 1
        if base.partition(".")[0] in _STEMS:
            with_stems.add(folder)
    within: Counter[str] = Counter()
    for folder, count in counts.items():
        while folder:
            within[folder] += count
            folder = folder.rpartition("/")[0]
    siblings = Counter(folder.rpartition("/")[0] for folder in within)

    @cache
    def group(folder: str) -> str:
        parent = folder.rpartition("/")[0]
        if above := parent and group(parent):
            return above
        is_one_of_many = siblings[parent] >= _FEWEST_FOLDERS and within[folder] <= len(files) / 4
        return folder if is_one_of_many or (folder in with_stems and len(with_stems) > 1) else ""

    is_one = decoding.recording_of(files[0]) == decoding.recording_of(files[-1])
    return lambda name: (
        group(name.rpartition("/")[0]) or (name if is_one else decoding.recording_of(name))
    )


def _hold_out(files: FileList, group_of: Callable[[str], str]) -> tuple[FileList, FileList]:
    """Split by a hash of each group's relative name, which survives moves and additions."""
    root = files.source if os.path.isdir(files.source) else os.path.dirname(files.source)
    prefix = os.path.join(root, "")

    def rank(name: str) -> float:
        digest = hashlib.sha256(os.fsencode(group_of(name).removeprefix(prefix))).digest()
        return int.from_bytes(digest[:8], "big") / 2**64

    ranks = np.fromiter(map(rank, files), float, len(files))
    held = ranks < HELD_OUT_SHARE
    # In a small collection the share may hold no readable file, or every file.
    order = np.argsort(ranks)
    readable = next(
        (i for i in order[:1000] if not decoding.probe(files[int(i)], files.open)), order[0]
    )
    held |= ranks == ranks[readable]
    if held.all():
        held &= ranks != ranks[order[-1]]
    if not held.any():
        raise UserError(f"{files.source}: one file cannot serve both training and validation")
    return files.where(~held), files.where(held)


def _first_split(finder: Any, source: str) -> tuple[FileList, FileList]:
    """It knows only `train/` and `val/`, and holds out single files."""
    train, val = (os.path.join(source, name) for name in ("train", "val"))
    files = finder.list_source(train if os.path.isdir(train) else source)
    if not os.path.isdir(val):
        return _hold_out(files, str)
    rest = files.where(np.array([not name.startswith(val + os.sep) for name in files]))
    if not len(rest):
        raise UserError(f"{source}: no audio files outside val/")
    return rest, finder.list_source(val)
