"""A model's weights as a system, and the scores of its use of the codebooks."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from harp_dac.coding.codec import CHUNK_SECONDS, ModelCodec
from harp_dac.data.audio.streams import Block, Stacked, resampled, windows
from harp_dac.evaluation.metrics.order import IncrementSpectra
from harp_dac.evaluation.metrics.signal import CONTEXT, segment_size
from harp_dac.evaluation.systems.base import DecodeStream, System
from harp_dac.evaluation.systems.references import Reference, TimeSpan
from harp_dac.evaluation.systems.runs import SavedRun
from harp_dac.method.groups import StageGroups
from harp_dac.method.measures import usage_and_entropy
from harp_dac.method.mel import MelPower
from harp_dac.report.schema import LearnedCentre, SystemOrigin, Tier, Unit


@dataclass
class Checkpoint(System):
    """A model's weights as a system, with a tier for each group of codebooks.

    Attributes:
        name: What the results call it.
        source: The path or name that the weights were given by.
        codec: The model, ready to code.
        digest: The SHA-256 of its weights.
        notes: The metadata that training saved with the weights, such as the step.
        chunk_seconds: The length of the chunks in which a file is coded, in seconds. Shorter ones
            need less memory. It changes the results only through rounding, which can change a
            code where two codebook entries are almost equally near.
        shape: The arguments of the model's class.
    """

    name: str
    source: str
    codec: ModelCodec
    digest: str
    notes: dict[str, Any]
    chunk_seconds: float = CHUNK_SECONDS
    shape: dict[str, Any] = field(default_factory=dict)

    def tiers(self) -> list[Tier]:
        """Return a tier for each group, at its nominal bitrate."""
        groups = self.codec.groups
        return [
            {"tier": index + 1, "n_quantizers": n_quantizers, "kbps": groups.bitrates[index] / 1000}
            for index, n_quantizers in enumerate(groups.tiers)
        ]

    def fingerprint(self, reference: Reference) -> str:
        """Return the weights' hash and the tiers' numbers of codebooks, as a key for cached scores.

        `chunk_seconds` is not part of it, so scores are reused when only that changes.
        """
        return f"{self.digest}:{self.codec.groups.tiers}"

    def decode(
        self,
        reference: Reference,
        rate: int,
        span: TimeSpan | None = None,
        tiers: Sequence[int] | None = None,
        code_counts: NDArray[np.int64] | None = None,
    ) -> Iterator[Block]:
        """Encode a reference once, and decode it at every tier and at the reference's level.

        It adds two arguments to `System.decode`. `tiers` is the number of codebooks for each
        decode, by default the system's tiers. Each use of a codebook entry is added to the counters
        `code_counts` [stages, entries] as the result is read.
        """
        own_rate = self.codec.groups.sample_rate
        gain = self.codec.input_gain(reference.read(own_rate, span))
        blocks = reference.read(own_rate, span)
        tiers = tiers or self.codec.groups.tiers
        return resampled(
            self.codec.stream(blocks, gain, tiers, code_counts, self.chunk_seconds), own_rate, rate
        )

    def own_rate(self, reference: Reference) -> int:
        """Return the model's sample rate in Hz, whatever the reference."""
        return self.codec.groups.sample_rate

    def origin(self) -> SystemOrigin:
        """Return `System.origin` with the weights' hash, the training step and the band centres."""
        return {
            **super().origin(),
            "sha256": self.digest,
            "step": self.notes.get("step"),
            "learned_centres": self.learned_centres(),
        }

    def learned_centres(self) -> list[LearnedCentre] | None:
        """Return each group's band centre, or None if no bands were learned for these groups."""
        groups = self.codec.groups
        notes = self.notes
        if not notes.get("bands") or notes["group_sizes"] != list(groups.sizes):
            return None
        to_hz = MelPower(groups.sample_rate, notes["n_mels"]).bin_to_hz
        centres = notes["bands"]["centres"]
        return [{"centre": c / notes["n_mels"], "hz": float(to_hz(c))} for c in centres]

    def model_codec(self) -> ModelCodec:
        return self.codec

    def weights_digest(self) -> str:
        return self.digest

    @cached_property
    def _run(self) -> SavedRun | None:
        return SavedRun.find(self.source, self.notes.get("step"))

    def saved_run(self) -> SavedRun | None:
        return self._run

    def training_settings(self) -> dict[str, object]:
        settings: dict[str, object] = {f"model.{name}": own for name, own in self.shape.items()}
        return settings | (self._run.settings() if self._run else {})

    def begin_decoding(self, reference: Reference, rate: int) -> DecodeStream:
        groups = self.codec.groups
        arrays: dict[str, NDArray] = {
            "codes": np.zeros((groups.n_codebooks, groups.codebook_size), np.int64)
        }

        def blocks() -> Iterator[Block]:
            spectra = IncrementSpectra(rate)
            decode = self.decode(reference, rate, code_counts=arrays["codes"])
            for window in windows(
                Stacked(reference.read(rate), decode), segment_size(rate), CONTEXT
            ):
                spectra.add(window, list(range(1, len(window.audio))))
                arrays["centroid"] = np.array(spectra.results()["centroid"])
                yield window.own[1:]

        return DecodeStream(blocks(), arrays)

    def decode_scores(self, arrays: dict[str, NDArray], seconds: float) -> dict[str, list[float]]:
        return {"centroid": arrays["centroid"].tolist()} | self.codebook_scores(arrays["codes"])

    def codebook_scores(self, counts: NDArray) -> dict[str, list[float]]:
        return code_scores(counts, self.codec.groups)

    def has_increments(self) -> bool:
        return True

    def decode_for_analysis(self, reference: Reference, rate: int) -> Iterator[Block]:
        # A decode after every stage includes those that end a group.
        return self.decode(reference, rate, tiers=self.analysed_decodes()["stages"])

    def analysed_decodes(self) -> dict[Unit, list[int]]:
        groups = self.codec.groups
        return {"stages": list(range(1, groups.n_codebooks + 1)), "groups": list(groups.tiers)}

    def bitrate_label(self, tier: int) -> str:
        return f"{self.tiers()[tier - 1]['kbps']:.1f}kbps"


def code_scores(counts: NDArray, groups: StageGroups) -> dict[str, list[float]]:
    """Measure how fully a model uses its codebooks, from each entry's `counts` [stages, entries].

    Returns:
        For each tier, `entropy_kbps` is its bitrate under ideal entropy coding, and
        `codebook_usage` is the mean share of entries in use.
    """
    usage, bits = usage_and_entropy(torch.from_numpy(counts))
    return {
        "entropy_kbps": [float(bits[:n].sum()) * groups.frame_rate / 1000 for n in groups.tiers],
        "codebook_usage": [float(usage[:n].mean()) for n in groups.tiers],
    }
