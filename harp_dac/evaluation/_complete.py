"""A failed decode is completed with silence here, so that its file stays in the system's mean."""

from collections.abc import Iterable, Iterator

import numpy as np

from harp_dac.data.audio.base import READ_SIZE, UnreadableAudio
from harp_dac.data.audio.streams import Block

# A codec may drop its last, incomplete frame. A decode that lacks more has stopped early.
LONGEST_FRAME_SECONDS = 0.1
_LARGEST_SAMPLE = 1e12  # The spectrum of anything larger overflows in fp32.


def zero_invalid_samples(block: Block) -> Block:
    """Return `block` itself, or a copy with zeros for its NaN, infinite and enormous samples."""
    is_valid = np.abs(block) < _LARGEST_SAMPLE
    return block if is_valid.all() else np.where(is_valid, block, np.float32(0))


class CompletedDecode:
    """An iterable over a decode's blocks [tiers, samples] that replaces its faults with silence.

    NaN, infinite and enormous samples become zeros. A decode that stops early or cannot be read
    is padded to `wanted_length`, unless it lacks no more than a codec's last frame may explain.

    Args:
        blocks: The system's decode, as consecutive blocks [tiers, samples].
        n_tiers: The number of the system's tiers.
        wanted_length: The reference's length in samples.
        rate: The sample rate in Hz.

    Attributes:
        length: The number of samples before any padding, once the blocks have been read.
        problems: A message for the user about each kind of fault that was replaced.
        is_padded: Whether silence was added at the end.
        is_unreadable: Whether reading failed, which may be for a temporary reason.
    """

    def __init__(self, blocks: Iterable[Block], n_tiers: int, wanted_length: int, rate: int):
        self._blocks = blocks
        self._n_tiers = n_tiers
        self._wanted_length = wanted_length
        self._rate = rate
        self.length = 0
        self.problems: list[str] = []
        self.is_unreadable = False
        self.is_padded = False

    def __iter__(self) -> Iterator[Block]:
        try:
            for block in self._blocks:
                self.length += block.shape[1]
                valid = zero_invalid_samples(block)
                if valid is not block:
                    self.problems = ["NaN or infinite samples: they are scored as silence"]
                yield valid
        except UnreadableAudio as cause:
            self.is_unreadable = True
            self.problems.append(f"unreadable decode: it is scored as silence; {cause}")
        missing = self._wanted_length - self.length
        # Of a very short file, even one frame is too much to lose.
        if missing > min(LONGEST_FRAME_SECONDS * self._rate, self._wanted_length / 4):
            self.is_padded = True
            for start in range(0, missing, READ_SIZE):
                yield np.zeros((self._n_tiers, min(READ_SIZE, missing - start)), np.float32)
