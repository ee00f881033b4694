"""Systems are named here, from arguments of the form PATH or NAME=PATH."""

import os
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from harp_dac.support.errors import UserError
from harp_dac.support.text import printable

# Every run has these at the end of its weights' path, so they tell no two runs apart.
_STANDARD_PARTS = ("weights.pth", "dac", "bscodec", "latest")


class NamedSource(NamedTuple):
    """A command-line argument of the form PATH or NAME=PATH, which gives one system.

    Attributes:
        path: Its PATH.
        name: The system's unique name in the results.
        label: What other flags call it: its NAME if it has one, and otherwise `name`.
        pool: Its NAME if other arguments share that, and otherwise None.
    """

    path: str
    name: str
    label: str
    pool: str | None


def name_sources(arguments: Sequence[str]) -> list[NamedSource]:
    """Give each PATH or NAME=PATH a unique name. Raise a `UserError` if that is not possible."""
    parsed = [split_name(argument) for argument in arguments]
    uses = Counter(given for given, _ in parsed)
    sources = []
    for (given, path), name in zip(parsed, _unique_names(arguments), strict=True):
        pool = printable(given) if given and uses[given] > 1 else None
        sources.append(NamedSource(path, name, given or name, pool))
    return sources


def split_name(argument: str) -> tuple[str | None, str]:
    """Return an argument's NAME, or None if it has none, and its PATH.

    An existing path is never split, even if it holds an equals sign.
    """
    name, equals, path = argument.partition("=")
    if equals and name and "/" not in name and not os.path.exists(argument):
        return name, path
    return None, argument


def _unique_names(arguments: Sequence[str]) -> list[str]:
    """Return a different name for each argument.

    A NAME that is given several times is numbered, as in "harp #2". An argument without a NAME
    gets the fewest final parts of its path that tell all the systems apart.
    """
    given_names = [split_name(argument)[0] for argument in arguments]
    seen: Counter[str] = Counter()
    all_parts = []
    for argument, name in zip(arguments, given_names, strict=True):
        if name is None:
            all_parts.append(_telling_parts(argument))
        elif given_names.count(name) > 1:
            seen[name] += 1
            all_parts.append([f"{name} #{seen[name]}"])
        else:
            all_parts.append([name])
    for depth in range(1, max(map(len, all_parts)) + 1):
        names = [printable("/".join(parts[-depth:])) for parts in all_parts]
        if len(set(names)) == len(names):
            return names
    raise UserError("two systems have the same name or path. Name them as NAME=PATH.")


def _telling_parts(path: str) -> list[str]:
    """Return the parts of the absolute `path`, without an ending like latest/dac/weights.pth."""
    parts = list(Path(os.path.abspath(path)).parts[1:])
    while len(parts) > 1 and parts[-1] in _STANDARD_PARTS:
        if parts[-1] == "dac" and not os.path.isfile(os.path.join("/", *parts, "weights.pth")):
            break  # This is a run that happens to be called dac.
        parts.pop()
    if not parts:
        return ["root"]
    return [*parts[:-1], parts[-1].removesuffix(".pth")]
