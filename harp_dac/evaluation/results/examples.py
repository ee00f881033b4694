"""Cut the excerpts that the report plays and draws, and that listening tests use."""

import math
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

import numpy as np
import soundfile
import torch

from harp_dac.data.audio.base import UnreadableAudio
from harp_dac.data.audio.streams import Block, cut, resampled
from harp_dac.evaluation.matching.alignment import Alignment, aligned
from harp_dac.evaluation.results.scoring import FileScores
from harp_dac.evaluation.systems.base import System, zero_invalid_samples
from harp_dac.evaluation.systems.references import Reference, TimeSpan, spread_over_domains
from harp_dac.method.measures import increments
from harp_dac.method.mel import MelPower
from harp_dac.report.plots import increments_figure, save_as_vectors
from harp_dac.report.schema import Example, WorstFile, WorstFiles
from harp_dac.support.outputs import replacing

_SECONDS = 5.0
_SHORTEST = 0.25  # seconds
_FAINTEST = 1e-4  # as a standard deviation
_MOST_TRIES = 100  # files, for each example that is wanted
_LATEST_START = 60.0  # In seconds. A file must be read up to its excerpt, which takes time.


Alignments = Mapping[str, Sequence[Alignment]]
"""What is undone in each tier, by the system's name."""


def excerpts(
    systems: Sequence[System],
    references: Sequence[Reference],
    rate: int,
    seconds: float,
    alignments: Alignments,
) -> Iterator[tuple[Reference, Block, list[Block]]]:
    """Cut an excerpt from the middle of each reference, and decode it with every system.

    The `references` are tried in order. An excerpt is at `rate` Hz and `seconds` long, but a
    shorter file is used whole. It starts at most 60 s into its file. A reference is skipped if its
    excerpt is inaudible or under 0.25 s long, or if a system has no decode of it.

    Yields:
        The reference, its excerpt [samples], and each system's decodes [tiers, samples]. All
        are equally long, and share one gain that keeps them below full scale.
    """
    for reference in references:
        try:
            if reference.seconds() < _SHORTEST:
                continue
            start = math.floor(np.clip((reference.seconds() - seconds) / 2, 0, _LATEST_START))
            signal = reference.signals()[0]
            parts = [list(signal.read(rate, (start, seconds)))]
            # Decoding is the slow part, so it comes last.
            if not (parts[0] and np.concatenate(parts[0], axis=1).std() > _FAINTEST):
                continue
            parts += [
                list(
                    _decode_aligned(system, signal, rate, (start, seconds), alignments[system.name])
                )
                for system in systems
            ]
        except UnreadableAudio:
            continue
        if not all(parts):
            continue
        signals = [np.concatenate(blocks, axis=1) for blocks in parts]
        length = min(signal.shape[1] for signal in signals)
        if length >= int(rate * _SHORTEST) and signals[0].std() > _FAINTEST:
            gain = np.float32(0.9 / max(np.abs(signal).max() for signal in signals))
            original, *decodes = [gain * signal[:, :length] for signal in signals]
            yield reference, original[0], decodes


def _decode_aligned(
    system: System, signal: Reference, rate: int, span: TimeSpan, alignments: Sequence[Alignment]
) -> Iterator[Block]:
    is_shifted = any(alignment.seconds or alignment.samples for alignment in alignments)
    own_rate = (is_shifted and system.own_rate(signal)) or rate
    start, seconds = span
    delay = max(0, *(alignment.delay(own_rate) / own_rate for alignment in alignments))
    blocks = map(zero_invalid_samples, system.decode(signal, own_rate, (start, seconds + delay)))
    at_rate = resampled(aligned(blocks, own_rate, alignments), own_rate, rate)
    return cut(at_rate, 0, round(seconds * rate))


