"""Tell audio from the archives and tables that may contain some, by content or by name.

FFmpeg finds MP3 frames wherever they lie in a file. Given a ZIP archive of MP3 files, it would play
them all as one recording.
"""

import re
from typing import NamedTuple

HEAD_BYTES = 512
"""Bytes read to detect the file type."""


class Container(NamedTuple):
    """A kind of file that may hold audio, and is not a recording.

    Attributes:
        kind: Its name, with an article.
        remedy: What a user can do to get at its audio.
        mark: A pattern that its first bytes match, if it has any.
        endings: The endings of its usual names, separated by spaces.
    """

    kind: str
    remedy: str
    mark: bytes | None
    endings: str

    @property
    def cause(self) -> str:
        return f"it is {self.kind}, and not a recording. {self.remedy}"


_UNPACK = "Unpack it"
_EXPORT = "Export its audio to files or to Parquet"
_AS_SOURCE = "Give it as a source of its own, under its usual name"
PARQUET = Container("a Parquet table", _AS_SOURCE, b"PAR1", ".parquet .pq")
_CONTAINERS = (
    PARQUET,
    Container("a tar archive", _AS_SOURCE, b".{257}ustar", ".tar"),
    Container(
        "a compressed file",
        "Decompress it. A plain .tar is read without unpacking",
        rb"\x1f\x8b\x08|BZh[1-9]|\xfd7zXZ\0|\x28\xb5\x2f\xfd|\x04\x22\x4d\x18",
        ".tgz .tbz .tbz2 .txz .tzst .gz .bz2 .xz .zst .lz4",
    ),
    Container("a ZIP archive", _UNPACK, rb"PK\x03\x04|PK\x05\x06|PK\x07\x08", ".zip"),
    Container("a 7z or RAR archive", _UNPACK, rb"7z\xbc\xaf\x27\x1c|Rar!\x1a\x07", ".7z .rar"),
    Container(
        "an Arrow table",
        "Save it as Parquet, as `Dataset.to_parquet` does",
        rb"ARROW1|\xff{4}...\0\x10\0\0\0",
        ".arrow .feather",
    ),
    Container("an HDF5 file", _EXPORT, rb"\x89HDF\r\n", ".h5 .hdf5"),
    Container("a database", _EXPORT, rb"SQLite format 3|.{16}\xde\xc0\xef\xbe", ".mdb .lmdb"),
    Container("a file of records", _EXPORT, rb"Obj\x01", ".avro .ark .tfrecord .tfrecords .lance"),
    Container("a pickle or a NumPy array", _EXPORT, rb"\x80[\x02-\x05][\x95\]}(c]|\x93NUMPY", ""),
)

# A stream of frames begins with a tag or a sync word, unless it was captured from its middle.
_STREAM_START = rb"ID3|\xff[\xe0-\xfb]|\x0b\x77|\x56[\xe0-\xff]|\x7f\xfe\x80\x01|G[\0\x40]"
_FILE_START = (
    rb"(RIFF|RIFX|RF64)....(WAVE|AVI )|fLaC|OggS|FORM|NIST_1A|\.snd|caff|wvpk|MAC |#!AMR|ID3"
    rb"|....ftyp(?!hei|avif|mif1)|\x1a\x45\xdf\xa3|\x30\x26\xb2\x75|FLV\x01|\xff[\xf1-\xf3\xf9-\xfb]"
)


def container_with(head: bytes) -> Container | None:
    """Return the kind of container that begins with the bytes `head`, if any does."""
    return next((c for c in _CONTAINERS if c.mark and re.match(c.mark, head, re.DOTALL)), None)


def container_named(ending: str) -> Container | None:
    """Return the kind of container whose names have the extension `ending`, if any has."""
    ending = re.sub(r"-\d+-of-\d+$", "", ending)  # as in train.tfrecord-00000-of-00016
    return next((c for c in _CONTAINERS if ending in c.endings.split()), None)


def begins_as_audio(head: bytes) -> bool:
    """Return whether `head` is the beginning of a file in a common audio or video format."""
    return bool(re.match(_FILE_START, head, re.DOTALL))


def begins_with_a_frame(head: bytes) -> bool:
    """Return whether `head` could be the first frame or tag of a raw stream, such as MP3."""
    return bool(re.match(_STREAM_START, head))
