"""Run registered data sources, which a user names as `NAME:LOCATION`."""

import os
import traceback
from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field
from typing import cast

import numpy as np

from harp_dac.data.audio.base import AudioFile, HeldAudio, UnreadableAudio
from harp_dac.data.audio.decoding import check_rate, open_audio
from harp_dac.data.sources.readers.rows import Row
from harp_dac.plugins.registry import SOURCES
from harp_dac.protocols import IndexedSource
from harp_dac.support.errors import UserError

# These are the sources that supply samples, once built. The key includes the process, because a
# forked worker must not share its parent's connection to a database or the like.
_built_sources: dict[tuple[int, str], IndexedSource] = {}


@dataclass(frozen=True)
class RegisteredSource:
    """Lists and opens the items of a registered data source.

    The registered builder returns either the paths of files, or a sequence of `(samples, rate)`
    pairs. Such a sequence is never sent between processes: each builds its own when it first opens
    an item.

    Attributes:
        name: The name under which the builder is registered.
        location: The text after the colon, which is passed to the builder.
        arguments: The builder's other keyword arguments.
    """

    name: str
    location: str
    arguments: Mapping[str, object] = field(default_factory=dict)

    @classmethod
    def named_by(
        cls, text: str, arguments: Mapping[str, Mapping[str, object]]
    ) -> "RegisteredSource | None":
        """Return the source that `text` names, or None if it names none or is an existing path.

        Args:
            text: What the user wrote, such as `kaldi:data/wav.scp`.
            arguments: The keyword arguments of each registered source, by its name.
        """
        name, colon, location = text.partition(":")
        if not colon or os.path.exists(text) or name not in SOURCES:
            return None
        return cls(name, location, arguments.get(name, {}))

    def rows(self) -> Iterator[Row]:
        """Call the registered builder, and return a `Row` with the name of each item that it gives.

        A file is named by its path, and a pair of samples and rate as `NAME:LOCATION#INDEX`.
        """
        items = SOURCES[self.name].build(self.arguments, {"location": self.location})
        if isinstance(items, Iterator):  # Only paths may come from an iterator.
            return map(_as_row, items)
        if len(items) > 0 and isinstance(items[0], str | os.PathLike):
            return (_as_row(items[index]) for index in range(len(items)))
        _built_sources[self._key] = items
        return (Row(f"{self._prefix}{index}", {}) for index in range(len(items)))

    def open(self, name: str) -> AbstractContextManager[AudioFile]:
        """Open the item that `rows` called `name`.

        Raises:
            UserError: If the source returned neither a path nor a pair of samples and rate.
            UnreadableAudio: If the item cannot be read.
        """
        if not name.startswith(self._prefix):
            return open_audio(name)
        items = self._items()
        try:
            item = items[int(name.removeprefix(self._prefix))]
        except (UnreadableAudio, UserError):
            raise
        except Exception as error:
            place = traceback.extract_tb(error.__traceback__)[:2][-1]  # in the source's own code
            where = f"{os.path.basename(place.filename)}, line {place.lineno}"
            raise UnreadableAudio(f"its source raised {error!r} at {where}") from error
        if not (isinstance(item, tuple) and len(item) == 2 and np.ndim(item[0]) in (1, 2)):
            raise UserError(f"{name}: a source's items must all be paths, or all (samples, rate)")
        samples, rate = item
        check_rate(rate)
        return nullcontext(HeldAudio(samples, rate))

    @property
    def _prefix(self) -> str:
        return f"{self.name}:{self.location}#"

    @property
    def _key(self) -> tuple[int, str]:
        # The builder counts too, since a notebook may register a new one under the same name.
        return os.getpid(), repr((self, id(SOURCES[self.name].builder)))

    def _items(self) -> IndexedSource:
        if self._key not in _built_sources:
            items = SOURCES[self.name].build(self.arguments, {"location": self.location})
            # Only an indexed source gives the names that lead here.
            _built_sources[self._key] = cast(IndexedSource, items)
        return _built_sources[self._key]


def _as_row(item: object) -> Row:
    if isinstance(item, str | os.PathLike):
        return Row(os.fspath(item), {})
    raise UserError("a source's items must all be paths, or all (samples, rate) in a sequence")
