"""Write a listening test's stimuli and webMUSHRA config, without changing an existing test."""

import csv
import hashlib
import io
import random
import re
import sys
import tempfile
from collections.abc import Mapping, Sequence
from itertools import islice, product
from pathlib import Path
from typing import Literal

import numpy as np
import soundfile
import yaml

from harp_dac.data.audio.base import UnreadableAudio
from harp_dac.data.audio.loudness import loudness
from harp_dac.data.audio.streams import Block
from harp_dac.evaluation.matching.alignment import Alignment
from harp_dac.evaluation.results.examples import Alignments, excerpts, write_audio
from harp_dac.evaluation.results.scoring import Settings, score_file
from harp_dac.evaluation.results.survey import Survey, SurveyOfFile
from harp_dac.evaluation.systems.base import System
from harp_dac.evaluation.systems.references import Reference, spread_over_domains
from harp_dac.evaluation.systems.selection import select_references, settle_missing
from harp_dac.report.answer import problem_lines
from harp_dac.support.errors import UserError
from harp_dac.support.outputs import Problems, replacing, write_text
from harp_dac.support.text import as_cell

RATE = 48000
"""The stimuli's sample rate in Hz. webMUSHRA has anchor filters for it, and sound cards use it."""

_LOUDNESS = -23.0  # Louder excerpts are turned down to this many LUFS.
_FADE_SECONDS = 0.02
_MOST_SYSTEMS = 9  # BS.1534 allows 12 signals a page, and the reference and anchors take 3.
_INSTRUCTIONS = (
    "Use headphones in a quiet room, and keep the volume fixed. On each page, rate how close "
    "each condition sounds to the reference, from 0 to 100. One of them is the reference itself."
)

# Another device or number of threads rounds differently, and can change a few codes. Decodes
# count as the same if they differ by less than this share of their energy, which is -40 dB.
_SAME_AUDIO = 1e-4


