"""The keys that a class's or function's signature gives."""

import inspect
import types
import typing
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Annotated, Any, Literal

from harp_dac.support.errors import UserError
from harp_dac.support.outputs import plain

_SCALARS = (bool, int, float, str, Path)
_LIMITS = {"min", "max", "above", "below"}


def arguments_of(owner: Callable) -> Iterator[tuple[str, Any, Any, str, dict[str, float]]]:
    """Name, type, default, help and limits of each argument that text can set."""
    import docstring_parser  # argbind's, so that help reads as it does there

    function = owner.__init__ if inspect.isclass(owner) else owner
    helps = {
        entry.arg_name: " ".join((entry.description or "").split())
        for documented in (owner, function)
        for entry in docstring_parser.parse(documented.__doc__ or "").params
    }
    for name, parameter in inspect.signature(owner).parameters.items():
        default, limits = parameter.default, {}
        if default is parameter.empty or callable(default):
            continue
        kind = _evaluated(parameter.annotation, function)
        if typing.get_origin(kind) is Annotated:
            kind, *notes = typing.get_args(kind)
            limits = {n: v for note in notes if isinstance(note, dict) for n, v in note.items()}
            if limits.keys() - _LIMITS:
                raise UserError(f"{owner.__name__}.{name}: the limits are min, max, above, below")
        kind = _settable(_type_of(default) if kind is parameter.empty else kind)
        if kind is not None:
            kind = kind | None if default is None and kind is not Any else kind
            yield name, kind, plain(default), helps.get(name, ""), limits


def as_declared(value: Any, kind: Any) -> Any:
    """The inverse of `plain`."""
    for choice in choices_of(kind):
        origin, inner = typing.get_origin(choice), typing.get_args(choice)
        if choice is Path and isinstance(value, str):
            return Path(value)
        if origin in (list, tuple) and isinstance(value, list):
            return origin(as_declared(item, inner[0]) for item in value)
    return value


def choices_of(kind: Any) -> tuple[Any, ...]:
    is_union = typing.get_origin(kind) in (types.UnionType, typing.Union)
    return typing.get_args(kind) if is_union else (kind,)


def _evaluated(annotation: Any, function: Any) -> Any:
    if not isinstance(annotation, str):
        return annotation
    holder = types.SimpleNamespace(__annotations__={"value": annotation})
    try:
        scope = inspect.unwrap(function).__globals__
        return typing.get_type_hints(holder, scope, include_extras=True)["value"]
    except NameError:  # imported for type checkers only
        return inspect.Parameter.empty


def _type_of(default: Any) -> Any:
    return Any if default is None else type(default)


def _settable(kind: Any) -> Any:
    """`kind` in the form that `values.convert` knows, or None."""
    origin, inner = typing.get_origin(kind) or kind, typing.get_args(kind)
    if kind is Any or kind in _SCALARS or origin is Literal:
        return kind
    if len(choices := choices_of(kind)) > 1:
        known = [k for k in map(_settable, choices) if k is not None]
        return typing.Union[*known, *{type(None)}.intersection(choices)] if known else None
    if origin is dict:
        return (item := _settable(inner[1] if inner else Any)) and dict[str, item]  # type: ignore[valid-type]
    if origin is tuple:
        items = tuple(k if k is ... else _settable(k) for k in inner or (Any, ...))
        return None if None in items else tuple[items]  # type: ignore[valid-type]
    if origin in (list, typing.get_origin(typing.Sequence[Any])):
        return (item := _settable(inner[0] if inner else Any)) and list[item]  # type: ignore[valid-type]
    return None
