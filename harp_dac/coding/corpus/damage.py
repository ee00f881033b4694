"""Tell an output that is whole from one of ours that is damaged, and from someone else's file."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, Literal

import soundfile

from harp_dac.coding.formats import arrays, packed
from harp_dac.coding.formats.tokens import BadTokens

SOFTWARE = "harp-dac"
"""What `decode` signs its files with."""

State = Literal["whole", "damaged", "foreign"]
_HEAD_BYTES = 512


def state_of(path: Path, row: Mapping[str, Any] | None, size: int | None) -> State:
    """Inspect the existing output `path`.

    `row` is a token file's row in the index, and `size` is what it had when it was written.
    """
    if not path.is_file():
        return "foreign"
    with path.open("rb") as file:
        head = file.read(_HEAD_BYTES)
    if not any(head):  # as after a power cut
        return "damaged"
    has_its_size = path.stat().st_size == size
    if path.suffix == packed.ENDING:
        return _state_of_packed(path, row, has_its_size)
    if path.suffix == arrays.ENDING:
        return _state_of_array(path, row, has_its_size)
    stated = int.from_bytes(head[4:8], "little") + 8
    if head.startswith(b"RIFF") and path.stat().st_size < stated and SOFTWARE.encode() in head:
        return "damaged"
    try:
        with path.open("rb") as file, soundfile.SoundFile(file) as wave:
            return "whole" if wave.software.startswith(SOFTWARE) else "foreign"
    except soundfile.LibsndfileError:
        return "foreign"


def _state_of_packed(path: Path, row: Mapping[str, Any] | None, has_its_size: bool) -> State:
    try:
        header = packed.read_packed(path).header
    except BadTokens:
        return "damaged" if packed.begins_as_packed(path) or has_its_size else "foreign"
    return "whole" if not row or row.get("fingerprint") == header.fingerprint else "foreign"


def _state_of_array(path: Path, row: Mapping[str, Any] | None, has_its_size: bool) -> State:
    if arrays.is_cut_off(path):
        return "damaged"
    try:
        codes = arrays.open_array(path)
    except BadTokens:
        return "damaged" if has_its_size else "foreign"
    if not row:
        return "whole"
    if list(codes.shape) != row.get("shape") or codes.itemsize > 4:
        return "damaged" if has_its_size else "foreign"
    return "whole" if arrays.checksum_of(codes) == row.get("checksum") else "damaged"
