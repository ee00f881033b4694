"""From each file's scores to each domain's, and the differences between systems."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import combinations
from typing import Any

import numpy as np

from harp_dac.evaluation.kad import Bandwidth, kad
from harp_dac.evaluation.scoring import FileScores, Settings, code_scores
from harp_dac.evaluation.statistics import describe
from harp_dac.evaluation.systems import Checkpoint, Reference, System

ALL = "all"
# One file is too short to judge these by, so a domain's come from its pooled counts.
POOLED = ("entropy_kbps", "codebook_usage")


def domains_of(references: Sequence[Reference]) -> dict[str, list[Reference]]:
    """All files, then each first-level sub-folder."""
    found = defaultdict(list)
    for reference in references:
        if reference.domain:
            found[reference.domain + "/" * (reference.domain == ALL)].append(reference)
    return {ALL: list(references)} | dict(sorted(found.items()))


class Results:
    def __init__(self, systems: Sequence[System], references: Sequence[Reference]):
        self.systems, self.domains = systems, domains_of(references)
        self.files: dict[str, dict[Reference, FileScores]] = {system.name: {} for system in systems}
        self._code_counts: dict[tuple[str, str], Any] = defaultdict(int)
        self._domains_by_file = defaultdict(list)
        for domain, members in self.domains.items():
            for reference in members:
                self._domains_by_file[reference].append(domain)

    def add(self, system: System, reference: Reference, scores: FileScores) -> None:
        self.files[system.name][reference] = scores
        counts = scores.arrays.pop("codes", 0)
        for domain in self._domains_by_file[reference]:
            self._code_counts[system.name, domain] += counts

    def by_domain(self, settings: Settings, bandwidth: Bandwidth) -> dict[str, Any]:
        return {
            domain: {
                "files": len(members),
                "scores": [
                    row
                    for s in self.systems
                    for row in self._scores(s, domain, settings, bandwidth)
                ],
                "differences": [
                    row
                    for pair in combinations(self.systems, 2)
                    for row in self._differences(domain, *pair)
                ],
            }
            for domain, members in self.domains.items()
        }

    def _scored(self, domain: str, *systems: System) -> list[Reference]:
        return [r for r in self.domains[domain] if all(r in self.files[s.name] for s in systems)]

    def _scores(
        self, system: System, domain: str, settings: Settings, bandwidth: Bandwidth
    ) -> Iterator[dict]:
        files = [self.files[system.name][reference] for reference in self._scored(domain, system)]
        if not files:
            return
        pooled = {}
        if isinstance(system, Checkpoint):
            pooled = code_scores(self._code_counts[system.name, domain], system.codec.groups)
        for index, tier in enumerate(system.tiers()):
            row = {"system": system.name, **tier, "files": len(files)}
            row |= {name: values[index] for name, values in pooled.items()}
            row["metrics"] = {
                name: describe([file.scores[name][index] for file in files])
                for name in files[0].scores
                if name not in POOLED
            }
            if settings.embedding:
                sets = [
                    np.concatenate([f.arrays["embeddings"][i] for f in files])
                    for i in (0, index + 1)
                ]
                value = kad(sets[0], sets[1], bandwidth)
                row["kad"] = {
                    "value": value,
                    "embedding": settings.embedding.name,
                    "bandwidth": bandwidth,
                    "clips": len(sets[0]),
                }
            yield row

    def _differences(self, domain: str, baseline: System, system: System) -> Iterator[dict]:
        """`system` minus `baseline`, file by file, on the files that both have."""
        pairs = [
            (self.files[system.name][reference].scores, self.files[baseline.name][reference].scores)
            for reference in self._scored(domain, baseline, system)
        ]
        for tier in system.tiers() if pairs else []:
            rivals = baseline.tiers()
            if tier["kbps"] and rivals[0]["kbps"]:  # else no tier is the obvious one: take all
                rivals = [min(rivals, key=lambda rival: abs(rival["kbps"] - tier["kbps"]))]
            for rival in rivals:
                own, other = tier["tier"] - 1, rival["tier"] - 1
                yield {
                    "system": system.name,
                    "tier": tier["tier"],
                    "kbps": tier["kbps"],
                    "baseline": baseline.name,
                    "baseline_tier": rival["tier"],
                    "baseline_kbps": rival["kbps"],
                    "metrics": {
                        name: describe([a[name][own] - b[name][other] for a, b in pairs])
                        for name in pairs[0][0]
                        if name in pairs[0][1] and name not in POOLED
                    },
                }
