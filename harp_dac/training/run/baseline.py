"""Compare a fine-tuned model's validation with that of the weights that it started from."""

from collections.abc import Mapping
from typing import NamedTuple

Scores = Mapping[str, float]

CHANGE = "against_start/"
"""The prefix of the logged difference between a score and the start's."""
_LOWEST_DB = -20.0  # Below this SI-SDR a change is chance.


class _Measure(NamedTuple):
    """`margin` is the change that counts as clear: a share of a loss, or else a difference."""

    label: str
    margin: float
    is_loss: bool = False
    form: str = "+.3f"


_BY_TIER = {
    "si_sdr": _Measure("SI-SDR", 0.2, form="+.2f"),
    "mel": _Measure("mel distance", 0.02, is_loss=True),
    "pesq": _Measure("PESQ", 0.05),
    "stoi": _Measure("STOI", 0.005),
}
_AT_FULL_RATE = {
    "stft/loss": _Measure("STFT distance", 0.02, is_loss=True),
    "waveform/loss": _Measure("waveform distance", 0.02, is_loss=True, form="+.2g"),
}


def select_scores(values: Scores) -> dict[str, float]:
    """Return those of a validation's `values` that later ones are compared with."""
    return {name: x for name, x in values.items() if _measure_of(name) or name == "mel/loss"}


def changes_since(start: Scores, now: Scores) -> dict[str, float]:
    """Return each score of `now` minus that of `start`, under the prefix `CHANGE`."""
    changes = {}
    for name, value in now.items():
        own = name.removeprefix("average/")
        if own in start and _measure_of(own):
            changes[CHANGE + name] = value - start[own]
    return changes


def describe_changes(start: Scores, now: Scores) -> str:
    """Return a line with the change of each tier's scores."""
    changes = changes_since(start, now)
    parts = []
    for metric, measure in _BY_TIER.items():
        tiers = [value for name, value in changes.items() if name.startswith(f"{CHANGE}{metric}/")]
        if tiers:
            parts.append(" ".join([measure.label, *(format(x, measure.form) for x in tiers)]))
    return "  ".join(parts)


def find_harms(start: Scores, now: Scores) -> list[str]:
    """Describe each score of `now` that is clearly worse than that of `start`."""
    harms = []
    for name, before in start.items():
        measure = _measure_of(name)
        if measure is None or name not in now:
            continue
        if measure.is_loss:
            is_worse = now[name] > before * (1 + measure.margin)
        else:
            is_worse = max(now[name], _LOWEST_DB) < before - measure.margin
        if is_worse:
            place = "full rate" if name in _AT_FULL_RATE else f"tier {name.rpartition('_')[2]}"
            harms.append(f"{measure.label} at {place} ({now[name] - before:{measure.form}})")
    return harms


def _measure_of(name: str) -> _Measure | None:
    metric, is_by_tier, _ = name.partition("/tier_")
    return _BY_TIER.get(metric) if is_by_tier else _AT_FULL_RATE.get(name)
