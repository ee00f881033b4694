"""Screening listeners as ITU-R BS.1534-3 says, and comparing conditions."""

from collections import defaultdict
from itertools import combinations
from pathlib import Path
from typing import Any

import numpy as np
from scipy.stats import wilcoxon

from harp_dac.listening.ratings import Ratings
from harp_dac.support.errors import UserError
from harp_dac.support.outputs import replacing, write_json
from harp_dac.support.plots import ratings_figure

FORMAT_VERSION = 1
REFERENCE, LOW_ANCHOR, MID_ANCHOR = "reference", "anchor35", "anchor70"
_CONTROLS = (REFERENCE, MID_ANCHOR, LOW_ANCHOR)
_THRESHOLD, _MOST_MISSED, _MOST_FOOLED = 90, 0.15, 0.25


def score_test(ratings: Ratings, output: Path, screen: bool = True) -> dict[str, Any]:
    """Write mushra.json and mushra.png to `output`, and return the results."""
    excluded = screen_listeners(ratings) if screen else {}
    kept = {key: score for key, score in ratings.items() if key[0] not in excluded}
    if not kept:
        raise UserError(
            f"screening excluded all {len(excluded)} listeners. --no_screening keeps them."
        )
    by_condition: dict[str, dict[tuple[str, str], float]] = defaultdict(dict)
    for (listener, trial, condition), score in kept.items():
        by_condition[condition][listener, trial] = score
    systems = sorted(by_condition.keys() - _CONTROLS)
    scores = {
        n: list(by_condition[n].values()) for n in [*systems, *_CONTROLS] if n in by_condition
    }

    with replacing(output / "mushra.png") as file:
        ratings_figure(scores).savefig(file, format="png", dpi=110)
    results = {
        "format_version": FORMAT_VERSION,
        "screened": screen,
        "listeners": len({listener for listener, _, _ in kept}),
        "trials": len({trial for _, trial, _ in kept}),
        "excluded": [
            {"listener": name, "reason": reason} for name, reason in sorted(excluded.items())
        ],
        "conditions": [
            {"name": name, "n": len(values)}
            | dict(
                zip(
                    ("q1", "median", "q3"),
                    np.percentile(values, [25, 50, 75]).tolist(),
                    strict=True,
                )
            )
            for name, values in scores.items()
        ],
        "pairs": _paired_tests({name: by_condition[name] for name in systems}),
    }
    return write_json(output / "mushra.json", results)


def screen_listeners(ratings: Ratings) -> dict[str, str]:
    """The listeners to leave out, with the reason."""
    if not any(condition == REFERENCE for _, _, condition in ratings):
        raise UserError("screening needs a stimulus called 'reference'. Use --no_screening.")
    anchor_is_high = defaultdict(list)
    for (_, trial, condition), score in ratings.items():
        if condition == MID_ANCHOR:
            anchor_is_high[trial].append(score > _THRESHOLD)
    # Where many hear no fault in the anchor, the recording has little treble: nobody is to blame.
    excused = {trial for trial, high in anchor_is_high.items() if np.mean(high) > _MOST_FOOLED}

    missed = defaultdict(list)
    for (listener, trial, condition), score in ratings.items():
        if condition == REFERENCE:
            missed[listener, "the hidden reference below"].append(score < _THRESHOLD)
        elif condition == MID_ANCHOR:
            missed[listener, "the 7 kHz anchor above"].append(
                score > _THRESHOLD and trial not in excused
            )
    return {
        listener: f"rated {what} {_THRESHOLD} in {sum(misses)} of {len(misses)} trials"
        for (listener, what), misses in sorted(missed.items())
        if np.mean(misses) > _MOST_MISSED
    }


def _paired_tests(by_system: dict[str, dict[tuple[str, str], float]]) -> list[dict[str, Any]]:
    """Wilcoxon's test for systems that met on a page, with Holm's correction.

    One listener's ratings are not independent, so each gives one mean difference.
    """
    pairs: list[dict[str, Any]] = []
    for (baseline, theirs), (system, own) in combinations(by_system.items(), 2):
        by_listener = defaultdict(list)
        for key in sorted(own.keys() & theirs.keys()):
            by_listener[key[0]].append(own[key] - theirs[key])
        if differences := [float(np.mean(values)) for values in by_listener.values()]:
            pairs.append(
                {
                    "system": system,
                    "baseline": baseline,
                    "listeners": len(differences),
                    "median_difference": float(np.median(differences)),
                    "p": float(wilcoxon(differences).pvalue) if any(differences) else 1.0,
                }
            )
    corrected = 0.0
    for rank, pair in enumerate(sorted(pairs, key=lambda pair: pair["p"])):
        pair["p_holm"] = corrected = min(1.0, max(corrected, pair["p"] * (len(pairs) - rank)))
    return pairs
