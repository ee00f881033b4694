"""Measure each stage's codes as a language model's tokens: how predictable, stable and telling.

Each function takes a list with the codes [stages, frames] of every file.
"""

from collections.abc import Callable, Iterable, Sequence

import numpy as np
from numpy.typing import NDArray
from scipy import stats

from harp_dac.coding.codec import CHUNK_SECONDS, Codes, ModelCodec
from harp_dac.data.audio.streams import Block, cut, windows

GAIN_DB = -3
SLICE_SECONDS = 0.2
CHANGES = ("recoding", "gain", "slicing")
"""What `survivals` does to the audio."""

_PRIOR_COUNTS = 2.0 ** np.arange(-8, 26)  # The estimator tries each, and keeps the best.
_SHIFTS = np.linspace(0.25, 0.75, 9)  # as shares of a file's length


def survivals(
    codec: ModelCodec, read: Callable[[], Iterable[Block]]
) -> tuple[Codes, NDArray[np.bool_]]:
    """Encode a signal at the model's level, and again after each of `CHANGES`.

    Each call of `read` gives the signal in pieces [1, samples], at the model's rate.

    Returns:
        Its codes [stages, frames], and which of them come again [changes, stages, frames].
    """
    stages, alignment = codec.groups.n_codebooks, codec.family.alignment
    gain = codec.input_gain(read())

    def levelled(decibels: float = 0.0) -> Iterable[Block]:
        return (block * np.float32(gain * 10 ** (decibels / 20)) for block in read())

    def encode(blocks: Iterable[Block]) -> Codes:
        return np.concatenate(list(codec.encode_stream(blocks, stages)), 2)[0]

    piece = max(round(SLICE_SECONDS * codec.groups.sample_rate / alignment), 1) * alignment
    length, alone = 0, []
    for window in windows(levelled(), piece * round(CHUNK_SECONDS / SLICE_SECONDS), 0):
        alone += codec.encode(np.split(window.own[0], range(piece, window.length, piece)), stages)
        length += window.length
    codes = encode(levelled())
    again = encode(cut(codec.decode_stream([codes[None]]), 0, length))
    return codes, np.stack([again, encode(levelled(GAIN_DB)), np.concatenate(alone, 1)]) == codes


def held_out_bits(files: Sequence[Codes], size: int) -> dict[str, NDArray[np.float64]]:
    """Return the bits [stages] that a code costs, where each file is predicted from the others.

    "bits_alone" knows nothing else, "bits_after_frame" knows the stage's code in the frame before,
    and "bits_after_stage" knows the frame's code in the stage before. A value is NaN if there is
    no such stage, or only one file. `size` is the number of entries in a codebook.
    """
    codes = np.concatenate(files, 1).astype(np.int64)
    lengths = [file.shape[1] for file in files]
    owners = np.repeat(np.arange(len(files)), lengths)
    before = np.roll(codes, 1, 1)
    before[:, np.cumsum([0, *lengths[:-1]])] = size  # A file's first frame follows nothing.
    bits = np.full((3, len(codes)), np.nan)
    for stage, own in enumerate(codes if len(files) > 1 else ()):
        alone = _held_out(own, np.zeros_like(own), owners, np.full(len(own), 1 / size))
        bits[0, stage] = -np.log2(alone).mean()
        bits[1, stage] = -np.log2(_held_out(own, before[stage], owners, alone)).mean()
        if stage:
            bits[2, stage] = -np.log2(_held_out(own, codes[stage - 1], owners, alone)).mean()
    return dict(zip(("bits_alone", "bits_after_frame", "bits_after_stage"), bits, strict=True))


def _held_out(codes: NDArray, contexts: NDArray, owners: NDArray, prior: NDArray) -> NDArray:
    """Return each code's probability after its context, from the counts in the other files.

    The counts are smoothed towards each code's `prior` probability, as strongly as predicts best.
    A context that tells nothing therefore costs nothing, however sparse its counts are.
    """

    def in_other_files(events: NDArray) -> NDArray:
        _, kinds, everywhere = np.unique(events, return_inverse=True, return_counts=True)
        pairs = owners * len(everywhere) + kinds
        _, own_kinds, in_own = np.unique(pairs, return_inverse=True, return_counts=True)
        return everywhere[kinds] - in_own[own_kinds]

    together = in_other_files(contexts * (codes.max() + 1) + codes)
    seen = in_other_files(contexts)
    smoothed = ((together + count * prior) / (seen + count) for count in _PRIOR_COUNTS)
    return max(smoothed, key=lambda probabilities: np.log(probabilities).sum())


def information(files: Sequence[Codes], labels: Sequence[NDArray]) -> NDArray[np.float64]:
    """Return the mutual information [stages] in bits of codes and their frames' `labels`.

    What chance gives is subtracted, as measured with each file's labels rotated in time. Unlike a
    shuffle, that keeps the runs of equal labels, and whatever merely tells the files apart.
    """
    codes = np.concatenate(files, 1)

    def at(shift: float) -> NDArray:
        rotated = np.concatenate([np.roll(own, round(shift * len(own))) for own in labels])
        return np.array([_mutual_information(stage, rotated) for stage in codes])

    return at(0) - np.mean([at(shift) for shift in _SHIFTS], 0)


def _mutual_information(codes: NDArray, labels: NDArray) -> float:
    def entropy(values: NDArray) -> float:
        return stats.entropy(np.unique(values, return_counts=True)[1], base=2)

    pairs = codes.astype(np.int64) * (labels.max() + 1) + labels
    return entropy(codes) + entropy(labels) - entropy(pairs)
