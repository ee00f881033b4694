"""One domain's scores as arrays over its files, so that systems can be paired."""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Final

import numpy as np
from numpy.typing import NDArray

from harp_dac.evaluation.metrics.asr import Transcripts
from harp_dac.evaluation.metrics.kad import WORST, Bandwidth, Embedding, EmbeddingSet, kad_by_file
from harp_dac.evaluation.results.scoring import FileScores

POOLED: Final = ("entropy_kbps", "codebook_usage")
"""One file is too short to estimate these scores, so they come from all of a domain's codes."""

_NOT_AVERAGED = (*POOLED, "kbps", "silent_share")


class DomainScores:
    """Every system's scores on one domain, over the files on which all systems were scored.

    Args:
        files: For each system's name, its results on those files, in the same order for all.
        recordings: The recording that each of the files is, or is a segment of.
        embedding: The embedding whose vectors the results hold, or None if KAD is not computed.
        bandwidth: The set whose median pairwise distance is the width of KAD's kernel.

    Attributes:
        values: For each metric and system, an array [files, tiers]. If a metric is undefined on
            a file for one system, that file is NaN for all of them.
        weights: For a metric whose mean is weighted, each file's weight [files].
        kad: For each system, each tier's KAD.
    """

    def __init__(
        self,
        files: Mapping[str, Sequence[FileScores]],
        recordings: Sequence[str],
        embedding: Embedding | None,
        bandwidth: Bandwidth,
    ):
        self.files = files
        self.recordings = recordings
        self.embedding = embedding
        self.bandwidth = bandwidth
        self.values: dict[str, dict[str, NDArray]] = defaultdict(dict)
        self.kad: dict[str, list[float]] = {}
        for name, results in files.items():
            for metric in results[0].scores:
                if metric not in _NOT_AVERAGED:
                    self.values[metric][name] = np.array([r.scores[metric] for r in results], float)
        for by_system in self.values.values():
            _keep_common_files(list(by_system.values()))

        # Every system's results hold the same facts about the references.
        any_results = next(iter(files.values()))
        words = [result.transcripts["words"] if result.transcripts else 0 for result in any_results]
        self.weights: dict[str, NDArray] = {"wer": np.array(words)}
        if embedding:
            rows = [result.arrays["embeddings"][0] for result in any_results]
            references = EmbeddingSet(rows, embedding.device)
            for name in files:
                self._add_kad(name, references, embedding.device)

    def of_tier(self, names: Sequence[str], tier: int) -> dict[str, NDArray]:
        """Return one tier's values [systems, files] of each metric that the named systems share."""
        return {
            metric: np.stack([by_system[name][:, tier - 1] for name in names])
            for metric, by_system in self.values.items()
            if all(name in by_system for name in names)
        }

    def silent_shares(self, name: str) -> NDArray:
        """Return the share [files, tiers] of each reference that a system leaves silent."""
        results = self.files[name]
        unknown = [0.0] * len(results[0].scores["si_sdr"])  # A caller's own scores may lack it.
        return np.nan_to_num([result.scores.get("silent_share", unknown) for result in results])

    def mean_kad(self, names: Sequence[str], tier: int) -> float:
        """Return the mean of the named systems' KAD at one tier."""
        return float(np.mean([self.kad[name][tier - 1] for name in names]))

    def transcripts(self, name: str) -> list[Transcripts]:
        """Return a system's transcripts of the files that have words."""
        return [result.transcripts for result in self.files[name] if result.transcripts]

    def _add_kad(self, name: str, references: EmbeddingSet, device: str) -> None:
        """Store a system's KAD in `kad`, and the files' jackknife pseudo-values in `values`."""
        self.kad[name] = []
        columns = []
        for tier, silent in enumerate(self.silent_shares(name).T, 1):
            rows = [result.arrays["embeddings"][tier] for result in self.files[name]]
            value, by_file = kad_by_file(references, EmbeddingSet(rows, device), self.bandwidth)
            if math.isnan(value) and len(references.rows) > 1 and references.median_distance() > 0:
                # The references are not to blame: the decodes' vectors are all alike, or NaN.
                value = WORST
                by_file = np.full(len(rows), WORST)
            # Silence can bring a set of poor decodes closer to the references, whose pauses it
            # resembles. So the silent share of each file counts as the worst distance.
            penalties = silent * (WORST - value)
            self.kad[name].append(value + float(penalties.mean()))
            columns.append(by_file + penalties)
        self.values["kad"][name] = np.stack(columns, axis=1)


def _keep_common_files(arrays: list[NDArray]) -> None:
    """Set a file's values to NaN in all `arrays` [files, tiers], in place, if any is undefined.

    A tier that has no value for any file, such as a band above a codec's bandwidth, is ignored.
    """
    is_defined = np.isfinite(np.concatenate(arrays, axis=1))
    has_any_value = is_defined.any(axis=0)
    is_partial = ~is_defined[:, has_any_value].all(axis=1)
    for values in arrays:
        values[is_partial] = np.nan
