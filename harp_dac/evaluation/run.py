"""Run an evaluation from start to finish, and write its result files."""

import csv
import shutil
from collections.abc import Mapping, Sequence
from contextlib import closing, suppress
from importlib import metadata
from pathlib import Path
from typing import cast

from harp_dac.data.audio.base import UnreadableAudio
from harp_dac.evaluation.metrics import perceptual
from harp_dac.evaluation.metrics.asr import Recogniser
from harp_dac.evaluation.metrics.kad import Bandwidth, Embedding
from harp_dac.evaluation.results.decodes import DecodeFolder
from harp_dac.evaluation.results.examples import write_examples, write_worst
from harp_dac.evaluation.results.pools import differing_settings, pools_of
from harp_dac.evaluation.results.scorer import Scorer
from harp_dac.evaluation.results.scoring import Settings
from harp_dac.evaluation.results.summary import Results, csv_columns, csv_rows
from harp_dac.evaluation.results.survey import Survey
from harp_dac.evaluation.systems.base import System
from harp_dac.evaluation.systems.references import Reference, digest_of
from harp_dac.evaluation.systems.selection import Missing, select_references, settle_missing
from harp_dac.report.schema import (
    Provenance,
    ScoredSystem,
    Summary,
    WorstTranscript,
    WorstTranscripts,
)
from harp_dac.support.errors import UserError, writing_to
from harp_dac.support.outputs import Problems, progress_bar, write_json
from harp_dac.support.text import printable
from harp_dac.support.versions import __version__, versions

FORMAT_VERSION = 1
"""The version of the format of summary.json."""

_TRANSCRIPTS_SHOWN = 10
# The summary records the version of the package behind each perceptual metric.
_PACKAGES = {
    "stoi": "pystoi",
    "pesq": "pesq",
    "visqol": "visqol-python",
    "visqol_speech": "visqol-python",
}


def evaluate(
    reference: str | Path,
    systems: Sequence[System],
    output: str | Path,
    metrics: Sequence[str] = ("stoi",),
    embedding: Embedding | None = None,
    kad_bandwidth: Bandwidth = "reference",
    sample_rate: int | None = None,
    examples: int = 3,
    cache: Path | None = None,
    baseline: str | None = None,
    command: str | None = None,
    recogniser: Recogniser | None = None,
    split: str | None = None,
    columns: Mapping[str, str] | None = None,
    missing: Missing | None = None,
    as_is: bool = False,
    keep_trained: bool = False,
) -> Summary:
    """Score every tier of every system on the references, and compare the systems.

    Args:
        reference: The original audio: a folder, a list, a pattern or a file.
        systems: The codecs to compare, such as those from `load_systems`.
        output: The folder for metrics.csv, summary.json and problems.csv.
        metrics: Which of "stoi", "pesq", "visqol" and "visqol_speech" to compute. SI-SDR, the mel
            and STFT distances and the bands' SNRs are always computed.
        embedding: An embedding, as from `load_embedding`. If it is given, the Kernel Audio
            Distance (KAD) is computed too.
        kad_bandwidth: The set of embedding vectors, "reference" or "evaluated", whose median
            pairwise distance is the width of KAD's kernel.
        sample_rate: The rate in Hz at which audio is compared. By default it is the lowest that
            holds the band which all systems and the file's reference share.
        examples: The number of excerpts for the report's players, and of each system's worst files.
        cache: The folder that keeps each file's result; by default `output / "cache"`.
        baseline: The name of the system or pool that the others are compared with; by default
            the first.
        command: The command line to record in summary.json, if there is one.
        recogniser: A speech recogniser. If it is given, the word error rate is computed too.
        split: The part of `reference` to use: "train", "val", "test" or "all". By default it is the
            test split, or else the validation split, or else all.
        columns: The columns of a list or table to use, by role, such as `{"audio": "clean"}`.
        missing: What to do with a reference that only some systems have a decode of: "skip" it
            for all, or let the others "fail" with the score of silence. By default it is refused.
        as_is: Whether to leave each system's delay, polarity and level as they are.
        keep_trained: Whether to keep the references that a system was trained on.

    Returns:
        The content of summary.json.

    Raises:
        UserError: if an argument is wrong, or no file can be scored for every system.
    """
    for name in metrics:
        perceptual.check_installed(name)
    output = Path(output)
    pools = pools_of(systems)
    baseline = baseline or next(iter(pools))
    if baseline not in pools:
        raise UserError(f"--baseline {baseline}: the systems are {', '.join(pools)}")
    references, trained_on, problems = select_references(
        reference, systems, output, "problems.csv", split, columns, keep_trained
    )
    paired = settle_missing(references, systems, missing, problems)
    if recogniser:
        for file in references:
            file.transcript()  # One that cannot be read is refused now, and not hours later.

    (output / "summary.json").unlink(missing_ok=True)  # It would not match the new rows.
    settings = Settings(sample_rate or 0, tuple(dict.fromkeys(metrics)), embedding, recogniser)
    decodes = DecodeFolder(output / "decodes.partial")
    scorer = Scorer(systems, paired, settings, as_is, cache or output / "cache", decodes)
    for survey in scorer.parts():
        survey.report(problems, is_undone=not as_is)
    results = Results(systems, references)
    with closing(settings.worker):
        by_file = _score_all(scorer, paired, results, csv_columns(settings, references), problems)
    shutil.rmtree(decodes.path)
    for name, scored in results.files.items():
        if not scored:
            raise UserError(f"{name}: no file could be scored. The causes are in {problems.path}.")
    common = results.common()
    if not common:
        raise UserError(f"no file could be scored for every system: see {problems.path}")

    used_rates = sorted({by_file[file].rate for file in common})
    rate = used_rates[-1]
    domains = results.by_domain(settings, kad_bandwidth, baseline)
    alignments = scorer.alignments()
    # The players have each system's whole band.
    played_rate = max(rate, *(part.own_rate for part in scorer.parts()))
    summary: Summary = {
        "format_version": FORMAT_VERSION,
        "harp_dac": __version__,
        **origin(reference, references, command),
        "seconds": sum(results.files[systems[0].name][file].seconds for file in common),
        "sample_rate": rate,
        "sample_rates": used_rates,
        "band": min(by_file[file].band for file in common),
        "is_rate_given": bool(sample_rate),
        "as_is": as_is,
        "trained_on": trained_on,
        "keep_trained": keep_trained,
        "baseline": baseline,
        "systems": _described(systems, scorer.surveys),
        "domains": domains,
        "problems": problems.rows,
        "examples": write_examples(
            systems, common, played_rate, examples, output, "examples", alignments
        ),
        "worst": write_worst(systems, results.files, played_rate, examples, output, alignments),
    }
    summary["versions"] |= _metric_versions(settings)
    if recogniser:
        summary["transcripts"] = [_worst_transcripts(results, name) for name in results.files]
    return cast(Summary, write_json(output / "summary.json", dict(summary)))


