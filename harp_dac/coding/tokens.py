"""A recording's codes, and what it takes to get the recording back from them."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from harp_dac.data.audio import HIGHEST_RATE, LOWEST_RATE
from harp_dac.support.errors import UserError

MOST_CHANNELS = 64


class BadTokens(UserError):
    """The message is the cause. Whoever knows the file's name adds it."""


@dataclass(frozen=True)
class Header:
    rate: int  # of the recording, as are its length and each channel's gain
    length: int
    gains: tuple[float, ...]
    n_quantizers: int
    model_rate: int
    hop: int
    codebook_size: int
    tiers: tuple[int, ...]  # the model's
    fingerprint: str  # of its quantizer, in hexadecimal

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
        if broken := [name for name, holds in rules.items() if not holds]:
            raise BadTokens(f"its {broken[0]} is out of range")

    @property
    def channels(self) -> int:
        return len(self.gains)

    @property
    def model_length(self) -> int:
        """Samples at the model's rate."""
        return max(1, (2 * self.length * self.model_rate + self.rate) // (2 * self.rate))

    @property
    def shape(self) -> tuple[int, int, int]:
        return self.channels, self.n_quantizers, -(-self.model_length // self.hop)


@dataclass
class TokenStream:
    """Codes that are read or computed only as `blocks` [channels, codebooks, frames] is taken."""

    header: Header
    blocks: Iterable[NDArray[np.integer]]

    def cut(self, n_quantizers: int | None) -> "TokenStream":
        """Keep the first stages, which do not depend on the later ones."""
        if n_quantizers is None:
            return self
        if n_quantizers > self.header.n_quantizers:
            raise BadTokens(
                f"it holds {self.header.n_quantizers} codebooks, fewer than {n_quantizers}"
            )
        header = replace(self.header, n_quantizers=n_quantizers)
        return TokenStream(header, (block[:, :n_quantizers] for block in self.blocks))

    def whole(self) -> "Tokens":
        return Tokens(self.header, np.concatenate(list(self.blocks), 2))


@dataclass
class Tokens:
    header: Header
    codes: NDArray[np.integer]  # [channels, codebooks, frames]

    def stream(self) -> TokenStream:
        return TokenStream(self.header, [self.codes])


def stages_asked(tiers: tuple[int, ...], tier: int | None, n_quantizers: int | None) -> int | None:
    """The number of codebooks that either argument asks for."""
    if tier is not None and n_quantizers is not None:
        raise UserError("give a tier or n_quantizers, not both")
    if tier is not None and not 1 <= tier <= len(tiers):
        raise UserError(f"there is no tier {tier}: the model has {len(tiers)}")
    if n_quantizers is not None and not 1 <= n_quantizers <= tiers[-1]:
        raise UserError(f"n_quantizers is {n_quantizers}, but the model has {tiers[-1]} codebooks")
    return tiers[tier - 1] if tier else n_quantizers


def check_codes(codes: NDArray, size: int, first_frame: int = 0) -> None:
    if (wrong := (codes < 0) | (codes >= size)).any():
        channel, stage, frame = np.argwhere(wrong)[0]
        raise BadTokens(
            f"code {codes[channel, stage, frame]} at channel {channel}, codebook {stage}, frame "
            f"{first_frame + frame} is out of range: the model's codes are 0 to {size - 1}"
        )
