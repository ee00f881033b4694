"""Pair each estimate, a decode that another program wrote, with its reference."""

import os
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace

from harp_dac.data.audio.base import UnreadableAudio
from harp_dac.data.audio.decoding import recording_of
from harp_dac.data.audio.streams import Block
from harp_dac.evaluation.systems.base import System
from harp_dac.evaluation.systems.references import Reference, TimeSpan, find_references
from harp_dac.report.schema import Tier
from harp_dac.support.errors import UserError


class Estimates(System):
    """A system of one tier, given as audio files that another program decoded.

    `source` is a folder, list, pattern or file, and `kbps` is its bitrate, if that is known. Files
    are paired with the references by relative path, whatever their extension, until
    `choose_pairing` finds that another rule applies.

    Attributes:
        skipped: The entries of `source` that could not be listed.
        label: How messages begin, if it is one of a system's tiers.

    Raises:
        UserError: if `source` cannot be read, or holds no audio.
    """

    def __init__(self, name: str, source: str, kbps: float | None = None):
        self.name = name
        self.source = source
        self.kbps = kbps
        self.label = ""
        try:
            self._files, self.skipped = find_references(source)
        except UserError as error:
            raise UserError(f"--estimate {error}") from None
        self._pairing: _ByPath | _ByLabel = _ByPath(self._files, [])

    def tiers(self) -> list[Tier]:
        return [{"tier": 1, "n_quantizers": None, "kbps": self.kbps}]

    def fingerprint(self, reference: Reference) -> str:
        """Return the path, size and date of the estimate of `reference`."""
        return self.partner(reference).stamp()

    def own_rate(self, reference: Reference) -> int:
        """Return the sample rate of the estimate of `reference`, or raise `UnreadableAudio`."""
        partner = self.partner(reference)
        try:
            return partner.own_rate()
        except UnreadableAudio as cause:
            raise UnreadableAudio(f"its estimate {partner.name}: {cause}") from None

    def decode(
        self, reference: Reference, rate: int, span: TimeSpan | None = None
    ) -> Iterator[Block]:
        """Read the estimate's file. See `System.decode`."""
        partner = self.partner(reference)
        try:
            yield from replace(partner, channel=reference.channel).read(rate, span)
        except UnreadableAudio as cause:
            raise UnreadableAudio(f"its estimate {partner.name}: {cause}") from None

    def choose_pairing(self, references: Sequence[Reference]) -> None:
        """Choose the rule by which `partner` finds each reference's estimate from now on.

        - Two Kaldi lists are paired by key.
        - One file is paired with one file, whatever their names.
        - If each side has one name in many folders, as `*/reference.wav` and `*/dac.wav` do,
          files are paired by folder.
        - A Kaldi list is paired by key with files that are named after its keys, if that gives
          more pairs than their paths do.
        - Everything else is paired by relative path.
        """
        files = self._files
        is_file = os.path.isfile(os.path.expanduser(self.source))
        by_key = _ByLabel(files, references, _key_or_stem)
        by_path = _ByPath(files, references)
        self._pairing = by_path
        if _have_keys(files) and _have_keys(references):
            self._pairing = by_key
        elif is_file and len(files) == len(references) == 1:
            self._pairing = _ByLabel(files, references, lambda file: "")
        elif _share_one_name(files) and _share_one_name(references):
            self._pairing = _ByLabel(files, references, lambda f: os.path.dirname(f.relative))
        elif _have_keys(files) or _have_keys(references):
            pairs_by_key = sum(1 for reference in references if by_key.candidates(reference))
            pairs_by_path = sum(1 for reference in references if by_path.candidates(reference))
            if pairs_by_key > pairs_by_path:
                self._pairing = by_key

    def unpaired(self, references: Sequence[Reference]) -> list[Reference]:
        """Return the estimates that match none of the `references`."""
        matched: set[Reference] = set()
        for reference in references:
            matched.update(self._pairing.candidates(reference))
        return [file for file in self._files if file not in matched]

    def unused(self, references: Sequence[Reference]) -> list[tuple[str, str]]:
        """Return the name of each file that was skipped or has no reference, with the reason."""
        cause = "missing pair: there is no reference for it"
        unpaired = [(file.name, cause) for file in self.unpaired(references)]
        return [(entry.path, entry.cause) for entry in self.skipped] + unpaired

    def partner(self, reference: Reference) -> Reference:
        """Return the estimate of `reference`.

        Raises:
            UnreadableAudio: if there is no such estimate, or the pairing is ambiguous.
        """
        found = self._pairing.partners(reference)
        if not found:
            key = f" (key {reference.key})" if reference.key is not None else ""
            raise UnreadableAudio(f"missing pair: there is no estimate of it{key}")
        if len(found) > 1:
            raise UnreadableAudio(f"ambiguous pair: {' and '.join(file.name for file in found)}")
        return found[0]

    def why_missing(self, reference: Reference) -> str:
        try:
            self.partner(reference)
        except UnreadableAudio as cause:
            return str(cause)
        return ""

    def tier_label(self, index: int) -> str:
        return self.label

    def pair_with(self, references: Sequence[Reference]) -> list[tuple[str, str]]:
        self.choose_pairing(references)
        return self.unused(references)

    def audio_sources(self) -> list[str]:
        return [self.source]


