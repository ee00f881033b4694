"""Tell what a collection means each file for, from the names of its folders, tables and lists.

A *role* is "train", "val" or "test". It is "other" for what a collection keeps apart from all
three, and "" where nothing says.
"""

import glob
import os
import re
from collections import defaultdict
from collections.abc import Iterator
from functools import cache
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from harp_dac.data.audio.containers import PARQUET, container_named
from harp_dac.data.audio.decoding import extension
from harp_dac.data.sources.filelist import FileList
from harp_dac.data.sources.lines import LIST_ENDINGS
from harp_dac.data.sources.manifest import listed_files
from harp_dac.data.sources.registered import Row
from harp_dac.plugins.registry import register_source

if TYPE_CHECKING:
    from harp_dac.data.sources.listing import Finder

Places = dict[str, list[str]]
"""The folders, tables or lists that have each role."""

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
# A clip that is in several has the role of the last, so no test clip is ever trained on.
_COMMON_VOICE_TABLES = {"train": "train.tsv", "val": "dev.tsv", "test": "test.tsv"}
_OTHER_COMMON_VOICE_TABLES = ("validated.tsv", "other.tsv", "invalidated.tsv")


def role_of(folder: str) -> str | None:
    """Return "train", "val" or "test" for the name of a `folder` or shard, or None for others."""
    name = folder.lower().removesuffix(".tar")
    for role, pattern in _ROLE_PATTERNS.items():
        if pattern.fullmatch(name):
            return role
    return None


def _role_of_file(name: str) -> str | None:
    """Return the role of a table or list, whose name may have the word anywhere."""
    return next(filter(None, map(role_of, reversed(re.split(r"[-_.]", name)))), None)


def lists_by_role(folder: str) -> Places:
    """Return the files of `folder` that are named as the lists of a split.

    Of Lhotse's manifests, the cuts are taken if there are any, and otherwise the recordings.
    Parquet tables count too, since they may hold only paths, and Hugging Face puts them in data/.
    """
    names = [
        name
        for name in sorted(os.listdir(folder))
        if extension(name.removesuffix(".gz")) in LIST_ENDINGS
        and not name.startswith(".")
        and "supervisions" not in name
    ]
    nearby = glob.glob("*", root_dir=folder) + glob.glob("data/*", root_dir=folder)
    names += sorted(filter(_is_parquet, nearby))
    roles = {name: _role_of_file(os.path.basename(name)) for name in names}
    named = [name for name, role in roles.items() if role]
    lists: Places = defaultdict(list)
    for name in [name for name in named if "cuts" in name] or named:
        lists[roles[name] or ""].append(os.path.join(folder, name))
    return lists


def common_voice_tables(clips: str, every: bool = False) -> list[str]:
    """Return the tables of the splits if `clips` is Common Voice's folder of clips, or else none.

    With `every`, the tables of the clips outside the splits are returned too.
    """
    parent, name = os.path.split(clips.rstrip("/"))
    if name != "clips" or not os.path.isfile(os.path.join(parent, "train.tsv")):
        return []
    with open(os.path.join(parent, "train.tsv"), "rb") as file:
        if b"path" not in file.readline(2**12).replace(b"\0", b"").lower():
            return []
    names = [*_COMMON_VOICE_TABLES.values(), *(_OTHER_COMMON_VOICE_TABLES if every else ())]
    return [path for name in names if os.path.isfile(path := os.path.join(parent, name))]


@register_source("common_voice")
def _common_voice(location: str, finder: "Finder") -> Iterator[Row]:
    """List a Common Voice folder or one of its tables, as is done without the prefix too."""
    return finder.rows(location)


def roles_of_files(files: FileList) -> tuple[NDArray[np.str_], Places]:
    """Return the role of each of a folder's `files`, and the places that gave each role.

    A file has the role of the topmost folder below the source whose name shows one. Failing that,
    Common Voice's tables or the name of a Parquet table decide.
    """
    places: Places = defaultdict(list)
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
        if _is_parquet(name):
            role = _role_of_file(name) or ("other" if has_training_table(parent) else None)
        if role:
            places[role].append(folder)
        return role or ""

    @cache
    def has_training_table(folder: str) -> bool:
        return any(_is_parquet(n) and _role_of_file(n) == "train" for n in os.listdir(folder))

    @cache
    def roles_of_clips(folder: str) -> dict[str, str] | None:
        tables = common_voice_tables(folder)
        by_clip: dict[str, str] = {}
        for table in tables:
            role = _role_of_file(os.path.basename(table)) or ""
            places[role].append(table)
            by_clip |= {os.path.basename(row.name): role for row in listed_files(table, folder)}
        if tables:
            places["other"].append(f"the other clips of {folder}")
        return by_clip if tables else None

    def role_of_name(name: str) -> str:
        folder, _, base = name.rpartition("/")
        role = role_within(folder)
        by_clip = None if role else roles_of_clips(folder)
        if by_clip is None:
            return role
        # The first releases of Common Voice list their clips without the extension.
        return by_clip.get(base) or by_clip.get(base.rpartition(".")[0], "other")

    return np.fromiter(map(role_of_name, files), "U5", len(files)), places


def is_table(place: str) -> bool:
    """Return whether `place` is a table or list, with which a collection states its own split."""
    return os.path.isfile(place) and not place.endswith(".tar")


def _is_parquet(name: str) -> bool:
    return container_named(extension(name)) is PARQUET
