"""The data source `lhotse`: a manifest of recordings, of supervisions, or of mono cuts."""

import json
import math
import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple

from harp_dac.data.sources.readers.columns import NAMES, Entry, Fields, rows_of
from harp_dac.data.sources.readers.json_lists import objects_in
from harp_dac.data.sources.readers.lines import bases_of, locate_rows, parse_seconds
from harp_dac.data.sources.readers.rows import Labels, Reading, Row
from harp_dac.plugins.registry import register_source
from harp_dac.support.errors import UserError
from harp_dac.support.on_disk import Lookup

_MONO_CUTS = ("MonoCut", "Cut")  # The second is the name in Lhotse's early versions.
_TOLERANCE = 1e-4  # in seconds, within which a cut counts as the whole recording
_OVERHANG = 0.01  # in seconds, by which a supervision may stick out of a cut that holds it


class _Part(NamedTuple):
    """A file of a recording, or a span and channel of one. A `refusal` says why it is not read."""

    name: str
    labels: Labels
    start: float = 0
    end: float = math.inf
    channel: int | None = None
    refusal: str | None = None


def is_lhotse(fields: Fields) -> bool:
    """Return whether the first object of a JSON list is a Lhotse recording, supervision or cut."""
    if any(isinstance(fields.get(name), str) for name in NAMES["audio"]):
        return False
    is_cut = str(fields.get("type")).endswith("Cut")
    return is_cut or ("id" in fields and ("sources" in fields or "recording_id" in fields))


@register_source("lhotse")
def lhotse_rows(location: str, reading: Reading) -> Iterator[Row]:
    """List the audio of a manifest."""
    # Lhotse's recipes write RECIPE/data/manifests, with paths that are relative to RECIPE.
    bases = bases_of(location, reading.relative_path, above=3)
    return rows_of(locate_rows(_entries(location, reading), bases), reading)


def _entries(location: str, reading: Reading) -> Iterator[Entry]:
    partner = _Partner(location)
    for place, fields in objects_in(location):
        if not is_lhotse(fields):
            raise UserError(f"{place} is not a Lhotse recording, supervision or cut")
        try:
            parts = _parts_of(fields, place, partner)
        except (LookupError, TypeError, AttributeError):
            raise UserError(f"{place} lacks a field that Lhotse writes") from None
        for part in parts:
            if part.refusal:
                reading.warn(f"{location}: {fields['id']}", part.refusal)
                continue
            span = {"offset": part.start, "channel": part.channel}
            span["end"] = None if part.end == math.inf else part.end
            yield Entry(part.name, place, _without_times(part.labels) | span)


def _without_times(labels: Labels) -> Labels:
    """Rename custom fields that would be taken for the span, which Lhotse states itself."""
    times = {name for role in ("start", "end", "duration") for name in NAMES[role]}
    return {f"source_{name}" if name in times else name: value for name, value in labels.items()}


class _Partner:
    """The manifest of supervisions that lies beside one of recordings, or the reverse."""

    def __init__(self, location: str):
        self._location = location

    def of(self, recording_id: object) -> list[Fields]:
        """Return the other manifest's objects for a recording. It is read on first use."""
        return list(map(json.loads, self._by_recording.get(str(recording_id))))

    @cached_property
    def _by_recording(self) -> Lookup:
        folder, name = os.path.split(self._location)
        words = ("recordings", "supervisions")
        other = name.replace(*words) if words[0] in name else name.replace(*words[::-1])
        path = os.path.join(folder, other)
        objects = objects_in(path) if other != name and os.path.isfile(path) else ()
        return Lookup(
            (str(own.get("recording_id", own.get("id"))), json.dumps(own)) for _, own in objects
        )


def _parts_of(fields: Fields, place: str, partner: _Partner) -> Iterable[_Part]:
    if "sources" in fields:
        labels = _labels(fields, partner.of(fields["id"]))
        return [_file_part(fields, source, labels) for source in fields["sources"]]
    if "recording_id" in fields:
        labels = _labels(fields, [fields])
        recording = next(iter(partner.of(fields["recording_id"])), None)
        missing = "its recording is not in a manifest of recordings beside this one"
    elif fields["type"] in _MONO_CUTS:
        labels = _labels_of_cut(fields)
        recording = fields.get("recording")
        missing = "the cut has no recording"
    else:
        kind = f"it is a {fields['type']}, and of Lhotse's cuts only a MonoCut is read"
        return [_Part("", {}, refusal=kind)]
    if not recording:
        return [_Part("", labels, refusal=missing)]
    return [_span_part(dict(recording), fields, labels, place)]


def _file_part(recording: dict, source: dict, labels: Labels) -> _Part:
    """Return the whole of one of the files that `recording` consists of."""
    if source["type"] != "file":
        return _Part(
            "", labels, refusal=f"its audio is a {source['type']}, and only files are read"
        )
    # We resample too. Every other transform changes the audio or its times.
    for transform in recording.get("transforms") or []:
        if transform["name"] != "Resample":
            return _Part("", labels, refusal=f"Lhotse's {transform['name']} is not applied")
    return _Part(os.fspath(source["source"]), labels)


def _span_part(recording: dict, span: dict, labels: Labels, place: str) -> _Part:
    """Return the part of `recording` that the cut or supervision `span` selects."""
    wanted = span.get("channel", 0)
    wanted = wanted if isinstance(wanted, list) else [wanted]
    for source in recording["sources"]:
        channels = source["channels"]
        if wanted == channels or (len(wanted) == 1 and wanted[0] in channels):
            break
    else:
        return _Part("", labels, refusal="its channels are not those of one file")
    start = parse_seconds(span["start"], place)
    end = start + parse_seconds(span["duration"], place)
    if start == 0 and end >= parse_seconds(recording["duration"], place) - _TOLERANCE:
        end = math.inf
    channel = None if wanted == channels else channels.index(wanted[0])
    return _file_part(recording, source, labels)._replace(start=start, end=end, channel=channel)


def _labels_of_cut(cut: Fields) -> Labels:
    """Label a cut by the supervisions that it holds whole. One that it cuts leaves it no text.

    If a supervision is the whole cut, those that only overlap it are another speaker's turns.
    """
    every = cut.get("supervisions") or []
    whole = [
        own
        for own in every
        if -_OVERHANG <= own["start"] <= cut["duration"] - own["duration"] + _OVERHANG
    ]
    exact = [own for own in whole if own["duration"] >= cut["duration"] - 2 * _OVERHANG]
    exact = [own for own in exact if own["id"] == cut["id"]] or exact
    labels = _labels(cut, exact or every)
    if not exact and len(whole) < len(every):
        labels.pop("text", None)
    return labels


def _labels(fields: Fields, supervisions: Sequence[Mapping[str, Any]]) -> Labels:
    """Join the supervisions' texts in order of time, and keep whatever else they agree on."""
    in_order = sorted(supervisions, key=lambda supervision: supervision.get("start", 0))
    said = [
        {name: own.get(name) for name in ("speaker", "language", "gender")}
        | (own.get("custom") or {})
        for own in in_order
    ]
    shared = {n: v for n, v in (said or [{}])[0].items() if all(own.get(n) == v for own in said)}
    text = " ".join(str(own["text"]) for own in in_order if own.get("text"))
    return (fields.get("custom") or {}) | shared | {"key": str(fields["id"]), "text": text}
