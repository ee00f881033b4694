"""This module lays out the columns and rows of metrics.csv."""

import math
from collections.abc import Iterator, Sequence

from harp_dac.evaluation._domain import POOLED
from harp_dac.evaluation.base import System
from harp_dac.evaluation.metrics import BANDS
from harp_dac.evaluation.references import Reference
from harp_dac.evaluation.scoring import FileScores, Settings
from harp_dac.support.text import as_cell, printable


def columns(settings: Settings, references: Sequence[Reference]) -> list[str]:
    """Return the names of the columns that these `settings` and `references` need."""
    names = ["file", "domain", "system", "tier", "n_quantizers", "kbps", "seconds", "si_sdr"]
    names += ["mel_distance", "stft_distance", *(f"snr_{band}" for band in BANDS)]
    names += [*settings.perceptual, "centroid", *POOLED, "silent_share"]
    if any(reference.key is not None for reference in references):
        names.append("key")
    if settings.recogniser:
        names += ["wer", "word_errors", "words", "language", "text_source", "text", "heard"]
    return names


def rows(system: System, file: Reference, result: FileScores) -> Iterator[dict[str, str]]:
    """Yield a row of metrics.csv for each tier in `result`, leaving out undefined values."""
    transcripts = result.transcripts
    for index, tier in enumerate(system.tiers()):
        texts = {"file": file.name, "domain": file.domain, "system": system.name}
        numbers: dict[str, float | None] = {
            "tier": tier["tier"],
            "n_quantizers": tier["n_quantizers"],
            "kbps": tier["kbps"],
            "seconds": result.seconds,
        }
        for name, values in result.scores.items():
            numbers[name] = values[index]
        if file.key is not None:
            texts["key"] = printable(file.key)
        if transcripts:
            numbers["word_errors"] = transcripts["errors"][index]
            numbers["words"] = transcripts["words"]
            texts["language"] = transcripts["language"]
            texts["text_source"] = transcripts["source"]
            texts["text"] = transcripts["expected"]
            texts["heard"] = transcripts["heard"][index]

        row = {name: as_cell(text) for name, text in texts.items()}
        for name, number in numbers.items():
            if number is not None and math.isfinite(number):
                row[name] = f"{number:.7g}"
        yield row
