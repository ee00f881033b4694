"""Run an evaluation from start to finish, and write its result files."""

import csv
from collections.abc import Mapping, Sequence
from contextlib import closing, suppress
from dataclasses import replace
from importlib import metadata
from pathlib import Path
from typing import cast

from harp_dac.data.audio.base import UnreadableAudio
from harp_dac.evaluation.metrics import perceptual
from harp_dac.evaluation.metrics.asr import Recogniser
from harp_dac.evaluation.metrics.kad import Bandwidth, Embedding
from harp_dac.evaluation.results.examples import write_examples, write_worst
from harp_dac.evaluation.results.pools import differing_settings, pool_problems, pools_of
from harp_dac.evaluation.results.scoring import Settings, cached_scores
from harp_dac.evaluation.results.summary import Results, csv_columns, csv_rows
from harp_dac.evaluation.systems.base import System
from harp_dac.evaluation.systems.estimates import references_for
from harp_dac.evaluation.systems.loading import common_rate
from harp_dac.evaluation.systems.references import Reference, digest_of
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

_LOWEST_RATE = 8000  # No file is compared at a lower rate, which --sample_rate refuses too.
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
        sample_rate: The rate in Hz at which audio is compared. By default it is the highest of
            the models' rates, or each reference's own if no system is a model.
        examples: The number of excerpts for the report's players, and of each system's worst files.
        cache: The folder that keeps each file's result; by default `output / "cache"`.
        baseline: The name of the system or pool that the others are compared with; by default
            the first.
        command: The command line to record in summary.json, if there is one.
        recogniser: A speech recogniser. If it is given, the word error rate is computed too.
        split: The part of `reference` to use: "train", "val", "test" or "all". By default it is the
            test split, or else the validation split, or else all.
        columns: The columns of a list or table to use, by role, such as `{"audio": "clean"}`.

    Returns:
        The content of summary.json.

    Raises:
        UserError: if an argument is wrong, or no file can be scored for every system.
    """
    for name in metrics:
        perceptual.check_installed(name)
    output = Path(output)
    if len({system.name for system in systems}) < len(systems):
        raise UserError("two systems have the same name. Name them as NAME=PATH.")
    pools = pools_of(systems)
    baseline = baseline or next(iter(pools))
    if baseline not in pools:
        raise UserError(f"--baseline {baseline}: the systems are {', '.join(pools)}")
    references, problems = references_for(
        reference, systems, output, "problems.csv", split, columns
    )
    for name, problem in pool_problems(pools):
        problems.add("", name, problem)
    if recogniser:
        for file in references:
            file.transcript()  # One that cannot be read is refused now, and not hours later.

    rate = sample_rate or common_rate(systems)
    has_model = any(system.model_codec() for system in systems)
    at_own_rates = not sample_rate and not has_model
    settings = Settings(rate, tuple(dict.fromkeys(metrics)), embedding, recogniser)
    (output / "summary.json").unlink(missing_ok=True)  # It would not match the new rows.
    with closing(settings.worker):
        results, rates = _score_all(
            systems, references, settings, at_own_rates, output, cache or output / "cache", problems
        )
    for name, scored in results.files.items():
        if not scored:
            raise UserError(f"{name}: no file could be scored. The causes are in {problems.path}.")
    common = results.common()
    if not common:
        raise UserError(f"no file could be scored for every system: see {problems.path}")

    used_rates = sorted({rates[file] for file in common})
    rate = used_rates[-1]
    domains = results.by_domain(settings, kad_bandwidth, baseline)
    summary: Summary = {
        "format_version": FORMAT_VERSION,
        "harp_dac": __version__,
        **origin(reference, references, command),
        "seconds": sum(results.files[systems[0].name][file].seconds for file in common),
        "sample_rate": rate,
        "sample_rates": used_rates,
        "baseline": baseline,
        "systems": _described(systems),
        "domains": domains,
        "problems": problems.rows,
        "examples": write_examples(systems, common, rate, examples, output, "examples"),
        "worst": write_worst(systems, results.files, rate, examples, output),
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


def _described(systems: Sequence[System]) -> list[ScoredSystem]:
    settings = differing_settings(systems)
    entries = []
    for system in systems:
        entry: ScoredSystem = {**system.origin(), "tiers": system.tiers()}
        if system.name in settings:
            entry["settings"] = settings[system.name]
        if history := system.training_history():
            entry["run"], entry["history"] = history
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
    systems: Sequence[System],
    references: Sequence[Reference],
    settings: Settings,
    at_own_rates: bool,
    output: Path,
    cache: Path,
    problems: Problems,
) -> tuple[Results, dict[Reference, int]]:
    """Score each system on each file, and write metrics.csv row by row.

    With `at_own_rates`, each file is compared at its reference's rate, and not at `settings.rate`.
    At a higher rate, the empty bands would dilute the spectral distances.

    Returns:
        The results, and the rate at which each file was compared.
    """
    results = Results(systems, references)
    rates: dict[Reference, int] = {}
    path = output / "metrics.csv"
    with writing_to(path), path.open("w", newline="", encoding="utf-8") as table:
        writer = csv.DictWriter(table, csv_columns(settings, references))
        writer.writeheader()
        for file in progress_bar(references, "file"):
            for system in systems:
                try:
                    if file not in rates:
                        rates[file] = _rate_for(file, settings, at_own_rates)
                    scores = cached_scores(system, file, replace(settings, rate=rates[file]), cache)
                except UnreadableAudio as cause:
                    problems.add(file.name, system.name, f"not scored: {cause}")
                    continue
                for problem in scores.problems:
                    problems.add(file.name, system.name, problem)
                writer.writerows(csv_rows(system, file, scores))
                table.flush()
                results.add(system, file, scores)
    return results, rates


def _rate_for(file: Reference, settings: Settings, at_own_rates: bool) -> int:
    if at_own_rates:
        return max(file.own_rate(), _LOWEST_RATE)
    return settings.rate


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
