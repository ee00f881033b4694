"""The one mapping from a table's column names to a row's audio, span and labels."""

import json
import math
import os
import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import suppress
from functools import cache
from itertools import chain, islice
from typing import Any, NamedTuple

from harp_dac.data.audio.base import UnreadableAudio
from harp_dac.data.audio.decoding import is_audio_name, open_audio, recording_of, segment_name
from harp_dac.data.sources.readers.lines import SAMPLE_ROWS, parse_seconds
from harp_dac.data.sources.readers.roles import role_of
from harp_dac.data.sources.readers.rows import Labels, Reading, Row
from harp_dac.support.errors import UserError, suggestion

_NEMO_AUDIO = ("audio_filepath", "audio_filename")
_NAMES = {
    "audio": "path audio_filepath audio_filename audio audio_path audio_file audio_file_path file "
    "file_name filename filepath file_path fname wav wav_path wav_file wav_filename",
    "offset": "offset",
    "duration": "duration",
    "start": "start start_time start_sec start_seconds begin begin_time",
    "end": "end end_time end_sec end_seconds stop",
    "channel": "channel",
    "text": "text sentence transcript transcription normalized_text text_normalized raw_text "
    "raw_transcription caption txt wrd",
    "speaker": "speaker speaker_id client_id speaker_name spk spk_id",
    "split": "split subset partition set",
    "key": "key",
    "loudness": "loudness",
}
NAMES = {role: names.split() for role, names in _NAMES.items()}
"""The usual column names for each role. Of several, the first that a table has is taken."""
ID_NAMES = ("key", "id", "utterance_id", "utt_id", "segment_id", "audio_id")
"""These name a row. All but `key` may be just a count, so they pair no files."""

_PLACING_NAMES = {
    name for role in ("audio", "offset", "start", "end", "channel") for name in NAMES[role]
}
_TRAINING_LABELS = ("speaker", "split", "loudness", "duration")
_MISSING_VALUES = ("", "na", "n/a", "null", "none", "-")
_CHANNEL_LETTERS = {"A": 0, "B": 1}
_PROBED_SPANS = 5
_CHOOSE = "Choose with `--columns {0}=NAME`, or in training with the key AudioLoader.columns"

Fields = dict[str, Any]


class Entry(NamedTuple):
    """A table's row as it was written: its audio's name, its place for messages, and the rest."""

    name: str
    place: str
    fields: Fields


@cache
def plain_name(column: str) -> str:
    """Return a column's name as `NAMES` would spell it."""
    return re.sub(r"[\s-]+", "_", column.strip().lower())


def check_roles(columns: Mapping[str, str]) -> None:
    for role in columns.keys() - NAMES.keys():
        raise UserError(f"columns: {role} is none of {', '.join(NAMES)}.{suggestion(role, NAMES)}")


def key_of(labels: Labels) -> str | None:
    by_name = {plain_name(name): value for name, value in labels.items()}
    return next((str(by_name[name]) for name in ID_NAMES if by_name.get(name) is not None), None)


def choose_audio_column(place: str, candidates: list[str], reading: Reading) -> str | None:
    """Return the one of `candidates`, the columns that hold audio, which is to be read."""
    chosen = plain_name(reading.columns.get("audio", ""))
    candidates = [name for name in candidates if plain_name(name) == chosen] or candidates
    if len(candidates) > 1:
        raise UserError(
            f"{place}: the columns {' and '.join(candidates)} each hold audio. "
            f"{_CHOOSE.format('audio')}."
        )
    reading.used_columns["audio"].update(candidates)
    return next(iter(candidates), None)


