"""The `.hdac` format holds codes at their nominal bitrate. docs/coding.md defines it."""

import functools
import math
import os
import struct
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

import numpy as np
from numpy.typing import NDArray

from harp_dac.coding.formats.tokens import BadTokens, Header, TokenStream, stages_asked
from harp_dac.support.errors import UserError
from harp_dac.support.outputs import replacing

ENDING = ".hdac"
FORMAT_VERSION = 1
_MAGIC = b"HDAC"
# The part of the header that has a fixed size. The tiers and the gains follow it.
_FIXED = struct.Struct("<4sHHHHIIIIQ16s")
_BLOCK = 256  # codes that are written as one number
_FRAMES_AT_ONCE = 4 * _BLOCK


def write_packed(path: Path, tokens: TokenStream, is_new: bool = False) -> None:
    """Write `tokens` to `path` as a `.hdac` file, which gets its name only once it is whole."""
    checksum = 0
    with replacing(path, is_new) as file:
        for piece in _pieces(tokens):
            file.write(piece)
            checksum = zlib.crc32(piece, checksum)
        file.write(struct.pack("<I", checksum))


def _pieces(tokens: TokenStream) -> Iterator[bytes]:
    """Yield the bytes of the file, up to its checksum."""
    header = tokens.header
    base = header.codebook_size
    yield _FIXED.pack(
        _MAGIC,
        FORMAT_VERSION,
        header.channels,
        header.n_quantizers,
        len(header.tiers),
        base,
        header.hop,
        header.model_rate,
        header.rate,
        header.length,
        bytes.fromhex(header.fingerprint),
    )
    yield struct.pack(f"<{len(header.tiers)}H{header.channels}f", *header.tiers, *header.gains)
    held: list[int] = []
    for block in tokens.checked_blocks():
        held += block.transpose(2, 0, 1).flatten().tolist()
        whole = len(held) // _BLOCK * _BLOCK
        yield b"".join(_pack(held[n : n + _BLOCK], base) for n in range(0, whole, _BLOCK))
        held = held[whole:]
    yield _pack(held, base)


def _pack(codes: list[int], base: int) -> bytes:
    """Return the number whose digits in `base` are `codes`, lowest first, as bytes."""
    number = 0
    for code in reversed(codes):
        number = number * base + code
    return number.to_bytes(_bytes_for(len(codes), base), "little")


@functools.lru_cache(1024)
def _bytes_for(count: int, base: int) -> int:
    """Return the fewest bytes that hold any number of `count` digits in `base`."""
    return ((base**count - 1).bit_length() + 7) // 8


def read_packed(path: Path) -> TokenStream:
    """Open the `.hdac` file `path`, and check its size and checksum.

    The codes are unpacked only as the result's blocks are iterated over.

    Raises:
        BadTokens: if it is damaged, cut off, or of another format.
    """
    with path.open("rb") as file:
        size = os.fstat(file.fileno()).st_size
        header, expected = _read_header(file)
        start = file.tell()
        if size != expected:
            raise BadTokens(
                f"it is cut off or altered: its header claims {header.length / header.rate:.6g} "
                f"s, which takes {expected} bytes, but it has {size}"
            )
        file.seek(0)
        checksum = 0
        for at in range(0, size - 4, 2**20):
            checksum = zlib.crc32(file.read(min(2**20, size - 4 - at)), checksum)
        if file.read(4) != struct.pack("<I", checksum):
            raise BadTokens("it is damaged: its checksum is wrong")
    return TokenStream(header, _blocks(path, start, header, range(header.shape[2])))


def read_frames(path: Path, frames: range) -> NDArray[np.int64]:
    """Return some consecutive `frames` of a file that `read_packed` has checked."""
    with path.open("rb") as file:
        header, _ = _read_header(file)
        start = file.tell()
    skipped = frames.start // _BLOCK * _BLOCK  # So many frames fill whole blocks of codes.
    blocks = _blocks(path, start, header, range(skipped, frames.stop))
    return np.concatenate(list(blocks), 2)[..., frames.start - skipped :][..., : len(frames)]


def begins_as_packed(path: Path) -> bool:
    with path.open("rb") as file:
        return _MAGIC.startswith(file.read(len(_MAGIC)))


def _read_header(file: BinaryIO) -> tuple[Header, int]:
    """Return the header of an open file, and the size in bytes that the whole file must have."""
    fixed = file.read(_FIXED.size)
    if not fixed.startswith(_MAGIC):
        raise BadTokens("not a packed token file")
    try:
        _, version, channels, n_quantizers, n_tiers, *rest = _FIXED.unpack(fixed)
        if version != FORMAT_VERSION:
            raise BadTokens(
                f"format {version}, but this harp-dac reads format {FORMAT_VERSION}. It is "
                "damaged, or needs a newer harp-dac."
            )
        lists = struct.Struct(f"<{n_tiers}H{channels}f")
        values = lists.unpack(file.read(lists.size))
    except struct.error:
        raise BadTokens("it is cut off within its header") from None
    base, hop, model_rate, rate, length, fingerprint = rest
    tiers = values[:n_tiers]
    gains = values[n_tiers:]
    header = Header(
        rate, length, gains, n_quantizers, model_rate, hop, base, tiers, fingerprint.hex()
    )
    blocks, left = divmod(math.prod(header.shape), _BLOCK)
    return header, file.tell() + blocks * _bytes_for(_BLOCK, base) + _bytes_for(left, base) + 4


def cut_packed(source: Path, target: Path, tier: int | None, n_quantizers: int | None) -> None:
    """Copy the `.hdac` file `source` to `target`, keeping only its first codebooks.

    Those of the first `tier` groups are kept, or else the first `n_quantizers`.

    Raises:
        UserError: if `source` is damaged, or holds fewer codebooks than are asked for.
    """
    try:
        tokens = read_packed(source)
        write_packed(target, tokens.cut(stages_asked(tokens.header.tiers, tier, n_quantizers)))
    except UserError as cause:
        raise UserError(f"{source}: {cause}") from None


def _blocks(path: Path, start: int, header: Header, wanted: range) -> Iterator[NDArray[np.int64]]:
    """Unpack at least the `wanted` frames, whose first is a multiple of `_BLOCK`."""
    channels, stages, frames = header.shape
    base = header.codebook_size
    with path.open("rb") as file:
        file.seek(start + wanted.start // _BLOCK * channels * stages * _bytes_for(_BLOCK, base))
        for first in wanted[::_FRAMES_AT_ONCE]:
            total = channels * stages * min(_FRAMES_AT_ONCE, frames - first)
            codes: list[int] = []
            while len(codes) < total:
                count = min(_BLOCK, total - len(codes))
                number = int.from_bytes(file.read(_bytes_for(count, base)), "little")
                for _ in range(count):
                    number, code = divmod(number, base)
                    codes.append(code)
                if number:
                    raise BadTokens("it is damaged: a code is out of range")
            yield np.array(codes).reshape(-1, channels, stages).transpose(1, 2, 0)
