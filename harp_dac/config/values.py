"""Convert the text of a file or flag into a value of its key's type."""

import math
import operator
import os
import re
import typing
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Literal, TypeAlias

from harp_dac.config.signatures import Annotation, choices_of
from harp_dac.support.errors import suggestion

RawValue: TypeAlias = "str | list[RawValue] | dict[str, RawValue] | None"
"""A value as a file or a flag gives it, before conversion: every scalar is still text."""

Limits: TypeAlias = Mapping[str, float]
"""Bounds on a key's numbers, under the names `min`, `max`, `above` and `below`."""

_TRUE_WORDS = ("true", "yes", "on", "1")
_FALSE_WORDS = ("false", "no", "off", "0")
# Each limit has the comparison that a value must pass, and its wording in messages.
_LIMITS = {
    "min": (operator.ge, "at least"),
    "max": (operator.le, "at most"),
    "above": (operator.gt, "above"),
    "below": (operator.lt, "below"),
}
_TYPE_NAMES: dict[Annotation, str] = {
    bool: "true, false",
    str: "text",
    Path: "path",
    type(None): "null",
}
_VARIABLE = re.compile(r"\$(?:\$|([A-Za-z_]\w*)|\{([A-Za-z_]\w*)\})")  # $$, $NAME or ${NAME}


def convert(raw: RawValue, kind: Annotation, limits: Limits, variables: Mapping[str, str]) -> Any:
    """Convert a value as it was written to the type of its key.

    Args:
        raw: Text, None, or lists and dicts of those.
        kind: The key's type. For `Any`, booleans and numbers are recognised by their form.
        limits: The bounds on every number in the value.
        variables: What `$NAME` expands to.

    Returns:
        A value of that type, except that a tuple is returned as a list and a path as a string.

    Raises:
        ValueError: If the value does not fit. The message gives the cause, without the key's name.
    """
    origin = typing.get_origin(kind)
    if len(choices_of(kind)) > 1:
        return _convert_union(raw, choices_of(kind), limits, variables)
    if origin in (list, tuple):
        return _convert_list(raw, kind, limits, variables)
    if origin is dict:
        if not isinstance(raw, dict):
            raise ValueError(f"expected names with values, got {_shown(raw)}")
        item_kind = typing.get_args(kind)[1]
        return {name: convert(item, item_kind, limits, variables) for name, item in raw.items()}
    if isinstance(raw, str):
        return _convert_text(expand(raw, variables), kind, limits)
    if kind is not Any:
        raise ValueError(f"expected a single value, got {_shown(raw)}")
    if raw is None:
        return None
    return convert(raw, dict[str, Any] if isinstance(raw, dict) else list[Any], limits, variables)


def allowed(kind: Annotation, limits: Limits) -> str:
    """Describe in words the values that `convert` accepts for `kind` and `limits`."""
    origin = typing.get_origin(kind)
    arguments = typing.get_args(kind)
    if len(choices_of(kind)) > 1:
        return ", or ".join(allowed(choice, limits) for choice in arguments)
    if origin is Literal:
        return ", ".join(map(str, arguments))
    if _has_fixed_length(kind):
        return f"[{', '.join(allowed(item, limits) for item in arguments)}]"
    if origin in (list, tuple):
        return f"list of {allowed(arguments[0], limits)}"
    if origin is dict:
        return f"NAME: {allowed(arguments[1], limits)}"
    if kind in (int, float):
        noun = "integer" if kind is int else "number"
        bounds = " and ".join(f"{_LIMITS[name][1]} {bound}" for name, bound in limits.items())
        return f"{noun} {bounds}".strip()
    return _TYPE_NAMES.get(kind, "anything")


def expand(text: str, variables: Mapping[str, str]) -> str:
    """Expand a leading `~` in `text`, and `$NAME` and `${NAME}` anywhere. `$$` is a dollar sign.

    Raises:
        ValueError: If a name is not among the `variables`.
    """

    def replace(match: re.Match[str]) -> str:
        name = match[1] or match[2]
        if name is None:
            return "$"
        if name not in variables:
            raise ValueError(f"${name} is not set (write $$ for a dollar sign)")
        return variables[name]

    if "$" in text and os.path.lexists(text):
        return text  # It is an existing file whose name happens to hold a dollar sign.
    expanded = _VARIABLE.sub(replace, text)
    return os.path.expanduser(expanded) if expanded.startswith("~") else expanded


