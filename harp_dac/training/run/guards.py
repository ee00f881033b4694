"""What stops a run, and what the user is then told.

The causes are too many unreadable files, too many non-finite steps, and too little memory.
"""

import csv
import math
from collections import deque
from collections.abc import Callable, Iterable
from pathlib import Path

from harp_dac.config.sections import RunSettings
from harp_dac.support.errors import UserError
from harp_dac.support.outputs import Skipped
from harp_dac.support.text import as_cell, printable
from harp_dac.training.distributed.world import World

SKIPPED_FILES = "skipped_files.csv"
# The share of failures is taken over this many of the latest reads, once there are enough.
_RECENT_READS = 2000
_FEWEST_READS = 200
_NAMED_IN_LOG = 20

MODEL_ADVICE = "The models alone don't fit: is another job using this device?"
"""The advice when memory runs out while the models are built."""
VALIDATION_ADVICE = "Lower val_batch_size, or val/AudioDataset.duration."
"""The advice when memory runs out in a validation."""
DIVERGED_ADVICE = (
    "No checkpoint was replaced while steps were being skipped. If the weights have diverged, "
    "lower AdamW.lr, and resume or start anew."
)
"""The advice when a run can no longer train."""
_CPU_VAL_BATCH = 2  # On a CPU, larger batches only cost memory.


def is_refused(failed: int, tried: int, max_share: float) -> bool:
    """Return whether too many files are unreadable for a run to begin.

    Of `tried` sampled files, `failed` could not be read. That is too many if it is more than the
    share `max_share`. Fewer than ten failures are forgiven, as in a tiny collection, unless every
    file failed.
    """
    return (failed == tried or failed >= 10) and failed > max_share * tried


class SkippedFiles:
    """The list of unreadable files, each with its cause, in the run's `skipped_files.csv`.

    `len()` gives their number, including those from before a resume. `max_share` is the largest
    share of reads that may fail, and `say` writes a line to the log.
    """

    def __init__(self, folder: Path, max_share: float, say: Callable[[str], None]):
        self.path = folder / SKIPPED_FILES
        self.max_share = max_share
        self.say = say
        self._recent: deque[bool] = deque(maxlen=_RECENT_READS)
        self._known: set[str] = set()
        if self.path.exists():
            with self.path.open(newline="", encoding="utf-8", errors="replace") as file:
                self._known = {row[0] for row in list(csv.reader(file))[1:] if row}

    def __len__(self) -> int:
        return len(self._known)

    def record(self, skipped: Iterable[Skipped]) -> None:
        """Add those of `skipped` that are not yet listed, and name the first few in the log."""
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
        """Record the unreadable files `failed`, found in a sample of `tried` before training.

        Raises:
            UserError: If more than `max_share` of the sample failed. Fewer than ten failures are
                forgiven, unless every file failed.
        """
        self.record(failed)
        if is_refused(len(failed), tried, self.max_share):
            self._check(len(failed), tried)

    def record_reads(self, good: int, failed: list[Skipped]) -> None:
        """Record a batch's reads, of which `good` succeeded and the files `failed` did not.

        Raises:
            UserError: If more than `max_share` of the recent reads have failed.
        """
        self.record(failed)
        self._recent.extend(True for _ in failed)
        self._recent.extend(False for _ in range(good))
        if len(self._recent) >= _FEWEST_READS:
            self._check(sum(self._recent), len(self._recent))

    def _check(self, failed: int, tried: int) -> None:
        if failed > self.max_share * tried:
            raise UserError(
                f"too many unreadable files: {failed} of {tried} reads failed, and max_skipped is "
                f"{self.max_share}. The causes are in {self.path}."
            )


class BadSteps:
    """A count of consecutive steps with a non-finite loss or gradient.

    The run is stopped when the count reaches `limit`. `say` writes a line to the log.
    """

    def __init__(self, limit: int, say: Callable[[str], None]):
        self.limit = limit
        self.say = say
        self.in_a_row = 0

    def record(self, step: int, is_bad: bool, paths: list[str]) -> None:
        """Count `step` if it `is_bad`, and log its audio files `paths`. Else reset the count.

        Raises:
            UserError: If the count has reached the limit.
        """
        self.in_a_row = self.in_a_row + 1 if is_bad else 0
        if is_bad:
            files = ", ".join(dict.fromkeys(paths))
            self.say(f"Step {step} skipped: non-finite loss or gradient. Its files: {files}")
        if self.in_a_row >= self.limit:
            raise UserError(
                f"{self.in_a_row} steps in a row had a non-finite loss or gradient "
                f"(max_bad_steps). log.txt names their files. {DIVERGED_ADVICE}"
            )


def read_timeout(run: RunSettings) -> float:
    """Return the seconds that one file may take, which end before the other processes give up."""
    return 0.8 * 60 * run.timeout_minutes


def validation_share(run: RunSettings, world: World) -> int:
    """Return the number of examples that one process of `world` validates at a time."""
    size = math.ceil(run.val_batch_size / world.size)
    return min(size, _CPU_VAL_BATCH) if world.device.type == "cpu" else size


def step_advice(run: RunSettings, n_processes: int) -> str:
    """Return what to change in `run` if a step on `n_processes` processes runs out of memory."""
    share = run.batch_size // n_processes
    for accumulation in range(run.grad_accum + 1, share + 1):
        if share % accumulation == 0:
            return f"Try --grad_accum {accumulation}, which keeps the batch and the result."
    return (
        "grad_accum already takes one example at a time: try --precision bf16, or a shorter "
        "train/AudioDataset.duration."
    )
