"""Turn the files' scores into each domain's means and differences, and rows of metrics.csv."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from harp_dac.evaluation.metrics.kad import Bandwidth
from harp_dac.evaluation.metrics.signal import BANDS
from harp_dac.evaluation.results.domain import POOLED, DomainScores
from harp_dac.evaluation.results.pools import pools_of
from harp_dac.evaluation.results.scoring import FileScores, Settings
from harp_dac.evaluation.results.statistics import describe, describe_seeds, seed_margin, seed_means
from harp_dac.evaluation.systems.base import System
from harp_dac.evaluation.systems.references import Reference
from harp_dac.report.schema import (
    Comparison,
    Difference,
    Domain,
    Statistic,
    Tier,
    TierScores,
    WerConditions,
)
from harp_dac.support.text import as_cell, printable

ALL = "all"
"""The name of the domain that holds every reference."""


class _Pool(NamedTuple):
    """What is reported under one name: a single system, or all the seeds of a recipe."""

    name: str
    members: list[System]

    def member_names(self) -> list[str]:
        return [member.name for member in self.members]

    def tiers(self) -> list[Tier]:
        return self.members[0].tiers()


def domains_of(references: Sequence[Reference]) -> dict[str, list[Reference]]:
    """Return all `references` under `ALL`, and then those of each first-level sub-folder.

    A sub-folder that is itself called "all" becomes the domain "all/".
    """
    found = defaultdict(list)
    for reference in references:
        if reference.domain:
            found[f"{ALL}/" if reference.domain == ALL else reference.domain].append(reference)
    return {ALL: list(references)} | dict(sorted(found.items()))


class Results:
    """A collector of the scores of all systems on all references.

    Every figure is computed on the files that all systems have, so that any two can be compared.

    Attributes:
        domains: The references of each domain.
        files: The results so far, by system's name and then by reference.
    """

    def __init__(self, systems: Sequence[System], references: Sequence[Reference]):
        self.systems = systems
        self.domains = domains_of(references)
        self.files: dict[str, dict[Reference, FileScores]] = {system.name: {} for system in systems}
        self._code_counts: dict[tuple[str, str], NDArray] = {}  # By system and domain.

    def add(self, system: System, reference: Reference, scores: FileScores) -> None:
        """Record the `scores` of one `system` on one `reference`.

        Once every system has scores for this reference, their counts of codes are removed from
        them and added to the domains' totals.
        """
        self.files[system.name][reference] = scores
        if not self._is_common(reference):
            return
        for name, scored in self.files.items():
            # Only the domains' sums are kept, since the counts of many files would fill memory.
            counts = scored[reference].arrays.pop("codes", None)
            if counts is not None:
                for domain in domains_of([reference]):
                    key = (name, domain)
                    self._code_counts[key] = self._code_counts.get(key, 0) + counts

    def common(self, domain: str = ALL) -> list[Reference]:
        """Return the references of `domain` that every system has been scored on."""
        return [reference for reference in self.domains[domain] if self._is_common(reference)]

    def by_domain(
        self, settings: Settings, bandwidth: Bandwidth, baseline: str | None = None
    ) -> dict[str, Domain]:
        """Return the `domains` of summary.json: mean scores, and paired differences of systems.

        `settings` are those that the files were scored with, and `bandwidth` names the set whose
        median pairwise distance is the width of KAD's kernel. Differences are taken from the system
        or pool `baseline`, which by default is the first.

        This also sets the tiers of a system of variable bitrate, such as Opus, to the bitrates that
        were measured.
        """
        common_results = self._common_results(ALL)
        for system in self.systems:
            results = common_results[system.name]
            system.record_bitrates([r.scores for r in results], [r.seconds for r in results])
        singles = [_Pool(system.name, [system]) for system in self.systems]
        pools = [_Pool(name, members) for name, members in pools_of(self.systems).items()]
        baseline = baseline or pools[0].name

        domains = {}
        for domain, references in self.domains.items():
            recordings = [reference.recording for reference in self.common(domain)]
            n_common = len(recordings)
            table = None
            if n_common:
                scored = self._common_results(domain)
                table = DomainScores(scored, recordings, settings.embedding, bandwidth)
            entry: Domain = {
                "files": len(references),
                "left_out": len(references) - n_common,
                **self._compare(singles, baseline, domain, table),
            }
            if len(pools) < len(singles):
                entry["pooled"] = self._compare(pools, baseline, domain, table)
            if table and settings.recogniser:
                entry["asr"] = _wer_conditions(table, settings.recogniser.name)
            domains[domain] = entry
        return domains

    def _is_common(self, reference: Reference) -> bool:
        return all(reference in scored for scored in self.files.values())

    def _common_results(self, domain: str) -> dict[str, list[FileScores]]:
        """Return each system's results on the domain's common references, in one order."""
        common = self.common(domain)
        return {name: [scored[file] for file in common] for name, scored in self.files.items()}

    def _compare(
        self, pools: list[_Pool], baseline: str, domain: str, table: DomainScores | None
    ) -> Comparison:
        """Return the scores of each pool's tiers in a domain, and every two pools' differences.

        Both are empty if `table` is None, which means that no file was scored for every system.
        """
        if table is None:
            return {"scores": [], "differences": []}
        scores = []
        for pool in pools:
            for tier in pool.tiers():
                scores.append(self._tier_scores(pool, tier, domain, table))
        # The first of each pair is subtracted, so the baseline goes to the front.
        ordered = sorted(pools, key=lambda pool: pool.name != baseline)
        differences: list[Difference] = []
        for first, second in combinations(ordered, 2):
            differences += _differences(table, first, second)
        return {"scores": scores, "differences": differences}

    def _tier_scores(self, pool: _Pool, tier: Tier, domain: str, table: DomainScores) -> TierScores:
        index = tier["tier"] - 1
        names = pool.member_names()
        is_silent = np.any([table.silent_shares(name)[:, index] > 0 for name in names], axis=0)
        row: TierScores = {
            "system": pool.name,
            **tier,
            "files": len(is_silent),
            "silent_files": int(is_silent.sum()),
            "seeds": len(names),
            "metrics": _means(table, names, tier["tier"]),
        }
        by_seed = [
            member.codebook_scores(self._code_counts[member.name, domain])
            for member in pool.members
            if (member.name, domain) in self._code_counts
        ]
        if by_seed:
            for metric in POOLED:
                row[metric] = float(np.mean([scores[metric][index] for scores in by_seed]))
        if table.embedding:
            embeddings = [result.arrays["embeddings"] for result in table.files[names[0]]]
            row["kad"] = {
                "value": table.mean_kad(names, tier["tier"]),
                "clips": sum(rows.shape[1] for rows in embeddings),
                "embedding": table.embedding.name,
                "bandwidth": table.bandwidth,
            }
        return row


def _means(table: DomainScores, names: list[str], tier: int) -> dict[str, Statistic]:
    """Return each metric's mean at one tier, over the files and over the named seeds."""
    metrics = {}
    for metric, values in table.of_tier(names, tier).items():
        weights = table.weights.get(metric)
        metrics[metric] = describe_seeds(values, weights, table.recordings)

    # With too few files to leave one out, KAD has no interval, but it may still have a value.
    if "kad" in metrics and metrics["kad"]["n"] == 0:
        value = table.mean_kad(names, tier)
        if np.isfinite(value):
            metrics["kad"].update({"mean": value, "n": metrics["kad"]["undefined"], "undefined": 0})

    if "wer" in metrics and metrics["wer"]["n"] > 0:
        texts = [text for name in names for text in table.transcripts(name)]
        errors = sum(text["errors"][tier - 1] for text in texts)
        metrics["wer"]["uncapped"] = errors / sum(text["words"] for text in texts)
    return metrics


