"""What a run's folder records of a checkpoint: its settings, and the audio that it trained on."""

import filecmp
import os
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from zlib import crc32

from harp_dac.coding.weights.loading import find_weights, read_tensors, read_weights
from harp_dac.config.files import parse_yaml
from harp_dac.config.records import CONFIG_FILE, RunRecord
from harp_dac.config.sections import EXECUTION_KEYS
from harp_dac.data.audio.decoding import file_of, open_audio, parse_name, recording_of
from harp_dac.data.sources.readers.roles import Split
from harp_dac.data.sources.run_tables import list_tables, mark_audio, read_rows
from harp_dac.evaluation.systems.references import Reference
from harp_dac.support.errors import UserError

TRAINING_FILES = "training files"
_SEED_KEYS = {"seed", "repeat", "AudioLoader.shuffle_state", "train/AudioLoader.shuffle_state"}
_IGNORED_KEYS = EXECUTION_KEYS | _SEED_KEYS


@dataclass(frozen=True)
class _Start:
    """A value of `init_from`. It equals one of the same weights, or of another seed of them."""

    path: str = field(compare=False)
    identity: object

    def __str__(self) -> str:
        return self.path


@dataclass
class SavedRun:
    """A run as it was at the checkpoint in `folder`, such as runs/a/latest."""

    folder: Path
    step: int | None

    @staticmethod
    def find(source: str, step: int | None = None) -> "SavedRun | None":
        """Return the run of the weights `source`, or None if they are not on disk."""
        if not os.path.exists(os.path.expanduser(source)):
            return None
        try:
            return SavedRun(find_weights(source).resolve().parent.parent, step)
        except UserError:  # A caller's own codec may name any source.
            return None

    @cached_property
    def config(self) -> dict[str, object]:
        path = self.folder / CONFIG_FILE
        keys = parse_yaml(path.read_text("utf-8"), str(path)) if path.is_file() else {}
        return {key: _as_text(own) for key, own in keys.items()} if isinstance(keys, dict) else {}

    @cached_property
    def record(self) -> RunRecord:
        return RunRecord.load(self.folder) if self.config else RunRecord()

    @cached_property
    def start(self) -> "SavedRun | None":
        """The run whose weights this one began with, if it is still there."""
        source = self.config.get("init_from")
        if not isinstance(source, str):
            return None
        path = os.path.join(self.record.working_directory, os.path.expanduser(source))
        run = SavedRun.find(path)
        if run is None or not run.config or run.folder.parent == self.folder.parent:
            return None
        with suppress(UserError):
            weights = read_weights(find_weights(path))
            is_same = self.record.start_digest in ("", weights.digest())
            run.step = weights.notes.get("step") if is_same else None
        return run

    def settings(self) -> dict[str, object]:
        """Return the step and the keys that decide what the run learns, apart from its seed.

        A key that changed at a resume has all its values, as a text.
        """
        settings = {key: own for key, own in self.config.items() if key not in _IGNORED_KEYS}
        if isinstance(weights := settings.pop("lambdas", None), dict):
            settings |= {f"lambdas.{name}": weight for name, weight in weights.items()}
        if sample := self.record.samples.get("train"):
            digest = crc32(" ".join(sample["marks"].values()).encode(), sample["names"])
            settings[TRAINING_FILES] = f"{sample['count']} (checksum {digest:08x})"
        if source := settings.get("init_from"):
            identity: object = self.record.start_digest or source
            if self.start and self.start.step is not None:
                identity = self.start.settings() | {"data": None}
            settings["init_from"] = _Start(str(source), identity)
        # Each seed has its best validation at another step.
        step = "best" if self.folder.name == "best" and self.config else self.step
        return ({} if step is None else {"step": step}) | settings | self._histories()

    def changed_keys(self) -> list[str]:
        return list(self._histories())

    def _histories(self) -> dict[str, str]:
        # Moving the data changes nothing, and nor does training on, unless a schedule follows it.
        ignored = _IGNORED_KEYS | {"data"}
        ignored |= set() if self.config.get("lr_cooldown") not in (None, "0") else {"num_iters"}
        histories: dict[str, str] = {}
        for change in self.record.changes:
            if (key := change["key"]) not in ignored:
                before = histories.get(key, change["before"])
                histories[key] = f"{before}; after step {change['step']}: {change['after']}"
        return histories

    def history(self) -> dict[str, list[float]] | None:
        """Return the run's validations so far, as `ScoredSystem` has them."""
        # DAC's own script keeps this file too, with the mel distance alone.
        for tracker in sorted(self.folder.glob("*/tracker.pth"))[:1]:
            with suppress(UserError, LookupError, TypeError):
                logged = read_tensors(tracker)["history"]["val"]
                tiers = [name for name in logged if name.startswith("si_sdr/tier_")]
                names = {"step": "step", "mel_distance": "mel/loss"}
                names |= {"si_sdr": f"si_sdr/tier_{len(tiers)}"} if tiers else {}
                return {name: [*map(float, logged[tag])] for name, tag in names.items()}
        return None

    def has_table(self) -> bool:
        return bool(list_tables(self.folder.parent))

    def trained_on(self, references: Sequence[Reference]) -> set[Reference]:
        """Return the references that overlap a training row of this run, or of one before it."""
        found: set[Reference] = set()
        run: SavedRun | None = self
        seen = set()
        while run and run.folder not in seen:
            seen.add(run.folder)
            found.update(run._in_tables(references))
            run = run.start
        return found

    def _in_tables(self, references: Sequence[Reference]) -> Iterator[Reference]:
        sample = self.record.samples.get("train")
        by_name = defaultdict(list)
        for reference in references:
            source, _, number = reference.path.rpartition("#")
            if reference.open is not open_audio and number.isdigit():
                # A registered source's samples are known by their numbers.
                if sample and os.path.abspath(source) in sample["sources"]:
                    by_name[f"{source.partition(':')[0]}:#{number}"].append(reference)
                continue
            recording = reference.recording
            for name in {os.path.basename(p) for p in (recording, os.path.realpath(recording))}:
                by_name[name].append(reference)

        moves = {
            _differing_folders(recording_of(row), recording_of(os.path.abspath(reference.path)))
            for own in self.record.samples.values()
            for row, mark in own["marks"].items()
            for reference in by_name.get(os.path.basename(recording_of(row)), ())
            if mark and not os.path.exists(file_of(row))
            if mark == mark_audio(reference.open, reference.path)
        }
        for table in list_tables(self.folder.parent):
            for row, split, _ in read_rows(table):
                if split == Split.TRAIN:
                    namesakes = by_name.get(os.path.basename(recording_of(row)), ())
                    yield from (own for own in namesakes if _overlap(row, own.path, moves))