def prepare_test(
    reference: str,
    systems: Sequence[System],
    output: Path,
    name: str = "harp-dac",
    tiers: Sequence[int] | None = None,
    n_items: int = 12,
    seconds: float = 10.0,
    seed: int = 0,
    split: str | None = None,
    columns: Mapping[str, str] | None = None,
    missing: Literal["skip"] | None = None,
    as_is: bool = False,
    keep_trained: bool = False,
) -> Path:
    """Write a MUSHRA test in which each recording has a page for each tier, with all systems on it.

    A test that is already there is never changed, because ratings may refer to it. If it is the
    one that these arguments give, any missing files are added, and otherwise the call fails.

    Args:
        reference: The original audio: a folder, a list, a pattern or a file.
        systems: The codecs to rate, such as those from `load_systems`.
        output: The folder that gets `configs/` for webMUSHRA, and `NAME-key.csv`. That key says
            which system made each stimulus, so listeners must not see it.
        name: The name of the test, its config and its results.
        tiers: The tiers to test, counted from 1; by default the second and the last.
        n_items: How many recordings are used. They are spread over the domains.
        seconds: The length of a stimulus, in seconds.
        seed: The random seed that chooses the recordings.
        split: The part of `reference` to use: "train", "val", "test" or "all". By default it is the
            test split, or else the validation split, or else all.
        columns: The columns of a list or table to use, by role, such as `{"audio": "clean"}`.
        missing: "skip" leaves out a reference that only some systems have a decode of.
        as_is: Whether to leave each system's delay, polarity and level as they are.
        keep_trained: Whether to keep the references that a system was trained on.

    Returns:
        The path of webMUSHRA's config.

    Raises:
        UserError: if an argument is wrong, no recording is usable, or `output` holds another
            test of this name.
    """
    if not re.fullmatch(r"[A-Za-z0-9][\w-]*", name, re.ASCII):
        raise UserError(f"--name {name!r}: use letters, digits, - and _ only")
    if len(systems) > _MOST_SYSTEMS:
        raise UserError(f"a MUSHRA page holds at most {_MOST_SYSTEMS} systems, got {len(systems)}")
    # A system that is not a model may have fewer tiers. Its highest then stands in for the rest.
    n_tiers = min((len(system.tiers()) for system in systems if system.model_codec()), default=1)
    tiers = sorted(set(tiers or [min(2, n_tiers), n_tiers]))
    if tiers[-1] > n_tiers:
        raise UserError(f"--test_tiers: there is no tier {tiers[-1]}; the systems have {n_tiers}")

    config = Path("configs", f"{name}.yaml")
    report = f"{name}-problems.csv"
    with tempfile.TemporaryDirectory() as folder:
        draft = _Draft(Path(folder), name, seed, systems, tiers)
        # A new test lists its problems in `output` at once. An existing test keeps its list, so
        # the new one goes into the draft, whose absolute path overrides `output`.
        problems_file = str(draft.folder / report) if (output / config).exists() else report
        references, _, problems = select_references(
            reference, systems, output, problems_file, split, columns, keep_trained
        )
        paired = settle_missing(references, systems, missing, problems, can_fail=False)
        candidates = _longest_first(_readable(paired, systems, problems), seconds, seed, problems)
        alignments: Alignments = {s.name: [Alignment()] * len(s.tiers()) for s in systems}
        chosen = list(islice(excerpts(systems, candidates, RATE, seconds, alignments), n_items))
        surveys = [_survey(system, index, chosen) for index, system in enumerate(systems)]
        for survey in surveys:
            survey.report(problems, is_undone=not as_is)
        if not as_is:
            alignments = {survey.system.name: survey.alignments for survey in surveys}
            files = [file for file, _, _ in chosen]
            chosen = list(excerpts(systems, files, RATE, seconds, alignments))
        lengths = []
        for file, original, decodes in chosen:
            _flag_faults(file, systems, alignments, problems)
            lengths.append(len(original) / RATE)
            draft.add(len(lengths), file, original, decodes)
        if not lengths:
            raise UserError(f"{reference}: no audible file that every system has")
        draft.write_key()
        write_text(draft.folder / config, _webmushra_yaml(_config(name, draft.pages)))
        publish(draft.folder, output, config, unrated=report)

    if len(lengths) < n_items:
        print(f"Only {len(lengths)} usable recordings were found.", file=sys.stderr)
    short = sum(length < seconds - 0.01 for length in lengths)
    if short:
        print(
            f"{short} recordings are shorter than {seconds:g} s and are used whole.",
            file=sys.stderr,
        )
    if problems.rows:
        print(*problem_lines(problems.rows, output / report), sep="\n", file=sys.stderr)
    return output / config


