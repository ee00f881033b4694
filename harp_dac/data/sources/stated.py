"""Find what a collection says of its splits beyond its rows: in lists nearby, and in names."""

import glob
import os
import re
import shlex
from bisect import bisect_left
from collections import defaultdict
from contextlib import suppress
from dataclasses import replace
from functools import lru_cache

import numpy as np

from harp_dac.data.audio.decoding import AUDIO_EXTENSIONS, extension, open_audio, recording_of
from harp_dac.data.sources import folders
from harp_dac.data.sources.collection import Collection, Mask, Reason, common_folder, some_of
from harp_dac.data.sources.overlap import AudioSet
from harp_dac.data.sources.readers.kinds import file_rows
from harp_dac.data.sources.readers.lines import head_of, lines_of
from harp_dac.data.sources.readers.roles import Split, may_have_role, role_of, role_of_path
from harp_dac.support.errors import UserError

_AUDIO_ENDING = re.compile(rf"\w({'|'.join(map(re.escape, AUDIO_EXTENSIONS))})\b".encode(), re.I)
_FIRST_FIELD = re.compile(r'\s*"?([^\s,;|"]+)')


def complete(collection: Collection, found: list[str], read: list[str]) -> None:
    """Add the splits that lists and names give to rows that state none themselves.

    `found` are the lists within the source, of which those in `read` have been joined with it.
    """
    nearby = []
    # A user who names held-out rows wants them, and a registered source has no folder.
    if collection.own_role < Split.VAL and collection.files.open is open_audio:
        above = os.path.normpath(os.path.join(collection.root, ".."))
        folder = above if collection.is_folder else collection.root
        with suppress(UserError):  # A table there may need pyarrow, and is no part of the source.
            nearby = folders.lists_in(folder, collection.reading, Split.VAL)
    for split in (Split.TEST, Split.VAL):
        within, outside = (
            [path for path in paths if role_of(os.path.basename(path)) == split]
            for paths in (found, nearby)
        )
        _apply_lists(collection, split, within, outside)
    if collection.is_folder or not collection.own_role:
        _apply_names(collection)
    if collection.is_folder:
        _leave_out_the_rest(collection, read)
        _doubt_configs(collection)


def mentions_audio(path: str) -> bool:
    with suppress(UserError, OSError):
        return bool(_AUDIO_ENDING.search(head_of(path).replace(b"\0", b"")))
    return False


def _apply_lists(
    collection: Collection, split: Split, within: list[str], outside: list[str]
) -> None:
    """Give `split` to the rows that these lists name, by path or else by stem."""
    audio = AudioSet(collection.reading.links)
    stems: set[str] = set()
    used, unusable = [], []
    for path in dict.fromkeys([*within, *outside]):
        cause = "none of its files is there"
        try:
            if folders.first_rows(path, collection.reading):
                for row in file_rows(path, replace(collection.reading, keeps_labels=False)):
                    audio.add(row.name)
                used.append(path)
                continue
        except (UserError, OSError) as error:
            cause = str(error).removeprefix(f"{path}: ").rstrip(".")
        if path in within and mentions_audio(path):
            unusable.append(
                f"{path} seems to list audio that is not for training, but is unusable: {cause}"
            )
        if path in within or not collection.is_folder:
            with suppress(UserError, OSError):
                stems |= {_stem(own[1]) for own in map(_FIRST_FIELD.match, lines_of(path)) if own}
                used.append(path)

    if audio or stems:
        named = (name in audio or (stems and _stem(name) in stems) for name in collection.files)
        # A column has the last word, since a user may have edited it.
        is_open = (collection.splits < split) & (collection.reasons != Reason.COLUMN)
        is_open &= np.fromiter(map(bool, named), bool)
        is_training = (collection.splits == Split.TRAIN) | (collection.own_role == Split.TRAIN)
        collection.assign(is_open & ~is_training, split, Reason.LIST)
        collection.assign(is_open & is_training, Split.OTHER, Reason.OVERLAP)
        for path in used:
            collection.add_place(split, Reason.LIST, path)
    if unusable and not collection.has(split):
        collection.doubts.append(
            f"{unusable[0]}. Mend or move it, or state the splits in a table from `harp-dac "
            "manifest`."
        )


def _stem(name: str) -> str:
    base = recording_of(name).rpartition("/")[2]
    return base.rpartition(".")[0] if extension(base) in AUDIO_EXTENSIONS else base