def write_examples(
    systems: Sequence[System],
    references: Sequence[Reference],
    rate: int,
    count: int,
    output: Path,
    folder: str,
    alignments: Alignments,
) -> list[Example]:
    """Write excerpts of some files, their decodes, and spectrograms of what each tier adds.

    It chooses `count` files, spread over the domains, and writes them at `rate` Hz to the
    sub-folder `folder` of `output`. It returns the `examples` of a result file, with paths relative
    to `output`.
    """
    found = excerpts(
        systems, spread_over_domains(references)[: _MOST_TRIES * count], rate, _SECONDS, alignments
    )
    examples = []
    for number, (reference, original, decodes) in zip(range(count), found, strict=False):
        stem = f"{folder}/{number}"
        example: Example = {"file": reference.name, "audio": f"{stem}.flac", "systems": []}
        write_audio(output / example["audio"], original, rate)
        for index, (system, tiers) in enumerate(zip(systems, decodes, strict=True)):
            clips = [f"{stem}-system{index}-tier{tier + 1}.flac" for tier in range(len(tiers))]
            for clip, samples in zip(clips, tiers, strict=True):
                write_audio(output / clip, samples, rate)
            picture = None
            if system.has_increments():
                picture = f"{stem}-system{index}.png"
                # An increment is a difference of two tiers, so they need the same gain again.
                levels = np.array([[own.level] for own in alignments[system.name]], np.float32)
                layered = tiers * 10 ** ((levels - levels[-1]) / 20)
                _write_picture(output / picture, original, layered, rate)
            example["systems"].append({"name": system.name, "audio": clips, "picture": picture})
        examples.append(example)
    return examples


def write_worst(
    systems: Sequence[System],
    scored: Mapping[str, Mapping[Reference, FileScores]],
    rate: int,
    count: int,
    output: Path,
    alignments: Alignments,
) -> list[WorstFiles]:
    """Write excerpts of the files on which each system's highest tier scores worst.

    `scored` holds the results by system's name and then by reference. Each system gets `count`
    excerpts at `rate` Hz, in the sub-folder `worst` of `output`. The result is the `worst` of
    summary.json, with paths relative to `output`.
    """
    entries: list[WorstFiles] = []
    for index, system in enumerate(systems):
        results = scored[system.name]
        files: list[WorstFile] = []
        for rank, reference in enumerate(_worst_first(results)[:count]):
            clips = []
            excerpt = next(excerpts([system], [reference], rate, _SECONDS, alignments), None)
            if excerpt:
                _, original, (tiers,) = excerpt
                clips = [f"worst/{index}-{rank}-{kind}.flac" for kind in ("reference", "decode")]
                write_audio(output / clips[0], original, rate)
                write_audio(output / clips[1], tiers[-1], rate)
            scores = results[reference].scores
            files.append(
                {
                    "file": reference.name,
                    "audio": clips,
                    "si_sdr": scores["si_sdr"][-1],
                    "mel_distance": scores["mel_distance"][-1],
                }
            )
        entries.append({"name": system.name, "files": files})
    return entries


def write_audio(path: Path, samples: Block, rate: int) -> None:
    """Write mono `samples` at `rate` Hz as 16-bit audio, in the format of the path's extension."""
    with replacing(path) as file:
        soundfile.write(file, samples, rate, "PCM_16", format=path.suffix[1:])


def _worst_first(results: Mapping[Reference, FileScores]) -> list[Reference]:
    """Order the files from the worst at the highest tier, by SI-SDR and mel distance in turn."""
    defined = [file for file in results if math.isfinite(results[file].scores["si_sdr"][-1])]
    by_si_sdr = sorted(defined, key=lambda file: results[file].scores["si_sdr"][-1])
    by_mel = sorted(defined, key=lambda file: -results[file].scores["mel_distance"][-1])
    in_turn: list[Reference] = []
    for pair in zip(by_si_sdr, by_mel, strict=True):
        in_turn += pair
    return list(dict.fromkeys(in_turn))


def _write_picture(path: Path, original: Block, tiers: Block, rate: int) -> None:
    mel = MelPower(rate)
    signals = torch.cat([torch.from_numpy(original)[None], increments(torch.from_numpy(tiers))])
    figure = increments_figure(mel(signals[:, None]).numpy(), mel)
    with replacing(path) as file:
        figure.savefig(file, format="png", dpi=90)
    save_as_vectors(figure, path.with_suffix(".pdf"))
