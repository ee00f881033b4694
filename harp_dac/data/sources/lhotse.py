"""The data source `lhotse`: a manifest of recordings, of supervisions, or of mono cuts."""

import math
import os
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple

from harp_dac.data.audio.decoding import segment_name
from harp_dac.data.sources.json_lists import objects_in
from harp_dac.data.sources.lines import locate_rows, parse_seconds
from harp_dac.data.sources.manifest import bases_of
from harp_dac.data.sources.registered import Label, Row
from harp_dac.plugins.registry import register_source
from harp_dac.support.errors import UserError

if TYPE_CHECKING:
    from harp_dac.data.sources.listing import Finder

_Fields = Mapping[str, object]
_MONO_CUTS = ("MonoCut", "Cut")  # The second is the name in Lhotse's early versions.
_TOLERANCE = 1e-4  # in seconds, within which a cut counts as the whole recording


class _Part(NamedTuple):
    """A file of a recording, or a span and channel of one. A `refusal` says why it is not read."""

    name: str
    label: Label
    start: float = 0
    end: float = math.inf
    channel: int | None = None
    refusal: str | None = None


def is_lhotse(fields: object) -> bool:
    """Return whether the first object of a JSON list is a Lhotse recording, supervision or cut."""
    if not isinstance(fields, dict) or fields.keys() & {"path", "audio_filepath", "audio_filename"}:
        return False
    is_cut = str(fields.get("type")).endswith("Cut")
    return is_cut or ("id" in fields and ("sources" in fields or "recording_id" in fields))


@register_source("lhotse")
def lhotse_rows(location: str, finder: "Finder") -> Iterator[Row]:
    """List the audio of a manifest, or what a folder of manifests holds."""
    if os.path.isdir(location):
        yield from finder.rows(location)
        return
    # Lhotse's recipes write RECIPE/data/manifests, with paths that are relative to RECIPE.
    bases = bases_of(location, finder.relative_path, above=3)
    partner = _Partner(location)

    def parts(objects: Iterator[tuple[object, str]]) -> Iterator[_Part]:
        for fields, place in objects:
            if not (isinstance(fields, dict) and is_lhotse(fields)):
                raise UserError(f"{place} is not a Lhotse recording, supervision or cut")
            try:
                yield from _parts_of(fields, place, partner, finder.labels is not None)
            except (LookupError, TypeError, AttributeError):
                raise UserError(f"{place} lacks a field that Lhotse writes") from None

    for part in map(_Part._make, locate_rows(parts(objects_in(location)), bases)):
        if part.refusal:
            finder.leave_out(f"{location}: {part.label.key}", part.refusal, False)
            continue
        name = part.name
        if part.start > 0 or part.end < math.inf or part.channel is not None:
            name = segment_name(name, part.start, part.end, part.channel)
        finder.add_label(name, part.label)
        yield Row(name)


class _Partner:
    """The manifest of supervisions that lies beside one of recordings, or the reverse."""

    def __init__(self, location: str):
        self._location = location
        self._by_recording: dict[object, list[_Fields]] | None = None

    def of(self, recording_id: object) -> list[_Fields]:
        """Return the other manifest's objects for a recording. It is read on first use."""
        if self._by_recording is None:
            self._by_recording = defaultdict(list)
            folder, name = os.path.split(self._location)
            words = ("recordings", "supervisions")
            other = name.replace(*words) if words[0] in name else name.replace(*words[::-1])
            path = os.path.join(folder, other)
            for fields, _ in objects_in(path) if other != name and os.path.isfile(path) else ():
                if isinstance(fields, dict):
                    self._by_recording[fields.get("recording_id", fields.get("id"))].append(fields)
        return self._by_recording.get(recording_id, [])


def _parts_of(fields: dict, place: str, partner: _Partner, with_text: bool) -> Iterable[_Part]:
    key = str(fields["id"])
    if "sources" in fields:
        label = _label(key, partner.of(fields["id"]) if with_text else [])
        return [_file_part(fields, source, label) for source in fields["sources"]]
    if "recording_id" in fields:
        label = _label(key, [fields])
        recording = next(iter(partner.of(fields["recording_id"])), None)
        missing = "its recording is not in a manifest of recordings beside this one"
    elif fields["type"] in _MONO_CUTS:
        label = _label(key, fields.get("supervisions") or [])
        recording = fields.get("recording")
        missing = "the cut has no recording"
    else:
        kind = f"it is a {fields['type']}, and of Lhotse's cuts only a MonoCut is read"
        return [_Part("", Label(key), refusal=kind)]
    if not recording:
        return [_Part("", label, refusal=missing)]
    return [_span_part(dict(recording), fields, label, place)]


def _file_part(recording: dict, source: dict, label: Label) -> _Part:
    """Return the whole of one of the files that `recording` consists of."""
    if source["type"] != "file":
        return _Part("", label, refusal=f"its audio is a {source['type']}, and only files are read")
    # We resample too. Every other transform changes the audio or its times.
    for transform in recording.get("transforms") or []:
        if transform["name"] != "Resample":
            return _Part("", label, refusal=f"Lhotse's {transform['name']} is not applied")
    return _Part(os.fspath(source["source"]), label)


def _span_part(recording: dict, span: dict, label: Label, place: str) -> _Part:
    """Return the part of `recording` that the cut or supervision `span` selects."""
    wanted = span.get("channel", 0)
    wanted = wanted if isinstance(wanted, list) else [wanted]
    for source in recording["sources"]:
        channels = source["channels"]
        if wanted == channels or (len(wanted) == 1 and wanted[0] in channels):
            break
    else:
        return _Part("", label, refusal="its channels are not those of one file")
    start = parse_seconds(span["start"], place)
    end = start + parse_seconds(span["duration"], place)
    if start == 0 and end >= parse_seconds(recording["duration"], place) - _TOLERANCE:
        end = math.inf
    channel = None if wanted == channels else channels.index(wanted[0])
    return _file_part(recording, source, label)._replace(start=start, end=end, channel=channel)


def _label(key: str, supervisions: Sequence[Mapping]) -> Label:
    """Return a label with the supervisions' texts in order of time, and their speaker if one."""
    in_order = sorted(supervisions, key=lambda supervision: supervision.get("start", 0))
    text = " ".join(str(own["text"]) for own in in_order if own.get("text"))
    speakers = {str(own["speaker"]) for own in supervisions if own.get("speaker") is not None}
    return Label(key, text or None, speakers.pop() if len(speakers) == 1 else None)
