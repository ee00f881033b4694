"""Whether a codec's groups are ordered by frequency, and how it treats harmonics."""

from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from harp_dac.data.decoding import UnreadableAudio
from harp_dac.data.streams import Stacked, read_mono, windows
from harp_dac.evaluation.examples import write_examples
from harp_dac.evaluation.metrics import CONTEXT
from harp_dac.evaluation.order import IncrementSpectra
from harp_dac.evaluation.probe import Probe
from harp_dac.evaluation.scoring import segment_size
from harp_dac.evaluation.statistics import describe
from harp_dac.evaluation.systems import Checkpoint, Reference, find_references
from harp_dac.method.mel import MelPower
from harp_dac.support.errors import UserError
from harp_dac.support.outputs import Problems, progress_bar, write_json
from harp_dac.support.text import printable

FORMAT_VERSION = 1


def analyze(
    reference: str | Path,
    systems: Sequence[Checkpoint],
    output: str | Path,
    probe: Probe,
    examples: int = 1,
) -> dict[str, Any]:
    """Write analysis.json and pictures of the increments to `output`, and return the analysis."""
    output = Path(output)
    for system in systems if probe.tones else []:
        probe.check(system.codec.groups.sample_rate)
    references, skipped = find_references(str(reference), without=output)
    output.mkdir(parents=True, exist_ok=True)
    problems = Problems(output / "analysis_problems.csv")
    problems.add_skipped(skipped)

    entries = []
    for system in systems:
        files = []
        for file in progress_bar(references, "file", system.name):
            try:
                files.append(measure_increments(system, file))
            except UnreadableAudio as cause:
                problems.add(file.name, system.name, f"not measured: {cause}")
        if not files:
            raise UserError(
                f"{reference}: no file could be read. The causes are in {problems.path}."
            )
        rate = system.codec.groups.sample_rate
        entry: dict[str, Any] = {
            "name": system.name,
            "source": printable(system.source),
            "sample_rate": rate,
        }
        for unit in ("stages", "groups"):
            by_measure = {
                name: np.array([f[unit][name] for f in files]).T for name in files[0][unit]
            }
            entry[unit] = [
                {name: describe(values[index]) for name, values in by_measure.items()}
                for index in range(len(by_measure["centroid"]))
            ]
        entry["learned_centres"] = learned_centres(system)
        if probe.tones:
            with progress_bar(range(probe.tones), "tone", system.name) as bar:
                entry["probe"] = probe.run(system.codec, bar.update)
        entries.append(entry)

    rate = max(system.codec.groups.sample_rate for system in systems)
    analysis = {
        "format_version": FORMAT_VERSION,
        "reference": printable(str(reference)),
        "probe": asdict(probe),
        "systems": entries,
        "problems": problems.rows,
        "examples": write_examples(systems, references, rate, examples, output, "increments"),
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
    both = Stacked(read_mono(reference.path, rate), system.decode(reference, rate, tiers=stages))
    for window in windows(both, segment_size(rate), CONTEXT):
        for unit, gathered in spectra.items():
            gathered.add(window, channels[unit])
    return {unit: gathered.results() for unit, gathered in spectra.items()}


def learned_centres(system: Checkpoint) -> list[dict[str, float]] | None:
    groups, notes = system.codec.groups, system.notes
    if not notes.get("bands") or notes["group_sizes"] != list(groups.sizes):
        return None
    to_hz = MelPower(groups.sample_rate, notes["n_mels"]).bin_to_hz
    return [
        {"centre": c / notes["n_mels"], "hz": float(to_hz(c))} for c in notes["bands"]["centres"]
    ]
