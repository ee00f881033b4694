"""The registries of the parts that a config can name: losses, discriminators and so on.

A user's parts and our own are registered in the same way. What is registered is a *builder*: a
class, or a function that returns the part. Each of its arguments that has a default becomes the
config key `BuilderName.argument`. The trainer fills the others by their names.
`harp_dac.protocols` has the contract of each kind of part.
"""

import inspect
import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from importlib import import_module
from typing import Generic, TypeAlias, TypeVar

from harp_dac.families.protocols import Codec, ResidualCodec
from harp_dac.protocols import (
    Callback,
    Discriminator,
    IncrementLoss,
    Loss,
    Source,
    Target,
    Transform,
)
from harp_dac.support.errors import UserError, mark_as_users, suggestion

# Our own lists of files give each path with its labels.
_AnySource: TypeAlias = Source | Iterator[tuple[str, Mapping[str, object]]]
_Built = TypeVar("_Built", covariant=True)
Builder = TypeVar("Builder", bound=Callable[..., object])
_LossBuilder = TypeVar("_LossBuilder", bound=Callable[..., Loss | IncrementLoss | None])
_DiscriminatorBuilder = TypeVar("_DiscriminatorBuilder", bound=Callable[..., Discriminator | None])
_TargetBuilder = TypeVar("_TargetBuilder", bound=Callable[..., Target | None])
_CallbackBuilder = TypeVar("_CallbackBuilder", bound=Callable[..., Callback | None])
_TransformBuilder = TypeVar("_TransformBuilder", bound=Callable[..., Transform])
_SourceBuilder = TypeVar("_SourceBuilder", bound=Callable[..., _AnySource])
_CodecBuilder = TypeVar("_CodecBuilder", bound=Callable[..., Codec | ResidualCodec])

_BUILT_IN_PACKAGES = ("harp_dac", "dac", "audiotools")


@dataclass(frozen=True)
class Part(Generic[_Built]):
    """An entry of a registry, which says how to build one loss, discriminator or other part.

    `builder` is the class, or the function that returns the part. A loss with `always` is built and
    logged even if the config does not name it.
    """

    names: tuple[str, ...]
    builder: Callable[..., _Built]
    always: bool = False

    @property
    def is_built_in(self) -> bool:
        """Whether the builder belongs to harp-dac, DAC or audiotools, and not to a user."""
        return self.builder.__module__.partition(".")[0] in _BUILT_IN_PACKAGES

    def build(self, arguments: Mapping[str, object], context: Mapping[str, object]) -> _Built:
        """Call the builder, and return the part.

        Args:
            arguments: The values of the builder's config keys.
            context: Values by name, such as `sample_rate`, for its arguments without a default.
        """
        filled = {name: context[name] for name in _required_arguments(self.builder)}
        return self.builder(**filled, **arguments)


class Registry(Mapping[str, Part[_Built]]):
    """The parts of one kind, by name. Our own come first, and then users' in alphabetical order.

    Args:
        kind: The word for such a part in messages, such as "loss".
        context: The names, separated by spaces, of the arguments that the trainer can fill.
        pattern: A regular expression that the name of a user's part must match.

    Attributes:
        built_in: The modules that register our own parts of this kind, in the parts' order. They
            are imported when the registry is first read.
    """

    def __init__(self, kind: str, context: str, pattern: str = r"\w[\w./-]*"):
        self.kind = kind
        self.context = context.split()
        self.built_in: list[str] = []
        self._pattern = pattern
        self._parts: dict[str, Part] = {}

    def register(self, *names: str, always: bool = False) -> Callable[[Builder], Builder]:
        """Return a decorator that registers a builder under `names`; see `Part` for `always`.

        Raises:
            UserError: If a name is missing, malformed or taken, or if the builder has an argument
                that has no default and that the trainer cannot fill.
        """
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

    def find(self, name: str, key: str) -> Part[_Built]:
        """Return the part `name`, which the config key `key` asks for.

        Raises:
            UserError: If there is no such part.
        """
        if name not in self:
            hint = suggestion(name, self) or f" Known: {', '.join(self) or 'none'}."
            raise UserError(
                f"{key}: unknown {self.kind} {name}.{hint} Your own code is loaded by imports."
            )
        return self[name]

    def __getitem__(self, name: str) -> Part[_Built]:
        return self._all()[name]

    def __iter__(self) -> Iterator[str]:
        # The order of registration would differ from program to program.
        def place(name: str) -> tuple[int, str]:
            module = self._parts[name].builder.__module__
            if module in self.built_in:
                return self.built_in.index(module), ""
            return len(self.built_in), name

        return iter(sorted(self._all(), key=place))

    def __len__(self) -> int:
        return len(self._all())

    def _all(self) -> dict[str, Part[_Built]]:
        for module in self.built_in:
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
        for argument in _required_arguments(part.builder):
            if argument not in self.context:
                raise UserError(
                    f"{title}: give the argument {argument} a default, which makes it a key. "
                    f"Only {', '.join(self.context)} can be filled from the run."
                )


def _required_arguments(builder: Callable[..., object]) -> list[str]:
    return [
        name
        for name, parameter in inspect.signature(builder).parameters.items()
        if parameter.default is parameter.empty
        and parameter.kind not in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD)
    ]


