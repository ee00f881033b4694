"""Counting what goes wrong in a run, and stopping it when that is no longer an accident."""

import csv
from collections import deque
from collections.abc import Callable, Iterable
from pathlib import Path

from harp_dac.data.listing import Skipped
from harp_dac.support.errors import UserError
from harp_dac.support.text import as_cell, printable

SKIPPED_FILES = "skipped_files.csv"
_RECENT_READS, _FEWEST_READS = 2000, 200
_NAMED_IN_LOG = 20


def is_refused(failed: int, tried: int, max_share: float) -> bool:
    """Of a start-up sample. A few broken files in a tiny collection are not yet a pattern."""
    return (failed == tried or failed >= 10) and failed > max_share * tried


class SkippedFiles:
    """Lists each unreadable file once, with its cause, in the run's folder."""

    def __init__(self, folder: Path, max_share: float, say: Callable[[str], None]):
        self.path, self.max_share, self.say = folder / SKIPPED_FILES, max_share, say
        self._recent: deque[bool] = deque(maxlen=_RECENT_READS)
        self._known: set[str] = set()
        if self.path.exists():
            with self.path.open(newline="", encoding="utf-8", errors="replace") as file:
                self._known = {row[0] for row in list(csv.reader(file))[1:] if row}

    def __len__(self) -> int:
        return len(self._known)

    def record(self, skipped: Iterable[Skipped]) -> None:
        for entry in skipped:
            cell = as_cell(printable(entry.path))
            if cell in self._known:
                continue
            with self.path.open("a", newline="", encoding="utf-8") as file:
                header = [] if file.tell() else [("path", "cause")]
                csv.writer(file).writerows([*header, (cell, as_cell(printable(entry.cause)))])
            self._known.add(cell)
            if len(self) <= _NAMED_IN_LOG:
                self.say(f"Skipping {entry.path}: {entry.cause}")
            elif len(self) == _NAMED_IN_LOG + 1:
                self.say(f"Further skipped files are listed in {self.path} only.")

    def record_sample(self, tried: int, failed: list[Skipped]) -> None:
        self.record(failed)
        if is_refused(len(failed), tried, self.max_share):
            self._check(len(failed), tried)

    def record_reads(self, good: int, failed: list[Skipped]) -> None:
        self.record(failed)
        self._recent.extend([True] * len(failed) + [False] * good)
        if len(self._recent) >= _FEWEST_READS:
            self._check(sum(self._recent), len(self._recent))

    def _check(self, failed: int, tried: int) -> None:
        if failed > self.max_share * tried:
            raise UserError(
                f"too many unreadable files: {failed} of {tried} reads failed, and max_skipped is "
                f"{self.max_share}. The causes are in {self.path}."
            )


class BadSteps:
    """Counts non-finite steps in a row."""

    def __init__(self, limit: int, say: Callable[[str], None]):
        self.limit, self.say = limit, say
        self.in_a_row = 0

    def record(self, step: int, is_bad: bool, paths: list[str]) -> None:
        self.in_a_row = self.in_a_row + 1 if is_bad else 0
        if is_bad:
            files = ", ".join(dict.fromkeys(paths))
            self.say(f"Step {step} skipped: non-finite loss or gradient. Its files: {files}")
        if self.in_a_row >= self.limit:
            raise UserError(
                f"{self.in_a_row} steps in a row had a non-finite loss or gradient "
                "(max_bad_steps). The last checkpoint is intact; log.txt names the files."
            )
