"""What a study records of a finished run."""

from pathlib import Path
from statistics import mean
from typing import Any

from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from harp_dac.evaluation.analysis import learned_centres
from harp_dac.evaluation.probe import Probe
from harp_dac.evaluation.run import evaluate
from harp_dac.evaluation.systems import load_checkpoints


def measure(run: Path, reference: Path, cache: Path, tones: int) -> dict[str, Any]:
    (system,) = load_checkpoints([str(run)])
    summary = evaluate(reference, [system], run / "evaluation", (), examples=0, cache=cache)
    tiers = summary["domains"]["all"]["scores"]
    means, pooled = ("si_sdr", "mel_distance", "centroid"), ("entropy_kbps", "codebook_usage")
    return {
        "files": tiers[0]["files"],
        **{name: [tier["metrics"][name]["mean"] for tier in tiers] for name in means},
        **{name: [tier[name] for tier in tiers] for name in ("kbps", *pooled)},
        "learned_centres": [band["centre"] for band in learned_centres(system) or []],
        "gradient_norms": _gradient_norms(run),
        "probe": Probe(tones).run(system.codec),
    }


def _gradient_norms(run: Path) -> dict[str, float]:
    """Each loss's at the waveform: the mean over the logged steps."""
    events = EventAccumulator(str(run / "logs")).Reload()
    return {
        tag.removeprefix("grad_norm/").removesuffix("/train"): mean(
            event.value for event in events.Scalars(tag)
        )
        for tag in events.Tags()["scalars"]
        if tag.startswith("grad_norm/")
    }
