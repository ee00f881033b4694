"""Check the samples and codes that callers pass as arrays, tensors or lists."""

import array
import io
import mmap
import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import cast

import numpy as np
import torch
from audiotools import AudioSignal
from numpy.typing import NDArray

from harp_dac.coding.formats.tokens import MOST_CHANNELS, BadTokens, Tokens, check_codes
from harp_dac.data.audio.base import UnreadableAudio
from harp_dac.method.groups import StageGroups
from harp_dac.support.errors import UserError

_BYTES = bytes | bytearray | memoryview | mmap.mmap
_GIVE_A_TYPE = "Say what they hold, as in np.frombuffer(data, np.int16)"


def is_list_of_clips(given: object, axes: int) -> bool:
    """Return whether `given` is a list or tuple of clips, and not one array as nested lists.

    `axes` is the fewest axes that one clip has, which is 1 for samples and 2 for codes.
    """
    if not isinstance(given, Sequence) or isinstance(given, str | _BYTES | array.array):
        return False
    if not given or isinstance(given[0], str | os.PathLike | Tokens | AudioSignal | Mapping):
        return True
    return isinstance(given[0], np.ndarray | torch.Tensor) and given[0].ndim >= axes


def clips_by_name(name: str, given: object, axes: int, lengths: object) -> dict[str, object] | None:
    """Return the clips of a list or of a padded batch, by their names for messages.

    The result is None if `given`, the argument `name`, is a single clip. `axes` is as in
    `is_list_of_clips`.

    Raises:
        UserError: if there are `lengths`, and they do not fit a batch.
    """
    if lengths is None:
        if isinstance(given, Sequence) and is_list_of_clips(given, axes):
            return {f"{name}[{index}]": clip for index, clip in enumerate(given)}
        return None
    if not isinstance(given, np.ndarray | torch.Tensor) or given.ndim not in (axes + 1, axes + 2):
        raise UserError(
            f"with lengths, {name} must be one array or tensor of {axes + 1} or {axes + 2} axes, "
            "the first of which is the batch"
        )
    counts = _as_array(lengths)
    if counts is None or counts.shape != given.shape[:1] or counts.dtype.kind not in "iu":
        raise UserError(f"lengths: give a whole number for each of the {len(given)} clips")
    for count in counts:
        if not 1 <= count <= given.shape[-1]:
            raise UserError(f"lengths: {count} is not from 1 to the batch's {given.shape[-1]}")
    return {f"{name}[{index}]": given[index][..., :count] for index, count in enumerate(counts)}


@contextmanager
def named(name: object) -> Iterator[None]:
    """Prefix `name`, a file or an argument, to the message of an input error in this context.

    `UnreadableAudio` is raised again as a `UserError`, and `BadTokens` keeps its class.
    """
    try:
        yield
    except UnreadableAudio as cause:
        raise UserError(f"{name}: {cause}") from None
    except BadTokens as cause:
        raise BadTokens(f"{name}: {cause}") from None


def unwrap_audio(clip: object, rate: int | None) -> tuple[object, int | None]:
    """Return the samples and the rate of audio that carries its rate, or else the arguments.

    An undecoded row of `datasets` gives its file's bytes or its path.

    Raises:
        UnreadableAudio: if it is not one recording, or `rate` is another.
    """
    if isinstance(clip, Mapping) and not _is_datasets_audio(clip):
        columns = [name for name, value in clip.items() if _is_datasets_audio(value)]
        if len(columns) != 1:
            raise UnreadableAudio(
                f"the row has {len(columns)} columns of audio. Give one value that has an array "
                "and its sampling_rate."
            )
        clip = clip[columns[0]]
    if isinstance(clip, AudioSignal):
        if clip.batch_size != 1:
            raise UnreadableAudio("the AudioSignal is a batch. Give a list of its items.")
        samples, own_rate = clip.audio_data[0], clip.sample_rate
    elif isinstance(clip, Mapping) and "bytes" in clip and "array" not in clip:
        return io.BytesIO(clip["bytes"]) if clip["bytes"] else clip.get("path"), rate
    elif _is_datasets_audio(clip):
        audio = cast(Mapping, clip)
        samples, own_rate = audio["array"], int(audio["sampling_rate"])
    else:
        return clip, rate
    if rate not in (None, own_rate):
        raise UnreadableAudio(f"its sample rate is {own_rate} Hz, but rate is {rate}")
    return samples, own_rate


def _is_datasets_audio(value: object) -> bool:
    if isinstance(value, Mapping):
        return {"array", "sampling_rate"} <= value.keys() or value.keys() == {"bytes", "path"}
    return hasattr(value, "get_all_samples")  # Its decoder answers to the same two keys.


