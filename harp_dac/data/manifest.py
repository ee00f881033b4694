"""CSV lists of audio files, as programs, people and spreadsheets save them."""

import codecs
import csv
import io
import math
import os
import unicodedata
from collections.abc import Iterator
from itertools import islice
from pathlib import Path

from harp_dac.data.decoding import AUDIO_EXTENSIONS, extension
from harp_dac.support.errors import UserError
from harp_dac.support.text import LEGACY_ENCODINGS, decode_unicode, find_header

_SAMPLE_ROWS = 200


def read_manifest(path: str, relative_path: str = "") -> list[tuple[str, float]]:
    """Each row's file, and its `loudness` or NaN.

    Relative paths start at `relative_path` if given; else at the working directory, as in
    audiotools, or at the manifest's folder, whichever holds the files.
    """
    bases = [relative_path] if relative_path else ["", os.path.dirname(path)]
    data = Path(path).read_bytes()
    try:
        text = decode_unicode(data, path)
    except UserError as error:
        text = _legacy_text(data, path, bases, error)
    sample = [name for name, _ in islice(_rows(text, path), _SAMPLE_ROWS)]
    base = max(bases, key=lambda base: sum(os.path.exists(_locate(base, n)) for n in sample))
    return [(_locate(base, name), loudness) for name, loudness in _rows(text, path)]


def _legacy_text(data: bytes, path: str, bases: list[str], error: UserError) -> str:
    """Decode with the code page under which the listed files exist: a check, not a guess."""
    for encoding in LEGACY_ENCODINGS:
        try:
            text = data.removeprefix(codecs.BOM_UTF8).decode(encoding)
        except UnicodeDecodeError:
            continue
        names = list(islice((n for n, _ in _rows(text, path) if not n.isascii()), _SAMPLE_ROWS))
        if not names or any(os.path.exists(_locate(b, n)) for b in bases for n in names):
            return text
    raise error


def _rows(text: str, path: str) -> Iterator[tuple[str, float]]:
    lines = io.StringIO(text, newline=None)
    header = find_header(lines, {"path"})
    if header is None:
        lines.seek(0)
        first = next((line for line in lines if line.strip()), "")
        if extension(first.strip().strip('"')) not in AUDIO_EXTENSIONS:
            raise UserError(f"{path}: no column is named 'path'; it starts {first.strip()[:80]!r}")
        lines.seek(0)
        header = ["path"], "\t"  # a bare list of files
    columns, delimiter = header
    try:
        for cells in csv.reader(lines, delimiter=delimiter, skipinitialspace=True):
            if len(columns) == 1:  # an unquoted comma in a name is part of the name
                cells = [delimiter.join(cells).rstrip(delimiter)]
            row = dict(zip(columns, (cell.strip() for cell in cells), strict=False))
            name = row.get("path", "")
            is_comment = name.startswith("#") and extension(name) not in AUDIO_EXTENSIONS
            if name and name.lower() != "path" and not is_comment:
                yield name, _loudness(row.get("loudness", ""), name, path)
    except csv.Error as error:
        raise UserError(f"{path}: not a readable CSV file: {error}") from None


def _loudness(cell: str, name: str, path: str) -> float:
    if cell.lower() in ("", "na", "n/a", "null", "none", "-"):
        return math.nan
    try:
        return float(cell.replace(",", ".").replace("\N{MINUS SIGN}", "-"))
    except ValueError:
        raise UserError(f"{path}: the loudness of {name} is {cell!r}, not a number") from None


def _locate(base: str, name: str) -> str:
    path = os.path.join(base, os.path.expanduser(name))
    if name.isascii() and "\\" not in name:
        return path  # the usual row costs no look at the disk
    slashed = os.path.join(base, name.replace("\\", "/"))
    spellings = [path, slashed, *(unicodedata.normalize(f, slashed) for f in ("NFC", "NFD"))]
    return next((spelling for spelling in spellings if os.path.exists(spelling)), path)
