"""The table of all keys: ours, those of registered parts, and those of argbind's functions."""

import dataclasses
import functools
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

from harp_dac.config import sections
from harp_dac.config.signatures import arguments_of
from harp_dac.plugins import registry
from harp_dac.support.errors import UserError

OPTIMIZER_SCOPES = ("generator", "discriminator")
DATA_SCOPES = ("train", "val", "test")

OWN_SECTIONS: dict[type, tuple[str, ...]] = {
    sections.Run: (),
    sections.DAC: (),
    sections.Discriminator: (),
    sections.StageGroups: (),
    sections.GroupQuantizer: (),
    sections.HarpLoss: (),
    sections.AdamW: OPTIMIZER_SCOPES,
    sections.ExponentialLR: OPTIMIZER_SCOPES,
    sections.build_dataset: DATA_SCOPES,
    sections.AudioDataset: DATA_SCOPES,
    sections.AudioLoader: DATA_SCOPES,
    sections.build_transform: DATA_SCOPES,
}

# Where the signatures of DAC and audiotools say too little.
_TYPES = {
    "mel_fmax": list[float | None],
    "sources": list[str] | None,
    "weights": list[float] | None,
    "loudness_cutoff": float | None,
}
_LIMITS: dict[str, dict[str, float]] = {
    "prob": {"min": 0, "max": 1},
    "window_lengths": {"min": 4},
    "n_mels": {"min": 1},
    "clamp_eps": {"above": 0},
    "mag_weight": {"min": 0},
    "log_weight": {"min": 0},
}


@dataclass(frozen=True)
class Key:
    owner: Callable
    argument: str
    type: Any
    default: Any
    scopes: tuple[str, ...] = ()
    help: str = ""
    limits: Mapping[str, float] = field(default_factory=dict)

    @property
    def name(self) -> str:
        prefix = prefix_of(self.owner)
        return f"{prefix}.{self.argument}" if prefix else self.argument


def transform_classes() -> dict[str, Any]:
    return {name: part.builder for name, part in registry.TRANSFORMS.items()}


def prefix_of(owner: Callable) -> str | None:
    if owner is sections.Run:
        return None
    return _bound().get(owner, (owner.__name__,))[0] if _is_users(owner) else owner.__name__


def users_owners() -> list[Callable]:
    """Their registered parts, and the functions that they have bound with argbind."""
    parts = [part.builder for _, _, part in registry.users_parts()]
    prefixes = {part.__name__ for part in parts}
    bound = [function for function, (prefix, _) in _bound().items() if prefix not in prefixes]
    return [*dict.fromkeys(parts), *bound]


def all_keys() -> dict[str, Key]:
    """Every key by its name, and again by each scoped name such as `val/AudioDataset.duration`."""
    from dac.nn.loss import L1Loss, MelSpectrogramLoss, MultiScaleSTFTLoss  # late, for --help

    parts = [part.builder for kind in registry.REGISTRIES for part in kind.values()]
    owners = [*OWN_SECTIONS, MelSpectrogramLoss, MultiScaleSTFTLoss, L1Loss, *parts]
    return _table((*owners, *users_owners()), tuple(registry.LOSSES))


@functools.lru_cache(1)
def _table(owners: tuple[Callable, ...], losses: tuple[str, ...]) -> dict[str, Key]:
    table: dict[str, Key] = {}
    for key in (key for owner in owners for key in keys_of(owner)):
        held = table.setdefault(key.name, key)
        # A function may be bound to a key that exists, as scripts written for DAC do.
        if held.owner is not key.owner and key.owner not in _bound():
            raise UserError(f"two parts have the key {key.name}: rename {key.owner.__name__}")
    table |= {f"{scope}/{name}": key for name, key in table.items() for scope in key.scopes}
    for name in losses:
        table[f"lambdas.{name}"] = Key(
            sections.Run, f"lambdas.{name}", float, 0.0, limits={"min": 0}
        )
    return table


@functools.cache
def keys_of(owner: Callable) -> list[Key]:
    return list(_own_keys(owner) if owner in OWN_SECTIONS else _signature_keys(owner))


def _own_keys(owner: Any) -> Iterator[Key]:
    defaults, scopes = owner(), OWN_SECTIONS[owner]
    for entry in dataclasses.fields(owner):
        limits = dict(entry.metadata)
        help = limits.pop("help")
        yield Key(
            owner, entry.name, entry.type, getattr(defaults, entry.name), scopes, help, limits
        )


def _signature_keys(owner: Callable) -> Iterator[Key]:
    def is_among(*kinds: registry.Registry) -> bool:
        return any(part.builder is owner for kind in kinds for part in kind.values())

    scopes = _bound().get(owner, (None, ()))[1]
    if is_among(registry.TRANSFORMS, registry.SOURCES):
        scopes = DATA_SCOPES
    given = vars(sections.DAC()) if is_among(registry.ARCHITECTURES) else {}
    for name, kind, default, help, limits in arguments_of(owner):
        if not _is_users(owner) or name == "prob":
            kind, limits = _TYPES.get(name, kind), _LIMITS.get(name, limits)
        if name not in given:
            yield Key(owner, name, kind, default, scopes, help, limits)


def _is_users(owner: Callable) -> bool:
    return not registry.Part((), owner).is_built_in


def _bound() -> dict[Callable, tuple[str | None, tuple[str, ...]]]:
    """The prefix and scopes of each function that `argbind.parse_args` would give flags."""
    from argbind.argbind import PARSE_FUNCS

    return {
        function: (None if is_bare else prefix, tuple(scopes))
        for prefix, (function, scopes, is_bare, _, groups) in PARSE_FUNCS.items()
        if "default" in groups and _is_users(function)
    }
