"""Runs that differ only in their seed, and so count as one system."""

from collections.abc import Iterator, Sequence
from typing import Any

from harp_dac.coding.weights import find_weights
from harp_dac.config.files import parse_yaml
from harp_dac.evaluation.base import System
from harp_dac.evaluation.systems import Checkpoint
from harp_dac.support.errors import UserError

_MAY_DIFFER = {"seed", "AudioLoader.shuffle_state", "save_path", "init_from", "resume_if_present"}
_MAY_DIFFER |= {"device", "nproc", "num_workers"}


def pools_of(systems: Sequence[System]) -> dict[str, list[System]]:
    """A system without a pool is a pool of one."""
    pools: dict[str, list[System]] = {}
    for system in systems:
        pools.setdefault(system.pool or system.name, []).append(system)
    for name, members in pools.items():
        if any(member.tiers() != members[0].tiers() for member in members):
            raise UserError(f"{name}: systems of one name are pooled, but their tiers differ")
        digests = [member.digest for member in members if isinstance(member, Checkpoint)]
        if len(set(digests)) < len(digests):
            raise UserError(f"{name}: the same weights are given twice, as if they were two seeds")
    return pools


def unlike_seeds(pools: dict[str, list[System]]) -> Iterator[tuple[str, str]]:
    """Each pool whose checkpoints differ in more than their seeds, and how."""
    for name, members in pools.items():
        facts = [_facts(m) for m in members if isinstance(m, Checkpoint) and len(members) > 1]
        keys = {
            key
            for own in facts
            for key in own
            if any(f.get(key, own[key]) != own[key] for f in facts)
        }
        if differing := sorted(keys - _MAY_DIFFER):
            yield name, f"pooled as seeds, but they also differ in {', '.join(differing)}"


def _facts(system: Checkpoint) -> dict[str, Any]:
    config = find_weights(system.source).absolute().parents[1] / "config.yml"
    keys = parse_yaml(config.read_text("utf-8"), str(config)) if config.is_file() else {}
    return {"step": system.notes.get("step")} | (keys if isinstance(keys, dict) else {})
