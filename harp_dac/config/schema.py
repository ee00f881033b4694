"""The table of all config keys.

Every key is an argument of a class or function, which is called its *owner*. The owners are our
sections, DAC's losses, the registered parts, and the functions that a user has bound with argbind.
A *scope* lets one key have several values: `val/AudioDataset.duration` applies in the scope `val`.
"""

import dataclasses
import functools
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from harp_dac.config import sections
from harp_dac.config.signatures import Annotation, Owner, arguments_of, choices_of
from harp_dac.config.values import Limits
from harp_dac.plugins import registry
from harp_dac.support.errors import UserError

OPTIMIZER_SCOPES = ("generator", "discriminator")
DATA_SCOPES = ("train", "val", "test")

OWN_SECTIONS: dict[type, tuple[str, ...]] = {
    sections.RunSettings: (),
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
"""Our sections in the order of `--help`, each with the scopes that its keys accept."""

_PATH_ARGUMENTS = (
    *("imports", "data", "save_path", "init_from"),
    *("folders", "sources", "relative_path", "teacher"),
)

# The signatures of DAC and audiotools give incomplete types and no limits. These tables supply
# them, by the argument's name.
_LIBRARY_TYPES: dict[str, Annotation] = {
    "mel_fmax": list[float | None],
    "sources": list[str] | None,
    "weights": list[float] | None,
    "loudness_cutoff": float | None,
}
_LIBRARY_LIMITS: dict[str, dict[str, float]] = {
    "prob": {"min": 0, "max": 1},
    "window_lengths": {"min": 4},
    "n_mels": {"min": 1},
    "clamp_eps": {"above": 0},
    "mag_weight": {"min": 0},
    "log_weight": {"min": 0},
}


@dataclass(frozen=True)
class Key:
    """The description of one config key.

    Attributes:
        owner: The class or function that takes the key as an argument.
        argument: The name of that argument.
        type: The annotation that a value is converted to.
        default: The value if no file or flag sets one.
        scopes: The scopes in which the key may be set separately.
        help: What the key means.
        limits: The bounds on its numbers.
    """

    owner: Owner
    argument: str
    type: Annotation
    default: object
    scopes: tuple[str, ...] = ()
    help: str = ""
    limits: Limits = field(default_factory=dict)

    @property
    def name(self) -> str:
        """The name without a scope, such as `AdamW.lr`."""
        prefix = prefix_of(self.owner)
        return f"{prefix}.{self.argument}" if prefix else self.argument


def may_be_a_path(name: str, text: str) -> bool:
    """Return whether `text`, as the value of the key `name` or a part of it, may name a file."""
    key = all_keys().get(name)
    if name.rpartition(".")[2] in _PATH_ARGUMENTS or (key and Path in choices_of(key.type)):
        return bool(text)
    is_ours = key is not None and key.owner in OWN_SECTIONS
    return not is_ours and re.search(r"[/\\]|\.[A-Za-z]", text) is not None


def prefix_of(owner: Owner) -> str | None:
    """Return what stands before the dot in the keys of `owner`, or None if they have no prefix."""
    if owner is sections.RunSettings:
        return None
    if _is_user_code(owner):
        bindings = _user_bindings()
        if owner in bindings:
            return bindings[owner].prefix
    return owner.__name__


def users_owners() -> list[Owner]:
    """Return the user's classes and functions whose arguments are config keys.

    The builders of registered parts come first, and then the functions bound with argbind.
    """
    builders = [part.builder for _, _, part in registry.users_parts()]
    taken_prefixes = {builder.__name__ for builder in builders}
    bound_functions = [
        function
        for function, binding in _user_bindings().items()
        if binding.prefix not in taken_prefixes
    ]
    return [*dict.fromkeys(builders), *bound_functions]


def all_keys() -> dict[str, Key]:
    """Return every key by its name, and again by each scoped name such as `generator/AdamW.lr`.

    Raises:
        UserError: If two registered parts have a key of the same name.
    """
    # This imports torch, which `--help` does without.
    from dac.nn.loss import L1Loss, MelSpectrogramLoss, MultiScaleSTFTLoss

    builders = [part.builder for kind in registry.REGISTRIES for part in kind.values()]
    owners = [*OWN_SECTIONS, MelSpectrogramLoss, MultiScaleSTFTLoss, L1Loss, *builders]
    return _key_table((*owners, *users_owners()), tuple(registry.LOSSES))


@functools.lru_cache(1)
def _key_table(owners: tuple[Owner, ...], losses: tuple[str, ...]) -> dict[str, Key]:
    """Return the table of `all_keys`. The cache is by arguments, so a new part renews it."""
    table: dict[str, Key] = {}
    for owner in owners:
        for key in keys_of(owner):
            existing = table.setdefault(key.name, key)
            # A function may be bound to a key that exists, as scripts written for DAC do.
            if existing.owner is not owner and owner not in _user_bindings():
                raise UserError(f"two parts have the key {key.name}: rename {owner.__name__}")
    for name, key in list(table.items()):
        for scope in key.scopes:
            table[f"{scope}/{name}"] = key
    for loss in losses:
        name = f"lambdas.{loss}"
        table[name] = Key(sections.RunSettings, name, float, 0.0, limits={"min": 0})
    return table


@functools.cache
def keys_of(owner: Owner) -> list[Key]:
    """Return the config keys that the class or function `owner` defines.

    They are its fields if it is one of `OWN_SECTIONS`, and else its arguments that have defaults.
    """
    if isinstance(owner, type) and owner in OWN_SECTIONS:
        return list(_section_keys(owner))
    return list(_signature_keys(owner))


def _section_keys(section: type) -> Iterator[Key]:
    defaults = section()
    for entry in dataclasses.fields(defaults):
        limits = dict(entry.metadata)
        help = limits.pop("help")
        default = getattr(defaults, entry.name)
        yield Key(section, entry.name, entry.type, default, OWN_SECTIONS[section], help, limits)


def _signature_keys(owner: Owner) -> Iterator[Key]:
    scopes: tuple[str, ...] = ()
    bindings = _user_bindings()
    if _is_registered(owner, registry.TRANSFORMS) or _is_registered(owner, registry.SOURCES):
        scopes = DATA_SCOPES
    elif owner in bindings:
        scopes = bindings[owner].scopes

    # An architecture gets the arguments that it shares with DAC from the `DAC.*` keys.
    set_elsewhere = set()
    if _is_registered(owner, registry.ARCHITECTURES):
        set_elsewhere = {entry.name for entry in dataclasses.fields(sections.DAC)}

    for name, kind, default, help, limits in arguments_of(owner):
        # A user's transform passes `prob` on to audiotools, so it has audiotools' limits.
        if not _is_user_code(owner) or name == "prob":
            kind = _LIBRARY_TYPES.get(name, kind)
            limits = _LIBRARY_LIMITS.get(name, limits)
        if name not in set_elsewhere:
            yield Key(owner, name, kind, default, scopes, help, limits)


def _is_registered(owner: Owner, parts: registry.Registry) -> bool:
    return any(part.builder is owner for part in parts.values())


def _is_user_code(owner: Owner) -> bool:
    return not registry.Part((), owner).is_built_in


class _Binding(NamedTuple):
    """The prefix and the scopes with which `argbind.bind` bound a function."""

    prefix: str | None
    scopes: tuple[str, ...]


def _user_bindings() -> dict[Owner, _Binding]:
    """Return the user's functions for which `argbind.parse_args` would create flags."""
    from argbind.argbind import PARSE_FUNCS

    bindings = {}
    for prefix, (function, scopes, without_prefix, _, groups) in PARSE_FUNCS.items():
        if "default" in groups and _is_user_code(function):
            bindings[function] = _Binding(None if without_prefix else prefix, tuple(scopes))
    return bindings
