"""Code a signal as it arrives, with the results of a single call up to rounding."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import torch
from numpy.typing import ArrayLike, NDArray
from torch import Tensor

from harp_dac.coding.codec import Codes, ModelCodec, finite
from harp_dac.coding.formats.tokens import BadTokens
from harp_dac.coding.inputs import codes_of, named, samples_of
from harp_dac.data.audio.base import HeldAudio, UnreadableAudio
from harp_dac.data.audio.streams import Block
from harp_dac.kernels.inference.layers import Chain, State
from harp_dac.support.errors import UserError

_LONG_SIGNAL = 10**6  # in frames: longer than any receptive field


class _Stream:
    """The base of the streaming encoder and decoder. It holds one signal's state between pushes.

    The weights belong to the codec, and all its streams share them.
    """

    lookahead: int

    def __init__(self, codec: ModelCodec, network_name: str, piece_length: int):
        with codec.running():
            network = codec.prepared_network(network_name)
            self._stages = codec.prepared_stages()
        if not isinstance(network, Chain):
            raise UserError(
                f"this model cannot stream, because its {network_name} has hooks, or layers "
                "unlike those of DAC, Mimi and EnCodec. Use encode and decode."
            )
        self._codec = codec
        self._hop = codec.groups.hop_length
        self._network = network
        self._piece_length = max(piece_length, 1)  # a longer push is divided, to bound memory
        self._state: State | None = State()
        self._channels = 0  # until the first push
        self._received = 0

    @property
    def lookahead_frames(self) -> float:
        """The stream's `lookahead`, in frames."""
        return self.lookahead / self._hop

    @contextmanager
    def _step(self, channels: int, is_last: bool) -> Iterator[State]:
        """Yield the layers' state for one `push` or `finish`, in inference mode and full float32.

        The stream is closed afterwards if `is_last` is set, or if the body raises an error, since
        the state may then be half updated.
        """
        if self._state is None:
            raise UserError("this stream has finished or was interrupted. Start a new one.")
        if self._channels not in (0, channels):
            raise UserError(f"the stream has {self._channels} channel(s), but got {channels}")
        self._channels = channels
        state = self._state
        self._state = None
        state.is_ending = is_last
        with self._codec.running():
            yield state
        if not is_last:
            self._state = state

    def _pieces(self, signal: NDArray) -> Iterator[Tensor]:
        """Yield `signal` on the device, in pieces along its last axis, which is time."""
        self._received += signal.shape[-1]
        for start in range(0, signal.shape[-1], self._piece_length):
            yield self._codec.to_tensor(signal[..., start : start + self._piece_length])


class StreamingDecoder(_Stream):
    """Turns codes into audio as they arrive. Get one from `Tokenizer.streaming_decoder`.

    Joined, its results are those of `Tokenizer.decode` on all the codes, up to rounding. They are
    at the model's rate and level. Use each stream from one thread at a time.

    Attributes:
        lookahead: the number of samples held back, because they depend on frames yet to come.
            After n frames, it has given `n * hop - lookahead` samples, or none.
    """

    def __init__(self, codec: ModelCodec, n_quantizers: int | None, chunk_seconds: float):
        super().__init__(codec, "decoder", int(chunk_seconds * codec.groups.frame_rate))
        self.lookahead = _LONG_SIGNAL * self._hop - self._network.final_outputs(_LONG_SIGNAL)
        self._n_quantizers = n_quantizers
        self._given = 0

    def push(self, codes: ArrayLike | Tensor) -> Block:
        """Take the next frames, and return all the samples that are now final.

        Args:
            codes: [channels, codebooks, frames] or [codebooks, frames], of any length.

        Returns:
            float32 [channels, samples], which may be empty.

        Raises:
            UserError: if the codes do not fit the model or the earlier pushes, or the stream has
                finished. A refused push changes nothing.
        """
        with named("codes"):
            checked = codes_of(codes, self._codec.groups)
            if self._n_quantizers and checked.shape[1] < self._n_quantizers:
                raise BadTokens(
                    f"it holds {checked.shape[1]} codebooks, fewer than {self._n_quantizers}"
                )
        with self._step(len(checked), is_last=False) as state:
            pieces = self._pieces(checked[:, : self._n_quantizers])
            latents = (self._stages.embed(piece).mT for piece in pieces)
            return self._samples(self._network.run(latents, state))

    def finish(self) -> Block:
        """End the stream, and return the samples [channels, samples] that it held back."""
        with self._step(self._channels or 1, is_last=True) as state:
            samples = self._samples(self._network.run([], state))
        # A model with odd strides ends a few samples short of a hop for each frame.
        return np.pad(samples, ((0, 0), (0, self._received * self._hop - self._given)))

    def _samples(self, blocks: Iterator[Tensor]) -> Block:
        parts = [np.zeros((self._channels, 0), np.float32)]
        parts += [block[..., 0].cpu().numpy() for block in blocks]
        samples = finite(np.concatenate(parts, 1))
        self._given += samples.shape[1]
        return samples


