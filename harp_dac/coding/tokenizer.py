"""`Tokenizer`, which turns recordings into tokens and back."""

import io
import os
import tempfile
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TypeAlias, TypeVar, overload

import numpy as np
import torch
from audiotools import AudioSignal
from numpy.typing import ArrayLike, NDArray

from harp_dac.coding import inputs
from harp_dac.coding.batching import code_in_pools
from harp_dac.coding.codec import CHUNK_SECONDS, Codes, ModelCodec, finite
from harp_dac.coding.formats import arrays
from harp_dac.coding.formats.packed import read_packed, write_packed
from harp_dac.coding.formats.tokens import (
    MOST_CHANNELS,
    BadTokens,
    Header,
    Tokens,
    TokenStream,
    stages_asked,
)
from harp_dac.coding.streaming import StreamingDecoder, StreamingEncoder
from harp_dac.coding.weights.live import copy_live
from harp_dac.coding.weights.loading import find_weights, read_weights
from harp_dac.data.audio.base import READ_SIZE, AudioFile, HeldAudio, UnreadableAudio
from harp_dac.data.audio.decoding import check_rate, open_audio
from harp_dac.data.audio.streams import Block, fitted, resampled
from harp_dac.support.devices import device_named
from harp_dac.support.errors import UserError

_Array = NDArray | torch.Tensor
_Lengths = Sequence[int] | _Array
_Audio: TypeAlias = str | os.PathLike | NDArray | torch.Tensor | AudioSignal | Mapping[str, object]
_Codes = Tokens | NDArray | torch.Tensor
_Result = TypeVar("_Result")
_POOLED_SECONDS = 300.0  # A list's short clips are gathered up to this total over all channels.


