"""Tell whether a row's audio is among that of other rows, under whatever name."""

import os
from collections.abc import Callable, Mapping
from functools import lru_cache

from harp_dac.data.audio.decoding import parse_name, recording_of

_SLACK = 0.01  # in seconds, by which neighbouring segments may overlap through rounding


class AudioSet:
    """Recordings and segments.

    Args:
        links: The targets of the files that are known to be links.
        resolve: What gives a folder its one name. The default asks the disk, and so follows links.
    """

    def __init__(self, links: Mapping[str, str], resolve: Callable[[str], str] = os.path.realpath):
        self._links = links
        self._spans: dict[str, list[tuple[float, float, int | None]]] = {}
        self._bases: set[str] = set()
        self._resolve = lru_cache(2**14)(resolve)

    def __bool__(self) -> bool:
        return bool(self._spans)

    def add(self, name: str) -> None:
        recording, start, end, channel = parse_name(name)
        real = self._real_path(recording)
        self._spans.setdefault(real, []).append((start, end, channel))
        self._bases.add(real.rpartition("/")[2])

    def __contains__(self, name: str) -> bool:
        """Return whether any of the audio `name` is in this set."""
        recording = recording_of(name) if "#t=" in name else name
        if recording.rpartition("/")[2] not in self._bases and recording not in self._links:
            return False  # Most rows are settled without asking the disk.
        real = self._real_path(recording)
        if real not in self._spans:
            return False
        _, start, end, channel = parse_name(name)
        return any(
            min(end, other_end) - max(start, other_start) > _SLACK
            and (channel == other_channel or None in (channel, other_channel))
            for other_start, other_end, other_channel in self._spans[real]
        )

    def _real_path(self, recording: str) -> str:
        folder, slash, base = recording.rpartition("/")
        return self._links.get(recording) or f"{self._resolve(folder + slash)}/{base}"
