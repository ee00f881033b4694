"""Turning the text of a file or flag into a value of its key's type."""

import math
import operator
import os
import re
import types
import typing
from collections.abc import Mapping
from typing import Any, Literal

from harp_dac.errors import suggestion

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
    if origin in (types.UnionType, typing.Union):
        if raw is None and type(None) in arguments:
            return None
        choices = [choice for choice in arguments if choice is not type(None)]
        lists = [choice for choice in choices if typing.get_origin(choice) is list]
        return convert(
            raw, (lists if lists and isinstance(raw, list) else choices)[0], limits, variables
        )
    if origin is list:
        if raw is None or isinstance(raw, dict):
            raise ValueError(f"expected a list, got {_shown(raw)}")
        items = raw if isinstance(raw, list) else [raw]
        return [convert(item, arguments[0], limits, variables) for item in items]
    if origin is dict:
        if not isinstance(raw, dict):
            raise ValueError(f"expected names with values, got {_shown(raw)}")
        return {name: convert(item, arguments[1], limits, variables) for name, item in raw.items()}
    if kind is Any and not isinstance(raw, str):
        return None if raw is None else convert(raw, list[Any], limits, variables)
    if not isinstance(raw, str):
        raise ValueError(f"expected a single value, got {_shown(raw)}")

    text = expand(raw, variables)
    if kind is str:
        return text
    text = text.strip()
    if origin is Literal:
        if text.lower() not in arguments:
            choices_text = ", ".join(arguments)
            raise ValueError(f"{text!r} is not one of {choices_text}.{suggestion(text, arguments)}")
        return text.lower()
    if kind is bool:
        if text.lower() not in _BOOLEANS:
            raise ValueError(f"expected true or false, got {text!r}")
        return _BOOLEANS[text.lower()]
    if kind is Any:
        try:
            return _number(text, int if re.fullmatch(r"[+-]?\d+", text) else float, limits)
        except ValueError:
            return text
    return _number(text, kind, limits)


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
