"""Measure the frequency order of a codec's groups, judge its tokens, and run the harmonic probe."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import asdict
from itertools import pairwise
from pathlib import Path
from statistics import mean
from typing import cast

import numpy as np

from harp_dac.data.audio.base import UnreadableAudio
from harp_dac.data.audio.streams import Stacked, windows
from harp_dac.evaluation.matching.alignment import Alignment, aligned
from harp_dac.evaluation.metrics.order import IncrementSpectra
from harp_dac.evaluation.metrics.signal import CONTEXT, segment_size
from harp_dac.evaluation.metrics.speech import SpeechModel
from harp_dac.evaluation.probe import Probe
from harp_dac.evaluation.results.examples import write_examples
from harp_dac.evaluation.results.pools import pools_of
from harp_dac.evaluation.results.statistics import describe_seeds
from harp_dac.evaluation.results.survey import FileSurvey, Survey, SurveyOfFile
from harp_dac.evaluation.run import origin
from harp_dac.evaluation.systems.base import LONGEST_FRAME_SECONDS, System
from harp_dac.evaluation.systems.references import Reference
from harp_dac.evaluation.systems.selection import select_references
from harp_dac.evaluation.tokens import TokenReader, pooled_measures, token_measures
from harp_dac.report.schema import AnalysedSystem, Analysis, IncrementMeasures, ToneStatistic, Unit
from harp_dac.support.errors import UserError
from harp_dac.support.outputs import Problems, progress_bar, write_json
from harp_dac.support.text import printable

FORMAT_VERSION = 1
"""The version of the format of analysis.json."""

_SAME_DELAY = 1e-4  # seconds
_SAME_LEVEL = 3.0  # dB
_DEFAULT_RATE = 44100  # for when no file can be read

# One file's measures, by unit and then by name. Each has a value for every increment.
_Measures = dict[Unit, dict[str, list[float]]]


def analyze(
    reference: str | Path,
    systems: Sequence[System],
    output: str | Path,
    probe: Probe,
    examples: int = 1,
    command: str | None = None,
    speech_model: SpeechModel | None = None,
    split: str | None = None,
    columns: Mapping[str, str] | None = None,
    as_is: bool = False,
    keep_trained: bool = False,
) -> Analysis:
    """Measure where on the frequency axis each tier's increment lies, and judge a model's tokens.

    An increment is what one decode adds to the decode at the next lower bitrate.

    Args:
        reference: The original audio: a folder, a list, a pattern or a file.
        systems: Models from `load_systems`, or other codecs' decodes from `load_decodes`. Any
            `System` is accepted, but an estimate from `load_systems` has one tier, and so no
            order. Only a model is also measured stage by stage, and only a model is probed.
        output: The folder for analysis.json, analysis_problems.csv and the pictures.
        probe: The settings of the harmonic probe, which tests how well a model keeps the partials
            of synthetic tones. `Probe()` has the defaults, and `Probe(tones=0)` skips it.
        examples: The number of files for which excerpts and spectrograms are written.
        command: The command line to record in analysis.json, if there is one.
        speech_model: A model from `load_labeller`. If it is given, each stage's codes are compared
            with its frame labels.
        split: The part of `reference` to use: "train", "val", "test" or "all". By default it is the
            test split, or else the validation split, or else all.
        columns: The columns of a list or table to use, by role, such as `{"audio": "clean"}`.
        as_is: Whether to leave each system's delay and polarity as they are. Its level is always
            left, since that is one of the measures.
        keep_trained: Whether to keep the references that a system was trained on.

    Returns:
        The content of analysis.json.

    Raises:
        UserError: if an argument is wrong, or no file can be read for every system.
    """
    output = Path(output)
    for system in systems:
        codec = system.model_codec()
        if codec and probe.tones:
            probe.check(codec.groups.sample_rate)
    pools = pools_of(systems)
    references, _, problems = select_references(
        reference, systems, output, "analysis_problems.csv", split, columns, keep_trained
    )
    rates = [_highest_rate(system, references) for system in systems]
    measured = []
    alignments = {}
    for system, rate in zip(systems, rates, strict=True):
        by_file, alignments[system.name] = _measure_system(
            system, references, rate, as_is, problems
        )
        measured.append(by_file)
    common = [file for file in references if all(file in by_file for by_file in measured)]
    if not common:
        raise UserError(
            f"{reference}: no file could be read for every system. "
            f"The causes are in {problems.path}."
        )

    recordings = [file.recording for file in common]
    entries = []
    reader = TokenReader(speech_model)
    files = {
        s.name: [by_file[f] for f in common] for s, by_file in zip(systems, measured, strict=True)
    }
    for system, rate in zip(systems, rates, strict=True):
        means = _means([files[system.name]], recordings)
        entry: AnalysedSystem = {
            "learned_centres": None,  # A model's origin replaces this.
            "stages": means.get("stages", []),
            "sample_rate": rate,
            "tiers": system.tiers(),
            **system.origin(),
            "groups": means["groups"],
        }
        codec = system.model_codec()
        if codec is None:
            for problem in _falling_tiers(entry["groups"]):
                problems.add("", system.name, problem)
        elif probe.tones:
            with progress_bar(range(probe.tones), "tone", system.name) as bar:
                entry["probe"] = probe.run(codec, bar.update)
        if codec:
            tokens = [reader.read(codec, f) for f in progress_bar(common, "file", "tokens")]
            entry["tokens"] = token_measures(tokens, codec.groups.codebook_size)
        entries.append(entry)

    analysis: Analysis = {
        "format_version": FORMAT_VERSION,
        **origin(reference, references, command),
        "probe": asdict(probe),
        "systems": entries,
        "problems": problems.rows,
        "examples": write_examples(
            systems, common, max(rates), examples, output, "increments", alignments
        ),
    }
    if speech_model:
        analysis["speech_model"] = printable(speech_model.files.source)
    if len(pools) < len(systems):
        by_name = {entry["name"]: entry for entry in entries}
        analysis["pooled"] = [
            _pooled(
                name,
                [by_name[m.name] for m in members],
                _means([files[m.name] for m in members], recordings),
            )
            for name, members in pools.items()
        ]
    return cast(Analysis, write_json(output / "analysis.json", dict(analysis)))


def _highest_rate(system: System, references: Sequence[Reference]) -> int:
    """Return the highest sample rate in Hz of a system's decodes, or else of the references.

    All files are measured at this rate. The mel axis depends on the sample rate, so centroids at
    different rates could not be averaged.
    """
    rates = set()
    for reference in references:
        with suppress(UnreadableAudio):  # It is reported when the file is measured.
            rates.add(system.own_rate(reference) or reference.own_rate())
    return max(rates, default=_DEFAULT_RATE)


def _measure_system(
    system: System, references: Sequence[Reference], rate: int, as_is: bool, problems: Problems
) -> tuple[dict[Reference, _Measures], list[Alignment]]:
    """Return each readable file's measures, and what was undone in each tier.

    The files are surveyed as they are measured, so only a system that is off is decoded twice.
    """
    measured, surveys = {}, {}
    for file in progress_bar(references, "file", system.name):
        try:
            measured[file], surveys[file] = _measure(system, file, rate)
        except UnreadableAudio as cause:
            problems.add(file.name, system.name, f"not measured: {cause}")
            continue
        if (lack := file.seconds() - surveys[file].seconds) > LONGEST_FRAME_SECONDS:
            text = f"unequal lengths: a decode is {lack:.2f} s shorter; the common part is used"
            problems.add(file.name, system.name, text)
    survey = Survey(system, surveys)
    survey.report(problems, is_undone=not as_is, has_level=False)
    levels = [own.level for own in survey.alignments]
    if not system.model_codec() and (gap := max(levels) - min(levels)) > _SAME_LEVEL:
        text = f"its tiers' levels differ by {gap:.1f} dB, which their increments include"
        problems.add("", system.name, text)
    tiers = [Alignment() if as_is else own._replace(level=0.0) for own in survey.alignments]
    # Layered decodes share a decoder, whose delay the best of them shows most clearly.
    best = tiers[-1]
    for index, own in enumerate(tiers):
        is_near = abs(own.delay(rate) - best.delay(rate)) < _SAME_DELAY * rate
        if system.model_codec() or (is_near and own.polarity == best.polarity):
            tiers[index] = best
    if any(own.delay(rate) or own.polarity < 0 for own in tiers):
        stages = system.analysed_decodes().get("stages")
        undone = [best] * len(stages) if stages else tiers
        for file in progress_bar(list(measured), "file", f"{system.name}, aligned"):
            measured[file], _ = _measure(system, file, rate, undone)
    return measured, tiers


def _measure(
    system: System, reference: Reference, rate: int, alignments: Sequence[Alignment] = ()
) -> tuple[_Measures, FileSurvey]:
    """Return the measures of one file's increments, and the survey of its tiers."""
    decodes_of_unit = system.analysed_decodes()
    spectra = {unit: IncrementSpectra(rate) for unit in decodes_of_unit}
    tiers = decodes_of_unit["groups"]
    survey = SurveyOfFile(rate, rate, len(tiers))
    for signal in reference.signals():
        decode = aligned(system.decode_for_analysis(signal, rate), rate, alignments)
        for window in windows(Stacked(signal.read(rate), decode), segment_size(rate), CONTEXT):
            if not np.isfinite(window.own).all():
                raise UnreadableAudio("its decode holds NaN or infinite values")
            survey.add(window.own[[0, *tiers]])
            for unit, decodes in decodes_of_unit.items():
                spectra[unit].add(window, decodes)
    return {unit: spectra[unit].results() for unit in spectra}, survey.result()


