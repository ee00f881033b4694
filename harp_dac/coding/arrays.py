"""Tokens as plain `.npy` arrays, with one index for a collection."""

import fcntl
import functools
import json
import os
import warnings
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict, fields
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from harp_dac.coding.tokens import BadTokens, Header, TokenStream
from harp_dac.support.errors import writing_to
from harp_dac.support.outputs import replacing

ENDING, INDEX, FORMAT_VERSION = ".npy", "index.jsonl", 1
_FRAMES_AT_ONCE = 4096


def write_array(path: Path, tokens: TokenStream) -> dict[str, Any]:
    """Return what the index is to say of it."""
    header, first, checksum = tokens.header, 0, 0
    kind = np.dtype("<i2" if header.codebook_size <= 2**15 else "<i4")
    frames = header.shape[2]
    with replacing(path) as file:
        layout = {"descr": kind.str, "fortran_order": False, "shape": header.shape}
        np.lib.format.write_array_header_1_0(file, layout)
        start = file.tell()
        for block in tokens.blocks:
            for index, row in enumerate(block.reshape(-1, block.shape[2])):
                file.seek(start + kind.itemsize * (index * frames + first))
                file.write(row.astype(kind).tobytes())
            first, checksum = first + block.shape[2], _checksum(block, checksum)
    return {"format_version": FORMAT_VERSION, "shape": header.shape, "checksum": checksum} | asdict(
        header
    )


def open_array(path: Path) -> NDArray[np.integer]:
    try:
        with warnings.catch_warnings(action="ignore"):
            array = np.lib.format.open_memmap(path, "r")
    except OSError:
        raise
    except Exception:  # numpy evaluates the header, which can raise nearly anything
        raise BadTokens("not a whole .npy array of numbers") from None
    return as_codes(array)


def as_codes(array: NDArray) -> NDArray[np.integer]:
    if array.dtype.kind not in "iu":
        raise BadTokens(f"it holds {array.dtype}, not integers")
    if array.ndim not in (2, 3) or not array.size:
        raise BadTokens(
            f"its shape is {list(array.shape)}, not [channels, codebooks, frames] or "
            "[codebooks, frames]"
        )
    return array if array.ndim == 3 else array[None]


def blocks_of(codes: NDArray) -> Iterator[NDArray]:
    frames = range(0, codes.shape[2], _FRAMES_AT_ONCE)
    return (np.array(codes[..., first : first + _FRAMES_AT_ONCE]) for first in frames)


def indexed_header(path: Path, codes: NDArray) -> Header | None:
    """What an index in a folder above `path` says of it."""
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
        lists: Any = {name: tuple(values.pop(name)) for name in ("gains", "tiers")}
        if not all(type(v) is (str if n == "fingerprint" else int) for n, v in values.items()):
            raise TypeError
        header, checksum = Header(**values, **lists), row["checksum"]
    except (KeyError, TypeError):
        raise BadTokens(f"its row in {folder / INDEX} is damaged") from None
    found = functools.reduce(lambda before, block: _checksum(block, before), blocks_of(codes), 0)
    if (codes.shape, found) != (header.shape, checksum):
        raise BadTokens(
            f"it is not the array that {folder / INDEX} describes. To decode an edited array, "
            "give it another name."
        )
    return header


def read_index(folder: Path) -> dict[str, bytes]:
    """Each array's row, by its path within `folder`."""
    try:
        status = (folder / INDEX).stat()
    except OSError:
        return {}
    return _rows(folder / INDEX, (status.st_size, status.st_mtime_ns))


@functools.lru_cache(4)
def _rows(index: Path, stamp: tuple[int, int]) -> dict[str, bytes]:
    rows = {}
    with index.open("rb") as file:
        for line in file:
            with suppress(ValueError, TypeError, LookupError):  # a line that a kill cut short
                rows[json.loads(line)["path"]] = line.rstrip() + b"\n"
    return rows


def add_to_index(folder: Path, row: dict[str, Any]) -> None:
    with _locked(folder), writing_to(folder / INDEX), (folder / INDEX).open("a+b") as file:
        is_whole = not file.tell() or os.pread(file.fileno(), 1, file.tell() - 1) == b"\n"
        file.write(b"\n" * (not is_whole) + json.dumps(row).encode() + b"\n")


def tidy_index(folder: Path) -> None:
    """Leave one whole row for each array, in order."""
    with _locked(folder):
        if rows := read_index(folder):
            with replacing(folder / INDEX) as file:
                file.writelines(rows[path] for path in sorted(rows))


@contextmanager
def _locked(folder: Path) -> Iterator[None]:
    """Against the other jobs of an array. A POSIX lock works over NFS too."""
    with (folder / ".lock").open("a") as lock:
        with suppress(OSError):
            fcntl.lockf(lock, fcntl.LOCK_EX)
        yield


def _checksum(block: NDArray, before: int) -> int:
    """Frame by frame, so that it does not depend on the blocks."""
    return zlib.crc32(block.transpose(2, 0, 1).astype("<i4").tobytes(), before)
