"""Gather the curves that the report plots: against bitrate, training steps, a key, and group."""

import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from statistics import mean, stdev

from harp_dac.method.mel import MelPower
from harp_dac.report.answer import pooled_comparison
from harp_dac.report.differences import pool_name
from harp_dac.report.plots import Chart, Curve, rate_curves
from harp_dac.report.schema import (
    AnalysedSystem,
    Analysis,
    ScoredSystem,
    Statistic,
    Summary,
    SystemOrigin,
)
from harp_dac.report.tables import METRICS, measured

_HEADLINES = ("si_sdr", "mel_distance")
_STEP = "step"


def against_bitrate(summary: Summary) -> Iterator[Chart]:
    scores = pooled_comparison(summary)["scores"]
    for metric in measured(scores):
        if any(score["metrics"][metric]["mean"] is not None for score in scores):
            curves = rate_curves(scores, metric)
            yield Chart(f"bitrate-{metric}", "Bitrate (kbps)", METRICS[metric].title, curves)


def against_steps(summary: Summary) -> Iterator[Chart]:
    """Chart the full rate's scores in the runs' own validations, and at their checkpoints."""
    for metric in _HEADLINES:
        logged: dict[str, list[tuple[float, float | None]]] = defaultdict(list)
        for system in _latest(summary["systems"]):
            history = system.get("history", {})
            points = list(zip(history.get(_STEP, ()), history.get(metric, ()), strict=False))
            # The first validation is of an untrained model, and would set the scale.
            for step, value in points[1:] if len(points) > 3 else points:
                logged[pool_name(system)].append((step or 0, value))
        curves = [_over_seeds(name, points) for name, points in logged.items()]
        if any(len(curve.x) > 1 for curve in curves):
            title = f"{METRICS[metric].title}, in validation"
            yield Chart(f"validation-{metric}", "Training step", title, curves)

    recipes = _grouped(_trained(summary), lambda system: _keys_of(system, without=_STEP))
    for metric in _HEADLINES:
        curves = []
        for members in recipes:
            scores = [(s["step"] or 0, _mean(summary, s, metric)) for s in members]
            label = ", ".join(f"{key} {value}" for key, value in _keys_of(members[0], _STEP))
            curves.append(_over_seeds(label or "Full rate", scores))
        if any(len(curve.x) > 1 for curve in curves):
            yield Chart(f"steps-{metric}", "Training step", METRICS[metric].title, curves)


def against_the_key(summary: Summary) -> Iterator[Chart]:
    """Chart each tier's scores against a numeric key, if the runs differ in that one alone."""
    systems = _latest(_trained(summary))
    keys = {
        key
        for system in systems
        for key, value in system["settings"].items()
        if value != systems[0]["settings"][key]
    }
    if "num_iters" in keys:  # Finished runs have that many steps.
        keys.discard(_STEP)
    if len(keys) != 1 or keys == {_STEP}:
        return
    (key,) = keys
    try:
        values = [float(system["settings"][key]) for system in systems]
    except ValueError:  # It is no number, or it changed at a resume.
        return
    tiers = systems[0]["tiers"]
    has_one_ladder = all(system["tiers"] == tiers for system in systems)
    for metric in measured(summary["domains"]["all"]["scores"]):
        curves = []
        for tier in tiers if has_one_ladder else [None]:
            means = [_mean(summary, system, metric, tier and tier["tier"]) for system in systems]
            name = f"{tier['kbps']:.1f} kbps" if tier else "Full rate"
            curves.append(_over_seeds(name, zip(values, means, strict=True)))
        if any(curve.x for curve in curves):
            name = re.sub(r"\W+", "_", key)
            yield Chart(
                f"key-{name}-{metric}", key, METRICS[metric].title, curves, is_of_a_key=True
            )


def centroids(
    summary: Summary | None, analysis: Analysis | None
) -> list[tuple[Curve, list[float]]]:
    """Return each recipe's measured centroids, and its learned centres if it has any, in Hz."""
    found = {}

    def add(name: str, members: Sequence[SystemOrigin], groups: list[Statistic], rate: int) -> None:
        means = [group["mean"] for group in groups if group["mean"] is not None]
        if not means or len(means) < len(groups):
            return
        mel = MelPower(rate)
        spreads = [group.get("seed_sd", 0.0) for group in groups]
        hz, low, high = (
            [
                float(mel.bin_to_hz((m + k * s) * mel.n_mels))
                for m, s in zip(means, spreads, strict=True)
            ]
            for k in (0, -1, 1)
        )
        errors = [(top - bottom) / 2 for bottom, top in zip(low, high, strict=True)]
        learned = [member.get("learned_centres") or [] for member in members]
        centres = [mean(band["hz"] for band in bands) for bands in zip(*learned, strict=False)]
        found[name] = Curve(name, list(range(1, len(hz) + 1)), hz, errors), centres

    if summary:
        scores = pooled_comparison(summary)["scores"]
        for members in _grouped(summary["systems"], pool_name):
            name = pool_name(members[0])
            own = [score["metrics"] for score in scores if score["system"] == name]
            groups = [metrics["centroid"] for metrics in own if "centroid" in metrics]
            add(name, members, groups, members[0].get("sample_rate", summary["sample_rate"]))
    # Where both files have a system, the analysis is shown.
    analysed: list[AnalysedSystem] = analysis.get("pooled", analysis["systems"]) if analysis else []
    for system in analysed:
        groups = [group["centroid"] for group in system["groups"]]
        add(system["name"], [system], groups, system["sample_rate"])
    return list(found.values())


def _trained(summary: Summary) -> list[ScoredSystem]:
    """Return the systems whose training is on record."""
    return [system for system in summary["systems"] if "settings" in system and system["step"]]


def _keys_of(system: ScoredSystem, without: str) -> tuple[tuple[str, str], ...]:
    return tuple((key, value) for key, value in system["settings"].items() if key != without)


def _latest(systems: Sequence[ScoredSystem]) -> list[ScoredSystem]:
    """Return `systems` with only the last of each run's checkpoints."""
    runs = _grouped(systems, lambda system: system.get("run") or system["name"])
    return [max(run, key=lambda system: system.get("step") or 0) for run in runs]


def _grouped(
    systems: Iterable[ScoredSystem], label: Callable[[ScoredSystem], object]
) -> list[list[ScoredSystem]]:
    groups = defaultdict(list)
    for system in systems:
        groups[label(system)].append(system)
    return list(groups.values())


def _mean(
    summary: Summary, system: ScoredSystem, metric: str, tier: int | None = None
) -> float | None:
    """Return a system's mean over all files, by default at its highest tier."""
    wanted = system["name"], tier or len(system["tiers"])
    scores = summary["domains"]["all"]["scores"]
    metrics: Mapping[str, Statistic] = next(
        score["metrics"] for score in scores if (score["system"], score["tier"]) == wanted
    )
    return metrics[metric]["mean"] if metric in metrics else None


def _over_seeds(name: str, points: Iterable[tuple[float, float | None]]) -> Curve:
    """Return the mean and the standard deviation of the `points` that share a position."""
    by_position = defaultdict(list)
    for position, value in points:
        if value is not None:
            by_position[position].append(value)
    x = sorted(by_position)
    values = [by_position[position] for position in x]
    return Curve(name, x, list(map(mean, values)), [stdev(v) if len(v) > 1 else 0 for v in values])
