"""Run the `encode` and `decode` commands over a collection of files.

A job names each input's output, and codes only the inputs whose outputs are missing or out of date.
"""

import fcntl
import json
import os
from argparse import Namespace
from collections.abc import Container, Iterator, Mapping
from contextlib import closing, contextmanager, suppress
from dataclasses import replace
from itertools import count
from pathlib import Path
from typing import Any

from harp_dac.coding.corpus.damage import state_of
from harp_dac.coding.corpus.names import EarlierOutputs, share_of, wave_names
from harp_dac.coding.corpus.origins import JOURNAL, Origins, place_of
from harp_dac.coding.corpus.tasks import Decoding, Encoding, Outcome, Task
from harp_dac.coding.corpus.workers import Workers
from harp_dac.coding.formats import arrays, index, journal, packed
from harp_dac.coding.formats.tokens import BadTokens, stages_asked
from harp_dac.coding.weights.loading import find_weights, read_weights
from harp_dac.data.sources.collection import Collection
from harp_dac.data.sources.items import Item, output_name, transcript_beside
from harp_dac.data.sources.listing import check_columns, read_collection
from harp_dac.data.sources.readers.roles import Split
from harp_dac.data.sources.readers.rows import Reading
from harp_dac.data.sources.splits import stated_splits
from harp_dac.support.errors import UserError
from harp_dac.support.outputs import PROBLEMS_HEADER, Problems, progress_bar, read_json, replacing

_LONGEST_NAME = 255  # bytes


def encode_corpus(args: Namespace) -> None:
    """Do what `python -m harp_dac.encode` does, given its parsed arguments `args`.

    Raises:
        UserError: if the output folder was made with other settings, or any input failed.
    """
    job = _Job(args)
    collection = read_collection(
        os.path.expanduser(args.input), Reading(columns=dict(args.columns))
    )
    check_columns([collection.reading])
    if index.is_foreign(args.output):
        raise UserError(f"{args.output / arrays.INDEX} is not ours. Choose another --output.")
    work = Encoding(job.n_quantizers, args.keep_level, args.mono)
    options = {
        "n_quantizers": job.n_quantizers or job.n_codebooks,
        "format": args.format,
        "keep_level": work.keep_level,
        "mono": work.mono or None,  # An earlier release's record lacks it.
    }
    is_continued = job.claim("encode", options)
    items = list(_labelled(collection, args.shard))
    # The whole name stays, so that a.wav and a.flac never collide, even in two commands.
    ending = {"packed": packed.ENDING, "npy": arrays.ENDING}[args.format]
    names = [item.relative + ending for item in items]
    if is_continued:
        earlier = EarlierOutputs(collection, args.output, job.has_origins)
        names = earlier.rename(items, names)
        if args.shard[0] % args.shard[1] == 0:
            job.remove(earlier.doubles() - set(names))
    job.index = own = _Index(args.output, set(names))
    tasks = [
        Task(item, args.output / name, needs_row=ending == arrays.ENDING and name not in own.rows)
        for item, name in zip(items, names, strict=True)
    ]
    job.run(work, tasks, collection)


def _labelled(collection: Collection, shard: tuple[int, int]) -> Iterator[Item]:
    """Yield this job's items, each with its split if one is stated, and with any text beside it."""
    splits = stated_splits(collection)
    for position, item in share_of(collection, shard):
        if splits[position]:
            item.labels["split"] = str(Split(splits[position]))
        try:
            if text := item.labels.get("text") or transcript_beside(
                item.path, collection.files.source
            ):
                item.labels["text"] = text
        except (UserError, OSError) as error:
            collection.reading.error(item.path, str(error))
        else:
            yield item


def decode_corpus(args: Namespace) -> None:
    """Do what `python -m harp_dac.decode` does, given its parsed arguments `args`.

    Raises:
        UserError: if the output folder was made with other settings, or any input failed.
    """
    job = _Job(args)
    reading = Reading({packed.ENDING, arrays.ENDING}, keeps_labels=False)
    collection = read_collection(os.path.expanduser(args.input), reading)
    items = list({item.path: item for _, item in share_of(collection, args.shard)}.values())
    is_continued = job.claim("decode", {})
    # Another job's item may ask for the same name, if it begins alike.
    stems = {_first_stem(item.path) for item in items}
    paths = dict.fromkeys(path for path in collection.files if _first_stem(path) in stems)
    rivals = [Item(path, output_name(collection, path)) for path in paths]
    by_path = dict(zip(paths, wave_names(rivals), strict=True))
    names = [by_path[item.path] for item in items]
    if is_continued:
        names = EarlierOutputs(collection, args.output, job.has_origins).rename(items, names)
    tasks = [Task(item, args.output / name) for item, name in zip(items, names, strict=True)]
    job.run(Decoding(job.n_quantizers), tasks, collection)


