"""A system of several tiers, made from any codec's decodes at rising bitrates."""

import functools
from collections.abc import Iterable, Iterator, Sequence

from harp_dac.data.audio.streams import Block, Stacked
from harp_dac.evaluation.systems.base import System
from harp_dac.evaluation.systems.estimates import Estimates
from harp_dac.evaluation.systems.references import Reference, TimeSpan
from harp_dac.report.schema import Tier


class Decodes(System):
    """A codec that is known only by the audio that it decoded.

    `tiers` has its estimates, from the lowest bitrate up. With `is_layered`, each is taken to
    refine the one below.
    """

    def __init__(self, name: str, tiers: Sequence[Estimates], is_layered: bool):
        self.name = name
        self.source = ", ".join(tier.source for tier in tiers)
        self._tiers = tiers
        self._is_layered = is_layered
        for index, tier in enumerate(tiers):
            tier.name, tier.label = name, self.tier_label(index)

    def tiers(self) -> list[Tier]:
        return [
            {"tier": number, "n_quantizers": None, "kbps": tier.kbps}
            for number, tier in enumerate(self._tiers, 1)
        ]

    def parts(self) -> Sequence[System]:
        return self._tiers

    def fingerprint(self, reference: Reference) -> str:
        """Return the path, size and date of each decode of `reference`."""
        return " ".join(tier.fingerprint(reference) for tier in self._tiers)

    def own_rate(self, reference: Reference) -> int:
        """Return the highest sample rate among the decodes of `reference`."""
        return max(tier.own_rate(reference) for tier in self._tiers)

    def decode(
        self, reference: Reference, rate: int, span: TimeSpan | None = None
    ) -> Iterator[Block]:
        """Read each tier's file for `reference`, cut to the shortest. See `System.decode`."""
        streams: list[Iterable[Block]] = [t.decode(reference, rate, span) for t in self._tiers]
        return iter(functools.reduce(Stacked, streams))

    def pair_with(self, references: Sequence[Reference]) -> list[tuple[str, str]]:
        unused = []
        for tier in self._tiers:
            unused += tier.pair_with(references)
        return list(dict.fromkeys(unused))

    def has_increments(self) -> bool:
        return self._is_layered

    def audio_sources(self) -> list[str]:
        return [tier.source for tier in self._tiers]
