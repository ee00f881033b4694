"""Measure the frequency order of a codec's groups, judge its tokens, and run the harmonic probe."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import asdict
from itertools import pairwise
from pathlib import Path
from statistics import mean
from typing import cast

import numpy as np

from harp_dac.coding.codec import ModelCodec
from harp_dac.data.audio.base import UnreadableAudio
from harp_dac.data.audio.streams import Stacked, windows
from harp_dac.evaluation.metrics.order import IncrementSpectra
from harp_dac.evaluation.metrics.signal import CONTEXT
from harp_dac.evaluation.metrics.speech import SpeechModel
from harp_dac.evaluation.probe import Probe
from harp_dac.evaluation.results.examples import write_examples
from harp_dac.evaluation.results.pools import pool_problems, pools_of
from harp_dac.evaluation.results.scoring import segment_size
from harp_dac.evaluation.results.statistics import describe_seeds
from harp_dac.evaluation.run import origin
from harp_dac.evaluation.systems.base import System
from harp_dac.evaluation.systems.estimates import references_for
from harp_dac.evaluation.systems.loading import DEFAULT_RATE
from harp_dac.evaluation.systems.references import Reference
from harp_dac.evaluation.tokens import TokenReader, pooled_measures, token_measures
from harp_dac.report.schema import AnalysedSystem, Analysis, IncrementMeasures, ToneStatistic, Unit
from harp_dac.support.errors import UserError
from harp_dac.support.outputs import Problems, progress_bar, write_json
from harp_dac.support.text import printable

FORMAT_VERSION = 1
"""The version of the format of analysis.json."""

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

    Returns:
        The content of analysis.json.

    Raises:
        UserError: if an argument is wrong, or no file can be read for every system.
    """
    output = Path(output)
    if len({system.name for system in systems}) < len(systems):
        raise UserError("two systems have the same name. Name them as NAME=PATH.")
    for system in systems:
        codec = system.model_codec()
        if codec and probe.tones:
            probe.check(codec.groups.sample_rate)
    pools = pools_of(systems)
    references, problems = references_for(
        reference, systems, output, "analysis_problems.csv", split, columns
    )
    for name, problem in pool_problems(pools):
        problems.add("", name, problem)
    rates = [_highest_rate(system, references) for system in systems]
    measured = [
        _measure_files(system, references, rate, problems)
        for system, rate in zip(systems, rates, strict=True)
    ]
    common = [file for file in references if all(file in by_file for by_file in measured)]
    if not common:
        raise UserError(
            f"{reference}: no file could be read for every system. "
            f"The causes are in {problems.path}."
        )

    entries = []
    reader = TokenReader(speech_model)
    files = {
        s.name: [by_file[f] for f in common] for s, by_file in zip(systems, measured, strict=True)
    }
    for system, rate in zip(systems, rates, strict=True):
        means = _means([files[system.name]])
        entry: AnalysedSystem = {
            "learned_centres": None,  # A model's origin replaces this.
            "stages": means.get("stages", []),
            "sample_rate": rate,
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
        if isinstance(codec, ModelCodec):
            tokens = [reader.read(codec, f) for f in progress_bar(common, "file", "tokens")]
            entry["tokens"] = token_measures(tokens, codec.groups.codebook_size)
        entries.append(entry)

    analysis: Analysis = {
        "format_version": FORMAT_VERSION,
        **origin(reference, references, command),
        "probe": asdict(probe),
        "systems": entries,
        "problems": problems.rows,
        "examples": write_examples(systems, common, max(rates), examples, output, "increments"),
    }
    if speech_model:
        analysis["speech_model"] = printable(speech_model.files.source)
    if len(pools) < len(systems):
        by_name = {entry["name"]: entry for entry in entries}
        analysis["pooled"] = [
            _pooled(name, [by_name[m.name] for m in members], [files[m.name] for m in members])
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
    return max(rates, default=DEFAULT_RATE)


def _measure_files(
    system: System, references: Sequence[Reference], rate: int, problems: Problems
) -> dict[Reference, _Measures]:
    """Measure the increments of each readable file, and report any faults to `problems`."""
    measured = {}
    for file in progress_bar(references, "file", system.name):
        try:
            measures, file_problems = _measure(system, file, rate)
        except UnreadableAudio as cause:
            problems.add(file.name, system.name, f"not measured: {cause}")
            continue
        measured[file] = measures
        for problem in file_problems:
            problems.add(file.name, system.name, problem)
    return measured


def _measure(system: System, reference: Reference, rate: int) -> tuple[_Measures, list[str]]:
    """Return the measures of one file's increments, and a message for each fault it shows."""
    decodes_of_unit = system.analysed_decodes()
    spectra = {unit: IncrementSpectra(rate) for unit in decodes_of_unit}
    problems = []
    for signal in reference.signals():
        decoding = system.begin_analysis(signal, rate)
        both = Stacked(signal.read(rate), decoding.blocks)
        for window in windows(both, segment_size(rate), CONTEXT):
            if not np.isfinite(window.own).all():
                raise UnreadableAudio("its decode holds NaN or infinite values")
            decoding.observe(window)
            for unit, decodes in decodes_of_unit.items():
                spectra[unit].add(window, decodes)
        problems += decoding.problems
    measures = {unit: spectra[unit].results() for unit in spectra}
    return measures, list(dict.fromkeys(problems))


def _means(seeds: list[list[_Measures]]) -> dict[Unit, list[IncrementMeasures]]:
    """Average each measure of each increment over the files of each seed, and over the seeds."""
    means = {}
    for unit, first in seeds[0][0].items():
        by_name = {
            name: np.array([[file[unit][name] for file in files] for files in seeds])
            for name in first
        }
        means[unit] = [
            {name: describe_seeds(values[..., index]) for name, values in by_name.items()}
            for index in range(len(first["centroid"]))
        ]
    return means


def _pooled(
    name: str, members: list[AnalysedSystem], seeds: list[list[_Measures]]
) -> AnalysedSystem:
    """Return the entry of a pool, whose measures are the means of its `members`."""
    means = _means(seeds)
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
