"""The data source `kaldi`: a `wav.scp`, with the `segments`, `text` and `utt2spk` beside it."""

import os
import re
from collections.abc import Iterator

from harp_dac.data.audio.decoding import extension, is_audio_name
from harp_dac.data.sources.readers.columns import Entry, parse_channel, rows_of
from harp_dac.data.sources.readers.lines import bases_of, is_blank_or_comment, lines_of, locate_rows
from harp_dac.data.sources.readers.rows import Reading, Row
from harp_dac.plugins.registry import register_source
from harp_dac.support.errors import UserError
from harp_dac.support.on_disk import Lookup

_LABEL_FILES = {"text": "text", "speaker": "utt2spk", "language": "utt2lang"}


def is_kaldi_list(path: str, lines: list[str], reading: Reading) -> bool:
    """Return whether a list's first `lines` are `KEY FILE`, and not paths that hold spaces."""

    def exists(name: str) -> bool:
        return any(os.path.exists(os.path.join(base, name)) for base in _bases(path, reading))

    fields = lines[0].split(None, 1)
    if len(fields) == 1 or exists(lines[0]):
        return False
    if extension(path.removesuffix(".gz")) == ".scp":
        return True
    # A command ends in a bar. A list of `path|text` has words after one.
    cells = [line.split("|") for line in lines if "|" in line]
    if any(is_audio_name(own[0].strip(), reading.extensions) and own[1].strip() for own in cells):
        return False
    return fields[1].startswith("/") or fields[1].endswith("|") or exists(fields[1])


@register_source("kaldi")
def kaldi_rows(location: str, reading: Reading) -> Iterator[Row]:
    """List the recordings of a `wav.scp`, or their utterances if it has `segments` beside it."""
    refused: dict[str, str] = {}  # the cause, by the recording's key

    def named() -> Iterator[tuple[str, str]]:
        for key, value in _pairs(location):
            if not value:
                refused[key] = "names no file"
            elif value.endswith("|"):
                refused[key] = "is a command, which is never run. List the audio file itself"
            elif re.search(r"\.ark:\d+$", value):
                refused[key] = "lies in a Kaldi archive, which cannot be read"
            else:
                yield value, key

    recordings = locate_rows(named(), _bases(location, reading))
    entries: Iterator[Entry] = (Entry(name, location, {"key": key}) for name, key in recordings)
    if segments := _file_beside(location, "segments"):
        names = Lookup((key, name) for name, key in recordings)
        entries = _utterances(segments, names, refused)
    labels = {
        label: Lookup(_pairs(path))
        for label, name in _LABEL_FILES.items()
        if (path := _file_beside(location, name)) and (reading.keeps_labels or label == "speaker")
    }

    def labelled(entry: Entry) -> Entry:
        for label, values in labels.items():
            entry.fields[label] = next(iter(values.get(entry.fields["key"])), None)
        return entry

    yield from rows_of(map(labelled, entries), reading)
    for key, cause in refused.items():
        reading.error(f"{location}: {key}", f"this recording {cause}")


def _pairs(path: str) -> Iterator[tuple[str, str]]:
    for line in lines_of(path):
        if not is_blank_or_comment(line):
            key, *value = line.split(None, 1)
            yield key, "".join(value).strip()


def _utterances(path: str, names: Lookup, refused: dict[str, str]) -> Iterator[Entry]:
    for key, value in _pairs(path):
        place = f"{path}: {key}"
        fields = value.split()
        if len(fields) not in (3, 4) or None in map(parse_channel, fields[3:]):
            raise UserError(f"{place} is not 'utterance recording start end [channel]'")
        recording, start, end, *channel = fields
        span = {"offset": start, "end": None if re.fullmatch(r"-1(\.0*)?", end) else end}
        if found := names.get(recording):
            yield Entry(found[-1], place, {"key": key, "channel": "".join(channel), **span})
        else:
            refused.setdefault(recording, f"is missing, though {path} names it")


def _file_beside(location: str, name: str) -> str | None:
    """Return the file `name` or `name.gz` in the folder of the list `location`, if it exists."""
    path = os.path.join(os.path.dirname(location), name)
    return next(filter(os.path.isfile, (path, f"{path}.gz")), None)


def _bases(path: str, reading: Reading) -> list[str]:
    """Return those of `bases_of`, and RECIPE for a list at `RECIPE/data/train/wav.scp`."""
    recipe = os.path.dirname(os.path.dirname(os.path.dirname(os.path.abspath(path))))
    return [*bases_of(path, reading.relative_path, above=0), recipe]
