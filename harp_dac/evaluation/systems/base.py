"""The interface of every codec under evaluation."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from harp_dac.coding.codec import ModelCodec
from harp_dac.data.audio.streams import Block
from harp_dac.evaluation.systems.references import Reference, TimeSpan
from harp_dac.evaluation.systems.runs import SavedRun
from harp_dac.report.schema import SystemOrigin, Tier, Unit
from harp_dac.support.text import printable

# A codec may drop its last, incomplete frame. A decode that lacks more has stopped early.
LONGEST_FRAME_SECONDS = 0.1
_LARGEST_SAMPLE = 1e12  # The spectrum of anything larger overflows in fp32.


class DecodeStream(NamedTuple):
    """A system's decode of one reference.

    Attributes:
        blocks: The decode, as blocks [tiers, samples].
        arrays: What only this kind of system can measure, such as the counts of a model's codes.
            They are complete once the blocks have been read.
    """

    blocks: Iterator[Block]
    arrays: dict[str, NDArray]


class System(ABC):
    """A codec under evaluation. It decodes a reference at one or more bitrates, its tiers.

    Your subclass sets `name` and `source`, and implements `tiers`, `fingerprint` and `decode`. It
    may also override `own_rate` and `origin`. Only these five methods are meant for it. The others
    serve our own systems, and have defaults that suit any other.

    Attributes:
        name: What the results call it.
        source: Where it came from, such as the path of its weights.
        pool: The name that it shares with other runs of its recipe that differ only in their
            random seed, or None. The report shows such runs as one system.
    """

    name: str
    source: str
    pool: str | None = None

    @abstractmethod
    def tiers(self) -> list[Tier]:
        """Return the system's tiers, from the lowest bitrate up."""

    @abstractmethod
    def fingerprint(self, reference: Reference) -> str:
        """Return a string that identifies how this system decodes `reference`.

        Scores are cached under it, so it must change when the system does, as with new weights.
        """

    @abstractmethod
    def decode(
        self, reference: Reference, rate: int, span: TimeSpan | None = None
    ) -> Iterator[Block]:
        """Encode and decode a reference at every tier.

        Args:
            reference: The original audio.
            rate: The sample rate of the result, in Hz.
            span: The start and length in seconds of the part to code; by default, all of it.

        Yields:
            Consecutive blocks [tiers, samples] of mono audio.
        """

    def own_rate(self, reference: Reference) -> int | None:
        """Return the sample rate in Hz at which the system decodes `reference`, before resampling.

        The default, None, stands for the reference's own rate.
        """
        return None

    def origin(self) -> SystemOrigin:
        """Return the system's name, source and pool, for summary.json and analysis.json."""
        return {"name": self.name, "source": printable(self.source), "pool": self.pool}

    # The next methods say what the system is made of.

    def model_codec(self) -> ModelCodec | None:
        """Return the system's model, which can code any signal, or None if it has no weights."""
        return None

    def weights_digest(self) -> str | None:
        """Return the SHA-256 of the system's weights, or None if it has none."""
        return None

    def saved_run(self) -> SavedRun | None:
        """Return the run that the system's weights lie in, or None if there is none."""
        return None

    def training_settings(self) -> dict[str, object]:
        """Return what is known of the system's training, apart from its seed."""
        return {}

    def parts(self) -> Sequence["System"]:
        """Return systems that have this one's tiers between them, and that decode separately."""
        return [self]

    def tier_label(self, index: int) -> str:
        """Return how a message about one tier begins, such as "at 6 kbps, "."""
        tiers = self.tiers()
        kbps = tiers[index]["kbps"]
        return f"at {kbps:.3g} kbps, " if kbps else f"at tier {index + 1}, " * (len(tiers) > 1)

    def audio_sources(self) -> list[str]:
        """Return the paths of this system's own audio, which must not be taken for references."""
        return []

    # The next methods serve `evaluate`, in the order in which it calls them.

    def pair_with(self, references: Sequence[Reference]) -> list[tuple[str, str]]:
        """Pair the system's files of decoded audio, if it has any, with the `references`.

        Returns:
            The name of each such file that will not be used, and the reason.
        """
        return []

    def why_missing(self, reference: Reference) -> str:
        """Return why the system has no decode of `reference`, or an empty string if it has one."""
        return ""

    def begin_decoding(self, reference: Reference, rate: int) -> DecodeStream:
        """Return the decode of `reference` at `rate` Hz, as a stream for `evaluate` to score."""
        return DecodeStream(self.decode(reference, rate), {})

    def decode_scores(self, arrays: dict[str, NDArray], seconds: float) -> dict[str, list[float]]:
        """Return each tier's metrics that follow from a `DecodeStream`'s `arrays`."""
        return {}

    def record_bitrates(  # noqa: B027
        self, scores: Sequence[dict[str, list[float]]], seconds: Sequence[float]
    ) -> None:
        """Set the tiers' bitrates from each file's `scores` and `seconds`, if they are variable."""

    def codebook_scores(self, counts: NDArray) -> dict[str, list[float]]:
        """Return each tier's `entropy_kbps` and `codebook_usage`, if the system has codebooks.

        `counts` [stages, entries] says how often each entry of each codebook was chosen.
        """
        return {}

    # The next methods serve `analyze`, the report's pictures and listening tests.

    def has_increments(self) -> bool:
        """Return whether each tier refines the one below, so that their difference has meaning."""
        return False

    def decode_for_analysis(self, reference: Reference, rate: int) -> Iterator[Block]:
        """Return the stream of decodes that `analyze` measures: by default, one for each tier."""
        return self.decode(reference, rate)

    def analysed_decodes(self) -> dict[Unit, list[int]]:
        """Return which decodes of `decode_for_analysis`, counted from 1, end a stage or group."""
        return {"groups": [tier["tier"] for tier in self.tiers()]}

    def bitrate_label(self, tier: int) -> str:
        """Return the suffix, such as "7.8kbps", of the name of `tier` in a listening test."""
        return "given"


def zero_invalid_samples(block: Block) -> Block:
    """Return `block` itself, or a copy with zeros for its NaN, infinite and enormous samples."""
    is_valid = np.abs(block) < _LARGEST_SAMPLE
    return block if is_valid.all() else np.where(is_valid, block, np.float32(0))