def samples_of(audio: object) -> NDArray:
    """Return `audio` as an array [channels, samples]. Half-precision tensors become float32.

    Raises:
        UnreadableAudio: if it has other axes, or too many channels.
    """
    if _is_untyped(audio):
        raise UnreadableAudio(f"it is bytes. {_GIVE_A_TYPE}, or give the path of a whole file.")
    samples = _as_array(audio)
    if samples is None or samples.ndim not in (1, 2):
        found = "" if samples is None or not samples.ndim else f", not {list(samples.shape)}"
        raise UnreadableAudio(
            f"give [channels, samples] or [samples]{found}. For several clips, give a list of "
            "arrays or tensors."
        )
    samples = np.atleast_2d(samples)
    if not 1 <= len(samples) <= MOST_CHANNELS:
        is_transposed = len(samples) and samples.shape[1] <= MOST_CHANNELS
        advice = "Give audio.T." if is_transposed else "For several clips, give a list."
        raise UnreadableAudio(
            f"its shape is {list(samples.shape)}, but the axes are [channels, samples], with 1 to "
            f"{MOST_CHANNELS} channels. {advice}"
        )
    return samples


def codes_of(given: object, groups: StageGroups) -> NDArray[np.int64]:
    """Return the array, tensor or nested list `given` as int64 codes [channels, codebooks, frames].

    Raises:
        BadTokens: if its shape or values do not fit the model that `groups` describes.
    """
    if _is_untyped(given):
        raise BadTokens(f"it is bytes. {_GIVE_A_TYPE}.")
    codes = _as_array(given)
    if codes is None or codes.ndim not in (2, 3) or 0 in codes.shape[:-1]:
        found = "" if codes is None or not codes.ndim else f", not {list(codes.shape)}"
        raise BadTokens(
            f"give [channels, codebooks, frames] or [codebooks, frames]{found}. For several "
            "clips, give a list of arrays or tensors."
        )
    if codes.ndim == 2:
        codes = codes[None]
    check_codebooks(codes, groups)
    if codes.dtype.kind == "f":
        _check_whole_numbers(given, codes, groups.codebook_size)
    elif codes.dtype.kind not in "iu":
        raise BadTokens(f"it holds {codes.dtype}, not integers")
    check_codes(codes, groups.codebook_size)
    return codes.astype(np.int64)


def latents_of(given: object, channels: int) -> NDArray[np.float32]:
    """Return `given` as float32 latents [audio channels, `channels`, frames].

    Raises:
        BadTokens: if it has another shape, or holds anything but finite floats.
    """
    latents = _as_array(given)
    if latents is None or latents.ndim not in (2, 3) or latents.shape[-2] != channels:
        found = "" if latents is None else f", not {list(latents.shape)}"
        raise BadTokens(f"give [channels, {channels}, frames] or [{channels}, frames]{found}")
    if latents.dtype.kind != "f" or not latents.size or not np.isfinite(latents).all():
        raise BadTokens("it must hold a frame or more, of floats that are not NaN or infinite")
    return latents.reshape(-1, *latents.shape[-2:]).astype(np.float32)


def check_codebooks(codes: NDArray, groups: StageGroups) -> None:
    """Raise `BadTokens` if `codes` [channels, codebooks, frames] has too many codebooks."""
    if codes.shape[1] > groups.n_codebooks:
        raise BadTokens(
            f"it holds {codes.shape[1]} codebooks, but the model has {groups.n_codebooks}. The "
            "axes are [channels, codebooks, frames]."
        )


def _check_whole_numbers(given: object, codes: NDArray, codebook_size: int) -> None:
    if (codes != codes.round()).any():
        raise BadTokens("it holds fractions or NaN, not integers")
    limits = torch.finfo(given.dtype) if isinstance(given, torch.Tensor) else np.finfo(codes.dtype)
    exact = round(2 / float(limits.eps))  # every integer up to this has a float of its own
    if codebook_size - 1 > exact and codes.max(initial=0) >= exact:
        raise BadTokens(
            f"{limits.dtype} rounds integers above {exact}, so these codes may have been "
            "changed. Keep them in an integer type."
        )


def _is_untyped(given: object) -> bool:
    """Return whether `given` is raw bytes or a list of them, which NumPy would take for uint8."""
    if isinstance(given, list | tuple) and given:
        return _is_untyped(given[0])
    if isinstance(given, memoryview):
        return given.itemsize == 1 and not isinstance(given.obj, np.ndarray)
    return isinstance(given, _BYTES)


def _as_array(given: object) -> NDArray | None:
    """Return `given` as an array, or None if its rows are of unequal length."""
    if isinstance(given, torch.Tensor):
        tensor = given.detach().cpu()
        if tensor.is_floating_point() and tensor.element_size() < 4:
            tensor = tensor.float()  # numpy has no bfloat16 or float8
        return tensor.numpy()
    if isinstance(given, list | tuple) and given and isinstance(given[0], torch.Tensor):
        given = [_as_array(row) for row in given]
    try:
        return np.asarray(given)
    except ValueError:
        return None
