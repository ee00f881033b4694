"""What every kind of system offers to an evaluation."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Any

from harp_dac.data.streams import Block
from harp_dac.evaluation.references import Reference, Span
from harp_dac.support.text import printable


class System(ABC):
    name: str
    source: str
    pool: str | None = None  # the name that it shares with other seeds of its recipe

    @abstractmethod
    def tiers(self) -> list[dict[str, Any]]:
        """Each tier's `tier`, `n_quantizers` and `kbps`, None where unknown."""

    @abstractmethod
    def fingerprint(self, reference: Reference) -> str:
        """Changes whenever this system's decode of `reference` may."""

    @abstractmethod
    def decode(self, reference: Reference, rate: int, span: Span | None = None) -> Iterator[Block]:
        """Blocks [tiers, samples] at `rate`, of the whole or of a span."""

    def own_rate(self, reference: Reference) -> int | None:
        """The sample rate that limits the decode's bandwidth, if one does."""
        return None

    def origin(self) -> dict[str, Any]:
        """What a result records of it."""
        return {"name": self.name, "source": printable(self.source), "pool": self.pool}