def entries_of(records: Iterable[tuple[str, Fields]], reading: Reading) -> Iterator[Entry]:
    """Take the audio's name out of each record, which is its place and its fields by column."""
    columns: dict[tuple[str, ...], str] = {}
    for place, fields in records:
        names = tuple(fields)
        column = columns.get(names) or _audio_column(place, fields, reading)
        if column is None:
            raise UserError(f"{place} has no column that names audio. {_CHOOSE.format('audio')}.")
        columns[names] = column
        # NeMo's duration selects a segment. Without an offset, any other only describes the file.
        if plain_name(column) in _NEMO_AUDIO and fields.get("offset") in (None, ""):
            fields["offset"] = 0
        if name := _path_in(fields.pop(column)):
            yield Entry(name, place, fields)
        else:
            reading.error(place, f"its {column} is empty")


def rows_of(entries: Iterable[tuple], reading: Reading) -> Iterator[Row]:
    """Give each of a table's entries its span and its labels."""
    rest = iter(entries)
    first = list(islice(rest, SAMPLE_ROWS))
    roles_of = cache(lambda names: _roles(names, reading))
    is_cut = _is_already_cut(first, roles_of, reading)
    for name, place, fields in chain(first, rest):
        try:
            yield _row(name, place, fields, roles_of(tuple(fields)), is_cut, reading)
        except UserError:
            if is_audio_name(name, reading.extensions) or os.path.isfile(name):
                raise
            yield Row(name, {})  # A row that names no file, such as a total, may hold anything.


def _path_in(value: object) -> str:
    path = value.get("path") if isinstance(value, dict) else value  # as `datasets` writes audio
    return path if isinstance(path, str) else ""


def _audio_column(place: str, fields: Fields, reading: Reading) -> str | None:
    chosen = plain_name(reading.columns.get("audio", "")) or None
    known = [name for name in fields if plain_name(name) in (*NAMES["audio"], chosen)]
    known.sort(key=lambda name: [chosen, *NAMES["audio"]].index(plain_name(name)))
    is_settled = bool(known) and plain_name(known[0]) in (chosen, "path", *_NEMO_AUDIO)
    paths = {name: _path_in(fields[name]) for name in [*known, *([] if is_settled else fields)]}
    holding: list[str] = []
    for name, path in paths.items():
        # A file's bare name beside its path is no second recording.
        is_repeat = any(f"/{paths[other]}".endswith(f"/{path}") for other in holding)
        is_audio = is_audio_name(path, reading.extensions) or plain_name(name) == chosen
        if is_audio and not is_repeat:
            holding = [other for other in holding if not path.endswith(f"/{paths[other]}")]
            holding.append(name)
    filled = [name for name in known if paths[name]] or known
    return choose_audio_column(place, holding or filled[:1], reading)


def _roles(names: tuple[str, ...], reading: Reading) -> dict[str, str]:
    """Return the column for each role that a table with these column `names` can fill."""
    by_name = {plain_name(name): name for name in reversed(names)}
    claimed = set(map(plain_name, reading.columns.values()))
    roles = {}
    for role, usual in NAMES.items():
        chosen = reading.columns.get(role)
        wanted = [plain_name(chosen or ""), *(name for name in usual if name not in claimed)]
        column = next((by_name[name] for name in wanted if name and name in by_name), None)
        if column and role != "audio" and chosen != "":
            roles[role] = column
            reading.used_columns[role].add(column)
    return roles


def _value(fields: Fields, roles: Mapping[str, str], role: str) -> object:
    return fields.get(roles[role]) if role in roles else None


def _span(place: str, fields: Fields, roles: Mapping[str, str]) -> tuple[float, float]:
    def seconds(role: str) -> float | None:
        value = _value(fields, roles, role)
        return None if value in (None, "") else parse_seconds(value, place)

    start, offset, end = seconds("start"), seconds("offset"), seconds("end")
    if start is not None and offset and offset != start:
        raise UserError(f"{place}: its start and its offset differ. Drop one, as with `offset=`.")
    first = start or offset or 0
    if end is None:  # A duration of 0 means the rest of the file.
        duration = None if start is None and offset is None else seconds("duration")
        end = first + (duration or math.inf)
    if end <= first:
        raise UserError(f"{place}: it ends at {end:g} s, and starts at {first:g} s")
    return first, end


