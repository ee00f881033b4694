"""These functions tell from an output's content whether it was made from a given input.

They serve `encode` and `decode` for outputs whose input was not recorded: those of earlier
releases, and the last few of a job that was killed. Each compares the output's header with the
input, and then encodes or decodes a little of the input again.
"""

import copy
from pathlib import Path

import numpy as np
import soundfile

from harp_dac.coding import arrays
from harp_dac.coding.tokenizer import Tokenizer
from harp_dac.coding.tokens import BadTokens, TokenStream
from harp_dac.data.audio import AudioFile

_SECONDS = 1.0
# The output may come from another machine, where rounding decides a few codes otherwise.
_MOST_CHANGED_FRAMES = 0.03
_LARGEST_ERROR = 1e-3  # of a decode, relative to its peak
_AUDIBLE_PEAK = 0.01


def holds_tokens_of(
    output: Path, tokenizer: Tokenizer, file: AudioFile, count: int | None, keep_level: bool
) -> bool:
    """Return whether the token file `output` is what encoding `file` would write.

    The headers are compared, and then the codes of the loudest second. `count` and `keep_level`
    are as in `Tokenizer.encode_stream`.
    """
    header, audio = tokenizer.levelled(file, count, keep_level)
    try:
        stored = tokenizer.read(output).whole()
    except (BadTokens, OSError):
        return False
    if stored.header.shape != header.shape:
        return False
    # An array that the index lacks has no header of its own.
    if output.suffix != arrays.ENDING or arrays.indexed_header(output, stored.codes):
        is_alike = (stored.header.rate, stored.header.length) == (header.rate, header.length)
        if not is_alike or not np.allclose(stored.header.gains, header.gains, rtol=1e-4, atol=0):
            return False

    start = 0
    loudest = None
    for window in tokenizer.codec.windows(audio, _SECONDS):
        energy = float(np.square(window.own).sum())
        if loudest is None or energy > loudest[0]:
            loudest = energy, start // header.hop, window
        start += window.length
    assert loudest is not None  # `levelled` refuses a file without samples
    _, first, window = loudest
    codes = np.stack(tokenizer.codec.encode(list(window.audio), header.n_quantizers))
    codes = codes[..., window.own_frames(header.hop)]
    changed = (codes != stored.codes[..., first : first + codes.shape[2]]).any(1)
    return bool(changed.mean() <= _MOST_CHANGED_FRAMES)


def holds_decode_of(output: Path, tokenizer: Tokenizer, tokens: TokenStream) -> bool:
    """Return whether the audio file `output` is what decoding `tokens` gives, up to rounding.

    The samples are compared from the beginning to the end of the first second that is audible.
    """
    header = tokens.header
    in_short_chunks = copy.copy(tokenizer)
    in_short_chunks.chunk_seconds = _SECONDS
    try:
        with output.open("rb") as file, soundfile.SoundFile(file) as wave:
            layout = wave.samplerate, wave.frames, wave.channels
            if layout != (header.rate, header.length, header.channels):
                return False
            for expected in in_short_chunks.decode_stream(tokens):
                found = wave.read(expected.shape[1], "float32", always_2d=True).T
                peak = np.abs(expected).max(initial=0)
                if not np.allclose(found, expected, rtol=0, atol=_LARGEST_ERROR * peak + 1e-7):
                    return False
                if peak > _AUDIBLE_PEAK:
                    break
    except (OSError, soundfile.LibsndfileError):
        return False
    return True