def _wer_conditions(table: DomainScores, model: str) -> WerConditions:
    """Return what the word error rates were measured against, which all systems share."""
    first_system = next(iter(table.files))
    texts = table.transcripts(first_system)
    given = [text for text in texts if text["source"] == "given"]
    errors = sum(min(text["reference_errors"], text["words"]) for text in given)
    return {
        "model": model,
        "words": sum(text["words"] for text in texts),
        "given_transcripts": len(given),
        "model_transcripts": len(texts) - len(given),
        "languages": dict(Counter(text["language"] for text in texts).most_common()),
        "reference_wer": errors / sum(text["words"] for text in given) if given else None,
    }


def _differences(table: DomainScores, baseline: _Pool, system: _Pool) -> Iterator[Difference]:
    """Yield each tier of `system` minus the baseline's tier of the nearest bitrate."""
    for tier in system.tiers():
        own = table.of_tier(system.member_names(), tier["tier"])
        for baseline_tier in _matching_tiers(baseline.tiers(), tier["kbps"]):
            other = table.of_tier(baseline.member_names(), baseline_tier["tier"])
            yield {
                "system": system.name,
                "tier": tier["tier"],
                "kbps": tier["kbps"],
                "baseline": baseline.name,
                "baseline_tier": baseline_tier["tier"],
                "baseline_kbps": baseline_tier["kbps"],
                "metrics": {
                    metric: _difference(table, metric, own[metric], other[metric])
                    for metric in own
                    if metric in other
                },
            }


