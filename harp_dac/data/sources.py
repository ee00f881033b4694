"""Registered data sources: `NAME:LOCATION` stands wherever a folder does."""

import math
import os
from collections.abc import Iterable, Iterator, Mapping
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from harp_dac.data.decoding import AudioFile, HeldAudio, open_audio
from harp_dac.plugins.registry import SOURCES
from harp_dac.support.errors import UserError

_opened: dict[tuple[int, str], Any] = {}  # by process: a forked one must not share a connection


@dataclass(frozen=True)
class Source:
    """A sequence of files' paths, or of (samples, rate). Each process builds its own."""

    name: str
    location: str
    arguments: Mapping[str, Any] = field(default_factory=dict)

    @classmethod
    def named_by(cls, text: str, arguments: Mapping[str, Mapping[str, Any]]) -> "Source | None":
        name, colon, location = text.partition(":")
        if not colon or os.path.exists(text) or name not in SOURCES:
            return None
        return cls(name, location, arguments.get(name, {}))

    def rows(self) -> Iterator[tuple[str, float]]:
        """Each item's name in logs and in the split: its path, or its place in the source."""
        items = self._items()
        if len(items) and _is_path(items[0]):
            names: Iterable[str] = (os.fspath(items[index]) for index in range(len(items)))
        else:
            names = (f"{self._prefix}{index}" for index in range(len(items)))
        return ((name, math.nan) for name in names)

    def open(self, name: str) -> AbstractContextManager[AudioFile]:
        if not name.startswith(self._prefix):
            return open_audio(name)
        item = self._items()[int(name.removeprefix(self._prefix))]
        if not (isinstance(item, tuple) and len(item) == 2 and np.ndim(item[0]) in (1, 2)):
            raise UserError(f"{name}: a source's items must all be paths, or all (samples, rate)")
        return nullcontext(HeldAudio(*item))

    @property
    def _prefix(self) -> str:
        return f"{self.name}:{self.location}#"

    def _items(self) -> Any:
        key = (os.getpid(), repr((self, id(SOURCES[self.name].builder))))
        if key not in _opened:
            _opened[key] = SOURCES[self.name].build(self.arguments, {"location": self.location})
        return _opened[key]


def _is_path(item: object) -> bool:
    return isinstance(item, str | os.PathLike)
