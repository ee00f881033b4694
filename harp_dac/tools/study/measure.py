"""Score one finished run of a study."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path
from statistics import mean

from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from harp_dac.evaluation.metrics.asr import Recogniser
from harp_dac.evaluation.metrics.kad import Embedding
from harp_dac.evaluation.probe import Probe
from harp_dac.evaluation.results.stored import RULES
from harp_dac.evaluation.run import evaluate
from harp_dac.evaluation.systems.loading import load_checkpoints
from harp_dac.report.schema import Summary, TierScores
from harp_dac.tools.study.result import ByTier, Measurements


def measure(
    run: Path,
    reference: Path,
    cache: Path,
    tones: int,
    metrics: Sequence[str] = (),
    embedding: Embedding | None = None,
    recogniser: Recogniser | None = None,
    model_domain: str | None = None,
) -> Measurements:
    """Score the latest checkpoint in the folder `run` on the audio in `reference`.

    The evaluation keeps each file's scores in `cache`, and the harmonic probe uses `tones` tones.
    `metrics` adds perceptual metrics such as "visqol", `embedding` adds KAD, and `recogniser` adds
    the word error rate. The last two score the sub-folder `model_domain` of `reference`, or by
    default all of it.
    """
    (system,) = load_checkpoints([str(run)])
    # The runs are scored one by one, so the band must not depend on the run.
    rate = system.codec.groups.sample_rate
    scores = partial(evaluate, systems=[system], sample_rate=rate, examples=0, cache=cache)
    domains = _tiers_by_domain(scores(reference, output=run / "evaluation", metrics=metrics))
    added = {
        metric: {d: _means(tiers, metric) for d, tiers in domains.items()} for metric in metrics
    }

    models = {"kad": embedding, "wer": recogniser}
    model_names = {metric: model.name for metric, model in models.items() if model}
    if model_names:
        summary = scores(
            reference / model_domain if model_domain else reference,
            output=run / "evaluation-by-models",
            metrics=(),
            embedding=embedding,
            recogniser=recogniser,
        )
        scored = _tiers_by_domain(summary)
        scored = {model_domain: scored["all"]} if model_domain else scored
        for metric in model_names:
            added[metric] = {domain: _means(tiers, metric) for domain, tiers in scored.items()}

    tiers = domains["all"]
    return {
        "rules": RULES,
        "files": tiers[0]["files"],
        "si_sdr": _means(tiers, "si_sdr"),
        "mel_distance": _means(tiers, "mel_distance"),
        "centroid": _means(tiers, "centroid"),
        "kbps": [tier["kbps"] for tier in tiers],
        "entropy_kbps": [tier["entropy_kbps"] for tier in tiers],
        "codebook_usage": [tier["codebook_usage"] for tier in tiers],
        "added": added,
        "models": model_names,
        "learned_centres": [band["centre"] for band in system.learned_centres() or []],
        "gradient_norms": _gradient_norms(run),
        "probe": Probe(tones).run(system.codec),
    }


def _tiers_by_domain(summary: Summary) -> dict[str, list[TierScores]]:
    return {name: entry["scores"] for name, entry in summary["domains"].items()}


def _means(tiers: list[TierScores], metric: str) -> ByTier:
    found = [tier["metrics"].get(metric) for tier in tiers]
    return [statistic["mean"] if statistic else None for statistic in found]


def _gradient_norms(run: Path) -> dict[str, float]:
    """Return the norm of each loss's gradient at the waveform, averaged over the logged steps."""
    events = EventAccumulator(str(run / "logs")).Reload()
    return {
        tag.removeprefix("grad_norm/").removesuffix("/train"): mean(
            event.value for event in events.Scalars(tag)
        )
        for tag in events.Tags()["scalars"]
        if tag.startswith("grad_norm/")
    }
