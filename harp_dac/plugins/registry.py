"""The doors through which parts enter the trainer: a user's, and our own."""

import inspect
import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from importlib import import_module
from typing import Any, TypeVar

from harp_dac.support.errors import UserError, mark_as_users, suggestion

Builder = TypeVar("Builder", bound=Callable)

# Imported on the first look into a registry. Losses are computed in this order.
_BUILT_IN = [
    "harp_dac.coding.weights",
    "harp_dac.data.lists",
    "harp_dac.data.transforms",
    "harp_dac.training.losses",
    "harp_dac.training.adversary",
    "harp_dac.variants.harp",
    "harp_dac.variants.leakage",
    "harp_dac.variants.shelf",
    "harp_dac.variants.bscodec",
    "harp_dac.variants.si_sdr",
]
_STACK = ("harp_dac", "dac", "audiotools")


@dataclass(frozen=True)
class Part:
    names: tuple[str, ...]
    builder: Callable  # a class, or a function that returns the part
    always: bool = False  # built, and logged, even if the config does not name it

    @property
    def is_built_in(self) -> bool:
        return self.builder.__module__.partition(".")[0] in _STACK

    def build(self, arguments: Mapping[str, Any], context: Mapping[str, Any]) -> Any:
        return self.builder(**{name: context[name] for name in _needed(self.builder)}, **arguments)


class Registry(Mapping[str, Part]):
    """Parts by name, ours first.

    A builder's arguments with defaults are config keys. Those without are filled from the
    run, and must be among `context`.
    """

    def __init__(self, kind: str, context: str, pattern: str = r"\w[\w./-]*"):
        self.kind, self.context, self._pattern = kind, context.split(), pattern
        self._parts: dict[str, Part] = {}

    def register(self, *names: str, always: bool = False) -> Callable[[Builder], Builder]:
        """A decorator for a class or function."""
        if not names or not all(isinstance(name, str) for name in names):
            raise UserError(f'give the {self.kind} a name: @register_{self.kind}("mine")')

        def add(builder: Builder) -> Builder:
            part = Part(names, builder, always)
            if not part.is_built_in:
                self._check(part)
                mark_as_users(builder.__module__)
            self._parts |= dict.fromkeys(names, part)
            return builder

        return add

    def find(self, name: str, key: str) -> Part:
        """The part that the config's `key` asks for."""
        if name not in self:
            hint = suggestion(name, self) or f" Known: {', '.join(self) or 'none'}."
            raise UserError(
                f"{key}: unknown {self.kind} {name}.{hint} Your own code is loaded by imports."
            )
        return self[name]

    def __getitem__(self, name: str) -> Part:
        return self._all()[name]

    def __iter__(self) -> Iterator[str]:
        # Not the order of import, which differs from program to program.
        def place(name: str) -> tuple[int, str]:
            module = self._parts[name].builder.__module__
            return (_BUILT_IN.index(module), "") if module in _BUILT_IN else (len(_BUILT_IN), name)

        return iter(sorted(self._all(), key=place))

    def __len__(self) -> int:
        return len(self._all())

    def _all(self) -> dict[str, Part]:
        for module in _BUILT_IN:
            import_module(module)
        return self._parts

    def _check(self, part: Part) -> None:
        title = f"register_{self.kind}: {part.builder.__name__}"
        for name in part.names:
            if not re.fullmatch(self._pattern, name):
                raise UserError(f"{title}: the name {name!r} must match {self._pattern}")
            # The same class may come again, from a notebook's cell or a reloaded file.
            held = self.get(name)
            if held and (held.is_built_in or held.builder.__name__ != part.builder.__name__):
                raise UserError(f"{title}: the name {name} is taken by {held.builder.__name__}")
        for argument in _needed(part.builder):
            if argument not in self.context:
                raise UserError(
                    f"{title}: give the argument {argument} a default, which makes it a key. "
                    f"Only {', '.join(self.context)} can be filled from the run."
                )


def _needed(builder: Callable) -> list[str]:
    return [
        name
        for name, parameter in inspect.signature(builder).parameters.items()
        if parameter.default is parameter.empty
        and parameter.kind not in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD)
    ]


_MODEL = "config sample_rate latent_dim groups"
LOSSES = Registry("loss", f"{_MODEL} judges")
DISCRIMINATORS = Registry("discriminator", _MODEL)
TARGETS = Registry("target", _MODEL)
CALLBACKS = Registry("callback", _MODEL)
TRANSFORMS = Registry("transform", "config sample_rate")
SOURCES = Registry("source", "location finder", r"\w[\w./-]+")
ARCHITECTURES = Registry("architecture", "sizes", r"[a-z][a-z0-9_-]*")  # it names a folder
REGISTRIES = (LOSSES, DISCRIMINATORS, TARGETS, CALLBACKS, TRANSFORMS, SOURCES, ARCHITECTURES)

register_loss = LOSSES.register
register_discriminator = DISCRIMINATORS.register
register_target = TARGETS.register
register_callback = CALLBACKS.register
register_transform = TRANSFORMS.register
register_source = SOURCES.register
register_architecture = ARCHITECTURES.register


def users_parts() -> list[tuple[Registry, str, Part]]:
    return [(r, name, part) for r in REGISTRIES for name, part in r.items() if not part.is_built_in]
