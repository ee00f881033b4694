"""Tell whether a row's audio is among that of other rows, under whatever name."""

import os
from collections import defaultdict
from collections.abc import Mapping
from functools import lru_cache

from harp_dac.data.audio.decoding import parse_name

_SLACK = 0.01  # in seconds, by which neighbouring segments may overlap through rounding


class AudioSet:
    """Recordings and segments. `links` has the targets of files that are known to be links."""

    def __init__(self, links: Mapping[str, str]):
        self._links = links
        self._spans: dict[str, list[tuple[float, float, int | None]]] = defaultdict(list)
        self._bases: set[str] = set()
        self._real_folder = lru_cache(2**14)(os.path.realpath)

    def __bool__(self) -> bool:
        return bool(self._spans)

    def add(self, name: str) -> None:
        recording, *span = parse_name(name)
        self._spans[real := self._real(recording)].append(tuple(span))  # type: ignore[arg-type]
        self._bases.add(real.rpartition("/")[2])

    def __contains__(self, name: str) -> bool:
        """Return whether any of the audio `name` is in this set."""
        if (
            "#t=" not in name
            and name.rpartition("/")[2] not in self._bases
            and name not in self._links
        ):
            return False  # Most rows are settled without asking the disk.
        recording, start, end, channel = parse_name(name)
        return any(
            min(end, other_end) - max(start, other_start) > _SLACK
            and (channel == other_channel or None in (channel, other_channel))
            for other_start, other_end, other_channel in self._spans.get(self._real(recording), ())
        )

    def _real(self, recording: str) -> str:
        folder, base = os.path.split(recording)
        return self._links.get(recording) or f"{self._real_folder(folder)}/{base}"