_MODEL_CONTEXT = "config sample_rate latent_dim groups"
LOSSES: Registry[Loss | IncrementLoss | None] = Registry("loss", f"{_MODEL_CONTEXT} discriminators")
DISCRIMINATORS: Registry[Discriminator | None] = Registry("discriminator", _MODEL_CONTEXT)
TARGETS: Registry[Target | None] = Registry("target", _MODEL_CONTEXT)
CALLBACKS: Registry[Callback | None] = Registry("callback", _MODEL_CONTEXT)
TRANSFORMS: Registry[Transform] = Registry("transform", "config sample_rate")
SOURCES: Registry[_AnySource] = Registry("source", "location", r"\w[\w./-]+")
# An architecture's name is also that of a folder in a checkpoint.
ARCHITECTURES: Registry[Codec | ResidualCodec] = Registry(
    "architecture", "sizes", r"[a-z][a-z0-9_-]*"
)
REGISTRIES: tuple[Registry[object], ...] = (
    LOSSES,
    DISCRIMINATORS,
    TARGETS,
    CALLBACKS,
    TRANSFORMS,
    SOURCES,
    ARCHITECTURES,
)


def register_loss(*names: str, always: bool = False) -> Callable[[_LossBuilder], _LossBuilder]:
    """Return a decorator that registers a `protocols.Loss` or a `protocols.IncrementLoss`.

    Decorate a class, or a function that returns the loss. Its arguments that have a default become
    config keys. The trainer fills those named `config`, `sample_rate`, `latent_dim` and `groups`,
    if they have none.

    Args:
        *names: The loss's name, which `lambdas.NAME: WEIGHT` turns on. A loss with several names
            returns a dict with a value for each.
        always: Whether to build and log the loss even if the config does not name it.
    """
    return LOSSES.register(*names, always=always)


def register_discriminator(
    *names: str, always: bool = False
) -> Callable[[_DiscriminatorBuilder], _DiscriminatorBuilder]:
    """Return a decorator that registers a `protocols.Discriminator`.

    Decorate a class, or a function that returns the discriminator. Its arguments that have a
    default become config keys. The trainer fills those named `config`, `sample_rate`, `latent_dim`
    and `groups`, if they have none.

    Args:
        *names: The names by which the config's list `discriminators` can choose it.
        always: This is ignored. It has an effect only in `register_loss`.
    """
    return DISCRIMINATORS.register(*names, always=always)


def register_target(
    *names: str, always: bool = False
) -> Callable[[_TargetBuilder], _TargetBuilder]:
    """Return a decorator that registers a `protocols.Target`, which changes `Batch.real`.

    Decorate a class, or a function that returns the target. Its arguments that have a default
    become config keys. The trainer fills those named `config`, `sample_rate`, `latent_dim` and
    `groups`, if they have none.

    Args:
        *names: The names by which the config's list `targets` can choose it.
        always: This is ignored. It has an effect only in `register_loss`.
    """
    return TARGETS.register(*names, always=always)


def register_callback(
    *names: str, always: bool = False
) -> Callable[[_CallbackBuilder], _CallbackBuilder]:
    """Return a decorator that registers a `protocols.Callback`.

    Decorate a class, or a function that returns the callback. Its arguments that have a default
    become config keys. The trainer fills those named `config`, `sample_rate`, `latent_dim` and
    `groups`, if they have none.

    Args:
        *names: The names by which the config's list `callbacks` can choose it.
        always: This is ignored. It has an effect only in `register_loss`.
    """
    return CALLBACKS.register(*names, always=always)


def register_transform(
    *names: str, always: bool = False
) -> Callable[[_TransformBuilder], _TransformBuilder]:
    """Return a decorator that registers a `protocols.Transform`, which augments the audio.

    Decorate a class, or a function that returns the transform. Its arguments that have a default
    become config keys. The trainer fills those named `config` and `sample_rate`, if they have none.

    Args:
        *names: The names by which the config's lists `build_transform.*` can choose it.
        always: This is ignored. It has an effect only in `register_loss`.
    """
    return TRANSFORMS.register(*names, always=always)


def register_source(
    *names: str, always: bool = False
) -> Callable[[_SourceBuilder], _SourceBuilder]:
    """Return a decorator that registers a `protocols.Source` of audio.

    Decorate a class, or a function that returns the source. Its arguments that have a default
    become config keys. One named `location`, without a default, gets the text after the colon in
    `NAME:LOCATION`.

    Args:
        *names: The source's names. `NAME:LOCATION` can then replace a folder of training audio.
        always: This is ignored. It has an effect only in `register_loss`.
    """
    return SOURCES.register(*names, always=always)


def register_architecture(
    *names: str, always: bool = False
) -> Callable[[_CodecBuilder], _CodecBuilder]:
    """Return a decorator that registers a `protocols.Codec` or a `protocols.ResidualCodec`.

    Decorate a class, or a function that returns the model. Its arguments that have a default become
    config keys, and its `**kwargs`, if any, get the `DAC.*` keys. One named `sizes`, without a
    default, gets the number of stages in each group.

    Args:
        *names: The names, in lower case, by which the config key `architecture` can choose it.
        always: This is ignored. It has an effect only in `register_loss`.
    """
    return ARCHITECTURES.register(*names, always=always)


def users_parts() -> list[tuple[Registry[object], str, Part[object]]]:
    """Return the registry, the name and the entry of every part that a user has registered."""
    return [
        (registry, name, part)
        for registry in REGISTRIES
        for name, part in registry.items()
        if not part.is_built_in
    ]
