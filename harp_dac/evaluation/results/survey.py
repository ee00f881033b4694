"""Survey all of a system's decodes before any is scored, for its alignment and its bandwidth."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from harp_dac.data.audio.base import UnreadableAudio
from harp_dac.data.audio.streams import Block, Stacked, resampled, windows
from harp_dac.evaluation.matching.alignment import (
    Offset,
    agree_on_alignment,
    describe_offset,
    disagreement,
    measure_offset,
)
from harp_dac.evaluation.matching.bandwidth import filled_rate, power_spectra
from harp_dac.evaluation.metrics.signal import segment_size
from harp_dac.evaluation.results import stored
from harp_dac.evaluation.results.decodes import Decode, DecodeFolder
from harp_dac.evaluation.systems.base import System
from harp_dac.evaluation.systems.references import Reference
from harp_dac.report.schema import TierSignal
from harp_dac.support.outputs import Problems, progress_bar


class FileSurvey(NamedTuple):
    """What the decodes of one file show.

    Attributes:
        rate: Their own sample rate in Hz.
        seconds: The length that they share with the reference.
        offsets: For each tier, the offset of each piece that has one, from the loudest piece down.
        spectra: The mean power [1 + tiers, bins] of the reference and of each tier.
    """

    rate: int
    seconds: float
    offsets: list[list[Offset]]
    spectra: NDArray


class SurveyOfFile:
    """An accumulator of a `FileSurvey`, from audio at `rate` Hz that was decoded at `own_rate`."""

    def __init__(self, rate: int, own_rate: int, n_tiers: int):
        self._rate = rate
        self._own_rate = own_rate
        self._length = 0
        self._energies = power_spectra(np.zeros((1 + n_tiers, 1), np.float32), rate)
        self._pieces: list[tuple[float, list[Offset | None]]] = []

    def add(self, audio: Block) -> None:
        """Add the next piece [1 + tiers, samples] of the reference and its decodes."""
        original, *tiers = audio
        self._length += len(original)
        self._energies += len(original) * power_spectra(audio, self._rate)
        offsets = [measure_offset(original, tier, self._rate, self._own_rate) for tier in tiers]
        self._pieces.append((len(original) * float(original.var(dtype=float)), offsets))

    def result(self) -> FileSurvey:
        pieces = [offsets for _, offsets in sorted(self._pieces, key=lambda piece: -piece[0])]
        tiers = range(len(self._energies) - 1)
        offsets = [[found for piece in pieces if (found := piece[tier])] for tier in tiers]
        spectra = (self._energies / max(self._length, 1)).astype(np.float32)
        return FileSurvey(self._own_rate, self._length / self._rate, offsets, spectra)


class Survey:
    """What all `files` of one `system` show. The system is one of some system's `parts`.

    Attributes:
        alignments: Each tier's delay, polarity and level.
        filled_rates: For each tier, the lowest sample rate in Hz that holds its decodes.
    """

    def __init__(self, system: System, files: Mapping[Reference, FileSurvey]):
        self.system = system
        self.files = files
        self.own_rate = max((file.rate for file in files.values()), default=0)
        self.alignments = []
        self.filled_rates = []
        for tier in range(len(system.tiers())):
            votes = [next(iter(file.offsets[tier]), None) for file in files.values()]
            self.alignments.append(agree_on_alignment(votes))
            filled = filled_rate(file.spectra[[0, 1 + tier]] for file in files.values())
            self.filled_rates.append(min(filled or self.own_rate, self.own_rate))

    def signals(self) -> Iterator[TierSignal]:
        for alignment, rate in zip(self.alignments, self.filled_rates, strict=True):
            own = self.own_rate or 1
            yield {
                "delay_ms": 1000 * alignment.delay(own) / own,
                "inverted": alignment.polarity < 0,
                "level_db": alignment.level,
                "bandwidth_hz": rate / 2 or None,
            }

    def report(self, problems: Problems, is_undone: bool, has_level: bool = True) -> None:
        """List the system's own offset if it is large, and the files that disagree with it."""
        name = self.system.name
        for tier, (signal, alignment) in enumerate(
            zip(self.signals(), self.alignments, strict=True)
        ):
            label = self.system.tier_label(tier)
            delay, level = signal["delay_ms"], signal["level_db"] * has_level
            offset = describe_offset(
                delay * (abs(delay) >= 0.1), signal["inverted"], level * (abs(level) >= 3)
            )
            if offset:
                outcome = "undone" if is_undone else "left as it is"
                problems.add("", name, f"offset: {label}the system is {offset}; this is {outcome}")
            for file, survey in self.files.items():
                # A quiet piece of a long file may well be coded at another level.
                found = (
                    disagreement(own, alignment, has_level and not index)
                    for index, own in enumerate(survey.offsets[tier])
                )
                if offset := next(filter(None, found), ""):
                    text = f"disagrees with its system: {label}it is {offset}; this is not undone"
                    problems.add(file.name, name, text)


def survey_system(
    system: System, references: Sequence[Reference], folder: DecodeFolder, cache: Path
) -> Survey:
    """Decode the references that `cache` has no survey of, and leave the decodes in `folder`."""
    files = {}
    for reference in progress_bar(references, "file", f"Decoding {system.name}"):
        with suppress(UnreadableAudio):  # It is reported when the file is scored.
            key = ("survey", *stored.decode_key(system, reference))
            if found := stored.load(cache, key):
                rate, seconds, tiers = found.value
                offsets = [[Offset(*fields) for fields in tier] for tier in tiers]
                files[reference] = FileSurvey(rate, seconds, offsets, found.arrays["spectra"])
                continue
            signal = reference.signals()[0]
            with folder.open(system, signal, keep=True) as decode:
                if decode.is_unreadable:
                    continue
                own = _survey_file(signal, decode)
            stored.save(cache, key, own[:3], {"spectra": own.spectra})
            files[reference] = own
    return Survey(system, files)


def _survey_file(signal: Reference, decode: Decode) -> FileSurvey:
    rate = signal.own_rate()
    survey = SurveyOfFile(rate, decode.rate, decode.n_tiers)
    both = Stacked(signal.read(rate), resampled(decode.read(), decode.rate, rate))
    for window in windows(both, segment_size(rate), 0):
        survey.add(window.own)
    return survey.result()
