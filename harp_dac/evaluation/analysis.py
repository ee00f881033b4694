"""Whether a codec's groups are ordered by frequency, and how it treats harmonics."""

from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from harp_dac.data.decoding import UnreadableAudio
from harp_dac.data.streams import Stacked, windows
from harp_dac.evaluation.estimates import references_for
from harp_dac.evaluation.examples import write_examples
from harp_dac.evaluation.metrics import CONTEXT
from harp_dac.evaluation.order import IncrementSpectra
from harp_dac.evaluation.probe import Probe
from harp_dac.evaluation.run import origin
from harp_dac.evaluation.scoring import segment_size
from harp_dac.evaluation.statistics import describe
from harp_dac.evaluation.systems import Checkpoint, Reference
from harp_dac.support.errors import UserError
from harp_dac.support.outputs import progress_bar, write_json

FORMAT_VERSION = 1


def analyze(
    reference: str | Path,
    systems: Sequence[Checkpoint],
    output: str | Path,
    probe: Probe,
    examples: int = 1,
    command: str | None = None,
) -> dict[str, Any]:
    """Write analysis.json and pictures of the increments to `output`, and return the analysis."""
    output = Path(output)
    for system in systems if probe.tones else []:
        probe.check(system.codec.groups.sample_rate)
    references, problems = references_for(reference, systems, output, "analysis_problems.csv")
    measured: list[dict[Reference, Any]] = [{} for _ in systems]
    for system, own in zip(systems, measured, strict=True):
        for file in progress_bar(references, "file", system.name):
            try:
                own[file] = measure_increments(system, file)
            except UnreadableAudio as cause:
                problems.add(file.name, system.name, f"not measured: {cause}")
    if not (common := [file for file in references if all(file in own for own in measured)]):
        raise UserError(f"{reference}: no file could be read. The causes are in {problems.path}.")

    entries = []
    for system, own in zip(systems, measured, strict=True):
        files = [own[file] for file in common]
        entry = system.origin() | {"sample_rate": system.codec.groups.sample_rate}
        for unit in ("stages", "groups"):
            by_measure = {
                name: np.array([f[unit][name] for f in files]).T for name in files[0][unit]
            }
            entry[unit] = [
                {name: describe(values[index]) for name, values in by_measure.items()}
                for index in range(len(by_measure["centroid"]))
            ]
        if probe.tones:
            with progress_bar(range(probe.tones), "tone", system.name) as bar:
                entry["probe"] = probe.run(system.codec, bar.update)
        entries.append(entry)

    rate = max(system.codec.groups.sample_rate for system in systems)
    analysis = {
        "format_version": FORMAT_VERSION,
        **origin(reference, references, command),
        "probe": asdict(probe),
        "systems": entries,
        "problems": problems.rows,
        "examples": write_examples(systems, common, rate, examples, output, "increments"),
    }
    return write_json(output / "analysis.json", analysis)


def measure_increments(
    system: Checkpoint, reference: Reference
) -> dict[str, dict[str, list[float]]]:
    """One file's measures of each stage's and each group's increment, at the codec's own rate."""
    groups = system.codec.groups
    rate, stages = groups.sample_rate, list(range(1, groups.n_codebooks + 1))
    channels = {"stages": stages, "groups": list(groups.tiers)}
    spectra = {unit: IncrementSpectra(rate) for unit in channels}
    for signal in reference.signals():
        both = Stacked(signal.read(rate), system.decode(signal, rate, tiers=stages))
        for window in windows(both, segment_size(rate), CONTEXT):
            if not np.isfinite(window.own).all():
                raise UnreadableAudio("its decode holds NaN or infinite values")
            for unit, gathered in spectra.items():
                gathered.add(window, channels[unit])
    return {unit: gathered.results() for unit, gathered in spectra.items()}


def learned_centres(system: Checkpoint) -> list[dict[str, float]] | None:
    return system.learned_centres()
