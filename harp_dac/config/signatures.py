"""Derive config keys from the signature and docstring of a class or function."""

import inspect
import types
import typing
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Annotated, Any, Literal, NamedTuple, TypeAlias

from harp_dac.support.errors import UserError
from harp_dac.support.outputs import plain

Annotation: TypeAlias = object
"""A key's type as an annotation gives it, such as `int` or `list[float] | None`."""

Owner: TypeAlias = Callable[..., object]
"""A class or function whose arguments are keys, such as a section or a registered part."""

_SCALARS = (bool, int, float, str, Path)
_LIMIT_NAMES = {"min", "max", "above", "below"}


class _Argument(NamedTuple):
    """One argument of a registered part, which becomes a key of the config."""

    name: str
    kind: Annotation
    default: object
    help: str
    limits: dict[str, float]


def arguments_of(owner: Owner) -> Iterator[_Argument]:
    """Yield the arguments of the class or function `owner` that a config can set.

    Those are the arguments that have a default, and a type that can be written in YAML. The type
    is the annotation, or else the type of the default. Limits are declared as in
    `Annotated[float, {"min": 0}]`, and the help comes from the docstring.

    Raises:
        UserError: If an annotation names a limit that does not exist.
    """
    function = owner.__init__ if inspect.isclass(owner) else owner
    helps = _documented_arguments(owner) | _documented_arguments(function)
    for name, parameter in inspect.signature(owner).parameters.items():
        default = parameter.default
        if default is parameter.empty or callable(default):
            continue
        declared, limits = _split_limits(_evaluated(parameter.annotation, function))
        if limits.keys() - _LIMIT_NAMES:
            raise UserError(f"{owner.__name__}.{name}: the limits are min, max, above, below")
        if declared is parameter.empty:
            declared = Any if default is None else type(default)
        kind = _convertible(declared)
        if kind is None:
            continue
        if default is None and kind is not Any:
            kind = _union_of([kind, type(None)])
        yield _Argument(name, kind, plain(default), helps.get(name, ""), limits)


def as_declared(value: object, kind: Annotation) -> Any:
    """Return `value` with strings turned into paths and lists into tuples, where `kind` has those.

    A config stores only strings and lists. This is the inverse of `support.outputs.plain`.
    """
    for choice in choices_of(kind):
        if choice is Path and isinstance(value, str):
            return Path(value)
        container = typing.get_origin(choice)
        if container in (list, tuple) and isinstance(value, list):
            item_kind = typing.get_args(choice)[0]
            items = [as_declared(item, item_kind) for item in value]
            return tuple(items) if container is tuple else items
    return value


def choices_of(kind: Annotation) -> tuple[Annotation, ...]:
    """Return the members of the union `kind`, or `kind` alone if it is not a union."""
    is_union = typing.get_origin(kind) in (types.UnionType, typing.Union)
    return typing.get_args(kind) if is_union else (kind,)


def _documented_arguments(documented: object) -> dict[str, str]:
    """Return the description of each argument in a docstring, on one line."""
    import docstring_parser  # argbind uses the same parser, so the help reads as it does there.

    return {
        entry.arg_name: " ".join((entry.description or "").split())
        for entry in docstring_parser.parse(documented.__doc__ or "").params
    }


def _evaluated(annotation: Annotation, function: Owner) -> Annotation:
    """Evaluate an annotation of `function` that is written as a string.

    One that uses an undefined name counts as no annotation: it gives `inspect.Parameter.empty`.
    """
    if not isinstance(annotation, str):
        return annotation
    # Each annotation is evaluated alone, so that one that fails does not spoil the others.
    holder = types.SimpleNamespace(__annotations__={"value": annotation})
    try:
        namespace = inspect.unwrap(function).__globals__
        return typing.get_type_hints(holder, namespace, include_extras=True)["value"]
    except NameError:  # It uses a name that is imported for type checkers only.
        return inspect.Parameter.empty


def _split_limits(annotation: Annotation) -> tuple[Annotation, dict[str, float]]:
    """Separate `Annotated[float, {"min": 0}]` into its type and its limits."""
    if typing.get_origin(annotation) is not Annotated:
        return annotation, {}
    kind, *notes = typing.get_args(annotation)
    limits: dict[str, float] = {}
    for note in notes:
        if isinstance(note, dict):
            limits.update(note)
    return kind, limits


def _convertible(kind: Annotation) -> Annotation | None:
    """Return `kind` in a form that `values.convert` knows, or None if text cannot express it."""
    origin = typing.get_origin(kind) or kind
    arguments = typing.get_args(kind)
    if kind is Any or kind in _SCALARS or origin is Literal:
        return kind

    choices = choices_of(kind)
    if len(choices) > 1:
        known = [choice for choice in map(_convertible, choices) if choice is not None]
        if not known:
            return None
        if type(None) in choices:
            known.append(type(None))
        return _union_of(known)

    if origin is dict:
        item = _convertible(arguments[1] if arguments else Any)
        return None if item is None else types.GenericAlias(dict, (str, item))
    if origin is tuple:
        items = tuple(
            item if item is ... else _convertible(item) for item in arguments or (Any, ...)
        )
        return None if None in items else types.GenericAlias(tuple, items)
    if origin in (list, Sequence):
        item = _convertible(arguments[0] if arguments else Any)
        return None if item is None else types.GenericAlias(list, (item,))
    return None


def _union_of(kinds: Sequence[Annotation]) -> Annotation:
    return typing.Union[*kinds]
