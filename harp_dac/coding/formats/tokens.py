"""A recording's codes, and the header that is needed to decode them."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from harp_dac.data.audio.base import HIGHEST_RATE, LOWEST_RATE
from harp_dac.support.errors import UserError

MOST_CHANNELS = 64


class BadTokens(UserError):
    """Some tokens are damaged, or do not fit the model.

    The message gives the cause. A caller that knows the file's name puts it in front.
    """


@dataclass(frozen=True)
class Header:
    """Everything besides the codes that it takes to get a recording back.

    Attributes:
        rate: the recording's sample rate.
        length: the recording's number of samples in each channel.
        gains: the factor that each channel was multiplied by before encoding.
        n_quantizers: the number of codebooks that were kept.
        model_rate: the model's sample rate.
        hop: the number of samples in a frame, at the model's rate.
        codebook_size: the number of entries in each codebook.
        tiers: the number of codebooks in each of the model's tiers.
        fingerprint: identifies the model's quantizer, in hexadecimal.

    Raises:
        BadTokens: if a value is out of range. It is a subclass of `UserError`.
    """

    rate: int
    length: int
    gains: tuple[float, ...]
    n_quantizers: int
    model_rate: int
    hop: int
    codebook_size: int
    tiers: tuple[int, ...]
    fingerprint: str

    def __post_init__(self) -> None:
        rules = {
            "sample rate": all(
                LOWEST_RATE <= r <= HIGHEST_RATE for r in (self.rate, self.model_rate)
            ),
            "length": self.length > 0,
            "number of channels": 1 <= self.channels <= MOST_CHANNELS,
            "gain": all(1e-20 < gain < 1e20 for gain in self.gains),
            "hop": self.hop > 0,
            "codebook size": 2 <= self.codebook_size <= 2**24,
            "number of codebooks": 1 <= self.n_quantizers <= max(self.tiers, default=0),
        }
        for name, holds in rules.items():
            if not holds:
                raise BadTokens(f"its {name} is out of range")

    @property
    def channels(self) -> int:
        """The recording's number of channels."""
        return len(self.gains)

    @property
    def model_length(self) -> int:
        """The recording's number of samples at the model's rate, rounded half up."""
        return max(1, (2 * self.length * self.model_rate + self.rate) // (2 * self.rate))

    @property
    def shape(self) -> tuple[int, int, int]:
        """The shape of the codes: channels, codebooks and frames."""
        return self.channels, self.n_quantizers, -(-self.model_length // self.hop)


@dataclass
class TokenStream:
    """A recording's codes in pieces, each of which is read or computed only when it is needed.

    Attributes:
        header: describes the whole recording.
        blocks: consecutive pieces [channels, codebooks, frames]. Iterate over them only once.
    """

    header: Header
    blocks: Iterable[NDArray[np.integer]]

    def cut(self, n_quantizers: int | None) -> "TokenStream":
        """Return the stream of the first `n_quantizers` codebooks, or of all for None.

        Raises:
            BadTokens: if it holds fewer.
        """
        if n_quantizers is None:
            return self
        if n_quantizers > self.header.n_quantizers:
            raise BadTokens(
                f"it holds {self.header.n_quantizers} codebooks, fewer than {n_quantizers}"
            )
        header = replace(self.header, n_quantizers=n_quantizers)
        return TokenStream(header, (block[:, :n_quantizers] for block in self.blocks))

    def whole(self) -> "Tokens":
        """Consume all the blocks, check them against the header, and join them into `Tokens`."""
        return Tokens(self.header, np.concatenate(list(self.checked_blocks()), 2))

    def checked_blocks(self) -> Iterator[NDArray[np.integer]]:
        """Yield the blocks, and raise `BadTokens` as soon as they contradict the header."""
        expected = self.header.shape
        mismatch = BadTokens(f"the codes' shape is not the header's, {expected}")
        frames = 0
        for block in self.blocks:
            if block.shape[:-1] != expected[:2] or frames + block.shape[2] > expected[2]:
                raise mismatch
            check_codes(block, self.header.codebook_size, frames)
            frames += block.shape[2]
            yield block
        if frames != expected[2]:
            raise mismatch


@dataclass
class Tokens:
    """A recording's codes, with the header that restores its rate, length and level.

    Attributes:
        header: describes the recording and the model.
        codes: integers [channels, codebooks, frames].
    """

    header: Header
    codes: NDArray[np.integer]

    def stream(self) -> TokenStream:
        """Return these tokens in the form that `Tokenizer.decode_stream` takes.

        That is a `TokenStream`: a `header`, and `blocks`, which here hold all the codes as one
        piece. Its header is updated to the codes' present shape, since a language model may have
        continued or shortened them. The recording then lasts a hop for each frame, and keeps its
        rate and gains.

        Raises:
            UserError: if the codes are not [channels, codebooks, frames] for the header's channels.
        """
        header = self.header
        if self.codes.ndim != 3 or len(self.codes) != header.channels:
            raise BadTokens(
                f"the codes have the shape {list(self.codes.shape)}, but the header has gains for "
                f"{header.channels} channel(s). To decode them without it, give the codes alone."
            )
        _, n_quantizers, frames = self.codes.shape
        if frames != header.shape[2]:
            header = replace(header, length=frames * header.hop * header.rate // header.model_rate)
        return TokenStream(replace(header, n_quantizers=n_quantizers), [self.codes])


def stages_asked(tiers: tuple[int, ...], tier: int | None, n_quantizers: int | None) -> int | None:
    """Return the number of codebooks that a caller asks for, or None if it asks for no number.

    The caller gives either a `tier`, counted from 1, or `n_quantizers`. `tiers` holds the number of
    codebooks in each of the model's tiers.

    Raises:
        UserError: if both are given, or the model has no such tier or so many codebooks.
    """
    if tier is not None and n_quantizers is not None:
        raise UserError("give a tier or n_quantizers, not both")
    if tier is not None and not 1 <= tier <= len(tiers):
        raise UserError(f"there is no tier {tier}: the model has {len(tiers)}")
    if n_quantizers is not None and not 1 <= n_quantizers <= tiers[-1]:
        raise UserError(f"n_quantizers is {n_quantizers}, but the model has {tiers[-1]} codebooks")
    return tiers[tier - 1] if tier else n_quantizers


def check_codes(codes: NDArray, size: int, first_frame: int = 0) -> None:
    """Raise `BadTokens` for the first code that lies outside a codebook of `size` entries.

    `codes` is [channels, codebooks, frames]. `first_frame` says where they begin within the
    recording, for the message.
    """
    wrong = (codes < 0) | (codes >= size)
    if wrong.any():
        channel, stage, frame = np.argwhere(wrong)[0]
        raise BadTokens(
            f"code {codes[channel, stage, frame]} at channel {channel}, codebook {stage}, frame "
            f"{first_frame + frame} is out of range: the model's codes are 0 to {size - 1}"
        )
