"""From each file's scores to each domain's, and the differences between systems."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import combinations
from typing import Any

import numpy as np
from numpy.typing import NDArray

from harp_dac.evaluation.kad import Bandwidth, kad
from harp_dac.evaluation.opus import Opus
from harp_dac.evaluation.pools import pools_of
from harp_dac.evaluation.scoring import FileScores, Settings, code_scores
from harp_dac.evaluation.statistics import describe, seed_margin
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
    """Every figure is of the files that all systems have, so that any two can be compared."""

    def __init__(self, systems: Sequence[System], references: Sequence[Reference]):
        self.systems, self.domains = systems, domains_of(references)
        self.files: dict[str, dict[Reference, FileScores]] = {system.name: {} for system in systems}
        self._code_counts: dict[tuple[str, str], Any] = defaultdict(int)
        self._tables: dict[str, dict[str, dict[str, NDArray]]] = {}

    def add(self, system: System, reference: Reference, scores: FileScores) -> None:
        self.files[system.name][reference] = scores
        if all(reference in scored for scored in self.files.values()):
            for name, scored in self.files.items():
                counts = scored[reference].arrays.pop("codes", 0)
                for domain in domains_of([reference]):
                    self._code_counts[name, domain] += counts

    def common(self, domain: str = ALL) -> list[Reference]:
        return [r for r in self.domains[domain] if all(r in own for own in self.files.values())]

    def by_domain(
        self, settings: Settings, bandwidth: Bandwidth, baseline: str | None = None
    ) -> dict[str, Any]:
        """`baseline` names a system or a pool, and is by default the first."""
        for system in self.systems:
            if isinstance(system, Opus):
                files = [self.files[system.name][reference] for reference in self.common()]
                rates, seconds = zip(*((f.scores["kbps"], f.seconds) for f in files), strict=True)
                system.kbps = np.average(rates, 0, seconds).tolist()
        alone, pools = {s.name: [s] for s in self.systems}, pools_of(self.systems)
        baseline = baseline or next(iter(pools))

        def compared(domain: str, entrants: dict[str, list[System]]) -> dict[str, Any]:
            ordered = sorted(entrants.items(), key=lambda entrant: entrant[0] != baseline)
            return {
                "scores": [
                    row
                    for entrant in entrants.items()
                    for row in self._scores(domain, *entrant, settings, bandwidth)
                ],
                "differences": [
                    row
                    for pair in combinations(ordered, 2)
                    for row in self._differences(domain, *pair)
                ],
            }

        return {
            domain: {"files": len(members), "left_out": len(members) - len(self.common(domain))}
            | compared(domain, alone)
            | ({"pooled": compared(domain, pools)} if len(pools) < len(alone) else {})
            for domain, members in self.domains.items()
        }

    def _table(self, domain: str) -> dict[str, dict[str, NDArray]]:
        """By metric and system: [files, tiers]. A file counts for all that have the metric, or
        for none."""
        if domain not in self._tables:
            table: dict[str, dict[str, NDArray]] = defaultdict(dict)
            for name, scored in self.files.items():
                files = [scored[reference].scores for reference in self.common(domain)]
                for metric in files[0] if files else ():
                    table[metric][name] = np.array([scores[metric] for scores in files], float)
            for by_system in table.values():
                defined = np.isfinite(np.concatenate(list(by_system.values()), 1))
                is_partial = ~defined[:, defined.any(0)].all(1)
                for values in by_system.values():
                    values[is_partial] = np.nan
            self._tables[domain] = {n: v for n, v in table.items() if n not in (*POOLED, "kbps")}
        return self._tables[domain]

    def _values(self, domain: str, members: list[System], tier: int) -> dict[str, NDArray]:
        """By metric: [seeds, files]."""
        return {
            metric: np.stack([by_system[member.name][:, tier - 1] for member in members])
            for metric, by_system in self._table(domain).items()
            if all(member.name in by_system for member in members)
        }

    def _scores(
        self,
        domain: str,
        name: str,
        members: list[System],
        settings: Settings,
        bandwidth: Bandwidth,
    ) -> Iterator[dict]:
        common = self.common(domain)
        codes = [
            code_scores(self._code_counts[member.name, domain], member.codec.groups)
            for member in members
            if isinstance(member, Checkpoint) and common
        ]
        for index, tier in enumerate(members[0].tiers() if common else []):
            row = {"system": name, **tier, "files": len(common), "seeds": len(members)}
            row |= {n: float(np.mean([c[n][index] for c in codes])) for n in POOLED if codes}
            row["metrics"] = {
                metric: describe(values.mean(0))
                | (
                    {"seed_sd": float(np.std(means, ddof=1))}
                    if (means := _seeds(values))[1:]
                    else {}
                )
                for metric, values in self._values(domain, members, tier["tier"]).items()
            }
            if settings.embedding:
                sets = [
                    np.concatenate([self.files[m.name][r].arrays["embeddings"] for r in common], 1)
                    for m in members
                ]
                row["kad"] = {
                    "value": float(np.mean([kad(s[0], s[index + 1], bandwidth) for s in sets])),
                    "embedding": settings.embedding.name,
                    "bandwidth": bandwidth,
                    "clips": len(sets[0][0]),
                }
            yield row

    def _differences(
        self, domain: str, baseline: tuple[str, list[System]], system: tuple[str, list[System]]
    ) -> Iterator[dict]:
        """`system` minus `baseline`, file by file."""
        for tier in system[1][0].tiers() if self.common(domain) else []:
            rivals = baseline[1][0].tiers()
            if tier["kbps"] and rivals[0]["kbps"]:  # else no tier is the obvious one: take all
                rivals = [min(rivals, key=lambda rival: abs(rival["kbps"] - tier["kbps"]))]
            for rival in rivals:
                own = self._values(domain, system[1], tier["tier"])
                other = self._values(domain, baseline[1], rival["tier"])
                yield {
                    "system": system[0],
                    "tier": tier["tier"],
                    "kbps": tier["kbps"],
                    "baseline": baseline[0],
                    "baseline_tier": rival["tier"],
                    "baseline_kbps": rival["kbps"],
                    "metrics": {n: _difference(own[n], other[n]) for n in own if n in other},
                }


def _difference(own: NDArray, other: NDArray) -> dict[str, Any]:
    found = describe(own.mean(0) - other.mean(0))
    if found["n"] and len(own) + len(other) > 2:
        found["seed_margin"] = seed_margin(_seeds(own), _seeds(other))
    return found


def _seeds(values: NDArray) -> list[float]:
    """Each seed's mean."""
    return [float(np.nanmean(row)) for row in values if np.isfinite(row).any()]
