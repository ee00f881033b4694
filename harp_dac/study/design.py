"""Which runs a study makes."""

from dataclasses import dataclass
from pathlib import Path

from harp_dac.support.text import decode_unicode

_EVERY_SEED = {
    "dac": "dac44k",
    "dropout-only": "ablations/dropout-only",
    "harp": "harp44k",
    "harp-sampled": "harp44k-fast",
    "released": "harp44k-released",
    "ordered": "harp44k-ordered",
}
_ABLATIONS = """shelf-only no-cumulative no-stop-gradient rectangular-bands fixed-bands
band-weight-400 gradient-codebooks""".split()
# Each arm's config, below conf/.
ARMS = _EVERY_SEED | {name: f"ablations/{name}" for name in _ABLATIONS} | {"bscodec": "bscodec44k"}


@dataclass(frozen=True)
class Design:
    data: Path  # holds train/ and val/
    size: Path | None  # keys that override every recipe
    arms: list[str]
    seeds: int
    warm_steps: int
    steps: int
    tones: int

    def runs(self) -> list[tuple[str, int]]:
        """Arms and seeds, first seed first."""
        return [
            (arm, seed)
            for seed in range(self.seeds)
            for arm in self.arms
            if seed == 0 or arm in _EVERY_SEED
        ]

    def fixed(self) -> dict[str, object]:
        """What may not change while a study goes on. Arms and seeds may be added."""
        return {
            "data": str(self.data.absolute()),
            "size": decode_unicode(self.size.read_bytes(), self.size) if self.size else None,
            "warm_steps": self.warm_steps,
            "steps": self.steps,
            "tones": self.tones,
        }
