"""Decide from the systems' surveys on which terms they are compared, and score them on those."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from harp_dac.evaluation.matching.alignment import Alignment
from harp_dac.evaluation.matching.bandwidth import PASSBAND
from harp_dac.evaluation.results.decodes import DecodeFolder
from harp_dac.evaluation.results.scoring import FileScores, Settings, cached_scores, join_tiers
from harp_dac.evaluation.results.survey import Survey, survey_system
from harp_dac.evaluation.systems.base import System
from harp_dac.evaluation.systems.references import Reference

_LOWEST_RATE = 8000  # No file is compared at a lower rate, which --sample_rate refuses too.


class Scorer:
    """A scorer of `systems`, which first surveys their decodes of all `references`.

    `settings` gives the metrics. Its rate is used for every file, unless it is 0.

    Attributes:
        surveys: The survey of each part of each system, by the system's name.
    """

    def __init__(
        self,
        systems: Sequence[System],
        references: Sequence[Reference],
        settings: Settings,
        as_is: bool,
        cache: Path,
        decodes: DecodeFolder,
    ):
        self._settings = settings
        self._as_is = as_is
        self._cache = cache
        self._decodes = decodes
        self.surveys = {
            own.name: [survey_system(part, references, decodes, cache) for part in own.parts()]
            for own in systems
        }

    def parts(self) -> list[Survey]:
        return [part for parts in self.surveys.values() for part in parts]

    def alignments(self) -> dict[str, list[Alignment]]:
        """Return what is undone in each tier, by the system's name."""
        return {
            name: [own for part in parts for own in self._undone(part)]
            for name, parts in self.surveys.items()
        }

    def settings_for(self, file: Reference) -> Settings:
        """Return the settings with the sample rate and the band in which `file` is compared."""
        # A system's band is that of its widest tier. Above the reference's own rate, empty bands
        # would dilute the spectral distances.
        filled = [max(max(own.filled_rates) for own in parts) for parts in self.surveys.values()]
        shared = min([file.own_rate(), *filter(None, filled)])
        rate = self._settings.rate or max(shared, _LOWEST_RATE)
        is_resampled = any(own.files[file].rate > rate for own in self.parts() if file in own.files)
        band = PASSBAND if is_resampled and not self._as_is else 1.0
        return replace(self._settings, rate=rate, band=band)

    def score(self, system: System, file: Reference, settings: Settings) -> FileScores:
        """Return `cached_scores` for all tiers of `system`, given `settings_for` that file."""
        parts = self.surveys[system.name]
        results = []
        for part in parts:
            own = replace(settings, alignments=self._undone(part))
            results.append(cached_scores(part.system, file, own, self._cache, self._decodes))
        return join_tiers(results, [part.system.tier_label(0) for part in parts])

    def _undone(self, part: Survey) -> tuple[Alignment, ...]:
        return tuple(Alignment() if self._as_is else own for own in part.alignments)