def _matching_tiers(tiers: list[Tier], kbps: float | None) -> list[Tier]:
    """Return the tier that is nearest to `kbps`, or all the tiers if a bitrate is unknown."""
    if not kbps or not tiers[0]["kbps"]:
        return tiers
    return [min(tiers, key=lambda tier: abs((tier["kbps"] or 0) - kbps))]


def _difference(table: DomainScores, metric: str, own: NDArray, other: NDArray) -> Statistic:
    """Return the mean over files of `own` minus `other`, both [seeds, files]."""
    weights = table.weights.get(metric)
    found = describe(own.mean(0) - other.mean(0), weights, table.recordings)
    if found["n"] > 0 and len(own) + len(other) > 2:
        found["seed_margin"] = seed_margin(seed_means(own, weights), seed_means(other, weights))
    return found


def csv_columns(settings: Settings, references: Sequence[Reference]) -> list[str]:
    """Return the names of the columns that these `settings` and `references` need."""
    names = ["file", "domain", "system", "tier", "n_quantizers", "kbps", "seconds", "si_sdr"]
    names += ["mel_distance", "stft_distance", *(f"snr_{band}" for band in BANDS)]
    names += [*settings.perceptual, "centroid", *POOLED, "silent_share"]
    if any(reference.key is not None for reference in references):
        names.append("key")
    if settings.recogniser:
        names += ["wer", "word_errors", "words", "language", "text_source", "text", "heard"]
    return [*names, "periodicity", "snr_above"]


def csv_rows(system: System, file: Reference, result: FileScores) -> Iterator[dict[str, str]]:
    """Yield a row of metrics.csv for each tier in `result`, leaving out undefined values."""
    transcripts = result.transcripts
    for index, tier in enumerate(system.tiers()):
        texts = {"file": file.name, "domain": file.domain, "system": system.name}
        numbers: dict[str, float | None] = {
            "tier": tier["tier"],
            "n_quantizers": tier["n_quantizers"],
            "kbps": tier["kbps"],
            "seconds": result.seconds,
        }
        for name, values in result.scores.items():
            numbers[name] = values[index]
        if file.key is not None:
            texts["key"] = printable(file.key)
        if transcripts:
            numbers["word_errors"] = transcripts["errors"][index]
            numbers["words"] = transcripts["words"]
            texts["language"] = transcripts["language"]
            texts["text_source"] = transcripts["source"]
            texts["text"] = transcripts["expected"]
            texts["heard"] = transcripts["heard"][index]

        row = {name: as_cell(text) for name, text in texts.items()}
        for name, number in numbers.items():
            if number is not None and math.isfinite(number):
                row[name] = f"{number:.7g}"
        yield row