def _is_already_cut(
    entries: list[tuple], roles_of: Callable[[tuple[str, ...]], dict[str, str]], reading: Reading
) -> bool:
    """Return whether `start` and `end` tell where clips were cut from, since each is that long."""
    fits: list[bool] = []
    for name, place, fields in entries:
        roles = roles_of(tuple(fields))
        if "start" not in roles or "start" in reading.columns or len(fits) == _PROBED_SPANS:
            break
        with suppress(UserError, UnreadableAudio):
            start, end = _span(place, fields, roles)
            if start > 0.1:
                with open_audio(name) as file:
                    fits.append(abs(file.frames / file.rate - (end - start)) < 0.06)
    note = "The clips are as long as their start and end say, so each is read whole."
    is_cut = bool(fits) and all(fits)
    if is_cut and note not in reading.notes:
        reading.notes.append(note)
    return is_cut


def _row(
    name: str, place: str, fields: Fields, roles: dict[str, str], is_cut: bool, reading: Reading
) -> Row:
    start, end, channel = 0.0, math.inf, None
    has_end = _value(fields, roles, "end") not in (None, "")
    is_named_segment = recording_of(name) != name
    if not is_cut and ("start" in roles or "offset" in roles or "end" in roles):
        start, end = _span(place, fields, roles)
        for role in roles.keys() & {"start", "offset", "end"}:
            fields.pop(roles[role], None)
    if "channel" in roles and (channel := parse_channel(fields[roles["channel"]])) is not None:
        del fields[roles["channel"]]
    if start > 0 or end < math.inf or channel is not None:
        if is_named_segment:
            raise UserError(f"{place}: both its path and its columns select a segment")
        name = segment_name(name, start, end, channel)

    if "duration" in roles and ((has_end and not is_cut) or is_named_segment):
        fields["source_duration"] = fields.pop(roles["duration"])  # It may be the whole file's.

    labels: Labels = {}
    for role in ("key", "text", "speaker", "split", "loudness", "duration"):
        value = _value(fields, roles, role)
        if value not in (None, "") and (role != "split" or _is_split(roles[role], value, reading)):
            labels[role] = _label(role, fields.pop(roles[role]), place)
    if not reading.keeps_labels:
        return Row(name, {n: labels[n] for n in _TRAINING_LABELS if n in labels})
    for column, value in fields.items():
        if column and value not in (None, ""):
            # A column that has lost its role must not regain it when the table is read again.
            has_role = plain_name(column) in _PLACING_NAMES or plain_name(column) in reading.columns
            labels[f"source_{column}" if has_role else column] = value
    return Row(name, labels)


def _is_split(column: str, value: object, reading: Reading) -> bool:
    """Return whether `value` states a split. A column such as `subset` may hold something else."""
    return plain_name(column) == "split" or "split" in reading.columns or bool(role_of(str(value)))


def parse_channel(value: object) -> int | None:
    """Return a channel's index, or None for anything else, such as a video channel's name."""
    text = str(value).strip().removesuffix(".0")
    return int(text) if text.isdecimal() and len(text) < 4 else _CHANNEL_LETTERS.get(text)


def _label(role: str, value: object, place: str) -> object:
    if role == "duration":
        return value
    if role != "loudness":
        if isinstance(value, float) and value.is_integer():  # pandas widens a column with gaps.
            value = int(value)
        is_scalar = isinstance(value, str | int | float)
        return str(value) if is_scalar else json.dumps(value, ensure_ascii=False, default=str)
    text = str(value).lower().replace(",", ".").replace("\N{MINUS SIGN}", "-")
    try:
        return math.nan if text in _MISSING_VALUES else float(text)
    except ValueError:
        raise UserError(f"{place}: the loudness is {value!r}, not a number") from None
