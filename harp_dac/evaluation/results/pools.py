"""Pools: sets of runs that differ only in their random seed, and so count as one system."""

from collections.abc import Sequence

from harp_dac.evaluation.systems.base import System
from harp_dac.evaluation.systems.runs import TRAINING_FILES
from harp_dac.report.schema import UNKNOWN
from harp_dac.support.errors import UserError


def pools_of(systems: Sequence[System]) -> dict[str, list[System]]:
    """Return the members of each pool of `systems`, by name. A lone system is a pool of one.

    Raises:
        UserError: if a pool's members differ in more than their seed, or have the same weights.
    """
    pools: dict[str, list[System]] = {}
    for system in systems:
        pools.setdefault(system.pool or system.name, []).append(system)
    for name, members in pools.items():
        if len(members) == 1:
            continue
        if keys := _differing_keys([member.training_settings() for member in members]):
            values = differing_settings(members).values()
            found = (f"{key} ({' | '.join(dict.fromkeys(v[key] for v in values))})" for key in keys)
            raise UserError(
                f"{name}: runs of one name are pooled as seeds, but these differ in "
                f"{', '.join(found)}. Give them different names."
            )
        if any(member.tiers() != members[0].tiers() for member in members):
            raise UserError(f"{name}: systems of one name are pooled, but their tiers differ")
        digests = [member.weights_digest() for member in members]
        if any(digest is not None and digests.count(digest) > 1 for digest in digests):
            raise UserError(f"{name}: the same weights are given twice, as if they were two seeds")
    return pools


def differing_settings(systems: Sequence[System]) -> dict[str, dict[str, str]]:
    """Return each model's value of the keys in which models differ, or that changed at a resume."""
    models = {system.name: own for system in systems if (own := system.training_settings())}
    keys = _differing_keys(list(models.values()))
    for system in systems:
        run = system.saved_run()
        keys += run.changed_keys() if run else []

    def describe(name: str, key: str) -> str:
        value = _value(models[name], key)
        # Seeds may begin with different weights, and then all show the first seed's.
        return str(next(own for other in models.values() if (own := _value(other, key)) == value))

    return {name: {key: describe(name, key) for key in keys} for name in models}


def _value(settings: dict[str, object], key: str) -> object:
    """A run that lacks a loss has a weight of 0 for it."""
    return settings.get(key, "0" if key.startswith("lambdas.") and _is_run(settings) else UNKNOWN)


def _differing_keys(models: Sequence[dict[str, object]]) -> list[str]:
    """A key that some models lack is no difference, as an earlier release may not have had it."""
    keys = []
    for key in dict.fromkeys(key for settings in models for key in settings):
        first, *others = [own for settings in models if (own := _value(settings, key)) != UNKNOWN]
        if any(other != first for other in others):
            keys.append(key)
    # Where the runs record their files, the path that led to them does not matter.
    if all(TRAINING_FILES in settings for settings in models if "data" in settings):
        keys = [key for key in keys if key != "data"]
    # A model's shape follows from its config, if it has one.
    if all(map(_is_run, models)):
        keys = [key for key in keys if not key.startswith("model.")]
    return keys


def _is_run(settings: dict[str, object]) -> bool:
    return any(key.startswith("lambdas.") for key in settings)
