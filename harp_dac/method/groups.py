"""The division of a codec's RVQ stages into groups, which are ordered from bass to treble."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate
from typing import Any

import numpy as np

PAPER_GROUP_COUNT = 4
PAPER_BAND_EDGES = (0.0, 1000.0, 4000.0, 10000.0, 22050.0)
"""The edges of the paper's four nominal bands, in Hz."""


@dataclass(frozen=True)
class StageGroups:
    """The division of a codec's RVQ stages into groups of consecutive stages, bass first.

    Tier n is the decode of the first n groups. `len()` gives the number of groups. The defaults
    describe the paper's codec.

    Attributes:
        sizes: The number of stages in each group.
        sample_rate: The codec's sample rate, in Hz.
        hop_length: The number of samples in one frame of codes.
        codebook_size: The number of entries in each codebook, or 0 if it is not known.
        edges: The frequencies in Hz at which the groups' bands meet, or None for the paper's.
        codes_per_frame: Each stage's number of codes in one frame, or None if each has one.
    """

    sizes: Sequence[int] = (3, 2, 2, 2)
    sample_rate: int = 44100
    hop_length: int = 512
    codebook_size: int = 1024
    edges: Sequence[float] | None = None
    codes_per_frame: Sequence[int] | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "sizes", tuple(self.sizes))
        if not self.sizes or min(self.sizes) < 1:
            raise ValueError(f"every group needs at least one stage, got {list(self.sizes)}")
        if self.edges is not None:
            object.__setattr__(self, "edges", tuple(map(float, self.edges)))
            if len(self.edges) != len(self) - 1 or not min(np.diff(self.band_edges)) > 0:
                raise ValueError(
                    f"{len(self)} groups need {len(self) - 1} edges that rise from above 0 to "
                    f"below {self.sample_rate / 2:g} Hz, got {list(self.edges)}"
                )

    @classmethod
    def for_model(
        cls, model: Any, sizes: Sequence[int] | None = None, n_groups: int | None = None
    ) -> "StageGroups":
        """Return the groups of a model.

        Args:
            model: A `dac.DAC`, or any other codec that `Harp` takes.
            sizes: The number of stages in each group. By default they are split evenly.
            n_groups: The number of groups of the even split. The default is 4, or the number of
                stages if that is less.

        Raises:
            ValueError: If `sizes` or `n_groups` does not fit the model's stages, or if the two
                disagree.
        """
        if not (hasattr(model, "n_codebooks") and hasattr(model, "codebook_size")):
            from harp_dac.families.detection import codec_of  # Tokens are read without torch.

            model = codec_of(model)
        sizes = group_sizes(model.n_codebooks, sizes, n_groups)
        return cls(sizes, int(model.sample_rate), int(model.hop_length), model.codebook_size)

    def __len__(self) -> int:
        return len(self.sizes)

    @property
    def n_codebooks(self) -> int:
        """The number of stages in all groups together."""
        return sum(self.sizes)

    @property
    def tiers(self) -> tuple[int, ...]:
        """Each tier's number of stages, which is the `n_quantizers` to give stock DAC."""
        return tuple(accumulate(self.sizes))

    @property
    def stages(self) -> tuple[range, ...]:
        """Each group's stage indices."""
        return tuple(
            range(end - size, end) for size, end in zip(self.sizes, self.tiers, strict=True)
        )

    @property
    def band_edges(self) -> tuple[float, ...]:
        """The edges of the groups' nominal bands in Hz, from 0 to the Nyquist frequency.

        Without `edges`, they are the paper's. For another number of groups or another sample
        rate, those keep the same proportions on the mel axis.
        """
        if self.edges is not None:
            return (0.0, *self.edges, self.sample_rate / 2)
        paper = np.log1p(np.array(PAPER_BAND_EDGES) / 700)
        mels = np.interp(np.linspace(0, 1, len(self) + 1), np.linspace(0, 1, len(paper)), paper)
        top = math.log1p(self.sample_rate / 2 / 700)
        return tuple((700 * np.expm1(mels * top / paper[-1])).round(3).tolist())

    @property
    def frame_rate(self) -> float:
        """The number of frames of codes in a second."""
        return self.sample_rate / self.hop_length

    @property
    def bitrates(self) -> tuple[float, ...]:
        """Each tier's nominal bitrate, in bits per second. It needs `codebook_size`."""
        if not self.codebook_size:
            raise ValueError("the bitrates are unknown, since the codec has no codebook_size")
        codes = self.codes_per_frame or [1] * self.n_codebooks
        bits = math.log2(self.codebook_size)
        return tuple(sum(codes[:n]) * bits * self.frame_rate for n in self.tiers)


def group_sizes(
    n_codebooks: int, sizes: Sequence[int] | None = None, n_groups: int | None = None
) -> tuple[int, ...]:
    """Return the number of stages in each group.

    If `sizes` is given, it is checked and returned. Otherwise the stages are split evenly, and the
    first groups take the remainder, so that 9 stages give 3-2-2-2. The default of `n_groups` is 4,
    or `n_codebooks` if that is less.

    Raises:
        ValueError: If the arguments contradict each other.
    """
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
    size, remainder = divmod(n_codebooks, n_groups)
    return tuple(size + 1 if group < remainder else size for group in range(n_groups))