def _first_stem(path: str) -> str:
    folder, name = os.path.split(os.path.abspath(path))
    return os.path.join(folder, name.partition(".")[0])


class _Index:
    """The rows that the index of `folder` has for the token files `names`."""

    def __init__(self, folder: Path, names: Container[str]):
        self.rows = arrays.read_index(folder, names)
        self._folder = folder
        self._has_grown = False

    def row_of(self, task: Task) -> dict[str, Any]:
        return dict(json.loads(self.rows.get(str(task.target.relative_to(self._folder)), b"{}")))

    def record(self, task: Task, written: Mapping[str, object] | None = None) -> None:
        """Add the row of a file that was `written`, or bring that of a kept file up to date."""
        name = str(task.target.relative_to(self._folder))
        earlier = self.row_of(task)
        old, new = index.columns_in(earlier), index.columns_for(task.item.labels)
        row = {field: value for field, value in earlier.items() if field not in old}
        if written or not earlier:
            try:
                header = written or arrays.row_of(packed.read_packed(task.target).header)
            except (BadTokens, OSError):  # Whatever reads that file will say what is wrong.
                return
            row = {"path": name, "source": task.item.path, **header}
        # A source without labels, or without splits, leaves those that another gave.
        is_edited = bool(written) and task.earlier is not None and not task.needs_row
        if not is_edited:
            row |= old if new.keys() <= {"split"} else {n: old[n] for n in old.keys() & {"split"}}
        if written or row | new != earlier:
            journal.add_row(self._folder / arrays.INDEX, row | new)
            self._has_grown = True

    def tidy(self) -> None:
        if self._has_grown:
            journal.tidy(self._folder / arrays.INDEX)


