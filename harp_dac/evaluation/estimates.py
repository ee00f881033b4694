"""Audio that was decoded elsewhere, and its pairing with the references."""

import os
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from harp_dac.data.audio import UnreadableAudio
from harp_dac.data.decoding import recording_of
from harp_dac.data.streams import Block
from harp_dac.evaluation.base import System
from harp_dac.evaluation.references import Reference, Span, find_references
from harp_dac.support.errors import UserError
from harp_dac.support.outputs import Problems


class Estimates(System):
    """Paired by relative path, whatever the extension. One file is paired with one file."""

    def __init__(self, name: str, source: str, kbps: float | None = None):
        self.name, self.source, self.kbps = name, source, kbps
        try:
            self._files, self.skipped = find_references(source)
        except UserError as error:
            raise UserError(f"--estimate {error}") from None
        self._by_stem = _by_stem(self._files)
        self._rivals: dict[str, list[Reference]] = {}
        self._only: Reference | None = None

    def tiers(self) -> list[dict[str, Any]]:
        return [{"tier": 1, "n_quantizers": None, "kbps": self.kbps}]

    def fingerprint(self, reference: Reference) -> str:
        return self.partner(reference).stamp()

    def own_rate(self, reference: Reference) -> int:
        partner = self.partner(reference)
        try:
            return partner.own_rate()
        except UnreadableAudio as cause:
            raise UnreadableAudio(f"its estimate {partner.name}: {cause}") from None

    def decode(self, reference: Reference, rate: int, span: Span | None = None) -> Iterator[Block]:
        partner = self.partner(reference)
        try:
            yield from replace(partner, channel=reference.channel).read(rate, span)
        except UnreadableAudio as cause:
            raise UnreadableAudio(f"its estimate {partner.name}: {cause}") from None

    def meet(self, references: Sequence[Reference]) -> None:
        """Learn which references would lay claim to the same estimate."""
        self._rivals = _by_stem([r for r in references if r.relative not in self._by_stem])
        is_one = len(references) == 1 and os.path.isfile(os.path.expanduser(self.source))
        self._only = self._files[0] if is_one and len(self._files) == 1 else None

    def unpaired(self, references: Sequence[Reference]) -> list[Reference]:
        names = {n for r in references for n in (r.relative, _stem(r))}
        return [f for f in self._files if _stem(f) not in names and f != self._only]

    def partner(self, reference: Reference) -> Reference:
        # Some tools replace the extension, and some append theirs.
        found = [self._only] if self._only else self._by_stem.get(reference.relative, [])
        if not found:
            found = self._by_stem.get(_stem(reference), [])
            rivals, names = self._rivals.get(_stem(reference), []), {f.relative for f in found}
            if found and len(rivals) > 1 and not all(r.relative in names for r in rivals):
                owners = " or ".join(rival.name for rival in rivals)
                raise UnreadableAudio(f"ambiguous pair: {found[0].name} may be of {owners}")
            found = [file for file in found if file.relative == reference.relative] or found
        if not found:
            raise UnreadableAudio("missing pair: there is no estimate of it")
        if len(found) > 1:
            raise UnreadableAudio(f"ambiguous pair: {' and '.join(file.name for file in found)}")
        return found[0]


def references_for(
    source: str | Path, systems: Sequence[System], output: Path, problems_file: str
) -> tuple[list[Reference], Problems]:
    """The references, made known to the estimates; and the list of problems, begun."""
    estimates = [system for system in systems if isinstance(system, Estimates)]
    references, skipped = find_references(str(source), output, [e.source for e in estimates])
    problems = Problems(output / problems_file)
    for system in estimates:
        system.meet(references)
        problems.add_skipped(system.skipped, system.name)
        for file in system.unpaired(references):
            problems.add(file.name, system.name, "missing pair: there is no reference for it")
    problems.add_skipped(skipped)
    return references, problems


def _stem(file: Reference) -> str:
    """A segment's times are no extension."""
    is_segment = recording_of(file.relative) != file.relative
    return file.relative if is_segment else os.path.splitext(file.relative)[0]


def _by_stem(files: Sequence[Reference]) -> dict[str, list[Reference]]:
    found = defaultdict(list)
    for file in files:
        found[_stem(file)].append(file)
    return dict(found)