def is_boolean(text: str) -> bool:
    return text.lower() in _TRUE_WORDS + _FALSE_WORDS


def escape(value: object) -> object:
    """Double every dollar sign in `value`, through lists and dicts, so `expand` restores it."""
    if isinstance(value, dict):
        return {name: escape(item) for name, item in value.items()}
    if isinstance(value, list):
        return [escape(item) for item in value]
    return value.replace("$", "$$") if isinstance(value, str) else value


def _convert_union(
    raw: RawValue, kinds: tuple[Annotation, ...], limits: Limits, variables: Mapping[str, str]
) -> object:
    """Convert `raw` to the first of `kinds` that fits, or raise the error of the first tried."""
    if raw is None and type(None) in kinds:
        return None

    def priority(kind: Annotation) -> tuple[bool, bool]:
        # Types of the value's own shape come first. Text comes last, since it accepts any scalar.
        is_list_type = typing.get_origin(kind) in (list, tuple)
        return is_list_type != isinstance(raw, list), kind is str

    candidates = [kind for kind in kinds if kind is not type(None)]
    errors = []
    for kind in sorted(candidates, key=priority):
        try:
            return convert(raw, kind, limits, variables)
        except ValueError as error:
            errors.append(error)
    raise errors[0]


def _convert_list(
    raw: RawValue, kind: Annotation, limits: Limits, variables: Mapping[str, str]
) -> list[object]:
    """Convert to a list or tuple type. A single value counts as a list of one."""
    if raw is None or isinstance(raw, dict):
        raise ValueError(f"expected a list, got {_shown(raw)}")
    items = raw if isinstance(raw, list) else [raw]
    item_kinds = typing.get_args(kind)
    if not _has_fixed_length(kind):
        return [convert(item, item_kinds[0], limits, variables) for item in items]
    if len(item_kinds) != len(items):
        raise ValueError(f"expected {len(item_kinds)} values, got {len(items)}")
    return [
        convert(item, item_kind, limits, variables)
        for item, item_kind in zip(items, item_kinds, strict=True)
    ]


def _convert_text(text: str, kind: Annotation, limits: Limits) -> object:
    if kind in (str, Path):
        return text
    text = text.strip()
    if typing.get_origin(kind) is Literal:
        choices = {str(choice).lower(): choice for choice in typing.get_args(kind)}
        if text.lower() not in choices:
            hint = suggestion(text, choices)
            raise ValueError(f"{text!r} is not one of {', '.join(choices)}.{hint}")
        return choices[text.lower()]
    if kind is bool:
        if not is_boolean(text):
            raise ValueError(f"expected true or false, got {text!r}")
        return text.lower() in _TRUE_WORDS
    if kind is Any:
        return _guess_scalar(text, limits)
    return _convert_number(text, kind is int, limits)


def _guess_scalar(text: str, limits: Limits) -> bool | float | str:
    """Read the value of a key that has no type: as a boolean, a number, or else as text."""
    if text.lower() in ("true", "false"):
        return text.lower() == "true"
    is_integer = re.fullmatch(r"[+-]?\d+", text) is not None
    try:
        return _convert_number(text, is_integer, limits)
    except ValueError:
        return text


def _convert_number(text: str, is_integer: bool, limits: Limits) -> float:
    # DAC declares its dropout as a bool, so its configs may give one where we expect a number.
    if not is_integer and text.lower() in ("true", "false"):
        text = "1" if text.lower() == "true" else "0"
    try:
        number = float(text)
    except ValueError:
        number = math.nan
    if not math.isfinite(number) or (is_integer and not number.is_integer()):
        expected = "a whole number" if is_integer else "a number"
        raise ValueError(f"expected {expected}, got {text!r}")
    for name, bound in limits.items():
        passes, wording = _LIMITS[name]
        if not passes(number, bound):
            raise ValueError(f"must be {wording} {bound}, got {text}")
    return int(number) if is_integer else number


def _has_fixed_length(kind: Annotation) -> bool:
    return typing.get_origin(kind) is tuple and ... not in typing.get_args(kind)


def _shown(raw: RawValue) -> str:
    return "nothing" if raw is None else repr(raw)