class _Job:
    """One run of `encode` or `decode`, over the share of the inputs that `--shard` selects."""

    index: _Index | None = None

    def __init__(self, args: Namespace):
        self._source = os.path.expanduser(args.input)
        self.shard = args.shard
        self.output = args.output
        weights = read_weights(find_weights(args.weights))
        tiers = weights.tiers()
        self.n_quantizers = stages_asked(tiers, args.tier, args.n_quantizers)
        self.settings = {"weights": weights.digest(), "n_quantizers": self.n_quantizers}
        self.n_codebooks = tiers[-1]
        # The file itself may be a link in the Hub's cache, whose target has no config beside it.
        path = weights.path.parent.resolve() / weights.path.name
        self.workers = Workers(str(path), args.device, args.nproc, args.chunk_seconds, args.imports)

    def claim(self, command: str, settings: Mapping[str, object]) -> bool:
        """Record the weights and options in the output folder, or check them against its record.

        Args:
            command: "encode" or "decode". Each has a hidden JSON file of its own.
            settings: the command's own options, which are added to those that both commands have.

        Returns:
            Whether the folder had a record.

        Raises:
            UserError: if the folder was made with other weights or options.
        """
        record = self.output / f".{command}.json"
        settings = {**self.settings, **settings}
        self._is_continued = record.exists()
        if not self._is_continued:
            # `indexed` tells a `TokenDataset` that every file of this folder should have a row.
            with suppress(FileExistsError), replacing(record, is_new=True) as file:
                file.write(json.dumps(settings | {"indexed": command == "encode"}).encode())
        earlier = read_json(record)
        self.has_origins = isinstance(earlier, dict) and "indexed" in earlier
        for name, value in settings.items():
            if not isinstance(earlier, dict) or earlier.get(name) != value:
                flag = "--tier or --n_quantizers" if name == "n_quantizers" else f"--{name}"
                raise UserError(f"{self.output} was made with other {flag}. Choose a new --output.")
        return self._is_continued

    def remove(self, doubles: set[str]) -> None:
        """Delete these outputs of ours, and their rows."""
        if doubles:
            for name in doubles:
                (self.output / name).unlink(missing_ok=True)
            for rows in (arrays.INDEX, JOURNAL):
                journal.tidy(self.output / rows, doubles)
            print(f"Removed {len(doubles)} file(s) whose rows now have other names.")

    def run(self, work: Encoding | Decoding, tasks: list[Task], collection: Collection) -> None:
        """Encode or decode this job's `tasks`, skipping outputs that are up to date.

        Inputs that fail, or that could not be listed, are named in the output folder's problems
        file.

        Raises:
            UserError: if there were any such inputs, once all the others are done.
        """
        with self._problems() as problems:
            problems.add_skipped(collection.reading.skipped)
            collection.print_remarks()
            origins = Origins(self.output, {str(t.target.relative_to(self.output)) for t in tasks})
            open_tasks, kept = self._open_tasks(tasks, origins, problems)
            written = 0
            with closing(self.workers.do(work, open_tasks)) as results:
                for outcome in progress_bar(results, "file", total=len(open_tasks)):
                    self._record(outcome, origins, problems)
                    kept += outcome.is_kept
                    written += not (outcome.is_kept or outcome.problem)
            if open_tasks:
                origins.tidy()
            if self.index:
                self.index.tidy()
            print(f"Wrote {written} file(s) to {self.output}; {kept} were already there.")
            if problems.rows:
                raise UserError(f"{len(problems.rows)} input(s) failed: see {problems.path}")
            problems.path.unlink(missing_ok=True)

    @contextmanager
    def _problems(self) -> Iterator[Problems]:
        """Open problems.csv, or the next free name if that is the user's or a running job's."""
        number, shares = self.shard
        stem = "problems" if shares == 1 else f"problems-{number}-of-{shares}"
        paths = (self.output / f"{stem}{f'-{n}' if n > 1 else ''}.csv" for n in count(1))
        problems = Problems(next(path for path in paths if _is_free(path, self._is_continued)))
        with problems.path.open("r+b") as file:
            with suppress(OSError):
                fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            yield problems

    def _open_tasks(
        self, tasks: list[Task], origins: Origins, problems: Problems
    ) -> tuple[list[Task], int]:
        """Return the tasks that need work, and the number of those that are done."""
        open_tasks = []
        kept = 0
        owners: dict[Path, Item] = {}
        for task in tasks:
            item, target = task.item, task.target
            if (owner := owners.setdefault(target, item)) is not item:
                if (place_of(owner), owner.labels) != (place_of(item), item.labels):
                    problems.add(item.path, "", f"{owner.path} has the same output, {target}")
            elif len(os.fsencode(target.name)) > _LONGEST_NAME:
                problems.add(item.path, "", "its name is too long to take another ending")
            elif not os.path.lexists(target):
                open_tasks.append(task)
            else:
                row = self.index.row_of(task) if self.index else None
                state, earlier = state_of(target, row, origins.size_of(target)), origins.of(target)
                if state == "foreign":
                    problems.add(
                        item.path, "", f"{target} exists, and this command did not write it"
                    )
                elif state == "damaged":
                    open_tasks.append(replace(task, may_replace=True))
                elif earlier and earlier.is_unchanged(item) and not task.needs_row:
                    self._record(Outcome(task, is_kept=True), origins, problems)
                    kept += 1
                else:
                    open_tasks.append(
                        replace(task, may_replace=True, is_taken=True, earlier=earlier)
                    )
        return open_tasks, kept

    def _record(self, outcome: Outcome, origins: Origins, problems: Problems) -> None:
        if outcome.problem:
            problems.add(outcome.task.item.path, "", outcome.problem)
        # The index comes first: a kill in between must not leave a stale row that counts as done.
        elif self.index:
            self.index.record(outcome.task, outcome.row)
        if outcome.origin:
            origins.record(outcome.task.target, outcome.origin, self._source)


def _is_free(path: Path, is_continued: bool) -> bool:
    """Return whether `path` is absent, or holds the problems of an earlier job that has ended."""
    if not os.path.lexists(path):
        return True
    with suppress(OSError), path.open("r+b") as file:
        is_ours = is_continued and file.readline() == PROBLEMS_HEADER.encode()
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:  # A file system without locks gives another error.
            return is_ours and not isinstance(error, BlockingIOError)
        return is_ours
    return False
