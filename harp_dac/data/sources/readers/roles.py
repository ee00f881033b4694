"""Tell from a name, or from a column's value, which split it stands for."""

import re
from enum import IntEnum
from functools import lru_cache


class Split(IntEnum):
    """What a row is for. Where statements differ, the highest holds, as it trains on the least."""

    UNSTATED = 0
    TRAIN = 1
    OTHER = 2  # what a collection keeps apart from its three splits
    VAL = 3
    TEST = 4

    def __str__(self) -> str:
        return self.name.lower()


_WORDS = {
    Split.TRAIN: "train|training",
    Split.VAL: "val|valid|validation|dev|devel|development",
    Split.TEST: "test|testing|eval|evaluation",
}
# The word may stand anywhere between - _ and dots, as in vox1_test_wav and FSD50K.eval_audio, and
# run on as in dev93 and testset. An album called "Test Pressing" does not match.
_PATTERNS = {
    split: re.compile(rf"(^|[-_.])({words})(\d+| ?(set|data|split)s?)?($|[-_.])")
    for split, words in _WORDS.items()
}


def may_have_role(text: str) -> bool:
    """Return whether any of the words occurs in `text`, which spares most names the patterns."""
    lower = text.lower()
    return "train" in lower or "val" in lower or "dev" in lower or "test" in lower


@lru_cache(4096)
def role_of(name: str) -> Split:
    """Return the split that the name of a folder, a table or a list stands for."""
    name = name.strip().lower()
    if not may_have_role(name):
        return Split.UNSTATED
    found = [split for split, pattern in _PATTERNS.items() if pattern.search(name)]
    is_both = Split.TRAIN in found and Split.TEST in found  # as in train_test_split
    return Split.UNSTATED if is_both else max(found, default=Split.UNSTATED)


def role_of_path(path: str) -> Split:
    return max(map(role_of, path.split("/")))
