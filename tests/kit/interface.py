"""Describe flags, keys and arguments as plain data, in the form that `released/` stores."""

import argparse
import inspect
import json
import runpy
from unittest import mock

from helpers import ROOT

from harp_dac.config import flags, schema


class _Parsing(Exception):
    pass


def as_data(value):
    """A default as JSON holds it. Anything else is known by its type's name."""

    def encode(other):
        if isinstance(other, set | frozenset):
            return sorted(other)
        return str(other) if hasattr(other, "__fspath__") else f"<{type(other).__name__}>"

    return json.loads(json.dumps(value, default=encode))


def defaults_of(function):
    parameters = inspect.signature(function).parameters.values()
    return {p.name: as_data(p.default) for p in parameters if p.default is not p.empty}


def key_defaults():
    return {name: as_data(key.default) for name, key in schema.all_keys().items()}


def flags_of(program):
    """The flags of a program such as `harp_dac/encode.py`, those of its subcommands included."""
    if program in ("harp_dac/train.py", "harp_dac/check.py"):
        # Their other flags are the config's keys.
        return {f"--{name}": {} for name in flags.SWITCHES}

    def stop(parser, *_):
        raise _Parsing(parser)

    with mock.patch.object(argparse.ArgumentParser, "parse_known_args", stop):
        try:
            runpy.run_path(str(ROOT / program))["main"]([])
        except _Parsing as parsing:
            return dict(_flags(parsing.args[0], ""))
    raise AssertionError(f"{program} parses no arguments")


def _flags(parser, prefix):
    for action in parser._actions:
        if isinstance(action, argparse._SubParsersAction):
            for name, inner in action.choices.items():
                yield from _flags(inner, f"{prefix}{name} ")
        elif not isinstance(action, argparse._HelpAction):
            for flag in action.option_strings or [action.dest]:
                facts = ("default", "nargs", "required", "choices")
                yield prefix + flag, {fact: as_data(getattr(action, fact)) for fact in facts}