def _apply_names(collection: Collection) -> None:
    """Go by the words in the names of the folders and tables below the source, and of the files."""
    files = collection.files
    root, common = os.path.join(os.path.abspath(collection.root), ""), common_folder(files)

    @lru_cache(4096)
    def role_of_folder(folder: str) -> Split:
        absolute = os.path.join(os.path.abspath(folder), "")
        is_within = collection.is_folder and absolute.startswith(root)
        below = absolute.removeprefix(root if is_within else common).split("/")
        roles = list(map(role_of, below))
        if split := max(roles):
            place = os.path.join(
                collection.root if is_within else common, *below[: roles.index(split) + 1]
            )
            collection.add_place(split, Reason.NAME, place)
        return split

    by_folder, by_file = np.zeros((2, len(files)), np.uint8)
    first = 0
    for names in files.name_chunks():
        if may_have_role("\0".join(names).replace(root, "")):
            for index, name in enumerate(names, first):
                folder, _, base = name.rpartition("/")
                by_folder[index], by_file[index] = role_of_folder(folder), role_of(base)
        first += len(names)
    # One mic_test.wav says nothing. Files' own names count if the collection is named in that way.
    is_open = (collection.splits == Split.UNSTATED) & (by_folder == Split.UNSTATED)
    named = by_file[is_open & (by_file > 0)]
    if 2 * len(named) > is_open.sum() and len(np.unique(named)) > 1:
        by_folder[is_open] = by_file[is_open]
        for split in np.unique(named).tolist():
            collection.add_place(split, Reason.NAME, "each file")
    for split in (Split.TRAIN, Split.VAL, Split.TEST):
        is_unstated = collection.splits == Split.UNSTATED
        collection.assign(is_unstated & (by_folder == split), split, Reason.NAME)


def training_folders(collection: Collection) -> list[str]:
    """Return the source's own folders for training, if one is called exactly that."""
    root = collection.root
    names = (
        [name for name in os.listdir(root) if role_of(name) == Split.TRAIN]
        if collection.is_folder
        else []
    )
    names = sorted(name for name in names if os.path.isdir(os.path.join(root, name)))
    is_exact = {"train", "training"} & {name.lower() for name in names}
    return [os.path.join(root, name) for name in names] if is_exact else []


def _leave_out_the_rest(collection: Collection, lists: list[str]) -> None:
    """Where a list, a table or a folder is the training set, what lies beside it is in no split."""

    def unstated_below(folder: str) -> Mask:
        is_above = os.path.relpath(folder or ".", collection.root) == ".."
        prefix = "" if is_above else os.path.join(folder, "")
        first, end = (bisect_left(collection.files, own) for own in (prefix, f"{prefix}\U0010ffff"))
        is_unstated = collection.splits == Split.UNSTATED
        is_unstated[:first] = is_unstated[end:] = False
        return is_unstated

    is_guess = np.zeros(len(collection.files), bool)
    sets = [(path, Reason.UNLISTED) for path in lists]
    sets += [
        (path, Reason.BESIDE)
        for path in [*collection.reading.tables, *training_folders(collection)]
    ]
    by_folder = {
        os.path.dirname(p): (p, r) for p, r in sets if role_of(os.path.basename(p)) == Split.TRAIN
    }
    for folder, (path, reason) in by_folder.items():
        if collection.has(Split.UNSTATED):
            rest = unstated_below(folder)
            collection.assign(rest, Split.OTHER, reason, path)
            # Common Voice keeps most of its clips out of its three tables.
            is_guess |= rest & (os.path.basename(path) != "train.tsv")
    if 2 * is_guess.sum() > len(is_guess):
        places = some_of([path for path, _ in by_folder.values()])
        collection.doubts.append(
            f"{collection.root}: most of its audio would be left out, because only {places} is "
            f"named for training. The rest is {is_guess.sum()} files. {_take_all(collection)} To "
            "train on a part of it, name that part."
        )


def _doubt_configs(collection: Collection) -> None:
    """A hub dataset's configs are folders with splits of their own, and may hold the same audio."""
    configs = defaultdict(set)
    for table in collection.reading.tables:
        parts = os.path.relpath(table, collection.root).split("/")
        first = next((n for n, part in enumerate(parts) if role_of(part)), None)
        if first is not None:
            configs[os.path.join(collection.root, *parts[:first])].add(
                role_of_path("/".join(parts))
            )
    with_training = sorted(name for name, roles in configs.items() if Split.TRAIN in roles)
    if len(with_training) > 1:
        collection.doubts.append(
            f"{collection.root} holds several configs, which may overlap: "
            f"{', '.join(with_training)}. Name one. {_take_all(collection)}"
        )


def _take_all(collection: Collection) -> str:
    pattern = shlex.quote(os.path.join(glob.escape(collection.root), "**"))
    return f"To take all the audio, give the pattern {pattern}."
