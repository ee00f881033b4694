"""How a codec's RVQ stages fall into ordered groups."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate
from typing import Any

import numpy as np

PAPER_GROUP_COUNT = 4
PAPER_BAND_EDGES = (0.0, 1000.0, 4000.0, 10000.0, 22050.0)


@dataclass(frozen=True)
class StageGroups:
    """Consecutive stages in groups, bass first. Tier n is the decode of the first n groups.

    The defaults are the paper's codec.
    """

    sizes: Sequence[int] = (3, 2, 2, 2)
    sample_rate: int = 44100
    hop_length: int = 512
    codebook_size: int = 1024

    def __post_init__(self) -> None:
        object.__setattr__(self, "sizes", tuple(self.sizes))
        if not self.sizes or min(self.sizes) < 1:
            raise ValueError(f"every group needs at least one stage, got {list(self.sizes)}")

    @classmethod
    def for_model(
        cls, model: Any, sizes: Sequence[int] | None = None, n_groups: int | None = None
    ) -> "StageGroups":
        """Groups for a `dac.DAC`: the given sizes, or an even split into `n_groups`."""
        sizes = group_sizes(model.n_codebooks, sizes, n_groups)
        return cls(sizes, int(model.sample_rate), int(model.hop_length), model.codebook_size)

    def __len__(self) -> int:
        return len(self.sizes)

    @property
    def n_codebooks(self) -> int:
        return sum(self.sizes)

    @property
    def tiers(self) -> tuple[int, ...]:
        """Each tier's number of stages: the `n_quantizers` to give stock DAC."""
        return tuple(accumulate(self.sizes))

    @property
    def stages(self) -> tuple[range, ...]:
        """Each group's stage indices."""
        return tuple(
            range(end - size, end) for size, end in zip(self.sizes, self.tiers, strict=True)
        )

    @property
    def band_edges(self) -> tuple[float, ...]:
        """The groups' nominal bands in Hz, from 0 to Nyquist.

        The paper's, kept in proportion on the mel axis for other counts and rates.
        """
        paper = np.log1p(np.array(PAPER_BAND_EDGES) / 700)
        mels = np.interp(np.linspace(0, 1, len(self) + 1), np.linspace(0, 1, len(paper)), paper)
        top = math.log1p(self.sample_rate / 2 / 700)
        return tuple((700 * np.expm1(mels * top / paper[-1])).round(3).tolist())

    @property
    def frame_rate(self) -> float:
        return self.sample_rate / self.hop_length

    @property
    def bitrates(self) -> tuple[float, ...]:
        """Each tier's nominal bits a second."""
        return tuple(n * math.log2(self.codebook_size) * self.frame_rate for n in self.tiers)


def group_sizes(
    n_codebooks: int, sizes: Sequence[int] | None = None, n_groups: int | None = None
) -> tuple[int, ...]:
    """Check `sizes`, or split evenly with the remainder going to the bass (9 gives 3-2-2-2)."""
    if sizes is not None:
        if sum(sizes) != n_codebooks:
            raise ValueError(
                f"groups {list(sizes)} add up to {sum(sizes)} stages, "
                f"but the model has {n_codebooks} codebooks"
            )
        if n_groups not in (None, len(sizes)):
            raise ValueError(f"{list(sizes)} is {len(sizes)} groups, but n_groups is {n_groups}")
        return tuple(sizes)
    if n_groups is None:
        n_groups = min(PAPER_GROUP_COUNT, n_codebooks)
    if not 1 <= n_groups <= n_codebooks:
        raise ValueError(f"{n_codebooks} codebooks cannot form {n_groups} groups")
    size, larger = divmod(n_codebooks, n_groups)
    return tuple(size + (group < larger) for group in range(n_groups))