class _ByPath:
    """A pairing by relative path. Some tools replace a file's extension, and some append theirs."""

    def __init__(self, files: Sequence[Reference], references: Sequence[Reference]):
        self._files = _grouped(files, _stem)
        # The estimate a.wav.flac has the stem a.wav, so it settles which reference it belongs to.
        unsettled = [reference for reference in references if reference.relative not in self._files]
        self._unsettled = _grouped(unsettled, _stem)

    def candidates(self, reference: Reference) -> list[Reference]:
        """Return every estimate whose name fits `reference`."""
        return self._files.get(reference.relative, []) + self._files.get(_stem(reference), [])

    def partners(self, reference: Reference) -> list[Reference]:
        """Return the estimates whose names fit `reference` best.

        Raises:
            UnreadableAudio: if they could equally belong to another reference.
        """
        if reference.relative in self._files:
            return self._files[reference.relative]
        found = self._files.get(_stem(reference), [])
        namesakes = self._unsettled.get(_stem(reference), [])
        paths = {namesake.relative for namesake in namesakes}
        each_has_its_own = paths <= {file.relative for file in found}
        if found and len(paths) > 1 and not each_has_its_own:
            raise _ambiguous(found[0], namesakes)
        exact = [file for file in found if file.relative == reference.relative]
        return exact or found


class _ByLabel:
    """A pairing of each reference with the estimates for which `label` returns the same string."""

    def __init__(
        self,
        files: Sequence[Reference],
        references: Sequence[Reference],
        label: Callable[[Reference], str],
    ):
        self._label = label
        self._files = _grouped(files, label)
        self._references = _grouped(references, label)

    def candidates(self, reference: Reference) -> list[Reference]:
        """Return every estimate that has the label of `reference`."""
        return self._files.get(self._label(reference), [])

    def partners(self, reference: Reference) -> list[Reference]:
        """Return the estimates that have the label of `reference`.

        Raises:
            UnreadableAudio: if there are some, and another reference has that label too.
        """
        found = self.candidates(reference)
        namesakes = self._references.get(self._label(reference), [])
        if found and len(namesakes) > 1:
            raise _ambiguous(found[0], namesakes)
        return found


def _ambiguous(file: Reference, references: Sequence[Reference]) -> UnreadableAudio:
    owners = " or ".join(reference.name for reference in references)
    return UnreadableAudio(f"ambiguous pair: {file.name} may be of {owners}")


def _have_keys(files: Sequence[Reference]) -> bool:
    keys = {file.key for file in files}
    return None not in keys and len(keys) == len(files)


def _share_one_name(files: Sequence[Reference]) -> bool:
    return len(files) > 1 and len({os.path.basename(file.relative) for file in files}) == 1


def _key_or_stem(file: Reference) -> str:
    return os.path.basename(_stem(file)) if file.key is None else file.key


def _stem(file: Reference) -> str:
    """Return the relative path without its extension. A segment's name, with its times, is kept."""
    is_segment = recording_of(file.relative) != file.relative
    return file.relative if is_segment else os.path.splitext(file.relative)[0]


def _grouped(
    files: Iterable[Reference], label: Callable[[Reference], str]
) -> dict[str, list[Reference]]:
    found = defaultdict(list)
    for file in files:
        found[label(file)].append(file)
    return dict(found)