def _means(
    seeds: list[list[_Measures]], recordings: Sequence[str]
) -> dict[Unit, list[IncrementMeasures]]:
    """Average each measure of each increment over the files of each seed, and over the seeds."""
    means = {}
    for unit, first in seeds[0][0].items():
        by_name = {
            name: np.array([[file[unit][name] for file in files] for files in seeds])
            for name in first
        }
        means[unit] = [
            {
                name: describe_seeds(values[..., index], None, recordings)
                for name, values in by_name.items()
            }
            for index in range(len(first["centroid"]))
        ]
    return means


def _pooled(
    name: str, members: list[AnalysedSystem], means: dict[Unit, list[IncrementMeasures]]
) -> AnalysedSystem:
    """Return the entry of a pool, whose increments have the `means` of its `members`."""
    entry: AnalysedSystem = {
        "name": name,
        "source": ", ".join(member["source"] for member in members),
        "pool": None,
        "sample_rate": members[0]["sample_rate"],
        "learned_centres": None,
        "stages": means.get("stages", []),
        "groups": means["groups"],
    }
    if all(centres := [member["learned_centres"] or [] for member in members]):
        entry["learned_centres"] = [
            {"centre": mean(band["centre"] for band in bands), "hz": mean(b["hz"] for b in bands)}
            for bands in zip(*centres, strict=True)
        ]
    if all("tokens" in member for member in members):
        entry["tokens"] = pooled_measures([member["tokens"] for member in members])
    if all("probe" in member for member in members):
        entry["probe"] = {
            phases: {
                measure: _of_all_tones([member["probe"][phases][measure] for member in members])
                for measure in measures
            }
            for phases, measures in members[0]["probe"].items()
        }
    return entry


def _of_all_tones(seeds: list[ToneStatistic]) -> ToneStatistic:
    """Return the mean and deviation over the tones of all `seeds` together."""
    centre = mean(seed["mean"] for seed in seeds)
    variance = mean(seed["std"] ** 2 + (seed["mean"] - centre) ** 2 for seed in seeds)
    return {"mean": centre, "std": variance**0.5}


def _falling_tiers(groups: list[IncrementMeasures]) -> Iterator[str]:
    """Yield a problem for each tier whose SI-SDR is lower than that of the tier below.

    Folders of decodes that are given in the wrong order would otherwise look plausible.
    """
    means = [group["si_sdr"]["mean"] for group in groups]
    for tier, (below, above) in enumerate(pairwise(means), 2):
        if below is not None and above is not None and above < below:
            yield (
                f"tier {tier} has a lower SI-SDR than tier {tier - 1} ({above:.2f} against "
                f"{below:.2f} dB). Are the decodes given from the lowest bitrate up?"
            )
