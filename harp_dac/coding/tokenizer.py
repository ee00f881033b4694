"""From recordings to tokens and back."""

import hashlib
import os
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike, NDArray

from harp_dac.coding import arrays
from harp_dac.coding.codec import CHUNK_SECONDS, ModelCodec, input_gains
from harp_dac.coding.packed import read_packed, write_packed
from harp_dac.coding.tokens import (
    MOST_CHANNELS,
    BadTokens,
    Header,
    Tokens,
    TokenStream,
    check_codes,
    stages_asked,
)
from harp_dac.coding.weights import find_weights, read_weights
from harp_dac.data.audio import READ_SIZE, AudioFile, HeldAudio, UnreadableAudio
from harp_dac.data.decoding import check_rate, open_audio
from harp_dac.data.streams import Block, fitted, resampled
from harp_dac.support.devices import choose_device
from harp_dac.support.errors import UserError


class Tokenizer:
    """A trained model, for recordings of any length, rate and number of channels.

    Args:
        weights: a weights.pth, a run folder or a released model's name.
        chunk_seconds: audio coded at a time. It bounds memory, and changes no result.
    """

    def __init__(
        self,
        weights: str | os.PathLike,
        device: str | torch.device = "auto",
        chunk_seconds: float = CHUNK_SECONDS,
    ):
        found = read_weights(find_weights(os.fspath(weights)))
        model = found.build()
        self.groups, self.chunk_seconds = found.groups(model), chunk_seconds
        self.fingerprint = _fingerprint(model)
        place = choose_device(str(device)) if device in ("auto", "cuda") else torch.device(device)
        self.codec = ModelCodec(model, self.groups, place)

    def encode(
        self,
        audio: str | os.PathLike | ArrayLike,
        rate: int | None = None,
        tier: int | None = None,
        n_quantizers: int | None = None,
        keep_level: bool = False,
    ) -> Tokens:
        """`audio` is a file, or samples [channels, samples] at `rate` (default: the model's)."""
        count = stages_asked(self.groups.tiers, tier, n_quantizers)
        is_file = isinstance(audio, str | os.PathLike)
        try:
            if isinstance(audio, str | os.PathLike):
                with open_audio(os.fspath(audio)) as file, self.codec.running():
                    return self.encode_stream(file, count, keep_level).whole()
            samples = audio.detach().cpu() if isinstance(audio, torch.Tensor) else audio
            if np.ndim(samples) not in (1, 2):
                raise UnreadableAudio("give [channels, samples] or [samples]")
            held = HeldAudio(samples, rate or self.groups.sample_rate)
            with self.codec.running():
                return self.encode_stream(held, count, keep_level).whole()
        except UnreadableAudio as cause:
            raise UserError(f"{audio if is_file else 'audio'}: {cause}") from None

    def decode(
        self,
        tokens: Tokens | ArrayLike,
        tier: int | None = None,
        n_quantizers: int | None = None,
    ) -> Block:
        """Samples [channels, samples] at the recording's rate; for bare codes, at the model's."""
        if isinstance(tokens, Tokens):
            stream = tokens.stream()
        else:
            codes = tokens.cpu() if isinstance(tokens, torch.Tensor) else tokens
            stream = self._bare(arrays.as_codes(np.asarray(codes)))
        stream = self._checked(stream).cut(stages_asked(self.groups.tiers, tier, n_quantizers))
        with self.codec.running():
            return np.concatenate(list(self.decode_stream(stream)), 1)

    def save(self, tokens: Tokens, path: str | os.PathLike) -> None:
        """As a packed file."""
        if tokens.codes.shape != tokens.header.shape:
            raise BadTokens(f"{path}: the codes' shape is not the header's, {tokens.header.shape}")
        write_packed(Path(path), tokens.stream())

    def load(self, path: str | os.PathLike) -> Tokens:
        """A packed file or an array, made for this model."""
        try:
            return self.read(Path(path)).whole()
        except BadTokens as cause:
            raise BadTokens(f"{path}: {cause}") from None

    def read(self, path: Path) -> TokenStream:
        if not path.is_file():
            raise BadTokens("not a regular file" if path.exists() else "no such file")
        with path.open("rb") as file:
            is_array = file.read(6) == np.lib.format.MAGIC_PREFIX
        if not is_array:
            return self._checked(read_packed(path))
        codes = arrays.open_array(path)
        header = arrays.indexed_header(path, codes)
        stream = TokenStream(header, arrays.blocks_of(codes)) if header else self._bare(codes)
        return self._checked(stream)

    def encode_stream(self, file: AudioFile, count: int | None, keep_level: bool) -> TokenStream:
        """It reads `file` once for the gains, and again as the codes are taken."""
        header, audio = self.levelled(file, count, keep_level)
        blocks = (
            np.stack(self.codec.encode(list(window.audio), header.n_quantizers))[
                ..., window.own_frames(header.hop)
            ]
            for window in self.codec.windows(audio, self.chunk_seconds)
        )
        return TokenStream(header, blocks)

    def decode_stream(self, tokens: TokenStream) -> Iterator[Block]:
        header = tokens.header
        rows = (block.reshape(-1, block.shape[2]) for block in tokens.blocks)

        def decodes() -> Iterator[Block]:
            for window in self.codec.windows(rows, self.chunk_seconds, header.hop):
                audio = np.stack(self.codec.decode(np.split(window.audio, header.channels)))
                yield audio[:, window.start * header.hop :][:, : window.length * header.hop]

        return _restored(header, decodes())

    def encode_together(self, clips: Sequence[tuple[Header, Block]]) -> list[TokenStream]:
        """Short recordings as `levelled` gives them, whole, in batches."""
        rows = [row for _, audio in clips for row in audio]
        codes = iter(self.codec.encode(rows, clips[0][0].n_quantizers))
        return [TokenStream(h, [np.stack([next(codes) for _ in h.gains])]) for h, _ in clips]

    def decode_together(self, clips: Sequence[Tokens]) -> list[Iterator[Block]]:
        audio = iter(self.codec.decode([row for tokens in clips for row in tokens.codes]))
        return [_restored(t.header, [np.stack([next(audio) for _ in t.codes])]) for t in clips]

    def levelled(
        self, file: AudioFile, count: int | None, keep_level: bool
    ) -> tuple[Header, Iterator[Block]]:
        """The tokens' header, and the audio as the model is to get it."""
        check_rate(file.rate)
        channels, rate = file.read_channels(0, 1).shape[1], self.groups.sample_rate
        if not file.frames or channels > MOST_CHANNELS:
            raise UnreadableAudio(f"it needs a sample or more, in {MOST_CHANNELS} channels at most")
        header = self._header(file.rate, file.frames, [1.0] * channels, count)

        def blocks() -> Iterator[Block]:
            audio = resampled((block.T for block in file.blocks(READ_SIZE)), file.rate, rate)
            return fitted(audio, channels, header.model_length)

        gains = np.array(
            header.gains if keep_level else input_gains(blocks(), rate, channels), "f4"
        )
        header = self._header(file.rate, file.frames, gains.tolist(), count)
        return header, (block * gains[:, None] for block in blocks())

    def _header(self, rate: int, length: int, gains: Any, count: int | None) -> Header:
        g = self.groups
        model = g.sample_rate, g.hop_length, g.codebook_size, g.tiers, self.fingerprint
        return Header(rate, length, tuple(gains), count or g.n_codebooks, *model)

    def _bare(self, codes: NDArray) -> TokenStream:
        (channels, count, frames), groups = codes.shape, self.groups
        if count > groups.n_codebooks:
            raise BadTokens(
                f"it holds {count} codebooks, but the model has {groups.n_codebooks}. The axes "
                "are [channels, codebooks, frames]."
            )
        gains = [1.0] * min(channels, MOST_CHANNELS + 1)
        header = self._header(groups.sample_rate, frames * groups.hop_length, gains, count)
        return TokenStream(header, arrays.blocks_of(codes))

    def _checked(self, tokens: TokenStream) -> TokenStream:
        h, g = tokens.header, self.groups
        own = self.fingerprint, g.sample_rate, g.hop_length, g.codebook_size
        if (
            h.fingerprint,
            h.model_rate,
            h.hop,
            h.codebook_size,
        ) != own or h.n_quantizers > g.n_codebooks:
            raise BadTokens(
                f"another model made it: its quantizer is {h.fingerprint[:8]}, and these weights' "
                f"is {self.fingerprint[:8]}"
            )

        def blocks() -> Iterator[NDArray]:
            first = 0
            for block in tokens.blocks:
                check_codes(block, h.codebook_size, first)
                first += block.shape[2]
                yield block.astype(np.int64)

        return TokenStream(h, blocks())


def _restored(header: Header, decodes: Iterable[Block]) -> Iterator[Block]:
    gains = np.array(header.gains, np.float32)[:, None]
    audio = fitted((block / gains for block in decodes), header.channels, header.model_length)
    return fitted(resampled(audio, header.model_rate, header.rate), header.channels, header.length)


def _fingerprint(model: Any) -> str:
    """Of all that gives a code its meaning to a decoder."""
    digest = hashlib.sha256()
    for _, tensor in sorted(model.quantizer.state_dict().items()):
        digest.update(tensor.float().numpy().astype("<f4").tobytes())
    return digest.hexdigest()[:32]