class Tokenizer:
    """Turns recordings of any length, rate and number of channels into tokens, and back.

    Any number of threads and streams may share one. It computes in float32, whatever the
    caller's autocast and TF32 settings.

    Args:
        weights: a weights.pth or a run folder; the folder of a `DacModel`, `MimiModel` or
            `EncodecModel` of `transformers`, or its name on the Hugging Face Hub, as kyutai/mimi or
            hf://owner/name; another trainer's checkpoint of a DAC or a `Harp`; a released model's
            name, such as 44khz; or a `Harp` or any model that it takes, which is copied.
        device: "auto" for a GPU if there is one, or any torch device.
        chunk_seconds: the length of the chunks in which a long recording is coded, in seconds. The
            default, `CHUNK_SECONDS`, is 10. It bounds memory. It changes results only through
            rounding, which can change a code where two codebook entries are almost equally near.

    Attributes:
        groups: the model's sample rate, hop, codebook size and tiers.
        fingerprint: identifies its quantizer. Tokens carry it, and other models refuse them.

    Raises:
        UserError: if the weights cannot be found or loaded, or the device cannot be used.
    """

    def __init__(
        self,
        weights: str | os.PathLike | torch.nn.Module,
        device: str | torch.device = "auto",
        chunk_seconds: float = CHUNK_SECONDS,
    ):
        if not chunk_seconds > 0:
            raise UserError(f"chunk_seconds must be above 0, got {chunk_seconds}")
        if isinstance(weights, torch.nn.Module):
            found, model = copy_live(weights)
        else:
            found = read_weights(find_weights(os.fspath(weights)))
            model = found.build()
        self.groups = found.groups(model)
        self.chunk_seconds = chunk_seconds
        self.fingerprint = found.fingerprint(model)
        self.codec = ModelCodec(model, self.groups, device_named(device))

    @overload
    def encode(  # type: ignore[overload-overlap]  # a path is also a sequence of strings
        self,
        audio: _Audio,
        rate: int | None = None,
        tier: int | None = None,
        n_quantizers: int | None = None,
        keep_level: bool = False,
    ) -> Tokens: ...

    @overload
    def encode(
        self,
        audio: Sequence[_Audio],
        rate: int | None = None,
        tier: int | None = None,
        n_quantizers: int | None = None,
        keep_level: bool = False,
    ) -> list[Tokens]: ...

    @overload
    def encode(
        self,
        audio: _Array,
        rate: int | None = None,
        tier: int | None = None,
        n_quantizers: int | None = None,
        keep_level: bool = False,
        *,
        lengths: _Lengths,
    ) -> list[Tokens]: ...

    def encode(
        self,
        audio: _Audio | Sequence[_Audio] | ArrayLike,
        rate: int | None = None,
        tier: int | None = None,
        n_quantizers: int | None = None,
        keep_level: bool = False,
        *,
        lengths: _Lengths | None = None,
    ) -> Tokens | list[Tokens]:
        """Turn a recording, or a list of recordings of any lengths, into tokens.

        Args:
            audio: a file's path, or an array or tensor [channels, samples] or [samples], or an
                `AudioSignal`, or a row of `datasets` or its audio, or a list of those. Floats have
                a full scale of 1, and integers are PCM.
            rate: the sample rate of arrays and tensors. The default is the model's.
            tier: keep only the codebooks of the first `tier` groups.
            n_quantizers: keep only this many codebooks, in place of a `tier`.
            keep_level: code the audio as it is, without bringing it to a DAC's -16 LUFS.
            lengths: each clip's number of samples, if `audio` is a padded batch [B, samples] or
                [B, channels, samples]. It is then treated as the list of those clips.

        Returns:
            Tokens with `codes` [channels, codebooks, frames]; for a list, a list of them.

        Raises:
            UserError: if a recording cannot be read, or the model has no such tier.
        """
        count = stages_asked(self.groups.tiers, tier, n_quantizers)
        return _for_clips(
            "audio", audio, 1, lengths, lambda own: self._encode_all(own, rate, count, keep_level)
        )

    @overload
    def decode(
        self, tokens: _Codes, tier: int | None = None, n_quantizers: int | None = None
    ) -> Block: ...

    @overload
    def decode(
        self, tokens: Sequence[_Codes], tier: int | None = None, n_quantizers: int | None = None
    ) -> list[Block]: ...

    @overload
    def decode(
        self,
        tokens: _Array,
        tier: int | None = None,
        n_quantizers: int | None = None,
        *,
        lengths: _Lengths,
    ) -> list[Block]: ...

    def decode(
        self,
        tokens: _Codes | Sequence[_Codes] | ArrayLike,
        tier: int | None = None,
        n_quantizers: int | None = None,
        *,
        lengths: _Lengths | None = None,
    ) -> Block | list[Block]:
        """Turn tokens, or a list of tokens of any lengths, back into audio.

        Args:
            tokens: `Tokens`, whose codes may have been continued or shortened; or bare codes
                [channels, codebooks, frames] or [codebooks, frames]; or a list of those.
            tier: use only the codebooks of the first `tier` groups.
            n_quantizers: use only this many codebooks, in place of a `tier`.
            lengths: each clip's number of frames, if `tokens` is a padded batch [B, codebooks,
                frames] or [B, channels, codebooks, frames]. The padding may hold any values.

        Returns:
            float32 [channels, samples]; for a list, a list of them. `Tokens` come back at the
            recording's rate and level, and bare codes at the model's.

        Raises:
            UserError: if another model made the tokens, or their shape or a code does not fit.
        """
        count = stages_asked(self.groups.tiers, tier, n_quantizers)
        return _for_clips("tokens", tokens, 2, lengths, lambda own: self._decode_all(own, count))

    def embed(
        self,
        tokens: _Codes | Sequence[_Codes],
        tier: int | None = None,
        n_quantizers: int | None = None,
        *,
        lengths: _Lengths | None = None,
    ) -> Block | list[Block]:
        """Return the quantized latents that the decoder would be given, for `decode`'s arguments.

        Returns:
            float32 [channels, D, frames]; for a list or a padded batch, a list of them.
        """
        count = stages_asked(self.groups.tiers, tier, n_quantizers)

        def embedded(name: str, clip: object) -> Block:
            with inputs.named(name):
                codes = self._checked(self._as_tokens(clip).stream()).cut(count).whole().codes
                return self.codec.embed(codes).cpu().numpy()

        return _for_clips("tokens", tokens, 2, lengths, _one_by_one(embedded))

    def latents(
        self,
        audio: _Audio | Sequence[_Audio],
        rate: int | None = None,
        keep_level: bool = False,
        *,
        lengths: _Lengths | None = None,
    ) -> Block | list[Block]:
        """Return the encoder's continuous latents, which `encode` would go on to quantize.

        The arguments are those of `encode`.

        Returns:
            float32 [channels, D, frames]; for a list or a padded batch, a list of them.
        """

        def encoded(name: str, clip: object) -> Block:
            with self._opened(name, clip, rate) as file:
                _, blocks = self.levelled(file, None, keep_level)
                latents = self.codec.latent_stream(blocks, self.chunk_seconds)
                pieces = [piece.cpu().numpy() for piece in latents]
            return finite(np.concatenate(pieces, 2), "encoder")

        return _for_clips("audio", audio, 1, lengths, _one_by_one(encoded))

    def quantize(
        self, latents: _Array | Sequence[_Array], *, lengths: _Lengths | None = None
    ) -> Codes | list[Codes]:
        """Turn continuous latents, such as a diffusion model's, into codes that `decode` takes.

        Args:
            latents: [channels, D, frames] or [D, frames], or a list of those.
            lengths: each clip's number of frames, if `latents` is a padded batch of those.

        Returns:
            int64 [channels, codebooks, frames]; for a list or a padded batch, a list of them.
        """

        def quantized(name: str, clip: object) -> Codes:
            with inputs.named(name):
                own = self.codec.to_tensor(inputs.latents_of(clip, self.codec.family.latent_dim))
                return self.codec.quantize(own, self.groups.n_codebooks)

        return _for_clips("latents", latents, 2, lengths, _one_by_one(quantized))

    def streaming_encoder(
        self, tier: int | None = None, n_quantizers: int | None = None
    ) -> StreamingEncoder:
        """Start a stream from samples to codes. `tier` and `n_quantizers` are as in `encode`."""
        count = stages_asked(self.groups.tiers, tier, n_quantizers)
        return StreamingEncoder(self.codec, count, self.chunk_seconds)

    def streaming_decoder(
        self, tier: int | None = None, n_quantizers: int | None = None
    ) -> StreamingDecoder:
        """Start a stream from codes to samples. `tier` and `n_quantizers` are as in `decode`."""
        count = stages_asked(self.groups.tiers, tier, n_quantizers)
        return StreamingDecoder(self.codec, count, self.chunk_seconds)

    def save(self, tokens: Tokens, path: str | os.PathLike) -> None:
        """Write `tokens` to `path` as a packed `.hdac` file."""
        with inputs.named(path):
            if not isinstance(tokens, Tokens):
                raise BadTokens("give the Tokens of one recording, as encode returns them")
            if not isinstance(tokens.codes, np.ndarray) or tokens.codes.dtype.kind not in "iu":
                tokens = Tokens(tokens.header, inputs.codes_of(tokens.codes, self.groups))
            write_packed(Path(path), tokens.stream())

    def load(self, path: str | os.PathLike) -> Tokens:
        """Return the tokens in the packed file or `.npy` array at `path`.

        Raises:
            UserError: if the file is missing or damaged, or another model made it.
        """
        with inputs.named(path):
            return self.read(Path(path)).whole()

    def read(self, path: Path) -> TokenStream:
        """Open a packed file or `.npy` array as `load` does, without holding all codes in memory.

        Returns:
            A `TokenStream`, which is a `header` and `blocks`: consecutive pieces of the codes
            [channels, codebooks, frames]. They are read on demand, and can be iterated over once.

        Raises:
            UserError: if the file is missing or damaged, or another model made it.
        """
        if not path.is_file():
            raise BadTokens("not a regular file" if path.exists() else "no such file")
        with path.open("rb") as file:
            is_array = file.read(6) == np.lib.format.MAGIC_PREFIX
        if not is_array:
            return self._checked(read_packed(path))
        codes = arrays.open_array(path)
        header = arrays.indexed_header(path, codes)
        if header is None and arrays.is_named_as_ours(path):
            raise BadTokens(
                f"its row in {arrays.INDEX}, which has its rate and level, is missing. Run encode "
                "again, to the end. If the array is your own, give it another name or folder."
            )
        header = header or self._bare_header(codes)
        return self._checked(TokenStream(header, arrays.blocks_of(codes)))

    def encode_stream(self, file: AudioFile, count: int | None, keep_level: bool) -> TokenStream:
        """Encode a recording of any length chunk by chunk, without holding it all in memory.

        For audio that is still arriving, use `streaming_encoder`.

        Args:
            file: the open recording, as `harp_dac.data.audio.decoding.open_audio` yields it. It is
                read once for the gains, and again as the codes are computed, so it must stay open.
            count: the number of codebooks to keep, or None for all.
            keep_level: code the audio as it is, without bringing it to a DAC's -16 LUFS.

        Returns:
            A header and pieces of the codes, as `read` returns them. Each piece is computed only
            when the iteration reaches it.
        """
        header, audio = self.levelled(file, count, keep_level)
        codes = self.codec.encode_stream(audio, header.n_quantizers, self.chunk_seconds)
        return TokenStream(header, codes)

    def decode_stream(self, tokens: TokenStream) -> Iterator[Block]:
        """Decode a recording of any length chunk by chunk, without holding it all in memory.

        For codes that are still arriving, use `streaming_decoder`.

        Args:
            tokens: a header and pieces of the codes, from `read`, `encode_stream` or
                `Tokens.stream`.

        Returns:
            Consecutive float32 pieces [channels, samples], at the recording's rate and level.
        """
        decodes = self.codec.decode_stream(tokens.checked_blocks(), self.chunk_seconds)
        return _restored(tokens.header, map(finite, decodes))

    def encode_together(self, clips: Sequence[tuple[Header, Block]]) -> list[TokenStream]:
        """Encode short recordings in shared batches, as `encode` does with a list.

        Args:
            clips: each recording's header and audio [channels, samples], as `levelled` gives
                them, with the audio joined. All must keep the same number of codebooks.

        Returns:
            Each recording's header and codes, as `read` returns them.
        """
        rows = [row for _, audio in clips for row in audio]
        codes = iter(self.codec.encode(rows, clips[0][0].n_quantizers))
        return [
            TokenStream(header, [np.stack([next(codes) for _ in range(header.channels)])])
            for header, _ in clips
        ]

    def decode_together(self, clips: Sequence[Tokens]) -> list[Iterator[Block]]:
        """Decode the short recordings `clips` in shared batches, as `decode` does with a list.

        Returns:
            For each, consecutive float32 pieces [channels, samples] at its own rate and level.
        """
        clips = [tokens.stream().whole() for tokens in clips]
        audio = map(finite, self.codec.decode([row for tokens in clips for row in tokens.codes]))
        return [
            _restored(tokens.header, [np.stack([next(audio) for _ in tokens.codes])])
            for tokens in clips
        ]

    def levelled(
        self, file: AudioFile, count: int | None, keep_level: bool
    ) -> tuple[Header, Iterator[Block]]:
        """Resample a recording to the model's rate, and bring it to its level by one gain.

        No channel is raised past full scale, and `keep_level` leaves the level alone. The arguments
        are those of `encode_stream`.

        Returns:
            The header for its tokens, and its audio in float32 pieces [channels, samples]. The
            pieces are read on demand, so `file` must stay open.
        """
        check_rate(file.rate)
        channels = file.read_channels(0, 1).shape[1]
        if not file.frames or channels > MOST_CHANNELS:
            raise UnreadableAudio(f"it needs a sample or more, in {MOST_CHANNELS} channels at most")
        header = self._header(file.rate, file.frames, [1.0] * channels, count)

        def blocks() -> Iterator[Block]:
            own = (block.T for block in file.blocks(READ_SIZE))
            audio = resampled(own, file.rate, header.model_rate)
            return fitted(audio, channels, header.model_length)

        gains = np.ones(channels, np.float32)
        if not keep_level:
            gains[:] = self.codec.input_gain(blocks(), channels)
        header = self._header(file.rate, file.frames, gains.tolist(), count)
        return header, (block * gains[:, None] for block in blocks())

    def _encode_all(
        self, clips: dict[str, object], rate: int | None, count: int | None, keep_level: bool
    ) -> list[Tokens]:
        """Encode long clips in chunks, and short ones together. An error names the clip's key."""

        def begin(name: str) -> Tokens | tuple[Header, Block]:
            with self._opened(name, clips[name], rate) as file:
                if file.frames > self.chunk_seconds * file.rate:
                    return self.encode_stream(file, count, keep_level).whole()
                header, audio = self.levelled(file, count, keep_level)
                return header, np.concatenate(list(audio), 1)

        def together(names: list[str], short: list[tuple[Header, Block]]) -> list[Tokens]:
            return [stream.whole() for stream in self.encode_together(short)]

        done = dict(code_in_pools(clips, begin, together, _POOLED_SECONDS))
        return [done[name] for name in clips]

    def _decode_all(self, clips: dict[str, object], count: int | None) -> list[Block]:
        """Decode long clips in chunks, and short ones together. An error names the clip's key."""

        def begin(name: str) -> Block | tuple[Header, Tokens]:
            with inputs.named(name):
                stream = self._checked(self._as_tokens(clips[name]).stream()).cut(count)
                if stream.header.length > self.chunk_seconds * stream.header.rate:
                    return np.concatenate(list(self.decode_stream(stream)), 1)
                return stream.header, stream.whole()

        def together(names: list[str], short: list[tuple[Header, Tokens]]) -> list[Block]:
            decodes = self.decode_together([tokens for _, tokens in short])
            return [np.concatenate(list(pieces), 1) for pieces in decodes]

        done = dict(code_in_pools(clips, begin, together, _POOLED_SECONDS))
        return [done[name] for name in clips]

    @contextmanager
    def _opened(self, name: str, clip: object, rate: int | None) -> Iterator[AudioFile]:
        """Open a file or hold samples. An error within the context names the file, or `name`."""
        if isinstance(rate, Sequence):
            raise UserError("give one rate for all clips. For other rates, call encode again.")
        with inputs.named(name):
            clip, rate = inputs.unwrap_audio(clip, rate)
        if isinstance(clip, str | os.PathLike):
            with inputs.named(clip), open_audio(os.fspath(clip)) as file:
                yield file
        elif isinstance(clip, io.BytesIO):
            with inputs.named(name), tempfile.NamedTemporaryFile() as stored:
                stored.write(clip.getvalue())
                stored.flush()
                with open_audio(stored.name) as file:
                    yield file
        else:
            with inputs.named(name):
                yield HeldAudio(inputs.samples_of(clip), rate or self.groups.sample_rate)

    def _as_tokens(self, clip: object) -> Tokens:
        if isinstance(clip, str | os.PathLike):
            raise BadTokens(f"give codes, not a path. To read {clip}, call load first.")
        if isinstance(clip, Tokens):
            self._check_model(clip.header)
        codes = inputs.codes_of(clip.codes if isinstance(clip, Tokens) else clip, self.groups)
        if not codes.size:
            raise BadTokens("it holds no frames")
        return Tokens(clip.header if isinstance(clip, Tokens) else self._bare_header(codes), codes)

    def _header(self, rate: int, length: int, gains: list[float], count: int | None) -> Header:
        return Header(
            rate=rate,
            length=length,
            gains=tuple(gains),
            n_quantizers=count or self.groups.n_codebooks,
            model_rate=self.groups.sample_rate,
            hop=self.groups.hop_length,
            codebook_size=self.groups.codebook_size,
            tiers=self.groups.tiers,
            fingerprint=self.fingerprint,
        )

    def _bare_header(self, codes: NDArray) -> Header:
        """Return a header for codes without one: the model's rate, gains of 1, and whole frames."""
        inputs.check_codebooks(codes, self.groups)
        channels, count, frames = codes.shape
        gains = [1.0] * min(channels, MOST_CHANNELS + 1)
        return self._header(self.groups.sample_rate, frames * self.groups.hop_length, gains, count)

    def _checked(self, tokens: TokenStream) -> TokenStream:
        self._check_model(tokens.header)
        blocks = (block.astype(np.int64) for block in tokens.checked_blocks())
        return TokenStream(tokens.header, blocks)

    def _check_model(self, header: Header) -> None:
        groups = self.groups
        theirs = header.fingerprint, header.model_rate, header.hop, header.codebook_size
        ours = self.fingerprint, groups.sample_rate, groups.hop_length, groups.codebook_size
        if header.fingerprint == self.fingerprint and header.model_rate != groups.sample_rate:
            raise BadTokens(
                f"another model made it: one at {header.model_rate} Hz, and these weights are at "
                f"{groups.sample_rate} Hz"
            )
        if theirs != ours or header.n_quantizers > groups.n_codebooks:
            raise BadTokens(
                f"another model made it: its quantizer is {header.fingerprint[:8]}, and these "
                f"weights' is {self.fingerprint[:8]}"
            )


def _for_clips(
    name: str,
    given: object,
    axes: int,
    lengths: _Lengths | None,
    code: Callable[[dict[str, object]], list[_Result]],
) -> _Result | list[_Result]:
    """Apply `code` to the argument `name`, and return a list unless that is a single clip."""
    clips = inputs.clips_by_name(name, given, axes, lengths)
    return code({name: given})[0] if clips is None else code(clips)


def _one_by_one(
    code: Callable[[str, object], _Result],
) -> Callable[[dict[str, object]], list[_Result]]:
    return lambda clips: [code(name, clip) for name, clip in clips.items()]


def _restored(header: Header, decodes: Iterable[Block]) -> Iterator[Block]:
    """Bring the model's output back to the recording's level, rate and length."""
    gains = np.array(header.gains, np.float32)[:, None]
    audio = fitted((block / gains for block in decodes), header.channels, header.model_length)
    return fitted(resampled(audio, header.model_rate, header.rate), header.channels, header.length)