def _overlap(row: str, name: str, moves: set[tuple[str, str]]) -> bool:
    """Return whether a row of a run's table and its namesake `name` share audio.

    `moves` are the pairs of a folder that is gone, and the one in which its audio was found again.
    """
    if not row.startswith("/"):  # It is a numbered sample.
        return True
    then, start, end, _ = parse_name(row)
    now, other_start, other_end, _ = parse_name(os.path.abspath(name))
    if end <= other_start or other_end <= start:
        return False
    if then == now:
        return True
    old_file, new_file = file_of(then), file_of(now)
    if not os.path.exists(old_file):
        return any(then.startswith(old) and now == new + then[len(old) :] for old, new in moves)
    with suppress(OSError):  # This finds links and copies, of a file or of the shard that holds it.
        is_same_member = then.removeprefix(old_file) == now.removeprefix(new_file)
        return is_same_member and (
            os.path.samefile(old_file, new_file) or filecmp.cmp(old_file, new_file, shallow=False)
        )
    return False


def _differing_folders(first: str, second: str) -> tuple[str, str]:
    """Return two paths without the final parts that they share, each ending in a slash."""
    old, new = first.split("/"), second.split("/")
    while old[1:] and new[1:] and old[-1] == new[-1]:
        del old[-1], new[-1]
    return "/".join([*old, ""]), "/".join([*new, ""])


def _as_text(value: object) -> object:
    """Return a config's value as a text in which 5 and 5.0 are alike. A dict or None stays one."""
    if isinstance(value, dict):
        return {key: _as_text(own) for key, own in value.items()}
    if isinstance(value, list):
        return f"[{', '.join(str(_as_text(own)) for own in value)}]"
    with suppress(ValueError):
        return f"{float(str(value)):.12g}"
    return value