def origin(source: str | Path, references: Sequence[Reference], command: str | None) -> Provenance:
    """Return what a result file records of the references, the software and the command.

    `source` is what the user gave, and `references` are the files that were found there.
    """
    return {
        "reference": printable(str(source)),
        "reference_digest": digest_of(references),
        "versions": versions(),
        "command": printable(command) if command else command,
    }


def _described(
    systems: Sequence[System], surveys: Mapping[str, Sequence[Survey]]
) -> list[ScoredSystem]:
    settings = differing_settings(systems)
    entries = []
    for system in systems:
        parts = surveys[system.name]
        entry: ScoredSystem = {
            **system.origin(),
            "tiers": system.tiers(),
            "sample_rate": max(survey.own_rate for survey in parts),
            "signals": [signal for survey in parts for signal in survey.signals()],
        }
        if system.name in settings:
            entry["settings"] = settings[system.name]
        if (run := system.saved_run()) and (history := run.history()) is not None:
            entry["run"], entry["history"] = printable(str(run.folder.parent)), history
        entries.append(entry)
    return entries


def _metric_versions(settings: Settings) -> dict[str, str]:
    """Return the versions of the packages behind the optional metrics that were used."""
    names = [_PACKAGES[metric] for metric in settings.perceptual if metric in _PACKAGES]
    if settings.embedding or settings.recogniser:
        names.append("transformers")
    if settings.recogniser:
        names.append("jiwer")
    found = {}
    for name in names:
        with suppress(metadata.PackageNotFoundError):  # A user's own embedding needs no package.
            found[name] = metadata.version(name)
    return found


def _score_all(
    scorer: Scorer,
    references: Sequence[Reference],
    results: Results,
    columns: list[str],
    problems: Problems,
) -> dict[Reference, Settings]:
    """Fill `results`, write metrics.csv row by row, and return each scored file's settings."""
    by_file: dict[Reference, Settings] = {}
    path = problems.path.with_name("metrics.csv")
    with writing_to(path), path.open("w", newline="", encoding="utf-8") as table:
        writer = csv.DictWriter(table, columns)
        writer.writeheader()
        for file in progress_bar(references, "file", "Scoring"):
            for system in results.systems:
                try:
                    if file not in by_file:
                        by_file[file] = scorer.settings_for(file)
                    scores = scorer.score(system, file, by_file[file])
                except UnreadableAudio as cause:
                    problems.add(file.name, system.name, f"not scored: {cause}")
                    continue
                for problem in scores.problems:
                    problems.add(file.name, system.name, problem)
                writer.writerows(csv_rows(system, file, scores))
                table.flush()
                results.add(system, file, scores)
    return by_file


def _worst_transcripts(results: Results, system: str) -> WorstTranscripts:
    """Return the files on which a system's highest tier has the most word errors."""
    files: list[WorstTranscript] = []
    for reference in results.common():
        texts = results.files[system][reference].transcripts
        if texts:
            files.append(
                {
                    "file": reference.name,
                    "source": texts["source"],
                    "words": texts["words"],
                    "errors": texts["errors"][-1],
                    "expected": texts["expected"],
                    "heard": texts["heard"][-1],
                }
            )
    files.sort(key=lambda file: -file["errors"])
    return {"name": system, "files": files[:_TRANSCRIPTS_SHOWN]}
