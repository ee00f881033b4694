"""An evaluation from start to finish."""

import csv
import math
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from harp_dac import __version__
from harp_dac.data.decoding import UnreadableAudio
from harp_dac.evaluation import perceptual
from harp_dac.evaluation.estimates import references_for
from harp_dac.evaluation.examples import write_examples, write_worst
from harp_dac.evaluation.kad import Bandwidth, Embedding
from harp_dac.evaluation.metrics import BANDS
from harp_dac.evaluation.pools import pools_of, unlike_seeds
from harp_dac.evaluation.references import digest_of
from harp_dac.evaluation.scoring import FileScores, Settings, kept_scores
from harp_dac.evaluation.summary import POOLED, Results
from harp_dac.evaluation.systems import Reference, System, common_rate
from harp_dac.support.errors import UserError, writing_to
from harp_dac.support.outputs import progress_bar, write_json
from harp_dac.support.text import as_cell, printable
from harp_dac.support.versions import versions

FORMAT_VERSION = 1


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
) -> dict[str, Any]:
    """Write metrics.csv, summary.json and problems.csv to `output`, and return the summary.

    `metrics` are those of `perceptual.METRICS` to add to the ones always computed. Each file's
    result is kept in `cache`, by default within `output`, and is not computed twice. `baseline`
    is the system that the report sets the others against; by default, the first.
    """
    for name in metrics:
        perceptual.check_installed(name)
    output = Path(output)
    settings = Settings(
        sample_rate or common_rate(systems), tuple(dict.fromkeys(metrics)), embedding
    )
    if len({system.name for system in systems}) < len(systems):
        raise UserError("two systems have the same name. Name them as NAME=PATH.")
    pools = pools_of(systems)
    baseline = baseline or next(iter(pools))
    if baseline not in pools:
        raise UserError(f"--baseline {baseline}: the systems are {', '.join(pools)}")
    references, problems = references_for(reference, systems, output, "problems.csv")
    for name, problem in unlike_seeds(pools):
        problems.add("", name, problem)

    results = Results(systems, references)
    columns = ["file", "domain", "system", "tier", "n_quantizers", "kbps", "seconds", "si_sdr"]
    columns += ["mel_distance", "stft_distance", *(f"snr_{band}" for band in BANDS)]
    columns += [*settings.perceptual, "centroid", *POOLED]
    (output / "summary.json").unlink(missing_ok=True)  # it would not match the new rows
    path = output / "metrics.csv"
    with writing_to(path), path.open("w", newline="", encoding="utf-8") as table:
        writer = csv.DictWriter(table, columns)
        writer.writeheader()
        for file in progress_bar(references, "file"):
            for system in systems:
                try:
                    scores = kept_scores(system, file, settings, cache or output / "cache")
                except UnreadableAudio as cause:
                    problems.add(file.name, system.name, f"not scored: {cause}")
                    continue
                for problem in scores.problems:
                    problems.add(file.name, system.name, problem)
                writer.writerows(_rows(system, file, scores))
                table.flush()
                results.add(system, file, scores)
    for name, scored in results.files.items():
        if not scored:
            raise UserError(f"{name}: no file could be scored. The causes are in {problems.path}.")
    if not (common := results.common()):
        raise UserError(f"no file could be scored for every system: see {problems.path}")

    domains = results.by_domain(settings, kad_bandwidth, baseline)
    summary = {
        "format_version": FORMAT_VERSION,
        "harp_dac": __version__,
        **origin(reference, references, command),
        "seconds": sum(results.files[systems[0].name][file].seconds for file in common),
        "sample_rate": settings.rate,
        "baseline": baseline,
        "systems": [system.origin() | {"tiers": system.tiers()} for system in systems],
        "domains": domains,
        "problems": problems.rows,
        "examples": write_examples(systems, common, settings.rate, examples, output, "examples"),
        "worst": write_worst(systems, results.files, settings.rate, examples, output),
    }
    return write_json(output / "summary.json", summary)


def origin(
    source: str | Path, references: Sequence[Reference], command: str | None
) -> dict[str, Any]:
    """What a result was made from, apart from its systems."""
    return {
        "reference": printable(str(source)),
        "reference_digest": digest_of(references),
        "versions": versions(),
        "command": command and printable(command),
    }


def _rows(system: System, file: Reference, scores: FileScores) -> Iterator[dict[str, Any]]:
    texts = {"file": file.name, "domain": file.domain, "system": system.name}
    for index, tier in enumerate(system.tiers()):
        numbers = (
            tier | {"seconds": scores.seconds} | {n: v[index] for n, v in scores.scores.items()}
        )
        row = {n: f"{v:.7g}" for n, v in numbers.items() if v is not None and math.isfinite(v)}
        yield row | {name: as_cell(text) for name, text in texts.items()}
