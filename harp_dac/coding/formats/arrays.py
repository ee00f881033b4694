"""Store tokens as plain `.npy` arrays, with one index for a collection."""

import json
import math
import os
import re
import zlib
from collections.abc import Container, Iterator
from contextlib import suppress
from dataclasses import asdict, fields
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from harp_dac.coding.formats import journal
from harp_dac.coding.formats.dacfile import read_dac
from harp_dac.coding.formats.tokens import BadTokens, Header, TokenStream
from harp_dac.data.audio.decoding import AUDIO_EXTENSIONS, is_audio_name, recording_of
from harp_dac.data.sources.readers.rows import STOCK_TOKENS
from harp_dac.support.errors import UserError
from harp_dac.support.outputs import replacing

ENDING = ".npy"
INDEX = "index.jsonl"
ENCODE_RECORD = ".encode.json"  # It holds the options that a folder was encoded with.
FORMAT_VERSION = 1
_HEADER_BYTES = 128
_FRAMES_AT_ONCE = 4096


def write_array(path: Path, tokens: TokenStream, is_new: bool = False) -> dict[str, object]:
    """Write `tokens` to the `.npy` file `path`, as [channels, codebooks, frames].

    Returns:
        The array's header, shape and checksum, which the caller must add to the folder's index.
    """
    header = tokens.header
    first = 0
    checksum = 0
    kind = np.dtype("<i2" if header.codebook_size <= 2**15 else "<i4")
    frames = header.shape[2]
    with replacing(path, is_new) as file:
        layout = {"descr": kind.str, "fortran_order": False, "shape": header.shape}
        np.lib.format.write_array_header_1_0(file, layout)
        start = file.tell()
        for block in tokens.checked_blocks():
            for index, row in enumerate(block.reshape(-1, block.shape[2])):
                file.seek(start + kind.itemsize * (index * frames + first))
                file.write(row.astype(kind).tobytes())
            first += block.shape[2]
            checksum = _checksum(block, checksum)
    return row_of(header) | {"checksum": checksum}


def row_of(header: Header) -> dict[str, object]:
    """Return what the index says of any token file that has this `header`."""
    return {"format_version": FORMAT_VERSION, "shape": header.shape, **asdict(header)}


def open_array(path: Path) -> NDArray[np.integer]:
    """Return the codes [channels, codebooks, frames] of the `.npy` file `path`, memory-mapped.

    Raises:
        BadTokens: if it is no whole array of codes.
    """
    cause = "not a whole .npy array of numbers"
    try:
        array = np.lib.format.open_memmap(path, "r")
    except OSError:
        raise
    except Exception:  # numpy evaluates the header, which can raise nearly anything
        with suppress(UserError):
            read_dac(path)
            cause = STOCK_TOKENS
        raise BadTokens(cause) from None
    return as_codes(array)


def is_cut_off(path: Path) -> bool:
    """Return whether the file `path` begins as `write_array` writes one, and ends too soon."""
    with path.open("rb") as file:
        if not np.lib.format.MAGIC_PREFIX.startswith(file.read(6)):
            return False
        size = os.fstat(file.fileno()).st_size
        file.seek(np.lib.format.MAGIC_LEN)
        try:
            shape, _, kind = np.lib.format.read_array_header_1_0(file)
        except Exception:  # as in `open_array`
            return size < _HEADER_BYTES
        return not kind.hasobject and size < file.tell() + math.prod(shape) * kind.itemsize


def as_codes(array: NDArray) -> NDArray[np.integer]:
    """Return `array` as [channels, codebooks, frames]. It may lack the first axis.

    Raises:
        BadTokens: if it is empty, has other axes, or does not hold integers.
    """
    if array.dtype.kind not in "iu":
        raise BadTokens(f"it holds {array.dtype}, not integers")
    if array.ndim not in (2, 3) or not array.size:
        raise BadTokens(
            f"its shape is {list(array.shape)}, not [channels, codebooks, frames] or "
            "[codebooks, frames]"
        )
    return array if array.ndim == 3 else array[None]


def blocks_of(codes: NDArray) -> Iterator[NDArray]:
    """Yield copies of `codes` [channels, codebooks, frames] in consecutive pieces along time.

    A memory-mapped file is thus never held in memory whole.
    """
    frames = range(0, codes.shape[2], _FRAMES_AT_ONCE)
    return (np.array(codes[..., first : first + _FRAMES_AT_ONCE]) for first in frames)


def indexed_header(path: Path, codes: NDArray) -> Header | None:
    """Return an array's header from the index of a folder above it, or None if no index names it.

    `codes` [channels, codebooks, frames] is the content of the array's file `path`.

    Raises:
        BadTokens: if the row is damaged, or the array has been changed since it was written.
    """
    path = Path(os.path.abspath(path))
    for folder in path.parents:
        if line := read_index(folder).get(str(path.relative_to(folder))):
            break
    else:
        return None
    try:
        row = json.loads(line)
        if row["format_version"] != FORMAT_VERSION:
            raise BadTokens(f"{folder / INDEX} needs a newer harp-dac")
        values = {field.name: row[field.name] for field in fields(Header)}
        gains = tuple(values.pop("gains"))
        tiers = tuple(values.pop("tiers"))
        for name, value in values.items():
            if type(value) is not (str if name == "fingerprint" else int):
                raise TypeError
        header = Header(gains=gains, tiers=tiers, **values)
        checksum = row["checksum"]
    except (KeyError, TypeError):
        raise BadTokens(f"its row in {folder / INDEX} is damaged") from None
    if (codes.shape, checksum_of(codes)) != (header.shape, checksum):
        raise BadTokens(
            f"it is not the array that {folder / INDEX} describes. If it is damaged, run encode "
            "again. To decode an edited array, give it another name."
        )
    return header


def is_named_as_ours(path: Path) -> bool:
    """Return whether `path` lies where `encode` writes such token files, under such a name."""
    path = Path(os.path.abspath(path))
    stem = re.sub(r"#\d+$", "", path.stem)
    if not (is_audio_name(stem, AUDIO_EXTENSIONS) or recording_of(stem).isdecimal()):
        return False
    return encode_record(path).get("format") == ("npy" if path.suffix == ENDING else "packed")


def encode_record(path: Path) -> dict[str, object]:
    """Return the options of the `encode` command whose output holds `path`, or an empty dict."""
    for folder in path.parents:
        with suppress(OSError, ValueError, TypeError):
            return dict(json.loads((folder / ENCODE_RECORD).read_bytes()))
    return {}


def read_index(folder: Path, wanted: Container[str] | None = None) -> dict[str, bytes]:
    """Return each array's row in the index of `folder` as JSON text, by its relative path.

    With `wanted`, only the rows of those paths are held.
    """
    return journal.read_rows(folder / INDEX, wanted)


def checksum_of(codes: NDArray) -> int:
    """Return the checksum that the index holds for `codes` [channels, codebooks, frames]."""
    checksum = 0
    for block in blocks_of(codes):
        checksum = _checksum(block, checksum)
    return checksum


def _checksum(block: NDArray, before: int) -> int:
    """Extend the CRC-32 `before` over the codes `block` [channels, codebooks, frames].

    The codes are taken frame by frame, so the result does not depend on how they are divided.
    """
    return zlib.crc32(block.transpose(2, 0, 1).astype("<i4").tobytes(), before)