class StreamingEncoder(_Stream):
    """Turns audio into codes as it arrives. Get one from `Tokenizer.streaming_encoder`.

    Joined, its results are the codes of `Tokenizer.encode` on the whole signal with
    `keep_level=True`, up to rounding. Use each stream from one thread at a time.

    Attributes:
        lookahead: the number of samples past a frame's end that its codes depend on. After n
            samples, the stream has given `(n - lookahead) // hop` frames, or none.
    """

    def __init__(self, codec: ModelCodec, n_quantizers: int | None, chunk_seconds: float):
        super().__init__(codec, "encoder", int(chunk_seconds * codec.groups.sample_rate))
        self._n_quantizers = n_quantizers or codec.groups.n_codebooks
        length = _LONG_SIGNAL * self._hop
        frames = self._network.final_outputs(length)
        while self._network.final_outputs(length - 1) == frames:
            length -= 1
        self.lookahead = length - frames * self._hop

    def push(self, audio: ArrayLike | Tensor) -> Codes:
        """Take the next samples, and return the codes of all the frames that are now final.

        Args:
            audio: [channels, samples] or [samples], of any length, as floats or 16-bit PCM. It
                must be at the model's rate, and for a DAC should be at about -16 LUFS.

        Returns:
            int64 [channels, codebooks, frames], which may be empty.

        Raises:
            UserError: if the audio has another format or number of channels, or the stream has
                finished. A refused push changes nothing.
        """
        with named("audio"):
            given = samples_of(audio)
            if given.dtype.kind in "iu" and given.itemsize > 2:
                # One piece cannot tell quiet 32-bit PCM from 16-bit values in a wider type.
                raise UnreadableAudio(f"a stream takes floats or int16, not {given.dtype}")
            held = HeldAudio(given, self._codec.groups.sample_rate)
            samples = held.read_channels(0, held.frames).T
        return self._codes(samples, is_last=False)

    def finish(self) -> Codes:
        """End the stream, and return the codes [channels, codebooks, frames] that it held back.

        The last frame is filled up as the model's own library does it.
        """
        missing = -self._received % self._hop if self._codec.family.pads_audio else 0
        return self._codes(np.zeros((self._channels or 1, missing), np.float32), is_last=True)

    def _codes(self, samples: Block, is_last: bool) -> Codes:
        parts = [np.zeros((len(samples), self._n_quantizers, 0), np.int64)]
        with self._step(len(samples), is_last) as state:
            pieces = (piece[..., None] for piece in self._pieces(samples))
            if latents := list(self._network.run(pieces, state)):
                joined = torch.cat(latents, 1).mT
                parts.append(self._codec.quantize(joined, self._n_quantizers, self._stages))
        return np.concatenate(parts, 2)
