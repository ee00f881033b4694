"""Turning the text of a file or flag into a value of its key's type."""

import math
import operator
import os
import re
import typing
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Literal

from harp_dac.config.signatures import choices_of
from harp_dac.support.errors import suggestion

_BOOLEANS = dict.fromkeys(["true", "yes", "on", "1"], True) | dict.fromkeys(
    ["false", "no", "off", "0"], False
)
_LIMITS = {
    "min": (operator.ge, "at least"),
    "max": (operator.le, "at most"),
    "above": (operator.gt, "above"),
    "below": (operator.lt, "below"),
}
_VARIABLE = re.compile(r"\$(?:\$|([A-Za-z_]\w*)|\{([A-Za-z_]\w*)\})")


def convert(raw: Any, kind: Any, limits: Mapping[str, float], variables: Mapping[str, str]) -> Any:
    """`raw` is text, None, or lists and dicts of them. Raises ValueError with the cause."""
    origin, arguments = typing.get_origin(kind), typing.get_args(kind)
    if len(choices_of(kind)) > 1:
        return _convert_to_one_of(raw, arguments, limits, variables)
    if origin in (list, tuple):
        if raw is None or isinstance(raw, dict):
            raise ValueError(f"expected a list, got {_shown(raw)}")
        items = raw if isinstance(raw, list) else [raw]
        kinds = arguments if _is_fixed(kind) else arguments[:1] * len(items)
        if len(kinds) != len(items):
            raise ValueError(f"expected {len(kinds)} values, got {len(items)}")
        return [convert(*pair, limits, variables) for pair in zip(items, kinds, strict=True)]
    if origin is dict:
        if not isinstance(raw, dict):
            raise ValueError(f"expected names with values, got {_shown(raw)}")
        return {name: convert(item, arguments[1], limits, variables) for name, item in raw.items()}
    if kind is Any and not isinstance(raw, str):
        shape = dict[str, Any] if isinstance(raw, dict) else list[Any]
        return None if raw is None else convert(raw, shape, limits, variables)
    if not isinstance(raw, str):
        raise ValueError(f"expected a single value, got {_shown(raw)}")

    text = expand(raw, variables)
    if kind in (str, Path):
        return text
    text = text.strip()
    if origin is Literal:
        named = {str(choice).lower(): choice for choice in arguments}
        if text.lower() not in named:
            raise ValueError(f"{text!r} is not one of {', '.join(named)}.{suggestion(text, named)}")
        return named[text.lower()]
    if kind is bool:
        if text.lower() not in _BOOLEANS:
            raise ValueError(f"expected true or false, got {text!r}")
        return _BOOLEANS[text.lower()]
    if kind is Any:
        if text.lower() in ("true", "false"):
            return _BOOLEANS[text.lower()]
        try:
            return _number(text, int if re.fullmatch(r"[+-]?\d+", text) else float, limits)
        except ValueError:
            return text
    return _number(text, kind, limits)


def allowed(kind: Any, limits: Mapping[str, float]) -> str:
    """What `convert` takes, in words."""
    origin, arguments = typing.get_origin(kind), typing.get_args(kind)
    if len(choices_of(kind)) > 1:
        return ", or ".join(allowed(choice, limits) for choice in arguments)
    if origin is Literal:
        return ", ".join(map(str, arguments))
    if _is_fixed(kind):
        return f"[{', '.join(allowed(item, limits) for item in arguments)}]"
    if origin in (list, tuple):
        return f"list of {allowed(arguments[0], limits)}"
    if origin is dict:
        return f"NAME: {allowed(arguments[1], limits)}"
    if kind in (int, float):
        bounds = " and ".join(f"{_LIMITS[name][1]} {bound}" for name, bound in limits.items())
        return f"{'integer' if kind is int else 'number'} {bounds}".strip()
    names = {bool: "true, false", str: "text", Path: "path", type(None): "null"}
    return names.get(kind, "anything")


def _is_fixed(kind: Any) -> bool:
    return typing.get_origin(kind) is tuple and ... not in typing.get_args(kind)


def _convert_to_one_of(
    raw: Any, kinds: tuple, limits: Mapping[str, float], variables: Mapping[str, str]
) -> Any:
    if raw is None and type(None) in kinds:
        return None
    # Those of the value's own shape first, and text last, since anything passes as text.
    choices = sorted(
        (kind for kind in kinds if kind is not type(None)),
        key=lambda kind: (
            (typing.get_origin(kind) in (list, tuple)) != isinstance(raw, list),
            kind is str,
        ),
    )
    causes = []
    for kind in choices:
        try:
            return convert(raw, kind, limits, variables)
        except ValueError as cause:
            causes.append(cause)
    raise causes[0]


def expand(text: str, variables: Mapping[str, str]) -> str:
    """Expand a leading `~`, and `$VAR` and `${VAR}` anywhere; `$$` is a dollar sign."""

    def replace(match: re.Match[str]) -> str:
        name = match[1] or match[2]
        if name is None:
            return "$"
        if name not in variables:
            raise ValueError(f"${name} is not set (write $$ for a dollar sign)")
        return variables[name]

    if "$" in text and os.path.lexists(text):
        return text  # a real name that happens to hold a dollar sign
    expanded = _VARIABLE.sub(replace, text)
    return os.path.expanduser(expanded) if expanded.startswith("~") else expanded


def escape(value: Any) -> Any:
    """The inverse of `expand`, through lists and dicts."""
    if isinstance(value, dict):
        return {name: escape(item) for name, item in value.items()}
    if isinstance(value, list):
        return [escape(item) for item in value]
    return value.replace("$", "$$") if isinstance(value, str) else value


def _number(text: str, kind: type, limits: Mapping[str, float]) -> float:
    if kind is float and text.lower() in ("true", "false"):  # DAC types its dropout as a bool
        text = str(int(_BOOLEANS[text.lower()]))
    try:
        number = float(text)
    except ValueError:
        number = math.nan
    if not math.isfinite(number) or (kind is int and not number.is_integer()):
        raise ValueError(f"expected a {'whole ' * (kind is int)}number, got {text!r}")
    for name, bound in limits.items():
        holds, words = _LIMITS[name]
        if not holds(number, bound):
            raise ValueError(f"must be {words} {bound}, got {text}")
    return kind(number)


def _shown(raw: Any) -> str:
    return "nothing" if raw is None else repr(raw)
