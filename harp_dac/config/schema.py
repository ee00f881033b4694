"""The table of all keys: ours, and the arguments of DAC's losses and audiotools' transforms."""

import dataclasses
import functools
import inspect
import typing
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

from harp_dac.config import sections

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

# Where the libraries' signatures say too little.
_TYPES = {"mel_fmax": list[float | None], "sources": list[str], "weights": list[float]}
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
    owner: type
    argument: str
    type: Any
    default: Any
    scopes: tuple[str, ...] = ()
    help: str = ""
    limits: Mapping[str, float] = field(default_factory=dict)

    @property
    def name(self) -> str:
        is_bare = self.owner is sections.Run
        return self.argument if is_bare else f"{self.owner.__name__}.{self.argument}"


@functools.cache
def transform_classes() -> dict[str, type]:
    from audiotools.data import transforms  # late, here and below, so that --help is quick

    return {
        name: value
        for name, value in vars(transforms).items()
        if inspect.isclass(value)
        and issubclass(value, transforms.BaseTransform)
        and not issubclass(value, transforms.Compose)
        and value not in (transforms.BaseTransform, transforms.SpectralTransform)
    }


@functools.cache
def all_keys() -> dict[str, Key]:
    """Every key by its name, and again by each scoped name such as `val/AudioDataset.duration`."""
    from dac.nn.loss import L1Loss, MelSpectrogramLoss, MultiScaleSTFTLoss

    owners = [*OWN_SECTIONS, MelSpectrogramLoss, MultiScaleSTFTLoss, L1Loss]
    keys = [key for owner in [*owners, *transform_classes().values()] for key in keys_of(owner)]
    table = {key.name: key for key in keys}
    table |= {f"{scope}/{key.name}": key for key in keys for scope in key.scopes}
    for name in sections.LOSS_NAMES:
        table[f"lambdas.{name}"] = Key(
            sections.Run, f"lambdas.{name}", float, 0.0, limits={"min": 0}
        )
    return table


@functools.cache
def keys_of(owner: type) -> list[Key]:
    if owner in OWN_SECTIONS:
        return list(_own_keys(owner, OWN_SECTIONS[owner]))
    return list(_library_keys(owner, DATA_SCOPES if owner.__name__ in transform_classes() else ()))


def _own_keys(owner: type, scopes: tuple[str, ...]) -> Iterator[Key]:
    defaults = owner()
    for entry in dataclasses.fields(owner):
        limits = dict(entry.metadata)
        help = limits.pop("help")
        yield Key(
            owner, entry.name, entry.type, getattr(defaults, entry.name), scopes, help, limits
        )


def _library_keys(owner: type, scopes: tuple[str, ...]) -> Iterator[Key]:
    for name, parameter in inspect.signature(owner).parameters.items():
        default = parameter.default
        if default is parameter.empty or callable(default):
            continue
        kind: Any = _TYPES.get(name, parameter.annotation)
        if kind is tuple:  # a distribution, such as [uniform, -12, 0]
            kind, default = list[Any], list(default)
        elif typing.get_origin(kind) is list:
            kind = list[typing.get_args(kind)[0]]  # type: ignore[misc]
        if default is None or name == "loudness_cutoff":
            kind = kind | None
        yield Key(owner, name, kind, default, scopes, limits=_LIMITS.get(name, {}))