class _Draft:
    """A listening test that is being built in a temporary `folder`, before it is published.

    It holds the stimuli, webMUSHRA's pages, and the key that says which system made each stimulus.
    """

    def __init__(
        self, folder: Path, name: str, seed: int, systems: Sequence[System], tiers: Sequence[int]
    ):
        self.folder = folder
        self.pages: list[dict[str, object]] = []
        self._name = name
        self._seed = seed
        self._systems = systems
        self._conditions = {tier: _conditions(systems, tier) for tier in tiers}
        self._key = [["trial", "file", "seconds", "condition", "system", "stimulus", "sha256"]]

    def add(self, item: int, file: Reference, original: Block, decodes: list[Block]) -> None:
        """Write the stimuli of one excerpt, and add a page and the key's rows for each tier.

        `item` is the excerpt's number in the test, and `original` [samples] was cut from `file`.
        `decodes` holds each system's decodes of it [tiers, samples].
        """
        # All of an item's stimuli get one gain, since a codec's error in one file's level counts.
        gain = min(1.0, 10 ** ((_LOUDNESS - loudness(original, RATE)) / 20))
        ramp = np.minimum(np.arange(len(original)) / (_FADE_SECONDS * RATE), 1)
        envelope = gain * ramp * ramp[::-1]
        original_path = self._write(original * envelope, str(item))
        length = f"{len(original) / RATE:.2f}"
        for tier, labels in self._conditions.items():
            trial = f"item{item:02d}-tier{tier}"
            stimuli = {}
            for system, label, decoded in zip(self._systems, labels, decodes, strict=True):
                samples = decoded[min(tier, len(decoded)) - 1]
                stimuli[label] = self._write(samples * envelope, f"{trial}/{label}")
                digest = system.origin().get("sha256", "")
                row = [trial, as_cell(file.name), length, label, as_cell(system.name)]
                self._key.append([*row, stimuli[label], digest])
            self.pages.append(_trial_page(trial, original_path, stimuli))

    def write_key(self) -> None:
        """Write the table that says which file and system each stimulus came from."""
        table = io.StringIO()
        csv.writer(table).writerows(self._key)
        write_text(self.folder / f"{self._name}-key.csv", table.getvalue())

    def _write(self, samples: np.ndarray, label: str) -> str:
        """Write one stimulus, and return its path as webMUSHRA's config gives it."""
        # The name is a hash, so that a listener who sees the address learns nothing.
        digest = hashlib.sha256(f"{self._seed}/{label}".encode()).hexdigest()
        path = f"configs/{self._name}/{digest[:12]}.wav"
        write_audio(self.folder / path, samples, RATE)
        return path


def _webmushra_yaml(config: dict[str, object]) -> str:
    """Return YAML for webMUSHRA, whose parser needs a list within a list to start on a new line."""
    return yaml.safe_dump(config, sort_keys=False, width=10**6).replace("\n- - ", "\n-\n  - ")


def _conditions(systems: Sequence[System], tier: int) -> list[str]:
    """Name each system's condition at `tier`, in characters that webMUSHRA need not escape."""
    labels: list[str] = []
    for number, system in enumerate(systems, 1):
        label = re.sub(r"[^A-Za-z0-9]+", "-", system.name).strip("-") or "system"
        label += f"_{system.bitrate_label(tier)}"
        labels.append(f"{label}_{number}" if label in labels else label)
    return labels


def _readable(
    references: list[Reference], systems: Sequence[System], problems: Problems
) -> list[Reference]:
    """Return the references whose decodes can all be opened, and report the others."""
    unusable = set()
    for reference, system in product(references, systems):
        try:
            system.own_rate(reference)  # This fails if an estimate is damaged.
        except UnreadableAudio as cause:
            problems.add(reference.name, system.name, f"not used: {cause}")
            unusable.add(reference)
    return [reference for reference in references if reference not in unusable]


def _survey(
    system: System, index: int, chosen: Sequence[tuple[Reference, Block, list[Block]]]
) -> Survey:
    """Survey the system that has the place `index` in the decodes of the `chosen` excerpts."""
    files = {}
    for file, original, decodes in chosen:
        survey = SurveyOfFile(RATE, system.own_rate(file) or RATE, len(system.tiers()))
        survey.add(np.concatenate([original[None], decodes[index]]))
        files[file] = survey.result()
    return Survey(system, files)


def _flag_faults(
    reference: Reference, systems: Sequence[System], alignments: Alignments, problems: Problems
) -> None:
    """Report the problems that `evaluate` would find in the estimates of `reference`."""
    for system in systems:
        if system.audio_sources():
            settings = Settings(reference.own_rate(), (), alignments=tuple(alignments[system.name]))
            try:
                found = score_file(system, reference, settings).problems
            except UnreadableAudio as cause:
                found = [str(cause)]
            for problem in found:
                problems.add(reference.name, system.name, problem)


