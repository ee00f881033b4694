"""Coding a whole collection: which output each input gets, and which are still missing."""

import os
from argparse import Namespace
from collections import Counter
from collections.abc import Callable
from contextlib import closing
from pathlib import Path
from typing import Any

from harp_dac.coding import arrays, packed
from harp_dac.coding.tasks import Decoding, Encoding, Task, is_our_decode
from harp_dac.coding.tokens import stages_asked
from harp_dac.coding.weights import find_weights, read_weights
from harp_dac.coding.workers import Workers
from harp_dac.data.decoding import file_of
from harp_dac.data.items import Item, items_of
from harp_dac.data.listing import Finder
from harp_dac.support.errors import UserError
from harp_dac.support.outputs import Problems, progress_bar, read_json, write_json

_LONGEST_NAME = 255  # bytes


def encode_corpus(args: Namespace) -> None:
    job, finder = _Job(args), Finder()
    ending = {"packed": packed.ENDING, "npy": arrays.ENDING}[args.format]
    items = items_of(finder.list_source(os.path.expanduser(args.input)))
    stages = job.n_quantizers or job.n_codebooks
    job.claim(
        "encode", {"n_quantizers": stages, "format": args.format, "keep_level": args.keep_level}
    )
    indexed = arrays.read_index(args.output)

    def is_done(task: Task) -> bool:
        return _is_fresh(task) and (
            ending != arrays.ENDING or task.item.relative + ending in indexed
        )

    # The whole name stays, so that a.wav and a.flac never meet, even in two commands.
    tasks = [Task(item, args.output / (item.relative + ending)) for item in items]
    job.run(Encoding(job.n_quantizers, args.keep_level), tasks, finder, is_done)


def decode_corpus(args: Namespace) -> None:
    job, finder = _Job(args), Finder({packed.ENDING, arrays.ENDING})
    items = items_of(finder.list_source(os.path.expanduser(args.input)))
    job.claim("decode", {})
    tasks = [Task(i, args.output / name) for i, name in zip(items, _wave_names(items), strict=True)]
    job.run(Decoding(job.n_quantizers), tasks, finder, _is_fresh, is_our_decode)


def _wave_names(items: list[Item]) -> list[str]:
    """a.wav.hdac gives a.wav, and a.flac.hdac a.flac.wav. Names that would meet stay whole."""
    stems = [os.path.splitext(item.relative)[0] for item in items]
    names = [stem if stem.lower().endswith(".wav") else f"{stem}.wav" for stem in stems]
    while max((counts := Counter(names)).values()) > 1:
        pairs = zip(items, names, strict=True)
        names = [name if counts[name] == 1 else f"{item.relative}.wav" for item, name in pairs]
    return names


def _is_fresh(task: Task) -> bool:
    try:
        made = task.target.stat().st_mtime_ns
    except OSError:
        return False
    source = file_of(task.item.path)
    return not os.path.exists(source) or os.stat(source).st_mtime_ns <= made


class _Job:
    def __init__(self, args: Namespace):
        self.args, self.output = args, args.output
        weights = read_weights(find_weights(args.weights))
        tiers = weights.tiers()
        self.n_quantizers = stages_asked(tiers, args.tier, args.n_quantizers)
        self.settings = {"weights": weights.digest(), "n_quantizers": self.n_quantizers}
        self.n_codebooks = tiers[-1]
        self.workers = Workers(
            str(weights.path.resolve()), args.device, args.nproc, args.chunk_seconds, args.imports
        )

    def claim(self, command: str, settings: dict[str, Any]) -> None:
        """An output counts as done only if it was made in the same way."""
        record, settings = self.output / f".{command}.json", self.settings | settings
        earlier = read_json(record) if record.exists() else write_json(record, settings)
        for name, value in settings.items():
            if not isinstance(earlier, dict) or earlier.get(name) != value:
                flag = "--tier or --n_quantizers" if name == "n_quantizers" else f"--{name}"
                raise UserError(f"{self.output} was made with other {flag}. Choose a new --output.")

    def run(
        self,
        work: Encoding | Decoding,
        tasks: list[Task],
        finder: Finder,
        is_done: Callable[[Task], bool],
        is_ours: Callable[[Path], bool] = lambda _: True,
    ) -> None:
        index, count = self.args.shard
        name = "problems.csv" if count == 1 else f"problems-{index}-of-{count}.csv"
        problems, tasks, missing = Problems(self.output / name), tasks[index % count :: count], []
        problems.add_skipped(finder.skipped)
        for task in tasks:
            if len(os.fsencode(task.target.name)) > _LONGEST_NAME:
                problems.add(task.item.path, "", "its name is too long to take another ending")
            elif os.path.lexists(task.target) and not is_ours(task.target):
                problems.add(task.item.path, "", f"{task.target} exists, and is not a decode")
            elif not is_done(task):
                missing.append(task)
        kept, written = len(tasks) - len(missing) - len(problems.rows) + len(finder.skipped), 0
        with closing(self.workers.do(work, missing)) as results:  # type: ignore[type-var]
            for done in progress_bar(results, "file", total=len(missing)):
                item = done.task.item
                if done.problem:
                    problems.add(item.path, "", done.problem)
                elif done.row:
                    names = {"path": item.relative + arrays.ENDING, "source": item.path}
                    arrays.add_to_index(self.output, names | done.row)
                written += not done.problem
        if written and (self.output / arrays.INDEX).exists() and isinstance(work, Encoding):
            arrays.tidy_index(self.output)
        print(f"Wrote {written} file(s) to {self.output}; {kept} were already there.")
        if problems.rows:
            raise UserError(f"{len(problems.rows)} input(s) failed: see {problems.path}")
        problems.path.unlink()