def _longest_first(
    references: list[Reference], seconds: float, seed: int, problems: Problems
) -> list[Reference]:
    """Return the files in a random order in which the domains take turns.

    Within a domain, files shorter than `seconds` come last, the longest of them first.
    `references` is shuffled in place, and unreadable files are reported to `problems`.
    """

    def shortfall(reference: Reference) -> float:
        try:
            return max(0.0, seconds - reference.seconds())
        except UnreadableAudio as cause:
            problems.add(reference.name, "", f"not used: {cause}")
            return seconds

    random.Random(seed).shuffle(references)
    return spread_over_domains(sorted(references, key=shortfall))


def _trial_page(trial: str, reference: str, stimuli: dict[str, str]) -> dict[str, object]:
    """Return one page of webMUSHRA's config. `stimuli` gives each condition's path."""
    return {
        "type": "mushra",
        "id": trial,
        "name": "Basic audio quality",
        "content": "Rate each condition against the reference.",
        "showWaveform": True,
        "enableLooping": True,
        "randomize": True,
        "showConditionNames": False,
        "createAnchor35": True,
        "createAnchor70": True,
        "reference": reference,
        "stimuli": stimuli,
    }


def _config(name: str, trials: list[dict[str, object]]) -> dict[str, object]:
    """Return webMUSHRA's config, which shows the `trials` in random order."""
    return {
        "testname": "Listening test",
        "testId": name,
        "bufferSize": 2048,
        "stopOnErrors": True,
        "showButtonPreviousPage": True,
        "remoteService": "service/write.php",
        "pages": [
            {"type": "generic", "id": "welcome", "name": "Welcome", "content": _INSTRUCTIONS},
            ["random", *trials],
            {
                "type": "finish",
                "name": "Thank you",
                "content": "Send your ratings to finish.",
                "showResults": False,
                "writeResults": True,
            },
        ],
    }


def publish(draft: Path, output: Path, config: Path, unrated: str) -> None:
    """Copy a listening test from the folder `draft` to `output`, with its `config` last.

    `config` is the path of webMUSHRA's config within both folders. If `output` has it already, only
    missing files are copied. The file named `unrated`, such as the list of problems, may differ
    from the existing test's, because no rating depends on it.

    Raises:
        UserError: if `output` holds another test of that name. Nothing is then written.
    """
    files = [path.relative_to(draft) for path in draft.rglob("*") if path.is_file()]
    # The config goes last, so that a test that has one is whole. NAME-key.csv goes first, because
    # a difference there tells the user most.
    files.sort(key=lambda file: (file == config, file.suffix != ".csv", file))
    if (output / config).exists():
        for file in files:
            is_there = (output / file).exists()
            if is_there and str(file) != unrated and not _is_same(draft / file, output / file):
                raise UserError(
                    f"{output / config} exists, and ratings may refer to it, but it is another "
                    f"test: {file} differs. Choose another --name or --output."
                )
        files = [file for file in files if not (output / file).exists()]
    for file in files:
        with replacing(output / file) as copy:
            copy.write((draft / file).read_bytes())


def _is_same(new: Path, old: Path) -> bool:
    """Return whether the existing file `old` presents the same test as the file `new`."""
    if new.suffix == ".yaml":
        # Users add their own instructions and questions, so only the stimuli must still be named.
        text = old.read_text("utf-8", "replace")
        return _stimuli(new.read_text("utf-8")) == _stimuli(text)
    if new.suffix == ".csv":
        return _rows(new) == _rows(old)
    try:
        wanted, _ = soundfile.read(new)
        found, _ = soundfile.read(old)
    except soundfile.LibsndfileError:
        return False
    if wanted.shape != found.shape:
        return False
    return bool(np.square(wanted - found).sum() <= _SAME_AUDIO * np.square(wanted).sum())


def _stimuli(config: str) -> set[str]:
    return set(re.findall(r"\b[0-9a-f]{12}\.wav", config))


def _rows(path: Path) -> list[list[str]]:
    return list(csv.reader(path.read_text("utf-8-sig", "replace").splitlines()))
